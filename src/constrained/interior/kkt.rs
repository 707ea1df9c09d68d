//! Newton's system for the optimality conditions, with the slacks and the bounds' multipliers eliminated.

use super::scaled::{Linearization, Scaled};
use crate::linalg::vector::all_finite;

/// The relative residual of a system that is solved as well as it can be.
pub(super) const ACCURATE: f64 = 1e-10;

/// A system that leaves this relative residual is singular.
pub(super) const SINGULAR: f64 = 1e-6;

/// What is added to the matrix [W, Jᵀ; J, 0].
pub(super) struct Diagonal {
    /// Σ, for each entry of v: the barrier's curvature and any shift. An infinite one holds its variable.
    pub(super) primal: Vec<f64>,
    /// The dual regularisation δ: a constraint yields by δ·Δy.
    pub(super) dual: f64,
}

/// A change of v and y, and the relative residual of the system that gave it.
pub(super) struct Direction {
    pub(super) v: Vec<f64>,
    pub(super) y: Vec<f64>,
    pub(super) error: f64,
}

impl Scaled<'_> {
    /// It holds the fixed variables, and has a `shift` for the others.
    pub(super) fn diagonal(&self, shift: f64, dual: f64) -> Diagonal {
        let entry = |j: usize| {
            if self.is_fixed(j) {
                f64::INFINITY
            } else {
                shift
            }
        };
        Diagonal {
            primal: (0..self.bounds.lower.len()).map(entry).collect(),
            dual,
        }
    }

    /// Factors the system. Returns whether it has the inertia of a minimum: within rounding, or if `strictly`,
    /// beyond it.
    pub(super) fn factor(&mut self, diagonal: &Diagonal, strictly: bool) -> bool {
        let (own, slacks) = diagonal.primal.split_at(self.size);
        let rows = slacks.iter().map(|slack| -slack.recip() - diagonal.dual);
        let whole: Vec<f64> = own.iter().copied().chain(rows).collect();
        match self.constant_entries {
            Some(_) if !strictly => self.saddle.factor_convex(&whole),
            _ => self.saddle.factor(&whole, strictly),
        }
    }

    /// The step that takes the Lagrangian's `gradient` and the `residuals` to 0, with the last factor.
    pub(super) fn solve(
        &mut self,
        linear: &Linearization,
        diagonal: &Diagonal,
        [gradient, residuals]: [&[f64]; 2],
        accuracy: f64,
    ) -> Direction {
        let size = self.size;
        let slacks = || diagonal.primal[size..].iter().zip(&gradient[size..]);
        let rows = (slacks().zip(residuals))
            .map(|((curvature, slope), residual)| -residual - slope / curvature);
        let right = gradient[..size].iter().map(|slope| -slope).chain(rows);
        let (mut v, error) = self.saddle.solve(right.collect(), accuracy);
        let mut y = v.split_off(size);
        v.extend((residuals.iter().zip(&y)).map(|(residual, y)| residual - diagonal.dual * y));
        for (i, j, slope) in linear.jacobian() {
            v[size + i] += slope * v[j];
        }
        // A loose slack follows its constraint, and a tight one its multiplier: the other way would cancel.
        for ((slack, y), (&curvature, &slope)) in v[size..].iter_mut().zip(&mut y).zip(slacks()) {
            if curvature > 1.0 {
                *slack = (*y - slope) / curvature;
            } else if curvature == 0.0 {
                *y = slope;
            }
        }
        Direction { v, y, error }
    }

    /// The change of y that best cancels the Lagrangian's `gradient` in the variables that the `diagonal` leaves free.
    pub(super) fn least_squares(
        &mut self,
        linear: &Linearization,
        diagonal: &Diagonal,
        gradient: &[f64],
    ) -> Option<Vec<f64>> {
        let (linear, zeros) = (
            linear.without_objective(),
            vec![0.0; gradient.len() - self.size],
        );
        (self.saddle.set(&linear.entries) && self.factor(diagonal, false))
            .then(|| {
                self.solve(&linear, diagonal, [gradient, &zeros], ACCURATE)
                    .y
            })
            .filter(|y| all_finite(y))
    }
}
