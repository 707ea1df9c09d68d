//! One iteration, and the choice of a phase at the start.

use super::active_set::ActiveSet;
use super::conclusion::Polished;
use super::filter::Filter;
use super::polish::{Approach, polish};
use super::scaled::Linearization;
use super::scaling::{LEAST_SLOPE, Scaling, SlopesAtStart};
use super::state::{Confirmed, Interior, InteriorPhase, Turn};
use crate::error::{Abort, Error};
use crate::linalg::vector::{all_finite, finite_or_zero, max_abs, norm, over};
use crate::options::WarmStart;
use crate::oracle::Kinks;
use crate::point::Iterate;
use crate::problem::Probes;
use crate::runtime::cost::{MultiplyAdds, ThinIterations};

/// The method needs full Hessians. They may cost this much, or the number below of thin iterations.
const AFFORDABLE_WORK: MultiplyAdds = 2e7;
const AFFORDABLE_ITERATIONS: ThinIterations = 500.0;

/// It gives way after so many iterations.
const MOST_ITERATIONS: usize = 2000;

/// The start is moved off the bounds by this share.
const PUSH: f64 = 1e-2;

/// Least-squares multipliers beyond this are no use as a start.
const WILD_MULTIPLIER: f64 = 1e3;

/// A warm start is taken to be about as near to the solution as the minimum of the barrier with this μ.
const WARM_MU: f64 = 1e-4;

