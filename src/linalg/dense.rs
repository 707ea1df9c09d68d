//! faer's dense decompositions, on one thread.

use std::cell::OnceCell;

use faer::diag::Diag;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::evd::{ComputeEigenvectors, self_adjoint_evd, self_adjoint_evd_scratch};
use faer::linalg::matmul::triangular::BlockStructure::{
    self, Rectangular, TriangularLower, TriangularUpper,
};
use faer::linalg::matmul::triangular::matmul;
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::{Accum, Mat, MatMut, MatRef, Par};

use super::vector::max_abs;
use crate::runtime::cost::{FactorCosts, at_most};
use crate::runtime::deadline::abandonable;

/// The eigenvalues, in rising order, and the eigenvectors of a finite matrix given by its lower triangle.
pub(crate) fn eigendecomposition(mut lower: Mat<f64>) -> Option<(Diag<f64>, Mat<f64>)> {
    // faer's thresholds assume entries of order one. A power of two scales them with no rounding.
    let size = lower.nrows();
    let largest = (0..size)
        .map(|j| max_abs(&lower.col_as_slice(j)[j..]))
        .fold(f64::MIN_POSITIVE, f64::max);
    let unit = libm::scalbn(1.0, libm::ilogb(largest));
    for j in 0..size {
        lower.col_as_slice_mut(j)[j..]
            .iter_mut()
            .for_each(|entry| *entry /= unit);
    }
    let (mut values, vectors) =
        abandonable(at_most::spectrum(size), move || decompose(lower.as_ref()))?;
    (0..size).for_each(|k| values[k] *= unit);
    Some((values, vectors))
}

/// It does not read faer's global parallelism, which is the user's to set or to disable.
fn decompose(lower: MatRef<'_, f64>) -> Option<(Diag<f64>, Mat<f64>)> {
    let size = lower.nrows();
    let (mut values, mut vectors) = (Diag::zeros(size), Mat::zeros(size, size));
    let scratch = self_adjoint_evd_scratch::<f64>(
        size,
        ComputeEigenvectors::Yes,
        Par::Seq,
        Default::default(),
    );
    let mut scratch = MemBuffer::new(scratch);
    let stack = MemStack::new(&mut scratch);
    self_adjoint_evd(
        lower,
        values.as_mut(),
        Some(vectors.as_mut()),
        Par::Seq,
        stack,
        Default::default(),
    )
    .ok()?;
    Some((values, vectors))
}

/// Overwrites the lower triangle of a matrix with its Cholesky factor, if it has one.
pub(super) fn factor_in_place(lower: MatMut<'_, f64>) -> Option<()> {
    let scratch = cholesky_in_place_scratch::<f64>(lower.nrows(), Par::Seq, Default::default());
    let mut scratch = MemBuffer::new(scratch);
    cholesky_in_place(
        lower,
        Default::default(),
        Par::Seq,
        MemStack::new(&mut scratch),
        Default::default(),
    )
    .ok()
    .map(drop)
}

/// Writes the given part of a product.
fn multiply(
    product: (&mut Mat<f64>, BlockStructure),
    a: (MatRef<'_, f64>, BlockStructure),
    b: (MatRef<'_, f64>, BlockStructure),
) {
    matmul(
        product.0.as_mut(),
        product.1,
        Accum::Replace,
        a.0,
        a.1,
        b.0,
        b.1,
        1.0,
        Par::Seq,
    );
}

/// K = L·Lᵀ.
pub(crate) struct Cholesky {
    lower: Mat<f64>,
    inverse_factor: OnceCell<Mat<f64>>,
}

impl Cholesky {
    /// The factor of a finite matrix that is given by its lower triangle, if it is positive definite.
    pub(crate) fn new(mut lower: Mat<f64>) -> Option<Self> {
        let cost = FactorCosts::dense(lower.nrows()).factor;
        let lower = abandonable(cost, move || {
            factor_in_place(lower.as_mut()).map(|()| lower)
        })?;
        Some(Self {
            lower,
            inverse_factor: OnceCell::new(),
        })
    }

    pub(crate) fn ln_determinant(&self) -> f64 {
        2.0 * self
            .lower
            .diagonal()
            .column_vector()
            .iter()
            .map(|pivot| pivot.ln())
            .sum::<f64>()
    }

    /// K⁻¹·b.
    pub(crate) fn solve(&self, mut b: Vec<f64>) -> Vec<f64> {
        let mut x = MatMut::from_column_major_slice_mut(&mut b, self.lower.nrows(), 1);
        solve_lower_triangular_in_place(self.lower.as_ref(), x.as_mut(), Par::Seq);
        solve_upper_triangular_in_place(self.lower.transpose(), x, Par::Seq);
        b
    }

    /// L⁻¹.
    pub(crate) fn inverse_factor(&self) -> MatRef<'_, f64> {
        let invert = || {
            let mut inverse = Mat::zeros(self.lower.nrows(), self.lower.ncols());
            invert_lower_triangular(inverse.as_mut(), self.lower.as_ref(), Par::Seq);
            inverse
        };
        self.inverse_factor.get_or_init(invert).as_ref()
    }

    /// The lower triangle of K⁻¹.
    pub(crate) fn inverse(&self) -> Mat<f64> {
        let factor = self.inverse_factor();
        let mut inverse = Mat::zeros(factor.nrows(), factor.ncols());
        multiply(
            (&mut inverse, TriangularLower),
            (factor.transpose(), TriangularUpper),
            (factor, TriangularLower),
        );
        inverse
    }

    /// Replaces the lower triangle of a symmetric T by that of L⁻¹·T·L⁻ᵀ.
    pub(crate) fn whiten(&self, matrix: &mut Mat<f64>, scratch: &mut Mat<f64>) {
        // With T = U + Uᵀ for a lower triangular U, all three factors of L⁻¹·U·L⁻ᵀ are triangular.
        let (factor, size) = (self.inverse_factor(), matrix.nrows());
        (0..size).for_each(|i| matrix[(i, i)] *= 0.5);
        multiply(
            (scratch, TriangularLower),
            (factor, TriangularLower),
            (matrix.as_ref(), TriangularLower),
        );
        multiply(
            (matrix, Rectangular),
            (scratch.as_ref(), TriangularLower),
            (factor.transpose(), TriangularUpper),
        );
        for j in 0..size {
            (j..size).for_each(|i| matrix[(i, j)] += matrix[(j, i)]);
        }
    }
}
