#![cfg_attr(not(doctest), doc = include_str!("manual/links.md"))]
#![doc = include_str!("../README.md")]
#![deny(unsafe_code)]
#![warn(missing_docs)]

#[cfg(test)]
extern crate self as sgn;

mod checkpoint;
mod constrained;
mod derivatives;
#[cfg(feature = "mpi")]
pub mod distributed;
mod engine;
mod equations;
mod error;
mod estimates;
pub mod libsvm;
mod linalg;
pub mod math;
mod multistart;
mod newton;
mod nonsmooth;
mod options;
mod oracle;
mod point;
mod problem;
mod report;
mod runtime;
mod sketch;
mod solver;
mod step;
mod verdict;

use std::iter::{Product, Sum};

use num_traits::{NumAssignOps, NumOps};

pub use {nalgebra, num_dual};

pub use derivatives::{Compiled, covariance, gradient, hessian};
pub use engine::{Direct, Engine, Tiled, Traced, Tracer};
pub use error::Error;
pub use estimates::{Estimates, Loss, Profile, Status};
pub use multistart::{LocalMinimum, Minima, SearchStop, multistart};
pub use options::{Method, Options};
pub use point::Evaluations;
pub use problem::Constraint;
#[cfg(feature = "plot")]
pub use report::Plot;
pub use report::{Record, Runaway, Solution, StepKind, Stop, Trace};
pub use sketch::{CustomSketch, Sketch};
pub use solver::{Solver, find_root};
pub use step::{Constant, Step};

/// Short for `DualNum<Primitive = f64> + Copy`, the bound under which `x[0] * 2.0` compiles.
pub trait Real: num_dual::DualNum<Primitive = f64> + Copy {}

impl<D: num_dual::DualNum<Primitive = f64> + Copy> Real for D {}

/// One bound for nalgebra, [`math`], `.sum()`, and arithmetic and comparisons with an `f64` on the right.
///
/// Its methods are those of nalgebra's `RealField`. `f64` and the numbers of every engine have it.
///
/// ```
/// use sgn::{Number, math, nalgebra::Vector2};
///
/// fn f<D: Number>(x: &[D]) -> D {
///     let squares: D = x.iter().map(|&x| (x.exp() - 2.0).powi(2) * 0.5).sum();
///     squares + math::softplus(Vector2::new(x[0], x[1]).norm())
/// }
/// assert!(sgn::minimize(f, [1.0, 2.0], sgn::Options::default())?.converged());
/// # Ok::<(), sgn::Error>(())
/// ```
pub trait Number:
    nalgebra::RealField
    + math::Argument
    + Copy
    + From<f64>
    + NumOps<f64>
    + NumAssignOps<f64>
    + PartialOrd<f64>
    + Sum
    + for<'a> Sum<&'a Self>
    + Product
    + for<'a> Product<&'a Self>
{
}

impl<D: Real + nalgebra::RealField + for<'a> Sum<&'a D> + for<'a> Product<&'a D>> Number for D {}

/// Finds a local minimum of `f` from `x0`.
///
/// `f` is a generic function, `fn f<D: DualNum>(x: &[D]) -> D`, or a closure that calls
/// one. `x0` is an array, a `Vec` or a slice; for an nalgebra vector, pass `v.as_slice()`.
/// A run that starts returns its best point, and [`Solution::converged`] says whether
/// that is a minimum.
///
/// # Errors
/// If no run can start: `x0` is empty or not finite, f is not finite there, an option
/// is out of range, or a limit of size is passed.
pub fn minimize<E: Engine>(
    f: impl Fn(&[E::Number]) -> E::Number,
    x0: impl AsRef<[f64]>,
    options: Options<E>,
) -> Result<Solution, Error> {
    Solver::new(f, x0, options)?.run().started()
}

/// Finds a local minimum of `f` among the points at which all the `limits` hold. `x0` need not be one.
///
/// ```
/// use sgn::{Constraint, Options, Real};
///
/// fn f<D: Real>(x: &[D]) -> D {
///     x[0] + x[1]
/// }
///
/// fn limits<D: Real>(x: &[D]) -> Vec<Constraint<D>> {
///     vec![Constraint::at_most(x[0] * x[0] + x[1] * x[1], 2.0)]
/// }
///
/// let solution = sgn::minimize_subject_to(f, limits, [3.0, 0.0], Options::default())?;
/// assert!(solution.converged() && solution.active[0]);
/// assert!((solution.value + 2.0).abs() < 1e-12 && (solution.multipliers[0] - 0.5).abs() < 1e-12);
/// # Ok::<(), sgn::Error>(())
/// ```
///
/// # Errors
/// As for [`minimize`]; if the limits of a constraint are crossed or NaN, or its value is not finite at
/// `x0`; and if any call returns other limits, or another number of constraints, than the first.
pub fn minimize_subject_to<E: Engine>(
    f: impl Fn(&[E::Number]) -> E::Number,
    limits: impl Fn(&[E::Number]) -> Vec<Constraint<E::Number>>,
    x0: impl AsRef<[f64]>,
    options: Options<E>,
) -> Result<Solution, Error> {
    let solution = Solver::subject_to(f, limits, x0, options)?.run();
    match solution.stop {
        Stop::Failed(error @ (Error::ConstraintCount { .. } | Error::LimitsChanged { .. })) => {
            Err(error)
        }
        _ => solution.started(),
    }
}

#[cfg(any(doc, doctest))]
pub mod manual;
pub mod prelude;
