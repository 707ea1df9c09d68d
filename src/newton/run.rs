//! The state of a run.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::indefinite::MatrixChoice;
use super::metric::Curvatures;
use super::restarts::{Decision, Restarts, Strategy};
use super::valley_schedule::ValleySchedule;
use crate::checkpoint::Store;
use crate::error::{Abort, Error};
use crate::linalg::EXACT_SPECTRUM_LIMIT;
use crate::options::Settings;
use crate::oracle::{Oracle, Structure};
use crate::point::Iterate;
use crate::report::{Record, StepKind, Stop, Trace};
use crate::runtime::deadline::Instant;
use crate::sketch::{Pause, Sampler};
use crate::step::{Safeguards, Search};
use crate::verdict::Monitor;

/// In up to so many variables, a model costs little more than a trial point, even with its whole spectrum.
const SMALL: usize = EXACT_SPECTRUM_LIMIT;

/// What the steps of a run have learnt. A restart forgets it.
pub(super) struct Adaptation {
    pub(super) sampler: Box<dyn Sampler>,
    pub(super) search: Search,
    pub(super) matrix_choice: MatrixChoice,
    pub(super) curvatures: Curvatures,
    pub(super) monitor: Monitor,
    pub(super) valleys: ValleySchedule,
}

impl Adaptation {
    fn new(settings: &Settings, dimension: usize) -> Result<Self, Error> {
        let rank = settings.sketch.rank(dimension);
        Ok(Self {
            sampler: settings.sketch.sampler(dimension)?,
            search: Search::new(settings.step),
            matrix_choice: MatrixChoice::new(dimension <= SMALL),
            curvatures: Curvatures::new(dimension),
            monitor: Monitor::new(settings.tolerance, dimension, rank),
            valleys: ValleySchedule::default(),
        })
    }

    fn persist(&mut self, store: &mut Store) {
        self.sampler.persist(store);
        self.search.persist(store);
        self.matrix_choice.persist(store);
        self.curvatures.persist(store);
        self.monitor.persist(store);
        self.valleys.persist(store);
    }
}

/// Everything that changes during a run.
pub(crate) struct Run<'a> {
    /// Without the bounds, which the point has.
    pub(crate) settings: Settings,
    pub(crate) point: Iterate<'a>,
    pub(super) learnt: Adaptation,
    pub(super) restarts: Restarts,
    pub(super) rng: ChaCha8Rng,
    pub(crate) iterations: usize,
    /// The last step's decrease to first order, −gᵀh. That is twice what a Newton step gains.
    pub(crate) linear_decrease: f64,
    pub(crate) trace: Trace,
    pub(crate) clock: Instant,
    /// Whether the run comes to rest where it would check for a minimum: no further iteration is then counted.
    pub(crate) defers_check: bool,
    /// The time spent before a resume.
    earlier_seconds: f64,
}

impl<'a> Run<'a> {
    pub(crate) fn new(
        mut oracle: Box<dyn Oracle + 'a>,
        x0: &[f64],
        mut settings: Settings,
    ) -> Result<Self, Error> {
        settings.check(x0)?;
        let learnt = Adaptation::new(&settings, x0.len())?;
        if !settings.may_be_full() {
            oracle.use_sweeps();
        }
        Ok(Self {
            point: Iterate::new(oracle, x0, settings.bounds.take()),
            learnt,
            restarts: Restarts::default(),
            rng: ChaCha8Rng::seed_from_u64(settings.seed),
            iterations: 0,
            linear_decrease: f64::INFINITY,
            trace: Trace::default(),
            clock: Instant::now(),
            defers_check: false,
            earlier_seconds: 0.0,
            settings,
        })
    }

    pub(crate) fn start(&mut self) -> Result<(), Error> {
        self.point.start()?;
        if self.trace.records().is_empty() {
            self.restart_trace();
        }
        Ok(())
    }

    /// Makes the present point the only one in the trace.
    pub(crate) fn restart_trace(&mut self) {
        self.trace = Trace::default();
        self.trace.push(self.record(StepKind::Start));
    }

    pub(super) fn has_few_variables(&self) -> bool {
        self.point.x.len() <= SMALL
    }

    pub(crate) fn pause(&self) -> Pause {
        self.learnt.sampler.pause(self.iterations)
    }

    /// The point that the user sees, and f there. During a restart it is the earlier result, until that is beaten.
    pub(crate) fn shown(&self) -> (&[f64], f64) {
        let Iterate { x, value, .. } = &self.point;
        let earlier = self.restarts.lower_than(*value);
        earlier.map_or((x, *value), |best| (&best.x, best.merit))
    }

