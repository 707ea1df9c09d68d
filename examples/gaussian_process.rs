//! An objective written with nalgebra: the marginal likelihood of a Gaussian process,
//! by a Cholesky decomposition of a matrix of `D`.

use sgn::nalgebra::{DMatrix, DVector, RealField, convert};
use sgn::{Direct, Options};

/// `p` holds the logarithms of the signal's size, the length scale and the noise's size.
fn negative_log_likelihood<D: RealField + Copy>(
    p: &[D],
    times: &[f64],
    values: &DVector<f64>,
) -> D {
    let (signal, length, noise) = (p[0].exp(), p[1].exp(), p[2].exp());
    let kernel = DMatrix::from_fn(times.len(), times.len(), |i, j| {
        let distance = convert::<f64, D>(times[i] - times[j]) / length;
        let shared = signal * signal * (distance * distance * convert(-0.5)).exp();
        if i == j {
            shared + noise * noise
        } else {
            shared
        }
    });
    // A value that is not finite makes the solver try a shorter step.
    let Some(factor) = kernel.cholesky() else {
        return convert(f64::INFINITY);
    };
    let whitened = factor
        .l()
        .solve_lower_triangular_unchecked(&values.map(convert::<f64, D>));
    (whitened.norm_squared() + factor.ln_determinant()) * convert(0.5)
}

fn main() -> Result<(), sgn::Error> {
    let times: Vec<f64> = (0..30).map(|k| f64::from(k) / 3.0).collect();
    let values = DVector::from_fn(times.len(), |i, _| {
        times[i].sin() + 0.1 * (37.0 * times[i] * times[i]).sin()
    });
    let start = DVector::zeros(3);

    let traced = sgn::minimize(
        |p| negative_log_likelihood(p, &times, &values),
        start.as_slice(),
        Options::default(),
    )?;
    let direct = sgn::minimize(
        |p| negative_log_likelihood(p, &times, &values),
        start.as_slice(),
        Options::default().engine(Direct),
    )?;
    println!("Traced\n{traced}\n\nDirect\n{direct}\n");
    let [signal, length, noise] = [0, 1, 2].map(|k| traced.x[k].exp());
    println!("signal {signal:.4}, length scale {length:.4}, noise {noise:.4}");
    Ok(())
}
