//! How far to go in the subspace: one file for each rule. A rule sees only the τ-sized model.

mod backtrack;
mod cubic;
mod damped;
mod line;
mod proposal;
mod regularized;
mod rsn;
mod rules;
mod search;
mod sgn;
mod system;
mod trust;

pub(crate) use backtrack::allowed_rise;
pub(crate) use line::{AcceptedStep, Line, Overreach};
pub use rules::{Constant, Step};
pub(crate) use search::Search;
pub(crate) use system::NewtonSystem;
