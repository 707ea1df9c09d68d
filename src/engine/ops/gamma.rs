//! ln Γ, ln B and their derivatives. The values of ln Γ are libm's.
//!
//! The derivatives shift their argument up to [`LARGE`] by recurrence, and then sum Stirling's series.

use std::f64::consts::PI;

use super::elementary;

/// From here on, the terms of [`BERNOULLI`] make the series exact to rounding.
pub(super) const LARGE: f64 = 12.0;

/// B₂, B₄, …, B₁₆.
const BERNOULLI: [f64; 8] = [
    1.0 / 6.0,
    -1.0 / 30.0,
    1.0 / 42.0,
    -1.0 / 30.0,
    5.0 / 66.0,
    -691.0 / 2730.0,
    7.0 / 6.0,
    -3617.0 / 510.0,
];

/// The positive zero of ψ, in two parts, the reach of the Taylor series about it, and that series.
const ZERO: [f64; 2] = [1.461_632_144_968_362_2, 9.549_995_429_965_697e-17];
const NEAR_ZERO: f64 = 0.02;
const SERIES_AT_ZERO: [f64; 8] = [
    0.967_672_245_447_621_2,
    -0.442_763_168_983_592_1,
    0.258_499_760_955_651,
    -0.163_942_705_442_406_52,
    0.107_824_050_691_262_37,
    -0.072_199_561_256_454_71,
    0.048_804_288_164_143_11,
    -0.033_161_126_474_847_36,
];

/// ½ ln 2π.
pub(super) const LN_ROOT_TAU: f64 = 0.918_938_533_204_672_8;

/// Σ weight(2k)·B₂ₖ·x^(2k − 2), for k from 1.
#[inline(always)]
pub(super) fn stirling(x: f64, weight: impl Fn(f64) -> f64) -> f64 {
    let terms = BERNOULLI.iter().enumerate().rev();
    terms.fold(0.0, |sum, (k, bernoulli)| {
        sum * (x * x) + bernoulli * weight((2 * k + 2) as f64)
    })
}

/// ψ, ψ′ and ψ″.
pub(super) fn polygamma(a: f64) -> [f64; 3] {
    if a <= 0.0 {
        // ψ(1 − a) − ψ(a) = π·cot πa, which is NaN at the poles.
        let angle = PI * (a - a.round());
        let (cot, csc) = if angle == 0.0 {
            (f64::NAN, f64::NAN)
        } else {
            (PI / angle.tan(), PI / angle.sin())
        };
        let [psi, first, second] = polygamma(1.0 - a);
        return [psi - cot, csc * csc - first, second - 2.0 * cot * csc * csc];
    }
    let (mut x, mut sums) = (a, [0.0; 3]);
    while x < LARGE {
        let r = x.recip();
        (sums, x) = (
            [sums[0] - r, sums[1] + r * r, sums[2] - 2.0 * r * r * r],
            x + 1.0,
        );
    }
    let (r, offset) = (x.recip(), (a - ZERO[0]) - ZERO[1]);
    let psi = if offset.abs() < NEAR_ZERO {
        SERIES_AT_ZERO
            .iter()
            .rev()
            .fold(0.0, |sum, c| (sum + c) * offset)
    } else {
        sums[0] + (x.ln() - r * (0.5 + r * stirling(r, f64::recip)))
    };
    [
        psi,
        sums[1] + r * (1.0 + r * (0.5 + r * stirling(r, |_| 1.0))),
        sums[2] - r * r * (1.0 + r * (1.0 + r * stirling(r, |n| n + 1.0))),
    ]
}

/// The first two derivatives of ln Γ.
#[inline]
pub(super) fn ln_gamma_slopes(a: f64) -> (f64, f64) {
    let [psi, first, _] = polygamma(a);
    (psi, first)
}

