//! Replays loops that carry a state, such as a time series or the steps of an integrator.
//!
//! The states are computed in order. Given those, no instance depends on another, so the derivatives of each
//! by its own inputs are ordinary batches. Small linear recursions then join them.
//!
//! | Job | File |
//! | --- | --- |
//! | The batches, and their convexity | `plan` |
//! | The states, and the recursions | `chain` |
//! | f and its gradient at a point | `replay` |
//! | Products with H | `curvature` |

mod chain;
mod curvature;
mod plan;
mod replay;

pub(crate) use plan::RecurrencePlan;
