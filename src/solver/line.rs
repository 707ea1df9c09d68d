//! Lets a step rule try points in the subspace.

use super::point::{Point, Shift};
use crate::Error;
use crate::linalg::vector::{combine, finite_or_zero};
use crate::step::{Line, Local, Trial};
use crate::subspace::Basis;

pub(super) struct SubspaceLine<'a, 'f> {
    pub(super) point: &'a mut Point<'f>,
    pub(super) basis: &'a Basis,
    /// The gradient in the coordinates that a step changes, if there are bounds.
    pub(super) gradient: &'a [f64],
    /// The running maximum of |Hᵢᵢ|, where that has been seen.
    pub(super) curvatures: &'a [f64],
}

impl Line for SubspaceLine<'_, '_> {
    fn try_step(&mut self, h: &[f64]) -> Result<Trial, Error> {
        let mut shift = Shift {
            indices: &[],
            scale: 1.0,
            direction: h,
            along: None,
            gradient: self.gradient,
        };
        let displacement;
        match self.basis {
            Basis::Full => (),
            Basis::Coordinates(indices) => shift.indices = indices,
            Basis::Columns { columns, .. } => {
                displacement = combine(columns, h, self.point.x.len());
                (shift.direction, shift.along) = (&displacement, Some(h));
            }
        }
        self.point.try_shift(shift)
    }

    /// The running maximum keeps a variable from running off where f flattens in it.
    fn metric(&self, local: &Local) -> Vec<f64> {
        // Each column's curvature, and its size in units of the variables' lengths.
        let measure = |k: usize| {
            let (mut seen, mut size) = (0.0, 0.0_f64);
            self.basis.for_each_entry(k, |i, entry| {
                seen += self.curvatures[i] * entry * entry;
                size = size.max(entry.abs() / self.point.length(i));
            });
            (local.hessian().diagonal_entry(k).abs().max(seen), size)
        };
        let columns: Vec<(f64, f64)> = (0..local.gradient().len()).map(measure).collect();
        let stiffest = columns.iter().fold(0.0, |most, (curvature, size)| {
            finite_or_zero(curvature / size / size).max(most)
        });
        let weight = |(&(curvature, size), slope): (&(f64, f64), &f64)| {
            // The curvature at which the slope would carry x as far as it has been.
            let natural = slope.abs() * size;
            let own = if curvature > 1e-12 * natural {
                curvature
            } else {
                natural
            };
            // Nor may one that starts out flat move far more, for its length, than the rest.
            let weight = own.max(1e-8 * stiffest * size * size);
            if weight.is_normal() { weight } else { 1.0 }
        };
        columns.iter().zip(local.gradient()).map(weight).collect()
    }
}
