//! Lets a step rule try points in the subspace.

use crate::error::Error;
use crate::iterate::{Displacement, Iterate};
use crate::linalg::vector::{combine, finite_or_zero, largest, vectorized};
use crate::step::{Line, NewtonSystem, Trial};
use crate::subspace::Basis;

/// The running maximum of a curvature fades by this factor each time that it is seen, so
/// that one bad region does not slow the rest of a long run.
const FADE: f64 = 0.99;

/// A column counts as flat if its Newton step would be the inverse of this times its length.
const FLAT: f64 = 1e-12;

/// The least weight of a column against the stiffest. One that starts out flat would otherwise
/// move far more, for its length, than the rest.
const LEAST_STIFFNESS: f64 = 1e-8;

/// Takes the diagonal of a model into the running maximum of |Hᵢᵢ|.
pub(super) fn note_curvatures(curvatures: &mut [f64], basis: &Basis, system: &NewtonSystem) {
    let note = |seen: &mut f64, entry: &f64| {
        let faded = FADE * *seen;
        *seen = if entry.abs() > faded {
            entry.abs()
        } else {
            faded
        };
    };
    let diagonal = system.hessian().diagonal();
    match basis {
        Basis::Full => curvatures
            .iter_mut()
            .zip(&*diagonal)
            .for_each(|(seen, entry)| note(seen, entry)),
        Basis::Coordinates(indices) => indices
            .iter()
            .zip(&*diagonal)
            .for_each(|(&i, entry)| note(&mut curvatures[i], entry)),
        Basis::Columns { .. } => (),
    }
}

pub(super) struct SubspaceLine<'a, 'f> {
    pub(super) point: &'a mut Iterate<'f>,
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
        let mut change = Displacement {
            indices: &[],
            scale: 1.0,
            direction: h,
            along: None,
            gradient: self.gradient,
        };
        let displacement;
        match self.basis {
            Basis::Full => (),
            Basis::Coordinates(indices) => change.indices = indices,
            Basis::Columns { columns, .. } => {
                displacement = combine(columns, h, self.point.x.len());
                (change.direction, change.along) = (&displacement, Some(h));
            }
        }
        self.point.try_displacement(change)
    }

    /// The running maximum keeps a variable from running off where f flattens in it.
    fn metric(&self, system: &NewtonSystem) -> Vec<f64> {
        // Each column's curvature, and its size in units of the variables' lengths.
        let (mut curvatures, mut sizes) = (system.hessian().diagonal().into_owned(), Vec::new());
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
                    curvatures.iter_mut().zip(sizes).zip(system.gradient())
                {
                    // The curvature at which the slope would carry x as far as it has been.
                    let natural = slope.abs() * size;
                    let own = if *curvature > FLAT * natural {
                        *curvature
                    } else {
                        natural
                    };

                    let weight = larger(LEAST_STIFFNESS * stiffest * size * size, own);
                    *curvature = if weight.is_normal() { weight } else { 1.0 };
                }
            },
        );
        curvatures
    }

    fn invites_trials(&self) -> bool {
        self.refines && !self.point.oracle.has_called_since(self.calls)
    }
}
