//! Problems 1 to 19, whose number of variables is fixed.

use std::f64::consts::TAU;

use sgn::Real;

const BARD: [f64; 15] = [
    0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39,
];

const GAUSSIAN: [f64; 15] = [
    0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521, 0.3989, 0.3521, 0.2420, 0.1295, 0.0540,
    0.0175, 0.0044, 0.0009,
];

const OSBORNE_2: [f64; 65] = [
    1.366, 1.191, 1.112, 1.013, 0.991, 0.885, 0.831, 0.847, 0.786, 0.725, 0.746, 0.679, 0.608,
    0.655, 0.616, 0.606, 0.602, 0.626, 0.651, 0.724, 0.649, 0.649, 0.694, 0.644, 0.624, 0.661,
    0.612, 0.558, 0.533, 0.495, 0.500, 0.423, 0.395, 0.375, 0.372, 0.391, 0.396, 0.405, 0.428,
    0.429, 0.523, 0.562, 0.607, 0.653, 0.672, 0.708, 0.633, 0.668, 0.645, 0.632, 0.591, 0.559,
    0.597, 0.625, 0.739, 0.710, 0.729, 0.720, 0.636, 0.581, 0.428, 0.292, 0.162, 0.098, 0.054,
];

/// The `m` residuals of problem `number`. `observations` holds rows of (y, t).
pub fn residuals<D: Real>(number: usize, x: &[D], m: usize, observations: &[Vec<f64>]) -> Vec<D> {
    let each = |residual: &dyn Fn(f64) -> D| (1..=m).map(|i| residual(i as f64)).collect();
    let fit_table = |ys: &[f64], model: &dyn Fn(f64) -> D| {
        (1..)
            .zip(ys)
            .map(|(i, &y)| model(f64::from(i)) - y)
            .collect()
    };
    let fit = |model: &dyn Fn(f64) -> D| {
        observations
            .iter()
            .map(|row| model(row[1]) - row[0])
            .collect()
    };
    let decay = |rate: D, t: f64| (-rate * t).exp();
    match number {
        1 => rosenbrock(x),
        // Freudenstein and Roth
        2 => vec![
            x[0] - 13.0 + ((-x[1] + 5.0) * x[1] - 2.0) * x[1],
            x[0] - 29.0 + ((x[1] + 1.0) * x[1] - 14.0) * x[1],
        ],
        // Powell badly scaled
        3 => vec![
            x[0] * x[1] * 1e4 - 1.0,
            (-x[0]).exp() + (-x[1]).exp() - 1.0001,
        ],
        // Brown badly scaled
        4 => vec![x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2.0],
        // Beale
        5 => fit_table(&[1.5, 2.25, 2.625], &|i| {
            x[0] * (-x[1].powi(i as i32) + 1.0)
        }),
        // Jennrich and Sampson
        6 => each(&|i| (x[0] * i).exp() + (x[1] * i).exp() - (2.0 + 2.0 * i)),
        7 => helical_valley(x),
        8 => fit_table(&BARD, &|i| {
            x[0] + D::from(i) / (x[1] * (16.0 - i) + x[2] * i.min(16.0 - i))
        }),
        9 => fit_table(&GAUSSIAN, &|i| {
            x[0] * (-x[1] * (x[2] - (8.0 - i) / 2.0).powi(2) / 2.0).exp()
        }),
        // Meyer
        10 => fit(&|t| x[0] * (x[1] / (x[2] + t)).exp()),
        // Gulf research and development
        11 => each(&|i| {
            let t = i / 100.0;
            let y = 25.0 + (-50.0 * t.ln()).powf(2.0 / 3.0);
            (-(x[1] - y).abs().powd(x[2]) / x[0]).exp() - t
        }),
        // Box three-dimensional
        12 => each(&|i| {
            let t = i / 10.0;
            decay(x[0], t) - decay(x[1], t) - x[2] * ((-t).exp() - (-10.0 * t).exp())
        }),
        13 => powell_singular(x),
        14 => wood(x),
        // Kowalik and Osborne
        15 => fit(&|u| x[0] * (x[1] * u + u * u) / (x[2] * u + x[3] + u * u)),
        // Brown and Dennis
        16 => each(&|i| {
            let t = i / 5.0;
            (x[0] + x[1] * t - t.exp()).powi(2) + (x[2] + x[3] * t.sin() - t.cos()).powi(2)
        }),
        // Osborne 1
        17 => fit(&|t| x[0] + x[1] * decay(x[3], t) + x[2] * decay(x[4], t)),
        // Biggs EXP6
        18 => each(&|i| {
            let t = i / 10.0;
            let y = (-t).exp() - 5.0 * (-10.0 * t).exp() + 3.0 * (-4.0 * t).exp();
            x[2] * decay(x[0], t) - x[3] * decay(x[1], t) + x[5] * decay(x[4], t) - y
        }),
        19 => fit_table(&OSBORNE_2, &|i| {
            let t = (i - 1.0) / 10.0;
            let peak = |k: usize| x[k] * (-(x[k + 7] - t).powi(2) * x[k + 4]).exp();
            x[0] * decay(x[4], t) + peak(1) + peak(2) + peak(3)
        }),
        _ => panic!("problem {number} has no fixed size"),
    }
}

/// Problem 1, and one block of problem 21.
pub fn rosenbrock<D: Real>(x: &[D]) -> Vec<D> {
    vec![(x[1] - x[0].powi(2)) * 10.0, -x[0] + 1.0]
}

/// Problem 13, and one block of problem 22.
pub fn powell_singular<D: Real>(x: &[D]) -> Vec<D> {
    vec![
        x[0] + x[1] * 10.0,
        (x[2] - x[3]) * 5_f64.sqrt(),
        (x[1] - x[2] * 2.0).powi(2),
        (x[0] - x[3]).powi(2) * 10_f64.sqrt(),
    ]
}

fn helical_valley<D: Real>(x: &[D]) -> Vec<D> {
    let mut turns = (x[1] / x[0]).atan() / TAU;
    if x[0] < 0.0 {
        turns += 0.5;
    }
    let radius = (x[0].powi(2) + x[1].powi(2)).sqrt();
    vec![(x[2] - turns * 10.0) * 10.0, (radius - 1.0) * 10.0, x[2]]
}

fn wood<D: Real>(x: &[D]) -> Vec<D> {
    vec![
        (x[1] - x[0].powi(2)) * 10.0,
        -x[0] + 1.0,
        (x[3] - x[2].powi(2)) * 90_f64.sqrt(),
        -x[2] + 1.0,
        (x[1] + x[3] - 2.0) * 10_f64.sqrt(),
        (x[1] - x[3]) / 10_f64.sqrt(),
    ]
}
