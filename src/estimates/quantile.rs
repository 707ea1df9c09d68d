//! The quantiles of the normal distribution and of Student's.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_PI};

/// Past so many degrees of freedom, two terms of Fisher's expansion are exact enough.
const MANY: usize = 10_000;

/// The q for which |T| ≤ q with probability `level`. T is normal, or Student's with this `freedom`.
pub(super) fn two_sided(level: f64, freedom: Option<usize>) -> f64 {
    let z = invert(1.0 - level, |z| libm::erfc(FRAC_1_SQRT_2 * z));
    match freedom {
        None => z,
        Some(n @ ..=MANY) => invert(1.0 - level, |t| 1.0 - student(t, n)),
        Some(n) => {
            let (square, n) = (z * z, n as f64);
            z * (1.0
                + (square + 1.0) / (4.0 * n)
                + ((5.0 * square + 16.0) * square + 3.0) / (96.0 * n * n))
        }
    }
}

/// The positive q at which a falling `tail` is `share`, by bisection on the bits of q.
fn invert(share: f64, tail: impl Fn(f64) -> f64) -> f64 {
    let (mut low, mut high) = (0, f64::MAX.to_bits());
    while high - low > 1 {
        let middle = low + (high - low) / 2;
        *(if tail(f64::from_bits(middle)) > share {
            &mut low
        } else {
            &mut high
        }) = middle;
    }
    f64::from_bits(high)
}

/// P(|T| ≤ t) for n degrees of freedom, as a finite series in the cosine of θ = atan(t/√n).
fn student(t: f64, n: usize) -> f64 {
    let angle = (t / (n as f64).sqrt()).atan();
    let (sin, cos) = angle.sin_cos();
    let (mut term, mut sum) = (if n.is_multiple_of(2) { 1.0 } else { cos }, 0.0);
    for k in (n % 2 + 2..=n).step_by(2) {
        (sum, term) = (sum + term, term * cos * cos * (k - 1) as f64 / k as f64);
    }
    if n.is_multiple_of(2) {
        sin * sum
    } else {
        FRAC_2_PI * (angle + sin * sum)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn match_scipy() {
        for (level, freedom, expected) in [
            (0.95, None, 1.959_963_984_540_054),
            (0.95, Some(1), 12.70620473617),
            (0.99, Some(2), 9.92484320092),
            (0.5, Some(7), 0.71114177808),
            (0.95, Some(30), 2.04227245630),
            (0.9, Some(999), 1.64638034543),
            (0.999, Some(100_000), 3.29062403141),
        ] {
            let found = super::two_sided(level, freedom);
            assert!(
                (found / expected - 1.0).abs() < 1e-9,
                "{found} for {expected}"
            );
        }
    }
}
