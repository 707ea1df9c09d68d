//! Chooses the storage for a symmetric matrix that is summed entry by entry.

use std::sync::Arc;

use super::band::Band;
use super::entries::Entries;
use super::envelope::Envelope;
use super::sparse::{CompressedRows, Sparse};
use super::sums::{Links, SharedSums};
use super::symmetric::{Layout, Symmetric};
use crate::error::size::MATRIX_ENTRIES;
use crate::runtime::cost::{FactorCosts, MultiplyAdds};
use crate::runtime::memory::{self, Buffer};

/// An envelope is kept up to this mean row width; a fill-reducing order wins beyond.
const ENVELOPE_WIDTH: usize = 24;

/// A storage for some entries.
pub(crate) struct Pattern {
    size: usize,
    layout: Layout,
}

impl Symmetric {
    /// Its storage.
    pub(crate) fn pattern(&self) -> Pattern {
        Pattern {
            size: self.size(),
            layout: self.layout.clone(),
        }
    }
}

impl Pattern {
    /// Room for all entries.
    pub(crate) fn dense(size: usize) -> Self {
        let layout = Layout::Dense;
        Self { size, layout }
    }

    /// The sparse storage that suits `entries`, unless its factor would be too large.
    /// The analysis of `previous` is kept if the non-zeros are the same.
    pub(crate) fn new(size: usize, entries: Entries<'_>, previous: Option<&Self>) -> Option<Self> {
        let limit = (ENVELOPE_WIDTH * size).min(MATRIX_ENTRIES);
        let layout = if let Some(band) = Band::around(size, entries).filter(|b| b.len() <= limit) {
            Layout::Band(Arc::new(band))
        } else if let Some(envelope) = Envelope::around(size, entries, limit) {
            Layout::Envelope(Arc::new(envelope))
        } else {
            let rows = CompressedRows::gather(size, entries);
            Layout::Sparse(match previous.map(|pattern| &pattern.layout) {
                Some(Layout::Sparse(known)) if *known.rows == rows => known.clone(),
                _ => Arc::new(Sparse::analyse(rows)?),
            })
        };
        Some(Self { size, layout })
    }

    /// The storage for `entries` among variables and the sums of these `links`, unless its factor would cost more than the `limit`.
    pub(crate) fn with_sums(
        links: Arc<Links>,
        entries: Entries<'_>,
        limit: MultiplyAdds,
    ) -> Option<Self> {
        Some(Self {
            size: links.variables,
            layout: Layout::Shared(Arc::new(SharedSums::analyse(links, entries, limit)?)),
        })
    }

    /// One of the same kind for other `entries`.
    pub(crate) fn refitted(self, entries: Entries<'_>) -> Option<Self> {
        match &self.layout {
            Layout::Dense => Some(self),
            Layout::Shared(sums) => Self::with_sums(
                sums.graph.links.clone(),
                entries,
                FactorCosts::dense(self.size).factor,
            ),
            _ => Self::new(self.size, entries, Some(&self)),
        }
    }

    /// Whether the entries fit a band, which is quick to tell.
    pub(crate) fn is_band(size: usize, entries: Entries<'_>) -> bool {
        Band::around(size, entries).is_some()
    }

    #[cfg(test)]
    pub(super) fn layout(&self) -> &Layout {
        &self.layout
    }

    pub(crate) fn zeros(&self) -> Symmetric {
        Symmetric::with_layout(self.size, self.layout.clone())
    }

    /// Finds where some of the entries lie in the values of the matrix.
    pub(crate) fn locate(&self, rows: &[u32], columns: &[u32], positions: &mut [u32]) {
        let mut one_by_one = |position: &dyn Fn(usize, usize) -> usize| {
            for (found, (&i, &j)) in positions.iter_mut().zip(rows.iter().zip(columns)) {
                *found = position(i.max(j) as usize, i.min(j) as usize) as u32;
            }
        };
        match &self.layout {
            Layout::Dense => one_by_one(&|i, j| i * self.size + j),
            Layout::Envelope(envelope) => one_by_one(&|i, j| envelope.position(i, j)),
            Layout::Sparse(sparse) => one_by_one(&|i, j| sparse.rows.position(i, j)),
            Layout::Shared(sums) => one_by_one(&|i, j| sums.graph.rows.position(i, j)),
            Layout::Band(band) => band.locate(rows, columns, positions),
        }
    }

    /// The same, in a new buffer.
    pub(crate) fn positions(&self, rows: &[u32], columns: &[u32]) -> Buffer<u32> {
        let mut positions = memory::zeros(rows.len());
        self.locate(rows, columns, &mut positions);
        positions
    }

    pub(crate) fn costs(&self) -> FactorCosts {
        let size = self.size as f64;
        match &self.layout {
            Layout::Band(band) => band.costs(),
            Layout::Envelope(envelope) => FactorCosts::envelope(size, envelope.len() as f64),
            Layout::Sparse(sparse) => FactorCosts::sparse(size, sparse.factor_len() as f64),
            Layout::Shared(sums) => sums.costs(),
            Layout::Dense => FactorCosts::dense(self.size),
        }
    }
}
