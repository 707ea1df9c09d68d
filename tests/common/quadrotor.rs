//! Model predictive control of a quadrotor, by multiple shooting. `benches/ipopt_quadrotor.py` has the same for IPOPT.

use sgn::{Constraint, Error, Options, Real, Solution};

const STEPS: usize = 25;
const SECONDS: f64 = 0.05;

/// The place, the velocity, Euler's angles and the body's rates. A step has four thrusts, and then the state after it.
const STATES: usize = 12;
const EACH: usize = 4 + STATES;

/// In SI units, for a mass of 1 kg.
const GRAVITY: f64 = 9.81;
const ARM: f64 = 0.2;
const DRAG: f64 = 0.02;
const INERTIA: [f64; 3] = [0.01, 0.01, 0.02];
const HOVER: f64 = GRAVITY / 4.0;
const MOST_THRUST: f64 = 4.0;

/// Those of the squares of the states, and of the thrusts less that of hovering.
const WEIGHTS: [f64; STATES] = [
    10.0, 10.0, 10.0, 1.0, 1.0, 1.0, 5.0, 5.0, 5.0, 0.1, 0.1, 0.1,
];
const THRUST_WEIGHT: f64 = 0.1;

pub const START: [f64; STATES] = [2.0, -1.5, -1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.5, 0.0, 0.0, 0.0];

fn rates<D: Real>(state: [D; STATES], u: &[D]) -> [D; STATES] {
    let [_, _, _, vx, vy, vz, roll, pitch, yaw, p, q, r] = state;
    let [(sr, cr), (sp, cp), (sy, cy)] = [roll, pitch, yaw].map(|angle| (angle.sin(), angle.cos()));
    let (lift, turn, [a, b, c]) = (u[0] + u[1] + u[2] + u[3], (q * sr + r * cr) / cp, INERTIA);
    [
        vx,
        vy,
        vz,
        lift * (cr * sp * cy + sr * sy),
        lift * (cr * sp * sy - sr * cy),
        lift * cr * cp - GRAVITY,
        p + turn * sp,
        q * cr - r * sr,
        turn,
        ((u[1] - u[3]) * ARM + q * r * (b - c)) / a,
        ((u[2] - u[0]) * ARM + p * r * (c - a)) / b,
        ((u[0] - u[1] + u[2] - u[3]) * DRAG + p * q * (a - b)) / c,
    ]
}

/// One step of Runge and Kutta's method of order four.
fn advance<D: Real>(state: [D; STATES], u: &[D]) -> [D; STATES] {
    let at = |share: f64, k: &[D; STATES]| {
        rates(
            std::array::from_fn(|i| state[i] + k[i] * (share * SECONDS)),
            u,
        )
    };
    let k1 = rates(state, u);
    let k2 = at(0.5, &k1);
    let k3 = at(0.5, &k2);
    let k4 = at(1.0, &k3);
    std::array::from_fn(|i| state[i] + (k1[i] + (k2[i] + k3[i]) * 2.0 + k4[i]) * (SECONDS / 6.0))
}

fn cost<D: Real>(x: &[D]) -> D {
    let of_step = |step: &[D]| {
        let thrusts: D = step[..4].iter().map(|&u| (u - HOVER).powi(2)).sum();
        let states: D = (step[4..].iter().zip(WEIGHTS))
            .map(|(&x, weight)| x * x * weight)
            .sum();
        thrusts * THRUST_WEIGHT + states
    };
    x.chunks(EACH).map(of_step).sum()
}

fn dynamics<D: Real>(x: &[D], from: [f64; STATES]) -> Vec<Constraint<D>> {
    let (mut state, mut rows) = (from.map(D::from), Vec::with_capacity(STATES * STEPS));
    for step in x.chunks(EACH) {
        let next = advance(state, &step[..4]);
        state.copy_from_slice(&step[4..]);
        rows.extend((0..STATES).map(|i| Constraint::equal(next[i] - state[i], 0.0)));
    }
    rows
}

/// The best plan `from` a state. Given the `last` plan, it starts warm from that, shifted by a step.
pub fn plan(
    from: [f64; STATES],
    last: Option<&Solution>,
    options: Options,
) -> Result<Solution, Error> {
    let ends =
        |thrust: f64, state: f64| [&[thrust; 4][..], &[state; STATES]].concat().repeat(STEPS);
    let mut options = options.bounds(
        &ends(0.0, f64::NEG_INFINITY),
        &ends(MOST_THRUST, f64::INFINITY),
    );
    let mut start = [&[HOVER; 4][..], &from].concat().repeat(STEPS);
    if let Some(mut last) = last.cloned() {
        last.x.copy_within(EACH.., 0);
        last.bound_multipliers.copy_within(EACH.., 0);
        last.multipliers.copy_within(STATES.., 0);
        (options, start) = (options.warm_start(&last), last.x);
    }
    sgn::minimize_subject_to(cost, |x| dynamics(x, from), start, options)
}

/// The state after the first step of a `plan`. A gust, which changes with the `time`, has added to its velocity.
pub fn fly(plan: &Solution, time: usize) -> [f64; STATES] {
    let gust =
        |i: usize| 0.05 * f64::from((3..6).contains(&i)) * (((3 * time + i).pow(2)) as f64).sin();
    std::array::from_fn(|i| plan.x[4 + i] + gust(i))
}
