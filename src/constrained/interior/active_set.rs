//! The bounds and the constraints that hold at a solution.

use super::barrier::{Barrier, Diagonal};
use super::scaled::{Linearization, PrimalDual, Scaled};
use super::stationarity::Stationarity;
use crate::linalg::Inertia;
use crate::linalg::shift::least_that_serves;

/// Where the minimum is not unique, the Hessian may need one of these shifts this near to it.
const SHIFTS: [f64; 3] = [0.0, 1e-7, 1e-4];

/// A variable lies on its bound within this share of its scale.
pub(super) const TOUCHING: f64 = 1e-11;

/// A slope pulls a variable off its bound from this share of the largest on. f would gain its square.
pub(super) const PULL: f64 = 1e-10;

/// For each variable: `None` if it is free, 1 on its lower bound, −1 on its upper, and 0 if it is fixed.
pub(super) struct ActiveSet(pub(super) Vec<Option<f64>>);

impl ActiveSet {
    /// A bound is active where its multiplier exceeds its distance.
    pub(super) fn guess(scaled: &Scaled<'_>, v: &[f64], barrier: &Barrier) -> Self {
        let mut sides: Vec<_> = (0..v.len())
            .map(|j| scaled.is_fixed(j).then_some(0.0))
            .collect();
        let mut firmest = vec![1.0; v.len()];
        for (face, z) in barrier.faces.iter().zip(&barrier.z) {
            let firmness = z / face.distance(v);
            if firmness > firmest[face.variable] {
                (sides[face.variable], firmest[face.variable]) = (Some(face.inward), firmness);
            }
        }
        Self(sides)
    }

    /// The bounds that x lies on, and the limits that have a multiplier.
    pub(super) fn read(scaled: &Scaled<'_>, at: &PrimalDual, scales: &[f64]) -> Self {
        let side = |j: usize| match j.checked_sub(scaled.size) {
            _ if scaled.is_fixed(j) => Some(0.0),
            Some(i) => (at.y[i] != 0.0).then(|| -at.y[i].signum()),
            None if at.v[j] - scaled.bounds.lower[j] <= TOUCHING * scales[j] => Some(1.0),
            None => (scaled.bounds.upper[j] - at.v[j] <= TOUCHING * scales[j]).then_some(-1.0),
        };
        Self((0..at.v.len()).map(side).collect())
    }

    /// Holds the variables that are past a bound by more than their `margin`. Returns whether there were any.
    pub(super) fn hold_strays(
        &mut self,
        scaled: &Scaled<'_>,
        v: &mut [f64],
        margin: impl Fn(usize) -> f64,
    ) -> bool {
        let mut has_changed = false;
        for (j, (side, v)) in self.0.iter_mut().zip(v).enumerate() {
            let way_in = scaled.bounds.clamp(j, *v) - *v;
            if side.is_none() && way_in.abs() > margin(j) {
                (*side, has_changed) = (Some(way_in.signum()), true);
            }
            if let Some(side) = *side {
                *v = if side < 0.0 {
                    scaled.bounds.upper[j]
                } else {
                    scaled.bounds.lower[j]
                };
            }
        }
        has_changed
    }

    /// Frees the variables that their slope pulls inside. Returns whether there were any.
    pub(super) fn release(&mut self, stationarity: &Stationarity) -> bool {
        let pulls = |j: usize, side: &mut f64| *side * stationarity.share(j) < -PULL;
        let sides = self.0.iter_mut().enumerate();
        sides
            .filter_map(|(j, side)| side.take_if(|side| pulls(j, side)))
            .count()
            > 0
    }

    pub(super) fn free(&mut self, j: usize) {
        self.0[j] = None;
    }

    pub(super) fn fix(&mut self, j: usize) {
        self.0[j] = Some(0.0);
    }

    /// Factors Newton's system on this set, with the least shift that serves. Returns the diagonal that it took.
    pub(super) fn factor(
        &self,
        scaled: &mut Scaled<'_>,
        linear: &Linearization,
    ) -> Option<Diagonal> {
        if !scaled.set(linear, &[]) {
            return None;
        }
        let size = scaled.size;
        let attempt = |shift| {
            Some(self.diagonal(shift, size)).filter(|own| scaled.factor(own, Inertia::Careful))
        };
        Some(least_that_serves(SHIFTS, attempt)?.1)
    }

    /// The part of each of the `slopes` that no bound takes up.
    pub(super) fn unbalanced(&self, mut slopes: Vec<f64>) -> Vec<f64> {
        for (slope, side) in slopes.iter_mut().zip(&self.0) {
            *slope = side.map_or(*slope, |side| (side * *slope).min(0.0));
        }
        slopes
    }

    /// With a `shift` on the free ones among the first `size`.
    pub(super) fn diagonal(&self, shift: f64, size: usize) -> Diagonal {
        let own = |(j, side): (usize, &Option<f64>)| {
            side.map_or(shift * f64::from(j < size), |_| f64::INFINITY)
        };
        Diagonal {
            primal: self.0.iter().enumerate().map(own).collect(),
            dual: 0.0,
            cones: Vec::new(),
        }
    }
}
