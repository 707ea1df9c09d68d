//! The time limit, for the loops that can make one iteration long.

use std::time::{Duration, Instant};

use crate::error::Error;

/// The moment at which work is abandoned, if there is one.
#[derive(Clone, Copy, Default)]
pub struct Deadline(Option<Instant>);

impl Deadline {
    pub(crate) fn after(start: Instant, limit: Option<Duration>) -> Self {
        Self(limit.and_then(|limit| start.checked_add(limit)))
    }

    pub(crate) fn is_set(self) -> bool {
        self.0.is_some()
    }

    /// Fails with [`Error::Interrupted`] once it has passed.
    pub(crate) fn check(self) -> Result<(), Error> {
        match self.0 {
            Some(deadline) if Instant::now() >= deadline => Err(Error::Interrupted),
            _ => Ok(()),
        }
    }
}
