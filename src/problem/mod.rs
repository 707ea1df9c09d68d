//! A problem with constraints or kinks: the user's `functions`, the `penalty` that stands in for
//! the constraints, their `scales`, the `jacobian`, and the problem `lifted` to have no kinks.

mod constraint;
mod functions;
mod jacobian;
mod lifted;
mod penalty;
mod scales;

pub use constraint::Constraint;
pub(crate) use functions::{Functions, Limits, Problem};
pub(crate) use jacobian::ConstraintDerivatives;
pub(crate) use lifted::{Lifted, Place};
pub(crate) use penalty::{Penalty, excess};
pub(crate) use scales::{NUDGE, Probes, is_feasible};
