//! The error function and the normal distribution. The values of erf and erfc are libm's.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

use super::gamma::LN_ROOT_TAU;

/// Below this argument, ln Φ comes from a continued fraction of so many terms.
const TAIL: (f64, u8) = (-5.0, 32);

/// The first two derivatives of `sign`·erf.
#[inline]
pub(super) fn erf_slopes(a: f64, sign: f64) -> (f64, f64) {
    let slope = sign * FRAC_2_SQRT_PI * (-a * a).exp();
    (slope, if slope == 0.0 { 0.0 } else { -2.0 * a * slope })
}

#[inline]
pub(super) fn cdf(a: f64) -> f64 {
    0.5 * libm::erfc(-FRAC_1_SQRT_2 * a)
}

/// The first two derivatives of Φ.
#[inline]
pub(super) fn density(a: f64) -> (f64, f64) {
    let density = (-0.5 * a * a - LN_ROOT_TAU).exp();
    (density, if density == 0.0 { 0.0 } else { -a * density })
}

/// a + φ(a)/Φ(a) in the lower tail, where the sum would cancel: Laplace's 1/(t + 2/(t + 3/…)).
fn excess(a: f64) -> f64 {
    (1..=TAIL.1)
        .rev()
        .fold(0.0, |rest, k| f64::from(k) / (rest - a))
}

#[inline]
pub(super) fn log_cdf(a: f64) -> f64 {
    match a {
        0.0.. => (-cdf(-a)).ln_1p(),
        _ if a < TAIL.0 => -0.5 * a * a - LN_ROOT_TAU - (excess(a) - a).ln(),
        _ => cdf(a).ln(),
    }
}

/// The first two derivatives of y = ln Φ(a).
#[inline]
pub(super) fn log_cdf_slopes(a: f64, y: f64) -> (f64, f64) {
    if a < TAIL.0 {
        let excess = excess(a);
        return (excess - a, -(excess - a) * excess);
    }
    let hazard = (-0.5 * a * a - LN_ROOT_TAU - y).exp();
    (
        hazard,
        if hazard == 0.0 {
            0.0
        } else {
            -hazard * (a + hazard)
        },
    )
}
