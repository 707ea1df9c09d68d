//! What a step rule is.

use super::system::NewtonSystem;
use crate::runtime::memory::Buffer;

/// A step that a rule offers.
pub(super) struct Proposal {
    pub(super) h: Buffer<f64>,
    /// The multiple of the Newton step, or 1 for a regularised one.
    pub(super) stepsize: f64,
    /// The decrease of f that the rule's theory gives if the constant is large enough.
    pub(super) promised: f64,
    /// ‖h‖, for a rule whose model ends in (constant/6)·‖h‖³.
    pub(super) length: Option<f64>,
}

/// The step for a constant, or `None` where the model does not admit the rule.
pub(super) type StepRule = fn(&NewtonSystem, f64) -> Option<Proposal>;
