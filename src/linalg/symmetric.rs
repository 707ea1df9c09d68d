//! A symmetric matrix and its Cholesky factor, whatever the storage.

use std::borrow::Cow;
use std::sync::Arc;

use faer::{MatMut, MatRef};

use super::band::Band;
use super::dense::factor_in_place;
use super::entries::DiagonalShift;
use super::envelope::{self, Envelope, dense_rows};
use super::sparse::Sparse;
use super::sums::SharedSums;
use super::vector::{add_scaled, dot, make_finite};
use crate::runtime::cost::FactorCosts;
use crate::runtime::deadline::{abandonable, poll};
use crate::runtime::memory::{self, Buffer};

/// Up to this size the unblocked factorisation is the faster one.
const UNBLOCKED_LIMIT: usize = 32;

/// Copying a large matrix takes seconds, so the deadline is polled after so many columns.
const COPIED_COLUMNS: usize = 512;

#[derive(Clone)]
pub(super) enum Layout {
    /// Entry (i, j), i ≥ j, is at i·size + j.
    Dense,
    Band(Arc<Band>),
    Envelope(Arc<Envelope>),
    Sparse(Arc<Sparse>),
    /// Its entries are not stored, but follow from those of a sparse matrix in more unknowns.
    Shared(Arc<SharedSums>),
}

/// A symmetric matrix, of which the lower triangle is stored.
pub struct Symmetric {
    size: usize,
    pub(super) layout: Layout,
    pub(crate) values: Buffer<f64>,
}

impl Symmetric {
    /// Dense zeros. Entry (i, j), i ≥ j, is `values[i * size + j]`.
    pub(crate) fn zeros(size: usize) -> Self {
        Self::with_layout(size, Layout::Dense)
    }

    /// A dense matrix; `entry` is asked for row ≥ column.
    pub(crate) fn from_fn(size: usize, mut entry: impl FnMut(usize, usize) -> f64) -> Self {
        let mut matrix = Self::zeros(size);
        matrix.update(|i, j, value| *value = entry(i, j));
        matrix
    }

    pub(super) fn with_layout(size: usize, layout: Layout) -> Self {
        let len = match &layout {
            Layout::Dense => size * size,
            Layout::Band(band) => band.len(),
            Layout::Envelope(envelope) => envelope.len(),
            Layout::Sparse(sparse) => sparse.rows.columns.len(),
            Layout::Shared(sums) => sums.graph.diagonal().end,
        };
        Self {
            size,
            layout,
            values: memory::zeros(len),
        }
    }

    pub(crate) fn is_dense(&self) -> bool {
        matches!(self.layout, Layout::Dense)
    }

    /// Whether most of its entries are known to be 0.
    pub(crate) fn is_sparse(&self) -> bool {
        !matches!(self.layout, Layout::Dense | Layout::Shared(_))
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    /// How many numbers it holds.
    pub(super) fn stored(&self) -> usize {
        self.values.len()
    }

    /// Calls `visit(row, column, position)` for each stored entry, row ≥ column.
    #[inline(always)]
    fn positions(size: usize, layout: &Layout, mut visit: impl FnMut(usize, usize, usize)) {
        match layout {
            Layout::Dense => {
                for i in 0..size {
                    (0..=i).for_each(|j| visit(i, j, i * size + j));
                }
            }
            Layout::Band(band) => band.for_each(visit),
            Layout::Envelope(envelope) => {
                for (i, row) in (0..size).map(|i| (i, envelope.row(i))) {
                    for (j, position) in (i + 1 - row.len()..).zip(row) {
                        let (a, b) = (envelope.place(i), envelope.place(j));
                        visit(a.max(b), a.min(b), position);
                    }
                }
            }
            Layout::Sparse(sparse) => sparse.rows.for_each(visit),
            Layout::Shared(sums) => sums.graph.rows.for_each(visit),
        }
    }

    /// Visits each stored entry as (row, column, value), row ≥ column. Rows past the size are shared sums.
    pub(crate) fn for_each_stored(&self, mut visit: impl FnMut(usize, usize, f64)) {
        Self::positions(self.size, &self.layout, |i, j, at| {
            visit(i, j, self.values[at])
        });
    }

    /// Visits each entry that may not be 0 in that way. With shared sums, that takes a product for each column.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(usize, usize, f64)) {
        if !matches!(self.layout, Layout::Shared(_)) {
            return self.for_each_stored(visit);
        }
        for i in 0..self.size {
            poll();
            let row = self.multiply(
                &(0..self.size)
                    .map(|j| f64::from(i == j))
                    .collect::<Vec<_>>(),
            );
            (0..=i).for_each(|j| visit(i, j, row[j]));
        }
    }

    fn update(&mut self, mut visit: impl FnMut(usize, usize, &mut f64)) {
        Self::positions(self.size, &self.layout, |i, j, at| {
            visit(i, j, &mut self.values[at])
        });
    }

