//! The scalar formulas that are too long for a row of the table. In each, y is the value.

use std::f64::consts::LN_2;

use num_dual::DualNum;

/// σ(a), σ′(a) and σ″(a), given `tail` = exp(−|a|).
#[inline(always)]
pub(super) fn sigmoid_from_tail(a: f64, tail: f64) -> [f64; 3] {
    let large = 1.0 / (1.0 + tail);
    let small = tail * large;
    let (value, complement) = if a >= 0.0 {
        (large, small)
    } else {
        (small, large)
    };
    [value, large * small, large * small * (complement - value)]
}

#[inline(always)]
pub(super) fn sigmoid(a: f64) -> [f64; 3] {
    sigmoid_from_tail(a, (-a.abs()).exp())
}

#[inline(always)]
pub(super) fn softplus(a: f64) -> [f64; 3] {
    let tail = (-a.abs()).exp();
    let [slope, second, _] = sigmoid_from_tail(a, tail);
    [a.max(0.0) + tail.ln_1p(), slope, second]
}

#[inline]
pub(super) fn dual_sigmoid<D: DualNum<Primitive = f64>>(z: D) -> D {
    if z > 0.0 {
        return ((-z).exp() + 1.0).recip();
    }
    let odds = z.exp();
    odds.clone() / (odds + 1.0)
}

#[inline]
pub(super) fn dual_softplus<D: DualNum<Primitive = f64>>(z: D) -> D {
    if z > 0.0 {
        (-z.clone()).exp().ln_1p() + z
    } else {
        z.exp().ln_1p()
    }
}

#[inline(always)]
pub(super) fn cube_root(a: f64, y: f64) -> (f64, f64) {
    let slope = 1.0 / (3.0 * y * y);
    (slope, -2.0 / 3.0 * slope / a)
}

#[inline(always)]
pub(super) fn logarithm(of: f64, ln_base: f64) -> (f64, f64) {
    let slope = 1.0 / (of * ln_base);
    (slope, -slope * slope * ln_base)
}

/// For φ′ = 1/`root` with root² = ±1 ± a², whose φ″ is `sign`·a·φ′³.
#[inline(always)]
pub(super) fn inverse_root(a: f64, root: f64, sign: f64) -> (f64, f64) {
    let slope = 1.0 / root;
    (slope, sign * (a * slope) * slope * slope)
}

/// For φ′ = 1/`quadratic`, whose φ″ is c·a·φ′².
#[inline(always)]
pub(super) fn inverse_tangent(a: f64, quadratic: f64, c: f64) -> (f64, f64) {
    let slope = 1.0 / quadratic;
    (slope, times(slope, || c * (a * slope)))
}

/// 1 − tanh² cancels to 0 long before sech² underflows.
#[inline(always)]
pub(super) fn hyperbolic_tangent(a: f64, y: f64) -> (f64, f64) {
    let slope = a.cosh().recip().powi(2);
    (slope, -2.0 * y * slope)
}

#[inline(always)]
pub(super) fn quotient(b: f64, y: f64) -> [f64; 5] {
    let (inverse, by_b) = (1.0 / b, -y / b);
    [
        inverse,
        0.0,
        by_b,
        -2.0 * by_b * inverse,
        -inverse * inverse,
    ]
}

pub(super) fn angle(a: f64, b: f64) -> [f64; 5] {
    let radius = a.hypot(b);
    let (by_a, by_b) = (b / radius / radius, -a / radius / radius);
    let aa = 2.0 * by_a * by_b;
    [by_a, aa, by_b, -aa, (by_b - by_a) * (by_b + by_a)]
}

pub(super) fn hypotenuse(a: f64, b: f64, y: f64) -> [f64; 5] {
    let (cos, sin) = (a / y, b / y);
    [cos, sin * sin / y, sin, cos * cos / y, -cos * sin / y]
}

/// c·factor, which is 0 for c = 0 even where the factor is infinite.
#[inline(always)]
fn times(c: f64, factor: impl FnOnce() -> f64) -> f64 {
    if c == 0.0 { 0.0 } else { c * factor() }
}

/// Beyond this power, repeated squaring loses accuracy.
pub(super) const MOST_SQUARED: i32 = 16;

#[inline]
pub(super) fn powi(a: f64, n: f64) -> f64 {
    match n as i32 {
        1 => a,
        2 => a * a,
        3 => a * a * a,
        4 => (a * a) * (a * a),
        small @ 0..=MOST_SQUARED => a.powi(small),
        _ => {
            let inverse = (-f64::from(MOST_SQUARED)..0.0)
                .contains(&n)
                .then(|| a.powi(-n as i32));
            inverse
                .filter(|inverse| inverse.is_normal())
                .map_or_else(|| a.powf(n), f64::recip)
        }
    }
}

#[inline(always)]
pub(super) fn integer_power(a: f64, n: f64) -> (f64, f64) {
    (
        times(n, || powi(a, n - 1.0)),
        times(n * (n - 1.0), || powi(a, n - 2.0)),
    )
}