/// Whether [`vector_ln_gamma`] keeps twelve digits at `a`, which it cannot near a zero of ln Γ or of ψ.
#[inline(always)]
pub(super) fn suits_vectors(a: f64) -> bool {
    let is_clear_of = |zero: f64| (a - zero).abs() > 0.05;
    (1e-100..1e15).contains(&a) & is_clear_of(1.0) & is_clear_of(ZERO[0]) & is_clear_of(2.0)
}

/// ln Γ, ψ and ψ′ with no branches: every argument is shifted by the product a(a + 1)…(a + 11).
#[inline(always)]
pub(super) fn vector_ln_gamma(a: f64) -> [f64; 3] {
    let (mut product, mut slope, mut bend) = (a, 1.0, 0.0);
    for k in 1..LARGE as u8 {
        let factor = a + f64::from(k);
        (product, slope, bend) = (
            product * factor,
            slope * factor + product,
            bend * factor + 2.0 * slope,
        );
    }
    let (x, inverse) = (a + LARGE, product.recip());
    let (r, ln, sum) = (x.recip(), elementary::ln_normal(x), slope * inverse);
    let series = r * stirling(r, |n| (n * (n - 1.0)).recip());
    [
        ((x - 0.5) * ln - x - elementary::ln_normal(product)) + (LN_ROOT_TAU + series),
        ln - r * (0.5 + r * stirling(r, f64::recip)) - sum,
        r * (1.0 + r * (0.5 + r * stirling(r, |_| 1.0))) + (sum * sum - bend * inverse),
    ]
}

/// ln Γ(x) less Stirling's formula, for a large x.
fn remainder(x: f64) -> f64 {
    stirling(x.recip(), |n| (n * (n - 1.0)).recip()) / x
}

/// ln B(a, b), without the cancellation among its three ln Γ.
pub(super) fn ln_beta(a: f64, b: f64) -> f64 {
    let (small, large, sum) = (a.min(b), a.max(b), a + b);
    if !(a > 0.0 && b > 0.0) {
        return f64::NAN;
    } else if large < LARGE {
        return libm::lgamma(small) + (libm::lgamma(large) - libm::lgamma(sum));
    }
    let shared = remainder(large) - remainder(sum) - (large - 0.5) * (small / large).ln_1p();
    if small < LARGE {
        libm::lgamma(small) + shared + small * (1.0 - sum.ln())
    } else {
        shared + remainder(small) + LN_ROOT_TAU - 0.5 * small.ln() - small * (large / small).ln_1p()
    }
}

/// ψ(a) − ψ(a + b) and ψ′(a) − ψ′(a + b), to full precision however small b is.
fn differences(a: f64, b: f64) -> [f64; 2] {
    let (mut x, mut sums) = (a, [0.0; 2]);
    // 1/x − 1/(x + b).
    let gap = |x: f64| b / (x + b) / x;
    while x < LARGE {
        sums = [
            sums[0] - gap(x),
            sums[1] + gap(x) * (x.recip() + (x + b).recip()),
        ];
        x += 1.0;
    }
    // uⁿ − vⁿ = u·(uⁿ⁻¹ − vⁿ⁻¹) + vⁿ⁻¹·(u − v).
    let (u, v, first) = (x.recip(), (x + b).recip(), gap(x));
    let (mut difference, mut power) = (first, v);
    let mut next = || {
        (difference, power) = (u * difference + power * first, power * v);
        difference
    };
    sums = [
        sums[0] - (b / x).ln_1p() - 0.5 * first,
        sums[1] + first + 0.5 * first * (u + v),
    ];
    for (k, bernoulli) in BERNOULLI.iter().enumerate() {
        sums[0] -= bernoulli / (2 * k + 2) as f64 * next();
        sums[1] += bernoulli * next();
    }
    sums
}

/// The partials of ln B by a, aa, b, bb and ab.
pub(super) fn ln_beta_partials(a: f64, b: f64) -> [f64; 5] {
    if !(a > 0.0 && b > 0.0) {
        return [f64::NAN; 5];
    }
    let ([by_a, aa], [by_b, bb]) = (differences(a, b), differences(b, a));
    [by_a, aa, by_b, bb, -polygamma(a + b)[1]]
}
