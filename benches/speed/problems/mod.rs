//! The problems that only the benchmark defines.

pub mod cluster;
pub mod completion;
pub mod control;
pub mod digits;
pub mod network;
pub mod ode;
mod pairs;
pub mod regression;
pub mod rosenbrock;
pub mod stress;
pub mod surface;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

/// Independent normal numbers about 0, with the standard deviation `spread`.
fn normal_start(dimension: usize, spread: f64, seed: u64) -> Vec<f64> {
    let draws = ChaCha8Rng::seed_from_u64(seed).sample_iter(StandardNormal);
    draws.take(dimension).map(|z: f64| spread * z).collect()
}
