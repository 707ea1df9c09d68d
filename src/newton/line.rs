//! Lets a step rule try points in the subspace.

use crate::error::Error;
use crate::linalg::vector::{combine, finite_or_zero, largest, vectorized};
use crate::oracle::Basis;
use crate::point::{Displacement, Iterate, Trial};
use crate::step::{Line, NewtonSystem, Overreach};

/// The running maximum of a curvature fades by this factor each time that it is seen, so
/// that one bad region does not slow the rest of a long run.
const FADE: f64 = 0.99;

/// A column counts as flat if its Newton step would be the inverse of this times its length.
const FLAT: f64 = 1e-12;

/// The least weight of a column against the stiffest. One that starts out flat would otherwise
/// move far more, for its length, than the rest.
const LEAST_STIFFNESS: f64 = 1e-8;

/// Variables that are all equal count as spread over this share of their size.
const LEAST_SPREAD: f64 = 0.01;

/// Takes the diagonal of a model into the running maximum of |Hᵢᵢ|.
pub(super) fn note_curvatures(curvatures: &mut [f64], basis: &Basis, system: &NewtonSystem) {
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
            (indices.iter().zip(diagonal)).for_each(|(&i, &entry)| note(&mut curvatures[i], entry));
        }
        Basis::Columns { .. } => (),
    });
}

/// A positive weight for each column, which scales as its curvature does. The running maximum that
/// has been `seen` keeps a variable from running off where f flattens in it.
pub(super) fn metric(
    point: &Iterate<'_>,
    basis: &Basis,
    seen: &[f64],
    system: &NewtonSystem,
) -> Vec<f64> {
    // Each column's curvature, and its size in units of the variables' lengths.
    let (mut curvatures, mut sizes) = (system.hessian().diagonal().into_owned(), Vec::new());
    let larger = |a: f64, b: f64| if b > a { b } else { a };
    if let Basis::Full = basis {
        sizes.extend((0..curvatures.len()).map(|i| 1.0 / point.length(i)));
        for (curvature, &seen) in curvatures.iter_mut().zip(seen) {
            *curvature = larger(curvature.abs(), seen);
        }
    } else {
        for (k, curvature) in curvatures.iter_mut().enumerate() {
            let (mut most, mut size) = (0.0, 0.0_f64);
            basis.for_each_entry(k, |i, entry| {
                most += seen[i] * entry * entry;
                size = size.max(entry.abs() / point.length(i));
            });
            *curvature = larger(curvature.abs(), most);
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

/// The subspace of one iteration.
pub(super) struct Subspace {
    pub(super) basis: Basis,
    /// The whole gradient, if bounds need it for dense columns or the model needs nothing else.
    pub(super) gradient: Option<Vec<f64>>,
    /// Whether its one column is the quasi-Newton direction.
    pub(super) is_secant: bool,
}

impl Subspace {
    pub(super) fn line<'a, 'f>(
        &'a self,
        system: &'a NewtonSystem,
        point: &'a mut Iterate<'f>,
        curvatures: &'a [f64],
    ) -> SubspaceLine<'a, 'f> {
        SubspaceLine {
            calls: point.oracle.calls(),
            point,
            basis: &self.basis,
            gradient: self.gradient.as_deref().unwrap_or(system.gradient()),
            curvatures,
            is_modelled: !self.is_secant,
            refines: false,
            has_radius: true,
        }
    }
}

pub(super) struct SubspaceLine<'a, 'f> {
    pub(super) point: &'a mut Iterate<'f>,
    pub(super) basis: &'a Basis,
    /// The gradient in the coordinates that a step changes, if there are bounds.
    pub(super) gradient: &'a [f64],
    /// The running maximum of |Hᵢᵢ|, where that has been seen.
    pub(super) curvatures: &'a [f64],
    /// Whether the engine has seen the basis, and so can step along it.
    pub(super) is_modelled: bool,
    /// Whether further trials are wanted, as long as none has to call f.
    pub(super) refines: bool,
    /// Whether steps keep to the trust radius. In a large sparse problem one variable or another is
    /// always past it, and would hold all back. After a runaway, no short step finds anything on the level ground.
    pub(super) has_radius: bool,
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
                (change.direction, change.along) = (&displacement, self.is_modelled.then_some(h));
            }
        }
        self.point.try_displacement(change)
    }

    /// A variable's radius is the largest that it has been, but no more than the spread of x, so that
    /// a body far from the origin keeps its own size. One near 0 borrows the size of the others, up to 1.
    fn overreach(&self, h: &[f64]) -> Option<Overreach> {
        let Iterate {
            x,
            magnitudes,
            farthest,
            ..
        } = &*self.point;
        // A thin sketch moves along few directions, each of which the model has seen.
        if !matches!(self.basis, Basis::Full) || *farthest == 0.0 || !self.has_radius {
            return None;
        }
        let ends = x
            .iter()
            .fold((x[0], x[0]), |(low, high), &x| (low.min(x), high.max(x)));
        let spread = (ends.1 - ends.0).max(LEAST_SPREAD * farthest);
        let overreach = |(column, (h, magnitude)): (usize, (&f64, &f64))| Overreach {
            column,
            factor: h.abs() / magnitude.min(spread).max(farthest.min(1.0)),
        };
        let all = h.iter().zip(magnitudes).enumerate().map(overreach);
        all.filter(|overreach| overreach.factor > 1.0)
            .max_by(|a, b| a.factor.total_cmp(&b.factor))
    }

    fn metric(&self, system: &NewtonSystem) -> Vec<f64> {
        metric(self.point, self.basis, self.curvatures, system)
    }

    fn invites_trials(&self) -> bool {
        self.refines && !self.point.oracle.has_called_since(self.calls)
    }
}
