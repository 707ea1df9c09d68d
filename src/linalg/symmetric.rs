//! A symmetric matrix and its Cholesky factor, whatever the storage.

use std::ops::Range;
use std::sync::Arc;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::{MatMut, Par};

use super::envelope::{self, Envelope};
use super::sparse::Sparse;
use super::vector::{add_scaled, dot};
use crate::memory::{self, Buffer};

/// Up to this size the unblocked factorisation is the faster one.
const UNBLOCKED_LIMIT: usize = 32;

#[derive(Clone)]
pub(super) enum Layout {
    /// Entry (i, j), i ≥ j, is at i·size + j.
    Dense,
    Envelope(Arc<Envelope>),
    Sparse(Arc<Sparse>),
}

/// A symmetric matrix, of which the lower triangle is stored.
pub struct Symmetric {
    size: usize,
    layout: Layout,
    pub(crate) values: Buffer<f64>,
}

/// The operation count of a dense factorisation, in the unit of [`crate::oracle::Costs`].
pub(crate) fn dense_factor_cost(size: usize) -> f64 {
    let size = size as f64;
    size * size * (2.0 + size / 40.0)
}

fn dense_row(size: usize) -> impl Fn(usize) -> Range<usize> {
    move |i| i * size..i * size + i + 1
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
            Layout::Envelope(envelope) => envelope.len(),
            Layout::Sparse(sparse) => sparse.rows.columns.len(),
        };
        Self {
            size,
            layout,
            values: memory::zeros(len),
        }
    }

    #[cfg(feature = "mpi")]
    pub(crate) fn is_dense(&self) -> bool {
        matches!(self.layout, Layout::Dense)
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    /// Calls `visit(row, column, position)` for each stored entry, row ≥ column.
    #[inline(always)]
    fn positions(size: usize, layout: &Layout, mut visit: impl FnMut(usize, usize, usize)) {
        for i in 0..size {
            match layout {
                Layout::Dense => (0..=i).for_each(|j| visit(i, j, i * size + j)),
                Layout::Envelope(envelope) => {
                    let row = envelope.row(i);
                    for (j, position) in (i + 1 - row.len()..).zip(row) {
                        let (a, b) = (envelope.place(i), envelope.place(j));
                        visit(a.max(b), a.min(b), position);
                    }
                }
                Layout::Sparse(sparse) => {
                    let rows = &sparse.rows;
                    for position in rows.starts[i] as usize..rows.starts[i + 1] as usize {
                        visit(i, rows.columns[position] as usize, position);
                    }
                }
            }
        }
    }

    /// Visits each stored entry as (row, column, value), row ≥ column.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(usize, usize, f64)) {
        Self::positions(self.size, &self.layout, |i, j, at| {
            visit(i, j, self.values[at])
        });
    }

    /// Like [`Self::for_each`], to change the entries.
    pub(crate) fn update(&mut self, mut visit: impl FnMut(usize, usize, &mut f64)) {
        Self::positions(self.size, &self.layout, |i, j, at| {
            visit(i, j, &mut self.values[at])
        });
    }

    #[inline(always)]
    fn diagonal_position(&self, i: usize) -> usize {
        match &self.layout {
            Layout::Dense => i * self.size + i,
            Layout::Envelope(envelope) => envelope.position(i, i),
            Layout::Sparse(sparse) => sparse.rows.starts[i + 1] as usize - 1,
        }
    }

    #[inline(always)]
    pub(crate) fn diagonal_entry(&self, i: usize) -> f64 {
        self.values[self.diagonal_position(i)]
    }

    /// The magnitudes on the diagonal, with 1 in place of 0: a scaling that
    /// follows any rescaling of the variables.
    pub(crate) fn own_metric(&self) -> Vec<f64> {
        let magnitudes = (0..self.size).map(|i| self.diagonal_entry(i).abs());
        magnitudes
            .map(|entry| if entry.is_normal() { entry } else { 1.0 })
            .collect()
    }

    pub(crate) fn multiply(&self, x: &[f64]) -> Vec<f64> {
        let mut product = vec![0.0; self.size];
        self.for_each(|i, j, value| {
            product[i] += value * x[j];
            if i != j {
                product[j] += value * x[i];
            }
        });
        product
    }

    /// Factors this matrix plus the diagonal `shift(i)`, if that is positive
    /// definite. Except in sparse storage, it also fails at a pivot that has fallen
    /// to `threshold` times its diagonal entry.
    pub(crate) fn factor(&self, shift: impl Fn(usize) -> f64, threshold: f64) -> Option<Factor> {
        let (size, mut values) = (self.size, memory::collect(self.values.iter().copied()));
        for i in 0..size {
            let shift = shift(i);
            if shift != 0.0 {
                values[self.diagonal_position(i)] += shift;
            }
        }
        let values = match &self.layout {
            Layout::Dense if size <= UNBLOCKED_LIMIT => {
                envelope::factor(&mut values, size, dense_row(size), threshold).then_some(values)
            }
            Layout::Dense => blocked_cholesky(size, &values, threshold),
            Layout::Envelope(envelope) => {
                envelope::factor(&mut values, size, |i| envelope.row(i), threshold)
                    .then_some(values)
            }
            Layout::Sparse(sparse) => sparse.factor(&values),
        }?;
        Some(Factor {
            layout: self.layout.clone(),
            values,
        })
    }
}

/// The factor L by columns, which is the order that faer is fast in.
fn blocked_cholesky(size: usize, by_rows: &[f64], threshold: f64) -> Option<Buffer<f64>> {
    let mut values = memory::zeros(size * size);
    let mut lower = MatMut::from_column_major_slice_mut(&mut values, size, size);
    lower.copy_from_triangular_lower(faer::MatRef::from_row_major_slice(by_rows, size, size));
    let scratch = cholesky_in_place_scratch::<f64>(size, Par::Seq, Default::default());
    let mut scratch = MemBuffer::new(scratch);
    let stack = MemStack::new(&mut scratch);
    cholesky_in_place(
        lower,
        Default::default(),
        Par::Seq,
        stack,
        Default::default(),
    )
    .ok()?;
    let mut diagonal = values.iter().zip(by_rows).step_by(size + 1);
    diagonal
        .all(|(root, entry)| root * root > threshold * entry)
        .then_some(values)
}

/// The factorisation of a positive definite [`Symmetric`].
pub(crate) struct Factor {
    layout: Layout,
    values: Buffer<f64>,
}

impl Factor {
    /// A⁻¹b.
    pub(crate) fn solve(&self, b: &[f64]) -> Vec<f64> {
        let (size, mut x) = (b.len(), b.to_vec());
        match &self.layout {
            Layout::Dense if size <= UNBLOCKED_LIMIT => {
                envelope::solve(&self.values, dense_row(size), &mut x);
            }
            Layout::Dense => {
                let column = |j: usize| &self.values[j * size + j..(j + 1) * size];
                for j in 0..size {
                    let solved = x[j] / column(j)[0];
                    x[j] = solved;
                    add_scaled(&mut x[j + 1..], -solved, &column(j)[1..]);
                }
                for j in (0..size).rev() {
                    x[j] = (x[j] - dot(&column(j)[1..], &x[j + 1..])) / column(j)[0];
                }
            }
            Layout::Envelope(envelope) => {
                let reorder = |x: &mut [f64]| {
                    if envelope.reversed {
                        x.reverse();
                    }
                };
                reorder(&mut x);
                envelope::solve(&self.values, |i| envelope.row(i), &mut x);
                reorder(&mut x);
            }
            Layout::Sparse(sparse) => sparse.solve(&self.values, &mut x),
        }
        x
    }
}
