//! The typical size of each variable, which the user does not state.
//!
//! It is read from where the variable has been, so it changes with the variable's unit. Only where that
//! says nothing, as for a variable that has always been 0, does 1 stand in.

use super::iterate::Iterate;
use crate::linalg::vector::{largest, max_abs};

/// Variables that are all equal count as spread over this share of their size.
const LEAST_SPREAD: f64 = 0.01;

fn or_unit(size: f64) -> f64 {
    if size > 0.0 { size } else { 1.0 }
}

impl Iterate<'_> {
    /// The largest magnitude that variable `i` has had.
    pub(crate) fn scale(&self, i: usize) -> f64 {
        or_unit(self.magnitudes[i])
    }

    /// Its magnitude at the start.
    pub(crate) fn start_scale(&self, i: usize) -> f64 {
        or_unit(self.origin[i].abs())
    }

    /// A scale that a far start does not inflate. The convergence check measures in it.
    pub(crate) fn local_scale(&self, i: usize) -> f64 {
        self.scale(i).min(self.x[i].abs().max(1.0))
    }

    pub(crate) fn local_scales(&self) -> Vec<f64> {
        (0..self.x.len()).map(|i| self.local_scale(i)).collect()
    }

    /// The largest change of a variable along `direction`, in units of its local scale.
    pub(crate) fn relative_size(&self, direction: &[f64]) -> f64 {
        let changes = direction.iter().enumerate();
        largest(changes.map(|(i, change)| change.abs() / self.local_scale(i)))
    }

    /// The variable that has that change.
    pub(crate) fn fastest(&self, direction: &[f64]) -> usize {
        let share = |i: &usize| direction[*i].abs() / self.local_scale(*i);
        (0..direction.len())
            .max_by(|i, j| share(i).total_cmp(&share(j)))
            .unwrap_or(0)
    }

    /// How far one step may move each variable, unless all have always been 0. It is the largest magnitude
    /// so far, but no more than the spread of x, so that a body far from the origin keeps its own size.
    /// A variable near 0 borrows the size of the others, up to 1.
    pub(crate) fn trust_radii(&self) -> Option<impl Iterator<Item = f64>> {
        let (x, farthest) = (&self.x, self.farthest);
        let widen = |(low, high): (f64, f64), &x: &f64| (low.min(x), high.max(x));
        let (low, high) = x.iter().fold((x[0], x[0]), widen);
        let spread = (high - low).max(LEAST_SPREAD * farthest);
        let radius = move |magnitude: &f64| magnitude.min(spread).max(farthest.min(1.0));
        (farthest > 0.0).then(|| self.magnitudes.iter().map(radius))
    }

    /// The scales at another point `x`, for a method that keeps its own: each variable's magnitude there, or that
    /// of its start. One that started at 0 takes the largest that any has had, so that its scale does not shrink
    /// on the way to a minimum at 0.
    pub(crate) fn scales_at(&self, x: &[f64]) -> Vec<f64> {
        // Steps that f has hardly noticed say nothing of the scales.
        let start_value = self.start_value();
        let has_changed =
            (start_value - self.value).abs() > f64::EPSILON.sqrt() * start_value.abs();
        let common = Some(max_abs(x).max(self.farthest))
            .filter(|size| size.is_normal() && (self.start_size > 0.0 || has_changed))
            .unwrap_or(1.0);
        let scale = |(i, (x, &start)): (usize, (&f64, &f64))| {
            let least = if start.is_normal() {
                start.abs()
            } else {
                common
            };
            let width = (self.bounds.as_ref())
                .map_or(f64::INFINITY, |bounds| bounds.upper[i] - bounds.lower[i]);
            x.abs().max(least.min(1.0).min(width))
        };
        x.iter().zip(&self.origin).enumerate().map(scale).collect()
    }
}
