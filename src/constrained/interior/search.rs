//! The Newton step on the barrier problem, and the search along it.

use super::barrier::Diagonal;
use super::filter::Measures;
use super::kkt::{ACCURATE, Direction, SINGULAR};
use super::scaled::{Linearization, PrimalDual};
use super::state::Interior;
use crate::error::Abort;
use crate::linalg::Inertia;
use crate::linalg::shift::{least_that_serves, rising};
use crate::linalg::vector::{add_scaled, dot, max_abs};
use crate::point::Iterate;

/// The first shift of an indefinite Hessian, and its growth until one has served.
const FIRST_SHIFT: f64 = 1e-4;
const FIRST_GROWTH: f64 = 100.0;

/// Later searches begin this much below the last shift, and grow gently.
const SHIFT_RELIEF: f64 = 3.0;
const SHIFT_GROWTH: f64 = 8.0;

/// A smaller shift is lost in rounding, and a larger one leaves no step.
const LEAST_SHIFT: f64 = 1e-20;
const MOST_SHIFT: f64 = 1e30;

/// An early step may leave a residual of this share of μ, and at most the number below. A late one would drift
/// along a line of minima.
const RESIDUAL_SHARE: f64 = 1e-4;
const MOST_RESIDUAL: f64 = 1e-7;

/// The most second-order corrections of one step, each of which must leave less than the share below of θ.
const MOST_CORRECTIONS: usize = 4;
const CORRECTED_SHARE: f64 = 0.99;

/// A corrected step of more than this many times the first is no correction.
const LONGEST_CORRECTED: f64 = 2.0;

/// A slack follows its constraint if that changes its distance from each bound by no more than this factor.
const ABSORBED: f64 = 10.0;

/// Below this μ, the barrier's curvature spans so many digits that a factor may get the inertia wrong.
const CAREFUL_FROM: f64 = 1e-6;

/// A step of this length needs no corrector. One that has a corrector hopes to go this much further.
const NEARLY_FULL: f64 = 0.99;
const AMBITION: f64 = 0.3;

/// A corrected step must go further by this share.
const LEAST_GAIN: f64 = 0.01;

