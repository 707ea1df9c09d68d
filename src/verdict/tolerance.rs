//! What the user's tolerance means for the gap, which is the estimate δ²/2 of f − f*.

use crate::options::DEFAULT_TOLERANCE;
use crate::point::{Iterate, noise};

#[derive(Clone, Copy)]
pub(crate) struct Tolerance(pub(super) f64);

impl Tolerance {
    /// The gap that passes. Measuring against the decrease too keeps a large constant in f from loosening it.
    pub(super) fn allowed_gap(self, point: &Iterate<'_>) -> f64 {
        self.0 * point.value.abs().min(point.decrease())
    }

    /// The least fall of f that is worth a step, whatever its rounding error may be. A loose tolerance
    /// does not raise it: that serves only where f follows its model.
    pub(super) fn least_gain(self, point: &Iterate<'_>) -> f64 {
        let share = (DEFAULT_TOLERANCE / self.0).min(1.0);
        (share * self.allowed_gap(point)).max(noise::least(point.value))
    }

    /// The allowed gap, or one so small against the decrease that the minimum may be 0. The latter calls for a
    /// check, and decides nothing.
    pub(super) fn promising_gap(self, point: &Iterate<'_>) -> f64 {
        self.allowed_gap(point)
            .max(self.0 * self.0 * point.decrease())
    }

    /// The gap below which a check is worth its cost.
    pub(crate) fn small_gap(self, point: &Iterate<'_>) -> f64 {
        self.promising_gap(point).max(point.noise())
    }
}
