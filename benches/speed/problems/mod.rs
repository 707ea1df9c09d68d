//! The problems that only the benchmark defines.

pub mod ode;
pub mod regression;
pub mod rosenbrock;
pub mod surface;
