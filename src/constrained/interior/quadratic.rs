//! Mehrotra's predictor–corrector method, for a convex quadratic or linear program.
//!
//! The user does not say that a problem is one. It is taken for one if its constraints have no curvature at the start
//! and its Hessian is semidefinite, for as long as the slopes and the values at each new point keep to that model. The
//! derivatives are then formed once, no step needs a line search, and each iteration chooses its own μ.

use super::barrier::Diagonal;
use super::conclusion::{Polished, accept_as_it_is};
use super::kkt::{ACCURATE, Direction};
use super::scaled::{Linearization, PrimalDual};
use super::state::{FIRST_MU, Interior, InteriorPhase, Turn};
use crate::error::Abort;
use crate::linalg::Inertia;
use crate::linalg::vector::{add_scaled, all_finite, dot, largest, max_abs};
use crate::point::Iterate;
use crate::verdict;

/// Slopes and values must follow the model to this share of their terms.
const AGREEMENT: f64 = 1e-9;

/// A step goes this share of the way to the nearest bound.
const STEP_SHARE: f64 = 0.995;

/// A cone's scaling is lost near its surface, so steps stay this far off to the end.
const CONIC_STEP_SHARE: f64 = 0.95;

/// Such a step leaves a twentieth of each residual, so it need be no more accurate than this.
const CONIC_ACCURACY: f64 = 1e-6;

/// After a predictor of less than this length, the corrector takes only the second-order terms of that length.
const SHORT_PREDICTOR: f64 = 0.1;

/// The predictor only chooses μ and the corrector's terms, so it may leave this relative residual.
const ROUGH: f64 = 1e-4;

/// If it leaves more, the step keeps that share of the gap too, up to this one.
const MOST_KEPT_GAP: f64 = 0.5;

/// The solution is polished from this relative error on. Below the next, the iterate itself may stand.
const POLISHED_FROM: f64 = 1e-9;
const SOLVED: f64 = 1e-13;

/// Among more cones than this, some are nearly always in doubt, and a polish that has failed once is not tried again.
const MANY_CONES: usize = 1000;

/// The slopes and the squared violation count as at least this large. The scaled problem has terms of about 1.
const LEAST_SIZE: f64 = 1e-4;

/// The iterates have stalled if their error has not fallen to this share within the iterations below.
const PROGRESS: f64 = 0.8;
const MOST_IDLE: usize = 40;
const MOST_IDLE_AT_THE_END: usize = 2;

/// How far a point is from optimal, each part against the size of its terms.
pub(super) struct Errors {
    pub(super) primal: f64,
    pub(super) dual: f64,
    pub(super) gap: f64,
    /// The sum of the three, against nothing.
    sum: f64,
}

impl Errors {
    pub(super) fn largest(&self) -> f64 {
        self.primal.max(self.dual).max(self.gap)
    }
}

