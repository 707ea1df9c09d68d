//! Uniformly drawn coordinates.

use super::sampler::{DrawContext, Pause, REFRESH_PERIOD, Sampler};
use crate::error::Abort;
use crate::oracle::Basis;

pub(super) struct Coordinates {
    rank: usize,
    /// The iterations between refreshes. At d/τ or more, a refresh costs no more
    /// than they do together.
    period: usize,
}

impl Coordinates {
    pub(super) fn new(dimension: usize, rank: usize) -> Self {
        Self {
            rank,
            period: dimension.div_ceil(rank).max(REFRESH_PERIOD),
        }
    }

    pub(super) fn rank(&self) -> usize {
        self.rank
    }
}

impl Sampler for Coordinates {
    fn draw(&mut self, at: DrawContext<'_>) -> Result<Basis, Abort> {
        Ok(Basis::Coordinates(
            rand::seq::index::sample(at.rng, at.x.len(), self.rank).into_vec(),
        ))
    }

    fn pause(&self, iteration: usize) -> Pause {
        if iteration.is_multiple_of(self.period) {
            Pause::Resumable
        } else {
            Pause::None
        }
    }
}
