//! Swinging a pendulum up, by single shooting. Each number of swings has a minimum of its own.
//!
//! The angle follows θ″ = u − sin θ − cθ′ from rest at the bottom. The variables are the torques u,
//! each held for one step of the classical Runge–Kutta rule. f is ∫ u² dt, with a penalty on the
//! end state's distance from rest at the top.

use std::f64::consts::PI;

use sgn::Real;

use crate::case::{Case, Objective};

/// c.
const FRICTION: f64 = 0.1;
const DURATION: f64 = 10.0;
/// The factor of (θ − π)² + θ′² at the end.
const END_PENALTY: f64 = 100.0;
const START_SPREAD: f64 = 0.5;

struct SwingUp {
    step: f64,
}

/// The problem in this many `torques`, from random ones.
pub fn pendulum(torques: usize, seed: u64) -> Case {
    let step = DURATION / torques as f64;
    Case::new(
        super::normal_start(torques, START_SPREAD, seed),
        SwingUp { step },
    )
}

fn moved<D: Real>(state: [D; 2], direction: [D; 2], length: f64) -> [D; 2] {
    [0, 1].map(|i| state[i] + direction[i] * length)
}

/// The state (θ, θ′) after a step of length `h`. It calls `sin` once for each of the four stages.
fn advance<D: Real>(state: [D; 2], torque: D, h: f64, mut sin: impl FnMut(D) -> D) -> [D; 2] {
    let mut rates = |[angle, speed]: [D; 2]| [speed, torque - sin(angle) - speed * FRICTION];
    let k1 = rates(state);
    let k2 = rates(moved(state, k1, h / 2.0));
    let k3 = rates(moved(state, k2, h / 2.0));
    let k4 = rates(moved(state, k3, h));
    moved(
        state,
        [0, 1].map(|i| k1[i] + (k2[i] + k3[i]) * 2.0 + k4[i]),
        h / 6.0,
    )
}

/// Carries the adjoint of the state back over one step, whose stages had these `cosines` of θ.
/// Also returns the adjoint of the step's torque.
fn retreat(after: [f64; 2], cosines: &[f64; 4], h: f64) -> ([f64; 2], f64) {
    let mut in_torque = 0.0;
    let mut through_rates = |cos: f64, [a, b]: [f64; 2]| {
        in_torque += b;
        [-b * cos, a - b * FRICTION]
    };
    let (outer, inner) = (after.map(|a| a * (h / 6.0)), after.map(|a| a * (h / 3.0)));
    let fourth = through_rates(cosines[3], outer);
    let third = through_rates(cosines[2], moved(inner, fourth, h));
    let second = through_rates(cosines[1], moved(inner, third, h / 2.0));
    let first = through_rates(cosines[0], moved(outer, second, h / 2.0));
    (
        [0, 1].map(|i| after[i] + fourth[i] + third[i] + second[i] + first[i]),
        in_torque,
    )
}

impl SwingUp {
    fn cost<D: Real>(&self, torques: &[D], [angle, speed]: [D; 2]) -> D {
        let effort: D = torques.iter().map(|&u| u * u).sum();
        effort * self.step + ((angle - PI).powi(2) + speed.powi(2)) * END_PENALTY
    }
}

impl Objective for SwingUp {
    fn value<D: Real>(&self, torques: &[D]) -> D {
        let mut state = [D::from(0.0); 2];
        for &torque in torques {
            state = advance(state, torque, self.step, |angle| angle.sin());
        }
        self.cost(torques, state)
    }

    /// By the discrete adjoint: one pass forward that keeps the cosines, and one back.
    fn value_and_gradient(&self, torques: &[f64], g: &mut [f64]) -> f64 {
        let (mut state, mut cosines) = ([0.0; 2], Vec::with_capacity(4 * torques.len()));
        for &torque in torques {
            state = advance(state, torque, self.step, |angle| {
                let (sin, cos) = angle.sin_cos();
                cosines.push(cos);
                sin
            });
        }
        let mut adjoint = [state[0] - PI, state[1]].map(|miss| 2.0 * END_PENALTY * miss);
        for ((slope, torque), cosines) in g.iter_mut().zip(torques).zip(cosines.as_chunks().0).rev()
        {
            (adjoint, *slope) = retreat(adjoint, cosines, self.step);
            *slope += 2.0 * self.step * torque;
        }
        self.cost(torques, state)
    }
}
