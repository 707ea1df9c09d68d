//! Fits a damped oscillation to noisy samples, and prints standard errors.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use rand_distr::{Distribution, StandardNormal};
use sgn::{Loss, Options, Real, Traced};

const NAMES: [&str; 4] = ["amplitude", "decay", "frequency", "phase"];
const TRUTH: [f64; 4] = [2.0, 0.3, 1.7, 0.4];
const NOISE: f64 = 0.05;

fn model<D: Real>(p: &[D], t: f64) -> D {
    p[0] * (-p[1] * t).exp() * (p[2] * t + p[3]).cos()
}

fn squares<D: Real>(p: &[D], samples: &[(f64, f64)]) -> D {
    samples
        .iter()
        .map(|&(t, y)| (model(p, t) - y).powi(2))
        .sum()
}

fn main() -> Result<(), sgn::Error> {
    let errors = StandardNormal.sample_iter(ChaCha8Rng::seed_from_u64(1));
    let times = (0..200).map(|k| f64::from(k) / 20.0);
    let samples: Vec<(f64, f64)> = times
        .zip(errors)
        .map(|(t, error): (f64, f64)| (t, model(&TRUTH, t) + NOISE * error))
        .collect();

    let fit = sgn::minimize(
        |p| squares(p, &samples),
        [1.0, 0.1, 1.5, 0.0],
        Options::default(),
    )?;
    println!("{fit}\n");

    let loss = Loss::SumOfSquares(samples.len());
    let estimates = fit
        .estimates(|p| squares(p, &samples), loss, Traced)?
        .named(NAMES)?;
    println!("{estimates}\n\nThe samples were drawn with {TRUTH:?}.");
    Ok(())
}
