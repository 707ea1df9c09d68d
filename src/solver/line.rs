//! Lets a step rule try points in the subspace.

use super::point::{Point, Shift};
use crate::Error;
use crate::linalg::vector::{combine, finite_or_zero, largest, vectorized};
use crate::step::{Line, Local, Trial};
use crate::subspace::Basis;

pub(super) struct SubspaceLine<'a, 'f> {
    pub(super) point: &'a mut Point<'f>,
    pub(super) basis: &'a Basis,
    /// The gradient in the coordinates that a step changes, if there are bounds.
    pub(super) gradient: &'a [f64],
    /// The running maximum of |Hᵢᵢ|, where that has been seen.
    pub(super) curvatures: &'a [f64],
    /// Whether further trials are wanted, as long as none has to call f.
    pub(super) refines: bool,
    /// The calls of f before the first trial.
    pub(super) calls: usize,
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
        let (mut curvatures, mut sizes) = (local.hessian().diagonal().into_owned(), Vec::new());
        let larger = |a: f64, b: f64| if b > a { b } else { a };
        if let Basis::Full = self.basis {
            sizes.extend((0..curvatures.len()).map(|i| 1.0 / self.point.length(i)));
            for (curvature, &seen) in curvatures.iter_mut().zip(self.curvatures) {
                *curvature = larger(curvature.abs(), seen);
            }
        } else {
            for (k, curvature) in curvatures.iter_mut().enumerate() {
                let (mut seen, mut size) = (0.0, 0.0_f64);
                self.basis.for_each_entry(k, |i, entry| {
                    seen += self.curvatures[i] * entry * entry;
                    size = size.max(entry.abs() / self.point.length(i));
                });
                *curvature = larger(curvature.abs(), seen);
                sizes.push(size);
            }
        }
        vectorized(
            #[inline(always)]
            || {
                let stiffness =
                    |(curvature, size): (&f64, &f64)| finite_or_zero(curvature / size / size);
                let stiffest = largest(curvatures.iter().zip(&sizes).map(stiffness));
                for ((curvature, size), slope) in
                    curvatures.iter_mut().zip(sizes).zip(local.gradient())
                {
                    // The curvature at which the slope would carry x as far as it has been.
                    let natural = slope.abs() * size;
                    let own = if *curvature > 1e-12 * natural {
                        *curvature
                    } else {
                        natural
                    };
                    // Nor may one that starts out flat move far more, for its length, than the rest.
                    let weight = larger(1e-8 * stiffest * size * size, own);
                    *curvature = if weight.is_normal() { weight } else { 1.0 };
                }
            },
        );
        curvatures
    }

    fn invites_trials(&self) -> bool {
        let is_replayed = || {
            let called = u8::from(self.point.oracle.calls() > self.calls);
            self.point
                .oracle
                .team()
                .map_or(called, |team| team.max(called))
                == 0
        };
        self.refines && is_replayed()
    }
}
