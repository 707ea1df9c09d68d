//! The marginal likelihood of a Gaussian process, under both engines.

use sgn::math::{normal_log_density, symmetric_matrix};
use sgn::{Direct, Number, Options};

/// `p` holds the logarithms of the signal's size, the length scale and the noise's size.
fn negative_log_likelihood<D: Number>(p: &[D], times: &[f64], values: &[f64]) -> D {
    let (signal, rate, noise) = (
        (p[0] * 2.0).exp(),
        (p[1] * -2.0).exp() * -0.5,
        (p[2] * 2.0).exp(),
    );
    let kernel = symmetric_matrix(times.len(), |i, j| match i == j {
        true => signal + noise,
        false => signal * (rate * (times[i] - times[j]).powi(2)).exp(),
    });
    let values: Vec<D> = values.iter().map(|&y| y.into()).collect();
    // Where the kernel is not definite this is NaN, and the solver tries a shorter step.
    -normal_log_density(&values, &kernel)
}

fn main() -> Result<(), sgn::Error> {
    let times: Vec<f64> = (0..30).map(|k| f64::from(k) / 3.0).collect();
    let values: Vec<f64> = times
        .iter()
        .map(|t| t.sin() + 0.1 * (37.0 * t * t).sin())
        .collect();

    let traced = sgn::minimize(
        |p| negative_log_likelihood(p, &times, &values),
        [0.0; 3],
        Options::default(),
    )?;
    let direct = sgn::minimize(
        |p| negative_log_likelihood(p, &times, &values),
        [0.0; 3],
        Options::default().engine(Direct),
    )?;
    println!("Traced\n{traced}\n\nDirect\n{direct}\n");
    let [signal, length, noise] = [0, 1, 2].map(|k| traced.x[k].exp());
    println!("signal {signal:.4}, length scale {length:.4}, noise {noise:.4}");
    Ok(())
}
