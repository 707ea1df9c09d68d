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
/// Rounding stops L-BFGS where the gradient has shrunk by about √ε, 1e-8. One that has not even
/// shrunk by this factor means that the line search failed.
const LEVEL_SLOPE: f64 = 1e-4;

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
            Self::Short => 1.0 / steepest(gradient).max(1.0),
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
                let mut steps = vec![FirstStep::Short];
                if FirstStep::Short.scale(&case.gradient(&case.start)) < 1.0 {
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
        self.drive(case, &watch)?;
        Ok(watch.outcome())
    }

    /// The minimum at which a run with no target ends. There is none if the run is stopped at
    /// `limit`, or gives up where f still slopes.
    pub fn own_minimum(self, case: &Case, limit: Duration) -> Result<Option<f64>> {
        let watch = Watch::start(f64::NEG_INFINITY, limit);
        let end = self.drive(case, &watch)?;
        let slope = |x: &[f64]| steepest(&case.gradient(x));
        let is_level = end.is_some_and(|x| slope(&x) <= LEVEL_SLOPE * slope(&case.start));
        Ok(is_level.then_some(watch.outcome().lowest))
    }

    fn drive(self, case: &Case, watch: &Watch) -> Result<Option<Vec<f64>>> {
        match self {
            Self::Argmin(first_step) => argmin::lbfgs(case, first_step, watch),
            Self::Basin(first_step) => basin::lbfgs(case, first_step, watch),
            Self::BasinLbfgsb => basin::lbfgsb(case, watch),
            Self::Echidna { optimised } => echidna::lbfgs(case, optimised, watch),
        }
    }
}

fn steepest(gradient: &[f64]) -> f64 {
    gradient.iter().fold(0.0, |most, g| g.abs().max(most))
}
