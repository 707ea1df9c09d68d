//! φ, φ′ and φ″ of the costly operations, in forms that vectorise.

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
