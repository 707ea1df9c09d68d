//! The Newton step on the barrier problem, and the search along it.

use super::filter::Measures;
use super::path::Interior;
use super::scaled::{ACCURATE, Direction, Linearization, PrimalDual, SINGULAR};
use crate::error::Error;
use crate::iterate::Iterate;
use crate::linalg::vector::{add_scaled, dot};

/// The first and the largest shift of an indefinite Hessian.
const SHIFTS: (f64, f64) = (1e-4, 1e30);

/// An early step may leave a residual of this share of μ, and at most this. A late one would drift along
/// a line of minima.
const ROUGH: (f64, f64) = (1e-4, 1e-7);

/// The most second-order corrections of one step, each of which must leave less than this of θ.
const CORRECTIONS: (usize, f64) = (4, 0.99);

impl Interior<'_> {
    /// A step need be no more exact than its barrier problem is to be solved.
    fn accuracy(&self) -> f64 {
        (ROUGH.0 * self.barrier.mu).clamp(ACCURATE, ROUGH.1)
    }

    /// The Newton step, with the Hessian shifted until the step leads to a minimum. Returns the stiffness too.
    fn newton(
        &mut self,
        linear: &Linearization,
        forces: &[f64],
        residuals: &[f64],
    ) -> Option<(Direction, Vec<f64>)> {
        let mut shift = 0.0;
        while shift <= SHIFTS.1 {
            let mut stiffness = self.scaled.held_or(shift);
            self.barrier.add_stiffness(&self.now.v, &mut stiffness);
            if self.scaled.factor(&stiffness, self.give, false) {
                let step =
                    self.scaled
                        .solve(linear, &stiffness, [forces, residuals], self.accuracy());
                if step.error <= SINGULAR || (shift > 0.0 && step.error.is_finite()) {
                    self.shift = if shift > 0.0 { shift } else { self.shift };
                    return Some((step, stiffness));
                }
            }
            shift = match (shift > 0.0, self.shift > 0.0) {
                (false, false) => SHIFTS.0,
                (false, true) => (self.shift / 3.0).max(1e-20),
                (true, false) => 100.0 * shift,
                (true, true) => 8.0 * shift,
            };
        }
        None
    }

    /// c − s − δy.
    pub(super) fn residuals(&self, at: &PrimalDual) -> impl Iterator<Item = f64> {
        at.residuals()
            .zip(&at.y)
            .map(|(residual, y)| residual - self.give * y)
    }

    pub(super) fn measures(&self, at: &PrimalDual) -> Measures {
        let yielding = 0.5 * self.give * dot(&at.y, &at.y);
        [
            self.residuals(at).map(f64::abs).sum(),
            at.f + self.barrier.value(&at.v) + yielding,
        ]
    }

    /// The point at a `length` along a step, with its measures.
    fn trial(
        &self,
        point: &mut Iterate<'_>,
        length: f64,
        step: &Direction,
    ) -> Result<(PrimalDual, Measures), Error> {
        let mut next = self.now.clone();
        add_scaled(&mut next.v, length, &step.v);
        add_scaled(&mut next.y, length, &step.y);
        self.barrier.keep_inside(&mut next.v);
        let measures = if self.scaled.evaluate(point, &mut next)? {
            self.measures(&next)
        } else {
            [f64::NAN; 2]
        };
        Ok((next, measures))
    }

    /// The next point, which is the last one evaluated, and the step that it lies along.
    pub(super) fn search(
        &mut self,
        point: &mut Iterate<'_>,
        linear: &Linearization,
        mut forces: Vec<f64>,
    ) -> Result<Option<(PrimalDual, Direction)>, Error> {
        let (residuals, from) = (
            self.residuals(&self.now).collect::<Vec<_>>(),
            self.measures(&self.now),
        );
        let mut slopes = vec![0.0; forces.len()];
        slopes[..linear.gradient.len()].copy_from_slice(&linear.gradient);
        self.barrier.add_slopes(&self.now.v, &mut slopes);
        self.barrier.add_slopes(&self.now.v, &mut forces);
        let Some((step, stiffness)) = self.newton(linear, &forces, &residuals) else {
            return Ok(None);
        };
        let (slope, longest) = (
            dot(&slopes, &step.v) + self.give * dot(&self.now.y, &step.y),
            self.barrier.longest_step(&self.now.v, &step.v),
        );
        let is_tiny = step
            .v
            .iter()
            .zip(&self.now.v)
            .all(|(change, v)| change.abs() <= 10.0 * f64::EPSILON * (1.0 + v.abs()));
        let is_feasible = self.is_close_to_feasible();
        let mut length = longest;
        while length == longest || length >= self.filter.shortest_step(from[0], slope) {
            let (mut next, mut to) = self.trial(point, length, &step)?;
            if (is_tiny && is_feasible && to[1].is_finite())
                || self.filter.admits(from, to, length, slope)
            {
                let is_level = (to[1] - from[1]).abs()
                    <= (64.0 * f64::EPSILON * from[1].abs()).max(1e-3 * self.barrier.mu);
                self.still = if is_feasible && is_level {
                    self.still + 1
                } else {
                    0
                };
                return Ok(Some((next, step)));
            }
            // Where the constraints curve away from a full step, aim again with what they did.
            let (mut target, mut reach) = (residuals.clone(), length);
            for _ in 0..CORRECTIONS.0 * usize::from(length == longest && to[0] >= from[0]) {
                target = self
                    .residuals(&next)
                    .zip(&target)
                    .map(|(there, before)| there + reach * before)
                    .collect();
                let (corrected, before) = (
                    self.scaled
                        .solve(linear, &stiffness, [&forces, &target], self.accuracy()),
                    to[0],
                );
                reach = self.barrier.longest_step(&self.now.v, &corrected.v);
                (next, to) = self.trial(point, reach, &corrected)?;
                if self.filter.admits(from, to, length, slope) {
                    return Ok(Some((next, corrected)));
                } else if !(..=CORRECTIONS.1 * before).contains(&to[0]) {
                    break;
                }
            }
            length = if length > 0.0 { 0.5 * length } else { break };
        }
        Ok(None)
    }
}
