//! The methods for constraints.
//!
//! | File | Holds |
//! | --- | --- |
//! | `handover/` | Which method makes the next iteration, and how that is saved |
//! | `best` | The best point so far |
//! | `interior/` | The primal–dual interior-point method |
//! | `epigraph` | The same on a problem with kinks |
//! | `augmented_lagrangian`, `surrogate` | The method of multipliers, for sketches and for what the interior method cannot confirm |
//! | `restoration` | Minimizes the violation alone for that method, with the full check |

mod augmented_lagrangian;
mod best;
mod epigraph;
mod handover;
mod interior;
mod restoration;
mod surrogate;

pub(crate) use augmented_lagrangian::{AugmentedLagrangian, Closing};
pub(crate) use epigraph::Epigraph;
pub(crate) use handover::Constrained;
pub(crate) use interior::Turn;
pub(crate) use surrogate::kink_scales;
