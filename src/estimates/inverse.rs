//! The inverse of the Hessian, within the directions that the data determine.
//!
//! The entries of H give the *bulk* of it. The *weak* directions, of little scaled curvature, are
//! left out of that, to be measured with more care.

use nalgebra::{DMatrix, DVector};

use super::neighbourhood::{Neighbourhood, scatter};
use crate::error::{Abort, Error};
use crate::linalg::Factor;
use crate::linalg::vector::{add_scaled, dot};

/// A shift of this many times its curvature holds a variable still.
const PIN: f64 = 1e30;

/// Each pin costs two factorisations. With more weak directions than this, eigenvectors are used.
const MOST_PINS: usize = 64;

/// Rounds of inverse iteration. A pin needs only a variable with a fair part in a weak direction.
const PIN_ROUNDS: usize = 4;

/// A solution that decays along a chain would pass through the subnormal numbers, which are slow.
/// So much of the right side's largest entry is added to all of them.
const BACKGROUND: f64 = 1e-100;

enum Bulk {
    /// The factor of a sparse H with a variable pinned for each weak direction, and the units.
    Sparse(Factor, DVector<f64>),
    /// R and Rᵀ, such that RRᵀ is the inverse.
    Roots(DMatrix<f64>, DMatrix<f64>),
}

/// A generalised inverse of H: that of the bulk, plus WWᵀ.
pub(super) struct Inverse {
    bulk: Bulk,
    bulk_rank: usize,
    /// W, the weak directions that have been confirmed. WᵀHW = I, and they are conjugate to the bulk.
    pub(super) weak: DMatrix<f64>,
}

/// The matrix of these `columns`, of which there may be none.
pub(super) fn side_by_side(rows: usize, columns: &[DVector<f64>]) -> DMatrix<f64> {
    DMatrix::from_fn(rows, columns.len(), |i, k| columns[k][i])
}

impl Inverse {
    fn of_bulk(bulk: Bulk, size: usize, bulk_rank: usize) -> Self {
        Self {
            bulk,
            bulk_rank,
            weak: DMatrix::zeros(size, 0),
        }
    }

    /// That of no variables.
    pub(super) fn empty() -> Self {
        let none = || DMatrix::zeros(0, 0);
        Self::of_bulk(Bulk::Roots(none(), none()), 0, 0)
    }

    /// The inverse where the scaled curvature is at least `least`, and directions that span the rest.
    pub(super) fn new(near: &Neighbourhood<'_>, least: f64) -> Result<(Self, DMatrix<f64>), Abort> {
        let size = near.x.len();
        if !near.hessian.is_dense()
            && near.surface.is_whole_space()
            && let Some((factor, pins)) = pinned_factor(near, least)
        {
            let bulk = Bulk::Sparse(factor, near.units.clone());
            let rest = DMatrix::from_fn(size, pins.len(), |i, k| {
                f64::from(i == pins[k]) * near.units[i]
            });
            return Ok((Self::of_bulk(bulk, size, size - pins.len()), rest));
        }
        near.deadline.check()?;
        let spectrum = near.surface.spectrum(&near.hessian, near.units.as_slice());
        near.deadline.check()?;
        let spectrum = spectrum.ok_or(Error::CurvatureNotFinite)?;
        let (values, vectors) = (&spectrum.values, &spectrum.vectors);
        let count = values.partition_point(|&value| value < least);
        let rank = values.len() - count;
        let roots = DMatrix::from_fn(size, rank, |i, k| {
            vectors[count + k][i] / values[count + k].sqrt()
        });
        let transposed = roots.transpose();
        Ok((
            Self::of_bulk(Bulk::Roots(roots, transposed), size, rank),
            DMatrix::from_fn(size, count, |i, k| vectors[k][i]),
        ))
    }

    /// The directions that count as parameters.
    pub(super) fn rank(&self) -> usize {
        self.bulk_rank + self.weak.ncols()
    }

    /// The inverse of the bulk alone, times the `columns`.
    pub(super) fn solve_bulk(&self, columns: &DMatrix<f64>) -> DMatrix<f64> {
        match &self.bulk {
            Bulk::Roots(roots, transposed) => roots * (transposed * columns),
            Bulk::Sparse(factor, units) => {
                let mut solved = columns.clone();
                for mut column in solved.column_iter_mut() {
                    let background = BACKGROUND * column.component_mul(units).amax();
                    let b = column.zip_map(units, |b, unit| b + background / unit);
                    column.copy_from_slice(&factor.solve(b.as_slice()));
                }
                solved
            }
        }
    }

