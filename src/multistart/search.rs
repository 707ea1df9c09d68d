//! The search itself. Each thread takes the next start, and whichever is free passes the finished ones to the tally in order.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

use super::basins::Basin;
use super::plan::SearchPlan;
use super::report::Minima;
use super::starts;
use super::tally::{StartOutcome, Tally};
use crate::engine::Engine;
use crate::error::Error;
use crate::options::Options;
use crate::runtime::workers::Workers;
use crate::solver::RepeatedRuns;

/// Looks for the lowest of the minima of `f` in the box from `lower` to `upper`, by local runs from many starts.
///
/// ```
/// use sgn::prelude::*;
///
/// let found = sgn::multistart(|x| (x[0] * 3.0).sin() + x[0] * x[0] * 0.1, &[-5.0], &[5.0], Options::default())?;
/// assert!(found.best.converged() && (found.best.x[0] + 0.512).abs() < 1e-3);
/// println!("{found}");
/// # Ok::<(), sgn::Error>(())
/// ```
///
/// The runs stay within the box, and within any [`Options::bounds`]. The search stops once it has made 100 starts and 10 have ended at
/// the least f, or by [`Options::max_starts`], the time limit, the stop flag or the target. No search of this kind can prove that
/// its best minimum is global. Unless it is interrupted, the result is the same for any number of threads.
///
/// # Errors
/// If the box is empty or open, an option is out of range or asks for a checkpoint, f cannot be recorded, or no run could start.
pub fn multistart<E: Engine>(
    f: impl Fn(&[E::Number]) -> E::Number + Sync,
    lower: impl AsRef<[f64]>,
    upper: impl AsRef<[f64]>,
    options: Options<E>,
) -> Result<Minima, Error> {
    let plan = SearchPlan::new(lower.as_ref(), upper.as_ref(), options.settings)?;
    search(&plan, &|| {
        RepeatedRuns::new(&f, options.engine, &plan.settings)
    })
}

struct SharedSearch<'a> {
    plan: &'a SearchPlan,
    next_start: AtomicUsize,
    is_over: AtomicBool,
    /// The starts that have ended, and wait for those before them.
    waiting: Mutex<BTreeMap<usize, StartOutcome>>,
    tally: Mutex<Tally>,
}

/// Ends the search when a thread leaves it, as by a panic in f.
struct Leaving<'a>(&'a AtomicBool);

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn run_start(plan: &SearchPlan, runs: &mut RepeatedRuns<'_>, k: usize) -> StartOutcome {
    let (start, value) = starts::choose(plan, runs.oracle(), k)?;
    if !value.is_finite() {
        let expected =
            "finite in more of the box; narrow that to the domain of f, and check its data for NaN";
        return Err(Error::option("value of f at the starts", value, expected));
    }
    Basin::new(
        runs.descend(&start, plan.for_descent())?,
        &plan.bounds,
        runs.oracle(),
    )
}

impl SharedSearch<'_> {
    fn work(&self, runs: &mut RepeatedRuns<'_>) {
        let _leaving = Leaving(&self.is_over);
        while !self.is_over.load(Ordering::Relaxed) {
            let k = self.next_start.fetch_add(1, Ordering::Relaxed);
            // The first start is always made, so that there is a point to return.
            if k >= self.plan.settings.max_starts || (k > 0 && self.plan.deadline.check().is_err())
            {
                break;
            }
            let outcome = run_start(self.plan, runs, k);
            (self.waiting.lock().unwrap_or_else(PoisonError::into_inner)).insert(k, outcome);
            if self
                .tally
                .try_lock()
                .is_ok_and(|mut tally| self.pass_on(&mut tally, runs))
            {
                break;
            }
        }
    }

    /// Gives the `tally` the starts that are next in order. Returns whether it has stopped.
    fn pass_on(&self, tally: &mut Tally, runs: &mut RepeatedRuns<'_>) -> bool {
        let take =
            |k: usize| (self.waiting.lock().unwrap_or_else(PoisonError::into_inner)).remove(&k);
        while tally.stop.is_none()
            && let Some(outcome) = take(tally.taken)
        {
            tally.take(outcome, self.plan, runs);
        }
        tally.stop.is_some()
    }
}

fn search<'a>(
    plan: &SearchPlan,
    new_runs: &(dyn Fn() -> RepeatedRuns<'a> + Sync),
) -> Result<Minima, Error> {
    let (workers, mut runs) = (Workers::new(plan.settings.threads), new_runs());
    // What keeps f from being recorded would fail every start.
    runs.oracle().start(&starts::first_point(plan))?;
    let shared = SharedSearch {
        plan,
        next_start: AtomicUsize::new(0),
        is_over: AtomicBool::new(false),
        waiting: Mutex::default(),
        tally: Mutex::new(Tally::new(plan)),
    };
    match workers.count() {
        1 => shared.work(&mut runs),
        threads => _ = workers.map(vec![(); threads], |()| shared.work(&mut new_runs())),
    }
    let mut tally =
        std::mem::take(&mut *shared.tally.lock().unwrap_or_else(PoisonError::into_inner));
    shared.pass_on(&mut tally, &mut runs);
    tally.finish(plan, &mut runs)
}
