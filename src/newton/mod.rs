//! Sketchy Global Newton on a smooth f, within bounds.
//!
//! **`iteration.rs` is where each step is chosen.** It takes a subspace from `sketch/`, a step in that from
//! `step/`, and asks `verdict/` whether the run is over.
//!
//! | File | Holds |
//! | --- | --- |
//! | `run` | The state of a run |
//! | `iteration` | One iteration |
//! | `indefinite` | The choice between H and the semidefinite matrix B |
//! | `line`, `metric` | How a step rule tries points in the subspace, and measures lengths there |
//! | `valley`, `valley_schedule`, `watchdog` | Long moves for a run that crawls along a curved valley |
//! | `restarts` | What is tried before a run ends on a plateau |
//! | `subproblem`, `proximal` | A run inside a method for constraints or kinks |

mod indefinite;
mod iteration;
mod line;
mod metric;
mod proximal;
mod restarts;
mod run;
mod subproblem;
#[cfg(test)]
mod tests;
mod valley;
mod valley_schedule;
mod watchdog;

pub(crate) use run::Run;
pub(crate) use subproblem::Subproblem;
