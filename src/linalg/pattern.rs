//! Chooses the storage for a sparse symmetric matrix that is summed entry by entry.

use std::sync::Arc;

use super::envelope::Envelope;
use super::sparse::{Rows, Sparse};
use super::symmetric::{Layout, Symmetric};
use crate::limits::MATRIX_ENTRIES;
use crate::memory::{self, Buffer};

/// An envelope is kept up to this mean row width; a fill-reducing order wins beyond.
const ENVELOPE_WIDTH: usize = 24;

/// A storage, and the place in it of each term of the sum.
pub(crate) struct Pattern {
    size: usize,
    layout: Layout,
    /// The position in the matrix's values of each entry given to [`Pattern::new`].
    pub(crate) positions: Buffer<u32>,
}

impl Pattern {
    /// Plans for `entries`, each (row, column) with row ≥ column; they may repeat.
    /// The analysis of `previous` is kept if the non-zeros are the same.
    pub(crate) fn new(
        size: usize,
        entries: &[(u32, u32)],
        previous: Option<&Self>,
    ) -> Option<Self> {
        let limit = (ENVELOPE_WIDTH * size).min(MATRIX_ENTRIES);
        if let Some(envelope) = Envelope::around(size, entries, limit) {
            let position = |&(i, j): &(u32, u32)| envelope.position(i as usize, j as usize) as u32;
            let positions = memory::collect(entries.iter().map(position));
            return Some(Self {
                size,
                layout: Layout::Envelope(Arc::new(envelope)),
                positions,
            });
        }
        let (rows, positions) = Rows::gather(size, entries);
        let sparse = match previous.map(|pattern| &pattern.layout) {
            Some(Layout::Sparse(known)) if known.rows == rows => known.clone(),
            _ => Arc::new(Sparse::analyse(rows)?),
        };
        Some(Self {
            size,
            layout: Layout::Sparse(sparse),
            positions,
        })
    }

    pub(crate) fn zeros(&self) -> Symmetric {
        Symmetric::with_layout(self.size, self.layout.clone())
    }

    /// The operation counts of one factorisation and of one solve.
    pub(crate) fn costs(&self) -> (f64, f64) {
        let size = self.size as f64;
        match &self.layout {
            Layout::Envelope(envelope) => (
                envelope.factor_cost() + 10.0 * size,
                2.0 * envelope.len() as f64 + 10.0 * size,
            ),
            Layout::Sparse(sparse) => {
                // Σ (column length)² lies well above its value for equal columns.
                let entries = sparse.factor_len() as f64;
                (
                    15.0 * entries + 0.2 * entries * entries / size,
                    2.0 * entries,
                )
            }
            Layout::Dense => (super::dense_factor_cost(self.size), size * size),
        }
    }
}
