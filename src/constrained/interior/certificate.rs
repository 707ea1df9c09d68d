//! Why a quadratic program has no solution.
//!
//! Diverging multipliers or a ray of descent raise the suspicion. The least violation then decides: above 0 the
//! problem is infeasible, whatever f does, and at 0 a ray makes it unbounded.

use std::ops::Range;

use super::active_set::ActiveSet;
use super::cone::eigenvalues;
use super::quadratic::Errors;
use super::scaled::Linearization;
use super::state::{Interior, InteriorPhase, Turn};
use crate::error::Abort;
use crate::linalg::Inertia;
use crate::linalg::vector::{dot, largest, max_abs, scaled};
use crate::point::Iterate;
use crate::point::noise::FEW_ROUNDINGS;
use crate::verdict;

/// The least violation is sought once the multipliers rule out all points up to this many times the size of x.
const SUSPICIOUS_REACH: f64 = 1e3;

/// A ray must hold out to this many times the size of the scaled problem.
const REACH: f64 = 1e8;

/// A step of this length may be running along a ray. The scaled problem has sizes of about 1.
const LONG_STEP: f64 = 1e2;

/// The rounds of inverse iteration that leave only the ray in such a step.
const ROUNDS: usize = 3;

/// The slope along a ray must exceed this share of its terms. Along a ray of minima it is rounding.
const REAL_SLOPE: f64 = 1e-12;

/// A violation below this share of the scaled x may be rounding.
const NEGLIGIBLE: f64 = 1e-10;

/// The least violation is known once its relative error is below this.
const SETTLED: f64 = 1e-10;