    /// Where row i has an entry of the `diagonal`, that becomes the only one in its row and column.
    pub(crate) fn uncouple(&mut self, diagonal: &[Option<f64>]) {
        if let Layout::Shared(sums) = &self.layout {
            sums.uncouple(&mut self.values, |i| diagonal[i].is_some());
            return self.add_to_diagonal(
                &diagonal
                    .iter()
                    .map(|own| own.unwrap_or(0.0))
                    .collect::<Vec<_>>(),
            );
        }
        self.update(|i, j, entry| {
            if let Some(own) = diagonal[i].or(diagonal[j]) {
                *entry = if i == j { own } else { 0.0 };
            }
        });
    }

    /// The coefficients of its shared sums, if it has any.
    pub(crate) fn coefficients(&self) -> &[f64] {
        match &self.layout {
            Layout::Shared(sums) => &self.values[sums.graph.coefficients()],
            _ => &[],
        }
    }

    /// Ends the assembly, once the stored entries are in place. What is not finite becomes 0.
    pub(crate) fn complete(&mut self, coefficients: impl Iterator<Item = f64>) {
        if let Layout::Shared(sums) = &self.layout {
            let own = self.values[sums.graph.coefficients()].iter_mut();
            own.zip(coefficients).for_each(|(own, c)| *own = c);
            make_finite(&mut self.values);
            sums.find_diagonal(&mut self.values);
        }
        make_finite(&mut self.values);
    }

    #[inline(always)]
    fn diagonal_position(&self, i: usize) -> usize {
        match &self.layout {
            Layout::Dense => i * self.size + i,
            Layout::Band(_) => i,
            Layout::Envelope(envelope) => envelope.position(i, i),
            Layout::Sparse(sparse) => sparse.rows.starts[i + 1] as usize - 1,
            Layout::Shared(sums) => sums.graph.diagonal().start + i,
        }
    }

    #[inline(always)]
    pub(crate) fn diagonal_entry(&self, i: usize) -> f64 {
        self.values[self.diagonal_position(i)]
    }

    fn diagonal_entries(&self) -> impl ExactSizeIterator<Item = f64> {
        (0..self.size).map(|i| self.diagonal_entry(i))
    }

    pub(crate) fn diagonal(&self) -> Cow<'_, [f64]> {
        match self.layout {
            Layout::Band(_) => Cow::Borrowed(&self.values[..self.size]),
            _ => self.diagonal_entries().collect(),
        }
    }

    /// The same with no call of the allocator in a small matrix.
    pub(crate) fn with_diagonal<R>(&self, read: impl FnOnce(&[f64]) -> R) -> R {
        match self.layout {
            Layout::Band(_) => read(&self.values[..self.size]),
            _ => read(&memory::brief(self.diagonal_entries())),
        }
    }

    /// (1 − θ)·self + θ·other, if the two are stored alike.
    pub(crate) fn blend(&self, other: &Self, theta: f64) -> Option<Self> {
        let is_alike = match (&self.layout, &other.layout) {
            (Layout::Dense, Layout::Dense) => true,
            (Layout::Band(a), Layout::Band(b)) => a == b,
            (Layout::Envelope(a), Layout::Envelope(b)) => a == b,
            (Layout::Sparse(a), Layout::Sparse(b)) => Arc::ptr_eq(a, b),
            (Layout::Shared(a), Layout::Shared(b)) => Arc::ptr_eq(a, b),
            _ => false,
        };
        let entries = self
            .values
            .iter()
            .zip(&other.values)
            .map(|(a, b)| a + theta * (b - a));
        is_alike.then(|| Self {
            size: self.size,
            layout: self.layout.clone(),
            values: memory::collect(entries),
        })
    }

    pub(crate) fn add_to_diagonal(&mut self, shifts: &[f64]) {
        for (i, shift) in shifts.iter().enumerate() {
            let position = self.diagonal_position(i);
            self.values[position] += shift;
            if let Layout::Shared(sums) = &self.layout {
                self.values[sums.graph.rows.position(i, i)] += shift;
            }
        }
    }

    /// The magnitudes on the diagonal, with 1 in place of 0: a scaling that
    /// follows any rescaling of the variables.
    pub(crate) fn own_metric(&self) -> Vec<f64> {
        let magnitude = |entry: &f64| if entry.is_normal() { entry.abs() } else { 1.0 };
        self.diagonal().iter().map(magnitude).collect()
    }

    pub(crate) fn multiply(&self, x: &[f64]) -> Vec<f64> {
        match &self.layout {
            Layout::Band(band) => return band.multiply(&self.values, x),
            Layout::Shared(sums) => return sums.multiply(&self.values, x),
            _ => (),
        }
        let mut product = vec![0.0; self.size];
        self.for_each_stored(|i, j, value| {
            product[i] += value * x[j];
            if i != j {
                product[j] += value * x[i];
            }
        });
        product
    }

    /// Factors this matrix with its diagonal shifted, if that is positive definite.
    /// Except in sparse storage, it also fails at a pivot that has fallen to `threshold`
    /// times its diagonal entry.
    pub(crate) fn factor(&self, shift: DiagonalShift<'_>, threshold: f64) -> Option<Factor> {
        let size = self.size;
        let diagonal = || {
            let mut diagonal = memory::brief(self.diagonal_entries());
            shift(0, &mut diagonal);
            diagonal
        };
        let shifted = || {
            let mut values = memory::collect(self.values.iter().copied());
            for (i, &entry) in diagonal().iter().enumerate() {
                values[self.diagonal_position(i)] = entry;
            }
            values
        };
        let values = match &self.layout {
            Layout::Band(band) => band.factor(&self.values, shift, threshold),
            Layout::Dense if size <= UNBLOCKED_LIMIT => {
                let mut values = shifted();
                envelope::factor(&mut values, size, dense_rows(size), threshold).then_some(values)
            }
            Layout::Dense => blocked_cholesky(&self.values, &diagonal(), threshold),
            Layout::Envelope(envelope) => {
                let mut values = shifted();
                envelope::factor(&mut values, size, |i| envelope.row(i), threshold)
                    .then_some(values)
            }
            Layout::Sparse(sparse) => sparse.factor(&self.values, &diagonal()),
            Layout::Shared(sums) => sums.factor(&self.values, &diagonal(), threshold),
        }?;
        Some(Factor {
            layout: self.layout.clone(),
            values,
        })
    }
}

