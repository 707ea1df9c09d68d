//! The functions that are rows of the table of operations.

use num_dual::{DualNum, DualStruct};

use super::argument::Argument;
use crate::engine::expansion::cast;
use crate::engine::ops::{Rule, higher, rule};
use crate::engine::record::Tracer;

/// An operation of the table: as one node if `D` is the recording number.
#[inline(always)]
fn apply<R: Rule, D: Argument>(z: D) -> D {
    let node = cast::<D, Tracer>(&z).and_then(|z| cast(&z.unary::<R>()));
    node.unwrap_or_else(|| D::of_dual(R::dual(D::to_dual(z))))
}

/// The same for an operation on two numbers. `otherwise` computes it for any other `D`.
#[inline(always)]
fn apply_to_pair<R: Rule, D: Argument>(
    a: D,
    b: D,
    otherwise: impl FnOnce(D::AsDual, D::AsDual) -> D::AsDual,
) -> D {
    let traced = cast::<D, Tracer>(&a).zip(cast::<D, Tracer>(&b));
    let node = traced.and_then(|(a, b)| cast(&a.binary::<R>(b)));
    node.unwrap_or_else(|| D::of_dual(otherwise(D::to_dual(a), D::to_dual(b))))
}

/// ln B as its Taylor polynomial, of the order of `D`.
#[inline]
fn dual_ln_beta<D: DualNum<Primitive = f64>>(a: D, b: D) -> D {
    let at = [a.re(), b.re()];
    let jet = rule::LnBeta::jet(at[0], at[1]);
    if !jet.value.is_finite() || D::NDERIV == 0 {
        return jet.value.into();
    }
    let (h, k) = (a - at[0], b - at[1]);
    let by_a = h.clone() * (0.5 * jet.aa) + k.clone() * jet.ab + jet.a;
    let quadratic = by_a * h.clone() + (k.clone() * (0.5 * jet.bb) + jet.b) * k.clone() + jet.value;
    if D::NDERIV <= 2 {
        return quadratic;
    }
    let of_ln_gamma =
        |h: D, at: f64| higher::taylor_remainder(h, |order| higher::ln_gamma(at, order));
    quadratic - of_ln_gamma(h.clone() + &k, at[0] + at[1])
        + of_ln_gamma(h, at[0])
        + of_ln_gamma(k, at[1])
}

/// ln(1 + eᶻ). The logistic loss of a margin m is `softplus(-m)`.
///
/// ```
/// assert_eq!(sgn::math::softplus(1000.0), 1000.0);
/// ```
#[inline]
pub fn softplus<D: Argument>(z: D) -> D {
    apply::<rule::Softplus, D>(z)
}

/// 1/(1 + e⁻ᶻ).
#[inline]
pub fn sigmoid<D: Argument>(z: D) -> D {
    apply::<rule::Sigmoid, D>(z)
}

/// ln σ(z), the log-probability of a logit z.
#[inline]
pub fn log_sigmoid<D: Argument>(z: D) -> D {
    D::of_dual(-softplus(-D::to_dual(z)))
}