impl Interior<'_> {
    /// Farkas's certificate: whether yᵀ(c(x) − s) is positive for all v within the bounds, and within reach.
    pub(super) fn multipliers_prove_infeasibility(&self, linear: &Linearization) -> bool {
        let (now, bounds) = (&self.now, &self.scaled.bounds);
        let mut slopes = linear.lagrangian_gradient(&now.y);
        (slopes.iter_mut().zip(&linear.gradient)).for_each(|(slope, own)| *slope -= own);
        let (mut least, mut terms) = (dot(&now.y, &now.residuals().collect::<Vec<_>>()), 0.0);
        let reach = SUSPICIOUS_REACH * (1.0 + max_abs(&now.v));
        // Over a cone, the least of zᵀs is 0.
        for (j, k) in self.barrier.cones().flat_map(|[s, z]| s.zip(z)) {
            slopes[j] -= self.barrier.z[k];
            least -= self.barrier.z[k] * now.v[j];
        }
        for (j, &slope) in slopes.iter().enumerate() {
            let end = if slope > 0.0 {
                bounds.lower[j]
            } else {
                bounds.upper[j]
            };
            least += slope * (end - now.v[j]).clamp(-reach, reach);
            terms += (slope * now.v[j]).abs();
        }
        least > NEGLIGIBLE * terms
    }

    /// The change of x along a ray on which f falls without end, if a `step` of v runs beside one.
    pub(super) fn ray_beside(&mut self, linear: &Linearization, step: &[f64]) -> Option<Vec<f64>> {
        let (size, length, bounds) = (self.scaled.size, max_abs(step), &self.scaled.bounds);
        if length < LONG_STEP || dot(&linear.gradient, &step[..size]) >= 0.0 {
            return None;
        }
        // A bounded variable stays, unless it is among those that run off.
        let stays = |j: usize| {
            (bounds.lower[j].is_finite() && step[j] < length.sqrt())
                || (bounds.upper[j].is_finite() && step[j] > -length.sqrt())
        };
        let diagonal = ActiveSet((0..step.len()).map(|j| stays(j).then_some(0.0)).collect())
            .diagonal(0.0, size);
        self.scaled.factor(&diagonal, Inertia::Convex);
        let mut ray = step[..size].to_vec();
        for _ in 0..ROUNDS {
            ray.resize(step.len(), 0.0);
            ray = self.scaled.saddle.singular_part(&ray);
            ray.truncate(size);
            ray = scaled(max_abs(&ray).recip(), &ray);
        }
        self.is_ray(linear, &ray).then_some(ray)
    }

    /// Whether f falls along a `direction` of length 1 that no constraint, bound or curvature ends within reach.
    fn is_ray(&self, linear: &Linearization, direction: &[f64]) -> bool {
        let (size, bounds) = (direction.len(), &self.scaled.bounds);
        let padded = |x: &[f64]| [x, &vec![0.0; self.now.y.len()]].concat();
        let fall = -dot(&linear.gradient, direction);
        let magnitudes = |x: &[f64]| {
            linear
                .entries
                .multiply_magnitudes(&padded(&x.iter().map(|x| x.abs()).collect::<Vec<_>>()))
        };
        let of_slopes = magnitudes(self.now.x());
        let terms: f64 = (0..size)
            .map(|j| direction[j].abs() * (linear.gradient[j].abs() + of_slopes[j]))
            .sum();
        let (changes, change_terms) = (
            linear.entries.multiply(&padded(direction)),
            magnitudes(direction),
        );
        let is_nothing = |k: usize, change: f64| {
            change.abs() <= fall.min(1.0) / REACH + FEW_ROUNDINGS * change_terms[k]
        };
        let is_open = |k: usize| {
            let change = *direction.get(k).unwrap_or(&changes[k]);
            let end = if change > 0.0 {
                bounds.upper[k]
            } else {
                bounds.lower[k]
            };
            end.is_infinite() || is_nothing(k, change)
        };
        let is_within = |rows: &Range<usize>| {
            is_nothing(rows.start, eigenvalues(&changes[rows.clone()])[0].min(0.0))
        };
        fall > REAL_SLOPE * terms.max(max_abs(&linear.gradient))
            && (0..changes.len()).all(is_open)
            && self.scaled.cones.iter().all(is_within)
            && (0..size).all(|j| self.scaled.is_fixed(j) || is_nothing(j, changes[j]))
    }

    /// Goes on to look for a feasible point, if the problem itself keeps to its model far out along the `ray`.
    pub(super) fn follow_ray(
        &mut self,
        point: &mut Iterate<'_>,
        linear: &Linearization,
        ray: &[f64],
    ) -> Result<Turn, Abort> {
        let mut far = self.now.clone();
        for (j, along) in ray.iter().enumerate() {
            far.v[j] = self.scaled.bounds.clamp(j, far.v[j] + REACH * along);
        }
        if !self.move_to(point, linear, far)? {
            return Ok(self.leave_quadratic());
        }
        self.ray = self.scaled.unscaled(ray);
        self.seek_least_violation(point, linear, InteriorPhase::LeastViolationWithRay)
    }

    /// Begins to minimize the violation alone, in this `phase`.
    pub(super) fn seek_least_violation(
        &mut self,
        point: &mut Iterate<'_>,
        linear: &Linearization,
        phase: InteriorPhase,
    ) -> Result<Turn, Abort> {
        self.enter(phase);
        self.relaxation = 1.0;
        // Iterates that have diverged would leave their rounding in the new start.
        let size = self.scaled.size;
        (0..size).for_each(|j| self.now.v[j] = self.scaled.bounds.clamp(j, 0.0));
        if !self.scaled.evaluate(point, &mut self.now)? {
            return Ok(Turn::GaveWay { is_close: false });
        }
        let linear = Linearization {
            entries: linear.entries.clone(),
            ..self.scaled.linearize(point, &mut self.now)?
        };
        Ok(
            match self.move_to_mehrotras_start(point, &linear, &linear.without_objective())? {
                true => Turn::Moved,
                false => self.leave_quadratic(),
            },
        )
    }

    /// `None` while the violation may still fall.
    pub(super) fn judge_least_violation(
        &mut self,
        point: &mut Iterate<'_>,
        errors: &Errors,
        is_last: bool,
    ) -> Result<Option<Turn>, Abort> {
        let (now, scaled) = (&self.now, &self.scaled);
        let misses = scaled.misses(now);
        let estimate = scaled.estimate(now);
        if max_abs(&misses) <= NEGLIGIBLE * (1.0 + max_abs(now.x())) {
            if self.phase != InteriorPhase::LeastViolationWithRay {
                return Ok(Some(self.leave_quadratic()));
            }
            point.set(estimate.x, estimate.value);
            return Ok(Some(Turn::Ended(verdict::unbounded_along(
                point, &self.ray,
            ))));
        }
        // The gap and the dual residual bound how much lower the squared violation could be.
        let squares = dot(&misses, &misses);
        let doubt =
            self.barrier.gap(&now.v) + errors.dual * max_abs(&now.y) * (1.0 + max_abs(&now.v));
        let is_known = doubt <= SETTLED * squares || (is_last && doubt <= SETTLED.sqrt() * squares);
        if is_known && errors.primal <= SETTLED {
            let violation = largest(
                misses
                    .iter()
                    .zip(&scaled.scaling.rows)
                    .map(|(miss, row)| miss / row),
            );
            return Ok(Some(Turn::Ended(verdict::infeasible(violation, &misses))));
        }
        Ok((is_last && self.idle > 0).then(|| self.leave_quadratic()))
    }
}
