//! Whether f follows its quadratic model.
//!
//! Near a regular minimum it does, out to where the rise is far above the gap and the rounding of f.
//! On an asymptote, at a minimum of higher order, or with a wrong derivative, it does not.

use super::analysis::{Analysis, VALLEY};
use super::check::Check;
use crate::error::Abort;
use crate::linalg::vector::{finite_or_zero, largest, max_abs, scaled};
use crate::oracle::Structure;

/// The model is tested where it rises by this many times the gap and the rounding error of f.
pub(super) const TEST_RISE_FACTOR: f64 = 256.0;

/// No step is shorter than this share of a scale, so that the rounding of x plays no part.
pub(super) const LEAST_STEP: f64 = 1e-11;

/// f follows the model if it misses it by less than this share of the rise.
const AGREEMENT: f64 = 0.25;

/// How f compares with the model on both sides of x.
#[derive(Default)]
pub(super) struct Comparison {
    pub(super) departs: bool,
    pub(super) miss: f64,
    /// Whether f misses by the same amount upwards on one side and downwards on the other.
    pub(super) is_tilted: bool,
    /// The step, against the largest that the variables have been.
    pub(super) size: f64,
}

impl Check<'_, '_> {
    /// Whether f follows the model in every direction, by two to eight of its values. One with little curvature gets a long step,
    /// which shows if f is steeper further out.
    pub(super) fn is_regular(&mut self, analysis: &Analysis) -> Result<bool, Abort> {
        let is_flat = |i: usize| analysis.has_no_curvature(i) && !self.point.is_fixed(i);
        if analysis.is_singular() || (0..self.point.x.len()).any(is_flat) {
            return Ok(false);
        }
        let (spread, growing) = (
            analysis.random_direction(&mut self.rng),
            self.growing(analysis)?,
        );
        if self.departs(analysis, &spread)? || self.departs(analysis, &growing)? {
            return Ok(false);
        }
        // That has tested every direction, unless one has much less curvature than the variables, or holds the gap.
        if analysis.least_curvature >= VALLEY
            && analysis.gap * spread.len() as f64 <= self.point.noise()
        {
            return Ok(self.inward_negative_curvature(analysis)?.is_none());
        }
        if self.departs(analysis, &analysis.newton)?
            || self.departs(analysis, &analysis.lowest_eigenvector)?
        {
            return Ok(false);
        }
        Ok(self.inward_negative_curvature(analysis)?.is_none())
    }

    /// The Newton steps of the variables that would each, alone, grow by half or more. The curvature of
    /// x·ln x near 0 is huge only that near, and makes a tiny gap under a slope that is not.
    fn growing(&mut self, analysis: &Analysis) -> Result<Vec<f64>, Abort> {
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
    ) -> Result<Option<Vec<f64>>, Abort> {
        if self.point.bounds.is_none() || self.point.oracle.structure() == Structure::Convex {
            return Ok(None);
        }
        // A bound that holds f down by less than √ε of it gives way to any curvature.
        let weak = self
            .test_rise(analysis)
            .max(f64::EPSILON.sqrt() * self.point.value.abs());
        analysis.inward_negative_curvature(self.point, weak, &mut self.rng)
    }

    /// How far the model must rise before f is sure to show it.
    pub(super) fn test_rise(&self, analysis: &Analysis) -> f64 {
        TEST_RISE_FACTOR * finite_or_zero(analysis.gap).max(self.point.noise())
    }

    /// Whether f departs from the model along `direction`.
    pub(super) fn departs(
        &mut self,
        analysis: &Analysis,
        direction: &[f64],
    ) -> Result<bool, Abort> {
        let plain = self.test_rise(analysis);
        Ok(self.compare(analysis, direction, plain, 1.0)?.departs)
    }

    /// Compares at a multiple, `further`, of the step at which the model rises by `plain`.
    pub(super) fn compare(
        &mut self,
        analysis: &Analysis,
        direction: &[f64],
        plain: f64,
        further: f64,
    ) -> Result<Comparison, Abort> {
        let (size, mut comparison) = (max_abs(direction), Comparison::default());
        if !size.is_normal() {
            return Ok(comparison);
        }
        // The model itself falls by the gap. Four times that is a lower point.
        let lowest = -4.0 * analysis.gap - self.least_change(analysis);
        let (point, direction) = (&mut *self.point, &scaled(size.recip(), direction));
        let (gradient, curvature) = (
            analysis.whole_gradient(point)?,
            analysis.curvature(point, direction)?,
        );
        let radius = (2.0 * plain).sqrt() / curvature.abs().sqrt();
        let t = further * radius.max(LEAST_STEP / point.relative_size(direction));
        comparison.size = t * largest(
            direction
                .iter()
                .enumerate()
                .map(|(i, v)| v.abs() / point.scale(i)),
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
}
