//! The loop: limits, checkpoints and progress around [`run::Run::iterate`].

mod best;
mod confirm;
mod krylov;
mod line;
mod monitor;
mod point;
mod probe;
mod run;
#[cfg(feature = "checkpoint")]
mod saving;
mod survey;
mod suspects;

use std::fmt;
use std::ops::ControlFlow;

use crate::engine::sealed::Objective;
use crate::options::Settings;
use crate::oracle::Oracle;
use crate::sketch::Pause;
use crate::workers::Workers;
use crate::{Engine, Error, Options, Solution, Stop};
use run::Run;

/// A run that you step or watch. [`minimize`](crate::minimize) is `Solver::new(…)?.run()`.
///
/// ```
/// use std::ops::ControlFlow;
/// use sgn::{Options, Real, Solver};
///
/// fn f<D: Real>(x: &[D]) -> D {
///     x[0].cosh() + (x[1] - 3.0).powi(4)
/// }
///
/// let mut path = Vec::new();
/// let solution = Solver::new(f, [2.0, 0.0], Options::default())?.run_with(|solver| {
///     path.push(solver.x().to_vec());
///     if solver.value() < 1.001 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
/// });
/// assert_eq!(path.last(), Some(&solution.x));
/// # Ok::<(), sgn::Error>(())
/// ```
pub struct Solver<'a> {
    run: Run<'a>,
    stop: Option<Stop>,
    iteration_limit: usize,
    #[cfg(feature = "checkpoint")]
    saver: Option<saving::Saver>,
    #[cfg(feature = "progress")]
    progress: Option<crate::progress::Progress>,
}

impl<'a> Solver<'a> {
    /// Checks the input and evaluates f at the start, or resumes from a checkpoint.
    ///
    /// # Errors
    /// As for [`minimize`](crate::minimize).
    pub fn new<E: Engine>(
        f: impl Fn(&[E::Number]) -> E::Number + 'a,
        x0: impl AsRef<[f64]>,
        options: Options<E>,
    ) -> Result<Self, Error> {
        let oracle = options.engine.oracle(
            Objective::Local(Box::new(f)),
            Workers::new(options.settings.threads),
        );
        Self::with_oracle(oracle, x0.as_ref(), options.settings)
    }

    /// Like [`Solver::new`], for an f that threads may share. [`Direct`](crate::Direct)
    /// then calls it for several tiles at once. [`Traced`](crate::Traced) uses threads
    /// either way.
    ///
    /// # Errors
    /// As for [`minimize`](crate::minimize).
    pub fn parallel<E: Engine>(
        f: impl Fn(&[E::Number]) -> E::Number + Sync + 'a,
        x0: impl AsRef<[f64]>,
        options: Options<E>,
    ) -> Result<Self, Error> {
        let oracle = options.engine.oracle(
            Objective::Shared(Box::new(f)),
            Workers::new(options.settings.threads),
        );
        Self::with_oracle(oracle, x0.as_ref(), options.settings)
    }

    pub(crate) fn with_oracle(
        oracle: Box<dyn Oracle + 'a>,
        x0: &[f64],
        settings: Settings,
    ) -> Result<Self, Error> {
        let mut run = Run::new(oracle, x0, settings)?;
        #[cfg(feature = "checkpoint")]
        let (saver, reached) = saving::Saver::start(&mut run)?;
        #[cfg(not(feature = "checkpoint"))]
        let reached = run.start().map(|()| 0)?;
        let mut solver = Self {
            stop: None,
            iteration_limit: run.settings.iteration_limit(x0.len()),
            #[cfg(feature = "checkpoint")]
            saver,
            #[cfg(feature = "progress")]
            progress: None,
            run,
        };
        // A checkpoint holds the last state that could be saved, and how far the run
        // had got beyond it.
        while solver.iterations() < reached.min(solver.iteration_limit) && solver.step() {}
        #[cfg(feature = "progress")]
        if solver.run.settings.progress
            && solver
                .run
                .point
                .oracle
                .team()
                .is_none_or(|team| team.is_leader())
        {
            solver.progress = crate::progress::Progress::start();
        }
        Ok(solver)
    }

    /// Makes one iteration and returns `true`, or returns `false` if the run has ended.
    pub fn step(&mut self) -> bool {
        self.advance(false)
    }

    /// The current iterate.
    pub fn x(&self) -> &[f64] {
        &self.run.point.x
    }

    /// f at the current iterate.
    pub fn value(&self) -> f64 {
        self.run.point.value
    }

    /// The iterations so far.
    pub fn iterations(&self) -> usize {
        self.run.iterations
    }

    /// The history so far.
    pub fn trace(&self) -> &crate::Trace {
        &self.run.trace
    }

