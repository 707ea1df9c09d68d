//! exp, ln, powers, sin and cos without branches or tables, so that loops over them vectorise.
//! All are within a few units in the last place.

/// ln 2, split so that multiples of the first part are exact.
const LN_2_HIGH: f64 = f64::from_bits(std::f64::consts::LN_2.to_bits() & !0xffff_ffff);
const LN_2_LOW: f64 = (std::f64::consts::LN_2 - LN_2_HIGH) + 2.319_046_813_846_299_6e-17;

/// Adding 1.5·2⁵² rounds to an integer, and leaves it in the low bits.
const ROUNDER: f64 = 6_755_399_441_055_744.0;

/// 2ᵏ, given k + [`ROUNDER`].
#[inline(always)]
fn power_of_two(rounded: f64) -> f64 {
    f64::from_bits(rounded.to_bits().wrapping_add(1023) << 52)
}

/// Σ cₖ·xᵏ for an even N. A series waits on its own results, so Horner's rule takes four terms a step.
#[inline(always)]
pub(super) fn polynomial<const N: usize>(x: f64, c: [f64; N]) -> f64 {
    let square = x * x;
    let pair = |k: usize| c[k] + x * c[k + 1];
    let (mut sum, mut k) = if N.is_multiple_of(4) {
        (pair(N - 4) + square * pair(N - 2), N - 4)
    } else {
        (pair(N - 2), N - 2)
    };
    while k > 0 {
        k -= 4;
        sum = (pair(k) + square * pair(k + 2)) + (square * square) * sum;
    }
    sum
}

/// 1/2!, 1/3!, …
const EXP_SERIES: [f64; 12] = {
    let (mut series, mut k) = ([0.5; 12], 1);
    while k < 12 {
        series[k] = series[k - 1] / (k + 2) as f64;
        k += 1;
    }
    series
};

/// 1/3, 1/5, …
const ATANH_SERIES: [f64; 10] = {
    let (mut series, mut k) = ([0.0; 10], 0);
    while k < 10 {
        series[k] = 1.0 / (2 * k + 3) as f64;
        k += 1;
    }
    series
};

/// eˣ = 2ᵏ·eʳ with |r| ≤ ½ ln 2: eʳ − 1, and 2ᵏ in two factors, because it can leave the normal range.
#[inline(always)]
fn exp_parts(x: f64) -> [f64; 3] {
    let x = x.clamp(-750.0, 710.0);
    let k = (x * std::f64::consts::LOG2_E + ROUNDER) - ROUNDER;
    let r = (x - k * LN_2_HIGH) - k * LN_2_LOW;
    let half = 0.5 * k + ROUNDER;
    [
        r + r * r * polynomial(r, EXP_SERIES),
        power_of_two(half),
        power_of_two(k - (half - ROUNDER) + ROUNDER),
    ]
}

#[inline(always)]
pub(super) fn exp(x: f64) -> f64 {
    let [series, first, second] = exp_parts(x);
    (1.0 + series) * first * second
}

/// eˣ and 1 − eˣ, where they are finite.
#[inline(always)]
pub(super) fn exp_and_complement(x: f64) -> (f64, f64) {
    let [series, first, second] = exp_parts(x);
    let power = first * second;
    (
        (1.0 + series) * first * second,
        (1.0 - power) - power * series,
    )
}

/// k·ln 2 + ln((1 + s)/(1 − s)), for |s| ≤ 0.172.
#[inline(always)]
fn ln_from_ratio(k: f64, s: f64) -> f64 {
    let rest = 2.0 * s * (s * s) * polynomial(s * s, ATANH_SERIES);
    k * LN_2_HIGH + (2.0 * s + (rest + k * LN_2_LOW))
}

/// ln(1 + x) for 0 ≤ x ≤ 1.
#[inline(always)]
pub(super) fn ln_1p_unit(x: f64) -> f64 {
    let upper = x > std::f64::consts::SQRT_2 - 1.0;
    let (k, above, below) = if upper {
        (1.0, x - 1.0, x + 3.0)
    } else {
        (0.0, x, x + 2.0)
    };
    ln_from_ratio(k, above / below)
}

/// k and m, for a positive normal x = 2ᵏ·m with √½ ≤ m < √2.
#[inline(always)]
pub(super) fn exponent_and_mantissa(x: f64) -> (f64, f64) {
    let root_half = std::f64::consts::FRAC_1_SQRT_2.to_bits();
    let shifted = x.to_bits().wrapping_add(1f64.to_bits() - root_half);
    let k = f64::from_bits(ROUNDER.to_bits() + (shifted >> 52)) - (ROUNDER + 1023.0);
    (k, f64::from_bits((shifted & ((1 << 52) - 1)) + root_half))
}

/// ln x for a positive normal x.
#[inline(always)]
pub(super) fn ln_normal(x: f64) -> f64 {
    let (k, m) = exponent_and_mantissa(x);
    ln_from_ratio(k, (m - 1.0) / (m + 1.0))
}

