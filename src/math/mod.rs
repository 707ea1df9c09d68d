//! The functions that statistical and physical models are made of.
//!
//! All take `f64` too. Each is finite, with finite derivatives, wherever its exact value is, and NaN
//! outside its domain.
//!
//! | Kind | Under [`Traced`](crate::Traced) |
//! | --- | --- |
//! | Special functions, and choices such as [`max`] | One operation, which never causes a new recording. |
//! | [`Spline`] | f is recorded again where an argument passes a knot. |
//! | [`value`] | f is recorded again wherever the number changes. |
//! | [`primitive`], [`root`] and the matrix functions | f is recorded at each iterate, and called without recording at other trials. |
//!
//! The special functions have their value, slope and curvature to a relative 1e-12, far into the
//! tails. Beside a zero of [`ln_beta`], or of [`ln_gamma`] and [`digamma`] below 0, that is an
//! absolute error.
//!
//! f may nest num-dual's numbers, as in `Dual2<D>`, and so ask for third and higher derivatives. All
//! functions have them except [`primitive`], [`root`] and [`symmetric_eigenvalues`], which give NaN there.

mod argument;
mod definite;
mod eigenvalues;
mod elimination;
mod primitive;
mod root;
mod scalar;
mod spline;
mod triangle;

pub use argument::{Argument, value};
pub use definite::{ln_determinant, normal_log_density, solve};
pub use eigenvalues::symmetric_eigenvalues;
pub use primitive::{primitive, primitive_of};
pub use root::root;
pub use scalar::{
    clamp, digamma, erf, erfc, exp_rel, huber, ln_beta, ln_gamma, log_sigmoid, log_sum_exp, max,
    min, normal_cdf, normal_log_cdf, select, sigmoid, softplus,
};
pub use spline::Spline;
pub use triangle::symmetric_matrix;