    /// The point to return after this `stop`, and f there.
    pub(crate) fn result(&mut self, stop: &Stop) -> (Vec<f64>, f64) {
        let point = &mut self.point;
        // A minimum was confirmed at the last point, whatever came before it.
        let is_confirmed = stop.converged() && point.value <= point.start_value();
        let left_behind = point.lowest.elsewhere(&point.x).filter(|_| !is_confirmed);
        let value = left_behind.map_or(point.value, |best| best.merit);
        match self.restarts.lower_than(value).or(left_behind) {
            Some(best) => (best.x.clone(), best.merit),
            None => (point.x.clone(), value),
        }
    }

    /// Makes one iteration. Returns the ending, if it is the last. A plateau is one only when no restart does better.
    pub(crate) fn iterate(&mut self) -> Result<Option<Stop>, Abort> {
        let before = self.iterations;
        let stop = self.newton_iteration()?;
        let may_restart =
            matches!(stop, Some(Stop::Plateau { .. })) && !self.strategies().is_empty();
        match (self.restarts).decide(&self.point, stop.as_ref(), self.iterations, may_restart) {
            Decision::Keep => Ok(stop),
            Decision::Restart => {
                if self.iterations == before {
                    self.count_iteration(StepKind::Check);
                }
                self.restart()
            }
        }
    }

    /// Counts an iteration that no step rule made.
    pub(crate) fn count_iteration(&mut self, kind: StepKind) {
        self.iterations += 1;
        self.trace.push(self.record(kind));
    }

    /// Keeps only the point that is shown, for another method to go on from.
    pub(crate) fn hand_over(&mut self) {
        let (x, value) = self.shown();
        self.point.set(x.to_vec(), value);
        self.restarts = Restarts::default();
    }

    /// Goes on from `x` with nothing learnt, unless f is not finite there. Returns whether it does.
    pub(crate) fn begin_again(&mut self, x: &[f64]) -> Result<bool, Abort> {
        let is_finite = self.point.restart(x)?;
        if is_finite {
            self.learnt = Adaptation::new(&self.settings, x.len())?;
        }
        Ok(is_finite)
    }

    /// The restarts that are worth their cost. A convex f has no other minimum to find.
    fn strategies(&self) -> &'static [Strategy] {
        if self.settings.step.safeguards() != Safeguards::All
            || self.point.oracle.structure() == Structure::Convex
        {
            &[]
        } else if self.has_few_variables() {
            &Strategy::ALL
        } else {
            &Strategy::ALL[..1]
        }
    }

    /// Begins the next restart. If none is left, goes back to the plateau and returns its ending.
    fn restart(&mut self) -> Result<Option<Stop>, Abort> {
        let strategies = self.strategies();
        while let Some((strategy, start)) =
            (self.restarts).next(strategies, &self.point, self.iterations)
        {
            if self.begin_again(&start)? {
                match strategy {
                    Strategy::LevenbergMarquardt => self.learnt.matrix_choice.begin_cautiously(),
                    Strategy::Cubic => self.learnt.search.begin_cautiously(),
                    Strategy::Mirror => (),
                }
                self.trace.relabel_last(StepKind::Restart);
                return Ok(None);
            }
        }
        let Some((x, stop)) = self.restarts.give_up() else {
            return Ok(None);
        };
        self.point.restart(&x)?;
        Ok(Some(stop))
    }

    /// A record of the present iterate, without the numbers of a step.
    pub(super) fn record(&self, kind: StepKind) -> Record {
        let seconds = self.earlier_seconds + self.clock.elapsed().as_secs_f64();
        Record::new(kind, self.iterations, self.shown().1, seconds)
    }

    #[allow(dead_code, reason = "only checkpoints use it")]
    pub(crate) fn persist(&mut self, store: &mut Store) {
        self.point.persist(store);
        self.learnt.persist(store);
        self.restarts.persist(self.point.x.len(), store);
        self.trace.persist(store);
        store.count("iterations", &mut self.iterations);
        store.number("expected", &mut self.linear_decrease);
        let mut words = self.rng.get_word_pos() as usize;
        store.count("random_words", &mut words);
        self.rng.set_word_pos(words as u128);
        if store.is_loading() {
            self.earlier_seconds =
                (self.trace.records().last()).map_or(0.0, |record| record.seconds);
        }
    }
}
