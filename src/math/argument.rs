//! The bound of this module's functions, and the value of a number under it.

use num_dual::{DualNum, DualStruct};

/// What the functions of [`math`](crate::math) take: any `DualNum<Primitive = f64>`.
///
/// [`Number`](crate::Number) implies this in place of `DualNum`, whose methods have the same names
/// as nalgebra's. Bound your own functions by [`Real`](crate::Real) or `Number`.
pub trait Argument: nalgebra::Scalar {
    /// Always `Self`.
    #[doc(hidden)]
    type AsDual: DualNum<Primitive = f64>;

    #[doc(hidden)]
    fn to_dual(number: Self) -> Self::AsDual;

    #[doc(hidden)]
    fn as_dual(number: &Self) -> &Self::AsDual;

    #[doc(hidden)]
    fn as_duals(numbers: &[Self]) -> &[Self::AsDual];

    #[doc(hidden)]
    fn of_dual(number: Self::AsDual) -> Self;
}

impl<D: DualNum<Primitive = f64>> Argument for D {
    type AsDual = D;

    #[inline(always)]
    fn to_dual(number: D) -> D {
        number
    }

    #[inline(always)]
    fn as_dual(number: &D) -> &D {
        number
    }

    #[inline(always)]
    fn as_duals(numbers: &[D]) -> &[D] {
        numbers
    }

    #[inline(always)]
    fn of_dual(number: D) -> D {
        number
    }
}

/// A number without its derivatives, under any bound on `D`.
///
/// Use it for what f computes but should not be differentiated through, such as the size of an
/// adaptive step or the start of a search. Under [`Traced`](crate::Traced), f is then recorded again
/// wherever this number changes, so compare numbers as they are: `x > 0.0`.
///
/// ```
/// fn steps<D: sgn::Number>(time: D) -> usize {
///     (sgn::math::value(time) / 0.25).ceil() as usize
/// }
/// assert_eq!(steps(1.1), 5);
/// ```
#[inline]
pub fn value<D: Argument>(number: D) -> f64 {
    D::as_dual(&number).re()
}
