//! What Newton's system can add to a point that the augmented Lagrangian has found: better
//! multipliers, and a look along the constraints themselves.

use std::ops::RangeInclusive;

use super::active_set::ActiveSet;
use super::barrier::Diagonal;
use super::kkt::{ACCURATE, Direction, SINGULAR};
use super::scaled::{Linearization, PrimalDual, Scaled};
use super::state::Interior;
use super::stationarity::{STATIONARY, Stationarity};
use crate::error::Abort;
use crate::linalg::vector::over;
use crate::point::Iterate;

/// The most multipliers that a correction by least squares may drop.
const MOST_REFITS: usize = 16;

/// A slope is no rounding from this share of its terms on.
const REAL_SLOPE: f64 = 1e-10;

/// On an asymptote, Newton's step is within these shares of the variable: 1/(p + 1) for x⁻ᵖ, and 1/x for e⁻ˣ.
const STRIDES: RangeInclusive<f64> = 2e-3..=1e2;

impl Interior<'_> {
    fn take_over(&self, point: &Iterate<'_>, multipliers: &[f64]) -> (PrimalDual, ActiveSet) {
        let x = &over(&point.x, &self.scaled.scaling.units);
        let mut at = self.now.clone();
        at.v[..x.len()].copy_from_slice(x);
        at.y = self.scaled.scaled_multipliers(multipliers);
        let active = ActiveSet::read(&self.scaled, &at, &self.scaled.scales(point, x));
        (at, active)
    }

    /// Corrects the `multipliers` at the run's point by least squares, if that brings the Lagrangian nearer to
    /// stationary. Returns whether it then is.
    pub(crate) fn refine(
        &mut self,
        point: &mut Iterate<'_>,
        multipliers: &mut Vec<f64>,
    ) -> Result<bool, Abort> {
        let (mut at, mut active) = self.take_over(point, multipliers);
        if !self.scaled.evaluate(point, &mut at)? {
            return Ok(false);
        }
        let (linear, size) = (self.scaled.linearize(point, &mut at)?, self.scaled.size);
        let unbalanced =
            |scaled: &Scaled<'_>, active: &ActiveSet, linear: &Linearization, at: &PrimalDual| {
                let stationarity = Stationarity::new(scaled, point, linear, at);
                stationarity.excess(&active.unbalanced(stationarity.slopes.clone())[..size])
            };
        let mut least = unbalanced(&self.scaled, &active, &linear, &at);
        for _ in 0..MOST_REFITS {
            let slopes = linear.lagrangian_gradient(&at.y);
            let Some(changes) =
                self.scaled
                    .least_squares(&linear, &active.diagonal(1.0, size), &slopes)
            else {
                break;
            };
            // It goes as far as the first multiplier that would change its sign, which then stays at 0.
            let room = |i: usize| {
                Some(-at.y[i] / changes[i])
                    .filter(|&room| room > 0.0 && !self.scaled.is_fixed(size + i))
            };
            let first = (0..changes.len())
                .filter_map(|i| Some((room(i)?, i)))
                .min_by(|a, b| a.0.total_cmp(&b.0))
                .filter(|first| first.0 < 1.0);
            for (y, change) in at.y.iter_mut().zip(&changes) {
                *y += change * first.map_or(1.0, |first| first.0);
            }
            if let Some((_, i)) = first {
                at.y[i] = 0.0;
                active.free(size + i);
            }
            let left = unbalanced(&self.scaled, &active, &linear, &at);
            if left < least {
                (least, *multipliers) = (left, self.scaled.estimate(&at).multipliers);
            }
            if first.is_none() {
                break;
            }
        }
        Ok(least <= STATIONARY)
    }

    /// Whether variable `j` is on its direction out: while the others follow it along the active constraints, f falls
    /// as it grows, and Newton's step is long. No size of f enters, so this holds far below its rounding.
    pub(crate) fn runs_off(
        &mut self,
        point: &mut Iterate<'_>,
        multipliers: &[f64],
        j: usize,
    ) -> Result<bool, Abort> {
        let (mut at, mut active) = self.take_over(point, multipliers);
        active.fix(j);
        let (size, zeros) = (self.scaled.size, vec![0.0; at.y.len()]);
        let Some((linear, diagonal)) = self.system_at(point, &mut at, &active)? else {
            return Ok(false);
        };
        let left = linear.lagrangian_gradient(&at.y)[j].abs();
        at.y = self
            .scaled
            .solve(
                &linear,
                &diagonal,
                [&linear.lagrangian_gradient(&zeros), &zeros],
                ACCURATE,
            )
            .y;
        // W depends on those multipliers.
        let Some((linear, diagonal)) = self.system_at(point, &mut at, &active)? else {
            return Ok(false);
        };
        let unit: Vec<f64> = (0..at.v.len()).map(|k| f64::from(k == j)).collect();
        let mut column = linear.entries.multiply(&unit);
        let slopes = column.split_off(size);
        column.extend(&zeros);
        let Direction {
            v: mut direction,
            error,
            ..
        } = self
            .scaled
            .solve(&linear, &diagonal, [&column, &slopes], ACCURATE);
        direction[j] = 1.0;
        let fall = -linear.lagrangian_gradient(&at.y)[j] * at.v[j].signum();
        let sizes: Vec<f64> = at
            .x()
            .iter()
            .chain(&at.y)
            .map(|entry| entry.abs())
            .collect();
        let terms = linear.entries.multiply_magnitudes(&sizes);
        let terms: f64 = (0..size)
            .map(|k| direction[k].abs() * (terms[k] + linear.gradient[k].abs()))
            .sum();
        let stride = fall / linear.curvature(&direction[..size]) / sizes[j];
        // At a vertex the others cannot follow, or other multipliers leave no slope at all.
        Ok(error <= SINGULAR && fall.min(left) > REAL_SLOPE * terms && STRIDES.contains(&stride))
    }

    /// Differentiates at `at`, and factors Newton's system on the `active` set. Returns the diagonal too.
    fn system_at(
        &mut self,
        point: &mut Iterate<'_>,
        at: &mut PrimalDual,
        active: &ActiveSet,
    ) -> Result<Option<(Linearization, Diagonal)>, Abort> {
        let scaled = &mut self.scaled;
        if !scaled.evaluate(point, at)? {
            return Ok(None);
        }
        let linear = scaled.linearize(point, at)?;
        let diagonal = active.factor(scaled, &linear);
        Ok(diagonal.map(|diagonal| (linear, diagonal)))
    }
}