impl Interior<'_> {
    /// The gradient of the whole Lagrangian in the free variables, given it without the bounds' part.
    pub(super) fn dual_residuals(&self, mut gradient: Vec<f64>) -> Vec<f64> {
        self.barrier.add_multipliers(&mut gradient);
        (0..gradient.len())
            .filter(|&j| self.scaled.is_fixed(j))
            .for_each(|j| gradient[j] = 0.0);
        gradient
    }

    /// Enters the quadratic phase, if the problem behaves like a convex quadratic program. Returns whether it has.
    pub(super) fn start_quadratic(
        &mut self,
        point: &mut Iterate<'_>,
        linear: Linearization,
    ) -> Result<bool, Abort> {
        let (size, scaled) = (self.scaled.size, &mut self.scaled);
        if !scaled.set(&linear, &[]) {
            return Ok(false);
        }
        if linear.entries.has_any_within(size) {
            // A slack with no curvature takes its constraint out, so this factors W alone.
            let mut diagonal = scaled.diagonal(0.0, 0.0);
            diagonal.primal[size..].fill(0.0);
            if !scaled.factor(&diagonal, Inertia::Quick) {
                return Ok(false);
            }
        }
        scaled.constant_entries = Some(linear.entries.clone());
        self.enter(InteriorPhase::Quadratic);
        let has_started = self.move_to_mehrotras_start(point, &linear, &linear)?;
        if !has_started {
            (self.scaled.constant_entries, self.phase) = (None, InteriorPhase::Start);
            self.barrier.mu = FIRST_MU;
        }
        Ok(has_started)
    }

    /// A start of the problem's own size: the minimum of the `model` with a spring in place of each bound, moved well
    /// inside those. Returns whether the problem has kept to its `linear` form there.
    pub(super) fn move_to_mehrotras_start(
        &mut self,
        point: &mut Iterate<'_>,
        linear: &Linearization,
        model: &Linearization,
    ) -> Result<bool, Abort> {
        let (scaled, mut next) = (&mut self.scaled, self.now.clone());
        self.barrier = scaled.barrier(0.0);
        next.y.fill(0.0);
        let (mut diagonal, mut gradient) = (
            scaled.diagonal(0.0, self.relaxation),
            model.lagrangian_gradient(&next.y),
        );
        let anchors: Vec<f64> = (0..next.v.len())
            .map(|j| scaled.bounds.clamp(j, 0.0))
            .collect();
        next.v[scaled.size..].copy_from_slice(&anchors[scaled.size..]);
        let in_cones = scaled.before_cones()..next.v.len();
        for j in (self.barrier.faces.iter().map(|face| face.variable)).chain(in_cones) {
            if std::mem::replace(&mut diagonal.primal[j], 1.0) == 0.0 {
                gradient[j] += next.v[j] - anchors[j];
            }
        }
        if !(scaled.set(model, &[]) && scaled.factor(&diagonal, Inertia::Convex)) {
            return Ok(false);
        }
        let step = scaled.solve(
            model,
            &diagonal,
            [&gradient, &next.residuals().collect::<Vec<_>>()],
            ACCURATE,
        );
        add_scaled(&mut next.v, 1.0, &step.v);
        next.y = step.y;
        // The springs' forces are the bounds' multipliers.
        let multipliers: Vec<f64> = next
            .v
            .iter()
            .zip(&anchors)
            .map(|(v, anchor)| v - anchor)
            .collect();
        self.barrier.start_well_inside(&mut next.v, &multipliers);
        self.move_to(point, linear, next)
    }

    /// Goes to `next`, if the problem has kept to its `linear` form there. Returns whether it has.
    pub(super) fn move_to(
        &mut self,
        point: &mut Iterate<'_>,
        linear: &Linearization,
        mut next: PrimalDual,
    ) -> Result<bool, Abort> {
        if !self.scaled.evaluate(point, &mut next)? {
            return Ok(false);
        }
        let (there, now, size) = (
            self.scaled.linearize(point, &mut next)?,
            &self.now,
            self.scaled.size,
        );
        let (mut change, mut sizes) = (vec![0.0; next.v.len()], vec![0.0; next.v.len()]);
        for j in 0..size {
            (change[j], sizes[j]) = (next.v[j] - now.v[j], next.v[j].abs() + now.v[j].abs() + 1.0);
        }
        let changes = linear.entries.multiply(&change);
        let slope =
            dot(&change[..size], &linear.gradient) + 0.5 * dot(&change[..size], &changes[..size]);
        let agrees_within = |terms: &[f64]| {
            let before = linear.gradient.iter().chain(&now.c);
            let after = there.gradient.iter().chain(&next.c);
            let agrees = |(k, (before, after)): (usize, (&f64, &f64))| {
                (k < size && self.scaled.is_fixed(k))
                    || (after - before - changes[k]).abs()
                        <= AGREEMENT * (terms[k].abs() + before.abs())
            };
            let value_terms: f64 = (0..size)
                .map(|j| sizes[j] * (terms[j].abs() + linear.gradient[j].abs()))
                .sum();
            before.zip(after).enumerate().all(agrees)
                && (next.f - now.f - slope).abs() <= AGREEMENT * (value_terms + now.f.abs())
        };
        // The changes are a lower bound on their terms, and mostly enough.
        let is_quadratic =
            agrees_within(&changes) || agrees_within(&linear.entries.multiply_magnitudes(&sizes));
        if is_quadratic {
            (self.now, self.linear) = (next, Some(there));
        }
        Ok(is_quadratic)
    }

    fn errors(&self, model: &Linearization, gradient: &[f64], size: f64) -> Errors {
        let now = &self.now;
        let primal = largest(self.residuals(now).map(f64::abs));
        let (dual, gap) = (
            max_abs(&self.dual_residuals(gradient.to_vec())),
            self.barrier.gap(&now.v),
        );
        Errors {
            primal: primal / (1.0 + max_abs(&now.v)),
            dual: dual / (LEAST_SIZE + max_abs(&model.gradient).max(max_abs(&now.y))),
            gap: gap / size,
            sum: primal + dual + gap,
        }
    }

    pub(super) fn quadratic_iteration(
        &mut self,
        point: &mut Iterate<'_>,
        linear: Linearization,
        tolerance: f64,
    ) -> Result<Turn, Abort> {
        self.scaled.constant_entries = Some(linear.entries.clone());
        // The least ½‖c − s‖² is the least ½‖y‖² with c − s = y.
        let seeks_minimum = self.phase == InteriorPhase::Quadratic;
        let (model, size) = match seeks_minimum {
            true => (linear.clone(), linear.size_of_value(&self.now)),
            false => (
                linear.without_objective(),
                0.5 * dot(&self.now.y, &self.now.y).max(LEAST_SIZE),
            ),
        };
        self.relaxation = f64::from(!seeks_minimum);
        let gradient = model.lagrangian_gradient(&self.now.y);
        let errors = self.errors(&model, &gradient, size);
        let error = errors.largest();
        // Far from the solution, f and the gap may grow together while the residuals fall.
        (self.least_error, self.idle) = match errors.sum < PROGRESS * self.least_error {
            true => (errors.sum, 0),
            false => (self.least_error, self.idle + 1),
        };
        let patience = if error <= POLISHED_FROM {
            MOST_IDLE_AT_THE_END
        } else {
            MOST_IDLE
        };
        let is_last = error <= SOLVED || self.idle > patience;
        if !seeks_minimum {
            if let Some(turn) = self.judge_least_violation(point, &errors, is_last)? {
                return Ok(turn);
            }
        } else if (error <= POLISHED_FROM || is_last)
            && let Some(solved) = self.finish_quadratic(
                point,
                &linear,
                is_last || self.idle > 0 || self.scaled.cones.len() > MANY_CONES,
                tolerance,
            )?
        {
            return Ok(solved);
        } else if is_last && error <= POLISHED_FROM.sqrt() {
            // Rounding is what stops a quadratic program here, and would stop any other method too.
            if self.scaled.cones.is_empty() {
                let size = size / self.scaled.scaling.objective;
                return Ok(Turn::Ended(verdict::stalled_by_rounding(tolerance * size)));
            }
            self.scaled.constant_entries = None;
            return Ok(Turn::GaveWay { is_close: true });
        } else if is_last || self.multipliers_prove_infeasibility(&linear) {
            return self.seek_least_violation(point, &linear, InteriorPhase::LeastViolation);
        }

        let Some((step, dual_step)) = self.predict_and_correct(&model, &gradient) else {
            return Ok(self.leave_quadratic());
        };
        if seeks_minimum && let Some(ray) = self.ray_beside(&linear, &step.v) {
            return self.follow_ray(point, &linear, &ray);
        }
        let share = match self.scaled.cones.is_empty() {
            true => STEP_SHARE.max(1.0 - error),
            false => CONIC_STEP_SHARE,
        };
        let [mut primal, mut dual] = self
            .barrier
            .room(&self.now.v, &step.v, &dual_step)
            .map(|room| (share * room).min(1.0));
        // Only in a linear program do the two kinds of residual fall independently.
        if !seeks_minimum || model.entries.has_any_within(self.scaled.size) {
            (primal, dual) = (primal.min(dual), primal.min(dual));
        }
        let mut next = self.now.clone();
        add_scaled(&mut next.v, primal, &step.v);
        add_scaled(&mut next.y, dual, &step.y);
        self.barrier.move_by(dual, &dual_step);
        self.barrier.keep_inside(&mut next.v);
        Ok(match self.move_to(point, &linear, next)? {
            true => Turn::Moved,
            false => self.leave_quadratic(),
        })
    }

    /// Goes on from the run's point as with any other problem.
    pub(super) fn leave_quadratic(&mut self) -> Turn {
        (self.barrier.mu, self.relaxation) = (FIRST_MU, 0.0);
        self.phase = InteriorPhase::Restart;
        Turn::Moved
    }

    /// The polished solution. Once the iterates have slowed, the iterate itself may stand.
    fn finish_quadratic(
        &mut self,
        point: &mut Iterate<'_>,
        linear: &Linearization,
        has_slowed: bool,
        tolerance: f64,
    ) -> Result<Option<Turn>, Abort> {
        let mut polished = self.polish(point, tolerance)?;
        // Where the multipliers are huge, a wrong active set can pass for the right one. Its f gives it away.
        let residuals: Vec<f64> = self.now.residuals().collect();
        let ceiling = self.now.f
            + dot(&self.now.y, &residuals).abs()
            + linear.allowed_gap(&self.now, POLISHED_FROM);
        polished.take_if(|polished| polished.at.f > ceiling);
        if has_slowed
            && polished
                .as_ref()
                .is_none_or(|polished| polished.minimum.is_none())
        {
            polished =
                accept_as_it_is(&mut self.scaled, point, &self.now, &self.barrier, tolerance)?;
        }
        let Some(Polished {
            at,
            minimum: Some(solved),
        }) = polished
        else {
            return Ok(None);
        };
        self.now = at;
        Ok(Some(Turn::Solved(solved)))
    }

    /// The steps of v and y, and that of z. The predictor aims at μ = 0, and shows how far μ can fall. The corrector
    /// aims there, and cancels the predictor's second-order terms.
    fn predict_and_correct(
        &mut self,
        model: &Linearization,
        gradient: &[f64],
    ) -> Option<(Direction, Vec<f64>)> {
        let residuals: Vec<f64> = self.residuals(&self.now).collect();
        let (scaled, barrier, v) = (&mut self.scaled, &mut self.barrier, &self.now.v);
        let mut diagonal: Diagonal = scaled.diagonal(0.0, self.relaxation);
        barrier.add_curvature(v, &mut diagonal);
        scaled.set(model, &diagonal.cones).then_some(())?;
        // If no factor has the right inertia, refinement may still make a good step of the last.
        scaled.factor(&diagonal, Inertia::Convex);

        barrier.mu = 0.0;
        let predictor = scaled.solve(model, &diagonal, [gradient, &residuals], ROUGH);
        let dual_step = barrier.dual_step((v, &diagonal), &predictor.v, &[]);
        let (gap, lengths) = (
            barrier.gap(v),
            barrier
                .room(v, &predictor.v, &dual_step)
                .map(|room| room.min(1.0)),
        );
        let left = barrier.gap_after(v, &predictor.v, &dual_step, lengths);
        if gap > 0.0 {
            // A step that rounding keeps from removing the residuals must not close the gap, or no room is left for the next.
            let least = predictor.error.min(MOST_KEPT_GAP) * f64::from(predictor.error > ROUGH);
            barrier.mu = (left / gap).clamp(0.0, 1.0).powi(3).max(least) * gap / barrier.degree();
        }

        let mut gradient = gradient.to_vec();
        barrier.add_slopes(v, &mut gradient);
        let share = if lengths[0].min(lengths[1]) < SHORT_PREDICTOR {
            lengths[0] * lengths[1]
        } else {
            1.0
        };
        let offsets = barrier.offsets(
            (v, &diagonal),
            &predictor.v,
            &dual_step,
            share,
            &mut gradient,
        );
        let accuracy = if scaled.cones.is_empty() {
            ACCURATE
        } else {
            CONIC_ACCURACY
        };
        let step = scaled.solve(model, &diagonal, [&gradient, &residuals], accuracy);
        let mut dual_step = barrier.dual_step((v, &diagonal), &step.v, &offsets);
        // In a cone that formula loses digits. Stationarity, y + z = 0, gives the same step and does not.
        for (j, k) in barrier.cones().flat_map(|[s, z]| s.zip(z)) {
            let i = j - scaled.size;
            dual_step[k] = -(self.now.y[i] + barrier.z[k]) - step.y[i];
        }
        (all_finite(&step.v) && all_finite(&dual_step)).then_some((step, dual_step))
    }
}