#[inline]
pub(super) fn real_power(a: f64, b: f64, y: f64) -> (f64, f64) {
    let slope = b * (y / a);
    if y.is_normal() && slope.is_normal() {
        return (slope, (b - 1.0) * slope / a);
    }
    (
        times(b, || a.powf(b - 1.0)),
        times(b * (b - 1.0), || a.powf(b - 2.0)),
    )
}

pub(super) fn general_power(a: f64, b: f64, y: f64) -> [f64; 5] {
    let (by_a, aa) = real_power(a, b, y);
    // aᵇ·ln a tends to 0 with a.
    let by_b = times(y, || a.ln());
    let ab = times(a.powf(b - 1.0), || 1.0 + b * a.ln());
    [by_a, aa, by_b, times(by_b, || a.ln()), ab]
}

/// Below this argument the closed forms of (eᵃ − 1)/a cancel, and so many terms of its series are exact.
pub(super) const EXP_REL_SERIES: (f64, u8) = (1.0, 20);

/// The derivative of order n of (eᵃ − 1)/a, as Σ aᵏ/(k!·(k + n + 1)).
#[inline]
pub(super) fn exp_rel_series(a: f64, n: f64) -> f64 {
    (0..EXP_REL_SERIES.1)
        .rev()
        .map(f64::from)
        .fold(0.0, |sum, k| sum * a / (k + 1.0) + (k + n + 1.0).recip())
}

/// (eᵃ − 1)/a, with two derivatives.
pub(super) fn exp_rel(a: f64) -> [f64; 3] {
    if a.abs() < EXP_REL_SERIES.0 {
        return [0.0, 1.0, 2.0].map(|n| exp_rel_series(a, n));
    } else if a == f64::INFINITY {
        return [a; 3];
    }
    // eᵃ/a in two factors, since eᵃ overflows first.
    let leading = (0.5 * a).exp() / a * (0.5 * a).exp();
    let value = leading - a.recip();
    let slope = leading - value / a;
    [value, slope, leading - 2.0 * (slope / a)]
}

/// Huber's loss, with its two derivatives. It is NaN for a negative threshold k.
#[inline(always)]
pub(super) fn huber(a: f64, k: f64) -> [f64; 3] {
    let is_inside = a.abs() <= k;
    let slope = if is_inside { a } else { k.copysign(a) };
    [
        if k >= 0.0 {
            slope * (a - 0.5 * slope)
        } else {
            f64::NAN
        },
        slope,
        f64::from(is_inside),
    ]
}

/// Huber's loss of √a, with its two derivatives by a. Unlike the root, it is smooth at 0.
#[inline(always)]
pub(super) fn root_huber(a: f64, k: f64) -> [f64; 3] {
    let root = a.sqrt();
    if root <= k {
        [0.5 * a, 0.5, 0.0]
    } else {
        [k * (root - 0.5 * k), 0.5 * k / root, -0.25 * k / root / a]
    }
}

/// The partials of an operation whose value is a if `takes_a`, and else b.
#[inline(always)]
pub(super) fn choice(takes_a: bool) -> [f64; 5] {
    [f64::from(takes_a), 0.0, f64::from(!takes_a), 0.0, 0.0]
}

/// Past this size, a² + 1 rounds to a², and the standard library's forms can overflow.
const HUGE: f64 = 1e100;

pub(super) fn asinh(a: f64) -> f64 {
    if a.abs() > HUGE {
        (a.abs().ln() + LN_2).copysign(a)
    } else {
        a.asinh()
    }
}

pub(super) fn acosh(a: f64) -> f64 {
    if a > HUGE { a.ln() + LN_2 } else { a.acosh() }
}

/// Below this argument the closed form of jₙ cancels, and 14 terms of its series are exact.
const BESSEL_SERIES_LIMIT: f64 = 2.0;

/// The spherical Bessel function jₙ, n ≤ 2, with two derivatives.
pub(super) fn spherical_bessel(order: i32, a: f64) -> [f64; 3] {
    let n = f64::from(order);
    if a.abs() < BESSEL_SERIES_LIMIT {
        // jₙ(a) = Σₖ (−1/2)ᵏ a^(n+2k) / (k!·(2n + 2k + 1)!!)
        let mut coefficient = [1.0, 1.0 / 3.0, 1.0 / 15.0][order as usize];
        let mut sums = [0.0; 3];
        for k in 0..14 {
            let (power, p) = (order + 2 * k, f64::from(order + 2 * k));
            sums[0] += coefficient * a.powi(power);
            sums[1] += coefficient * p * a.powi((power - 1).max(0));
            sums[2] += coefficient * p * (p - 1.0) * a.powi((power - 2).max(0));
            coefficient *= -0.5 / (f64::from(k + 1) * (2.0 * n + f64::from(2 * k + 3)));
        }
        return sums;
    }
    let (sin, cos) = a.sin_cos();
    let (mut below, mut value) = (cos / a, sin / a);
    for k in 0..order {
        (below, value) = (value, f64::from(2 * k + 1) / a * value - below);
    }
    let slope = below - (n + 1.0) / a * value;
    // Bessel's equation gives the second derivative.
    [
        value,
        slope,
        -2.0 / a * slope - (1.0 - n * (n + 1.0) / a / a) * value,
    ]
}
