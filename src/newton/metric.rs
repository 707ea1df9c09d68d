//! The diagonal metric in which the cubic safeguard and the damping of B measure a step.

use crate::checkpoint::Store;
use crate::linalg::vector::{finite_or_zero, largest, vectorized};
use crate::oracle::Basis;
use crate::point::Iterate;
use crate::step::NewtonSystem;

/// The running maximum of a curvature fades by this factor each time that it is seen, so
/// that one bad region does not slow the rest of a long run.
const FADE: f64 = 0.99;

/// A column has no curvature to speak of if its scale is less than this share of its Newton step.
const NO_CURVATURE: f64 = 1e-12;

/// The least weight of a column against the heaviest. One that starts out flat would otherwise
/// move far more, for its scale, than the rest.
const LEAST_WEIGHT: f64 = 1e-8;

/// The running maximum of |Hᵢᵢ|, where that has been seen.
pub(super) struct Curvatures(Vec<f64>);

impl Curvatures {
    pub(super) fn new(dimension: usize) -> Self {
        Self(vec![0.0; dimension])
    }

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.vector("curvatures", &mut self.0);
    }

    /// Takes the diagonal of a model in.
    pub(super) fn note(&mut self, basis: &Basis, system: &NewtonSystem) {
        let curvatures = &mut self.0;
        let note = |seen: &mut f64, entry: f64| {
            let faded = FADE * *seen;
            *seen = if entry.abs() > faded {
                entry.abs()
            } else {
                faded
            };
        };
        system.hessian().with_diagonal(|diagonal| match basis {
            Basis::Full => {
                (curvatures.iter_mut().zip(diagonal)).for_each(|(seen, &entry)| note(seen, entry))
            }
            Basis::Coordinates(indices) => {
                (indices.iter().zip(diagonal))
                    .for_each(|(&i, &entry)| note(&mut curvatures[i], entry));
            }
            Basis::Columns { .. } => (),
        });
    }

    /// A positive weight for each column, which scales as its curvature does. The running maximum keeps
    /// a variable from running off where f flattens in it.
    pub(super) fn metric(
        &self,
        point: &Iterate<'_>,
        basis: &Basis,
        system: &NewtonSystem,
    ) -> Vec<f64> {
        let seen = &self.0;
        // Each column's curvature, and its size in units of the variables' scales.
        let (mut curvatures, mut sizes) = (system.hessian().diagonal().into_owned(), Vec::new());
        let larger = |a: f64, b: f64| if b > a { b } else { a };
        if let Basis::Full = basis {
            sizes.extend((0..curvatures.len()).map(|i| 1.0 / point.scale(i)));
            for (curvature, &seen) in curvatures.iter_mut().zip(seen) {
                *curvature = larger(curvature.abs(), seen);
            }
        } else {
            for (k, curvature) in curvatures.iter_mut().enumerate() {
                let (mut most, mut size) = (0.0, 0.0_f64);
                basis.for_each_entry(k, |i, entry| {
                    most += seen[i] * entry * entry;
                    size = size.max(entry.abs() / point.scale(i));
                });
                *curvature = larger(curvature.abs(), most);
                sizes.push(size);
            }
        }
        vectorized(
            #[inline(always)]
            || {
                let weight_for_scale =
                    |(curvature, size): (&f64, &f64)| finite_or_zero(curvature / size / size);
                let heaviest = largest(curvatures.iter().zip(&sizes).map(weight_for_scale));
                for ((curvature, size), slope) in
                    curvatures.iter_mut().zip(sizes).zip(system.gradient())
                {
                    // The curvature at which the slope would carry x as far as it has been.
                    let natural = slope.abs() * size;
                    let own = if *curvature > NO_CURVATURE * natural {
                        *curvature
                    } else {
                        natural
                    };

                    let weight = larger(LEAST_WEIGHT * heaviest * size * size, own);
                    *curvature = if weight.is_normal() { weight } else { 1.0 };
                }
            },
        );
        curvatures
    }
}
