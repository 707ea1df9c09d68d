//! Box bounds, by Bertsekas's projected Newton method.
//!
//! A variable is held if its gradient pushes it against a bound that it is on, or
//! that a Newton step in it alone would reach. Held variables go straight to that
//! bound, the others take the usual step, and the result is projected on the box.
//!
//! A variable on a bound with no finite slope there, like a root at zero, is held too.
//! It is shown as having no curvature, so the convergence check tries it by values of f.

use crate::error::Error;
use crate::oracle::{Basis, Model};

/// A slope that so small a relative change of x could make is rounding, and holds nothing.
const ROUNDING_OF_X: f64 = 1e-14;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Bounds {
    pub(crate) lower: Vec<f64>,
    pub(crate) upper: Vec<f64>,
}

impl Bounds {
    pub(crate) fn check(&self, dimension: usize) -> Result<(), Error> {
        if self.lower.len() != dimension || self.upper.len() != dimension {
            return Err(Error::BoundsLength {
                lower: self.lower.len(),
                upper: self.upper.len(),
                dimension,
            });
        }
        self.first_empty().map_or(Ok(()), |(index, lower, upper)| {
            Err(Error::EmptyBounds {
                index,
                lower,
                upper,
            })
        })
    }

    /// The first range that holds no finite number, with its ends.
    pub(crate) fn first_empty(&self) -> Option<(usize, f64, f64)> {
        let ranges = (0..self.lower.len()).map(|i| (i, self.lower[i], self.upper[i]));
        ranges.into_iter().find(|&(_, lower, upper)| {
            !(lower <= upper && lower < f64::INFINITY && upper > f64::NEG_INFINITY)
        })
    }

    /// No bounds at all.
    pub(crate) fn open(dimension: usize) -> Self {
        Self {
            lower: vec![f64::NEG_INFINITY; dimension],
            upper: vec![f64::INFINITY; dimension],
        }
    }

    /// The nearest value that variable `i` may take.
    #[inline]
    pub(crate) fn clamp(&self, i: usize, value: f64) -> f64 {
        value.clamp(self.lower[i], self.upper[i])
    }

    /// The step from `x` to the bound that holds variable `i`: 0 if it is on that bound, and `None` if it is free.
    #[inline]
    fn hold(&self, i: usize, x: f64, slope: f64, curvature: f64) -> Option<f64> {
        let on_bound = x == self.lower[i] || x == self.upper[i];
        if self.lower[i] == self.upper[i] || (on_bound && !slope.is_finite()) {
            return Some(0.0);
        }
        let step = if slope > 0.0 {
            self.lower[i] - x
        } else {
            self.upper[i] - x
        };
        let reached =
            step == 0.0 || (step.is_finite() && step.abs() * curvature.abs() < slope.abs());

        (slope.abs() > ROUNDING_OF_X * (curvature * x).abs() && reached).then_some(step)
    }

    /// For each variable, the step to the bound that holds it.
    pub(crate) fn holds(&self, x: &[f64], gradient: &[f64], diagonal: &[f64]) -> Vec<Option<f64>> {
        (0..x.len())
            .map(|i| self.hold(i, x[i], gradient[i], diagonal[i]))
            .collect()
    }

    /// Zeroes the slopes of the variables that cannot move downhill at all.
    pub(crate) fn drop_blocked(&self, x: &[f64], gradient: &mut [f64]) {
        for (i, slope) in gradient.iter_mut().enumerate() {
            if self.hold(i, x[i], *slope, 0.0) == Some(0.0) {
                *slope = 0.0;
            }
        }
    }

    /// Zeroes the entries of −`direction` that would move a variable with no `free_slope` off its
    /// bound, or any out of the box.
    pub(crate) fn keep_inside(&self, x: &[f64], free_slope: &[f64], direction: &mut [f64]) {
        for (i, entry) in direction.iter_mut().enumerate() {
            let stays = |is_outward: bool| is_outward || free_slope[i] == 0.0;
            if (x[i] == self.lower[i] && stays(*entry > 0.0))
                || (x[i] == self.upper[i] && stays(*entry < 0.0))
            {
                *entry = 0.0;
            }
        }
    }

    /// Uncouples the held variables in a model whose columns are unit vectors.
    pub(crate) fn restrict_model(&self, x: &[f64], basis: &Basis, model: &mut Model) {
        let Model { gradient, hessian } = model;
        let pivot = |(k, slope): (usize, &mut f64)| {
            let (i, entry) = (basis.variable(k)?, hessian.diagonal_entry(k));
            let step = self.hold(i, x[i], *slope, entry)?;
            if step != 0.0 {
                // The Newton step goes twice as far, so that a damped one still arrives.
                return Some((0.5 * *slope / step).abs().min(f64::MAX));
            }
            Some(match std::mem::take(slope).is_finite() {
                false => 0.0,
                true if entry.is_normal() => entry.abs(),
                true => 1.0,
            })
        };
        let pivots: Vec<Option<f64>> = gradient.iter_mut().enumerate().map(pivot).collect();
        hessian.uncouple(&pivots);
    }

    /// Takes the held variables out of dense columns, and adds their steps to the
    /// bounds as one more column.
    pub(crate) fn restrict_columns(holds: &[Option<f64>], columns: &mut Vec<Vec<f64>>) {
        for column in columns.iter_mut() {
            column
                .iter_mut()
                .zip(holds)
                .filter(|(_, hold)| hold.is_some())
                .for_each(|(entry, _)| *entry = 0.0);
        }
        if holds.iter().flatten().any(|&step| step != 0.0) {
            columns.push(holds.iter().map(|hold| hold.unwrap_or(0.0)).collect());
        }
    }
}
