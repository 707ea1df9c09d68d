//! Sketchy Global Newton on a smooth f, with bounds.

mod checks;
mod indefinite;
mod iteration;
mod line;
mod proximal;
mod restarts;
mod run;
mod subproblem;
mod watchdog;

pub(crate) use run::{Ending, Run};
pub(crate) use subproblem::Inner;
