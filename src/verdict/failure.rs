//! The endings that need no check: the gradient is not finite, or the run has left all bounds.

use crate::iterate::Iterate;
use crate::report::Stop;

/// f is unbounded once it is below minus this, or x this many times its first size. No model
/// means such numbers, and their squares still fit.
const HUGE: f64 = 1e100;

/// An f that starts out huge must also have grown this many times.
const HUGE_GROWTH: f64 = 1e30;

/// An x past this is about to overflow, however large it started.
const NEAR_OVERFLOW: f64 = 1e305;

/// While a step expects this share of |f|, f has not levelled off.
const STILL_FALLING: f64 = 1e-6;

/// The ending for a gradient that is not finite in a variable that is free to move.
pub(crate) fn not_finite(point: &Iterate<'_>, gradient: &[f64]) -> Option<Stop> {
    let mut gradient = gradient.to_vec();
    if let Some(bounds) = &point.bounds {
        bounds.drop_blocked(&point.x, &mut gradient);
    }
    let index = gradient.iter().position(|slope| !slope.is_finite())?;
    let derivative = gradient[index];
    Some(Stop::DerivativeNotFinite { index, derivative })
}

/// The ending for an f or an x that has grown past any use. The last step `expected` that decrease.
pub(crate) fn unbounded(point: &Iterate<'_>, expected: f64) -> Option<Stop> {
    let (value, distance) = (point.value, point.farthest);
    let fallen = value < -HUGE && value < -HUGE_GROWTH * point.start_value.abs();
    let escaped = distance > HUGE * point.start_size.max(1.0) || distance > NEAR_OVERFLOW;
    if !fallen && !escaped {
        None
    } else if value > point.start_value {
        Some(Stop::Diverged { value })
    } else if fallen || (value < 0.0 && expected > STILL_FALLING * value.abs()) {
        Some(Stop::Unbounded { value, distance })
    } else {
        Some(runaway(point))
    }
}

/// The ending for a run whose largest variable has run off.
pub(super) fn runaway(Iterate { x, .. }: &Iterate<'_>) -> Stop {
    let larger = |most: usize, i: usize| if x[i].abs() > x[most].abs() { i } else { most };
    let index = (0..x.len()).fold(0, larger);
    let at = x[index];
    Stop::Plateau { index, at }
}
