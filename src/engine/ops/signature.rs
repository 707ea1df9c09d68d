//! What a replay must know of an operation besides its formulas.

use crate::cost::{MultiplyAdds, lane};

/// How the second partial of an operation bears on the convexity of f.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Convexity {
    /// Its sign tells.
    BySign,
    /// An exponential in a log-sum-exp, whose logarithm takes back part of its curvature.
    LogSumExpTerm,
    /// That logarithm. It is concave, but convex together with its terms.
    LogSumExpTotal,
}

/// How a loop over many nodes computes an operation.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Vectorization {
    /// By a call for each.
    None,
    /// By its scalar rule, in line.
    Inline,
    /// By the row's `vector` rule: a series with no branches.
    Series,
}

#[derive(Clone, Copy)]
pub(crate) struct Signature {
    /// The number of operands.
    pub(crate) arity: usize,
    /// How many of them, from the first, carry derivatives.
    pub(crate) varying: usize,
    /// Whether the second partials by aa, bb and ab can be non-zero.
    pub(crate) second_partials: [bool; 3],
    /// Whether a slope of exactly zero can only come from underflow.
    pub(crate) saturates: bool,
    pub(crate) convexity: Convexity,
    pub(crate) vectorization: Vectorization,
    pub(crate) cost: MultiplyAdds,
}

/// φ(a).
pub(super) const UNARY: Signature = Signature {
    arity: 1,
    varying: 1,
    second_partials: [true, false, false],
    saturates: false,
    convexity: Convexity::BySign,
    vectorization: Vectorization::None,
    cost: lane::LIBRARY_CALL,
};

/// φ(a, b), with b held constant.
pub(super) const PARAMETRIC: Signature = Signature { arity: 2, ..UNARY };

/// φ(a, b), with both held constant.
pub(super) const CONSTANT: Signature = Signature {
    varying: 0,
    ..PARAMETRIC.linear()
};

/// φ(a, b).
pub(super) const BINARY: Signature = Signature {
    varying: 2,
    ..PARAMETRIC.second([true; 3])
};

impl Signature {
    pub(super) const fn second(self, second_partials: [bool; 3]) -> Self {
        Self {
            second_partials,
            ..self
        }
    }

    /// Linear, at least piece by piece.
    pub(super) const fn linear(self) -> Self {
        self.second([false; 3])
    }

    pub(super) const fn saturating(self) -> Self {
        Self {
            saturates: true,
            ..self
        }
    }

    pub(super) const fn within(self, convexity: Convexity) -> Self {
        Self { convexity, ..self }
    }

    pub(super) const fn inline(self, cost: MultiplyAdds) -> Self {
        Self {
            vectorization: Vectorization::Inline,
            cost,
            ..self
        }
    }

    pub(super) const fn series(self, cost: MultiplyAdds) -> Self {
        Self {
            vectorization: Vectorization::Series,
            cost,
            ..self
        }
    }
}
