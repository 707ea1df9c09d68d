//! Objectives with kinks.
//!
//! `orthants` is an active-set method for the lasso and its kin. Any other kink that the `search` finds in a
//! run's way goes to `constrained/`: to the interior method as an epigraph, or else to the augmented Lagrangian.

mod orthants;
mod search;

pub(crate) use orthants::Orthants;
pub(crate) use search::{is_in_the_way, is_program};
