//! One iteration: draw a sketch, form the model, find a step, accept it.

use std::time::Instant;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::detour::{Detours, Way};
use super::indefinite::{Site, Strategy};
use super::line::{Subspace, SubspaceLine, note_curvatures};
use crate::bounds::Bounds;
use crate::error::Error;
use crate::iterate::Iterate;
use crate::linalg::Symmetric;
use crate::linalg::vector::{all_finite, dot, extend_orthonormal, make_finite};
use crate::options::Settings;
use crate::oracle::{Oracle, Structure};
use crate::report::{Record, Stop, Trace};
use crate::sketch::{DrawContext, Outcome, Sampler, Sketch};
use crate::state::Store;
use crate::step::{AcceptedStep, Line, NewtonSystem, Search, Step};
use crate::subspace::{Basis, Matrix, Model};
use crate::verdict::{self, Check, Monitor, Verdict};

/// With more variables than this, a model costs many trials, so `Auto` makes more of each.
const SMALL: usize = 64;

/// The end of a run, which `?` carries out of an iteration.
pub(super) struct Ending(pub(super) Stop);

impl From<Error> for Ending {
    fn from(error: Error) -> Self {
        Self(Stop::Failed(error))
    }
}

fn end_on(stop: Option<Stop>) -> Result<(), Ending> {
    stop.map_or(Ok(()), |stop| Err(Ending(stop)))
}

/// Everything that changes during a run.
pub(super) struct Run<'a> {
    pub(super) settings: Settings,
    pub(super) point: Iterate<'a>,
    pub(super) sampler: Box<dyn Sampler>,
    rng: ChaCha8Rng,
    search: Search,
    strategy: Strategy,
    monitor: Monitor,
    pub(super) detours: Detours,
    /// The running maximum of |Hᵢᵢ|.
    curvatures: Vec<f64>,
    pub(super) iterations: usize,
    /// The decrease that the last step's model expected.
    pub(super) expected: f64,
    pub(super) trace: Trace,
    pub(super) clock: Instant,
    /// The time spent before a resume.
    earlier_seconds: f64,
}

impl<'a> Run<'a> {
    pub(super) fn new(
        mut oracle: Box<dyn Oracle + 'a>,
        x0: &[f64],
        mut settings: Settings,
    ) -> Result<Self, Error> {
        settings.check(x0)?;
        let dimension = x0.len();
        let sampler = settings.sketch.sampler(dimension)?;
        if !settings.may_be_full() {
            oracle.use_sweeps();
        }
        Ok(Self {
            point: Iterate::new(oracle, x0, settings.bounds.take()),
            sampler,
            rng: ChaCha8Rng::seed_from_u64(settings.seed),
            search: Search::new(settings.step),
            strategy: Strategy::new(dimension <= SMALL),
            monitor: Monitor::new(
                settings.tolerance,
                dimension,
                settings.sketch.rank(dimension),
            ),
            detours: Detours::default(),
            curvatures: vec![0.0; dimension],
            iterations: 0,
            expected: f64::INFINITY,
            trace: Trace::default(),
            clock: Instant::now(),
            earlier_seconds: 0.0,
            settings,
        })
    }

    pub(super) fn start(&mut self) -> Result<(), Error> {
        self.point.start()?;
        if self.trace.records().is_empty() {
            self.trace.push(self.plain_record());
        }
        Ok(())
    }

    /// The point to show, and f there.
    pub(super) fn shown(&self) -> (&[f64], f64) {
        let Iterate { x, value, .. } = &self.point;
        self.detours.lower_than(*value).unwrap_or((x, *value))
    }

    /// Makes one iteration, or ends the run. A runaway ends it only when no detour does better.
    pub(super) fn iterate(&mut self) -> Result<(), Ending> {
        let before = self.iterations;
        match self.iterate_on_this_way() {
            Err(Ending(stop @ Stop::Plateau { .. }))
                if self.detours.is_improved_by(self.point.value) && self.ways() == 0 =>
            {
                return Err(Ending(stop));
            }
            Err(Ending(stop @ Stop::Plateau { .. })) => self.detours.keep(&self.point, &stop),
            Err(Ending(Stop::Failed(error))) => return Err(error.into()),
            Err(ending) if self.detours.is_beaten_by(&self.point, &ending.0) => return Err(ending),
            Ok(()) if !self.detours.is_overdue(self.iterations, self.point.value) => return Ok(()),
            _ => (),
        }
        if self.iterations == before {
            self.count_iteration();
        }
        self.begin_detour()
    }

