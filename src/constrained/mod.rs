//! The methods for constraints.
//!
//! | File | Holds |
//! | --- | --- |
//! | `handover` | Which of the three methods makes the next iteration |
//! | `interior/` | The primal–dual interior-point method |
//! | `augmented_lagrangian`, `surrogate` | The method of multipliers, which also serves for kinks |
//! | `restoration` | Minimizes the violation alone |

mod augmented_lagrangian;
mod handover;
mod interior;
mod restoration;
mod surrogate;

pub(crate) use augmented_lagrangian::{AugmentedLagrangian, Closing};
pub(crate) use handover::Constrained;
pub(crate) use surrogate::kink_scales;