/// The factor L of a matrix with this `diagonal`, by columns, which is the order that faer is fast in.
fn blocked_cholesky(by_rows: &[f64], diagonal: &[f64], threshold: f64) -> Option<Buffer<f64>> {
    let size = diagonal.len();
    let matrix = MatRef::from_row_major_slice(by_rows, size, size);
    let mut values = memory::with_capacity(size * size);
    for first in (0..size).step_by(COPIED_COLUMNS) {
        poll();
        let count = COPIED_COLUMNS.min(size - first);
        memory::extend(&mut values, (0..count * size).map(|_| 0.0));
        let strip = MatMut::from_column_major_slice_mut(&mut values[first * size..], size, count);
        let mut lower = strip.get_mut(first.., ..);
        lower.copy_from_triangular_lower(matrix.get(first.., first..first + count));
        (0..count).for_each(|j| lower[(j, j)] = diagonal[first + j]);
    }
    let values = abandonable(FactorCosts::dense(size).factor, move || {
        factor_in_place(MatMut::from_column_major_slice_mut(&mut values, size, size))?;
        Some(values)
    })?;
    let mut pivots = values.iter().step_by(size + 1).zip(diagonal);
    pivots
        .all(|(root, entry)| root * root > threshold * entry)
        .then_some(values)
}

/// The factorisation of a positive definite [`Symmetric`].
pub(crate) struct Factor {
    layout: Layout,
    values: Buffer<f64>,
}

impl Drop for Factor {
    fn drop(&mut self) {
        if let Layout::Sparse(sparse) = &self.layout {
            sparse.recycle(std::mem::replace(&mut self.values, memory::empty()));
        }
    }
}

impl Factor {
    /// A⁻¹b.
    pub(crate) fn solve(&self, b: &[f64]) -> Vec<f64> {
        let mut x = b.to_vec();
        self.solve_into(b, &mut x);
        x
    }

    /// The same in a buffer.
    pub(crate) fn solved(&self, b: &[f64]) -> Buffer<f64> {
        let mut x = memory::copied(b);
        self.solve_into(b, &mut x);
        x
    }

    /// `x` begins as a copy of `b`.
    fn solve_into(&self, b: &[f64], x: &mut [f64]) {
        match &self.layout {
            Layout::Dense if x.len() <= UNBLOCKED_LIMIT => {
                envelope::solve(&self.values, dense_rows(x.len()), x);
            }
            Layout::Dense => solve_by_columns(&self.values, x),
            Layout::Band(band) => band.solve(&self.values, b, x),
            Layout::Envelope(envelope) => {
                let reorder = |x: &mut [f64]| {
                    if envelope.reversed {
                        x.reverse();
                    }
                };
                reorder(x);
                envelope::solve(&self.values, |i| envelope.row(i), x);
                reorder(x);
            }
            Layout::Sparse(sparse) => sparse.solve(&self.values, x),
            Layout::Shared(sums) => sums.solve(&self.values, x),
        }
    }
}

/// Solves LLᵀx = b in place, given the result of [`blocked_cholesky`].
fn solve_by_columns(lower: &[f64], x: &mut [f64]) {
    let size = x.len();
    let column = |j: usize| &lower[j * size + j..(j + 1) * size];
    for j in 0..size {
        let solved = x[j] / column(j)[0];
        x[j] = solved;
        add_scaled(&mut x[j + 1..], -solved, &column(j)[1..]);
    }
    for j in (0..size).rev() {
        x[j] = (x[j] - dot(&column(j)[1..], &x[j + 1..])) / column(j)[0];
    }
}
