//! What the solver may ask of an engine.

use super::subspace::{Basis, Model, Move};
use crate::error::{Abort, Error};
use crate::runtime::cost::{Costs, ThinIterations};
use crate::runtime::deadline::Deadline;

/// The objective and its derivatives at a current point.
///
/// A second derivative that is not finite is reported as zero: the step's
/// acceptance test and the convergence probes need only values of f.
pub trait Oracle {
    /// From the next start on, a recording is replayed by sweeps over all its nodes, unless
    /// those are too many. Only they make coordinates and freshly drawn columns cheap.
    fn use_sweeps(&mut self) {}

    /// Says, before the start, that no semidefinite model will be asked for.
    fn forgo_semidefinite(&mut self) {}

    /// Says that nor will the structure or the kinks of f.
    fn forgo_structure(&mut self) {}

    /// Says, before the start, that a full Hessian must have its entries stored.
    fn forgo_shared_sums(&mut self) {}

    /// Says that it will be started many times. A recording then serves each start at which it holds.
    fn keep_recording(&mut self) {}

    /// Makes `x` the current point, with nothing carried over, and returns f.
    fn start(&mut self, x: &[f64]) -> Result<f64, Error>;

    /// Drops what was updated incrementally, and returns f. The state is then that
    /// of [`Oracle::start`] at the current point.
    fn refresh(&mut self) -> Result<f64, Error>;

    /// Sᵀg and SᵀHS.
    fn model(&mut self, basis: &Basis) -> Result<Model, Abort>;

    /// Sᵀg and SᵀBS, for a semidefinite B that follows from the [`Structure`] of f, if there is one.
    fn semidefinite_model(&mut self, _basis: &Basis) -> Result<Option<Model>, Abort> {
        Ok(None)
    }

    /// What is known of the form of f.
    fn structure(&self) -> Structure {
        Structure::Unknown
    }

    /// The number of squares, if f is by its form a sum of squares and nothing else. It may call f.
    fn count_squares(&mut self) -> Result<Option<usize>, Error> {
        Ok(None)
    }

    /// Whether the user's own arithmetic gives a finite f at `x`, where the engine's does.
    fn is_defined(&mut self, _x: &[f64]) -> Result<bool, Error> {
        Ok(true)
    }

    /// The kinks of f that a minimum may lie on, as far as they are known.
    fn kinks(&self) -> &Kinks {
        &Kinks::None
    }

    /// Says whether the gradient will be wanted at most of the trials to come, so that it can
    /// share their work.
    fn expect_gradients(&mut self, _expected: bool) {}

    /// From now on, a request that takes many calls of f is abandoned at the `deadline`.
    fn stop_at(&mut self, _deadline: Deadline) {}

    /// f at a trial point. The current point stays.
    fn trial(&mut self, to: Move<'_>) -> Result<f64, Error>;

    /// f at the last trial point, which gave `value` and may lie on the edge of the domain of f. It
    /// is finite only where the user's own arithmetic is.
    fn trial_at_edge(&mut self, value: f64) -> Result<f64, Error> {
        Ok(value)
    }

    /// f at `x`, by a call of the user's function. Nothing else changes.
    fn call(&mut self, x: &[f64]) -> Result<f64, Error>;

    /// Makes the last trial point the current one, and returns f.
    fn accept(&mut self) -> Result<f64, Error>;

    /// The full gradient.
    fn gradient(&mut self) -> Result<Vec<f64>, Abort>;

    /// The same, in place.
    fn write_gradient(&mut self, gradient: &mut [f64]) -> Result<(), Abort> {
        gradient.copy_from_slice(&self.gradient()?);
        Ok(())
    }

    /// A quicker way to f and g than to move, for the branches that f takes at the current point.
    fn quick_gradient(&mut self) -> Result<Option<QuickGradient>, Error> {
        Ok(None)
    }

    /// A non-negative measure of the curvature along each coordinate, which scales
    /// as the diagonal of H does and equals it for a convex linear model.
    fn diagonal(&mut self) -> Result<Vec<f64>, Abort>;

    /// H·v.
    fn product(&mut self, v: &[f64]) -> Result<Vec<f64>, Abort>;

    /// A diagonal F ≥ 0 with H ⪰ F, if the form of f proves one.
    fn curvature_floor(&mut self) -> Result<Option<Vec<f64>>, Error>;

    /// Positive for each variable that feeds an operation whose slope has underflowed.
    fn underflows(&mut self) -> Result<Vec<f64>, Error>;

    /// What the sketches cost, as far as an analysis within the `budget` can tell. What it
    /// cannot tell counts against the full Hessian.
    fn costs(&mut self, budget: ThinIterations) -> Result<Costs, Error>;

    /// Whether a second derivative at the current point was reported as zero for not
    /// being finite. Meaningful after a model in the full space.
    fn dropped_curvature(&self) -> bool {
        false
    }

    /// How many times f itself was called, for derivatives or for a trial.
    fn calls(&self) -> usize;

    /// Whether f has been called since [`Oracle::calls`] gave this count.
    fn has_called_since(&self, calls: usize) -> bool {
        self.calls() > calls
    }

    /// The bytes that this process has contributed to sums with others.
    fn bytes_summed(&self) -> u64 {
        0
    }
}

/// The form of f, from the most to the least that is known. That of a sum is the last among its parts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Structure {
    /// A convex function of linear residuals, so B is H.
    Convex,
    /// A convex function of residuals, so B is the generalised Gauss–Newton matrix.
    Residuals,
    /// Some terms are not, and B has their projected Hessians.
    Elements,
    Unknown,
}

/// What a recording shows of `abs`, `max`, `min` and norms among the terms of f.
#[derive(Default)]
pub enum Kinks {
    #[default]
    None,
    /// Each is the magnitude of one of these variables.
    Separable(Vec<usize>),
    /// There may be others.
    General,
}

/// Whether an [`Oracle::curvature_floor`] proves H positive definite.
pub(crate) fn is_strict(floor: &[f64]) -> bool {
    floor.iter().all(|entry| entry.is_normal())
}

/// Returns f at any x and writes its gradient, unless a branch goes another way or a result is not finite.
pub(crate) type QuickGradient = Box<dyn FnMut(&[f64], &mut [f64]) -> Option<f64>>;
