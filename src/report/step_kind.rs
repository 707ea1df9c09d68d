//! Which method made an iteration.

use std::fmt;

/// The kind of step that led to a [`Record`](crate::Record). It prints as one word.
///
/// ```
/// use sgn::prelude::*;
/// use sgn::StepKind;
///
/// let fit = minimize(|x| x[0].cosh(), [2.0], Options::default())?;
/// let kinds: Vec<StepKind> = fit.trace.records().iter().map(|record| record.kind).collect();
/// assert_eq!(kinds[..2], [StepKind::Start, StepKind::FullSpace]);
/// # Ok::<(), sgn::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StepKind {
    /// No step: this is the start.
    Start,
    /// The step rule, which is SGN's by default, in the full space. For a system of equations, Newton's step.
    FullSpace,
    /// The step rule in a thin sketch.
    Sketch,
    /// The step rule along the direction of L-BFGS.
    Lbfgs,
    /// A move by the convergence check, or the end of that check.
    Check,
    /// A long move along a curved valley.
    Valley,
    /// The last iterate before a restart from a plateau. The restart's own steps have their usual kinds.
    Restart,
    /// A step of the interior-point method, for constraints or for kinks.
    Interior,
    /// A step that lowers only the violation of the constraints, or the squared residuals of equations.
    Restoration,
    /// A step on an augmented Lagrangian, for constraints or for smoothed kinks.
    AugmentedLagrangian,
    /// A step on the variables that are not held at 0, as in the lasso.
    ActiveSet,
    /// The record is from the checkpoint of a release that did not store its kind.
    Unknown,
}

impl StepKind {
    /// A checkpoint holds a kind as its place here, so a new one goes last.
    const NAMED: [(Self, &str); 12] = [
        (Self::Unknown, "unknown"),
        (Self::Start, "start"),
        (Self::FullSpace, "full"),
        (Self::Sketch, "sketch"),
        (Self::Lbfgs, "l-bfgs"),
        (Self::Check, "check"),
        (Self::Valley, "valley"),
        (Self::Restart, "restart"),
        (Self::Interior, "interior"),
        (Self::Restoration, "restoration"),
        (Self::AugmentedLagrangian, "lagrangian"),
        (Self::ActiveSet, "active-set"),
    ];

    pub(super) fn code(self) -> f64 {
        Self::NAMED
            .iter()
            .position(|own| own.0 == self)
            .unwrap_or_default() as f64
    }

    pub(super) fn from_code(code: f64) -> Self {
        Self::NAMED
            .get(code as usize)
            .map_or(Self::Unknown, |own| own.0)
    }
}

impl fmt::Display for StepKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMED[self.code() as usize].1)
    }
}
