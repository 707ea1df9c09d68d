//! The choice of a step rule and of its constant.

use super::proposal::StepRule;
use super::{cubic, damped, regularized, rsn, sgn};
use crate::error::Error;

/// The constant of a [`Step`] rule.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Constant {
    /// Found by backtracking, with safeguards where f is not convex.
    #[default]
    Adaptive,
    /// The method as published: this constant, every step taken, no safeguard.
    Fixed(f64),
}

/// The rule for the step h in the subspace. Below, g and H stand for Sᵀg and SᵀHS,
/// δ² for gᵀH†g, and ‖·‖ for the Euclidean norm in the space of x.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Step {
    /// h = −α·H†g with α = 2/(1 + √(1 + 2Lδ)). Adaptive, it is the default.
    Sgn(Constant),
    /// h = −H†g/L.
    Rsn(Constant),
    /// h = −H†g/(1 + Lδ), Nesterov's damped Newton step.
    Damped(Constant),
    /// h minimises gᵀh + ½hᵀHh + (L/6)‖h‖³.
    Cubic(Constant),
    /// h = −(H + L‖g‖·I)⁻¹g.
    Polyak(Constant),
    /// h = −(H + √(L‖g‖)·I)⁻¹g.
    Mishchenko(Constant),
}

/// How far the solver may depart from a rule as it was published.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Safeguards {
    /// A fixed constant, and every step is taken.
    None,
    /// Backtracking on the constant, and the cubic step where curvature is not positive.
    Backtracking,
    /// Also other matrices than H, longer steps, restarts, and the fast methods for constraints and kinks.
    All,
}

impl Default for Step {
    fn default() -> Self {
        Self::Sgn(Constant::Adaptive)
    }
}

impl Step {
    pub(super) fn parts(self) -> (StepRule, Constant) {
        match self {
            Self::Sgn(constant) => (sgn::propose, constant),
            Self::Rsn(constant) => (rsn::propose, constant),
            Self::Damped(constant) => (damped::propose, constant),
            Self::Cubic(constant) => (cubic::propose, constant),
            Self::Polyak(constant) => (regularized::polyak, constant),
            Self::Mishchenko(constant) => (regularized::mishchenko, constant),
        }
    }

    pub(crate) fn safeguards(self) -> Safeguards {
        match (self, self.parts().1) {
            (_, Constant::Fixed(_)) => Safeguards::None,
            (Self::Sgn(_), Constant::Adaptive) => Safeguards::All,
            (_, Constant::Adaptive) => Safeguards::Backtracking,
        }
    }

    pub(crate) fn is_adaptive(self) -> bool {
        self.safeguards() != Safeguards::None
    }

    /// Whether the rule measures Euclidean lengths, and so needs orthonormal columns.
    pub(crate) fn is_euclidean(self) -> bool {
        matches!(self, Self::Cubic(_) | Self::Polyak(_) | Self::Mishchenko(_))
    }

    pub(crate) fn check(self) -> Result<(), Error> {
        let Constant::Fixed(value) = self.parts().1 else {
            return Ok(());
        };
        let zero_is_newton = matches!(self, Self::Sgn(_) | Self::Damped(_));
        if value.is_finite() && (value > 0.0 || (value == 0.0 && zero_is_newton)) {
            return Ok(());
        }
        let bound = if zero_is_newton {
            "at least 0"
        } else {
            "above 0"
        };
        Err(Error::option(
            "step's constant L",
            value,
            format!("a finite number {bound}, or `Constant::Adaptive`"),
        ))
    }
}
