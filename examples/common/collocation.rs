//! Bringing a Van der Pol oscillator to rest, by trapezoidal collocation.
//!
//! The position p and the velocity v follow p′ = v and v′ = (1 − p²)·v − p + u. The force u is at most 1
//! either way, v may not fall below −¼, and the cost is ∫ p² + v² + u² dt. The variables are p, v and u
//! at each node in turn.

use sgn::{Constraint, Options, Real};

pub const DURATION: f64 = 10.0;
const START: [f64; 2] = [1.0, 0.0];
const LEAST_VELOCITY: f64 = -0.25;

fn step(variables: usize) -> f64 {
    DURATION / (variables / 3 - 1) as f64
}

pub fn cost<D: Real>(x: &[D]) -> D {
    let squares = |part: &[D]| part.iter().map(|&entry| entry * entry).sum::<D>();
    (squares(x) - (squares(&x[..3]) + squares(&x[x.len() - 3..])) * 0.5) * step(x.len())
}

/// From each node to the next, the state changes by the mean of its rates at the two.
pub fn dynamics<D: Real>(x: &[D]) -> Vec<Constraint<D>> {
    let (nodes, half) = (x.as_chunks::<3>().0, 0.5 * step(x.len()));
    let rates: Vec<[D; 2]> = nodes
        .iter()
        .map(|&[p, v, u]| [v, (-p * p + 1.0) * v - p + u])
        .collect();
    let defect =
        |k: usize, i: usize| nodes[k][i] - nodes[k - 1][i] - (rates[k][i] + rates[k - 1][i]) * half;
    (1..nodes.len())
        .flat_map(|k| [0, 1].map(|i| Constraint::equal(defect(k, i), 0.0)))
        .collect()
}

/// The bounds for so many nodes, which also fix the first state.
pub fn options(nodes: usize) -> Options {
    let mut lower = [f64::NEG_INFINITY, LEAST_VELOCITY, -1.0].repeat(nodes);
    let mut upper = [f64::INFINITY, f64::INFINITY, 1.0].repeat(nodes);
    lower[..2].copy_from_slice(&START);
    upper[..2].copy_from_slice(&START);
    Options::default().bounds(&lower, &upper)
}
