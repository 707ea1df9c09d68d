//! What can be asked of a template's code, and how that treats numbers that are not finite.

use crate::oracle::Matrix;

/// What a code gives for each instance. For a step, the first direction has the adjoints of its states.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Quantity {
    /// The term for the total, or the two sides of the guard to keep.
    Value,
    /// The derivative by each input, and the term.
    Gradient,
    /// The derivative by each input, and the template's entries of a matrix. Those with a row are kept.
    /// If inputs may `coincide`, the mixed ones of two variables are kept too, after those.
    Model { matrix: Matrix, coincide: bool },
    /// For each input, its part of a matrix times the first direction.
    Product(Matrix),
    /// For each input, its part of the diagonal.
    Diagonal,
    /// For each input, its paths to a slope that has underflowed.
    Underflows,
    /// The second partial at each of the template's floor edges: to keep, and for its variable.
    Floor,
    /// Every second partial by one edge, finite or not, to keep.
    SecondPartials,
    /// A step's slopes, to keep.
    Slopes,
    /// The template's entries of a matrix. Those of two uniform inputs are summed, and the others kept.
    Entries(Matrix),
}

impl Quantity {
    pub(super) const COUNT: usize = 15;

    pub(super) fn number(self) -> usize {
        match self {
            Self::Value => 0,
            Self::Gradient => 1,
            Self::Diagonal => 2,
            Self::Underflows => 3,
            Self::Floor => 4,
            Self::SecondPartials => 5,
            Self::Slopes => 12,
            Self::Entries(matrix) => 13 + usize::from(matrix == Matrix::Hessian),
            Self::Product(matrix) => 6 + usize::from(matrix == Matrix::Hessian),
            Self::Model { matrix, coincide } => {
                8 + usize::from(matrix == Matrix::Hessian) + 2 * usize::from(coincide)
            }
        }
    }
}

/// How a code treats numbers that are not finite. A result that is finite either way is the same.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum NonFinite {
    /// The fast way.
    Propagate,
    /// By the rule for 0·∞, which [`crate::engine::ops::Jet`]'s module states.
    Zero,
}

/// Computes the fast way, and again by the rule for 0·∞ unless the result passes `check`.
pub(super) fn zeroing_if_needed<T>(
    mut compute: impl FnMut(NonFinite) -> T,
    check: impl Fn(&mut T) -> bool,
) -> T {
    let mut result = compute(NonFinite::Propagate);
    if !check(&mut result) {
        drop(result);
        result = compute(NonFinite::Zero);
        check(&mut result);
    }
    result
}
