//! The derivatives of order n ≥ 3 of the special functions. Only nested numbers, such as `Dual2<D>`,
//! ask for them, so they are written to be short and not fast.

use std::f64::consts::SQRT_2;

use num_dual::DualNum;

use super::{gamma, normal, special};

/// Σ derivative(n)·hⁿ/n! over the orders from 3 on that `h` carries. Its value must be 0.
pub(crate) fn taylor_remainder<D: DualNum<Primitive = f64>>(
    h: D,
    derivative: impl Fn(u8) -> f64,
) -> D {
    let orders = (3..=D::NDERIV as u8).rev();
    let series = orders.fold(D::zero(), |sum, n| {
        (sum + derivative(n) / factorial(n)) * &h
    });
    series * &h * &h
}

fn factorial(n: u8) -> f64 {
    (1..=n).map(f64::from).product()
}

/// The derivative of order n of the normal density over that density, times `density`: (−1)ⁿ·Heₙ(a).
fn hermite(a: f64, n: u8, density: f64) -> f64 {
    let next = |(before, now): (f64, f64), k: u8| (now, -a * now - f64::from(k) * before);
    (0..n).fold((0.0, density), next).1
}

pub(super) fn cdf(a: f64, n: u8) -> f64 {
    hermite(a, n - 1, normal::density(a).0)
}

/// erf a = 2Φ(√2·a) − 1.
pub(super) fn erf(a: f64, n: u8) -> f64 {
    2.0 * SQRT_2.powi(n.into()) * cdf(SQRT_2 * a, n)
}

pub(super) fn erfc(a: f64, n: u8) -> f64 {
    -erf(a, n)
}

/// The derivatives of a logarithm follow from the ratios m⁽ᵏ⁾/m as cumulants do from moments. In the
/// lower tail those of m = Φ would cancel, so m is Φ/φ, whose logarithm differs by a quadratic.
pub(super) fn log_cdf(a: f64, n: u8) -> f64 {
    let hazard = normal::log_cdf_slopes(a, normal::log_cdf(a)).0;
    let moment = |k: u8| {
        if a < normal::TAIL.0 {
            (1..=k).map(|j| normal::continued_fraction(a, j)).product()
        } else {
            hermite(a, k - 1, hazard)
        }
    };
    let mut cumulants: Vec<f64> = Vec::new();
    for k in 1..=n {
        let choices = |j: u8| factorial(k - 1) / (factorial(j - 1) * factorial(k - j));
        let lower = (1..k)
            .zip(&cumulants)
            .map(|(j, cumulant)| choices(j) * cumulant * moment(k - j));
        cumulants.push(moment(k) - lower.sum::<f64>());
    }
    cumulants[usize::from(n) - 1]
}

/// Hurwitz's ζ(s, a) = Σ (a + k)⁻ˢ, by Euler and Maclaurin's formula.
fn zeta(s: u8, a: f64) -> f64 {
    if a <= 0.0 {
        // The sum over all whole k, of either sign, depends only on the fraction of a.
        let mirrored = zeta(s, a.floor() + 1.0 - a) - zeta(s, 1.0 - a);
        return match a - a.floor() {
            0.0 => f64::NAN,
            fraction => zeta(s, fraction) + (-1f64).powi(s.into()) * mirrored,
        };
    }
    let (power, s) = (-i32::from(s), f64::from(s));
    let shift = (gamma::LARGE + 2.0 * s) as u32;
    let head: f64 = (0..shift).map(|k| (a + f64::from(k)).powi(power)).sum();
    // The weight of B₂ₖ is s(s + 1)…(s + 2k − 2)/(2k)!.
    let weight = |n: f64| {
        (2..=n as u8)
            .map(f64::from)
            .map(|j| (s + j - 2.0) / j)
            .product()
    };
    let x = a + f64::from(shift);
    head + x.powi(power + 1)
        * ((s - 1.0).recip() + (0.5 + gamma::stirling(x.recip(), weight) / x) / x)
}

pub(crate) fn ln_gamma(a: f64, n: u8) -> f64 {
    (-1f64).powi(n.into()) * factorial(n - 1) * zeta(n, a)
}

pub(super) fn digamma(a: f64, n: u8) -> f64 {
    ln_gamma(a, n + 1)
}

/// That of (eᵃ − 1)/a is ∫₀¹ tⁿ·eᵃᵗ dt, and integrating by parts lowers n.
pub(super) fn exp_rel(a: f64, n: u8) -> f64 {
    if a.abs() < special::EXP_REL_SERIES.0 {
        return special::exp_rel_series(a, n.into());
    }
    let leading = (0.5 * a).exp() / a * (0.5 * a).exp();
    (3..=n).fold(special::exp_rel(a)[2], |lower, k| {
        leading - f64::from(k) * (lower / a)
    })
}
