//! What a run returns.

use std::fmt;

use super::stop::Stop;
use super::trace::Trace;
use crate::bounds::Bounds;
use crate::error::Error;

/// The best point of a run, and why the run ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Solution {
    /// The best point.
    pub x: Vec<f64>,
    /// f at `x`.
    pub value: f64,
    /// The iterations made.
    pub iterations: usize,
    /// Why the run ended.
    pub stop: Stop,
    /// The iterates' history.
    pub trace: Trace,
    /// The work done.
    pub evaluations: Evaluations,
    /// Those of the run, which its error bars respect.
    pub(crate) bounds: Option<Bounds>,
}

/// The work of a run. After a resume it counts from the checkpoint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Evaluations {
    /// Calls of f itself. Under [`Traced`](crate::Traced) most are recordings, and the plain calls
    /// that only confirm a value are not counted.
    pub calls: usize,
    /// Values of f at trial points.
    pub values: usize,
    /// Pairs of Sᵀg and SᵀHS.
    pub models: usize,
    /// The bytes that this rank contributed to sums, in a distributed run.
    pub bytes_summed: u64,
}

impl Solution {
    /// Whether `x` is a local minimum, confirmed in the full space: to the tolerance,
    /// or as exactly as rounding allows. Reaching a target does not count.
    pub fn converged(&self) -> bool {
        self.stop.converged()
    }

    /// A failure before the first iteration means that no run could start.
    pub(crate) fn started(self) -> Result<Self, Error> {
        match self.stop {
            Stop::Failed(error) if self.iterations == 0 => Err(error),
            _ => Ok(self),
        }
    }
}

impl fmt::Display for Solution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 6;
        writeln!(f, "f           {:.11e}", self.value)?;
        let entry = |x: &f64| {
            if (1e-3..1e6).contains(&x.abs()) {
                format!("{x:.6}")
            } else {
                format!("{x:.5e}")
            }
        };
        let mut entries: Vec<String> = self.x.iter().take(SHOWN).map(entry).collect();
        if self.x.len() > SHOWN {
            entries.push(format!("… ({} in all)", self.x.len()));
        }
        writeln!(f, "x           [{}]", entries.join(", "))?;
        writeln!(f, "stop        {}", self.stop)?;
        write!(f, "iterations  {}", self.iterations)
    }
}
