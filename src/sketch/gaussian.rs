//! Columns of independent standard normal entries.

use rand_chacha::ChaCha8Rng;
use rand_distr::{Distribution, StandardNormal};

use super::sampler::{DrawContext, Sampler};
use crate::error::Abort;
use crate::oracle::Basis;

pub(super) struct Gaussian {
    pub(super) rank: usize,
}

pub(super) fn normal_vector(rng: &mut ChaCha8Rng, length: usize) -> Vec<f64> {
    StandardNormal.sample_iter(rng).take(length).collect()
}

impl Sampler for Gaussian {
    fn draw(&mut self, at: DrawContext<'_>) -> Result<Basis, Abort> {
        Ok(Basis::fresh(
            (0..self.rank)
                .map(|_| normal_vector(at.rng, at.x.len()))
                .collect(),
        ))
    }
}
