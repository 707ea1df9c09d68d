//! φ, φ′ and φ″ of the costly operations, in forms that vectorise.

use super::jet::Jet;
use super::{elementary, special};

#[inline(always)]
pub(super) fn exp(a: f64) -> [f64; 3] {
    let value = elementary::exp(a);
    let slope = if value.is_finite() { value } else { 0.0 };
    [value, slope, slope]
}

#[inline(always)]
pub(super) fn softplus(a: f64) -> [f64; 3] {
    let tail = elementary::exp(-a.abs());
    let [slope, second, _] = special::sigmoid_from_tail(a, tail);
    let ramp = if a > 0.0 { a } else { 0.0 };
    [ramp + elementary::ln_1p_unit(tail), slope, second]
}

#[inline(always)]
pub(super) fn sigmoid(a: f64) -> [f64; 3] {
    special::sigmoid_from_tail(a, elementary::exp(-a.abs()))
}

#[inline(always)]
pub(super) fn tanh(a: f64) -> [f64; 3] {
    let (tail, complement) = elementary::exp_and_complement(-2.0 * a.abs());
    let inverse = 1.0 / (1.0 + tail);
    let (value, slope) = (
        (complement * inverse).copysign(a),
        4.0 * tail * inverse * inverse,
    );
    [value, slope, -2.0 * value * slope]
}

/// Whether [`ln`] is right at `a`.
#[inline(always)]
pub(super) fn suits_ln(a: f64) -> bool {
    (f64::MIN_POSITIVE..=f64::MAX).contains(&a)
}

#[inline(always)]
pub(super) fn ln(a: f64) -> [f64; 3] {
    let slope = 1.0 / a;
    [elementary::ln_normal(a), slope, -slope * slope]
}

/// Whether [`exp_m1`] is right at `a`.
#[inline(always)]
pub(super) fn suits_exp_m1(a: f64) -> bool {
    a <= 700.0
}

#[inline(always)]
pub(super) fn exp_m1(a: f64) -> [f64; 3] {
    let (exp, complement) = elementary::exp_and_complement(a);
    [complement.copysign(a), exp, exp]
}

/// It is right where [`ln`] is at 1 + a. The rounding error of that sum comes back through the slope.
#[inline(always)]
pub(super) fn ln_1p(a: f64) -> [f64; 3] {
    let [value, slope, second] = ln(1.0 + a);
    let lost = a - ((1.0 + a) - 1.0);
    [(value + lost * slope).copysign(a), slope, second]
}

/// Whether [`power`] is right: aᵇ and its derivatives are far from overflow and underflow.
#[inline(always)]
pub(super) fn suits_power(a: f64, b: f64) -> bool {
    let (exponent, _) = elementary::exponent_and_mantissa(a);
    suits_ln(a) & ((b.abs() + 2.0) * (exponent.abs() + 1.0) <= 900.0)
}

/// aᵇ, with its partials by a, aa, b, bb and ab.
#[inline(always)]
pub(super) fn power(a: f64, b: f64) -> Jet {
    let ((value, ln), inverse) = (elementary::power_and_ln(a, b), 1.0 / a);
    let (lower, by_b) = (value * inverse, value * ln);
    let aa = (b - 1.0) * b * lower * inverse;
    Jet::new(
        value,
        [b * lower, aa, by_b, by_b * ln, lower * (1.0 + b * ln)],
    )
}

/// The same, with b constant.
#[inline(always)]
pub(super) fn real_power(a: f64, b: f64) -> [f64; 3] {
    let jet = power(a, b);
    [jet.value, jet.a, jet.aa]
}

/// Whether [`sin`] and [`cos`] are right at `a`.
#[inline(always)]
pub(super) fn suits_sine(a: f64) -> bool {
    a.abs() <= elementary::LARGEST_ANGLE
}

#[inline(always)]
pub(super) fn sin(a: f64) -> [f64; 3] {
    let (sin, cos) = elementary::sin_cos(a);
    [sin, cos, -sin]
}

#[inline(always)]
pub(super) fn cos(a: f64) -> [f64; 3] {
    let (sin, cos) = elementary::sin_cos(a);
    [cos, -sin, -cos]
}