impl Interior<'_> {
    /// A step need be no more exact than its barrier problem is to be solved.
    fn accuracy(&self) -> f64 {
        (RESIDUAL_SHARE * self.barrier.mu).clamp(ACCURATE, MOST_RESIDUAL)
    }

    /// The Newton step, with the Hessian shifted until the step leads to a minimum. Returns the diagonal too.
    pub(super) fn newton(
        &mut self,
        linear: &Linearization,
        gradient: &[f64],
        residuals: &[f64],
    ) -> Option<(Direction, Diagonal)> {
        let (first, growth) = match self.shift > 0.0 {
            true => ((self.shift / SHIFT_RELIEF).max(LEAST_SHIFT), SHIFT_GROWTH),
            false => (FIRST_SHIFT, FIRST_GROWTH),
        };
        let mut unshifted = self.scaled.diagonal(0.0, self.relaxation);
        self.barrier.add_curvature(&self.now.v, &mut unshifted);
        self.scaled.set(linear, &unshifted.cones).then_some(())?;
        let shifts = rising(first, |_| growth).take_while(|&shift| shift <= MOST_SHIFT);
        let (shift, found) = least_that_serves([0.0].into_iter().chain(shifts), |shift| {
            let mut diagonal = unshifted.clone();
            diagonal.primal.iter_mut().for_each(|entry| *entry += shift);
            let is_late = shift == 0.0 && self.barrier.mu < CAREFUL_FROM;
            let inertia = if is_late {
                Inertia::Careful
            } else {
                Inertia::Quick
            };
            self.scaled.factor(&diagonal, inertia).then_some(())?;
            let step =
                (self.scaled).solve(linear, &diagonal, [gradient, residuals], self.accuracy());
            (step.error <= SINGULAR || (shift > 0.0 && step.error.is_finite()))
                .then_some((step, diagonal))
        })?;
        self.shift = if shift > 0.0 { shift } else { self.shift };
        Some(found)
    }

    /// Mehrotra's corrector, for a `step` that the bounds cut short: a step that goes further, with z's part of it.
    /// Where f is not convex along the constraints, its longer strides would change which minimum is found.
    fn correct(
        &mut self,
        linear: &Linearization,
        diagonal: &Diagonal,
        [gradient, residuals]: [&[f64]; 2],
        (step, changes): (&Direction, &[f64]),
    ) -> Option<(Direction, Vec<f64>)> {
        if self.shift > 0.0 {
            return None;
        }
        let (barrier, v, accuracy) = (&self.barrier, &self.now.v, self.accuracy());
        let reach = |step: &[f64], changes: &[f64]| {
            barrier
                .room(v, step, changes)
                .map(|room| barrier.longest(room))
        };
        let [primal, dual] = reach(&step.v, changes);
        if primal.min(dual) >= NEARLY_FULL {
            return None;
        }
        let (share, mut gradient) = (
            (primal + AMBITION).min(1.0) * (dual + AMBITION).min(1.0),
            gradient.to_vec(),
        );
        let offsets = barrier.offsets((v, diagonal), &step.v, changes, share, &mut gradient);
        let step = self
            .scaled
            .solve(linear, diagonal, [&gradient, residuals], accuracy);
        let changes = barrier.dual_step((v, diagonal), &step.v, &offsets);
        let reach: f64 = reach(&step.v, &changes).iter().sum();
        (step.error <= SINGULAR && (1.0 - LEAST_GAIN) * reach >= primal + dual)
            .then_some((step, changes))
    }

    /// That of φ along a `step`, given its `slopes` by v.
    fn slope(&self, slopes: &[f64], step: &Direction) -> f64 {
        dot(slopes, &step.v) + self.relaxation * dot(&self.now.y, &step.y)
    }

    /// Counts the feasible steps in a row that leave φ as it is.
    fn count_stillness(&mut self, from: Measures, to: Measures) {
        let is_level = (to.value - from.value).abs()
            <= (64.0 * f64::EPSILON * from.value.abs()).max(1e-3 * self.barrier.mu);
        self.still = if is_level && self.is_close_to_feasible() {
            self.still + 1
        } else {
            0
        };
    }

    pub(super) fn measures(&self, at: &PrimalDual) -> Measures {
        let yielding = 0.5 * self.relaxation * dot(&at.y, &at.y);
        Measures {
            violation: self.violation(at),
            value: self.objective_weight() * at.f + self.barrier.value(&at.v) + yielding,
        }
    }

    /// Lets each slack with room to spare take up the curvature of its constraint over a step of this `length`.
    /// Otherwise constraints that hold with ease would fill θ, and their residuals would cut the next steps short.
    fn absorb_curvature(&self, next: &mut PrimalDual, length: f64) {
        let (size, bounds) = (self.scaled.size, &self.scaled.bounds);
        let count = self.scaled.before_cones() - size;
        for (i, before) in self.residuals(&self.now).enumerate().take(count) {
            let (j, slack) = (size + i, next.v[size + i]);
            let moved = next.c[i] - self.relaxation * next.y[i] - (1.0 - length) * before;
            let has_room = |end: f64| {
                end.is_infinite()
                    || (ABSORBED.recip()..=ABSORBED).contains(&((moved - end) / (slack - end)))
            };
            if has_room(bounds.lower[j]) && has_room(bounds.upper[j]) {
                next.v[j] = moved;
            }
        }
    }

    /// The point at a `length` along a step, with its measures.
    fn trial(
        &self,
        point: &mut Iterate<'_>,
        length: f64,
        step: &Direction,
    ) -> Result<(PrimalDual, Measures), Abort> {
        let mut next = self.now.clone();
        add_scaled(&mut next.v, length, &step.v);
        add_scaled(&mut next.y, length, &step.y);
        self.barrier.keep_inside(&mut next.v);
        let measures = if self.scaled.evaluate(point, &mut next)? {
            self.absorb_curvature(&mut next, length);
            self.measures(&next)
        } else {
            Measures {
                violation: f64::INFINITY,
                value: f64::INFINITY,
            }
        };
        Ok((next, measures))
    }

    /// The next point, which is the last one evaluated, and the step of z that goes with it.
    pub(super) fn search(
        &mut self,
        point: &mut Iterate<'_>,
        linear: &Linearization,
        mut gradient: Vec<f64>,
    ) -> Result<Option<(PrimalDual, Vec<f64>)>, Abort> {
        let (residuals, from) = (
            self.residuals(&self.now).collect::<Vec<_>>(),
            self.measures(&self.now),
        );
        let mut slopes = vec![0.0; gradient.len()];
        slopes[..linear.gradient.len()].copy_from_slice(&linear.gradient);
        self.barrier.add_slopes(&self.now.v, &mut slopes);
        self.barrier.add_slopes(&self.now.v, &mut gradient);
        let Some((step, diagonal)) = self.newton(linear, &gradient, &residuals) else {
            return Ok(None);
        };
        let changes = self
            .barrier
            .dual_step((&self.now.v, &diagonal), &step.v, &[]);
        if let Some((step, changes)) = self.correct(
            linear,
            &diagonal,
            [&gradient, &residuals],
            (&step, &changes),
        ) {
            let length = self.barrier.longest_step(&self.now.v, &step.v);
            let (next, to) = self.trial(point, length, &step)?;
            let slope = self.slope(&slopes, &step);
            if self.filter.admits(from, to, length, slope) {
                self.count_stillness(from, to);
                return Ok(Some((next, changes)));
            }
        }
        let (slope, longest) = (
            self.slope(&slopes, &step),
            self.barrier.longest_step(&self.now.v, &step.v),
        );
        let is_tiny = step
            .v
            .iter()
            .zip(&self.now.v)
            .all(|(change, v)| change.abs() <= 10.0 * f64::EPSILON * (1.0 + v.abs()));
        let mut length = longest;
        while length == longest || length >= self.filter.shortest_step(from.violation, slope) {
            let (mut next, mut to) = self.trial(point, length, &step)?;
            if (is_tiny && self.is_close_to_feasible() && to.value.is_finite())
                || self.filter.admits(from, to, length, slope)
            {
                self.count_stillness(from, to);
                return Ok(Some((next, changes)));
            }
            // Where the constraints curve away from a full step, aim again with what they did.
            let (mut target, mut reach) = (residuals.clone(), length);
            for _ in 0..MOST_CORRECTIONS
                * usize::from(length == longest && to.violation >= from.violation)
            {
                target = self
                    .residuals(&next)
                    .zip(&target)
                    .map(|(there, before)| there + reach * before)
                    .collect();
                let (corrected, before) = (
                    self.scaled
                        .solve(linear, &diagonal, [&gradient, &target], self.accuracy()),
                    to.violation,
                );
                let size = |step: &Direction| max_abs(&step.v[..linear.gradient.len()]);
                if !(..=LONGEST_CORRECTED * length * size(&step)).contains(&size(&corrected)) {
                    break;
                }
                reach = self.barrier.longest_step(&self.now.v, &corrected.v);
                (next, to) = self.trial(point, reach, &corrected)?;
                if self.filter.admits(from, to, length, slope) {
                    let changes =
                        self.barrier
                            .dual_step((&self.now.v, &diagonal), &corrected.v, &[]);
                    return Ok(Some((next, changes)));
                } else if !(..=CORRECTED_SHARE * before).contains(&to.violation) {
                    break;
                }
            }
            length = if length > 0.0 { 0.5 * length } else { break };
        }
        Ok(None)
    }
}
