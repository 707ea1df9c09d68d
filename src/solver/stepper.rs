//! The public [`Solver`]: the loop around the iterations, with its budgets.

use std::fmt;
use std::ops::ControlFlow;
use std::rc::Rc;
use std::sync::atomic::Ordering;

use super::driver::Driver;
use super::observers::Observers;
use crate::constrained::Constrained;
use crate::engine::interface::{CallCount, Engine, Objective};
use crate::error::{Abort, Error};
use crate::newton::Run;
use crate::options::{Options, Settings};
use crate::oracle::Oracle;
use crate::point::Evaluations;
use crate::problem::{Constraint, Functions, Limits, Problem};
use crate::report::{Solution, Stop, Trace};
use crate::runtime::collective::{Collective, SingleProcess};
use crate::runtime::deadline::{Deadline, is_raised};
use crate::runtime::workers::Workers;
use crate::sketch::Pause;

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
    pub(super) driver: Driver<'a>,
    pub(super) stop: Option<Stop>,
    iteration_limit: usize,
    /// The iteration from which the deadline is to be set, until it is. Some runs never have one.
    interruptible_from: Option<usize>,
    processes: Rc<dyn Collective>,
    observers: Observers,
    calls: CallCount,
}

/// The oracle of f, and the functions that the methods for constraints and kinks need, if either may be used.
pub(super) fn pose<'a, E: Engine>(
    f: Objective<'a, E::Number>,
    limits: Option<Limits<'a, E::Number>>,
    engine: E,
    workers: Workers,
) -> (Box<dyn Oracle + 'a>, Option<Rc<dyn Functions + 'a>>) {
    if limits.is_none() && !Problem::finds_kinks(engine) {
        return (engine.oracle(f, workers), None);
    }
    let problem = Problem::new(
        f,
        limits.unwrap_or(Box::new(|_| Vec::new())),
        engine,
        workers,
    );
    (problem.clone().objective(), Some(problem))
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
        Self::single_process(Objective::Local(Box::new(f)), None, x0.as_ref(), options)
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
        Self::single_process(Objective::Shared(Box::new(f)), None, x0.as_ref(), options)
    }

    /// Like [`Solver::new`], for [`minimize_subject_to`](crate::minimize_subject_to).
    ///
    /// # Errors
    /// As for that function.
    pub fn subject_to<E: Engine>(
        f: impl Fn(&[E::Number]) -> E::Number + 'a,
        limits: impl Fn(&[E::Number]) -> Vec<Constraint<E::Number>> + 'a,
        x0: impl AsRef<[f64]>,
        options: Options<E>,
    ) -> Result<Self, Error> {
        Self::single_process(
            Objective::Local(Box::new(f)),
            Some(Box::new(limits)),
            x0.as_ref(),
            options,
        )
    }

    fn single_process<E: Engine>(
        f: Objective<'a, E::Number>,
        limits: Option<Limits<'a, E::Number>>,
        x0: &[f64],
        options: Options<E>,
    ) -> Result<Self, Error> {
        let (engine, settings) = (options.engine, &options.settings);
        let workers = Workers::of_run(settings.threads, settings.checkpoint.is_some());
        let calls = CallCount::default();
        let (oracle, functions) = pose(f.counted(&calls), limits, engine, workers);
        Self::start(
            oracle,
            functions,
            calls,
            Rc::new(SingleProcess),
            x0,
            options.settings,
        )
    }

    /// Over MPI, `oracle` is summed over the `processes`, and there are no `functions` beside it.
    pub(crate) fn start(
        oracle: Box<dyn Oracle + 'a>,
        functions: Option<Rc<dyn Functions + 'a>>,
        calls: CallCount,
        processes: Rc<dyn Collective>,
        x0: &[f64],
        settings: Settings,
    ) -> Result<Self, Error> {
        let mut driver = Driver::new(Run::new(oracle, x0, settings)?, functions)?;
        let mut observers = Observers::default();
        let reached = observers.start(&mut driver, &*processes)?;
        // Ranks have clocks of their own, and can agree to stop only between iterations. A saved
        // run finishes one new iteration, or it might be resumed for ever.
        let interruptible_from = match (processes.is_shared(), observers.saves()) {
            (true, _) => None,
            (false, true) => Some(reached.saturating_add(1)),
            (false, false) => Some(0),
        };
        let iteration_limit = driver.run.settings.iteration_limit(x0.len());
        let mut solver = Self {
            driver,
            stop: None,
            iteration_limit,
            interruptible_from,
            processes,
            observers,
            calls,
        };
        // A checkpoint holds the last state that could be saved, and how far the run
        // had got beyond it.
        while solver.iterations() < reached.min(iteration_limit) && solver.step() {}
        Ok(solver)
    }

    /// Makes one iteration and returns `true`, or returns `false` if the run has ended.
    pub fn step(&mut self) -> bool {
        self.advance(false)
    }

    /// The current iterate.
    pub fn x(&self) -> &[f64] {
        self.driver.run.shown().0
    }

    /// f at the current iterate.
    pub fn value(&self) -> f64 {
        self.driver.run.shown().1
    }

    /// The most by which the current iterate misses the limits of a constraint; 0 if there are none.
    pub fn violation(&self) -> f64 {
        self.driver
            .constrained()
            .map_or(0.0, Constrained::violation)
    }

    /// The iterations so far.
    pub fn iterations(&self) -> usize {
        self.driver.run.iterations
    }

    /// The history so far.
    pub fn trace(&self) -> &Trace {
        &self.driver.run.trace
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
        self.solution()
    }

    pub(super) fn solution(&mut self) -> Solution {
        let stop = self.conclude();
        let (x, value) = self.driver.run.result(&stop);
        let point = &self.driver.run.point;
        let evaluations = Evaluations {
            bytes_summed: point.oracle.bytes_summed(),
            ..point.evaluations
        };
        let mut solution = Solution {
            bound_multipliers: vec![0.0; x.len()],
            x,
            value,
            iterations: self.driver.run.iterations,
            stop,
            trace: std::mem::take(&mut self.driver.run.trace),
            bounds: self.driver.run.point.bounds.clone(),
            evaluations,
            multipliers: Vec::new(),
            active: Vec::new(),
            violation: 0.0,
            constraint_derivatives: None,
            is_on_kink: false,
            resources: self.driver.run.settings.resources(),
        };
        if let Err(error) = self.driver.describe(&mut solution) {
            solution.stop = Stop::Failed(error);
        }
        solution.evaluations.calls = self.calls.load(Ordering::Relaxed);
        solution
    }

    /// Ends the run, saves it, and computes f afresh.
    fn conclude(&mut self) -> Stop {
        self.advance(true);
        let stop = self.stop.get_or_insert(Stop::Cancelled).clone();
        if matches!(stop, Stop::Failed(_)) {
            return stop;
        }
        let saved = self.observers.end(&self.driver.run, &*self.processes);
        // f itself has confirmed a minimum.
        let inside = saved.and_then(|()| match stop.converged() {
            true => Ok(()),
            false => self.driver.return_to_best(&stop),
        });
        let refreshed = inside.and_then(|()| self.driver.refresh_value());
        refreshed.map_or_else(Stop::Failed, |()| stop)
    }

    fn advance(&mut self, cancel: bool) -> bool {
        if self.stop.is_some() {
            return false;
        }
        let before = self.driver.run.iterations;
        // This stands if the iteration panics, when the other ranks are not listening.
        self.stop = Some(Stop::Cancelled);
        self.stop = (self.try_advance(cancel)).unwrap_or_else(|error| Some(Stop::Failed(error)));
        self.observers.after_iteration(&self.driver);
        self.driver.run.iterations > before
    }

    /// Makes one iteration, unless the target or a budget is reached. Returns the ending, if there is one.
    fn try_advance(&mut self, cancel: bool) -> Result<Option<Stop>, Error> {
        let pause = self.driver.pause();
        if pause != Pause::None {
            self.driver.refresh()?;
        }
        if pause == Pause::Resumable {
            (self.observers).at_resumable(&mut self.driver, &*self.processes)?;
        }
        if let Some(stop) = self.reached_target()?.or_else(|| self.spent_budget(cancel)) {
            return Ok(Some(stop));
        }
        let deadline = self.deadline();
        match deadline.watch(|| self.driver.iterate()).flatten() {
            Ok(stop) => Ok(stop),
            Err(Abort::Failed(error)) => Err(error),
            Err(Abort::Deadline) => {
                self.driver.run.point.recover()?;
                // The flag may have been lowered again since.
                Ok(self.spent_budget(false).or(Some(Stop::Cancelled)))
            }
        }
    }

    /// Arms the deadline once the run may be interrupted, and returns it.
    fn deadline(&mut self) -> Deadline {
        let run = &mut self.driver.run;
        if (self
            .interruptible_from
            .take_if(|from| run.iterations >= *from))
        .is_some()
        {
            let (limit, flag) = (run.settings.time_limit, run.settings.stop_flag.clone());
            run.point.stop_at(Deadline::new(run.clock, limit, flag));
        }
        run.point.deadline.clone()
    }

    fn reached_target(&mut self) -> Result<Option<Stop>, Error> {
        let (target, driver) = (self.driver.run.settings.target, &mut self.driver);
        // A value that was updated in place may have drifted below it.
        if driver.run.point.value <= target {
            driver.refresh_value()?;
        }
        let value = driver.run.point.value;
        Ok((value <= target && driver.is_feasible()?)
            .then_some(Stop::TargetReached { value, target }))
    }

    /// If one process is late or cancelled, all stop.
    fn spent_budget(&self, cancel: bool) -> Option<Stop> {
        // The processes agree on the largest of these.
        const IN_TIME: u8 = 0;
        const LATE: u8 = 1;
        const CANCELLED: u8 = 2;
        let Run {
            settings,
            clock,
            point,
            ..
        } = &self.driver.run;
        let (limit, expected) = (self.iteration_limit, self.driver.run.linear_decrease);
        let own = if cancel || is_raised(settings.stop_flag.as_deref()) {
            CANCELLED
        } else if (settings.time_limit).is_some_and(|limit| clock.elapsed() >= limit) {
            LATE
        } else {
            IN_TIME
        };
        match self.processes.max(own) {
            CANCELLED => Some(Stop::Cancelled),
            LATE => Some(Stop::TimeLimit {
                limit: settings.time_limit.unwrap_or(clock.elapsed()),
                expected,
            }),
            _ => (self.iterations() >= limit).then(|| Stop::IterationLimit {
                limit,
                rank: settings.sketch.rank(point.x.len()),
                expected,
            }),
        }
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
        if self.stop.is_none() && self.processes.is_shared() {
            self.conclude();
        }
    }
}
