//! The bound of this module's functions.

use num_dual::DualNum;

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