    /// H⁻¹ times the `columns`.
    pub(super) fn solve(&self, columns: &DMatrix<f64>) -> DMatrix<f64> {
        self.solve_bulk(columns) + &self.weak * (self.weak.transpose() * columns)
    }

    /// H⁻¹b.
    pub(super) fn solve_one(&self, b: &DVector<f64>) -> DVector<f64> {
        let column = DMatrix::from_column_slice(b.len(), 1, b.as_slice());
        self.solve(&column).column(0).into()
    }

    /// Column `i` of H⁻¹.
    pub(super) fn column(&self, i: usize) -> DVector<f64> {
        self.solve_one(&DVector::from_fn(self.weak.nrows(), |j, _| {
            f64::from(i == j)
        }))
    }

    /// bᵀH⁻¹b, as a sum of squares where large entries of H⁻¹ would cancel.
    pub(super) fn variance(&self, b: &DVector<f64>) -> f64 {
        let of_bulk = match &self.bulk {
            Bulk::Roots(_, transposed) => (transposed * b).norm_squared(),
            Bulk::Sparse(factor, _) => dot(b.as_slice(), &factor.solve(b.as_slice())).max(0.0),
        };
        of_bulk + self.weak.tr_mul(b).norm_squared()
    }

    /// Entry (i, i) of H⁻¹.
    pub(super) fn diagonal_entry(&self, i: usize) -> f64 {
        match &self.bulk {
            Bulk::Roots(_, transposed) => {
                transposed.column(i).norm_squared() + self.weak.row(i).norm_squared()
            }
            Bulk::Sparse(..) => self.column(i)[i],
        }
    }

    /// A random direction u with uᵀHu = 1, to which all that the data determine contributes.
    pub(super) fn sample(&self, near: &Neighbourhood<'_>, seed: u64) -> DVector<f64> {
        let draws = scatter(near.x.len() + self.weak.ncols(), seed);
        let in_bulk = match &self.bulk {
            Bulk::Roots(roots, _) => roots * draws.rows(0, self.bulk_rank).normalize(),
            // A factor gives no root of H. Even seeds lean to high curvature, and odd ones to low.
            Bulk::Sparse(factor, units) => {
                let draws = draws.rows(0, units.len());
                let b = match seed.is_multiple_of(2) {
                    true => (near.hessian.multiply(draws.component_mul(units).as_slice())).into(),
                    false => draws.component_div(units),
                };
                let solved = DVector::from(factor.solve(b.as_slice()));
                &solved / solved.dot(&b).sqrt()
            }
        };
        let (rank, weights) = (self.bulk_rank as f64, draws.rows_range(near.x.len()..));
        (in_bulk * rank.sqrt() + &self.weak * weights) / (rank + weights.norm_squared()).sqrt()
    }
}

/// Pins variables until the others have a scaled curvature above `least`. Returns the factor of H
/// with those pins, and the pinned variables.
fn pinned_factor(near: &Neighbourhood<'_>, least: f64) -> Option<(Factor, Vec<usize>)> {
    let (size, metric) = (near.x.len(), near.hessian.own_metric());
    let factor = |pins: &[usize], shift: f64| {
        near.deadline.check().ok()?;
        let mut shifts: Vec<f64> = metric.iter().map(|weight| shift * weight).collect();
        pins.iter()
            .for_each(|&i| shifts[i] = (PIN * metric[i]).min(f64::MAX));
        (near.hessian).factor(&|i, entries| add_scaled(entries, 1.0, &shifts[i..]), 0.0)
    };
    let is_idle = |i: &usize| !near.hessian.diagonal_entry(*i).is_normal();
    let mut pins: Vec<usize> = (0..size).filter(is_idle).collect();
    for _ in 0..=MOST_PINS {
        if factor(&pins, -least).is_some() {
            return Some((factor(&pins, 0.0)?, pins));
        }
        let shifted = factor(&pins, least)?;
        let lowest = (0..PIN_ROUNDS).fold(scatter(size, 0), |v, _| {
            let solved = DVector::from(shifted.solve(v.component_div(&near.units).as_slice()));
            solved.component_div(&near.units).normalize()
        });
        pins.push(lowest.iamax());
    }
    None
}