/// a·b, and what its rounding loses, by Dekker's method.
#[inline(always)]
pub(super) fn two_product(a: f64, b: f64) -> (f64, f64) {
    let high = |x: f64| f64::from_bits(x.to_bits() & !((1 << 27) - 1));
    let (product, a_high, b_high) = (a * b, high(a), high(b));
    let (a_low, b_low) = (a - a_high, b - b_high);
    let lost = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low;
    (product, lost)
}

/// xᵇ and ln x, for a positive normal x whose power is normal. exp(b·ln x) would multiply the rounding
/// error of the logarithm by its argument, so that has a second part.
#[inline(always)]
pub(super) fn power_and_ln(x: f64, b: f64) -> (f64, f64) {
    let (k, m) = exponent_and_mantissa(x);
    let (above, below) = (m - 1.0, m + 1.0);
    let inverse = 1.0 / below;
    let s = above * inverse;
    let (product, lost) = two_product(s, below);
    let s_low = (((above - product) - lost) - s * (m - (below - 1.0))) * inverse;
    let rest = 2.0 * (s * s) * (s_low + s * polynomial(s * s, ATANH_SERIES));
    let high = k * LN_2_HIGH + 2.0 * s;
    let low = (2.0 * s - (high - k * LN_2_HIGH)) + (2.0 * s_low + k * LN_2_LOW) + rest;
    let ln = high + low;
    let (exponent, lost) = two_product(b, ln);
    let power = exp(exponent);
    (power + power * (lost + b * (low - (ln - high))), ln)
}

/// Up to this angle, multiples of the first three parts of π/2 are exact.
pub(super) const LARGEST_ANGLE: f64 = 1e6;

/// π/2 in four parts, of which the first three have at most 33 bits.
const HALF_PI: [f64; 4] = [
    f64::from_bits(0x3ff9_21fb_5440_0000),
    f64::from_bits(0x3dd0_b461_1a60_0000),
    f64::from_bits(0x3ba3_198a_2e00_0000),
    f64::from_bits(0x397b_839a_2520_49c1),
];

/// The coefficients (−1)ᵏ⁺¹/(first + 2k)!.
const fn alternating_series(first: usize) -> [f64; 8] {
    let (mut series, mut factorial, mut n) = ([0.0; 8], 1.0, 1);
    while n < first + 16 {
        factorial *= n as f64;
        if n >= first && (n - first).is_multiple_of(2) {
            let k = (n - first) / 2;
            series[k] = if k.is_multiple_of(2) { -1.0 } else { 1.0 } / factorial;
        }
        n += 1;
    }
    series
}

/// sin x and cos x, from x = k·π/2 + r with |r| ≤ π/4.
#[inline(always)]
pub(super) fn sin_cos(x: f64) -> (f64, f64) {
    let rounded = x * std::f64::consts::FRAC_2_PI + ROUNDER;
    let k = rounded - ROUNDER;
    let r = (((x - k * HALF_PI[0]) - k * HALF_PI[1]) - k * HALF_PI[2]) - k * HALF_PI[3];
    let square = r * r;
    let sin = (r + r * square * polynomial(square, const { alternating_series(3) })).copysign(r);
    let cos = 1.0 + square * polynomial(square, const { alternating_series(2) });
    // Each quarter turn takes (sin, cos) to (cos, −sin).
    let turns = rounded.to_bits();
    let (sin, cos) = if turns & 1 == 1 {
        (cos, -sin)
    } else {
        (sin, cos)
    };
    let flip = |value: f64| f64::from_bits(value.to_bits() ^ (turns >> 1 << 63));
    (flip(sin), flip(cos))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_close(ours: f64, reference: f64, at: f64) {
        let error = (ours - reference).abs();
        let allowed = 3.0 * f64::EPSILON * reference.abs() + 1e-323;
        assert!(
            ours == reference || error <= allowed,
            "{ours:e} against {reference:e} at {at:e}"
        );
    }

    #[test]
    fn agree_with_the_standard_library_over_the_whole_range() {
        for k in -80_000..80_000 {
            let x = f64::from(k) * 0.010_007;
            assert_close(exp(x), x.exp(), x);
            let near_a_zero = f64::from(7 * k) * std::f64::consts::FRAC_PI_2;
            for angle in [x, 1e-9 * x, 1249.0 * x, near_a_zero] {
                assert_close(sin_cos(angle).0, angle.sin(), angle);
                assert_close(sin_cos(angle).1, angle.cos(), angle);
            }
            let unit = (-x.abs() / 20.0).exp();
            for below in [-x.abs(), -x.abs() / 1e3, -x.abs() / 1e30] {
                assert_close(exp_and_complement(below).1, -below.exp_m1(), below);
            }
            assert_close(ln_1p_unit(unit), unit.ln_1p(), unit);
            for positive in [x.exp(), 1.0 + x / 1e3]
                .into_iter()
                .filter(|x| x.is_normal())
            {
                assert_close(ln_normal(positive), positive.ln(), positive);
            }
        }
        assert_eq!(
            [exp(f64::INFINITY), exp(f64::NEG_INFINITY), exp(0.0)],
            [f64::INFINITY, 0.0, 1.0]
        );
        assert!(exp(f64::NAN).is_nan());
    }
}
