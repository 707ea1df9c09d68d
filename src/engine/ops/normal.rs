//! The error function and the normal distribution. The values of erf and erfc are libm's.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI, SQRT_2};

use super::elementary;
use super::gamma::LN_ROOT_TAU;

/// Below this argument, ln Φ comes from a continued fraction of so many terms.
pub(super) const TAIL: (f64, u8) = (-5.0, 32);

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
    continued_fraction(a, 1)
}

/// The same from its term k on, which is m⁽ᵏ⁾/m⁽ᵏ⁻¹⁾ for m = Φ/φ.
pub(super) fn continued_fraction(a: f64, k: u8) -> f64 {
    (k..k + TAIL.1)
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

/// Up to this |a|, [`vector_cdf`] and [`vector_log_cdf`] keep twelve digits. The error functions reach
/// as many standard deviations.
pub(super) const VECTOR_REACH: f64 = 30.0;
pub(super) const ERF_REACH: f64 = VECTOR_REACH * FRAC_1_SQRT_2;

/// The density of the standard normal distribution at 0.
const PEAK: f64 = 0.5 * FRAC_2_SQRT_PI * FRAC_1_SQRT_2;

/// Below this |a|, 1 − erfc would cancel, and erf(a)/a is the series in a² after it.
const ERF_SERIES_REACH: f64 = 0.75;
const ERF_SERIES: [f64; 16] = {
    let (mut series, mut term, mut n) = ([0.0; 16], FRAC_2_SQRT_PI, 0);
    while n < 16 {
        series[n] = term / (2 * n + 1) as f64;
        n += 1;
        term /= -(n as f64);
    }
    series
};

/// (t + 5)·Φ(−t)·exp(t²/2) in powers of (t − 5)/(t + 5): a Chebyshev fit for 0 ≤ t ≤ 32, good to 1e-17.
const SCALED_TAIL: [f64; 22] = [
    0.769193049750063,
    -0.6653825028900568,
    0.4953056159699759,
    -0.31353315667128967,
    0.16502036617042026,
    -0.06911863870674928,
    0.020795066798938514,
    -0.002993376764725968,
    -0.0007978693858745735,
    0.0005448990250614294,
    -5.937582270369323e-05,
    -4.976266659976679e-05,
    1.6681638601937398e-05,
    3.9806377331484925e-06,
    -2.7704188509937604e-06,
    -3.3658747894842336e-07,
    4.349619751189967e-07,
    4.3005145604722275e-08,
    -6.741470641861932e-08,
    -1.0470544947190024e-08,
    7.997622043486796e-09,
    2.3349663110937873e-09,
];

/// Φ(−t)·exp(t²/2), for t ≥ 0.
#[inline(always)]
fn scaled_tail(t: f64) -> f64 {
    let inverse = 1.0 / (t + 5.0);
    inverse * elementary::polynomial((t - 5.0) * inverse, SCALED_TAIL)
}

/// exp(−c·a²) for a power of two c, without the rounding error of the square.
#[inline(always)]
fn bell(c: f64, a: f64) -> f64 {
    let (square, lost) = elementary::two_product(a, a);
    let rounded = elementary::exp(-c * square);
    rounded - rounded * (c * lost)
}

/// Φ with its two derivatives, and no branches.
#[inline(always)]
pub(super) fn vector_cdf(a: f64) -> [f64; 3] {
    let bell = bell(0.5, a);
    let tail = bell * scaled_tail(a.abs());
    [
        if a < 0.0 { tail } else { 1.0 - tail },
        PEAK * bell,
        -a * PEAK * bell,
    ]
}

/// erfc |a|, and the two derivatives of erf at a.
#[inline(always)]
fn erf_tail(a: f64) -> [f64; 3] {
    let bell = bell(1.0, a);
    let slope = FRAC_2_SQRT_PI * bell;
    [
        2.0 * bell * scaled_tail(SQRT_2 * a.abs()),
        slope,
        -2.0 * a * slope,
    ]
}

#[inline(always)]
pub(super) fn vector_erfc(a: f64) -> [f64; 3] {
    let [tail, slope, second] = erf_tail(a);
    [if a < 0.0 { 2.0 - tail } else { tail }, -slope, -second]
}

#[inline(always)]
pub(super) fn vector_erf(a: f64) -> [f64; 3] {
    let [tail, slope, second] = erf_tail(a);
    let (near, far) = (
        a * elementary::polynomial(a * a, ERF_SERIES),
        (1.0 - tail).copysign(a),
    );
    [
        if a.abs() < ERF_SERIES_REACH {
            near
        } else {
            far
        },
        slope,
        second,
    ]
}

/// ln Φ with its two derivatives, and no branches.
#[inline(always)]
pub(super) fn vector_log_cdf(a: f64) -> [f64; 3] {
    let (scaled, exponent) = (scaled_tail(a.abs()), -0.5 * a * a);
    // Φ is below·exp(exponent) for a < 0, and else it is `below`, rounded by `lost`.
    let bell = if a < 0.0 {
        1.0
    } else {
        elementary::exp(exponent)
    };
    let tail = bell * scaled;
    let below = if a < 0.0 { tail } else { 1.0 - tail };
    let (lost, inverse) = ((1.0 - below) - tail, 1.0 / below);
    let rest = if a < 0.0 { exponent } else { lost * inverse };
    let hazard = PEAK * bell * inverse;
    [
        elementary::ln_normal(below) + rest,
        hazard,
        -hazard * (a + hazard),
    ]
}
