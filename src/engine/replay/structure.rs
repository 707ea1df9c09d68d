//! What each operation adds to the three things that one backward pass tells about H: its
//! diagonal, a floor under it, and underflows. [`crate::oracle::Oracle`] defines them.

use crate::engine::ops::{Convexity, Op};
use crate::linalg::vector::finite_or_zero;

/// A function of a partial, which a replay applies to a number or writes into a formula.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Map {
    FiniteOrZero,
    Magnitude,
    /// 1 for a number that is not normal, or else 0.
    Underflow,
    /// 1 for a number that is not 0, or else 0.
    NonZero,
}

impl Map {
    #[inline(always)]
    pub(super) fn apply(self, partial: f64) -> f64 {
        match self {
            Self::FiniteOrZero => finite_or_zero(partial),
            Self::Magnitude => partial.abs(),
            Self::Underflow => f64::from(!partial.is_normal()),
            Self::NonZero => f64::from(partial != 0.0),
        }
    }

    /// For a second partial in the diagonal, Σ |adjoint · φ″|·tᵢ². Each tᵢ² is summed path by
    /// path. The logarithm of a log-sum-exp keeps its sign, to take back its part.
    pub(super) fn in_diagonal(op: Op) -> Self {
        match op.signature().convexity {
            Convexity::LogSumExpTotal => Self::FiniteOrZero,
            Convexity::BySign | Convexity::LogSumExpTerm => Self::Magnitude,
        }
    }

    /// For a first partial in the count of underflows, if it can show one. An operand with a scale of 0
    /// shows none: that is a zero in the data.
    pub(super) fn in_underflows(op: Op) -> Option<Self> {
        op.signature().saturates.then_some(Self::Underflow)
    }
}

/// The part of an operation in the floor, which exists if every term of H is semidefinite.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FloorPart {
    /// It has a mixed partial, so there is no floor.
    Indefinite,
    Nothing,
    /// adjoint · φ″ must not be negative. It `adds` to the floor if its source is a variable.
    Convex {
        adds: bool,
    },
}

impl FloorPart {
    pub(super) fn of(op: Op) -> Self {
        match (op.signature().second_partials, op.signature().convexity) {
            ([_, _, true], _) => Self::Indefinite,
            ([false, ..], _) | (_, Convexity::LogSumExpTotal) => Self::Nothing,
            (_, convexity) => Self::Convex {
                adds: convexity == Convexity::BySign,
            },
        }
    }
}
