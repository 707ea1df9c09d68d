//! Multinomial, Poisson and Huber regression on generated data, each with a ridge penalty of 1/n.

use rand::distr::weighted::WeightedIndex;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use sgn::Real;
use sgn::math::log_sum_exp;

use crate::case::{Case, Objective};
use crate::logistic::{Logistic, Row};

const SEED: u64 = 2;
/// Huber's loss is quadratic for residuals up to this size, and linear beyond.
const HUBER_THRESHOLD: f64 = 1.345;

/// Rows with one response each. The objective is (Σ loss + ‖w‖²/2) / n.
struct Data<Y> {
    /// Only its rows are used.
    matrix: Logistic,
    responses: Vec<Y>,
}

impl<Y: Copy> Data<Y> {
    /// Draws each response from the row's `outputs` planted scores, whose spread is `spread`.
    fn generate(
        [rows, features, nonzeros]: [usize; 3],
        outputs: usize,
        spread: f64,
        draw: impl Fn(&[f64], &mut ChaCha8Rng) -> Y,
    ) -> Self {
        let matrix = Logistic::generate(rows, features, nonzeros, SEED);
        let rng = &mut ChaCha8Rng::seed_from_u64(SEED + 1);
        let scale = spread / (nonzeros as f64).sqrt();
        let planted: Vec<f64> = (0..outputs * features)
            .map(|_| scale * normal(rng))
            .collect();
        let scores = |a: Row| {
            planted
                .chunks(features)
                .map(|w| a.dot(w))
                .collect::<Vec<_>>()
        };
        let responses = matrix.rows().map(|(a, _)| draw(&scores(a), rng)).collect();
        Self { matrix, responses }
    }

    fn objective<D: Real>(&self, w: &[D], loss: impl Fn(Row, Y) -> D) -> D {
        let misfit: D = self
            .matrix
            .rows()
            .zip(&self.responses)
            .map(|((a, _), &y)| loss(a, y))
            .sum();
        let squares: D = w.iter().map(|&v| v * v).sum();
        (misfit + squares / 2.0) / self.responses.len() as f64
    }

    /// `loss` returns one row's loss and adds its gradient to its last argument.
    fn objective_and_gradient(
        &self,
        w: &[f64],
        g: &mut [f64],
        mut loss: impl FnMut(Row, Y, &mut [f64]) -> f64,
    ) -> f64 {
        g.copy_from_slice(w);
        let rows = self.matrix.rows().zip(&self.responses);
        let misfit: f64 = rows.map(|((a, _), &y)| loss(a, y, g)).sum();
        let weight = 1.0 / self.responses.len() as f64;
        g.iter_mut().for_each(|slope| *slope *= weight);
        (misfit + w.iter().map(|v| v * v).sum::<f64>() / 2.0) * weight
    }
}

fn normal(rng: &mut ChaCha8Rng) -> f64 {
    rng.sample(StandardNormal)
}

/// The weight of feature j for class k is `w[j * classes + k]`.
struct Multinomial {
    data: Data<usize>,
    classes: usize,
}

/// Softmax regression, in `features × classes` variables.
pub fn multinomial(rows: usize, features: usize, nonzeros: usize, classes: usize) -> Case {
    let data = Data::generate([rows, features, nonzeros], classes, 2.0, |scores, rng| {
        rng.sample(WeightedIndex::new(scores.iter().map(|z| z.exp())).expect("positive weights"))
    });
    Case::new(vec![0.0; features * classes], Multinomial { data, classes })
}

impl Objective for Multinomial {
    fn value<D: Real>(&self, w: &[D]) -> D {
        self.data.objective(w, |a, class| {
            let score = |k| a.entries().map(|(j, a)| w[j * self.classes + k] * a).sum();
            let scores: Vec<D> = (0..self.classes).map(score).collect();
            log_sum_exp(&scores) - scores[class]
        })
    }

    fn value_and_gradient(&self, w: &[f64], g: &mut [f64]) -> f64 {
        let classes = self.classes;
        // The scores, and then the loss's derivatives in them.
        let mut z = vec![0.0; classes];
        self.data.objective_and_gradient(w, g, |row, class, g| {
            z.fill(0.0);
            for (j, a) in row.entries() {
                z.iter_mut()
                    .zip(&w[j * classes..][..classes])
                    .for_each(|(z, w)| *z += a * w);
            }
            let largest = z.iter().copied().fold(f64::NEG_INFINITY, f64::max);
            let shortfall = largest - z[class];
            z.iter_mut().for_each(|z| *z = (*z - largest).exp());
            let total: f64 = z.iter().sum();
            z.iter_mut().for_each(|z| *z /= total);
            z[class] -= 1.0;
            for (j, a) in row.entries() {
                g[j * classes..][..classes]
                    .iter_mut()
                    .zip(&z)
                    .for_each(|(g, z)| *g += a * z);
            }
            total.ln() + shortfall
        })
    }
}

struct Poisson(Data<f64>);

/// Counts whose mean is exp(a·w).
pub fn poisson(rows: usize, features: usize, nonzeros: usize) -> Case {
    let data = Data::generate([rows, features, nonzeros], 1, 1.0, |scores, rng| {
        rng.sample(rand_distr::Poisson::new(scores[0].exp()).expect("a positive mean"))
    });
    Case::new(vec![0.0; features], Poisson(data))
}

impl Objective for Poisson {
    fn value<D: Real>(&self, w: &[D]) -> D {
        self.0.objective(w, |a, count| {
            let z = a.dot(w);
            z.exp() - z * count
        })
    }

    fn value_and_gradient(&self, w: &[f64], g: &mut [f64]) -> f64 {
        self.0.objective_and_gradient(w, g, |a, count, g| {
            let z = a.dot(w);
            let mean = z.exp();
            a.add_to(g, mean - count);
            mean - z * count
        })
    }
}

/// The data, and whether the loss is written with an `if` in place of `math::huber`.
struct Huber(Data<f64>, bool);

/// Robust regression on dense rows, a tenth of them outliers.
pub fn huber(rows: usize, features: usize, branches: bool) -> Case {
    let data = Data::generate([rows, features, features], 1, 5.0, |scores, rng| {
        scores[0] + normal(rng) * if rng.random_bool(0.1) { 30.0 } else { 1.0 }
    });
    Case::new(vec![0.0; features], Huber(data, branches))
}

impl Objective for Huber {
    fn value<D: Real>(&self, w: &[D]) -> D {
        self.0.objective(w, |a, y| {
            let r = a.dot(w) - y;
            if !self.1 {
                sgn::math::huber(r, HUBER_THRESHOLD)
            } else if r.abs() <= HUBER_THRESHOLD {
                r * r / 2.0
            } else {
                (r.abs() - HUBER_THRESHOLD / 2.0) * HUBER_THRESHOLD
            }
        })
    }

    fn value_and_gradient(&self, w: &[f64], g: &mut [f64]) -> f64 {
        // The rows are dense, so their indices need not be read.
        self.0.objective_and_gradient(w, g, |a, y, g| {
            let r = a.values.iter().zip(w).map(|(a, w)| a * w).sum::<f64>() - y;
            let slope = r.clamp(-HUBER_THRESHOLD, HUBER_THRESHOLD);
            g.iter_mut()
                .zip(a.values)
                .for_each(|(g, a)| *g += slope * a);
            slope * (r - slope / 2.0)
        })
    }
}
