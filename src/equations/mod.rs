//! Systems of equations r(x) = 0, posed as constraints with no objective.
//!
//! | File | Holds |
//! | --- | --- |
//! | `method` | One iteration: a Newton step where that contracts, and otherwise SGN on the sum of squares |
//! | `newton` | That step, from the constraints' Jacobian and their factor |
//! | `allowance` | How far from 0 each residual may be at a root |

mod allowance;
mod method;
mod newton;

pub(crate) use method::Equations;
