//! The convergence check, in the full space. It asks three questions, and none of them measures
//! against the start.
//!
//! 1. Does the Newton step still lower f? Then it is taken, and the run goes on.
//! 2. Does f follow its quadratic model, out to where the rise is plain? Then x is a regular
//!    minimum. This is asked in `model.rs`, and for a curve of equal minima in `manifold.rs`.
//! 3. If not, what do values of f show where the model fails? A lower point, an asymptote, a pole,
//!    noise, or a minimum with a singular Hessian. This is asked in `explore.rs`.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::analysis::{Analysis, FLAT};
use super::monitor::Monitor;
use super::outcome::Verdict;
use super::path::Path;
use super::pole::pole;
use super::{failure, krylov};
use crate::error::Error;
use crate::linalg::EXACT_SPECTRUM_LIMIT;
use crate::linalg::vector::{add_scaled, largest, max_abs, scaled};
use crate::options::DEFAULT_TOLERANCE;
use crate::oracle::{Basis, Matrix, is_strict};
use crate::point::Iterate;
use crate::report::Stop;
use crate::runtime::cost::ThinIterations;
use crate::step::{NewtonSystem, allowed_rise};

/// A change of f counts from this many times its rounding error.
const ABOVE_NOISE: f64 = 8.0;

/// A variable that has shrunk to this share of its length, and shrinks on, may belong at 0.
pub(super) const VANISHED: f64 = 1e-5;

/// With a singular H, a Newton step that takes less than this share off f only puts off the third
/// question.
const REAL_SHARE: f64 = 0.25;

/// Past this size, rounding leaves a variable less than half of the digits after its point.
const FAR: f64 = 1e8;

/// f is as good as 0 where this relative change of x would change it by more.
const NEAR_ZERO: f64 = 1e-9;

/// A variable is tried alone with a step of this share of its length.
const PROBE: f64 = 1e-6;

/// After a stall, or so many moves along flat directions towards f = 0, one must take this share off f.
const CRAWL: (usize, f64) = (32, 0.01);

/// The checks in a row that must find no way down before a run has stalled.
const MOST_STALLS: usize = 3;

/// The thin iterations that H may cost: with a floor under the curvature, which makes conjugate
/// gradients quick, and without.
const MATRIX_BUDGETS: [ThinIterations; 2] = [10.0, 500.0];

/// The models that following a valley may take, where they are cheap and where they are not.
const VALLEY_MODELS: [usize; 2] = [200, 4];

pub(crate) struct Check<'a, 'f> {
    pub(super) point: &'a mut Iterate<'f>,
    pub(super) monitor: &'a mut Monitor,
    pub(super) rng: ChaCha8Rng,
    /// Whether the check may take steps that the run's own rule would get to.
    adaptive: bool,
    /// The models that following valleys may still take.
    pub(super) models: usize,
}

impl<'a, 'f> Check<'a, 'f> {
    pub(crate) fn new(
        point: &'a mut Iterate<'f>,
        monitor: &'a mut Monitor,
        seed: u64,
        iteration: usize,
        adaptive: bool,
    ) -> Self {
        // A stream of its own, so that checks leave the sketches as they are.
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(1 + iteration as u64);
        let models = VALLEY_MODELS[usize::from(point.x.len() > EXACT_SPECTRUM_LIMIT)];
        Self {
            point,
            monitor,
            rng,
            adaptive,
            models,
        }
    }

