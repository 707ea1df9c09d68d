//! The sparse sign embedding: a few entries of ±1 in each row.

use rand::RngExt;

use super::sampler::{DrawContext, Sampler};
use crate::error::Abort;
use crate::oracle::Basis;

/// A row is kept sparse, and more entries than this would embed no better.
const COLUMNS_PER_ENTRY: usize = 4;
const MOST_PER_ROW: usize = 8;

pub(super) struct SparseSign {
    pub(super) rank: usize,
}

impl Sampler for SparseSign {
    fn draw(&mut self, at: DrawContext<'_>) -> Result<Basis, Abort> {
        let mut columns = vec![vec![0.0; at.x.len()]; self.rank];
        let per_row = (self.rank / COLUMNS_PER_ENTRY).clamp(1, MOST_PER_ROW);
        for row in 0..at.x.len() {
            // One entry in each of `per_row` blocks of columns, so that none collide.
            for block in 0..per_row {
                let block = self.rank * block / per_row..self.rank * (block + 1) / per_row;
                let column = &mut columns[at.rng.random_range(block)];
                column[row] = if at.rng.random() { 1.0 } else { -1.0 };
            }
        }
        Ok(Basis::fresh(columns))
    }
}
