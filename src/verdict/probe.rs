//! What values of f say where derivatives cannot: rays, and the rounding error.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::analysis::Analysis;
use crate::error::Error;
use crate::iterate::Iterate;
use crate::linalg::vector::dot;

/// The lowest point seen on a ray x + t·direction.
pub(super) struct Scan {
    pub(super) t: f64,
    /// How far f is below its value at x; 0 if nowhere.
    pub(super) drop: f64,
    /// Whether f rose again.
    pub(super) rose: bool,
}

impl Scan {
    /// Makes the lowest point the last trial, if there is one beyond t = `near`.
    pub(super) fn retry(
        &self,
        point: &mut Iterate<'_>,
        direction: &[f64],
        near: f64,
    ) -> Result<bool, Error> {
        Ok(self.drop > 0.0 && self.t > near && point.try_along(self.t, direction)?.is_some())
    }
}

/// Follows a ray through rising `steps` until f rises. A change counts only beyond
/// `significant(t)`.
pub(super) fn scan(
    point: &mut Iterate<'_>,
    direction: &[f64],
    steps: impl Iterator<Item = f64>,
    significant: impl Fn(f64) -> f64,
) -> Result<Scan, Error> {
    let mut scan = Scan {
        t: 0.0,
        drop: 0.0,
        rose: false,
    };
    for t in steps {
        let Some(value) = point.try_along(t, direction)? else {
            continue;
        };
        let drop = point.value - value;
        if !value.is_finite() || drop < scan.drop - significant(t) {
            scan.rose = true;
            break;
        }
        if drop > scan.drop && drop > significant(t) {
            (scan.t, scan.drop) = (t, drop);
        }
    }
    Ok(scan)
}

/// The largest change of a variable along `direction`, in units of its length.
pub(super) fn relative_size(point: &Iterate<'_>, direction: &[f64]) -> f64 {
    direction.iter().enumerate().fold(0.0, |most, (i, change)| {
        most.max(change.abs() / point.length(i))
    })
}

/// Measures the rounding error of f: how far it strays from its tangent at the
/// smallest changes of x that change it at all.
pub(super) fn noise(
    point: &mut Iterate<'_>,
    analysis: &Analysis,
    rng: &mut ChaCha8Rng,
) -> Result<f64, Error> {
    const SAMPLES: usize = 4;
    // A change beyond this share of all that f spans is a jump in f.
    let jump = 1e-7 * (point.value.abs() + analysis.bend(|i| point.length(i)));
    let (mut noise, mut samples, mut scale) = (0.0_f64, 0, 4.0 * f64::EPSILON);
    while samples < SAMPLES && scale < 4.0 {
        // Near x = 0 only the Newton step gives a length to go by.
        let far = if scale > 1e-11 { 1.0 } else { 0.0 };
        let lengths = point
            .x
            .iter()
            .zip(&analysis.newton)
            .map(|(x, step)| x.abs() + far * step.abs());
        let direction: Vec<f64> = lengths
            .map(|length| length * rng.random_range(-1.0..1.0))
            .collect();
        let (mut least, mut changed) = (f64::INFINITY, false);
        for t in [scale, -scale] {
            if let Some(value) = point
                .try_along(t, &direction)?
                .filter(|value| value.is_finite())
            {
                changed |= value != point.value;
                // The lesser side, so that the edge of a jump does not pass for noise.
                least = least.min(
                    (value - point.value - dot(&analysis.gradient, &point.tried_change())).abs(),
                );
            } else {
                least = 0.0;
            }
        }
        if least <= jump || !changed {
            noise = noise.max(least);
        }
        if changed || samples > 0 {
            samples += 1
        } else {
            scale *= 4.0
        }
    }
    Ok(noise)
}
