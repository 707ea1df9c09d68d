//! The clock and the stopping rule that all peers share.

use std::cell::Cell;
use std::io;
use std::time::{Duration, Instant};

use crate::Result;

/// What one run came to.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// When the target was reached, if it was in time.
    pub arrival: Option<Duration>,
    /// The lowest value seen.
    pub lowest: f64,
    /// The evaluations of f with its gradient.
    pub evaluations: usize,
}

/// Sees every evaluation, and ends the run by failing it.
pub struct Watch {
    begun: Instant,
    limit: Duration,
    target: f64,
    outcome: Cell<Outcome>,
    is_over: Cell<bool>,
}

impl Watch {
    /// Starts the clock.
    pub fn start(target: f64, limit: Duration) -> Self {
        let outcome = Outcome {
            arrival: None,
            lowest: f64::INFINITY,
            evaluations: 0,
        };
        Self {
            begun: Instant::now(),
            limit,
            target,
            outcome: outcome.into(),
            is_over: false.into(),
        }
    }

    /// The run so far.
    pub fn outcome(&self) -> Outcome {
        self.outcome.get()
    }

    /// Calls `f` and notes its value, or fails if the run is over.
    pub fn evaluate(&self, f: impl FnOnce() -> f64) -> io::Result<f64> {
        self.check()?;
        let value = f();
        let Outcome {
            lowest,
            evaluations,
            ..
        } = self.outcome.get();
        let elapsed = self.begun.elapsed();
        let arrival = (value <= self.target && elapsed <= self.limit).then_some(elapsed);
        self.outcome.set(Outcome {
            arrival,
            lowest: lowest.min(value),
            evaluations: evaluations + 1,
        });
        self.is_over.set(arrival.is_some() || elapsed > self.limit);
        Ok(value)
    }

    fn check(&self) -> io::Result<()> {
        if self.is_over.get() {
            Err(io::Error::other("the run is over"))
        } else {
            Ok(())
        }
    }

    /// A solver that gives up starts afresh from where `solve` left it, for as long as that helps.
    /// Returns the point at which it gave up for good, if it did.
    pub fn restarting(
        &self,
        start: &[f64],
        mut solve: impl FnMut(Vec<f64>) -> Result<Vec<f64>>,
    ) -> Result<Option<Vec<f64>>> {
        let mut x = start.to_vec();
        loop {
            let before = self.outcome.get().lowest;
            let result = solve(x);
            if self.is_over.get() {
                return Ok(None);
            }
            x = result?;
            if self.outcome.get().lowest >= before {
                return Ok(Some(x));
            }
        }
    }
}
