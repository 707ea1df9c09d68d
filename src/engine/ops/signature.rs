//! What a replay must know of an operation besides its formulas.

use crate::runtime::cost::{MultiplyAdds, lane};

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

/// The graph of an operation in its first operand, over its whole domain.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Shape {
    pub(crate) convex: bool,
    pub(crate) concave: bool,
    pub(crate) increasing: bool,
}

pub(super) const NO_SHAPE: Shape = Shape {
    convex: false,
    concave: false,
    increasing: false,
};
pub(super) const CUP: Shape = Shape {
    convex: true,
    ..NO_SHAPE
};
pub(super) const RISING: Shape = Shape {
    increasing: true,
    ..NO_SHAPE
};
pub(super) const RISING_CONVEX: Shape = Shape {
    convex: true,
    ..RISING
};
pub(super) const RISING_CONCAVE: Shape = Shape {
    concave: true,
    ..RISING
};

/// That of aᵇ for a constant b. An odd power changes its shape with the sign of a.
pub(super) fn power_shape(b: f64) -> Shape {
    match b {
        _ if b.is_nan() => NO_SHAPE,
        _ if b.fract() == 0.0 => {
            if b > 0.0 && b % 2.0 == 0.0 {
                CUP
            } else {
                NO_SHAPE
            }
        }
        ..0.0 => CUP,
        ..1.0 => RISING_CONCAVE,
        _ => RISING_CONVEX,
    }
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
    /// The |a| at which its domain ends or its slope is infinite, if there is one.
    pub(crate) edge: Option<f64>,
    pub(crate) convexity: Convexity,
    /// `None` for a power, whose shape depends on the exponent.
    pub(super) shape: Option<Shape>,
    pub(crate) vectorization: Vectorization,
    pub(crate) cost: MultiplyAdds,
}

/// φ(a).
pub(super) const UNARY: Signature = Signature {
    arity: 1,
    varying: 1,
    second_partials: [true, false, false],
    saturates: false,
    edge: None,
    convexity: Convexity::BySign,
    shape: Some(NO_SHAPE),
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

    pub(super) const fn shaped(self, shape: Shape) -> Self {
        Self {
            shape: Some(shape),
            ..self
        }
    }

    pub(super) const fn power(self) -> Self {
        Self {
            shape: None,
            ..self
        }
    }

    pub(super) const fn saturating(self) -> Self {
        Self {
            saturates: true,
            ..self
        }
    }

    pub(super) const fn edge(self, edge: f64) -> Self {
        Self {
            edge: Some(edge),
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
