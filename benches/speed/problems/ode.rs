//! Fitting the Lotka–Volterra equations to noisy counts: six variables under a long chain of steps.
//!
//! The populations follow u′ = u(α − βv) and v′ = v(δu − γ), integrated by the classical
//! Runge–Kutta rule. The variables are α, β, γ, δ, u(0) and v(0).

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use sgn::Real;

use crate::case::{Case, Objective};

const TRUTH: [f64; 6] = [1.5, 1.0, 3.0, 1.0, 1.0, 1.0];
const START: [f64; 6] = [1.3, 1.2, 3.3, 0.9, 1.2, 0.8];
const DURATION: f64 = 10.0;
const NOISE: f64 = 0.1;

struct Fit {
    observations: Vec<[f64; 2]>,
    steps_between: usize,
    step: f64,
}

/// The fit to `observations` evenly spaced pairs of counts, `steps_between` steps apart.
pub fn predator_and_prey(observations: usize, steps_between: usize) -> Case {
    let step = DURATION / (observations * steps_between) as f64;
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    let mut state = [TRUTH[4], TRUTH[5]];
    let observe = |_| {
        for _ in 0..steps_between {
            state = advance(&TRUTH, state, step).0;
        }
        state.map(|count| count + NOISE * rng.sample::<f64, _>(StandardNormal))
    };
    let observations = (0..observations).map(observe).collect();
    Case::new(
        START.into(),
        Fit {
            observations,
            steps_between,
            step,
        },
    )
}

fn rates<D: Real>(x: &[D], [u, v]: [D; 2]) -> [D; 2] {
    [u * (x[0] - x[1] * v), v * (x[3] * u - x[2])]
}

fn moved<D: Real>(state: [D; 2], direction: [D; 2], length: f64) -> [D; 2] {
    [
        state[0] + direction[0] * length,
        state[1] + direction[1] * length,
    ]
}

/// The state after a step of length `h`, and the four states at which the rates were taken.
fn advance<D: Real>(x: &[D], state: [D; 2], h: f64) -> ([D; 2], [[D; 2]; 4]) {
    let k1 = rates(x, state);
    let second = moved(state, k1, h / 2.0);
    let k2 = rates(x, second);
    let third = moved(state, k2, h / 2.0);
    let k3 = rates(x, third);
    let fourth = moved(state, k3, h);
    let k4 = rates(x, fourth);
    let blend = [0, 1].map(|i| k1[i] + (k2[i] + k3[i]) * 2.0 + k4[i]);
    (moved(state, blend, h / 6.0), [state, second, third, fourth])
}

/// Carries the derivative of f in the state back over one step, adding to that in the rates' four
/// parameters on the way.
fn retreat(
    x: &[f64],
    stages: &[[f64; 2]; 4],
    h: f64,
    after: [f64; 2],
    g: &mut [f64; 4],
) -> [f64; 2] {
    let mut through_rates = |[u, v]: [f64; 2], [a, b]: [f64; 2]| {
        let (au, bv) = (a * u, b * v);
        *g = [g[0] + au, g[1] - au * v, g[2] - bv, g[3] + bv * u];
        [
            a * (x[0] - x[1] * v) + bv * x[3],
            b * (x[3] * u - x[2]) - au * x[1],
        ]
    };
    let (outer, inner) = (after.map(|a| a * (h / 6.0)), after.map(|a| a * (h / 3.0)));
    let fourth = through_rates(stages[3], outer);
    let third = through_rates(stages[2], moved(inner, fourth, h));
    let second = through_rates(stages[1], moved(inner, third, h / 2.0));
    let first = through_rates(stages[0], moved(outer, second, h / 2.0));
    [0, 1].map(|i| after[i] + fourth[i] + third[i] + second[i] + first[i])
}

impl Objective for Fit {
    fn value<D: Real>(&self, x: &[D]) -> D {
        let mut state = [x[4], x[5]];
        let mut squares = D::from(0.0);
        for seen in &self.observations {
            for _ in 0..self.steps_between {
                state = advance(x, state, self.step).0;
            }
            squares += (state[0] - seen[0]).powi(2) + (state[1] - seen[1]).powi(2);
        }
        squares
    }

    /// By the discrete adjoint: one pass forward that keeps the stages, and one back.
    fn value_and_gradient(&self, x: &[f64], g: &mut [f64]) -> f64 {
        let mut state = [x[4], x[5]];
        let mut history = Vec::with_capacity(self.observations.len() * self.steps_between);
        let mut residuals = Vec::with_capacity(self.observations.len());
        for &seen in &self.observations {
            for _ in 0..self.steps_between {
                let (next, stages) = advance(x, state, self.step);
                history.push(stages);
                state = next;
            }
            residuals.push(moved(state, seen, -1.0));
        }
        let (mut in_parameters, mut in_state) = ([0.0; 4], [0.0; 2]);
        for (steps, &residual) in history.chunks(self.steps_between).zip(&residuals).rev() {
            in_state = moved(in_state, residual, 2.0);
            for stages in steps.iter().rev() {
                in_state = retreat(x, stages, self.step, in_state, &mut in_parameters);
            }
        }
        g[..4].copy_from_slice(&in_parameters);
        g[4..].copy_from_slice(&in_state);
        residuals.as_flattened().iter().map(|r| r * r).sum()
    }
}
