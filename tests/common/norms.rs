//! Two sums of norms, written as a user would. `benches/clarabel_peer.py` has the same as cone programs.

use sgn::{Constraint, Error, Options, Real, Solution};

fn length<D: Real>(u: &[D]) -> D {
    u.iter().map(|&u| u * u).sum::<D>().sqrt()
}

/// The orbit's rate in rad/s, and the seconds between two burns.
const RATE: f64 = 0.00113;
const PERIOD: f64 = 30.0;

/// The place in m and the velocity in m/s, relative to the target: outwards, ahead and across.
const APPROACH: [f64; 6] = [-1500.0, -9000.0, 2000.0, 0.0, 2.5, 1.0];

/// The state one period on, by the closed solution of Hill's equations.
fn coast<D: Real>([x, y, z, vx, vy, vz]: [D; 6]) -> [D; 6] {
    let (angle, n) = (RATE * PERIOD, RATE);
    let (s, c) = angle.sin_cos();
    [
        x * (4.0 - 3.0 * c) + vx * (s / n) + vy * (2.0 * (1.0 - c) / n),
        x * (6.0 * (s - angle)) + y - vx * (2.0 * (1.0 - c) / n)
            + vy * ((4.0 * s - 3.0 * angle) / n),
        z * c + vz * (s / n),
        x * (3.0 * n * s) + vx * c + vy * (2.0 * s),
        x * (6.0 * n * (c - 1.0)) - vx * (2.0 * s) + vy * (4.0 * c - 3.0),
        z * (-n * s) + vz * c,
    ]
}

/// The least fuel that brings a spacecraft to rest at its target in so many `steps`, with no burn above 2 m/s.
/// Each step has nine variables: its burn, and the state after it.
pub fn rendezvous(steps: usize, options: Options) -> Result<Solution, Error> {
    fn constraints<D: Real>(x: &[D]) -> Vec<Constraint<D>> {
        let (mut state, mut rows) = (APPROACH.map(D::from), Vec::new());
        for step in x.chunks(9) {
            (0..3).for_each(|i| state[3 + i] += step[i]);
            rows.extend(
                (coast(state).iter().zip(&step[3..])).map(|(&a, &b)| Constraint::equal(a - b, 0.0)),
            );
            rows.push(Constraint::at_most(length(&step[..3]), 2.0));
            state.copy_from_slice(&step[3..]);
        }
        rows.extend(state.map(|end| Constraint::equal(end, 0.0)));
        rows
    }
    sgn::minimize_subject_to(
        |x| x.chunks(9).map(|step| length(&step[..3])).sum(),
        constraints,
        vec![0.0; 9 * steps],
        options,
    )
}

/// A disc and a bar on a square of this `side`, with noise.
pub fn picture(side: usize) -> Vec<f64> {
    let pixel = |k: usize| {
        let [u, v] = [k / side, k % side].map(|i| i as f64 / side as f64);
        let is_in_disc = (u - 0.4).powi(2) + (v - 0.35).powi(2) < 0.05;
        let is_in_bar = (0.15..0.85).contains(&u) && (0.7..0.8).contains(&v);
        f64::from(is_in_disc) + 0.6 * f64::from(is_in_bar) + 0.15 * ((k * k) as f64).sin()
    };
    (0..side * side).map(pixel).collect()
}

/// ½‖x − y‖² + 0.1·Σ‖∇x‖ for a noisy `picture` y, from that picture.
pub fn denoise(picture: &[f64], options: Options) -> Result<Solution, Error> {
    fn f<D: Real>(x: &[D], picture: &[f64]) -> D {
        let side = picture.len().isqrt();
        let misfit: D = x.iter().zip(picture).map(|(&x, &y)| (x - y).powi(2)).sum();
        let inner = (0..x.len() - side).filter(|k| (k + 1) % side != 0);
        let variation: D = inner
            .map(|k| length(&[x[k + 1] - x[k], x[k + side] - x[k]]))
            .sum();
        misfit * 0.5 + variation * 0.1
    }
    sgn::minimize(|x| f(x, picture), picture, options)
}
