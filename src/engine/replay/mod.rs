//! Gets values and derivatives from a tape, in the first of three ways that fits it: `batched`
//! for a sum of like terms, `serial` for a narrow tape in few variables, and `swept` for anything.
//!
//! Each finds the adjoint of every node by a backward pass. Then H = Σ adjoint · φ″ · t·tᵀ over
//! the nonlinear nodes, where t is the gradient of a node's operand.
//!
//! The three share the other files: the `linear` layer, the plan for the full `hessian`, and
//! the rules for the `structure` of H.

mod batched;
mod fused;
mod hessian;
mod interface;
mod linear;
mod serial;
mod structure;
mod swept;
#[cfg(test)]
mod tests;

pub(super) use batched::{BatchPlan, Findings};
pub(super) use interface::Replay;
pub(super) use serial::Serial;
pub(super) use swept::Swept;