    /// Runs to the end.
    pub fn run(self) -> Solution {
        self.run_with(|_| ControlFlow::Continue(()))
    }

    /// Runs to the end, and calls `watch` after each iteration. If it breaks, the run
    /// ends as [`Stop::Cancelled`] with its best point.
    pub fn run_with(mut self, mut watch: impl FnMut(&Self) -> ControlFlow<()>) -> Solution {
        let mut cancel = false;
        while self.advance(cancel) {
            cancel = watch(&self).is_break();
        }
        self.finish()
    }

    /// Ends the run where it is, as [`Stop::Cancelled`] unless it has ended already.
    pub fn finish(mut self) -> Solution {
        let stop = self.conclude();
        let Run {
            point,
            iterations,
            trace,
            ..
        } = &mut self.run;
        let mut evaluations = point.evaluations;
        evaluations.calls = point.oracle.calls();
        evaluations.bytes_summed = point.oracle.team().map_or(0, |team| team.bytes_summed());
        // A minimum was confirmed at the last point, whatever came before it.
        let confirmed = stop.converged() && point.value <= point.start_value;
        let best = point
            .best
            .elsewhere(&point.x)
            .filter(|_| !confirmed)
            .map(<[f64]>::to_vec);
        let (x, value) = best.map_or_else(
            || (std::mem::take(&mut point.x), point.value),
            |x| (x, point.best.value),
        );
        Solution {
            x,
            value,
            iterations: *iterations,
            stop,
            trace: std::mem::take(trace),
            evaluations,
        }
    }

    /// Ends the run, saves it, and computes f afresh.
    fn conclude(&mut self) -> Stop {
        self.advance(true);
        let stop = self.stop.get_or_insert(Stop::Cancelled).clone();
        if matches!(stop, Stop::Failed(_)) {
            return stop;
        }
        #[cfg(feature = "checkpoint")]
        if let Some(Err(error)) = self.saver.as_mut().map(|saver| saver.write(&self.run)) {
            return Stop::Failed(error);
        }
        self.run
            .point
            .refresh()
            .map_or_else(Stop::Failed, |()| stop)
    }

    fn advance(&mut self, cancel: bool) -> bool {
        if self.stop.is_some() {
            return false;
        }
        let before = self.run.iterations;
        // This stands if the iteration panics, when the other ranks are not listening.
        self.stop = Some(Stop::Cancelled);
        self.stop = self
            .try_advance(cancel)
            .unwrap_or_else(|error| Some(Stop::Failed(error)));
        #[cfg(feature = "progress")]
        if let Some(progress) = &mut self.progress {
            progress.show(&self.run.trace);
        }
        self.run.iterations > before
    }

    fn try_advance(&mut self, cancel: bool) -> Result<Option<Stop>, Error> {
        let run = &mut self.run;
        let pause = run.sampler.pause(run.iterations);
        if pause != Pause::None {
            run.point.refresh()?;
        }
        #[cfg(feature = "checkpoint")]
        if let Some(saver) = self.saver.as_mut().filter(|_| pause == Pause::Rest) {
            saver.rest(run)?;
        }
        match self.limit(cancel)? {
            None => self.run.iterate(),
            stop => Ok(stop),
        }
    }

    fn limit(&mut self, cancel: bool) -> Result<Option<Stop>, Error> {
        let Run {
            settings,
            point,
            clock,
            expected,
            ..
        } = &mut self.run;
        if point.value <= settings.target {
            point.refresh()?;
            if point.value <= settings.target {
                return Ok(Some(Stop::TargetReached {
                    value: point.value,
                    target: settings.target,
                }));
            }
        }
        let late = settings
            .time_limit
            .is_some_and(|limit| clock.elapsed() >= limit);
        let wish = if cancel { 2 } else { u8::from(late) };
        let expected = *expected;
        Ok(
            match point.oracle.team().map_or(wish, |team| team.max(wish)) {
                2 => Some(Stop::Cancelled),
                1 => Some(Stop::TimeLimit {
                    limit: settings.time_limit.unwrap_or(clock.elapsed()),
                    expected,
                }),
                _ => {
                    (self.run.iterations >= self.iteration_limit).then_some(Stop::IterationLimit {
                        limit: self.iteration_limit,
                        expected,
                    })
                }
            },
        )
    }
}

impl fmt::Debug for Solver<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Solver");
        fields
            .field("iterations", &self.iterations())
            .field("value", &self.value());
        fields.field("stop", &self.stop).finish_non_exhaustive()
    }
}

impl Drop for Solver<'_> {
    /// A rank that abandons a run tells the others, who would wait for it for ever.
    fn drop(&mut self) {
        if self.stop.is_none() && self.run.point.oracle.team().is_some() {
            self.conclude();
        }
    }
}
