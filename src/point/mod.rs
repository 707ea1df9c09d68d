//! The current point of a run, and what is known about it.
//!
//! | File | Holds |
//! | --- | --- |
//! | `iterate` | x and f, and the trial points that lead to the next x |
//! | `bounds` | The box that x stays in |
//! | `scale` | The typical size of each variable |
//! | `noise` | The rounding error of f |
//! | `best` | The best point so far |

mod best;
mod bounds;
mod iterate;
pub(crate) mod noise;
mod scale;

pub(crate) use best::BestPoint;
pub(crate) use bounds::Bounds;
pub use iterate::Evaluations;
pub(crate) use iterate::{Displacement, Iterate, Trial};
