//! The current point of a run.
//!
//! | File | Holds |
//! | --- | --- |
//! | `iterate` | x and f, and the trial points that lead to the next x |
//! | `bounds` | The box that x stays in |
//! | `best` | The best point so far |

mod best;
mod bounds;
mod iterate;

pub(crate) use bounds::Bounds;
pub use iterate::Evaluations;
pub(crate) use iterate::{Displacement, Iterate, Trial};
