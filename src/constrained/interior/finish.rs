//! What Newton's system can add to a point that the method of multipliers has found: better
//! multipliers, and a look along the constraints themselves.

use std::ops::RangeInclusive;

use super::path::Interior;
use super::polish::ActiveSet;
use super::regular::Balance;
use super::scaled::{ACCURATE, Direction, Linearization, PrimalDual, SINGULAR};
use crate::error::Abort;
use crate::linalg::vector::{over, scaled};
use crate::point::Iterate;

/// The most multipliers that a correction by least squares may drop.
const MOST_REFITS: usize = 16;

/// The forces balance within this share of their terms, which is what an error of 1e-11 in f leaves.
const BALANCED: f64 = 3e-6;

/// A slope is no rounding from this share of its terms on.
const REAL_SLOPE: f64 = 1e-10;

/// On an asymptote, Newton's step is within these shares of the variable: 1/(p + 1) for x⁻ᵖ, and 1/x for e⁻ˣ.
const STRIDES: RangeInclusive<f64> = 2e-3..=1e2;

impl Interior<'_> {
    fn take_over(&self, point: &Iterate<'_>, multipliers: &[f64]) -> (PrimalDual, ActiveSet) {
        let x = &point.x;
        let mut at = self.now.clone();
        at.v[..x.len()].copy_from_slice(x);
        at.y = over(
            &scaled(self.scaled.weight, multipliers),
            &self.scaled.row_weights,
        );
        let active = ActiveSet::read(&self.scaled, &at, &point.scales_at(x));
        (at, active)
    }

    /// Corrects the `multipliers` at the run's point by least squares, if that balances the forces better.
    /// Returns whether they then balance.
    pub(crate) fn refine(
        &mut self,
        point: &mut Iterate<'_>,
        multipliers: &mut Vec<f64>,
    ) -> Result<bool, Abort> {
        let (mut at, mut active) = self.take_over(point, multipliers);
        if !self.scaled.evaluate(point, &mut at)? {
            return Ok(false);
        }
        let (mut linear, size) = (self.scaled.linearize(point, &mut at)?, self.scaled.size);
        let unbalanced = |active: &ActiveSet, linear: &Linearization, at: &PrimalDual| {
            let balance = Balance::new(point, linear, at);
            balance.excess(&active.unbalanced(balance.forces.clone())[..size])
        };
        let mut least = unbalanced(&active, &linear, &at);
        for _ in 0..MOST_REFITS {
            let forces = linear.forces(&at.y);
            let Some(changes) =
                self.scaled
                    .least_squares(&mut linear, &active.stiffness(1.0, size), &forces)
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
            let left = unbalanced(&active, &linear, &at);
            if left < least {
                (least, *multipliers) = (left, self.scaled.estimate(&at).multipliers);
            }
            if first.is_none() {
                break;
            }
        }
        Ok(least <= BALANCED)
    }

    /// Whether variable `j` is on its way out: while the others follow it along the active constraints, f falls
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
        let Some((linear, stiffness)) = self.system_at(point, &mut at, &active)? else {
            return Ok(false);
        };
        let left = linear.forces(&at.y)[j].abs();
        at.y = self
            .scaled
            .solve(
                &linear,
                &stiffness,
                [&linear.forces(&zeros), &zeros],
                ACCURATE,
            )
            .y;
        // W depends on those multipliers.
        let Some((linear, stiffness)) = self.system_at(point, &mut at, &active)? else {
            return Ok(false);
        };
        let mut column = vec![0.0; at.v.len()];
        for (row, other, entry) in linear
            .entries
            .iter()
            .filter(|entry| entry.0 == j || entry.1 == j)
        {
            column[row + other - j] += entry;
        }
        let slopes = column.split_off(size);
        column.extend(&zeros);
        let Direction {
            v: mut way, error, ..
        } = self
            .scaled
            .solve(&linear, &stiffness, [&column, &slopes], ACCURATE);
        way[j] = 1.0;
        let fall = -linear.forces(&at.y)[j] * at.v[j].signum();
        let sizes: Vec<f64> = at
            .x()
            .iter()
            .chain(&at.y)
            .map(|entry| entry.abs())
            .collect();
        let terms = linear.entries.multiply_magnitudes(&sizes);
        let terms: f64 = (0..size)
            .map(|k| way[k].abs() * (terms[k] + linear.gradient[k].abs()))
            .sum();
        let stride = fall / linear.bend(&way[..size]) / sizes[j];
        // At a vertex the others cannot follow, or other multipliers leave no force at all.
        Ok(error <= SINGULAR && fall.min(left) > REAL_SLOPE * terms && STRIDES.contains(&stride))
    }

    /// Differentiates at `at`, and factors Newton's system on the `active` set. Returns the stiffness too.
    fn system_at(
        &mut self,
        point: &mut Iterate<'_>,
        at: &mut PrimalDual,
        active: &ActiveSet,
    ) -> Result<Option<(Linearization, Vec<f64>)>, Abort> {
        let scaled = &mut self.scaled;
        if !scaled.evaluate(point, at)? {
            return Ok(None);
        }
        let linear = scaled.linearize(point, at)?;
        let stiffness = active.factor(scaled, &linear);
        Ok(stiffness.map(|stiffness| (linear, stiffness)))
    }
}
