//! Coordinate descent and its accelerated form, written by hand for logistic regression.
//!
//! They keep the margins y·(a·w) up to date, so an iteration touches one column of the data.

use std::time::Instant;

use rand::SeedableRng;
use rand::distr::{Distribution, weighted::WeightedIndex};
use rand_chacha::ChaCha8Rng;
use sgn::math::{sigmoid, softplus};

use crate::curve::{Curve, Sample};
use crate::logistic::Logistic;

/// The problem by columns, with each entry multiplied by its row's label.
pub struct Columns {
    entries: Vec<Vec<(usize, f64)>>,
    /// Lⱼ = ‖column j‖²/4n + λ bounds the curvature along coordinate j.
    smoothness: Vec<f64>,
    rows: usize,
    lambda: f64,
}

/// A vector of weights with its margins.
#[derive(Clone)]
struct Iterate {
    weights: Vec<f64>,
    margins: Vec<f64>,
}

/// How one run goes. Every Lⱼ is multiplied by `constant`.
pub struct Plan {
    pub constant: f64,
    pub iterations: usize,
    /// The iterations between samples of f, which are not timed.
    pub stride: usize,
    pub seed: u64,
}

impl Columns {
    pub fn new(problem: &Logistic) -> Self {
        let mut entries = vec![Vec::new(); problem.features];
        for (i, (row, sign)) in problem.rows().enumerate() {
            row.entries()
                .for_each(|(j, a)| entries[j].push((i, sign * a)));
        }
        let (rows, lambda) = (problem.total_rows, problem.lambda);
        let bound = |column: &Vec<(usize, f64)>| {
            column.iter().map(|(_, a)| a * a).sum::<f64>() / (4 * rows) as f64 + lambda
        };
        Self {
            smoothness: entries.iter().map(bound).collect(),
            entries,
            rows,
            lambda,
        }
    }

    fn origin(&self) -> Iterate {
        Iterate {
            weights: vec![0.0; self.entries.len()],
            margins: vec![0.0; self.rows],
        }
    }

    fn shift(&self, iterate: &mut Iterate, j: usize, change: f64) {
        iterate.weights[j] += change;
        self.entries[j]
            .iter()
            .for_each(|&(i, a)| iterate.margins[i] += a * change);
    }

    /// ∂f/∂wⱼ at the point u + c·v.
    fn slope(&self, j: usize, u: &Iterate, c: f64, v: &Iterate) -> f64 {
        let misfit: f64 = self.entries[j]
            .iter()
            .map(|&(i, a)| -a * sigmoid(-u.margins[i] - c * v.margins[i]))
            .sum();
        misfit / self.rows as f64 + self.lambda * (u.weights[j] + c * v.weights[j])
    }

    /// f at the point u + c·v.
    fn value(&self, u: &Iterate, c: f64, v: &Iterate) -> f64 {
        let misfit: f64 = u
            .margins
            .iter()
            .zip(&v.margins)
            .map(|(u, v)| softplus(-u - c * v))
            .sum();
        let squares: f64 = u
            .weights
            .iter()
            .zip(&v.weights)
            .map(|(u, v)| (u + c * v).powi(2))
            .sum();
        misfit / self.rows as f64 + self.lambda / 2.0 * squares
    }

    /// Draws coordinates in proportion to Lⱼ to the given power, and samples f.
    fn drive<S>(
        &self,
        plan: &Plan,
        power: f64,
        mut state: S,
        step: impl Fn(&mut S, usize),
        value: impl Fn(&S) -> f64,
    ) -> Curve {
        let rng = &mut ChaCha8Rng::seed_from_u64(plan.seed);
        let coordinates =
            WeightedIndex::new(self.smoothness.iter().map(|l| l.powf(power))).expect("λ > 0");
        let (mut curve, mut seconds) = (
            vec![Sample {
                iteration: 0,
                seconds: 0.0,
                value: value(&state),
            }],
            0.0,
        );
        for iteration in (plan.stride..=plan.iterations).step_by(plan.stride) {
            let clock = Instant::now();
            (0..plan.stride).for_each(|_| step(&mut state, coordinates.sample(rng)));
            seconds += clock.elapsed().as_secs_f64();
            curve.push(Sample {
                iteration,
                seconds,
                value: value(&state),
            });
        }
        curve
    }

    /// wⱼ ← wⱼ − (∂f/∂wⱼ)/Lⱼ, with j uniform, or by importance in proportion to Lⱼ.
    pub fn descend(&self, plan: &Plan, importance: bool) -> Curve {
        let step = |w: &mut Iterate, j: usize| {
            let change = -self.slope(j, w, 0.0, w) / (plan.constant * self.smoothness[j]);
            self.shift(w, j, change);
        };
        self.drive(plan, f64::from(importance), self.origin(), step, |w| {
            self.value(w, 0.0, w)
        })
    }

    /// NUACDM (Allen-Zhu, Qu, Richtárik and Yuan, 2016) for a λ-strongly convex f, with
    /// j drawn with probability pⱼ ∝ √Lⱼ:
    ///
    /// x = θz + (1 − θ)y,  y ← x − (∂ⱼf(x)/Lⱼ)·eⱼ,  z ← (z + ηλx − (η·∂ⱼf(x)/pⱼ)·eⱼ)/(1 + ηλ).
    ///
    /// Mixing y and z keeps one combination of them and shrinks their difference, so
    /// they are stored as y = u + c·v and z = u − r·c·v, and only the number c changes.
    pub fn accelerate(&self, plan: &Plan) -> Curve {
        let roots: Vec<f64> = self
            .smoothness
            .iter()
            .map(|l| (plan.constant * l).sqrt())
            .collect();
        let total: f64 = roots.iter().sum();
        let theta = 2.0 / (1.0 + (4.0 * total * total / self.lambda + 1.0).sqrt());
        let eta = 1.0 / (theta * total * total);
        // z moves towards y by this share of their difference, and y towards z by θ.
        let pull = (1.0 - theta) * eta * self.lambda / (1.0 + eta * self.lambda);
        let r = pull / theta;
        let step = |(u, c, v): &mut (Iterate, f64, Iterate), j: usize| {
            *c *= 1.0 - theta - pull;
            let slope = self.slope(j, u, *c, v);
            let in_y = -slope / (roots[j] * roots[j]);
            let in_z = -eta * slope * total / roots[j] / (1.0 + eta * self.lambda);
            self.shift(u, j, (r * in_y + in_z) / (1.0 + r));
            self.shift(v, j, (in_y - in_z) / (1.0 + r) / *c);
            if *c < 1e-100 {
                v.weights
                    .iter_mut()
                    .chain(&mut v.margins)
                    .for_each(|entry| *entry *= *c);
                *c = 1.0;
            }
        };
        self.drive(
            plan,
            0.5,
            (self.origin(), 1.0, self.origin()),
            step,
            |(u, c, v)| self.value(u, *c, v),
        )
    }
}
