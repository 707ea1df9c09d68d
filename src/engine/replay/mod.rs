//! Gets values and derivatives from a recording: `batched` from its loops, and `swept` from a plain tape.
//!
//! Each finds the adjoint of every node by a backward pass. Then H = Σ adjoint · φ″ · t·tᵀ over
//! the nonlinear nodes, where t is the gradient of a node's operand.
//!
//! The two share the other files: the `linear` layer, the plan for the full `hessian`, and
//! the rules for the `structure` of H.

mod batched;
mod fused;
mod hessian;
mod interface;
mod linear;
mod structure;
mod swept;
#[cfg(test)]
mod tests;

pub(super) use batched::{BatchPlan, Findings};
pub(super) use hessian::Prospect;
pub(super) use interface::Replay;
pub(super) use swept::{SharedHessian, ShortProgram, Swept};
