//! Functions that the user computes in `f64`.

use super::argument::Argument;
use crate::engine::expansion::{
    increment, linear_term, localize, peek, quadratic_term, unknown_remainder,
};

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
    D::of_dual(varying().map(term).sum::<D::AsDual>() + unknown_remainder(&h) + value)
}
