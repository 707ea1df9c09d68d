//! Is this a minimum, and if not, why not. `docs/results.md` describes the test.
//!
//! The `monitor` says when to `check`. That takes an `analysis` of the Hessian, by `krylov`
//! iterations if it is large, and compares its `model` with values of f, allowing for their `noise`.
//! `manifold` confirms a minimum that is one of many. Where the model fails, `explore` makes a `survey`
//! of f along each `path` in doubt, and reads the `wall` that ends it. `failure`, `pole` and `spoiled` have
//! the endings that are no minimum.

mod analysis;
mod asymptote;
mod check;
mod explore;
mod failure;
mod krylov;
mod manifold;
mod model;
mod monitor;
mod noise;
mod not_finite;
mod outcome;
mod path;
mod pole;
mod scan;

pub(crate) use check::Check;
pub(crate) use failure::{fallen_into_rounding, plateau, unbounded};
pub(crate) use monitor::Monitor;
pub(crate) use not_finite::step_off;
pub(crate) use outcome::Verdict;
