//! The threads, the time limit and the stop flag of a run, applied to one later call.

use super::status::refusal;
use crate::engine::Engine;
use crate::error::{Abort, Error};
use crate::options::Options;
use crate::runtime::deadline::{Deadline, Instant, Resources, is_raised};
use crate::runtime::workers::Workers;

/// What one call may use. Its time counts from its own start.
pub(super) struct Allowance<'a> {
    resources: &'a Resources,
    start: Instant,
    pub(super) deadline: Deadline,
}

impl<'a> Allowance<'a> {
    /// Does `work` within the `resources`, and names the one that interrupts it.
    pub(super) fn spend<T>(
        resources: &'a Resources,
        work: impl FnOnce(&Self) -> Result<T, Abort>,
    ) -> Result<T, Error> {
        let (start, flag) = (Instant::now(), &resources.stop_flag);
        let allowance = Self {
            resources,
            start,
            deadline: Deadline::new(start, resources.time_limit, flag.clone()),
        };
        let deadline = &allowance.deadline;
        let outcome = (deadline.check()).and_then(|()| deadline.watch(|| work(&allowance))?);
        outcome.map_err(|error| match (error, resources.time_limit) {
            (Abort::Deadline, Some(limit)) if !is_raised(flag.as_deref()) => refusal(format!(
                "the run's time limit of {limit:?} was reached, counted from the start of this call; fit again from this x with a higher `time_limit`"
            )),
            (Abort::Deadline, _) => {
                refusal("cancelled by the run's stop flag; lower the flag, and call again")
            }
            (Abort::Failed(error), _) => error,
        })
    }

    pub(super) fn workers(&self) -> Workers {
        Workers::new(self.resources.threads)
    }

    /// The options of a fit that has the time that is left.
    pub(super) fn options<E: Engine>(&self, engine: E) -> Options<E> {
        let mut options = Options::default()
            .engine(engine)
            .threads(self.resources.threads);
        if let Some(limit) = self.resources.time_limit {
            options = options.time_limit(limit.saturating_sub(self.start.elapsed()));
        }
        if let Some(flag) = &self.resources.stop_flag {
            options = options.stop_flag(flag.clone());
        }
        options
    }
}
