//! The check's second question: whether f follows its quadratic model.
//!
//! Near a regular minimum it does, out to where the rise is far above the gap and the rounding of f.
//! On an asymptote, at a minimum of higher order, or with a wrong derivative, it does not.

use super::analysis::{Analysis, VALLEY};
use super::check::Check;
use super::failure::shifted;
use super::noise;
use super::path::relative_size;
use crate::error::Error;
use crate::linalg::vector::{dot, finite_or_zero, largest, max_abs, scaled};
use crate::oracle::Structure;

/// The model is tested where it rises by this many times the gap and the rounding error of f.
pub(super) const PLAIN: f64 = 256.0;

/// No step is shorter than this share of a length, so that the rounding of x plays no part.
pub(super) const LEAST_STEP: f64 = 1e-11;

/// f follows the model if it misses it by less than this share of the rise.
const AGREEMENT: f64 = 0.25;

/// In the search for rounding, each test is this much further out, up to this share of a length.
const FURTHER: (f64, f64) = (32.0, 1e-4);

/// A noisy f must follow its model where that rises by this many times the noise, and within this share
/// of a length. Wrong derivatives that pass move the minimum by a few percent of x at most.
const ABOVE_ROUGHNESS: f64 = 32.0;
const FARTHEST_TEST: f64 = 0.1;

/// The levels of noise that are tried, each four times the last. They span the digits of f.
const NOISE_LEVELS: i32 = 26;

/// How f compares with the model on both sides of x.
#[derive(Default)]
struct Comparison {
    departs: bool,
    miss: f64,
    /// Whether f misses by the same amount upwards on one side and downwards on the other.
    is_tilted: bool,
    /// The step, against the largest that the variables have been.
    size: f64,
}

impl Check<'_, '_> {
    /// Whether f follows the model in every direction. One whose curvature has faded gets a long step,
    /// which meets its wall.
    pub(super) fn is_regular(&mut self, analysis: &Analysis) -> Result<bool, Error> {
        let is_idle = |i: usize| analysis.is_idle(i) && !self.point.is_fixed(i);
        if analysis.is_singular() || (0..self.point.x.len()).any(is_idle) {
            return Ok(false);
        }
        let (spread, growing) = (
            analysis.random_direction(&mut self.rng),
            self.growing(analysis)?,
        );
        if self.departs(analysis, &spread)? || self.departs(analysis, &growing)? {
            return Ok(false);
        }
        // That has tested every direction, unless one is much softer than the variables, or holds the gap.
        if analysis.least_curvature >= VALLEY && analysis.gap * spread.len() as f64 <= self.noise()
        {
            return Ok(self.inward_negative_curvature(analysis)?.is_none());
        }
        if self.departs(analysis, &analysis.newton)? || self.departs(analysis, &analysis.softest)? {
            return Ok(false);
        }
        Ok(self.inward_negative_curvature(analysis)?.is_none())
    }

    /// The Newton steps of the variables that would each, alone, grow by half or more. The curvature of
    /// x·ln x near 0 is huge only that near, and makes a tiny gap under a slope that is not.
    fn growing(&mut self, analysis: &Analysis) -> Result<Vec<f64>, Error> {
        let (gradient, point) = (analysis.whole_gradient(self.point)?, &*self.point);
        let step = |i: usize| {
            let step = finite_or_zero(-gradient[i] / analysis.curvatures[i]);
            step * f64::from(
                finite_or_zero(step / point.x[i]) >= 0.5 && step * point.inward(i) >= 0.0,
            )
        };
        Ok((0..gradient.len()).map(step).collect())
    }

    pub(super) fn inward_negative_curvature(
        &mut self,
        analysis: &Analysis,
    ) -> Result<Option<Vec<f64>>, Error> {
        if self.point.bounds.is_none() || self.point.oracle.structure() == Structure::Convex {
            return Ok(None);
        }
        // A bound that holds f down by less than √ε of it gives way to any curvature.
        let weak = self
            .plain_rise(analysis)
            .max(f64::EPSILON.sqrt() * self.point.value.abs());
        analysis.inward_negative_curvature(self.point, weak, &mut self.rng)
    }

    /// How far the model must rise before f is sure to show it.
    pub(super) fn plain_rise(&self, analysis: &Analysis) -> f64 {
        PLAIN * finite_or_zero(analysis.gap).max(self.noise())
    }

