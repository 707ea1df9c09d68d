//! One iteration: draw a sketch, form the model, find a step, accept it.

use std::time::Instant;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::line::{SubspaceLine, note_curvatures};
use crate::bounds::Bounds;
use crate::error::Error;
use crate::iterate::Iterate;
use crate::linalg::vector::{all_finite, extend_orthonormal, make_finite};
use crate::options::Settings;
use crate::oracle::Oracle;
use crate::report::{Record, Stop, Trace};
use crate::sketch::{DrawContext, Outcome, Sampler, Sketch};
use crate::state::Store;
use crate::step::{AcceptedStep, NewtonSystem, Search};
use crate::subspace::Basis;
use crate::verdict::{self, Check, Monitor};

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
    monitor: Monitor,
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
        if !matches!(settings.sketch, Sketch::Auto | Sketch::Full) {
            oracle.use_sweeps();
        }
        Ok(Self {
            point: Iterate::new(oracle, x0, settings.bounds.take()),
            sampler,
            rng: ChaCha8Rng::seed_from_u64(settings.seed),
            search: Search::new(settings.step),
            monitor: Monitor::new(
                settings.tolerance,
                dimension,
                settings.sketch.rank(dimension),
            ),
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

    /// Makes one iteration, or ends the run.
    pub(super) fn iterate(&mut self) -> Result<(), Ending> {
        // A check that finds a lower point goes there, and that is the iteration.
        if self.monitor.check_due && self.check_and_move(None)? {
            return Ok(());
        }
        let (basis, gradient) = self.draw()?;
        let system = self.model(&basis)?;
        if self.looks_finished(&basis, &system) && self.check_and_move(Some(&system))? {
            return Ok(());
        }
        let step = self.step(&basis, &system, gradient)?;
        self.accept(basis, system, step)?;
        end_on(verdict::unbounded(&self.point, self.expected))
    }

    /// The next sketch; and the gradient, if bounds need it for dense columns.
    fn draw(&mut self) -> Result<(Basis, Option<Vec<f64>>), Error> {
        let Iterate {
            oracle, x, bounds, ..
        } = &mut self.point;
        let at = DrawContext {
            oracle: &mut **oracle,
            rng: &mut self.rng,
            x,
            bounds: bounds.as_ref(),
            iteration: self.iterations,
        };
        let (mut basis, mut gradient) = (self.sampler.draw(at)?, None);
        if let Basis::Columns { columns, origins } = &mut basis {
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
        Ok((basis, gradient))
    }

    /// Sᵀg and SᵀHS.
    fn model(&mut self, basis: &Basis) -> Result<NewtonSystem, Ending> {
        let mut model = self.point.model(basis)?;
        if !all_finite(&model.gradient) {
            let gradient = self.point.oracle.gradient()?;
            end_on(verdict::not_finite(&self.point, &gradient))?;
            // Only the sum along a column has overflowed, and that column is passed over.
            make_finite(&mut model.gradient);
        }
        Ok(NewtonSystem::new(model, self.settings.step.is_adaptive()))
    }

    /// Tries the rule's steps, and leaves the one to take as the last trial.
    fn step(
        &mut self,
        basis: &Basis,
        system: &NewtonSystem,
        gradient: Option<Vec<f64>>,
    ) -> Result<Option<AcceptedStep>, Ending> {
        note_curvatures(&mut self.curvatures, basis, system);
        let (value, noise) = (self.point.value, self.monitor.noise(self.point.value));
        let mut line = SubspaceLine {
            refines: matches!(self.settings.sketch, Sketch::Auto) && self.point.x.len() > SMALL,
            calls: self.point.oracle.calls(),
            point: &mut self.point,
            basis,
            gradient: gradient.as_deref().unwrap_or(system.gradient()),
            curvatures: &self.curvatures,
        };
        match self.search.advance(system, &mut line, value, noise)? {
            Some(AcceptedStep { value, .. }) if !value.is_finite() => {
                Err(Ending(Stop::Diverged { value }))
            }
            step => Ok(step),
        }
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
            distance: self.expected / self.monitor.small_gap(&self.point),
        });
        Ok(())
    }

    fn looks_finished(&self, basis: &Basis, system: &NewtonSystem) -> bool {
        let is_small =
            |decrement: f64| 0.5 * decrement.powi(2) <= self.monitor.small_gap(&self.point);
        matches!(basis, Basis::Full) && system.newton().is_some_and(|step| is_small(step.decrement))
    }

    /// Checks for convergence, with the `full` model if there is one. Returns whether x moved.
    fn check_and_move(&mut self, full: Option<&NewtonSystem>) -> Result<bool, Ending> {
        let (seed, adaptive) = (self.settings.seed, self.settings.step.is_adaptive());
        let check = Check::new(
            &mut self.point,
            &mut self.monitor,
            seed,
            self.iterations,
            adaptive,
        );
        let verdict = check.run(full, self.iterations as f64)?;
        self.monitor.postpone(self.iterations);
        self.monitor.check_due = verdict.again;
        if verdict.moved {
            self.move_to_trial()?;
            self.iterations += 1;
            self.trace.push(self.plain_record());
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
        Record::plain(self.iterations, self.point.value, seconds)
    }

    #[allow(dead_code, reason = "only checkpoints use it")]
    pub(super) fn persist(&mut self, store: &mut Store) {
        self.point.persist(store);
        self.sampler.persist(store);
        self.search.persist(store);
        self.monitor.persist(store);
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
