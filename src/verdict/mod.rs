//! Is this a minimum, and if not, why not. Nothing outside this folder can say that a run has converged.
//!
//! **`check.rs` is the test**, and names the file for each of its questions.
//!
//! | File | Holds |
//! | --- | --- |
//! | `monitor`, `tolerance` | When the steps are small enough for a check, and what counts as small |
//! | `analysis`, `krylov` | The Newton step and the lowest eigenvector of H, from a factor or from products |
//! | `model`, `noise` | Whether f follows its quadratic model, and how much of a miss is rounding |
//! | `manifold` | Minima that are not isolated |
//! | `explore`, `valley` | The directions to scan where the model fails |
//! | `path`, `profile`, `scan`, `asymptote`, `decay` | What values of f show along one of them |
//! | `minimum` | The endings `Converged` and `RoundingLimit` |
//! | `runaway`, `pole` | `Unbounded`, `Plateau` and `Diverged` |
//! | `failure`, `not_finite` | `Stalled`, `Inconsistent` and `DerivativeNotFinite` |
//!
//! The budgets and the target end a run in `solver/mod.rs`, and `Infeasible` comes from `constrained/restoration.rs`.

mod analysis;
mod asymptote;
mod check;
mod decay;
mod explore;
mod failure;
mod krylov;
mod manifold;
mod minimum;
mod model;
mod monitor;
mod noise;
mod not_finite;
mod outcome;
mod path;
mod pole;
mod profile;
mod runaway;
mod scan;
#[cfg(test)]
mod tests;
mod tolerance;
mod valley;

pub(crate) use check::Check;
pub(crate) use minimum::{Minimum, flat_minimum};
pub(crate) use monitor::Monitor;
pub(crate) use not_finite::at_infinite_slope;
pub(crate) use outcome::Verdict;
pub(crate) use runaway::{diverged, fallen_into_rounding, plateau, unbounded};
