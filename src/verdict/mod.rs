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
//! | `runaway`, `pole`, `failure`, `not_finite` | The other endings |
//! | `nearby` | Points and directions around x |
//!
//! An ending is decided in one of these places:
//!
//! | Ending | Because | In |
//! | --- | --- | --- |
//! | `Converged` | x has passed the check, within the tolerance | `Check::converge` |
//! | `RoundingLimit` | It has passed, but rounding keeps its error above the tolerance | `Check::converge` |
//! | | The values of f are noisy | `Check::why_the_model_fails` |
//! | `Plateau` | A line scan found an asymptote, or a variable is lost behind an underflow | `Check::act_on` |
//! | | An earlier scan saw f decay, or f itself has underflowed | `Check::end` |
//! | | x has outgrown `f64`, and f has stopped falling | [`if_escaped`] |
//! | `Unbounded` | x or f has outgrown `f64`, and f still falls | [`if_escaped`], [`fallen_into_rounding`] |
//! | | The run has reached a pole | `Check::why_the_model_fails` |
//! | | A feasible quadratic program has a ray of descent | [`unbounded_along`] |
//! | `Stalled` | Three checks in a row found no lower point, or f is too erratic to confirm a small gap | `Check::end` |
//! | | Rounding keeps a constrained run from a stationary point | [`stalled_by_rounding`] |
//! | `Inconsistent` | Differences of f contradict its derivatives | `Check::why_the_model_fails` |
//! | `DerivativeNotFinite` | No point nearby is lower | [`at_infinite_slope`] |
//! | `Infeasible` | The violation has a minimum above 0 | [`infeasible`] |
//! | `Root`, `NoRoot` | `equations/allowance.rs` passes every residual, or the squares fall no further | [`root`], [`no_root`] |
//! | `Diverged` | A step with a fixed constant left the domain, or ran away uphill | [`diverged`], [`if_escaped`] |
//!
//! `newton/restarts.rs` holds a `Plateau` back while it tries other steps. The budgets and the target end a run
//! in `solver/mod.rs`. Under constraints, `constrained/interior/conclusion.rs` measures a [`Minimum`]. A ray or a least
//! violation comes from `certificate.rs` beside it, or the latter from `constrained/restoration.rs`.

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
mod nearby;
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
pub(crate) use failure::{infeasible, no_root, stalled_by_rounding};
pub(crate) use minimum::{Minimum, flat_minimum, if_credible, root};
pub(crate) use monitor::Monitor;
pub(crate) use not_finite::at_infinite_slope;
pub(crate) use outcome::Verdict;
pub(crate) use runaway::{
    diverged, fallen_into_rounding, if_escaped, plateau_or_unbounded, unbounded_along,
};
pub(crate) use valley::LONGEST_MOVE;
