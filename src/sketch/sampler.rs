//! What a sketch is during a run.

use rand_chacha::ChaCha8Rng;

use crate::checkpoint::Store;
use crate::error::Abort;
use crate::linalg::Factor;
use crate::oracle::{Basis, Oracle};
use crate::point::Bounds;
use crate::step::Safeguards;

/// The iterations between refreshes of what the engine updates incrementally: few enough that
/// its values stay accurate, and enough that a refresh is a small part of them.
pub(super) const REFRESH_PERIOD: usize = 32;

/// What a sketch may look at.
pub(crate) struct DrawContext<'a> {
    pub(crate) oracle: &'a mut dyn Oracle,
    pub(crate) rng: &'a mut ChaCha8Rng,
    pub(crate) x: &'a [f64],
    pub(crate) bounds: Option<&'a Bounds>,
    pub(crate) iteration: usize,
    pub(crate) safeguards: Safeguards,
    /// Whether the run is one of many, so that its speed counts for more than its robustness.
    pub(crate) is_one_of_many: bool,
}

/// How an iteration went.
pub(crate) struct Outcome {
    pub(crate) basis: Basis,
    /// The change of x, after an accepted step, for a sampler that remembers steps.
    pub(crate) step: Option<Vec<f64>>,
    /// The factor of SᵀHS, if that was positive definite.
    pub(crate) factor: Option<Factor>,
    /// How far f fell.
    pub(crate) achieved: f64,
    /// The step's decrease to first order, over the gap at which the run may end.
    pub(crate) distance: f64,
}

/// What happens before an iteration.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pause {
    None,
    /// The engine drops what it has updated incrementally.
    Refresh,
    /// That, and the sampler holds only what it can save: a run can resume here.
    Resumable,
}

/// The state of a sketch during a run.
pub(crate) trait Sampler {
    fn draw(&mut self, at: DrawContext<'_>) -> Result<Basis, Abort>;

    /// The gradient, if the last basis is the one direction of L-BFGS, whose matrix is then the model.
    fn lbfgs_gradient(&mut self) -> Option<Vec<f64>> {
        None
    }

    /// Whether it needs [`Outcome::step`].
    fn remembers_steps(&self) -> bool {
        false
    }

    fn observe(&mut self, _outcome: Outcome) {}

    fn pause(&self, _iteration: usize) -> Pause {
        Pause::Resumable
    }

    fn persist(&mut self, _store: &mut Store) {}
}
