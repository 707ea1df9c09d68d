//! How far to go in the subspace: one file for each rule. A rule sees only the τ-sized model.
//!
//! | File | Holds |
//! | --- | --- |
//! | `sgn`, `rsn`, `damped`, `cubic`, `regularized` | The rules. `sgn` is Algorithm 1 of the paper. |
//! | `rules`, `proposal` | The list of them, and what a rule is |
//! | `system` | The model, with its Newton direction |
//! | `search` | Which of the following a step goes through |
//! | `backtrack`, `trust`, `extrapolate` | Shortening a step until f agrees, and lengthening it |
//! | `line` | What a search asks of the solver |

mod backtrack;
mod cubic;
mod damped;
mod extrapolate;
mod line;
mod proposal;
mod regularized;
mod rsn;
mod rules;
mod search;
mod sgn;
mod system;
#[cfg(test)]
mod tests;
mod trust;

pub(crate) use line::{AcceptedStep, Overreach, TrialSpace};
pub(crate) use rules::Safeguards;
pub use rules::{Constant, Step};
pub(crate) use search::Search;
pub(crate) use system::NewtonSystem;
