//! The two ways to differentiate an objective.
//!
//! `traced` has f `record`ed as `ops`, and gets its derivatives from a `replay`. `direct` calls f
//! with num-dual's numbers.

mod direct;
pub(crate) mod interface;
pub(crate) mod ops;
pub(crate) mod record;
mod replay;
#[cfg(test)]
mod tests;
mod traced;

pub use direct::{Direct, Tiled};
pub use interface::Engine;
pub use record::Tracer;
pub use traced::Traced;
