//! The gradient, the Hessian and the covariance at a point, from the same f.

mod compiled;
mod covariance;
mod evaluate;

pub use compiled::Compiled;
pub use covariance::covariance;
pub(crate) use covariance::{LEAST_EIGENVALUE, MOST_VARIABLES, check_size};
pub(crate) use evaluate::{Start, finite_gradient, full_model, start};
pub use evaluate::{gradient, hessian};
