//! Primal–dual Newton steps for a problem with constraints, after Wächter and Biegler (2006).
//!
//! The `scaled` problem has a slack for each constraint. `path` follows the minima of the `barrier` problem,
//! where a `filter` judges each `search`. Near the end, `polish` solves on the active set, and `regular`
//! confirms an ordinary minimum. Every other ending is left to the method of multipliers, whose multipliers `finish` refines.

mod barrier;
mod filter;
mod finish;
mod path;
mod polish;
mod regular;
mod scaled;
mod search;

pub(crate) use path::{Interior, Turn};
