//! Lets a function that is computed in `f64` stand in f, as its Taylor polynomial at the point.
//!
//! That is exact to second order for any of num-dual's numbers. A recording with such a polynomial
//! is *local*: it gives the derivatives at its own point, and says nothing of any other.

use std::any::{Any, TypeId};
use std::f64::consts::PI;

use num_dual::{Dual2SVec64, DualNum, HyperDual64};

use super::direct::Tile;
use super::record::tape::TapeFault;
use super::record::{self, Tracer};

/// `number` as a `B`, if that is its type.
#[inline(always)]
pub(crate) fn cast<A: 'static, B: Clone + 'static>(number: &A) -> Option<B> {
    view(number).cloned()
}

#[inline(always)]
fn view<A: 'static, B: 'static>(number: &A) -> Option<&B> {
    (number as &dyn Any).downcast_ref()
}

fn is<A: 'static, B: 'static>() -> bool {
    TypeId::of::<A>() == TypeId::of::<B>()
}

/// Returns from the caller with `$body`, if `$number` is the `$tile` of a direct engine.
macro_rules! return_for_tiles {
    ($number:ty, |$tile:ident| $body:expr) => {
        return_for_tiles!($number, $tile, $body, HyperDual64, Dual2SVec64<2>, Dual2SVec64<4>, Dual2SVec64<8>, Dual2SVec64<16>)
    };
    ($number:ty, $tile:ident, $body:expr, $($each:ty),*) => {$(
        if is::<$number, $each>() {
            type $tile = $each;
            return $body;
        }
    )*};
}

/// The value of a number, with no guard. The caller must [`localize`] or guard what it does with it.
#[inline(always)]
pub(crate) fn peek<N: DualNum<Primitive = f64>>(number: &N) -> f64 {
    view(number).map_or_else(|| number.re(), Tracer::peek)
}

/// A number less its value: 0, with its derivatives. One that is not finite has none.
#[inline]
pub(crate) fn increment<N: DualNum<Primitive = f64>>(number: N) -> N {
    let value = peek(&number);
    if value.is_finite() {
        number - value
    } else {
        N::zero()
    }
}

/// Makes infinite each part of a number that is not 0. Unlike a product with ∞, it leaves the others 0.
fn overflowed<N: DualNum<Primitive = f64>>(number: N) -> N {
    number * f64::MAX * f64::MAX * f64::MAX
}

/// `slope`·h for an [`increment`] h. 0·∞ would spoil the value, so in a recording a root stands in for it.
pub(crate) fn linear_term<N: DualNum<Primitive = f64>>(h: &N, slope: f64) -> N {
    if slope.is_finite() {
        h.clone() * slope
    } else if is::<N, Tracer>() {
        h.sqrt() * 1f64.copysign(slope)
    } else {
        overflowed(h.clone()) * 1f64.copysign(slope)
    }
}

/// `coefficient`·h·k for two increments. As above, h^1.5 has the value 0, no slope, and infinite curvature.
pub(crate) fn quadratic_term<N: DualNum<Primitive = f64>>(h: &N, k: &N, coefficient: f64) -> N {
    if coefficient.is_finite() {
        h.clone() * coefficient * k.clone()
    } else if is::<N, Tracer>() {
        h.abs().powf(1.5)
    } else {
        overflowed(h.clone() * k.clone()) * 0.0
    }
}

/// Whether `N` is the recording number, or is built on it as `Dual2<Tracer>` is.
fn records<N: DualNum>() -> bool {
    is::<N, Tracer>() || (N::NDERIV > 2 && records::<N::InnerDual>())
}

/// What a polynomial of second order in some `arguments` leaves out: 0 to that order, and NaN beyond.
#[inline]
pub(crate) fn unknown_remainder<'a, N: DualNum<Primitive = f64>>(
    arguments: impl IntoIterator<Item = &'a N>,
) -> N {
    /// Its square underflows, even times the rounding error of a replay.
    const VANISHING: f64 = 1e-250;
    if N::NDERIV <= 2 {
        return N::zero();
    }
    // The weights are incommensurate, so that no changes cancel.
    let weighted = |(k, argument): (usize, &N)| increment(argument.clone()) / (PI + k as f64);
    let h: N = arguments.into_iter().enumerate().map(weighted).sum();
    if !records::<N>() {
        return overflowed(h.clone() * h.clone() * h) * 0.0;
    }
    // num-dual takes zᵖ as zᵖ⁻³·z³. So this records 0^1.5, which has no curvature, where f's Hessian
    // needs the third derivative; and 0^0.5, which has no slope, where its gradient does.
    let zero = (h * VANISHING).powi(2);
    zero.powf(if N::NDERIV == 3 { 4.5 } else { 3.5 })
}

/// Whether any of the `numbers` may carry derivatives. If so, their recording becomes local.
pub(crate) fn localize<'a, N: DualNum<Primitive = f64>>(
    numbers: impl IntoIterator<Item = &'a N>,
) -> bool {
    let mut numbers = numbers.into_iter();
    if is::<N, Tracer>() {
        return numbers.any(|number| view(number).is_some_and(Tracer::localize));
    }
    return_for_tiles!(N, |T| numbers
        .any(|number| view(number).is_some_and(T::varies)));
    N::NDERIV > 0
}

/// The `numbers` to first order, as their values plus Σ δₖ·tangentₖ. Returns the pairs (δₖ, tangentₖ), unless
/// they are more than `most`, or finding them means reading more than `budget` entries of a tape.
pub(crate) fn tangents<N: DualNum<Primitive = f64>>(
    numbers: &[&N],
    most: usize,
    budget: usize,
) -> Option<Vec<(N, Vec<f64>)>> {
    fn cast_all<A: 'static, N: Clone + 'static>(
        pairs: Vec<(A, Vec<f64>)>,
    ) -> Option<Vec<(N, Vec<f64>)>> {
        pairs
            .into_iter()
            .map(|(step, tangent)| Some((cast(&step)?, tangent)))
            .collect()
    }
    if is::<N, Tracer>() {
        return cast_all(record::tangents(
            numbers.iter().filter_map(|&number| view(number)),
            most,
            budget,
        )?);
    }
    return_for_tiles!(N, |T| cast_all(T::tangents(
        numbers.iter().filter_map(|&number| view(number))
    )));
    None
}

/// Ends the recording with a `fault`, and says whether `N` is the number that records.
pub(crate) fn refuse<N: 'static>(fault: TapeFault) -> bool {
    is::<N, Tracer>().then(|| record::fail(fault)).is_some()
}
