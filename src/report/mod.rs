//! What a run tells its user: the result, why it ended, and its history.

#[cfg(feature = "plot")]
mod axis;
#[cfg(feature = "plot")]
mod plot;
#[cfg(feature = "progress")]
pub(crate) mod progress;
mod solution;
mod step_kind;
mod stop;
mod text;
mod trace;

#[cfg(feature = "plot")]
pub use plot::Plot;
pub use solution::Solution;
pub(crate) use solution::short_point;
pub use step_kind::StepKind;
pub use stop::{Runaway, Stop};
pub(crate) use text::short_label;
pub use trace::{Record, Trace};
