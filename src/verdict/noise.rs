//! The rounding error of f, as its values show it.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::analysis::Analysis;
use crate::error::Error;
use crate::linalg::vector::dot;
use crate::point::Iterate;

const SAMPLES: usize = 4;

/// A change beyond this share of all that f spans is a jump in f.
const JUMP: f64 = 1e-7;

/// Where f does not notice this relative change of x, x is too near 0 to give a length.
const UNNOTICED: f64 = 1e-11;

/// How far f strays from its tangent at the smallest changes of x that change it at all.
pub(super) fn measure(
    point: &mut Iterate<'_>,
    analysis: &Analysis,
    rng: &mut ChaCha8Rng,
) -> Result<f64, Error> {
    let lengths: Vec<f64> = (0..point.x.len()).map(|i| point.local_length(i)).collect();
    let jump = JUMP * (point.value.abs() + analysis.bend(&lengths));
    let (mut noise, mut samples, mut scale) = (0.0_f64, 0, 4.0 * f64::EPSILON);
    while samples < SAMPLES && scale < 4.0 {
        let far = f64::from(scale > UNNOTICED);
        let entry =
            |(x, step): (&f64, &f64)| (x.abs() + far * step.abs()) * rng.random_range(-1.0..1.0);
        let direction: Vec<f64> = point.x.iter().zip(&analysis.newton).map(entry).collect();
        let (mut least, mut changed) = (f64::INFINITY, false);
        for t in [scale, -scale] {
            let value = point
                .try_along(t, &direction)?
                .filter(|value| value.is_finite());
            changed |= value.is_some_and(|value| value != point.value);
            let stray =
                |value: f64| value - point.value - dot(&analysis.gradient, &point.tried_change());
            // The lesser side, so that the edge of a jump does not pass for noise.
            least = least.min(value.map_or(0.0, stray).abs());
        }
        if least <= jump || !changed {
            noise = noise.max(least);
        }
        if changed || samples > 0 {
            samples += 1;
        } else {
            scale *= 16.0;
        }
    }
    Ok(noise)
}
