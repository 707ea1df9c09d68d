//! Scalar functions whose textbook formulas cancel or overflow.

use std::f64::consts::LN_2;

/// σ(a), σ′(a) and σ″(a), given `tail` = exp(−|a|).
#[inline(always)]
pub(super) fn sigmoid(a: f64, tail: f64) -> [f64; 3] {
    let large = 1.0 / (1.0 + tail);
    let small = tail * large;
    let (value, complement) = if a >= 0.0 {
        (large, small)
    } else {
        (small, large)
    };
    [value, large * small, large * small * (complement - value)]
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

/// The spherical Bessel function jₙ, n ≤ 2, with two derivatives.
pub(super) fn spherical_bessel(order: i32, a: f64) -> [f64; 3] {
    let n = f64::from(order);
    if a.abs() < 2.0 {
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