/// ln Σ exp(zᵢ); −∞ for no arguments. Arguments at −∞ add nothing.
///
/// ```
/// assert_eq!(sgn::math::log_sum_exp(&[2000.0, 0.0, f64::NEG_INFINITY]), 2000.0);
/// ```
#[inline]
pub fn log_sum_exp<D: Argument>(z: &[D]) -> D {
    let z = D::as_duals(z);
    // Any constant shift m gives the same function: m + ln Σ exp(zᵢ − m).
    if let Some(traced) = traced_log_sum_exp(z) {
        return D::of_dual(traced);
    }
    let shift = z
        .iter()
        .fold(f64::MIN, |most, z| most.max(z.re()))
        .min(f64::MAX);
    let terms = z.iter().filter(|z| z.re() != f64::NEG_INFINITY);
    D::of_dual(
        terms
            .map(|z| (z.clone() - shift).exp())
            .sum::<D::AsDual>()
            .ln()
            + shift,
    )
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

/// ln |Γ(z)|, so that ln n! is `ln_gamma(n + 1)`. It is ∞ at 0, −1, −2, …
///
/// ```
/// assert!((sgn::math::ln_gamma(5.0) - 24f64.ln()).abs() < 1e-15);
/// ```
#[inline]
pub fn ln_gamma<D: Argument>(z: D) -> D {
    apply::<rule::LnGamma, D>(z)
}

/// ψ(z), the derivative of [`ln_gamma`]. It is NaN at 0, −1, −2, …
#[inline]
pub fn digamma<D: Argument>(z: D) -> D {
    apply::<rule::Digamma, D>(z)
}

/// The error function.
#[inline]
pub fn erf<D: Argument>(z: D) -> D {
    apply::<rule::Erf, D>(z)
}

/// 1 − erf z, without the cancellation.
#[inline]
pub fn erfc<D: Argument>(z: D) -> D {
    apply::<rule::Erfc, D>(z)
}

/// Φ(z), the probability that a standard normal variable is below z.
#[inline]
pub fn normal_cdf<D: Argument>(z: D) -> D {
    apply::<rule::Cdf, D>(z)
}

/// ln Φ(z), which stays finite where Φ(z) underflows. A probit loss is `-normal_log_cdf(margin)`.
///
/// ```
/// assert!((sgn::math::normal_log_cdf(-100.0f64) + 5005.524208694205).abs() < 1e-9);
/// ```
#[inline]
pub fn normal_log_cdf<D: Argument>(z: D) -> D {
    apply::<rule::LogCdf, D>(z)
}

/// (eᶻ − 1)/z, and 1 at 0. The Box–Cox transform of y is `exp_rel(λ * ln y) * ln y`, with no special case.
#[inline]
pub fn exp_rel<D: Argument>(z: D) -> D {
    apply::<rule::ExpRel, D>(z)
}

/// ln B(a, b) = ln Γ(a) + ln Γ(b) − ln Γ(a + b), without the cancellation. It is NaN unless both are positive.
#[inline]
pub fn ln_beta<D: Argument>(a: D, b: D) -> D {
    apply_to_pair::<rule::LnBeta, D>(a, b, dual_ln_beta)
}

/// The larger of two numbers; `a` if they are equal. As for `f64`, a NaN gives way to a number.
#[inline]
pub fn max<D: Argument>(a: D, b: D) -> D {
    apply_to_pair::<rule::Max, D>(
        a,
        b,
        |a, b| if a.re().max(b.re()) == a.re() { a } else { b },
    )
}

/// The smaller of two numbers; `a` if they are equal. As for `f64`, a NaN gives way to a number.
#[inline]
pub fn min<D: Argument>(a: D, b: D) -> D {
    apply_to_pair::<rule::Min, D>(
        a,
        b,
        |a, b| if a.re().min(b.re()) == a.re() { a } else { b },
    )
}

/// The nearest number to `z` from `low` to `high`. It is NaN if `z` or an end is, or the ends are crossed.
#[inline]
pub fn clamp<D: Argument>(z: D, low: f64, high: f64) -> D {
    let z = D::to_dual(z);
    D::of_dual(if low <= high {
        // A NaN fails both conditions, and so comes through.
        select(
            z.clone() - high,
            high.into(),
            select(-z.clone() + low, low.into(), z),
        )
    } else {
        f64::NAN.into()
    })
}

/// `a` where `condition` > 0, and else `b`. The other may be NaN, and does no harm.
///
/// Under [`Traced`](crate::Traced), a root of exactly 0 in the other still spoils the gradient at
/// that one point.
///
/// ```
/// use sgn::math::select;
///
/// // x·ln x, with its limit at 0.
/// fn entropy<D: sgn::Real>(x: D) -> D {
///     select(x, x * x.ln(), D::from(0.0))
/// }
/// assert_eq!(entropy(0.0), 0.0);
/// ```
#[inline]
pub fn select<D: Argument>(condition: D, a: D, b: D) -> D {
    let traced = || cast(&cast::<D, Tracer>(&condition)?.select(cast(&a)?, cast(&b)?));
    traced().unwrap_or_else(|| {
        if D::as_dual(&condition).re() > 0.0 {
            a
        } else {
            b
        }
    })
}

/// Huber's loss: r²/2 up to |r| = `threshold`, and linear beyond. It is NaN for a negative threshold.
#[inline]
pub fn huber<D: Argument>(r: D, threshold: f64) -> D {
    apply_to_pair::<rule::Huber, D>(r, D::of_dual(threshold.into()), |r, _| match r.re() {
        _ if threshold.is_nan() || threshold < 0.0 => f64::NAN.into(),
        at if at.abs() <= threshold => r.clone() * r * 0.5,
        at => (r - 0.5 * threshold.copysign(at)) * threshold.copysign(at),
    })
}