    /// Whether f departs from the model along `direction`.
    pub(super) fn departs(
        &mut self,
        analysis: &Analysis,
        direction: &[f64],
    ) -> Result<bool, Error> {
        let plain = self.plain_rise(analysis);
        Ok(self.compare(analysis, direction, plain, 1.0)?.departs)
    }

    /// Compares at a multiple, `further`, of the step at which the model rises by `plain`.
    fn compare(
        &mut self,
        analysis: &Analysis,
        direction: &[f64],
        plain: f64,
        further: f64,
    ) -> Result<Comparison, Error> {
        let (size, mut comparison) = (max_abs(direction), Comparison::default());
        if !size.is_normal() {
            return Ok(comparison);
        }
        let lowest = -4.0 * analysis.gap - self.significant(analysis);
        let (point, direction) = (&mut *self.point, &scaled(size.recip(), direction));
        let (gradient, curvature) = (
            analysis.whole_gradient(point)?,
            analysis.curvature(point, direction)?,
        );
        let radius = (2.0 * plain).sqrt() / curvature.abs().sqrt();
        let t = further * radius.max(LEAST_STEP / relative_size(point, direction));
        comparison.size = t * largest(
            direction
                .iter()
                .enumerate()
                .map(|(i, v)| v.abs() / point.length(i)),
        );
        let modelled = 0.5 * t * (t * curvature);
        let mut misses = [0.0; 2];
        for (side, t) in [t, -t].into_iter().enumerate() {
            let Some(rise) = point
                .try_along(t, direction)?
                .map(|value| value - point.value)
            else {
                continue;
            };
            let change = point.tried_change();
            let linear: f64 = change
                .iter()
                .zip(&*gradient)
                .map(|(change, &slope)| change * finite_or_zero(slope))
                .sum();
            // Bounds may have bent the step.
            let is_bent = |i: usize| point.tried_point()[i] != point.x[i] + t * direction[i];
            let quadratic = match point.bounds {
                Some(_) if (0..change.len()).any(is_bent) => {
                    0.5 * analysis.curvature(point, &change)?
                }
                _ => modelled,
            };
            misses[side] = rise - linear - quadratic;
            let miss = misses[side].abs().min(f64::INFINITY);
            comparison.departs |= rise < lowest
                || miss > AGREEMENT * plain.max(quadratic).max(LEAST_STEP * linear).min(f64::MAX);
            comparison.miss = comparison.miss.max(miss);
        }
        comparison.is_tilted = (misses[0] + misses[1]).abs() < AGREEMENT * comparison.miss;
        Ok(comparison)
    }

    /// The noise of an f that no step lowers, if that is what is in the way. Its derivatives then slope
    /// down where its values do not, which no kink does, and yet f follows its model further out.
    pub(super) fn roughness(&mut self, analysis: &Analysis) -> Result<Option<f64>, Error> {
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
            for direction in [newton, &spread, &analysis.softest] {
                let comparison = self.compare(analysis, direction, ABOVE_ROUGHNESS * noise, 1.0)?;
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

    /// Measures the rounding error of f. A term such as cosh x − 1 hides small changes altogether;
    /// but if f follows the model further out, what it missed nearer in was rounding.
    pub(super) fn measure_noise(&mut self, analysis: &Analysis) -> Result<(), Error> {
        let value = self.point.value;
        let mut noise = noise::measure(self.point, analysis, &mut self.rng)?;
        let fall = self
            .point
            .try_along(1.0, &analysis.newton)?
            .map_or(0.0, |there| value - there);
        let missed = if fall < 0.5 * analysis.gap {
            finite_or_zero(analysis.gap)
        } else {
            0.0
        };
        self.monitor.set_noise(noise, value);
        self.monitor.is_noisy = false;
        let rounding = self.noise();
        for (direction, mut hidden) in [
            (&analysis.newton, missed),
            (&analysis.random_direction(&mut self.rng), 0.0),
        ] {
            let mut is_tilted = false;
            for further in
                std::iter::successors(Some(1.0), |further| Some(further * FURTHER.0)).take(9)
            {
                let plain = self.plain_rise(analysis);
                let comparison = self.compare(analysis, direction, plain, further)?;
                if comparison.size > FURTHER.1 {
                    break;
                } else if !comparison.departs {
                    noise = noise.max(hidden);
                    self.monitor.is_noisy |= is_tilted;
                    self.monitor.set_noise(noise, value);
                    break;
                }
                hidden = hidden.max(comparison.miss);
                is_tilted = comparison.is_tilted && comparison.miss > PLAIN * rounding;
            }
        }
        Ok(())
    }
}
