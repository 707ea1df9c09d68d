//! The inverse Hessian at a minimum.

use nalgebra::{DMatrix, DVector};

use super::evaluate::{full_model, start};
use crate::engine::interface::Engine;
use crate::error::{Abort, Error};
use crate::linalg::Spectrum;
use crate::linalg::vector::{dot, scaled, times};
use crate::options::check_point;
use crate::oracle::{Basis, Model};
use crate::runtime::workers::Workers;

/// The least eigenvalue of H, scaled to a unit diagonal, that leaves its inverse about
/// three digits.
pub(crate) const LEAST_EIGENVALUE: f64 = 1e-13;

/// The share of the curvature that a Newton step from a minimum leaves, at the least. On e⁻ˣ it
/// leaves 1/e.
const LEAST_CURVATURE_KEPT: f64 = 0.7;

/// The most variables of a covariance. Its decomposition takes seconds at this size.
pub(crate) const MOST_VARIABLES: usize = 4096;

/// Refuses more than [`MOST_VARIABLES`].
pub(crate) fn check_size(size: usize) -> Result<(), Error> {
    if size > MOST_VARIABLES {
        return Err(Error::option(
            "number of variables of a covariance",
            size,
            format!("at most {MOST_VARIABLES}"),
        ));
    }
    Ok(())
}

/// The inverse Hessian at a minimum `x`, for at most 4,096 variables.
///
/// If f is a negative log-likelihood, summed and not averaged, this is the covariance
/// of the estimate, and the roots of its diagonal are the standard errors. If f is a
/// sum of n squared residuals, multiply it by 2f/(n − d). It takes no account of bounds.
/// [`Solution::estimates`](crate::Solution::estimates) does all of that for you.
///
/// ```
/// use sgn::{Options, Real, Traced};
///
/// // The mean of four observations of variance 1.
/// fn f<D: Real>(x: &[D]) -> D {
///     [1.0, 2.0, 4.0, 5.0].iter().map(|&y| (x[0] - y).powi(2) * 0.5).sum()
/// }
///
/// let fit = sgn::minimize(f, [0.0], Options::default())?;
/// let covariance = sgn::covariance(f, &fit.x, Traced)?;
/// assert!((covariance[(0, 0)].sqrt() - 0.5).abs() < 1e-12);
/// # Ok::<(), sgn::Error>(())
/// ```
///
/// # Errors
/// As for [`hessian`](crate::hessian), and [`Error::SingularHessian`] if the Hessian is not positive
/// definite, or f only levels off here and has no minimum.
pub fn covariance<E: Engine>(
    f: impl Fn(&[E::Number]) -> E::Number,
    x: impl AsRef<[f64]>,
    engine: E,
) -> Result<DMatrix<f64>, Error> {
    let x = x.as_ref();
    check_size(x.len())?;
    let mut oracle = start(f, x, engine, Workers::new(0))?.oracle;
    let Model { gradient, hessian } = full_model(&mut *oracle).map_err(Abort::into_error)?;
    let metric = hessian.own_metric();
    let spectrum = Spectrum::exact(&hessian, &metric).ok_or(Error::CurvatureNotFinite)?;
    let singular = |direction: &[f64], evidence: String| {
        let parts = DVector::from_vec(times(&times(direction, direction), &metric));
        Error::SingularHessian {
            index: parts.imax(),
            evidence,
        }
    };
    let least = spectrum.values[0];
    if least < LEAST_EIGENVALUE {
        let evidence = format!(
            "scaled to a unit diagonal, its least eigenvalue is {least:.1e}, under {LEAST_EIGENVALUE:.0e}"
        );
        return Err(singular(&spectrum.vectors[0], evidence));
    }

    // Where f levels off, as in separable logistic regression, H is tiny but may be well
    // conditioned. It shows by fading within the Newton step; at a minimum it stays.
    let step = scaled(-1.0, &spectrum.solve(&gradient));
    let next: Vec<f64> = x.iter().zip(&step).map(|(x, step)| x + step).collect();
    if check_point(&next).is_ok() && oracle.start(&next)?.is_finite() {
        let there = oracle
            .model(&Basis::Full)
            .map_err(Abort::into_error)?
            .hessian;
        let along = |direction: &[f64]| {
            dot(direction, &there.multiply(direction))
                / dot(direction, &hessian.multiply(direction))
        };
        let by_variable = (0..x.len()).map(|i| there.diagonal_entry(i) / metric[i]);
        let kept = by_variable.fold(along(&step), f64::min);
        if kept < LEAST_CURVATURE_KEPT {
            return Err(singular(
                &step,
                format!(
                    "one Newton step from here leaves {:.0}% of the curvature",
                    100.0 * kept
                ),
            ));
        }
    }
    let roots = DMatrix::from_fn(x.len(), x.len(), |i, k| {
        spectrum.vectors[k][i] / spectrum.values[k].sqrt()
    });
    Ok(&roots * roots.transpose())
}
