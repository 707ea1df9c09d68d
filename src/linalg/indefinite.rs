//! faer's factors of a symmetric matrix that is not definite, with the count of its negative eigenvalues.

use faer::diag::Diag;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::lblt;
use faer::perm::PermRef;
use faer::sparse::SparseColMatRef;
use faer::sparse::linalg::cholesky::supernodal::SupernodalLdltRef;
use faer::sparse::linalg::cholesky::{LdltRef, SymbolicCholesky, SymbolicCholeskyRaw};
use faer::{Conj, Mat, MatMut, Par, Side};

use super::sparse::CompressedRows;

/// Up to this size a matrix is factored as dense, whatever its zeros.
const ALWAYS_DENSE: usize = 48;

/// So is one whose sparse factor has this share of the square.
const CROWDED: f64 = 0.25;

enum Pivoting {
    /// Bunch and Kaufman's, on a dense matrix.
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
    pub(super) fn new(pattern: &CompressedRows) -> Option<Self> {
        let size = pattern.starts.len() - 1;
        if size > ALWAYS_DENSE {
            let symbolic = Box::new(pattern.analyse()?);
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
        crate::limits::fits(size, size).then(|| Self {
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

    /// Factors the matrix with these `entries`. Returns the number of its negative eigenvalues, unless it is singular.
    pub(super) fn compute(&mut self, pattern: &CompressedRows, entries: &[f64]) -> Option<usize> {
        let (stack, mut pivots) = (
            MemStack::new(&mut self.scratch),
            Vec::with_capacity(pattern.starts.len()),
        );
        match &mut self.pivoting {
            Pivoting::Dense {
                lower,
                subdiagonal,
                order: [forward, inverse],
            } => {
                lower.fill(0.0);
                pattern.for_each(|i, j, position| lower[(i, j)] = entries[position]);
                lblt::factor::cholesky_in_place(
                    lower.as_mut(),
                    subdiagonal.as_mut(),
                    forward,
                    inverse,
                    Par::Seq,
                    stack,
                    Default::default(),
                );
                while pivots.len() < lower.nrows() {
                    let (k, below) = (pivots.len(), subdiagonal[pivots.len()]);
                    if below == 0.0 {
                        pivots.push(lower[(k, k)]);
                    } else {
                        // The eigenvalues of a 2 × 2 pivot.
                        let (a, b) = (lower[(k, k)], lower[(k + 1, k + 1)]);
                        let (mean, radius) = (0.5 * (a + b), (0.5 * (a - b)).hypot(below));
                        pivots.extend([mean - radius, mean + radius]);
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
                        pivots.extend(
                            shape.col_ptr()[..shape.ncols()]
                                .iter()
                                .map(|&start| values[start as usize]),
                        );
                    }
                    SymbolicCholeskyRaw::Supernodal(shape) => {
                        for k in 0..shape.n_supernodes() {
                            let block = SupernodalLdltRef::new(shape, values).supernode(k).val();
                            pivots.extend((0..block.ncols()).map(|j| block[(j, j)]));
                        }
                    }
                }
            }
        }
        let is_regular = pivots.iter().all(|pivot| pivot.is_normal());
        is_regular.then(|| pivots.iter().filter(|&&pivot| pivot < 0.0).count())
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
