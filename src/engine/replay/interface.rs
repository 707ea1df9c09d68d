//! What a compiled recording can do, in any of its forms.

use super::hessian::Prospect;
use crate::engine::record::tape::{Operand, Tape};
use crate::error::Error;
use crate::linalg::Pattern;
use crate::oracle::{Basis, Matrix, Model, Move};
use crate::runtime::cost::{Costs, ThinIterations};

/// A recording with a current point, at which its guards hold. A method with no comment
/// is that of [`crate::oracle::Oracle`].
pub(crate) trait Replay {
    fn refresh(&mut self) -> f64;

    /// With H, or with the kept nodes' part of B.
    fn model(&mut self, basis: &Basis, matrix: Matrix) -> Result<Model, Error>;

    /// f at a trial point, if the guards hold there.
    fn trial(&mut self, to: Move<'_>) -> Option<f64>;

    /// The same, where the gradient is likely to be wanted.
    fn trial_with_gradient(&mut self, to: Move<'_>) -> Option<f64> {
        self.trial(to)
    }

    /// The current point.
    fn point(&self) -> &[f64];

    /// The point of the last trial.
    fn tried_point(&self) -> &[f64];

    /// A digest of the outcomes there of the branches that have been joined, if there are any.
    fn tried_branches(&self) -> Option<u64> {
        None
    }

    fn accept(&mut self) -> f64;

    fn gradient(&mut self) -> &[f64];

    fn diagonal(&mut self) -> Vec<f64>;

    fn product(&mut self, v: &[f64]) -> Vec<f64>;

    fn curvature_floor(&mut self) -> Option<Vec<f64>>;

    fn underflows(&mut self) -> Vec<f64>;

    fn costs(&mut self, budget: ThinIterations) -> Costs;

    /// What shared sums could gain, if H has long gradients in it. A closer look is taken only if it `is_worth_a_look`.
    fn prospect(&self, is_worth_a_look: &dyn Fn(Prospect) -> bool) -> Option<Prospect>;

    /// Says that the next trials are in the full space, though no model there was asked for.
    fn forget_basis(&mut self) {}

    fn dropped_curvature(&self) -> bool;

    /// These two are asked only of loops. A plain tape is recorded again for them.
    fn count_squares(&self) -> Option<usize> {
        None
    }

    /// The terms that B projects, as a labelled tape and their sum on it.
    fn indefinite_terms(&self) -> Option<(Tape, Operand)> {
        None
    }

    /// Gives up the Hessian's pattern, whose ordering may serve the next recording.
    fn take_pattern(&mut self) -> Option<Pattern> {
        None
    }
}
