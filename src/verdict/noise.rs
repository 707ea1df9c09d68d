//! Measures the noise in f: its rounding error, or more where f has an adaptive solver inside.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::analysis::Analysis;
use super::check::Check;
use super::model::TEST_RISE_FACTOR;
use super::nearby::shifted;
use crate::error::Abort;
use crate::linalg::vector::{dot, finite_or_zero};
use crate::point::Iterate;

// Rounding.

/// The random directions in which f is sampled beside x.
const SAMPLES: usize = 4;

/// A change beyond this share of all that f spans is a jump in f.
const JUMP: f64 = 1e-7;

/// Where f does not notice this relative change of x, x is too near 0 to give a scale.
const UNNOTICED: f64 = 1e-11;

/// The model is then tested at up to so many distances. Each is the factor below further out, and within the
/// share below of a scale.
const ROUNDING_TESTS: usize = 9;
const FURTHER: f64 = 32.0;
const FARTHEST_ROUNDING_TEST: f64 = 1e-4;

// Noise beyond rounding.

/// A noisy f must follow its model where that rises by this many times the noise, and within the share below
/// of a scale. Wrong derivatives that pass move the minimum by a few percent of x at most.
const RISE_OVER_NOISE: f64 = 32.0;
const FARTHEST_TEST: f64 = 0.1;

/// The levels of noise that are tried, each four times the last. They span the digits of f.
const NOISE_LEVELS: i32 = 26;

/// How far f strays from its tangent at the smallest changes of x that change it at all.
fn scatter_beside(
    point: &mut Iterate<'_>,
    analysis: &Analysis,
    rng: &mut ChaCha8Rng,
) -> Result<f64, Abort> {
    let scales: Vec<f64> = point.local_scales();
    let jump = JUMP * (point.value.abs() + analysis.diagonal_curvature(&scales));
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

impl Check<'_, '_> {
    /// Measures the rounding error of f. A term such as cosh x − 1 hides small changes altogether;
    /// but if f follows the model further out, what it missed nearer in was rounding.
    pub(super) fn measure_noise(&mut self, analysis: &Analysis) -> Result<(), Abort> {
        let value = self.point.value;
        // The scatter of f about its tangent is a lower bound.
        let mut noise = scatter_beside(self.point, analysis, &mut self.rng)?;
        let fall = self
            .point
            .try_along(1.0, &analysis.newton)?
            .map_or(0.0, |there| value - there);
        // A Newton step whose gain f does not show may have been hidden by rounding.
        let missed = if fall < 0.5 * analysis.gap {
            finite_or_zero(analysis.gap)
        } else {
            0.0
        };
        self.point.noise.set(noise, value);
        self.point.noise.exceeds_rounding = false;
        let rounding = self.point.noise();
        // Going outwards, `hidden` is the largest miss so far. It was noise if f then follows its model after all.
        for (direction, mut hidden) in [
            (&analysis.newton, missed),
            (&analysis.random_direction(&mut self.rng), 0.0),
        ] {
            let mut is_tilted = false;
            for further in std::iter::successors(Some(1.0), |further| Some(further * FURTHER))
                .take(ROUNDING_TESTS)
            {
                let plain = self.test_rise(analysis);
                let comparison = self.compare(analysis, direction, plain, further)?;
                if comparison.size > FARTHEST_ROUNDING_TEST {
                    break;
                } else if !comparison.departs {
                    noise = noise.max(hidden);
                    self.point.noise.exceeds_rounding |= is_tilted;
                    self.point.noise.set(noise, value);
                    break;
                }
                hidden = hidden.max(comparison.miss);
                is_tilted = comparison.is_tilted && comparison.miss > TEST_RISE_FACTOR * rounding;
            }
        }
        Ok(())
    }

    /// The noise of an f that no step lowers, if that is what is in the way. Its derivatives then slope
    /// down where its values do not, which no kink does, and yet f follows its model further out.
    pub(super) fn noise_beyond_rounding(
        &mut self,
        analysis: &Analysis,
    ) -> Result<Option<f64>, Abort> {
        let (gap, newton) = (analysis.gap, &analysis.newton);
        if !gap.is_normal() || analysis.least_curvature < 0.0 {
            return Ok(None);
        }
        // A quarter of the way along the Newton step, the model has fallen by 7/16 of the gap, and its
        // slope is −3/2 of it.
        let (ahead, value) = (shifted(&self.point.x, 0.25, newton), self.point.value);
        let rise = self.point.try_point(&ahead)?.unwrap_or(value) - value;
        let slope = self
            .point
            .gradient_at(&ahead)?
            .map_or(0.0, |gradient| dot(&gradient, newton));
        if !(rise > -0.25 * gap && slope < -gap) {
            return Ok(None);
        }
        let spread = analysis.random_direction(&mut self.rng.clone());
        'levels: for noise in (0..NOISE_LEVELS).map(|level| gap.max(rise) * 4f64.powi(level)) {
            for direction in [newton, &spread, &analysis.lowest_eigenvector] {
                let comparison = self.compare(analysis, direction, RISE_OVER_NOISE * noise, 1.0)?;
                if comparison.size > FARTHEST_TEST {
                    return Ok(None);
                } else if comparison.departs {
                    continue 'levels;
                }
            }
            return Ok(Some(noise));
        }
        Ok(None)
    }
}