impl Interior<'_> {
    /// Makes one iteration, and takes the `point` to its result.
    pub(crate) fn iterate(
        &mut self,
        point: &mut Iterate<'_>,
        tolerance: f64,
        warm: Option<&WarmStart>,
    ) -> Result<Turn, Abort> {
        let turn = self.iterate_phase(point, tolerance, warm)?;
        if self.is_defined() {
            point.set(
                self.scaled.unscaled(self.now.x()),
                self.now.f / self.scaled.scaling.objective,
            );
        }
        Ok(turn)
    }

    /// Whether the recordings at the `point` have what may be a kink.
    pub(crate) fn looks_kinked(&mut self, point: &Iterate<'_>) -> Result<bool, Error> {
        self.scaled.derivatives.move_to(&point.x, &self.now.y)?;
        self.suspects_kinks |= self.sees_kinks(point);
        Ok(self.suspects_kinks)
    }

    fn iterate_phase(
        &mut self,
        point: &mut Iterate<'_>,
        tolerance: f64,
        warm: Option<&WarmStart>,
    ) -> Result<Turn, Abort> {
        let gave_way = Ok(Turn::GaveWay { is_close: false });
        self.iterations += 1;
        (self.scaled.derivatives.oracle).stop_at(point.deadline.clone());
        let has_begun = match self.phase {
            InteriorPhase::Start => self.start(point, warm)?,
            InteriorPhase::Restart => self.restart(point)?,
            _ => true,
        };
        if !has_begun || self.iterations > MOST_ITERATIONS {
            return gave_way;
        } else if self.iterations == 1
            && warm.is_some()
            && let Some(minimum) = self.keep_active_set(point, tolerance)?
        {
            return Ok(Turn::Solved(minimum));
        }
        let linear = match self.linear.take() {
            Some(linear) => linear,
            None if self.scaled.evaluate(point, &mut self.now)? => {
                let weight = self.objective_weight();
                self.scaled.linearize_with(point, &mut self.now, weight)?
            }
            None => return gave_way,
        };
        self.suspects_kinks |= self.sees_kinks(point);
        match self.phase {
            InteriorPhase::Monotone => self.monotone_iteration(point, linear, tolerance),
            InteriorPhase::Restoration => self.restoration_iteration(point, linear),
            _ => self.quadratic_iteration(point, linear, tolerance),
        }
    }

    fn sees_kinks(&self, point: &Iterate<'_>) -> bool {
        let oracles = [&point.oracle, &self.scaled.derivatives.oracle];
        oracles
            .iter()
            .any(|oracle| !matches!(oracle.kinks(), Kinks::None))
    }

    fn is_affordable(&mut self, point: &mut Iterate<'_>) -> Result<bool, Abort> {
        self.scaled.derivatives.move_to(&point.x, &self.now.y)?;
        let own = point.oracle.costs(AFFORDABLE_ITERATIONS)?;
        let weighted = (self.scaled.derivatives.oracle).costs(AFFORDABLE_ITERATIONS)?;
        Ok(own.full + weighted.full
            <= AFFORDABLE_WORK.max(AFFORDABLE_ITERATIONS * (own.thin + weighted.thin)))
    }

    /// The derivatives at the run's point, once that is moved off its bounds by this `share`. They are for the
    /// multipliers of a `warm` start, if there is one. y is then 0.
    fn linearize_inside(
        &mut self,
        point: &mut Iterate<'_>,
        share: f64,
        warm: Option<&WarmStart>,
    ) -> Result<Option<Linearization>, Abort> {
        let Self {
            scaled,
            now,
            barrier,
            ..
        } = self;
        now.v[..scaled.size].copy_from_slice(&over(&point.x, &scaled.scaling.units));
        barrier.push_inside(&mut now.v, share);
        now.y = match warm {
            Some(warm) => scaled.scaled_multipliers(&warm.multipliers),
            // Any multipliers that are not special show all the entries that W will have.
            None => (0..now.y.len()).map(|i| (1.0 + i as f64).sqrt()).collect(),
        };
        if !scaled.evaluate(point, now)? {
            now.f = f64::INFINITY;
            return Ok(None);
        }
        let linear = scaled.linearize(point, now)?;
        now.y.fill(0.0);
        Ok(Some(linear))
    }

    fn slopes<'s>(&'s self, linear: &'s Linearization) -> SlopesAtStart<'s> {
        SlopesAtStart {
            x: self.now.x(),
            c: &self.now.c,
            gradient: &linear.gradient,
            entries: &linear.entries,
            bounds: &self.scaled.bounds,
            cones: &self.scaled.cones,
        }
    }

    /// Scales the problem, and enters its first phase. Returns whether it could.
    fn start(&mut self, point: &mut Iterate<'_>, warm: Option<&WarmStart>) -> Result<bool, Abort> {
        if !self.is_affordable(point)? {
            return Ok(false);
        }
        let push = if warm.is_some() { WARM_MU } else { PUSH };
        let Some(mut linear) = self.linearize_inside(point, push, warm)? else {
            return Ok(false);
        };
        if linear.has_linear_constraints && !self.sees_kinks(point) && warm.is_none() {
            let pushed = self.now.clone();
            if self.start_as_quadratic(point, &linear)? {
                return Ok(true);
            }
            self.now = pushed;
            self.scaled.forget_scaling(point);
        }
        let scaling = self.moderating_scaling(point, &linear)?;
        let has_units = scaling.units.iter().any(|&unit| unit != 1.0);
        self.scaled
            .rescale(scaling, point, &mut self.now, &mut linear);
        self.barrier = self.scaled.barrier(self.barrier.mu);
        // The first move off the bounds was in the wrong units.
        if has_units && let Some(again) = self.linearize_inside(point, push, warm)? {
            linear = again;
        }
        self.begin_monotone(push);
        if let Some(warm) = warm {
            self.take_multipliers(warm);
            self.linear = Some(linear);
        } else {
            self.estimate_multipliers(&linear);
        }
        Ok(self.now.f.is_finite())
    }

    /// Returns whether the problem behaves like a convex quadratic program with the matrix of `linear`.
    fn start_as_quadratic(
        &mut self,
        point: &mut Iterate<'_>,
        linear: &Linearization,
    ) -> Result<bool, Abort> {
        let mut linear = linear.clone();
        // The move off the bounds was in the user's units, and its part of the slopes could drown the rest.
        if self.now.x() != point.x {
            self.scaled.constant_entries = Some(linear.entries);
            let at_start = self.linearize_inside(point, 0.0, None)?;
            self.scaled.constant_entries = None;
            match at_start.filter(|own| all_finite(&own.gradient)) {
                Some(own) => linear = own,
                None => return Ok(false),
            }
        }
        let scaling = Scaling::equilibrating(&self.slopes(&linear));
        self.scaled
            .rescale(scaling, point, &mut self.now, &mut linear);
        self.start_quadratic(point, linear)
    }

    fn moderating_scaling(
        &self,
        point: &Iterate<'_>,
        linear: &Linearization,
    ) -> Result<Scaling, Abort> {
        let (slopes, x, functions) = (self.slopes(linear), self.now.x(), &self.scaled.functions);
        let units = slopes.cautious_units();
        let mut steepest = slopes.steepest(&units);
        // A small slope may be chance, as at the centre of a circle. Then values nearby show a larger one.
        if steepest.iter().any(|&slope| slope < LEAST_SLOPE) {
            let both =
                |x: &[f64]| Ok([functions.constraints(x)?, vec![functions.value(x)]].concat());
            let changes = Probes::around(point, x).scales(&both(x)?, both)?;
            let distance = norm(&over(&point.scales_at(x), &units)) / (x.len() as f64).sqrt();
            // The rows of a cone keep their common factor.
            let in_cones = self.scaled.before_cones() - x.len()..self.now.c.len();
            for (i, (slope, change)) in steepest.iter_mut().zip(changes).enumerate() {
                let change = change * f64::from(!in_cones.contains(&i));
                *slope = slope.max((change / distance).min(LEAST_SLOPE));
            }
        }
        Ok(Scaling::moderating(units, &steepest))
    }

    fn restart(&mut self, point: &mut Iterate<'_>) -> Result<bool, Abort> {
        let push = PUSH.min(self.barrier.mu);
        (self.scaled.constant_entries, self.relaxation) = (None, 0.0);
        let Some(linear) = self.linearize_inside(point, push, None)? else {
            return Ok(false);
        };
        self.barrier = self.scaled.barrier(self.barrier.mu);
        self.begin_monotone(push);
        self.estimate_multipliers(&linear);
        Ok(true)
    }

    /// Puts the slacks at their constraints, but off their bounds by this `share`.
    fn begin_monotone(&mut self, share: f64) {
        let Self {
            scaled,
            now,
            barrier,
            ..
        } = self;
        for j in scaled.size..now.v.len() {
            now.v[j] = scaled.bounds.clamp(j, now.c[j - scaled.size]);
        }
        barrier.push_inside(&mut now.v, share);
        self.filter = Filter::new(self.violation(&self.now));
        self.linear = None;
        self.enter(InteriorPhase::Monotone);
    }

    /// By least squares, unless that gives wild ones.
    fn estimate_multipliers(&mut self, linear: &Linearization) {
        let mut gradient = linear.lagrangian_gradient(&self.now.y);
        self.barrier.add_multipliers(&mut gradient);
        let y = (self.scaled).least_squares(linear, &self.scaled.diagonal(1.0, 0.0), &gradient);
        if let Some(y) = y.filter(|y| max_abs(y) <= WILD_MULTIPLIER) {
            self.now.y = y;
        }
    }

    /// The minimum, if Newton's method reaches it on about the active set of a warm start. It then needs no barrier.
    fn keep_active_set(
        &mut self,
        point: &mut Iterate<'_>,
        tolerance: f64,
    ) -> Result<Option<Confirmed>, Abort> {
        let active = ActiveSet::guess(&self.scaled, &self.now.v, &self.barrier);
        let polished = polish(
            &mut self.scaled,
            point,
            (self.now.clone(), active),
            Approach::Warm(self.linear.clone()),
            tolerance,
        )?;
        Ok(polished.and_then(|Polished { at, minimum }| minimum.inspect(|_| self.now = at)))
    }

    fn take_multipliers(&mut self, warm: &WarmStart) {
        let Scaling {
            objective, units, ..
        } = &self.scaled.scaling;
        self.now.y = self.scaled.scaled_multipliers(&warm.multipliers);
        let of_bounds = (warm.bound_multipliers.iter().zip(units))
            .map(|(z, unit)| finite_or_zero(objective * unit * z));
        let all: Vec<f64> = of_bounds.chain(self.now.y.iter().copied()).collect();
        self.barrier.mu = WARM_MU;
        self.barrier.start_from(&self.now.v, &all);
    }
}
