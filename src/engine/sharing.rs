//! Decides whether the full Hessian of a recording keeps its shared sums as unknowns.
//!
//! The replay goes on giving f, g and thin models. Only the full Hessian then comes from a plain tape beside it. The choice
//! depends on the recording alone and not on when it is asked for, so that a resumed run decides as the unbroken one did.

use super::replay::{Prospect, Replay, SharedHessian};
use crate::error::size;
use crate::runtime::cost::{MultiplyAdds, sums};

/// Up to so many variables, a dense Hessian is always cheap enough.
const FEW_VARIABLES: usize = 64;

/// An analysis may be in vain, so it is begun only if it could repay itself within so many full iterations.
const REPAID_WITHIN: f64 = 2.0;

#[derive(Default)]
pub(super) enum SharedState {
    /// With the cost of an analysis.
    Undecided(MultiplyAdds),
    #[default]
    MultipliedOut,
    Shared(Box<SharedHessian>),
}

impl SharedState {
    /// For a recording in so many variables, which has so many nodes and terms as a plain tape.
    pub(super) fn new(variables: usize, (nodes, terms): (usize, usize)) -> Self {
        match variables > FEW_VARIABLES && size::fits_plain_tape(nodes, terms) {
            true => Self::Undecided(Self::analysis_cost((nodes, terms))),
            false => Self::MultipliedOut,
        }
    }

    pub(super) fn analysis_cost((nodes, terms): (usize, usize)) -> MultiplyAdds {
        sums::ANALYSIS * (nodes + terms) as f64
    }

    /// If an analysis is due within this `budget`, the cost of a full iteration that it must beat.
    pub(super) fn cost_to_beat(
        &mut self,
        replay: &dyn Replay,
        budget: MultiplyAdds,
    ) -> Option<MultiplyAdds> {
        let analysis = match *self {
            Self::Undecided(analysis) if analysis <= budget => analysis,
            _ => return None,
        };
        let repays =
            |own: Prospect| REPAID_WITHIN * (own.multiplied_out - own.least_shared) > analysis;
        let prospect = replay.prospect(&repays).filter(|&own| repays(own));
        if prospect.is_none() {
            *self = Self::MultipliedOut;
        }
        Some(prospect?.multiplied_out)
    }
}
