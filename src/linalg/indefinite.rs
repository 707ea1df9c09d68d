//! faer's factors of a symmetric matrix that is not definite, with the count of its negative eigenvalues.

use std::sync::Arc;

use faer::diag::Diag;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::lblt;
use faer::linalg::cholesky::lblt::factor::{LbltParams, PivotingStrategy};
use faer::perm::PermRef;
use faer::sparse::SparseColMatRef;
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::cholesky::supernodal::SupernodalLdltRef;
use faer::sparse::linalg::cholesky::{LdltRef, SymbolicCholesky, SymbolicCholeskyRaw};
use faer::{Auto, Conj, Mat, MatMut, Par, Side};

use super::sparse::CompressedRows;
use super::vector::all_finite;
use crate::runtime::cost::{MultiplyAdds, at_most};

/// Up to this size a matrix is factored as dense, whatever its zeros.
const ALWAYS_DENSE: usize = 24;

/// So is one whose sparse factor has this share of the square.
const CROWDED: f64 = 0.25;

enum Pivoting {
    /// Rook pivoting, on a dense matrix. faer's `Partial` departs from Bunch and Kaufman's rule, and
    /// can choose a singular pivot in a regular matrix.
    Dense {
        lower: Mat<f64>,
        subdiagonal: Diag<f64>,
        order: [Vec<usize>; 2],
    },
    /// None, under a fill-reducing order. No diagonal entry may be near 0.
    Sparse {
        symbolic: Box<SymbolicCholesky<u32>>,
        values: Vec<f64>,
    },
}

pub(super) struct IndefiniteFactor {
    pivoting: Pivoting,
    scratch: MemBuffer,
}

impl IndefiniteFactor {
    /// Room for a matrix of this pattern, unless the factor would be too large.
    pub(super) fn new(pattern: &Arc<CompressedRows>) -> Option<Self> {
        let size = pattern.starts.len() - 1;
        if size > ALWAYS_DENSE {
            let symbolic = Box::new(pattern.analyse(SupernodalThreshold::AUTO)?);
            if (symbolic.len_val() as f64) < CROWDED * (size as f64).powi(2) {
                let scratch =
                    symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default());
                return Some(Self {
                    scratch: MemBuffer::new(
                        scratch.or(symbolic.solve_in_place_scratch::<f64>(1, Par::Seq)),
                    ),
                    pivoting: Pivoting::Sparse {
                        values: vec![0.0; symbolic.len_val()],
                        symbolic,
                    },
                });
            }
        }
        let scratch = lblt::factor::cholesky_in_place_scratch::<usize, f64>(
            size,
            Par::Seq,
            Default::default(),
        );
        crate::error::size::fits(size, size).then(|| Self {
            scratch: MemBuffer::new(
                scratch.or(lblt::solve::solve_in_place_scratch::<usize, f64>(
                    size,
                    1,
                    Par::Seq,
                )),
            ),
            pivoting: Pivoting::Dense {
                lower: Mat::zeros(size, size),
                subdiagonal: Diag::zeros(size),
                order: [vec![0; size], vec![0; size]],
            },
        })
    }

    /// A bound on the work of [`Self::compute`].
    pub(super) fn cost(&self) -> MultiplyAdds {
        at_most::factor(match &self.pivoting {
            Pivoting::Dense { lower, .. } => lower.nrows().pow(2),
            Pivoting::Sparse { values, .. } => values.len(),
        })
    }

    /// Factors the matrix with these `entries`. Returns the number of its negative eigenvalues, unless it is singular.
    pub(super) fn compute(&mut self, pattern: &CompressedRows, entries: &[f64]) -> Option<usize> {
        let (stack, mut negative) = (MemStack::new(&mut self.scratch), Some(0));
        let mut count = |pivot: f64| {
            negative = negative
                .filter(|_| pivot.is_normal())
                .map(|so_far| so_far + usize::from(pivot < 0.0))
        };
        match &mut self.pivoting {
            Pivoting::Dense {
                lower,
                subdiagonal,
                order: [forward, inverse],
            } => {
                // The search for a pivot need not end among NaNs.
                if !all_finite(entries) {
                    return None;
                }
                let parameters = LbltParams {
                    pivoting: PivotingStrategy::Rook,
                    ..Auto::<f64>::auto()
                };
                lower.fill(0.0);
                // faer does not write this for a column that is decoupled from the rest.
                subdiagonal.as_mut().fill(0.0);
                pattern.for_each(|i, j, position| lower[(i, j)] = entries[position]);
                lblt::factor::cholesky_in_place(
                    lower.as_mut(),
                    subdiagonal.as_mut(),
                    forward,
                    inverse,
                    Par::Seq,
                    stack,
                    parameters.into(),
                );
                let mut k = 0;
                while k < lower.nrows() {
                    if subdiagonal[k] == 0.0 {
                        count(lower[(k, k)]);
                        k += 1;
                    } else {
                        // The eigenvalues of a 2 × 2 pivot.
                        let (a, b) = (lower[(k, k)], lower[(k + 1, k + 1)]);
                        let (mean, radius) = (0.5 * (a + b), (0.5 * (a - b)).hypot(subdiagonal[k]));
                        count(mean - radius);
                        count(mean + radius);
                        k += 2;
                    }
                }
            }
            Pivoting::Sparse { symbolic, values } => {
                let matrix = SparseColMatRef::new(pattern.view(), entries);
                symbolic
                    .factorize_numeric_ldlt(
                        values,
                        matrix,
                        Side::Upper,
                        Default::default(),
                        Par::Seq,
                        stack,
                        Default::default(),
                    )
                    .ok()?;
                match symbolic.raw() {
                    SymbolicCholeskyRaw::Simplicial(shape) => {
                        shape.col_ptr()[..shape.ncols()]
                            .iter()
                            .for_each(|&start| count(values[start as usize]));
                    }
                    SymbolicCholeskyRaw::Supernodal(shape) => {
                        for k in 0..shape.n_supernodes() {
                            let block = SupernodalLdltRef::new(shape, values).supernode(k).val();
                            (0..block.ncols()).for_each(|j| count(block[(j, j)]));
                        }
                    }
                }
            }
        }
        negative
    }

    pub(super) fn solve(&mut self, x: &mut [f64]) {
        let (size, stack) = (x.len(), MemStack::new(&mut self.scratch));
        let x = MatMut::from_column_major_slice_mut(x, size, 1);
        match &self.pivoting {
            Pivoting::Dense {
                lower,
                subdiagonal,
                order: [forward, inverse],
            } => {
                let order = PermRef::new_checked(forward, inverse, size);
                lblt::solve::solve_in_place(
                    lower.as_ref(),
                    lower.diagonal(),
                    subdiagonal.as_ref(),
                    order,
                    x,
                    Par::Seq,
                    stack,
                );
            }
            Pivoting::Sparse { symbolic, values } => {
                LdltRef::new(symbolic, values).solve_in_place_with_conj(
                    Conj::No,
                    x,
                    Par::Seq,
                    stack,
                );
            }
        }
    }
}
