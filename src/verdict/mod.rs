//! Is this a minimum, and if not, why not. `docs/results.md` describes the test.
//!
//! The `monitor` says when to `check`. That takes an `analysis` of the Hessian, by `krylov`
//! iterations if it is large, and then looks for `descent` with a `probe` of values of f.

mod analysis;
mod check;
mod descent;
mod failure;
mod krylov;
mod monitor;
mod probe;

pub(crate) use check::Check;
pub(crate) use failure::{not_finite, unbounded};
pub(crate) use monitor::Monitor;
