//! Sparse Cholesky under a fill-reducing order, by faer.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::sparse::linalg::cholesky::supernodal::{
    SymbolicSupernodalCholesky, factorize_supernodal_numeric_llt,
    factorize_supernodal_numeric_llt_scratch,
};
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, LltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
    factorize_symbolic_cholesky,
};
use faer::sparse::linalg::{SupernodalThreshold, amd};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat, SymbolicSparseColMatRef};
use faer::{Conj, MatMut, Par, Side};

use super::entries::{Entries, for_each_entry};
use super::vector::{add_scaled_inline, dot_inline, vectorized};
use crate::error::size::{FACTOR_ENTRIES, MATRIX_ENTRIES};
use crate::runtime::cost::at_most;
use crate::runtime::deadline::abandonable;
use crate::runtime::memory::{self, Buffer};

/// Dense blocks pay at a tenth of the work per entry that faer asks by default: the variables of
/// one pose or point share their pattern.
const SUPERNODES: SupernodalThreshold = SupernodalThreshold(0.1);

/// The lower triangle by rows, which is the upper one by columns. Every row is
/// sorted and ends on the diagonal.
#[derive(PartialEq)]
pub(super) struct CompressedRows {
    pub(super) starts: Vec<u32>,
    pub(super) columns: Vec<u32>,
}

impl CompressedRows {
    /// Merges repeated `entries`.
    pub(super) fn gather(size: usize, entries: Entries<'_>) -> Self {
        let mut ends: Buffer<u32> = memory::zeros(size + 1);
        for_each_entry(entries, |row, _| ends[row as usize + 1] += 1);
        for row in 0..size {
            ends[row + 1] += ends[row];
        }
        let mut by_row: Buffer<u32> = memory::zeros(ends[size] as usize);
        for_each_entry(entries, |row, column| {
            by_row[ends[row as usize] as usize] = column;
            ends[row as usize] += 1;
        });

        let (mut starts, mut columns) = (vec![0], Vec::new());
        let (mut seen_in, mut begin) = (vec![u32::MAX; size], 0);
        for (row, &end) in (0..).zip(&ends[..size]) {
            let start = columns.len();
            for &column in by_row[begin..end as usize].iter().chain([&row]) {
                if std::mem::replace(&mut seen_in[column as usize], row) != row {
                    columns.push(column);
                }
            }
            columns[start..].sort_unstable();
            starts.push(columns.len() as u32);
            begin = end as usize;
        }
        Self { starts, columns }
    }

    /// The position of the entry (row, column), row ≥ column.
    pub(super) fn position(&self, row: usize, column: usize) -> usize {
        let [start, end] = [row, row + 1].map(|row| self.starts[row] as usize);
        if row == column {
            return end - 1;
        }
        start + self.columns[start..end].partition_point(|&other| (other as usize) < column)
    }

    /// The symbolic factor under a minimum-degree order. `None` if the factor would be too large.
    pub(super) fn analyse(
        self: &Arc<Self>,
        supernodes: SupernodalThreshold,
    ) -> Option<SymbolicCholesky<u32>> {
        let cost = at_most::ordering(self.starts.len() - 1, self.columns.len());
        let rows = self.clone();
        abandonable(cost, move || rows.order(supernodes))
    }

    /// The place of each row in that order, without the work on a factor's pattern.
    pub(super) fn minimum_degree(self) -> Option<Vec<u32>> {
        let (size, entries) = (self.starts.len() - 1, self.columns.len());
        abandonable(at_most::ordering(size, entries), move || {
            let (mut order, mut places) = (vec![0; size], vec![0; size]);
            let mut room =
                MemBuffer::try_new(amd::order_maybe_unsorted_scratch::<u32>(size, entries)).ok()?;
            let stack = MemStack::new(&mut room);
            let work = amd::order_maybe_unsorted(
                &mut order,
                &mut places,
                self.view(),
                Default::default(),
                stack,
            )
            .ok()?;
            (work.n_div <= MATRIX_ENTRIES as f64).then_some(places)
        })
    }

