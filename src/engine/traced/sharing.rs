//! Decides whether the full Hessian of a recording keeps its shared sums as unknowns.
//!
//! The replay goes on giving f, g and thin models. Only the full Hessian then comes from a plain tape beside it. The choice
//! depends on the recording alone and not on when it is asked for, so that a resumed run decides as the unbroken one did.

use crate::engine::replay::{Prospect, Replay, SharedHessian};
use crate::error::size;
use crate::runtime::cost::{MultiplyAdds, WIDEN_AFTER, sums};

/// Up to so many variables, a dense Hessian is always cheap enough.
const FEW_VARIABLES: usize = 64;

/// An analysis may be in vain, so it is begun only if it could repay itself within so many full iterations.
const REPAID_WITHIN: f64 = 2.0;

#[derive(Default)]
pub(super) enum SharedState {
    Unexamined,
    /// With the cost of a full iteration that shared sums must beat.
    Promising(MultiplyAdds),
    #[default]
    MultipliedOut,
    Shared(Box<SharedHessian>),
}

#[derive(Default)]
pub(super) struct Sharing {
    pub(super) state: SharedState,
    /// The nodes and terms of the plain tape.
    items: f64,
    /// What the dense sums add to a full iteration, once that is known.
    low_rank: MultiplyAdds,
}

impl Sharing {
    /// For a recording in so many variables, which has so many nodes and terms as a plain tape.
    pub(super) fn new(variables: usize, (nodes, terms): (usize, usize)) -> Self {
        if variables <= FEW_VARIABLES || !size::fits_plain_tape(nodes, terms) {
            return Self::default();
        }
        Self {
            state: SharedState::Unexamined,
            items: (nodes + terms) as f64,
            low_rank: 0.0,
        }
    }

    /// The expected cost of the analysis and of so many full `iterations`, each with this `low_rank` part.
    fn cost(&self, iterations: f64, low_rank: MultiplyAdds) -> MultiplyAdds {
        sums::ANALYSIS * self.items + iterations * (sums::FULL * self.items + low_rank)
    }

    /// Whether this `budget` calls for an analysis, even if that has been made.
    pub(super) fn is_due(&mut self, replay: &dyn Replay, budget: MultiplyAdds) -> bool {
        // It can wait as long as the first full iteration would.
        let is_within = |own: &Self| WIDEN_AFTER * own.cost(1.0, own.low_rank) <= budget;
        if matches!(self.state, SharedState::Unexamined) && is_within(self) {
            let repays = |own: Prospect| {
                self.cost(REPAID_WITHIN, own.least_shared) < REPAID_WITHIN * own.multiplied_out
            };
            (self.state, self.low_rank) = match replay.prospect(&repays).filter(|&own| repays(own))
            {
                Some(own) => (SharedState::Promising(own.multiplied_out), own.least_shared),
                None => (SharedState::MultipliedOut, 0.0),
            };
        }
        is_within(self)
    }
}