    /// Counts an iteration that no step rule made.
    pub(super) fn count_iteration(&mut self) {
        self.iterations += 1;
        self.trace.push(self.plain_record());
    }

    /// Keeps only the point that is shown, for another method to go on from.
    pub(super) fn stand_aside(&mut self) {
        let (x, value) = self.shown();
        self.point.show(x.to_vec(), value);
        self.detours = Detours::default();
    }

    /// Goes on from `x` with nothing learnt, unless f is not finite there. Returns whether it does.
    pub(super) fn begin_again(&mut self, x: &[f64]) -> Result<bool, Error> {
        if !self.point.restart(x)? {
            return Ok(false);
        }
        self.sampler = self.settings.sketch.sampler(x.len())?;
        self.search = Search::new(self.settings.step);
        self.strategy = Strategy::new(x.len() <= SMALL);
        self.monitor.restart();
        self.curvatures.fill(0.0);
        Ok(true)
    }

    /// How many detours are worth trying. A convex f has nowhere else to go.
    fn ways(&self) -> usize {
        if self.settings.step != Step::default()
            || self.point.oracle.structure() == Structure::Convex
        {
            0
        } else if self.point.x.len() > SMALL {
            1
        } else {
            usize::MAX
        }
    }

    fn begin_detour(&mut self) -> Result<(), Ending> {
        let ways = self.ways();
        while let Some((way, start)) = self.detours.next(ways, &self.point.origin, self.iterations)
        {
            if self.begin_again(&start)? {
                match way {
                    Way::Semidefinite => self.strategy.begin_cautiously(),
                    Way::Safeguard => self.search.begin_cautiously(),
                    Way::Mirror => (),
                }
                return Ok(());
            }
        }
        let (x, stop) = self.detours.take();
        self.point.restart(&x)?;
        Err(Ending(stop))
    }

    fn iterate_on_this_way(&mut self) -> Result<(), Ending> {
        // A check that finds a lower point goes there, and that is the iteration.
        if self.monitor.check_due && self.check_and_move(None)? {
            return Ok(());
        }
        let subspace = self.draw()?;
        let Some(system) = self.model(&subspace)? else {
            return Ok(());
        };
        if self.review_is_due(&subspace.basis, &system) && self.review(&system)? {
            return Ok(());
        }
        if self.looks_finished(&subspace.basis, &system) && self.check_and_move(Some(&system))? {
            return Ok(());
        }
        let (system, step) = self.step(&subspace, system)?;
        self.accept(subspace.basis, system, step)?;
        end_on(verdict::unbounded(&self.point, self.expected))
    }

    /// The next sketch.
    fn draw(&mut self) -> Result<Subspace, Error> {
        let Iterate {
            oracle, x, bounds, ..
        } = &mut self.point;
        let at = DrawContext {
            oracle: &mut **oracle,
            rng: &mut self.rng,
            x,
            bounds: bounds.as_ref(),
            iteration: self.iterations,
            any_matrix: self.settings.step == Step::default(),
        };
        let (mut basis, mut gradient) = (self.sampler.draw(at)?, self.sampler.secant_gradient());
        let is_secant = gradient.is_some();
        oracle.expect_gradients(is_secant);
        if !is_secant && let Basis::Columns { columns, origins } = &mut basis {
            if let Some(bounds) = bounds {
                let gradient = gradient.insert(oracle.gradient()?);
                Bounds::restrict_columns(&bounds.holds(x, gradient, &oracle.diagonal()?), columns);
                origins.clear();
            }
            if self.settings.step.is_euclidean() {
                let mut orthonormal = Vec::new();
                for column in columns.drain(..) {
                    extend_orthonormal(&mut orthonormal, column);
                }
                *columns = if orthonormal.is_empty() {
                    vec![vec![0.0; x.len()]]
                } else {
                    orthonormal
                };
                origins.clear();
            }
        }
        Ok(Subspace {
            basis,
            gradient,
            is_secant,
        })
    }

