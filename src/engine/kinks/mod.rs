//! The kinks that a minimum may lie on: `search` finds them in a recording, `lifting` gives each a variable, and
//! `smoothing` rounds them off.
//!
//! Each is the Euclidean norm of some arguments. |a| has one, and so has max(a, b) = (a + b + |a − b|)/2.

mod lifting;
mod search;
mod smoothing;

pub(crate) use lifting::{LiftedTape, MOST_CONE_ROWS};
pub(crate) use search::{KinkedTape, Outputs, Signs};
pub(crate) use smoothing::{Smoothed, Smoothing};
