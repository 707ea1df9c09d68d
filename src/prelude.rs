//! One import for a first fit, its error bars and its constraints.
//!
//! ```
//! use sgn::prelude::*;
//!
//! let best = minimize(
//!     |x| x[0].cos() + (x[1] - 1.0).powi(2) + x[1].abs(),
//!     [1.0, 0.0],
//!     Options::default(),
//! )?;
//! assert!(best.converged() && (best.x[1] - 0.5).abs() < 1e-9);
//! # Ok::<(), sgn::Error>(())
//! ```
//!
//! It also brings the methods of f's numbers into scope, such as `cos` and `abs`, which a
//! closure needs. Their traits are imported without a name, so they clash with none of yours.

// nalgebra's `ComplexField` stays out: its methods would shadow these, and its `powf` takes no
// `f64`. `DualStruct` stays out because its `re` drops derivatives silently.
#[doc(no_inline)]
pub use {num_dual::DualNum as _, num_traits::Signed as _};

#[doc(no_inline)]
pub use crate::{
    Constraint, Direct, Loss, Number, Options, Real, Solution, Stop, Traced, math, minimize,
    minimize_subject_to,
};
