//! The time limit and the stop flag, for the loops that can make one iteration long.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
pub(crate) use std::time::Instant;

use crate::error::Error;

/// The threads, the time limit and the stop flag of a run.
#[derive(Clone, Debug, Default)]
#[allow(dead_code)]
pub(crate) struct Resources {
    pub(crate) threads: usize,
    pub(crate) time_limit: Option<Duration>,
    pub(crate) stop_flag: Option<Arc<AtomicBool>>,
}

/// When work is abandoned: at a moment, or once a flag is set.
#[derive(Clone, Default)]
pub struct Deadline {
    moment: Option<Instant>,
    flag: Option<Arc<AtomicBool>>,
}

impl Deadline {
    pub(crate) fn new(
        start: Instant,
        limit: Option<Duration>,
        flag: Option<Arc<AtomicBool>>,
    ) -> Self {
        let moment = limit.and_then(|limit| start.checked_add(limit));
        Self { moment, flag }
    }

    pub(crate) fn is_set(&self) -> bool {
        self.moment.is_some() || self.flag.is_some()
    }

    /// Fails with [`Error::Interrupted`] once it has come.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let is_late = self.moment.is_some_and(|moment| Instant::now() >= moment);
        if is_late || is_raised(self.flag.as_deref()) {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }
}

pub(crate) fn is_raised(flag: Option<&AtomicBool>) -> bool {
    flag.is_some_and(|flag| flag.load(Ordering::Relaxed))
}
