//! The convergence check, in the full space. A far start loosens none of its four questions.
//! - **Regular?** Does f follow its quadratic model, with a small gap? Then x is a regular minimum (`model.rs`).
//! - **Lower?** Does the Newton step still lower f? Then it is taken, and the run goes on.
//! - **One of many?** Is x one of many equal minima, on a curve or a surface (`manifold.rs`)?
//! - **If not, why?** What do values of f show where the model fails? A pole (`pole.rs`), noise (`noise.rs`), wrong
//!   derivatives (`failure.rs`), a lower point or an asymptote (`explore.rs`), or else a singular minimum.
//!
//! The cheap tests go first, so `judge` comes back to the first and the third once it has measured the noise of f.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::analysis::{Analysis, FLAT};
use super::minimum::Minimum;
use super::monitor::Monitor;
use super::outcome::Verdict;
use super::path::Path;
use super::pole::pole;
use super::{failure, krylov, runaway};
use crate::error::Abort;
use crate::linalg::EXACT_SPECTRUM_LIMIT;
use crate::linalg::vector::{add_scaled, largest, max_abs, scaled};
use crate::options::{DEFAULT_TOLERANCE, Settings};
use crate::oracle::{Basis, Matrix, is_strict};
use crate::point::Iterate;
use crate::point::noise::allowed_rise;
use crate::report::Stop;
use crate::runtime::cost::ThinIterations;
use crate::step::NewtonSystem;

// What counts as a change.

/// A change of f counts from this many times its rounding error.
const ABOVE_NOISE: f64 = 8.0;

/// With a singular H, a Newton step is skipped if it takes less than this share off f.
const REAL_SHARE: f64 = 0.25;

/// f is as good as 0 where this relative change of x would change it by more.
const NEAR_ZERO: f64 = 1e-9;

/// A run that tends to f = 0 crawls after a stall, or after so many moves by line scans. A move must then
/// take the share below off f.
const CRAWLING_MOVES: usize = 32;
const CRAWLING_GAIN: f64 = 0.01;

/// The checks in a row that must find no lower point before a run has stalled.
pub(super) const MOST_STALLS: usize = 3;

// Sizes of variables.

/// A variable that has shrunk to this share of its scale, and shrinks on, may belong at 0.
pub(super) const VANISHED: f64 = 1e-5;

/// Past this size, rounding leaves a variable less than half of the digits after its point.
const FAR: f64 = 1e8;

/// A variable is tried alone with a step of this share of its scale.
const PROBE: f64 = 1e-6;

/// Each costs a value of f, so only so many are.
const MOST_PROBES: usize = 64;

// What a check may cost.

/// What H may cost, or as much as the run so far. Past that, conjugate gradients take its place.
const HESSIAN_BUDGET: ThinIterations = 500.0;

/// The same where f is known to be strictly convex, which makes conjugate gradients quick.
const HESSIAN_BUDGET_IF_CONVEX: ThinIterations = 10.0;

/// The models that following valleys may take, in a small problem and in a large one.
const VALLEY_MODELS_IF_SMALL: usize = 200;
const VALLEY_MODELS_IF_LARGE: usize = 4;

pub(crate) struct Check<'a, 'f> {
    pub(super) point: &'a mut Iterate<'f>,
    pub(super) monitor: &'a mut Monitor,
    pub(super) rng: ChaCha8Rng,
    /// With a fixed constant, the check takes a step only once the gap is nearly within the tolerance.
    is_adaptive: bool,
    /// The models that following valleys may still take.
    pub(super) models: usize,
}

impl<'a, 'f> Check<'a, 'f> {
    pub(crate) fn new(
        point: &'a mut Iterate<'f>,
        monitor: &'a mut Monitor,
        settings: &Settings,
        iteration: usize,
    ) -> Self {
        // A stream of its own, so that checks leave the sketches as they are.
        let mut rng = ChaCha8Rng::seed_from_u64(settings.seed);
        rng.set_stream(1 + iteration as u64);
        let models = match point.x.len() {
            ..=EXACT_SPECTRUM_LIMIT => VALLEY_MODELS_IF_SMALL,
            _ => VALLEY_MODELS_IF_LARGE,
        };
        Self {
            point,
            monitor,
            rng,
            is_adaptive: settings.step.is_adaptive(),
            models,
        }
    }