    /// Sᵀg, and SᵀHS or what stands in for it. `None` after a step off a point that has no gradient.
    fn model(&mut self, subspace: &Subspace) -> Result<Option<NewtonSystem>, Ending> {
        let (mut model, matrix) = match subspace {
            Subspace {
                basis: Basis::Columns { columns, .. },
                gradient: Some(gradient),
                is_secant: true,
            } => {
                let slope = dot(&columns[0], gradient);
                (
                    Model {
                        gradient: vec![slope],
                        hessian: Symmetric::from_fn(1, |_, _| slope),
                    },
                    Matrix::Secant,
                )
            }
            Subspace { basis, .. } => {
                let skips = self.may_replace_hessian(basis) && self.strategy.skips_hessian();
                match skips
                    .then(|| self.point.semidefinite_model(basis))
                    .transpose()?
                    .flatten()
                {
                    Some(model) => (model, Matrix::Semidefinite),
                    None => (self.point.model(basis)?, Matrix::Hessian),
                }
            }
        };
        if !all_finite(&model.gradient) {
            let gradient = self.point.oracle.gradient()?;
            if let Some(verdict) = verdict::step_off(&mut self.point, &gradient)? {
                return self.follow(verdict).map(|_| None);
            }
            // Only the sum along a column has overflowed, and that column is passed over.
            make_finite(&mut model.gradient);
        }
        Ok(Some(NewtonSystem::new(
            model,
            matrix,
            self.settings.step.is_adaptive(),
        )))
    }

    /// Only the default rule departs from H. The few columns of `Auto` do not: where those are
    /// indefinite, the safeguard follows negative curvature at no cost.
    fn may_replace_hessian(&self, basis: &Basis) -> bool {
        self.settings.step == Step::default()
            && !self.search.is_cautious()
            && (self.settings.sketch != Sketch::Auto || matches!(basis, Basis::Full))
    }

    /// Finds the step to take, and leaves it as the last trial. Returns the model that gave it.
    fn step(
        &mut self,
        subspace: &Subspace,
        system: NewtonSystem,
    ) -> Result<(NewtonSystem, Option<AcceptedStep>), Ending> {
        let basis = &subspace.basis;
        note_curvatures(&mut self.curvatures, basis, &system);
        let (mut system, rival) = if self.may_replace_hessian(basis) {
            let (strategy, site) = self.strategy_at(basis);
            strategy.choose(system, site)?
        } else {
            (system, None)
        };
        let mut step = self.search_on(subspace, &system)?;
        let (strategy, site) = self.strategy_at(basis);
        if strategy.reconsider(&mut system, step.as_ref(), site) {
            step = self.search_on(subspace, &system)?;
        }
        if let Some(rival) = rival {
            let other = self.search_on(subspace, &rival)?;
            if self
                .strategy
                .semidefinite_wins([&step, &other], self.point.value)
            {
                (system, step) = (rival, other);
            } else if let Some(step) = &step {
                subspace
                    .line(&system, &mut self.point, &self.curvatures)
                    .try_step(&step.h)?;
            }
        }
        match step {
            Some(AcceptedStep { value, .. }) if !value.is_finite() => {
                Err(Ending(Stop::Diverged { value }))
            }
            step => Ok((system, step)),
        }
    }

