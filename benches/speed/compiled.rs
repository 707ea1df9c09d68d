//! `Compiled::value_and_gradient` against a hand-written value and gradient, at points that change from call to call.

use std::hint::black_box;
use std::time::Instant;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::{Compiled, Real, Tracer, math};

use crate::report;
use crate::{Arguments, Result};

pub const GROUP: &str = "compiled";

const POINTS: usize = 64;
const FEATURES: usize = 20;

/// The effect of coaching in each of eight schools, and its standard error (Rubin, 1981).
const SCHOOLS: [(f64, f64); 8] = [
    (28.0, 15.0),
    (8.0, 10.0),
    (-3.0, 16.0),
    (7.0, 11.0),
    (-1.0, 9.0),
    (1.0, 11.0),
    (18.0, 10.0),
    (12.0, 18.0),
];

/// Minus the log posterior of their hierarchical model. It has the mean, the logarithm of the spread, and eight standardised effects.
fn schools<D: Real>(p: &[D]) -> D {
    let spread = p[1].exp();
    let term =
        |(&(y, error), &z): (&(f64, f64), &D)| ((p[0] + spread * z - y) / error).powi(2) + z * z;
    let squares: D = SCHOOLS.iter().zip(&p[2..]).map(term).sum();
    (squares + (p[0] / 5.0).powi(2)) * 0.5 + (spread / 5.0).powi(2).ln_1p() - p[1]
}

fn schools_by_hand(p: &[f64], g: &mut [f64]) -> f64 {
    let spread = p[1].exp();
    let (prior, mut squares) = (0.04 * spread * spread, 0.04 * p[0] * p[0]);
    let (mut of_mean, mut of_spread) = (0.04 * p[0], 0.0);
    for ((&(y, error), &z), slope) in SCHOOLS.iter().zip(&p[2..]).zip(&mut g[2..]) {
        let miss = p[0] + spread * z - y;
        let pull = miss / (error * error);
        squares += miss * pull + z * z;
        (of_mean, of_spread, *slope) = (of_mean + pull, of_spread + pull * z, pull * spread + z);
    }
    (g[0], g[1]) = (
        of_mean,
        of_spread * spread + 2.0 * prior / (1.0 + prior) - 1.0,
    );
    0.5 * squares + prior.ln_1p() - p[1]
}

/// Neal's funnel: nine normal variables, and the logarithm of their variance.
fn funnel<D: Real>(p: &[D]) -> D {
    let squares: D = p[1..].iter().map(|&z| z * z).sum();
    p[0] * p[0] / 18.0 + p[0] * 4.5 + squares * (-p[0]).exp() * 0.5
}

fn funnel_by_hand(p: &[f64], g: &mut [f64]) -> f64 {
    let precision = (-p[0]).exp();
    let energy = p[1..].iter().map(|z| z * z).sum::<f64>() * precision * 0.5;
    (g.iter_mut().zip(p)).for_each(|(slope, z)| *slope = z * precision);
    g[0] = p[0] / 9.0 + 4.5 - energy;
    p[0] * p[0] / 18.0 + p[0] * 4.5 + energy
}

/// Each row has been multiplied by the sign of its class.
fn logistic<D: Real>(w: &[D], rows: &[f64]) -> D {
    let margin = |row: &[f64]| row.iter().zip(w).map(|(&a, &w)| w * a).sum::<D>();
    rows.chunks(w.len())
        .map(|row| math::softplus(-margin(row)))
        .sum()
}

fn logistic_by_hand(w: &[f64], rows: &[f64], g: &mut [f64]) -> f64 {
    let (mut value, mut slopes) = (0.0, [0.0; FEATURES]);
    for row in rows.as_chunks::<FEATURES>().0 {
        // Four partial sums let the compiler use vectors.
        let mut parts = [0.0; 4];
        for (a, w) in row.as_chunks::<4>().0.iter().zip(w.as_chunks::<4>().0) {
            (0..4).for_each(|k| parts[k] += a[k] * w[k]);
        }
        let margin: f64 = parts.iter().sum();
        let small = (-margin.abs()).exp();
        value += small.ln_1p() + (-margin).max(0.0);
        let pull = if margin > 0.0 { small } else { 1.0 } / (1.0 + small);
        slopes
            .iter_mut()
            .zip(row)
            .for_each(|(slope, a)| *slope -= pull * a);
    }
    g.copy_from_slice(&slopes);
    value
}

fn uniform(count: usize, seed: u64) -> Vec<f64> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    (0..count).map(|_| rng.random_range(-1.0..1.0)).collect()
}

/// The time of one call, as the mean over all the `points`.
fn time(points: &[f64], g: &mut [f64], mut call: impl FnMut(&[f64], &mut [f64]) -> f64) -> f64 {
    let clock = Instant::now();
    for x in points.chunks(g.len()) {
        black_box(call(black_box(x), black_box(g)));
    }
    clock.elapsed().as_secs_f64() / POINTS as f64
}

fn race(
    name: &str,
    size: usize,
    f: impl Fn(&[Tracer]) -> Tracer,
    by_hand: impl Fn(&[f64], &mut [f64]) -> f64,
) -> Result<()> {
    let (points, mut compiled) = (
        uniform(POINTS * size, 2),
        Compiled::new(f, vec![0.1; size])?,
    );
    let (mut g, mut expected) = (vec![0.0; size], vec![0.0; size]);
    for x in points.chunks(size) {
        let values = (
            compiled.value_and_gradient(x, &mut g)?,
            by_hand(x, &mut expected),
        );
        let agree = |(a, b): (&f64, &f64)| (a - b).abs() <= 1e-11 * b.abs().max(1.0);
        if !(agree((&values.0, &values.1)) && g.iter().zip(&expected).all(agree)) {
            return Err(format!("the two gradients of {name} differ").into());
        }
    }
    let (mut own, mut theirs, clock) = (f64::INFINITY, f64::INFINITY, Instant::now());
    while clock.elapsed().as_secs() < 1 {
        own = own.min(time(&points, &mut g, |x, g| {
            compiled.value_and_gradient(x, g).unwrap_or(f64::NAN)
        }));
        theirs = theirs.min(time(&points, &mut g, &by_hand));
    }
    report::print_row(&[
        name.into(),
        size.to_string(),
        report::duration(own),
        report::duration(theirs),
        format!("{:.2}", own / theirs),
    ]);
    Ok(())
}

/// Prints the table, if it is asked for.
pub fn run(arguments: &Arguments) -> Result<()> {
    if !arguments.wants(GROUP, GROUP) {
        return Ok(());
    }
    let headings = [
        "Model",
        "d",
        "Compiled",
        "By hand",
        "Cost in hand-written gradients",
    ];
    report::print_headings("A value with its gradient", &headings);
    let rows = uniform(1000 * FEATURES, 1);
    race(
        "logistic, 1,000 rows",
        FEATURES,
        |w| logistic(w, &rows),
        |w, g| logistic_by_hand(w, &rows, g),
    )?;
    race("eight schools", 10, schools, schools_by_hand)?;
    race("funnel", 10, funnel, funnel_by_hand)
}