    /// `full` is the model in the full space, if the iteration has it already. The run has `spent` so much.
    /// `None` if it is to go on from where it is.
    pub(crate) fn run(
        mut self,
        full: Option<&NewtonSystem>,
        spent: ThinIterations,
    ) -> Result<Option<Verdict>, Abort> {
        if let Some(system) = full {
            let analysis = self.analyse(system);
            return self.judge(&analysis);
        }
        self.point.refresh()?;
        let gradient = self.point.oracle.gradient()?;
        let floor = (self.point.oracle.curvature_floor()?).filter(|floor| is_strict(floor));
        let budget = match floor {
            Some(_) => HESSIAN_BUDGET_IF_CONVEX,
            None => HESSIAN_BUDGET.max(spent),
        };
        let costs = self.point.oracle.costs(budget)?;
        if costs.full <= budget * costs.thin {
            let system = NewtonSystem::new(self.point.model(&Basis::Full)?, Matrix::Hessian, true);
            return self.run(Some(&system), spent);
        }
        self.models = 0;
        let allowed = self.allowed_gap();
        let analysis = krylov::analysis(self.point, gradient, floor, allowed, &mut self.rng)?;
        self.judge(&analysis)
    }

    pub(super) fn analyse<'s>(&mut self, system: &'s NewtonSystem) -> Analysis<'s> {
        let negligible = 2.0 * ABOVE_NOISE * self.point.noise();
        Analysis::of_model(system, self.point, negligible, &mut self.rng)
    }

    /// Whether x is a regular minimum, has a lower point at its Newton step, or is one of many minima.
    fn judge(&mut self, analysis: &Analysis) -> Result<Option<Verdict>, Abort> {
        let (gap, tolerance, least) = (analysis.gap, self.monitor.tolerance, self.least_gain());
        let has_small_gap =
            gap <= least.max(self.allowed_gap()) || self.step_error(analysis, 0.0) <= tolerance.0;
        if has_small_gap && self.is_regular(analysis)? {
            return self.converge(analysis, Vec::new());
        } else if self.is_root(analysis)? {
            return self.converge(analysis, analysis.undetermined());
        }
        let may_step = self.is_adaptive || gap <= tolerance.promising_gap(self.point);
        if gap > least
            && may_step
            && let Some(verdict) = self.take_newton_step(analysis)?
        {
            return Ok(Some(verdict));
        }

        // Rounding may be what has kept f from following its model.
        self.measure_noise(analysis)?;
        let has_small_gap = gap <= self.least_change(analysis);
        if has_small_gap && self.is_regular(analysis)? {
            self.converge(analysis, Vec::new())
        } else if !(has_small_gap || may_step || self.monitor.is_stuck) {
            Ok(None)
        } else if self.is_lower_halfway_to_zero()? {
            Ok(Some(self.progress(Verdict::MoveAndCheck)))
        } else if has_small_gap && self.is_on_level_curve(analysis)? {
            self.converge(analysis, analysis.undetermined())
        } else {
            self.judge_by_values(analysis, has_small_gap)
        }
    }

    /// The verdict where the model fails, from values of f.
    fn judge_by_values(
        &mut self,
        analysis: &Analysis,
        has_small_gap: bool,
    ) -> Result<Option<Verdict>, Abort> {
        if let Some(stop) = self.why_the_model_fails(analysis, has_small_gap)? {
            return Ok(Some(Verdict::Stop(stop)));
        }
        self.monitor.stalls = if self.monitor.is_stuck {
            self.monitor.stalls + 1
        } else {
            0
        };
        let is_at_zero = !has_small_gap
            && self.is_near_zero(analysis, NEAR_ZERO)
            && analysis.gap >= 0.5 * self.point.value;
        if is_at_zero && self.is_lower_along_one_variable(analysis)? {
            return Ok(Some(self.progress(Verdict::Move)));
        }
        let has_small_gap = has_small_gap || is_at_zero;
        let has_ended = has_small_gap || self.monitor.stalls >= MOST_STALLS;
        let mut undetermined = vec![false; self.point.x.len()];
        match self.explore(analysis, &mut undetermined)? {
            Some(verdict) if verdict.moves() || has_ended => Ok(Some(verdict)),
            _ if has_ended => self.end(analysis, has_small_gap, &undetermined),
            _ => Ok(None),
        }
    }

    /// The ending for a pole, for noise, or for wrong derivatives.
    fn why_the_model_fails(
        &mut self,
        analysis: &Analysis,
        has_small_gap: bool,
    ) -> Result<Option<Stop>, Abort> {
        let gradient = analysis.whole_gradient(self.point)?;
        if let Some(stop) = pole(self.point, &gradient, &mut self.rng.clone())? {
            return Ok(Some(stop));
        } else if !has_small_gap && let Some(noise) = self.noise_beyond_rounding(analysis)? {
            return Ok(Some(Minimum::noisy(analysis.gap, noise, Vec::new())));
        }
        failure::inconsistent(self.point, &mut self.rng)
    }

    /// The ending where the model fails, and line scans show neither a lower point nor an asymptote.
    fn end(
        &mut self,
        analysis: &Analysis,
        has_small_gap: bool,
        undetermined: &[bool],
    ) -> Result<Option<Verdict>, Abort> {
        // What was running away while its curvature could be seen is still doing so.
        let may_decay = analysis.is_singular() || !has_small_gap;
        let stop = if let Some(stop) = runaway::fallen_into_rounding(self.point) {
            stop
        } else if let Some(stop) = runaway::underflowed(self.point)? {
            stop
        } else if let Some(direction) = self
            .monitor
            .decay_direction(self.point)
            .filter(|_| may_decay)
        {
            runaway::plateau_or_unbounded(self.point, direction)
        } else if let Some(direction) = self.slow_runaway(analysis, undetermined) {
            runaway::plateau_or_unbounded(self.point, &direction)
        } else if has_small_gap && !failure::is_erratic(self.point) {
            let is_named = |&i: &usize| undetermined[i] && !analysis.held[i];
            return self.converge(analysis, (0..undetermined.len()).filter(is_named).collect());
        } else {
            let allowed = self.least_change(analysis);
            failure::stalled(self.point, analysis, allowed)?
        };
        Ok(Some(Verdict::Stop(stop)))
    }

    /// The displacement of the `undetermined` variables, if f fell at scan after scan while one that it still
    /// depends on shrank below ε² of its scale. So does a in a·e^(bt), as b runs away.
    fn slow_runaway(&self, analysis: &Analysis, undetermined: &[bool]) -> Option<Vec<f64>> {
        let (point, significant) = (&*self.point, self.least_change(analysis));
        let has_vanished = |i: usize| {
            undetermined[i]
                && point.x[i].abs() < f64::EPSILON.powi(2) * point.scale(i)
                && analysis.curvatures[i] * point.x[i].powi(2) > significant
        };
        let displacement = |i: usize| (point.x[i] - point.origin[i]) * f64::from(undetermined[i]);
        let all = 0..undetermined.len();
        (self.monitor.scan_moves > CRAWLING_MOVES && all.clone().any(has_vanished))
            .then(|| all.map(displacement).collect())
    }

    /// Moves along the Newton step, if that lowers f.
    fn take_newton_step(&mut self, analysis: &Analysis) -> Result<Option<Verdict>, Abort> {
        let (before, least) = (self.point.value, self.least_gain());
        let whole =
            (analysis.system.and_then(NewtonSystem::newton)).filter(|_| analysis.is_singular());
        let newton = whole.map_or_else(
            || analysis.newton.clone(),
            |whole| scaled(-1.0, &whole.direction),
        );
        if max_abs(&newton) == 0.0 {
            return Ok(None);
        }
        let mut ray = Path::ray(self.point, &newton, least);
        ray.walk(1.0)?;
        let fall = before - ray.lowest();
        let is_real = !analysis.is_singular() || fall > REAL_SHARE * before.abs();
        let Some(finding) = ray.lower().filter(|_| is_real) else {
            return Ok(None);
        };
        // Where the model was right, the step has all but closed the gap.
        let was_right = fall >= (1.0 - REAL_SHARE) * analysis.gap;
        Ok(match self.act_on(finding)? {
            Some(Verdict::Move) if was_right => Some(Verdict::MoveAndCheck),
            verdict => verdict,
        })
    }

    /// Where f is 0 and its slopes promise less still, it has a kink. That may hold some variables and not
    /// others, so the steepest are tried one at a time. A lower point is left as the last trial.
    fn is_lower_along_one_variable(&mut self, analysis: &Analysis) -> Result<bool, Abort> {
        let (gradient, least) = (
            analysis.whole_gradient(self.point)?,
            self.least_change(analysis),
        );
        let mut falls: Vec<(f64, usize)> = (0..gradient.len())
            .map(|i| (gradient[i].abs() * self.point.scale(i), i))
            .collect();
        falls.retain(|&(fall, _)| PROBE * fall > least.max(self.point.value.abs()));
        falls.sort_by(|a, b| b.0.total_cmp(&a.0));
        for &(_, i) in falls.iter().take(MOST_PROBES) {
            let (mut x, step) = (
                self.point.x.clone(),
                PROBE * self.point.scale(i) * gradient[i].signum(),
            );
            x[i] -= step;
            let ceiling = self.point.value - least - 0.5 * step * gradient[i];
            if (self.point.try_point(&x)?).is_some_and(|value| value < ceiling) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Far from the origin, the rounding of x can hide every other lower point. This one is left as the last trial.
    fn is_lower_halfway_to_zero(&mut self) -> Result<bool, Abort> {
        let (half, value) = (scaled(0.5, &self.point.x), self.point.value);
        let is_lower = |there: f64| there < (1.0 - REAL_SHARE) * value;
        Ok(max_abs(&half) > FAR
            && value > 0.0
            && self.point.try_point(&half)?.is_some_and(is_lower))
    }

    /// Passes on a `verdict` that moves to a lower point, which ends any stall.
    pub(super) fn progress(&mut self, verdict: Verdict) -> Verdict {
        self.monitor.stalls = 0;
        verdict
    }

    /// Takes the last Newton step, which doubles the digits of x, and has f itself confirm the point.
    fn converge(
        &mut self,
        analysis: &Analysis,
        undetermined: Vec<usize>,
    ) -> Result<Option<Verdict>, Abort> {
        let (size, ceiling) = (self.point.value.abs(), self.ceiling());
        let gap = if analysis.gap > self.least_change(analysis) {
            analysis.gap.min(size)
        } else {
            analysis.gap
        };
        let gap_error = if gap == 0.0 {
            0.0
        } else {
            gap / size.min(self.point.decrease())
        };
        let (relative_error, noise) = (
            gap_error.min(self.step_error(analysis, VANISHED)),
            self.point.noise(),
        );

        let mut x = self.point.x.clone();
        add_scaled(&mut x, 1.0, &analysis.newton);
        let moves =
            (self.point.try_point(&x)?).is_some_and(|value| value.is_finite() && value <= ceiling);
        let moves = failure::confirm(self.point, analysis, moves)?;
        let stop = if self.point.noise.exceeds_rounding && noise > self.allowed_gap() {
            Minimum::noisy(gap, noise, undetermined)
        } else {
            let minimum = Minimum {
                gap,
                relative_error,
                noise,
                undetermined,
            };
            minimum.ending(self.monitor.tolerance.0)
        };
        Ok(Some(Verdict::stop(stop, moves)))
    }

    fn allowed_gap(&self) -> f64 {
        self.monitor.tolerance.allowed_gap(self.point)
    }

    fn least_gain(&self) -> f64 {
        self.monitor.tolerance.least_gain(self.point)
    }

    /// The least gain, or more if rounding could give that much.
    pub(super) fn least_above_noise(&self) -> f64 {
        self.least_gain().max(ABOVE_NOISE * self.point.noise())
    }

    /// The least change of f that counts.
    pub(super) fn least_change(&self, analysis: &Analysis) -> f64 {
        let size = self.point.value.abs();
        let crawls = (self.monitor.scan_moves > CRAWLING_MOVES || self.monitor.stalls > 0)
            && size <= DEFAULT_TOLERANCE * self.point.decrease()
            && self.is_near_zero(analysis, FLAT.sqrt());
        let least = self.least_above_noise();
        if crawls {
            least.max(CRAWLING_GAIN * size)
        } else {
            least
        }
    }

    /// The part of that which comes from cancellation within f.
    pub(super) fn cancellation(&self) -> f64 {
        ABOVE_NOISE * self.point.noise.cancellation(self.point.value)
    }

    /// Whether a change of x by this `share` of itself would change f by more than it is.
    fn is_near_zero(&self, analysis: &Analysis, share: f64) -> bool {
        self.point.value.abs() <= analysis.diagonal_curvature(&scaled(share, &self.point.x))
    }

    /// The highest f at a point that is as good as x.
    pub(super) fn ceiling(&self) -> f64 {
        let point = &*self.point;
        (point.value + allowed_rise(point.value, point.noise())).min(point.start_value())
    }

    /// The largest Newton step of a variable, relative to it or to a `share` of its scale.
    fn step_error(&self, analysis: &Analysis, share: f64) -> f64 {
        let error = |(i, step): (usize, &f64)| {
            step.abs() / self.point.x[i].abs().max(share * self.point.scale(i))
        };
        let steps = analysis.newton.iter().enumerate();
        let error = largest(steps.filter(|(_, step)| **step != 0.0).map(error));
        // An analysis may bound the gap without working out a step.
        if analysis.gap.is_infinite() || (error == 0.0 && analysis.gap > 0.0) {
            f64::INFINITY
        } else {
            error
        }
    }
}