    fn strategy_at<'s>(&'s mut self, basis: &'s Basis) -> (&'s mut Strategy, Site<'s, 'a>) {
        let site = Site {
            point: &mut self.point,
            basis,
            curvatures: &self.curvatures,
        };
        (&mut self.strategy, site)
    }

    fn search_on(
        &mut self,
        subspace: &Subspace,
        system: &NewtonSystem,
    ) -> Result<Option<AcceptedStep>, Error> {
        let (value, noise) = (self.point.value, self.monitor.noise(self.point.value));
        let refines = self.settings.sketch == Sketch::Auto && self.point.x.len() > SMALL;
        let mut line = SubspaceLine {
            refines,
            ..subspace.line(system, &mut self.point, &self.curvatures)
        };
        let step = self.search.advance(system, &mut line, value, noise)?;
        if system.matrix == Matrix::Semidefinite {
            self.strategy.note_step(step.as_ref(), value, system);
        }

        Ok(step)
    }

    /// Takes the step, if there is one, and tells the trace, the monitor and the sketch.
    fn accept(
        &mut self,
        basis: Basis,
        system: NewtonSystem,
        step: Option<AcceptedStep>,
    ) -> Result<(), Error> {
        let (before, mut change) = (self.point.value, None);
        if step.is_some() {
            change = self
                .sampler
                .remembers_steps()
                .then(|| self.point.tried_change());
            self.move_to_trial()?;
        }
        self.iterations += 1;
        let mut record = self.plain_record();
        if let Some(step) = &step {
            record.decrement = system.known_decrement().unwrap_or(f64::NAN);
            (record.stepsize, record.constant) = (step.stepsize, step.constant);
        }
        self.trace.push(record);
        self.expected = step.map_or(0.0, |step| step.expected);
        let (full, achieved) = (matches!(basis, Basis::Full), before - self.point.value);
        (self.monitor).observe(&self.point, self.iterations, full, self.expected, achieved);
        self.sampler.observe(Outcome {
            basis,
            step: change,
            factor: system.into_factor(),
            achieved,
            distance: self.expected / self.monitor.small_gap(&self.point),
        });
        Ok(())
    }

    fn looks_finished(&self, basis: &Basis, system: &NewtonSystem) -> bool {
        let is_small =
            |decrement: f64| 0.5 * decrement.powi(2) <= self.monitor.small_gap(&self.point);
        matches!(basis, Basis::Full)
            && system.matrix == Matrix::Hessian
            && system.newton().is_some_and(|step| is_small(step.decrement))
    }

    fn check(&mut self) -> Check<'_, 'a> {
        let (seed, adaptive) = (self.settings.seed, self.settings.step.is_adaptive());
        Check::new(
            &mut self.point,
            &mut self.monitor,
            seed,
            self.iterations,
            adaptive,
        )
    }

    /// Checks for convergence, with the `full` model if there is one. Returns whether x moved.
    fn check_and_move(&mut self, full: Option<&NewtonSystem>) -> Result<bool, Ending> {
        let budget = self.iterations as f64;
        let verdict = self.check().run(full, budget)?;
        self.monitor.postpone(self.iterations);
        self.monitor.check_due = verdict.again;
        self.follow(verdict)
    }

    fn review_is_due(&self, basis: &Basis, system: &NewtonSystem) -> bool {
        self.monitor.full_iterations >= self.monitor.next_review
            && matches!(basis, Basis::Full)
            && system.matrix == Matrix::Hessian
            && self.settings.step == Step::default()
    }

    /// Follows the valley that a long run is in, at a share of its cost. Returns whether x moved.
    fn review(&mut self, system: &NewtonSystem) -> Result<bool, Ending> {
        let models = self.monitor.full_iterations / 4;
        let (value, formed) = (self.point.value, self.point.evaluations.models);
        let verdict = self.check().review(system, models)?;
        let moved = self.follow(verdict)?;
        // Where models are dear, each of them should gain what an iteration would have.
        let spent =
            (self.point.evaluations.models - formed) * usize::from(self.point.x.len() > SMALL);
        self.monitor
            .reviewed(value - self.point.value > 0.5 * self.expected * spent as f64);
        Ok(moved)
    }

    /// Does what a check has decided. Returns whether x moved.
    fn follow(&mut self, verdict: Verdict) -> Result<bool, Ending> {
        if verdict.moved {
            self.move_to_trial()?;
            self.count_iteration();
        }
        end_on(verdict.stop)?;
        end_on(verdict::unbounded(&self.point, self.expected).filter(|_| verdict.moved))?;
        Ok(verdict.moved)
    }

    /// Only a step with a fixed constant can leave a better point behind.
    fn move_to_trial(&mut self) -> Result<(), Error> {
        let noise = self.monitor.noise(self.point.value);
        let is_adaptive = self.settings.step.is_adaptive();
        self.point
            .accept(if is_adaptive { f64::INFINITY } else { noise })
    }

    fn plain_record(&self) -> Record {
        let seconds = self.earlier_seconds + self.clock.elapsed().as_secs_f64();
        Record::plain(self.iterations, self.shown().1, seconds)
    }

    #[allow(dead_code, reason = "only checkpoints use it")]
    pub(super) fn persist(&mut self, store: &mut Store) {
        self.point.persist(store);
        self.sampler.persist(store);
        self.search.persist(store);
        self.strategy.persist(store);
        self.monitor.persist(store);
        self.detours.persist(self.point.x.len(), store);
        self.trace.persist(store);
        store.vector("curvatures", &mut self.curvatures);
        store.count("iterations", &mut self.iterations);
        store.number("expected", &mut self.expected);
        let mut words = self.rng.get_word_pos() as usize;
        store.count("random_words", &mut words);
        self.rng.set_word_pos(words as u128);
        if store.is_loading() {
            self.earlier_seconds = self
                .trace
                .records()
                .last()
                .map_or(0.0, |record| record.seconds);
        }
    }
}
