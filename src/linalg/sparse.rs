//! Sparse Cholesky under a fill-reducing order, by faer.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::cholesky::{
    LltRef, SymbolicCholesky, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
use faer::{Conj, MatMut, Par, Side};

use crate::limits::MATRIX_ENTRIES;
use crate::memory::{self, Buffer};

/// The lower triangle by rows, which is the upper one by columns. Every row is
/// sorted and ends on the diagonal.
#[derive(PartialEq)]
pub(super) struct Rows {
    pub(super) starts: Vec<u32>,
    pub(super) columns: Vec<u32>,
}

impl Rows {
    /// Merges repeated `entries`, and gives the position of each.
    pub(super) fn gather(size: usize, entries: &[(u32, u32)]) -> (Self, Buffer<u32>) {
        let mut ends = vec![0; size + 1];
        for &(row, _) in entries {
            ends[row as usize + 1] += 1;
        }
        for row in 0..size {
            ends[row + 1] += ends[row];
        }
        let mut by_row: Buffer<u32> = memory::zeros(entries.len());
        for (k, &(row, _)) in entries.iter().enumerate() {
            by_row[ends[row as usize]] = k as u32;
            ends[row as usize] += 1;
        }

        let mut rows = Self {
            starts: vec![0],
            columns: Vec::new(),
        };
        let mut positions = memory::zeros(entries.len());
        let (mut seen_in, mut position_of) = (vec![usize::MAX; size], vec![0; size]);
        let mut begin = 0;
        for (row, &end) in ends[..size].iter().enumerate() {
            let (members, start) = (&by_row[begin..end], rows.columns.len());
            let columns = members.iter().map(|&k| entries[k as usize].1);
            for column in columns.chain([row as u32]) {
                if std::mem::replace(&mut seen_in[column as usize], row) != row {
                    rows.columns.push(column);
                }
            }
            rows.columns[start..].sort_unstable();
            for (position, &column) in rows.columns.iter().enumerate().skip(start) {
                position_of[column as usize] = position as u32;
            }
            for &k in members {
                positions[k as usize] = position_of[entries[k as usize].1 as usize];
            }
            rows.starts.push(rows.columns.len() as u32);
            begin = end;
        }
        (rows, positions)
    }

    fn view(&self) -> SymbolicSparseColMatRef<'_, u32> {
        let size = self.starts.len() - 1;
        SymbolicSparseColMatRef::new_checked(size, size, &self.starts, None, &self.columns)
    }
}

/// A sparsity pattern with its symbolic factorisation.
pub(crate) struct Sparse {
    pub(super) rows: Rows,
    symbolic: SymbolicCholesky<u32>,
}

impl Sparse {
    /// Orders and analyses the pattern. `None` if the factor would be too large.
    pub(super) fn analyse(rows: Rows) -> Option<Self> {
        let ordering = SymmetricOrdering::Amd;
        let symbolic =
            factorize_symbolic_cholesky(rows.view(), Side::Upper, ordering, Default::default())
                .ok()?;
        (symbolic.len_val() <= MATRIX_ENTRIES).then_some(Self { rows, symbolic })
    }

    pub(super) fn factor_len(&self) -> usize {
        self.symbolic.len_val()
    }

    /// The Cholesky factor's values, if the matrix is positive definite.
    pub(super) fn factor(&self, values: &[f64]) -> Option<Buffer<f64>> {
        let mut factor = memory::zeros(self.factor_len());
        let scratch = self
            .symbolic
            .factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
        self.symbolic
            .factorize_numeric_llt(
                &mut factor,
                SparseColMatRef::new(self.rows.view(), values),
                Side::Upper,
                Default::default(),
                Par::Seq,
                MemStack::new(&mut MemBuffer::new(scratch)),
                Default::default(),
            )
            .ok()?;
        Some(factor)
    }

    pub(super) fn solve(&self, factor: &[f64], x: &mut [f64]) {
        let size = x.len();
        let scratch = self.symbolic.solve_in_place_scratch::<f64>(1, Par::Seq);
        LltRef::new(&self.symbolic, factor).solve_in_place_with_conj(
            Conj::No,
            MatMut::from_column_major_slice_mut(x, size, 1),
            Par::Seq,
            MemStack::new(&mut MemBuffer::new(scratch)),
        );
    }
}