    fn order(&self, supernodes: SupernodalThreshold) -> Option<SymbolicCholesky<u32>> {
        let parameters = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: supernodes,
            ..Default::default()
        };
        let symbolic = factorize_symbolic_cholesky(
            self.view(),
            Side::Upper,
            SymmetricOrdering::Amd,
            parameters,
        );
        symbolic
            .ok()
            .filter(|symbolic| symbolic.len_val() <= MATRIX_ENTRIES)
    }

    /// Visits each entry as (row, column, position).
    #[inline(always)]
    pub(super) fn for_each(&self, mut visit: impl FnMut(usize, usize, usize)) {
        for (i, ends) in self.starts.windows(2).enumerate() {
            for position in ends[0] as usize..ends[1] as usize {
                visit(i, self.columns[position] as usize, position);
            }
        }
    }

    pub(super) fn view(&self) -> SymbolicSparseColMatRef<'_, u32> {
        let size = self.starts.len() - 1;
        SymbolicSparseColMatRef::new_checked(size, size, &self.starts, None, &self.columns)
    }
}

/// The lower triangle by columns in the factor's order. faer would work it out for each factor.
struct Reordered {
    columns: SymbolicSparseColMat<u32>,
    /// Where each entry lies among the rows, and where each variable's diagonal entry lies here.
    sources: Vec<u32>,
    diagonal: Vec<u32>,
    scratch: StackReq,
}

impl Reordered {
    /// Variable i comes at `ranks[i]`.
    fn new(rows: &CompressedRows, ranks: &[u32], scratch: StackReq) -> Self {
        let (size, len) = (ranks.len(), rows.columns.len());
        let for_each = |visit: &mut dyn FnMut(usize, u32, [u32; 2])| {
            for (i, own) in rows.starts.windows(2).enumerate() {
                for source in own[0]..own[1] {
                    let (a, b) = (ranks[i], ranks[rows.columns[source as usize] as usize]);
                    visit(i, source, [a.max(b), a.min(b)]);
                }
            }
        };
        let mut starts = vec![0; size + 1];
        for_each(&mut |_, _, [_, column]| starts[column as usize + 1] += 1);
        (0..size).for_each(|column| starts[column + 1] += starts[column]);
        let (mut next, mut diagonal) = (starts.clone(), vec![0; size]);
        let (mut indices, mut sources) = (vec![0; len], vec![0; len]);
        for_each(&mut |i, source, [row, column]| {
            let place = next[column as usize];
            next[column as usize] += 1;
            (indices[place as usize], sources[place as usize]) = (row, source);
            // A row ends on its diagonal.
            diagonal[i] = place;
        });
        Self {
            columns: SymbolicSparseColMat::new_unsorted_checked(size, size, starts, None, indices),
            sources,
            diagonal,
            scratch,
        }
    }
}

/// Memory that one factorisation leaves to the next, since fresh pages cost a tenth of it.
#[derive(Default)]
struct Workspace {
    reordered: Option<Reordered>,
    values: Vec<f64>,
    factor: Option<Buffer<f64>>,
}

/// A sparsity pattern with its symbolic factorisation.
pub(crate) struct Sparse {
    pub(super) rows: Arc<CompressedRows>,
    symbolic: SymbolicCholesky<u32>,
    workspace: Mutex<Workspace>,
}

impl Sparse {
    /// Orders and analyses the pattern. `None` if the factor would be too large.
    pub(super) fn analyse(rows: CompressedRows) -> Option<Self> {
        let rows = Arc::new(rows);
        Some(Self {
            symbolic: (rows.analyse(SUPERNODES))
                .filter(|symbolic| symbolic.len_val() <= FACTOR_ENTRIES)?,
            rows,
            workspace: Mutex::default(),
        })
    }

    pub(super) fn factor_len(&self) -> usize {
        self.symbolic.len_val()
    }

    fn workspace(&self) -> MutexGuard<'_, Workspace> {
        self.workspace
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes back the values of a factor that is no longer needed.
    pub(super) fn recycle(&self, factor: Buffer<f64>) {
        self.workspace().factor = Some(factor);
    }

    /// The Cholesky factor's values, if the matrix is positive definite with this `diagonal`.
    pub(super) fn factor(
        self: &Arc<Self>,
        entries: &[f64],
        diagonal: &[f64],
    ) -> Option<Buffer<f64>> {
        // The job takes the workspace along, so that one that is left behind holds no lock.
        let (sparse, mut workspace) = (self.clone(), std::mem::take(&mut *self.workspace()));
        self.load(&mut workspace, entries, diagonal);
        abandonable(at_most::factor(self.factor_len()), move || {
            let factor = sparse.factor_loaded(&mut workspace);
            *sparse.workspace() = workspace;
            factor
        })
    }

