//! Objectives with kinks.
//!
//! `orthants` is an active-set method for the lasso and its kin. Any other kink that the `search` finds in a
//! run's way is smoothed, by the augmented Lagrangian of `constrained/`.

mod orthants;
mod search;

pub(crate) use orthants::Orthants;
pub(crate) use search::{KinkSearch, search_kinks};