    /// `full` is the model in the full space, if the iteration has it already.
    pub(crate) fn run(
        mut self,
        full: Option<&NewtonSystem>,
        budget: ThinIterations,
    ) -> Result<Verdict, Error> {
        if let Some(system) = full {
            let analysis = self.analyse(system);
            return self.judge(&analysis);
        }
        self.point.refresh()?;
        let gradient = self.point.oracle.gradient()?;
        let floor = self
            .point
            .oracle
            .curvature_floor()?
            .filter(|floor| is_strict(floor));
        let budget = if floor.is_some() {
            MATRIX_BUDGETS[0]
        } else {
            MATRIX_BUDGETS[1].max(budget)
        };
        let costs = self.point.oracle.costs(budget)?;
        if costs.full <= budget * costs.thin {
            let system = NewtonSystem::new(self.point.model(&Basis::Full)?, Matrix::Hessian, true);
            return self.run(Some(&system), budget);
        }
        self.models = 0;
        let allowed = self.monitor.allowed_gap(self.point);
        let analysis = krylov::analysis(self.point, gradient, floor, allowed, &mut self.rng)?;
        self.judge(&analysis)
    }

    pub(super) fn analyse<'s>(&mut self, system: &'s NewtonSystem) -> Analysis<'s> {
        Analysis::of_model(
            system,
            self.point,
            2.0 * ABOVE_NOISE * self.noise(),
            &mut self.rng,
        )
    }

    fn judge(&mut self, analysis: &Analysis) -> Result<Verdict, Error> {
        let (gap, least) = (analysis.gap, self.monitor.least_gain(self.point));
        let is_small = gap <= least.max(self.monitor.allowed_gap(self.point))
            || self.step_error(analysis, 0.0) <= self.monitor.tolerance;
        if is_small && self.is_regular(analysis)? {
            return self.conclude(analysis, Vec::new());
        }
        if self.is_root(analysis)? {
            return self.conclude_open(analysis);
        }
        let may_step = self.adaptive
            || gap
                <= self
                    .monitor
                    .vanishing_gap(self.point)
                    .max(self.monitor.allowed_gap(self.point));
        if gap > least
            && may_step
            && let Some(verdict) = self.descend(analysis)?
        {
            return Ok(verdict);
        }
        // The same again, now that rounding may be what is in the way.
        self.measure_noise(analysis)?;
        let is_small = gap <= self.significant(analysis);
        if is_small && self.is_regular(analysis)? {
            return self.conclude(analysis, Vec::new());
        } else if !(is_small || may_step || self.monitor.stuck) {
            return Ok(Verdict::default());
        } else if self.shrinks()? {
            return Ok(self.moved(true));
        } else if is_small && self.is_on_level_curve(analysis)? {
            return self.conclude_open(analysis);
        }
        let gradient = analysis.whole_gradient(self.point)?;
        if let Some(stop) = pole(self.point, &gradient, &mut self.rng.clone())? {
            return Ok(stop.into());
        } else if !is_small && let Some(noise) = self.roughness(analysis)? {
            return Ok(Stop::noisy_minimum(gap, noise, Vec::new()).into());
        } else if let Some(stop) = failure::disagreement(self.point, self.noise(), &mut self.rng)? {
            return Ok(stop.into());
        }
        self.monitor.stalls = if self.monitor.stuck {
            self.monitor.stalls + 1
        } else {
            0
        };
        let is_at_zero =
            !is_small && self.is_near_zero(analysis, NEAR_ZERO) && gap >= 0.5 * self.point.value;
        if is_at_zero && let Some(verdict) = self.descend_singly(analysis)? {
            return Ok(verdict);
        }
        let is_small = is_small || is_at_zero;
        let has_ended = is_small || self.monitor.stalls >= MOST_STALLS;
        let mut undetermined = vec![false; self.point.x.len()];
        match self.explore(analysis, &mut undetermined)? {
            Some(verdict) if verdict.moved || has_ended => Ok(verdict),
            _ if !has_ended => Ok(Verdict::default()),
            _ => self.end(analysis, is_small, &undetermined),
        }
    }

    /// The ending where the model fails, and values of f show neither a lower point nor a wall.
    fn end(
        &mut self,
        analysis: &Analysis,
        is_small: bool,
        undetermined: &[bool],
    ) -> Result<Verdict, Error> {
        if let Some(stop) = failure::fallen_into_rounding(self.point) {
            return Ok(stop.into());
        }
        if let Some(stop) = failure::underflowed(self.point)? {
            return Ok(stop.into());
        }
        // What was running off while its curvature could be seen is still doing so.
        let receding = self
            .monitor
            .receding
            .way(self.point)
            .filter(|_| analysis.is_singular() || !is_small);
        if let Some(way) = receding {
            Ok(failure::plateau(self.point, way).into())
        } else if let Some(way) = self.crawled_off(analysis, undetermined) {
            Ok(failure::plateau(self.point, &way).into())
        } else if is_small && !failure::is_erratic(self.point, self.noise()) {
            self.conclude(
                analysis,
                (0..undetermined.len())
                    .filter(|&i| undetermined[i] && !analysis.held[i])
                    .collect(),
            )
        } else {
            let allowed = self.significant(analysis);
            Ok(failure::stalled(self.point, analysis, allowed)?.into())
        }
    }

    /// The way that the open variables have come, if f fell at survey after survey while one that it still
    /// depends on lost twice its digits. That is an amplitude which makes up for an exponent that runs off.
    fn crawled_off(&self, analysis: &Analysis, is_open: &[bool]) -> Option<Vec<f64>> {
        let (point, significant) = (&*self.point, self.significant(analysis));
        let has_vanished = |i: usize| {
            point.x[i].abs() < f64::EPSILON.powi(2) * point.length(i)
                && analysis.curvatures[i] * point.x[i].powi(2) > significant
        };
        let open = || (0..is_open.len()).filter(|&i| is_open[i]);
        let way = |i: usize| (point.x[i] - point.origin[i]) * f64::from(is_open[i]);
        (self.monitor.surveys > CRAWL.0 && open().any(has_vanished))
            .then(|| (0..is_open.len()).map(way).collect())
    }

    /// The first question.
    fn descend(&mut self, analysis: &Analysis) -> Result<Option<Verdict>, Error> {
        let (before, least) = (self.point.value, self.monitor.least_gain(self.point));
        let whole = analysis
            .system
            .and_then(NewtonSystem::newton)
            .filter(|_| analysis.is_singular());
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
        let again = fall >= (1.0 - REAL_SHARE) * analysis.gap;
        Ok(self
            .act_on(finding)?
            .map(|verdict| Verdict { again, ..verdict }))
    }

    /// Where f is 0 and its slopes promise less still, it has a kink. That may hold some variables and not others, so
    /// the steepest go down their slopes one at a time.
    fn descend_singly(&mut self, analysis: &Analysis) -> Result<Option<Verdict>, Error> {
        let (gradient, least) = (
            analysis.whole_gradient(self.point)?.to_vec(),
            self.significant(analysis),
        );
        let mut falls: Vec<(f64, usize)> = (0..gradient.len())
            .map(|i| (gradient[i].abs() * self.point.length(i), i))
            .collect();
        falls.retain(|&(fall, _)| PROBE * fall > least.max(self.point.value.abs()));
        falls.sort_by(|a, b| b.0.total_cmp(&a.0));
        for &(_, i) in falls.iter().take(EXACT_SPECTRUM_LIMIT) {
            let (mut x, ceiling) = (self.point.x.clone(), self.point.value - least);
            let step = PROBE * self.point.length(i) * gradient[i].signum();
            x[i] -= step;
            if self
                .point
                .try_point(&x)?
                .is_some_and(|value| value < ceiling - 0.5 * step * gradient[i])
            {
                return Ok(Some(self.moved(false)));
            }
        }
        Ok(None)
    }

    /// Whether half of x is lower, which it leaves as the last trial. Far from the origin, the
    /// rounding of x can hide every other way down.
    fn shrinks(&mut self) -> Result<bool, Error> {
        let (half, value) = (scaled(0.5, &self.point.x), self.point.value);
        let is_lower = |there: f64| there < (1.0 - REAL_SHARE) * value;
        Ok(max_abs(&half) > FAR
            && value > 0.0
            && self.point.try_point(&half)?.is_some_and(is_lower))
    }

    /// The verdict for a last trial that is lower.
    pub(super) fn moved(&mut self, again: bool) -> Verdict {
        self.monitor.stalls = 0;
        Verdict {
            moved: true,
            stop: None,
            again,
        }
    }

    pub(super) fn noise(&self) -> f64 {
        self.monitor.noise(self.point.value)
    }

    pub(super) fn cancellation(&self) -> f64 {
        ABOVE_NOISE * self.monitor.cancellation(self.point.value)
    }

    /// Whether a change of x by this `share` of itself would change f by more than it is.
    pub(super) fn is_near_zero(&self, analysis: &Analysis, share: f64) -> bool {
        self.point.value.abs() <= analysis.bend(&scaled(share, &self.point.x))
    }

    /// The least change of f that counts.
    pub(super) fn significant(&self, analysis: &Analysis) -> f64 {
        let size = self.point.value.abs();
        let crawls = (self.monitor.surveys > CRAWL.0 || self.monitor.stalls > 0)
            && size <= DEFAULT_TOLERANCE * self.point.decrease()
            && self.is_near_zero(analysis, FLAT.sqrt());
        let least = self
            .monitor
            .least_gain(self.point)
            .max(ABOVE_NOISE * self.noise());
        if crawls {
            least.max(CRAWL.1 * size)
        } else {
            least
        }
    }

    /// The highest f at a point that is as good as x.
    pub(super) fn ceiling(&self) -> f64 {
        (self.point.value + allowed_rise(self.point.value, self.noise()))
            .min(self.point.start_value)
    }

    /// The largest Newton step of a variable, relative to it or to a `share` of its length.
    pub(super) fn step_error(&self, analysis: &Analysis, share: f64) -> f64 {
        let error = |(i, step): (usize, &f64)| {
            step.abs() / self.point.x[i].abs().max(share * self.point.length(i))
        };
        let error = largest(
            analysis
                .newton
                .iter()
                .enumerate()
                .filter(|(_, step)| **step != 0.0)
                .map(error),
        );
        // An analysis may bound the gap without working out a step.
        if analysis.gap.is_infinite() || (error == 0.0 && analysis.gap > 0.0) {
            f64::INFINITY
        } else {
            error
        }
    }

    /// Concludes at a minimum that is one of many.
    fn conclude_open(&mut self, analysis: &Analysis) -> Result<Verdict, Error> {
        let mut is_open = vec![false; self.point.x.len()];
        analysis.mark_open(true, &mut is_open);
        self.conclude(
            analysis,
            (0..is_open.len()).filter(|&i| is_open[i]).collect(),
        )
    }

    /// Takes the last Newton step, which doubles the digits of x, and has f itself confirm the point.
    fn conclude(
        &mut self,
        analysis: &Analysis,
        undetermined: Vec<usize>,
    ) -> Result<Verdict, Error> {
        let (size, tolerance, ceiling) = (
            self.point.value.abs(),
            self.monitor.tolerance,
            self.ceiling(),
        );
        let gap = if analysis.gap > self.significant(analysis) {
            analysis.gap.min(size)
        } else {
            analysis.gap
        };
        let gap_error = if gap == 0.0 {
            0.0
        } else {
            gap / size.min(self.point.decrease())
        };
        let (measured, noise) = (
            gap_error.min(self.step_error(analysis, VANISHED)),
            self.noise(),
        );
        let mut x = self.point.x.clone();
        add_scaled(&mut x, 1.0, &analysis.newton);
        let moved = self
            .point
            .try_point(&x)?
            .is_some_and(|value| value.is_finite() && value <= ceiling);
        let moved = failure::confirm(self.point, analysis, moved)?;
        let stop = match self.monitor.is_noisy && noise > self.monitor.allowed_gap(self.point) {
            true => Stop::noisy_minimum(gap, noise, undetermined),
            false => Stop::minimum(gap, [measured, tolerance], noise, undetermined),
        };
        Ok(Verdict {
            moved,
            ..stop.into()
        })
    }
}
