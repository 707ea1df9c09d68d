//! Statistical models on simulated tables of any length, each as its negative log-likelihood.

use std::f64::consts::TAU;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use sgn::Real;

use crate::math::{normal_cdf, softplus};

/// Events lie between 0 and this.
const RANGE: f64 = 10.0;
const FEATURES: usize = 10;
const STATES: usize = 3;

#[derive(Clone, Copy)]
enum Kind {
    Events,
    Logistic,
    HiddenMarkov,
}

pub struct Simulation {
    kind: Kind,
    /// The rows, one after another.
    pub table: Vec<f64>,
    pub columns: usize,
    pub start: Vec<f64>,
}

fn normal(rng: &mut ChaCha8Rng) -> f64 {
    rng.sample(StandardNormal)
}

impl Simulation {
    /// `events`, `rows` or `hmm`, then a hyphen and the number of rows.
    pub fn new(name: &str) -> Option<Self> {
        let (model, count) = name.split_once('-')?;
        let (count, rng) = (
            count.parse::<f64>().ok()?,
            &mut ChaCha8Rng::seed_from_u64(5),
        );
        let (kind, columns, start) = match model {
            "events" => (
                Kind::Events,
                1,
                vec![0.2 * count, 0.8 * count, 4.8, 0.6, 0.3],
            ),
            "rows" => (Kind::Logistic, 1 + FEATURES, vec![0.0; FEATURES]),
            "hmm" => (
                Kind::HiddenMarkov,
                1,
                [&[-2.0; 6][..], &[-1.0, 0.5, 1.5], &[0.0; 3]].concat(),
            ),
            _ => return None,
        };
        let (mut table, mut state) = (Vec::with_capacity(count as usize * columns), 0);
        for _ in 0..count as usize {
            match kind {
                Kind::Events if rng.random_bool(0.1) => table.push(5.0 + 0.4 * normal(rng)),
                Kind::Events => {
                    table.push(-4.0 * (rng.random::<f64>() * (-RANGE / 4.0).exp_m1()).ln_1p())
                }
                Kind::Logistic => {
                    let features = [(); FEATURES].map(|_| rng.random_range(-1.0..1.0));
                    let score: f64 = (1..)
                        .zip(features)
                        .map(|(k, a)| f64::from(k).sin() * a)
                        .sum();
                    table.push(if rng.random_bool(1.0 / (1.0 + (-score).exp())) {
                        1.0
                    } else {
                        -1.0
                    });
                    table.extend(features);
                }
                Kind::HiddenMarkov => {
                    if rng.random_bool(0.1) {
                        state = (state + rng.random_range(1..STATES)) % STATES;
                    }
                    table.push([-1.5, 0.0, 2.0][state] + [0.7, 0.5, 1.0][state] * normal(rng));
                }
            }
        }
        Some(Self {
            kind,
            table,
            columns,
            start,
        })
    }

    pub fn loss<D: Real>(&self, x: &[D]) -> D {
        match self.kind {
            Kind::Events => peak_on_background(x, &self.table),
            Kind::Logistic => self
                .table
                .chunks(self.columns)
                .map(|row| logistic(x, row))
                .sum(),
            Kind::HiddenMarkov => hidden_markov(x, &self.table),
        }
    }
}

/// The extended likelihood. The variables are the two yields, the peak's place and width, and the background's rate.
fn peak_on_background<D: Real>(p: &[D], events: &[f64]) -> D {
    let inside = normal_cdf((-p[2] + RANGE) / p[3]) - normal_cdf(-p[2] / p[3]);
    let height = p[0] / (p[3] * inside * TAU.sqrt());
    let level = p[1] * p[4] / -(p[4] * -RANGE).exp_m1();
    let log_density = |&x: &f64| {
        let z = (-p[2] + x) / p[3];
        (height * (z * z * -0.5).exp() + level * (p[4] * -x).exp()).ln()
    };
    p[0] + p[1] - events.iter().map(log_density).sum::<D>()
}

/// A row is a label of ±1, and then the features.
fn logistic<D: Real>(w: &[D], row: &[f64]) -> D {
    let score: D = w.iter().zip(&row[1..]).map(|(&w, &a)| w * a).sum();
    softplus(score * -row[0])
}

/// By the scaled forward recursion, from a uniform first state. The variables are the log-odds of each
/// change of state against staying, the means, and the logarithms of the standard deviations.
fn hidden_markov<D: Real>(p: &[D], series: &[f64]) -> D {
    let (odds, rest) = p.split_at(STATES * (STATES - 1));
    let (means, log_spreads) = rest.split_at(STATES);
    let transitions: [[D; STATES]; STATES] = std::array::from_fn(|from| {
        let mut others = odds[from * (STATES - 1)..].iter().map(|odds| odds.exp());
        let weights = std::array::from_fn(|to| {
            (to != from)
                .then(|| others.next())
                .flatten()
                .unwrap_or(D::one())
        });
        let total: D = weights.iter().copied().sum();
        weights.map(|weight: D| weight / total)
    });
    let precisions: [D; STATES] = std::array::from_fn(|k| (-log_spreads[k]).exp());
    let (mut predicted, mut loss) = ([D::from(1.0 / STATES as f64); STATES], D::zero());
    for &y in series {
        let joint: [D; STATES] = std::array::from_fn(|k| {
            let z = (-means[k] + y) * precisions[k];
            predicted[k] * (precisions[k] * (z * z * -0.5).exp())
        });
        let total: D = joint.iter().copied().sum();
        loss -= total.ln();
        let filtered = joint.map(|joint| joint / total);
        predicted = std::array::from_fn(|to| {
            (0..STATES)
                .map(|from| filtered[from] * transitions[from][to])
                .sum()
        });
    }
    loss + series.len() as f64 * 0.5 * TAU.ln()
}
