//! The public [`Solver`], and the other ways to run it.
//!
//! | File | Holds |
//! | --- | --- |
//! | `stepper` | The loop around the iterations, with its budgets |
//! | `driver` | The choice of method for each iteration |
//! | `observers`, `saver` | The progress line and the checkpoint; how that is written and resumed |
//! | `roots` | A system of equations, posed to the solver |
//! | `repeated` | Many runs on one recording |

mod bound_multipliers;
mod driver;
mod observers;
mod repeated;
mod roots;
#[cfg(feature = "checkpoint")]
mod saver;
mod stepper;

pub(crate) use repeated::{RepeatedRuns, RestingPoint};
pub use roots::find_root;
pub use stepper::Solver;
