//! Functions that the user computes in `f64`.

use num_dual::HyperDual64;

use super::argument::Argument;
use crate::engine::expansion::{increment, linear_term, localize, peek, quadratic_term};

/// The most Newton steps that polish a root.
const POLISHING_STEPS: usize = 8;

/// A root is one once a Newton step changes the equation's slope by less than this share.
const SETTLED_SLOPE: f64 = 1e-6;

/// Your own function of one number. `function` returns its value, slope and curvature.
///
/// A run whose derivatives do not match its values ends as [`Stop::Inconsistent`](crate::Stop::Inconsistent).
///
/// ```
/// use sgn::math::primitive;
///
/// fn cube<D: sgn::Real>(z: D) -> D {
///     primitive(z, |z| [z * z * z, 3.0 * z * z, 6.0 * z])
/// }
/// assert_eq!(sgn::gradient(|x| cube(x[0]), [2.0], sgn::Traced)?, [12.0]);
/// # Ok::<(), sgn::Error>(())
/// ```
pub fn primitive<D: Argument>(z: D, function: impl FnOnce(f64) -> [f64; 3]) -> D {
    primitive_of([z], |[z]| {
        let [value, slope, curvature] = function(z);
        (value, [slope], [[curvature]])
    })
}

/// Your own function of several numbers. `function` returns its value, gradient and Hessian. Of
/// that, only the entries `[i][j]` with j ≤ i are read.
pub fn primitive_of<D: Argument, const N: usize>(
    arguments: [D; N],
    function: impl FnOnce([f64; N]) -> (f64, [f64; N], [[f64; N]; N]),
) -> D {
    let arguments = arguments.map(D::to_dual);
    let varies = arguments.each_ref().map(|argument| localize([argument]));
    let (value, gradient, hessian) = function(arguments.each_ref().map(peek));
    if !value.is_finite() {
        return D::of_dual(value.into());
    }
    // Derivatives by a constant are not read, so they may be NaN.
    let (h, varying) = (arguments.map(increment), || (0..N).filter(|&i| varies[i]));
    let term = |i: usize| {
        let second =
            |j: usize| quadratic_term(&h[i], &h[j], hessian[i][j] * if i == j { 0.5 } else { 1.0 });
        linear_term(&h[i], gradient[i])
            + varying()
                .take_while(|&j| j <= i)
                .map(second)
                .sum::<D::AsDual>()
    };
    D::of_dual(varying().map(term).sum::<D::AsDual>() + value)
}

/// The z at which `equation(z, parameters)` is 0, with its derivatives by the parameters.
///
/// `search` finds it in `f64`, by any means and to modest accuracy: Newton steps polish it. The result is
/// NaN if they do not settle, or the root is not simple. `equation` is a generic function, like f.
///
/// ```
/// use sgn::{Real, math};
///
/// // Kepler's equation, E − e·sin E = M.
/// fn kepler<D: Real>(anomaly: D, [e, mean]: [D; 2]) -> D {
///     anomaly - e * anomaly.sin() - mean
/// }
/// fn anomaly<D: Real>(e: D, mean: D) -> D {
///     math::root(kepler, [e, mean], |[e, mean]| (0..50).fold(mean, |z, _| mean + e * z.sin()))
/// }
/// assert!(kepler(anomaly(0.5f64, 1.0), [0.5, 1.0]).abs() < 1e-15);
/// ```
pub fn root<D: Argument, const N: usize>(
    equation: impl Fn(HyperDual64, [HyperDual64; N]) -> HyperDual64,
    parameters: [D; N],
    search: impl FnOnce([f64; N]) -> f64,
) -> D {
    let varies = localize(D::as_duals(&parameters));
    primitive_of(parameters, |p| {
        let (mut gradient, mut hessian) = ([0.0; N], [[0.0; N]; N]);
        let in_z = |z: f64| {
            equation(
                HyperDual64::new(z, 1.0, 1.0, 0.0),
                p.map(HyperDual64::from_re),
            )
        };
        let Some((z, slope)) = polish(in_z, search(p)) else {
            return (f64::NAN, gradient, hessian);
        };
        // The equation along the parameters i and j, with z following at the given slopes.
        let along = |[i, j]: [usize; 2], [a, b]: [f64; 2]| {
            let seed = |k: usize| HyperDual64::new(p[k], f64::from(k == i), f64::from(k == j), 0.0);
            equation(HyperDual64::new(z, a, b, 0.0), std::array::from_fn(seed))
        };
        for i in (0..N).filter(|_| varies) {
            gradient[i] = -along([i, i], [0.0; 2]).eps1 / slope;
            for j in 0..=i {
                hessian[i][j] = -along([i, j], [gradient[i], gradient[j]]).eps1eps2 / slope;
            }
        }
        (z, gradient, hessian)
    })
}

/// The simple root that Newton steps reach from `z`, and the slope there.
fn polish(equation: impl Fn(f64) -> HyperDual64, mut z: f64) -> Option<(f64, f64)> {
    let (mut at, mut has_settled) = (equation(z), false);
    for _ in 0..POLISHING_STEPS {
        let next = Some(z - at.re / at.eps1).filter(|next| next.is_finite())?;
        let there = equation(next);
        has_settled = (there.eps1 - at.eps1).abs() < SETTLED_SLOPE * at.eps1.abs();
        if there.re.abs() < at.re.abs() {
            (z, at) = (next, there);
        } else {
            break;
        }
    }
    has_settled.then_some((z, at.eps1))
}
