//! The sparse sign embedding: a few entries of ±1 in each row.

use rand::RngExt;

use super::{Sampler, Situation};
use crate::Error;
use crate::subspace::Basis;

pub(super) struct SparseSign {
    pub(super) rank: usize,
}

impl Sampler for SparseSign {
    fn draw(&mut self, at: Situation<'_>) -> Result<Basis, Error> {
        let mut columns = vec![vec![0.0; at.x.len()]; self.rank];
        let per_row = (self.rank / 4).clamp(1, 8);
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