    /// Copies the matrix to the `workspace`, in the order that faer is to read it.
    fn load(&self, workspace: &mut Workspace, entries: &[f64], diagonal: &[f64]) {
        let Workspace {
            reordered, values, ..
        } = workspace;
        values.clear();
        if let (SymbolicCholeskyRaw::Supernodal(shape), Some(order)) =
            (self.symbolic.raw(), self.symbolic.perm())
        {
            let lower = reordered.get_or_insert_with(|| {
                let scratch = factorize_supernodal_numeric_llt_scratch::<u32, f64>(
                    shape,
                    Par::Seq,
                    Default::default(),
                );
                Reordered::new(&self.rows, order.arrays().1, scratch)
            });
            values.extend(lower.sources.iter().map(|&source| entries[source as usize]));
            for (&place, &entry) in lower.diagonal.iter().zip(diagonal) {
                values[place as usize] = entry;
            }
        } else {
            values.extend_from_slice(entries);
            for (&end, &entry) in self.rows.starts[1..].iter().zip(diagonal) {
                values[end as usize - 1] = entry;
            }
        }
    }

    fn factor_loaded(&self, workspace: &mut Workspace) -> Option<Buffer<f64>> {
        let Workspace {
            reordered,
            values,
            factor: spare,
        } = workspace;
        let factor = spare.get_or_insert_with(|| memory::zeros(self.factor_len()));
        if let (SymbolicCholeskyRaw::Supernodal(shape), Some(lower)) =
            (self.symbolic.raw(), reordered)
        {
            factorize_supernodal_numeric_llt(
                factor,
                SparseColMatRef::new(lower.columns.as_ref(), values),
                Default::default(),
                shape,
                Par::Seq,
                MemStack::new(&mut MemBuffer::new(lower.scratch)),
                Default::default(),
            )
            .ok()?;
        } else {
            let scratch = self
                .symbolic
                .factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
            self.symbolic
                .factorize_numeric_llt(
                    factor,
                    SparseColMatRef::new(self.rows.view(), values),
                    Side::Upper,
                    Default::default(),
                    Par::Seq,
                    MemStack::new(&mut MemBuffer::new(scratch)),
                    Default::default(),
                )
                .ok()?;
        }
        spare.take()
    }

    pub(super) fn solve(&self, factor: &[f64], x: &mut [f64]) {
        if let (SymbolicCholeskyRaw::Supernodal(shape), Some(order)) =
            (self.symbolic.raw(), self.symbolic.perm())
        {
            let order = order.arrays().0;
            let mut ordered: Vec<f64> = order.iter().map(|&i| x[i as usize]).collect();
            vectorized(
                #[inline(always)]
                || substitute(shape, factor, &mut ordered),
            );
            return (order.iter().zip(ordered)).for_each(|(&i, solved)| x[i as usize] = solved);
        }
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

/// Solves LLᵀx = b in place. Most supernodes are a few columns wide, and plain loops over
/// those take half the time of faer's calls to its dense kernels.
#[inline(always)]
fn substitute(shape: &SymbolicSupernodalCholesky<u32>, factor: &[f64], x: &mut [f64]) {
    // A supernode's columns are dense over its own rows and then those of its pattern.
    let supernodes = (0..shape.n_supernodes()).map(|k| {
        let own = shape.supernode_begin()[k] as usize..shape.supernode_end()[k] as usize;
        let (pattern, starts) = (shape.supernode(k).pattern(), shape.col_ptr_for_val());
        let columns =
            factor[starts[k] as usize..starts[k + 1] as usize].chunks(own.len() + pattern.len());
        (own, pattern, columns)
    });
    let mut local = Vec::new();
    let gather = |local: &mut Vec<f64>, x: &[f64], own: Range<usize>, pattern: &[u32]| {
        local.clear();
        local.extend_from_slice(&x[own]);
        local.extend(pattern.iter().map(|&i| x[i as usize]));
    };
    for (own, pattern, columns) in supernodes.clone() {
        gather(&mut local, x, own.clone(), pattern);
        for (j, column) in columns.enumerate() {
            let solved = local[j] / column[j];
            x[own.start + j] = solved;
            add_scaled_inline(&mut local[j + 1..], -solved, &column[j + 1..]);
        }
        for (&i, &reduced) in pattern.iter().zip(&local[own.len()..]) {
            x[i as usize] = reduced;
        }
    }
    for (own, pattern, columns) in supernodes.rev() {
        gather(&mut local, x, own.clone(), pattern);
        for (j, column) in columns.enumerate().rev() {
            local[j] = (local[j] - dot_inline(&column[j + 1..], &local[j + 1..])) / column[j];
            x[own.start + j] = local[j];
        }
    }
}
