//! Stable forms of the functions that statistical models are made of.
//!
//! Each is finite, with finite derivatives, wherever its exact value is. Under
//! [`Traced`](crate::Traced) none makes a comparison, so none causes a new recording.

use std::any::Any;

use num_dual::DualNum;

use crate::engine::ops::{Rule, rule};
use crate::engine::record::Tracer;

#[inline(always)]
fn cast<A: 'static, B: Clone + 'static>(number: &A) -> Option<B> {
    (number as &dyn Any).downcast_ref().cloned()
}

/// An operation of the table: as one node if `D` is the recording number.
#[inline(always)]
fn apply<R: Rule, D: DualNum<Primitive = f64>>(z: D) -> D {
    let node = cast::<D, Tracer>(&z).and_then(|z| cast(&z.unary::<R>()));
    node.unwrap_or_else(|| R::dual(z))
}

/// ln(1 + eᶻ). The logistic loss of a margin m is `softplus(-m)`.
///
/// ```
/// assert_eq!(sgn::math::softplus(1000.0), 1000.0);
/// ```
#[inline]
pub fn softplus<D: DualNum<Primitive = f64>>(z: D) -> D {
    apply::<rule::Softplus, D>(z)
}

/// 1/(1 + e⁻ᶻ).
#[inline]
pub fn sigmoid<D: DualNum<Primitive = f64>>(z: D) -> D {
    apply::<rule::Sigmoid, D>(z)
}

/// ln σ(z), the log-probability of a logit z.
#[inline]
pub fn log_sigmoid<D: DualNum<Primitive = f64>>(z: D) -> D {
    -softplus(-z)
}

/// ln Σ exp(zᵢ); −∞ for no arguments. Arguments at −∞ add nothing.
///
/// ```
/// assert_eq!(sgn::math::log_sum_exp(&[2000.0, 0.0, f64::NEG_INFINITY]), 2000.0);
/// ```
#[inline]
pub fn log_sum_exp<D: DualNum<Primitive = f64>>(z: &[D]) -> D {
    // Any constant shift m gives the same function: m + ln Σ exp(zᵢ − m).
    if let Some(traced) = traced_log_sum_exp(z) {
        return traced;
    }
    let shift = z
        .iter()
        .fold(f64::MIN, |most, z| most.max(z.re()))
        .min(f64::MAX);
    let terms = z.iter().filter(|z| z.re() != f64::NEG_INFINITY);
    terms.map(|z| (z.clone() - shift).exp()).sum::<D>().ln() + shift
}

#[inline]
fn traced_log_sum_exp<D: DualNum>(z: &[D]) -> Option<D> {
    cast::<D, Tracer>(z.first()?)?;
    if let [only] = z {
        return Some(only.clone());
    }
    let z = || z.iter().filter_map(cast::<D, Tracer>);
    let shift = z().reduce(|most, z| most.binary::<rule::Shift>(z))?;
    // The terms are made first, so that their sum is one row.
    let terms: Vec<Tracer> = z().map(|z| z.binary::<rule::ExpBelow>(shift)).collect();
    cast(&(terms.iter().sum::<Tracer>().unary::<rule::LnTotal>() + shift))
}
