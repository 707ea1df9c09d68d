//! Two sums of squares whose minimum is 0 by construction, one sparse and one dense.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::num_dual::DualNum;

fn disturbed(truth: &[f64], size: f64) -> Vec<f64> {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    truth
        .iter()
        .map(|x| x + rng.random_range(-size..size))
        .collect()
}

/// Poses (x, y, θ), each one unit ahead of the last and turned a little.
pub struct Chain {
    pub truth: Vec<f64>,
    pub start: Vec<f64>,
}

impl Chain {
    const TURN: f64 = 0.05;

    pub fn generate(poses: usize) -> Self {
        let next = |&[x, y, angle]: &[f64; 3]| {
            Some([x + angle.cos(), y + angle.sin(), angle + Self::TURN])
        };
        let truth: Vec<f64> = std::iter::successors(Some([0.0; 3]), next)
            .take(poses)
            .flatten()
            .collect();
        Self {
            start: disturbed(&truth, 1.0),
            truth,
        }
    }

    /// The misfit of the link that leads to pose `k`, or of the first pose to the origin.
    pub fn link<D: DualNum<Primitive = f64>>(&self, x: &[D], k: usize) -> D {
        let Some([x0, y0, angle0, x1, y1, angle1]) = k
            .checked_sub(1)
            .map(|k| std::array::from_fn(|i| x[3 * k + i].clone()))
        else {
            return x[..3].iter().map(|x| x.powi(2)).sum();
        };
        let (dx, dy, (sin, cos)) = (x1 - x0, y1 - y0, angle0.sin_cos());
        let ahead = cos.clone() * dx.clone() + sin.clone() * dy.clone() - 1.0;
        ahead.powi(2) + (cos * dy - sin * dx).powi(2) + (angle1 - angle0 - Self::TURN).powi(2)
    }

    pub fn value<D: DualNum<Primitive = f64>>(&self, x: &[D]) -> D {
        (0..x.len() / 3).map(|k| self.link(x, k)).sum()
    }
}

/// Points in the plane, with a spring between every two.
pub struct Springs {
    truth: Vec<f64>,
    pub start: Vec<f64>,
}

impl Springs {
    pub fn generate(points: usize) -> Self {
        let truth: Vec<f64> = (0..2 * points)
            .map(|i| 5.0 * ((i * i) as f64).sin())
            .collect();
        Self {
            start: disturbed(&truth, 3.0),
            truth,
        }
    }

    pub fn value<D: DualNum<Primitive = f64>>(&self, x: &[D]) -> D {
        fn distance<D: DualNum<Primitive = f64>>(x: &[D], i: usize, j: usize) -> D {
            let along = |axis: usize| (x[2 * i + axis].clone() - x[2 * j + axis].clone()).powi(2);
            (along(0) + along(1)).sqrt()
        }
        let pairs = (0..x.len() / 2).flat_map(|i| (0..i).map(move |j| (i, j)));
        pairs
            .map(|(i, j)| (distance(x, i, j) - distance(&self.truth, i, j)).powi(2))
            .sum()
    }
}
