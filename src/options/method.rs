//! The published methods, as a sketch and a step.

use crate::sketch::Sketch;
use crate::step::{Constant, Step};

/// A published method, for [`Options::method`](crate::Options::method). Those with a
/// rank τ draw coordinates; set another sketch afterwards to change that.
///
/// ```
/// use sgn::{Constant, Method, Options};
///
/// let sscn = Options::default().method(Method::Sscn(1), Constant::Fixed(0.1));
/// let aicn = Options::default().method(Method::Aicn, Constant::Adaptive);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// Sketchy Global Newton.
    Sgn(usize),
    /// Affine-Invariant Cubic Newton: SGN in the full space.
    Aicn,
    /// Randomized Subspace Newton.
    Rsn(usize),
    /// Exact Newton Descent: RSN in the full space. With `Fixed(1.0)` it is Newton's method.
    ExactNewton,
    /// Nesterov's damped Newton method.
    DampedNewton,
    /// Stochastic Subspace Cubic Newton.
    Sscn(usize),
    /// Cubic Newton: SSCN in the full space.
    CubicNewton,
    /// Gradient-regularised Newton in Polyak's form.
    Polyak,
    /// Gradient-regularised Newton in Mishchenko's form.
    Mishchenko,
}

impl Method {
    pub(crate) fn parts(self, constant: Constant) -> (Sketch, Step) {
        match self {
            Self::Sgn(rank) => (Sketch::Coordinates(rank), Step::Sgn(constant)),
            Self::Aicn => (Sketch::Full, Step::Sgn(constant)),
            Self::Rsn(rank) => (Sketch::Coordinates(rank), Step::Rsn(constant)),
            Self::ExactNewton => (Sketch::Full, Step::Rsn(constant)),
            Self::DampedNewton => (Sketch::Full, Step::Damped(constant)),
            Self::Sscn(rank) => (Sketch::Coordinates(rank), Step::Cubic(constant)),
            Self::CubicNewton => (Sketch::Full, Step::Cubic(constant)),
            Self::Polyak => (Sketch::Full, Step::Polyak(constant)),
            Self::Mishchenko => (Sketch::Full, Step::Mishchenko(constant)),
        }
    }
}
