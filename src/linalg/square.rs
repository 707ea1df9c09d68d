//! The LU factor of a square Jacobian, by faer, with partial pivoting.
//!
//! The sparse factor of [0, Jᵀ; J, 0] does not pivot, and so loses the singular values of J below √ε, as JᵀJ would.
//! A differential equation on 1e5 points has those.

use std::sync::Arc;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::lu::{LuRef, NumericLu, SymbolicLu, factorize_symbolic_lu};
use faer::sparse::{SparseColMat, SymbolicSparseColMat, Triplet};
use faer::{Conj, MatMut, Par};

use super::triplets::Triplets;
use crate::runtime::cost::at_most;
use crate::runtime::deadline::abandonable;

/// The pivots can fill in as JᵀJ does. That may have so many times the entries of J, which rules out a few dense rows.
const MOST_FILL: usize = 256;

/// The column order for one pattern.
struct ColumnOrder {
    pattern: SymbolicSparseColMat<u32>,
    symbolic: SymbolicLu<u32>,
}

pub(crate) struct SquareFactor {
    order: Arc<ColumnOrder>,
    numeric: NumericLu<u32, f64>,
    scratch: MemBuffer,
}

impl SquareFactor {
    /// J is in the rows of `entries` from `size` on. `None` if it does not suit this factor, or its pattern is singular.
    /// The order of the `last` one serves again if it can.
    pub(crate) fn new(entries: &Triplets, size: usize, last: Option<Self>) -> Option<Self> {
        let of_jacobian = |(i, j, entry): (usize, usize, f64)| {
            Some(Triplet::new(i.checked_sub(size)? as u32, j as u32, entry))
        };
        let triplets: Vec<_> = entries.direct().filter_map(of_jacobian).collect();
        let mut lengths = vec![0_usize; size];
        triplets
            .iter()
            .for_each(|entry| lengths[entry.row as usize] += 1);
        let products = lengths.iter().fold(0_usize, |sum, len| {
            sum.saturating_add(len.saturating_mul(*len))
        });
        if entries.has_sums()
            || lengths.contains(&0)
            || products.min(size.saturating_mul(size)) / MOST_FILL > triplets.len()
        {
            return None;
        }
        let matrix = SparseColMat::<u32, f64>::try_new_from_triplets(size, size, &triplets).ok()?;
        let has_pattern = |order: &Arc<ColumnOrder>| {
            (order.pattern.col_ptr(), order.pattern.row_idx())
                == (matrix.col_ptr(), matrix.row_idx())
        };
        let known = last.map(|last| last.order).filter(has_pattern);
        abandonable(
            at_most::ordering(size, triplets.len()).max(at_most::factor(triplets.len())),
            move || {
                let order = match known {
                    Some(order) => order,
                    None => Arc::new(ColumnOrder {
                        symbolic: factorize_symbolic_lu(matrix.symbolic(), Default::default())
                            .ok()?,
                        pattern: matrix.symbolic().to_owned().ok()?,
                    }),
                };
                let (symbolic, mut numeric) = (&order.symbolic, NumericLu::new());
                let room =
                    symbolic.factorize_numeric_lu_scratch::<f64>(Par::Seq, Default::default());
                let mut scratch =
                    MemBuffer::new(room.or(symbolic.solve_in_place_scratch::<f64>(1, Par::Seq)));
                let stack = MemStack::new(&mut scratch);
                (symbolic.factorize_numeric_lu(
                    &mut numeric,
                    matrix.as_ref(),
                    Par::Seq,
                    stack,
                    Default::default(),
                ))
                .ok()?;
                Some(Self {
                    order,
                    numeric,
                    scratch,
                })
            },
        )
    }

    /// Replaces `x` by J⁻¹x. That is not finite if J is singular.
    pub(crate) fn solve(&mut self, x: &mut [f64]) {
        let (size, stack) = (x.len(), MemStack::new(&mut self.scratch));
        let x = MatMut::from_column_major_slice_mut(x, size, 1);
        LuRef::new_unchecked(&self.order.symbolic, &self.numeric).solve_in_place_with_conj(
            Conj::No,
            x,
            Par::Seq,
            stack,
        );
    }
}
