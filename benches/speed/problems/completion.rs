//! Matrix completion: the factors U and V that minimize Σ (uᵢ·vⱼ − aᵢⱼ)² over the known entries,
//! with a ridge penalty. The variables are the rows of U and then those of V.

use rand::seq::index;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use sgn::Real;

use crate::case::{Case, Objective};

const RANK: usize = 5;
const NOISE: f64 = 0.1;
/// The factor of ‖x‖².
const PENALTY: f64 = 0.1;
/// Small, but off the saddle at 0.
const START_SPREAD: f64 = 0.1;

struct Completion {
    /// For each row, its known entries as pairs of column and value.
    rows: Vec<Vec<(usize, f64)>>,
}

/// A square matrix of low rank, of which `known` entries are seen with noise.
pub fn low_rank(side: usize, known: usize, seed: u64) -> Case {
    // Far from the seeds of the starts, which must not repeat the planted factors.
    let rng = &mut ChaCha8Rng::seed_from_u64(u64::MAX);
    let planted: Vec<f64> = rng
        .sample_iter(StandardNormal)
        .take(2 * side * RANK)
        .collect();
    let (left, right) = planted.as_chunks().0.split_at(side);
    let mut places = index::sample(rng, side * side, known).into_vec();
    places.sort_unstable();
    let mut rows = vec![Vec::new(); side];
    for (i, j) in places.into_iter().map(|place| (place / side, place % side)) {
        let noise = NOISE * rng.sample::<f64, _>(StandardNormal);
        rows[i].push((j, dot(&left[i], &right[j]) + noise));
    }
    Case::new(
        super::normal_start(planted.len(), START_SPREAD, seed),
        Completion { rows },
    )
}

fn dot<D: Real>(u: &[D; RANK], v: &[D; RANK]) -> D {
    u.iter().zip(v).map(|(&u, &v)| u * v).sum()
}

impl Objective for Completion {
    fn value<D: Real>(&self, x: &[D]) -> D {
        let (left, right) = x.as_chunks().0.split_at(self.rows.len());
        let mut misfit = D::from(0.0);
        for (u, row) in left.iter().zip(&self.rows) {
            for &(j, entry) in row {
                misfit += (dot(u, &right[j]) - entry).powi(2);
            }
        }
        misfit + x.iter().map(|&x| x * x).sum::<D>() * PENALTY
    }

    fn value_and_gradient(&self, x: &[f64], g: &mut [f64]) -> f64 {
        g.iter_mut()
            .zip(x)
            .for_each(|(g, x)| *g = 2.0 * PENALTY * x);
        let (left, right) = x.as_chunks().0.split_at(self.rows.len());
        let (in_left, in_right) = g.as_chunks_mut::<RANK>().0.split_at_mut(self.rows.len());
        let mut misfit = 0.0;
        for ((u, in_u), row) in left.iter().zip(in_left).zip(&self.rows) {
            let mut slopes = *in_u;
            for &(j, entry) in row {
                let (v, in_v) = (&right[j], &mut in_right[j]);
                let residual = dot(u, v) - entry;
                misfit += residual * residual;
                for k in 0..RANK {
                    slopes[k] += 2.0 * residual * v[k];
                    in_v[k] += 2.0 * residual * u[k];
                }
            }
            *in_u = slopes;
        }
        misfit + PENALTY * x.iter().map(|x| x * x).sum::<f64>()
    }
}
