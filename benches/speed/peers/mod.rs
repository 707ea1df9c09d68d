//! The other Rust solvers. Each keeps 10 pairs of history, has its own stopping rules turned off,
//! and is timed to the first evaluation that reaches the target.

mod argmin;
mod basin;
mod echidna;
mod watch;

use std::time::Duration;

use crate::Result;
use crate::case::Case;

pub use watch::Outcome;
use watch::Watch;

const MEMORY: usize = 10;

/// A column of a table: a method, by whichever of its set-ups is the fastest on each problem.
#[derive(Clone, Copy, Debug)]
pub enum Peer {
    /// argmin's or basin's L-BFGS, with the hand-written gradient.
    Lbfgs,
    /// basin's L-BFGS-B, with the hand-written gradient. argmin's takes no bounds.
    Lbfgsb,
    /// echidna-optim's L-BFGS, on its own recording of a logistic loss.
    Echidna,
}

/// One way to run a peer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setup {
    /// argmin's L-BFGS.
    Argmin(FirstStep),
    /// basin's L-BFGS.
    Basin(FirstStep),
    /// basin's L-BFGS-B, with the case's bounds if it has any.
    BasinLbfgsb,
    /// echidna-optim's L-BFGS.
    Echidna {
        /// Whether the tape is optimised first, which takes time too.
        optimised: bool,
    },
}

/// The first trial of L-BFGS, which has no curvature to go by yet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FirstStep {
    /// −g, as the libraries come. This can overflow f.
    Gradient,
    /// −g, shortened to at most 1 in each variable.
    Short,
}

impl FirstStep {
    /// The factor on f that brings this step about. Later steps do not depend on it.
    fn scale(self, gradient: &[f64]) -> f64 {
        match self {
            Self::Gradient => 1.0,
            Self::Short => 1.0 / gradient.iter().fold(1.0, |most, g| g.abs().max(most)),
        }
    }
}

impl Peer {
    /// The heading of its column.
    pub fn name(self) -> &'static str {
        match self {
            Self::Lbfgs => "L-BFGS",
            Self::Lbfgsb => "L-BFGS-B",
            Self::Echidna => "echidna L-BFGS",
        }
    }

    /// The set-ups that differ on `case`. The usual winner is first, as it bounds the others' time.
    pub fn setups(self, case: &Case) -> Vec<Setup> {
        match self {
            Self::Lbfgs => {
                let mut gradient = vec![0.0; case.start.len()];
                case.objective.by_hand(&case.start, &mut gradient);
                let mut steps = vec![FirstStep::Short];
                if FirstStep::Short.scale(&gradient) < 1.0 {
                    steps.push(FirstStep::Gradient);
                }
                let both = |step| [Setup::Basin(step), Setup::Argmin(step)];
                let plain = steps.into_iter().flat_map(both);
                plain.chain([Setup::BasinLbfgsb]).collect()
            }
            Self::Lbfgsb => vec![Setup::BasinLbfgsb],
            Self::Echidna => [true, false]
                .map(|optimised| Setup::Echidna { optimised })
                .into(),
        }
    }
}

impl Setup {
    /// Names the winner in a table.
    pub fn name(self) -> &'static str {
        match self {
            Self::Argmin(_) => "argmin",
            Self::Basin(_) => "basin",
            Self::BasinLbfgsb => "basin L-BFGS-B",
            Self::Echidna { optimised: true } => "optimised tape",
            Self::Echidna { optimised: false } => "plain tape",
        }
    }

    /// Runs until f ≤ `target`, until `limit`, or until the solver gives up.
    pub fn run(self, case: &Case, target: f64, limit: Duration) -> Result<Outcome> {
        let watch = Watch::start(target, limit);
        match self {
            Self::Argmin(first_step) => argmin::lbfgs(case, first_step, &watch)?,
            Self::Basin(first_step) => basin::lbfgs(case, first_step, &watch)?,
            Self::BasinLbfgsb => basin::lbfgsb(case, &watch)?,
            Self::Echidna { optimised } => echidna::lbfgs(case, optimised, &watch)?,
        }
        Ok(watch.outcome())
    }
}
