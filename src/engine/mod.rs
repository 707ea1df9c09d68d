//! The two ways to differentiate an objective.
//!
//! `traced` has f `record`ed as `ops`, and gets its derivatives from a `replay`. Between the two,
//! `convexity` marks what makes up the semidefinite matrix. `direct` calls f
//! with num-dual's numbers. Under either, `expansion` brings in functions that are computed in `f64`.
//! `kinks` finds and smooths those of a recording.

mod convexity;
mod direct;
pub(crate) mod expansion;
pub(crate) mod interface;
pub(crate) mod kinks;
pub(crate) mod ops;
pub(crate) mod record;
mod replay;
mod strips;
#[cfg(test)]
mod tests;
mod traced;

pub use direct::{Direct, Tiled};
pub use interface::Engine;
pub use record::Tracer;
pub use traced::Traced;
