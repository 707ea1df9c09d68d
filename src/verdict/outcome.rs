//! What a check decides.

use crate::report::Stop;

/// A move is to the last trial point. Where a run just goes on from x, there is no verdict.
#[derive(Debug)]
pub(crate) enum Verdict {
    Move,
    /// That, and the next iteration is another check.
    MoveAndCheck,
    MoveAndStop(Stop),
    Stop(Stop),
}

impl Verdict {
    pub(super) fn stop(stop: Stop, moves: bool) -> Self {
        if moves {
            Self::MoveAndStop(stop)
        } else {
            Self::Stop(stop)
        }
    }

    pub(crate) fn moves(&self) -> bool {
        !matches!(self, Self::Stop(_))
    }
}
