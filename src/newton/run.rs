//! The state of a run, and the detours that it takes after a runaway. One iteration is in [`iteration`].

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::indefinite::Strategy;
use super::restarts::{Detours, Way};
use crate::checkpoint::Store;
use crate::error::Error;
use crate::options::Settings;
use crate::oracle::{Oracle, Structure};
use crate::point::Iterate;
use crate::report::{Record, Stop, Trace};
use crate::runtime::deadline::Instant;
use crate::sketch::Sampler;
use crate::step::{Search, Step};
use crate::verdict::Monitor;

/// With more variables than this, a model costs many trials, so `Auto` makes more of each.
pub(super) const SMALL: usize = 64;

/// The end of a run, which `?` carries out of an iteration.
pub(crate) struct Ending(pub(crate) Stop);

impl From<Error> for Ending {
    fn from(error: Error) -> Self {
        Self(Stop::Failed(error))
    }
}

pub(super) fn end_on(stop: Option<Stop>) -> Result<(), Ending> {
    stop.map_or(Ok(()), |stop| Err(Ending(stop)))
}

/// Everything that changes during a run.
pub(crate) struct Run<'a> {
    pub(crate) settings: Settings,
    pub(crate) point: Iterate<'a>,
    pub(crate) sampler: Box<dyn Sampler>,
    pub(super) rng: ChaCha8Rng,
    pub(super) search: Search,
    pub(super) strategy: Strategy,
    pub(super) monitor: Monitor,
    pub(crate) detours: Detours,
    /// The running maximum of |Hᵢᵢ|.
    pub(super) curvatures: Vec<f64>,
    pub(crate) iterations: usize,
    /// The decrease that the last step's model expected.
    pub(crate) expected: f64,
    pub(crate) trace: Trace,
    pub(crate) clock: Instant,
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

    pub(crate) fn start(&mut self) -> Result<(), Error> {
        self.point.start()?;
        if self.trace.records().is_empty() {
            self.trace.push(self.plain_record());
        }
        Ok(())
    }

    /// The point to show, and f there.
    pub(crate) fn shown(&self) -> (&[f64], f64) {
        let Iterate { x, value, .. } = &self.point;
        self.detours.lower_than(*value).unwrap_or((x, *value))
    }

    /// Makes one iteration, or ends the run. A runaway ends it only when no detour does better.
    pub(crate) fn iterate(&mut self) -> Result<(), Ending> {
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
    pub(crate) fn count_iteration(&mut self) {
        self.iterations += 1;
        self.trace.push(self.plain_record());
    }

    /// Keeps only the point that is shown, for another method to go on from.
    pub(crate) fn stand_aside(&mut self) {
        let (x, value) = self.shown();
        self.point.show(x.to_vec(), value);
        self.detours = Detours::default();
    }

    /// Goes on from `x` with nothing learnt, unless f is not finite there. Returns whether it does.
    pub(crate) fn begin_again(&mut self, x: &[f64]) -> Result<bool, Error> {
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

    /// Only a step with a fixed constant can leave a better point behind.
    pub(super) fn move_to_trial(&mut self) -> Result<(), Error> {
        let noise = self.monitor.noise(self.point.value);
        let is_adaptive = self.settings.step.is_adaptive();
        self.point
            .accept(if is_adaptive { f64::INFINITY } else { noise })
    }

    pub(super) fn plain_record(&self) -> Record {
        let seconds = self.earlier_seconds + self.clock.elapsed().as_secs_f64();
        Record::plain(self.iterations, self.shown().1, seconds)
    }

    #[allow(dead_code, reason = "only checkpoints use it")]
    pub(crate) fn persist(&mut self, store: &mut Store) {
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
