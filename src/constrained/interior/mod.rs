//! The primal–dual interior-point method, after Wächter and Biegler (2006) and Mehrotra (1992).
//!
//! | File | Holds |
//! | --- | --- |
//! | `state`, `method` | The state with its phases, and one iteration |
//! | `scaled`, `scaling` | The problem with a slack for each constraint, in units near 1 |
//! | `barrier`, `kkt` | The bounds with their multipliers, and Newton's system |
//! | `cone`, `conic` | Second-order cones for norms, and how a run with them ends |
//! | `quadratic`, `certificate` | Predictor–corrector steps for a convex quadratic program, and the proofs that it has no solution |
//! | `monotone`, `search`, `filter` | For any other problem: a falling μ, and a filter line search |
//! | `recovery` | Its restoration, a new scaling, and its way off a saddle |
//! | `active_set`, `polish` | Newton's method on the active set, which puts x exactly on its bounds |
//! | `stationarity`, `second_order`, `conclusion` | The tests of a minimum, and its ending |
//! | `refine` | Better multipliers for a point that the augmented Lagrangian has found |

mod active_set;
mod barrier;
mod certificate;
mod conclusion;
mod cone;
mod conic;
mod filter;
mod kkt;
mod method;
mod monotone;
mod polish;
mod quadratic;
mod recovery;
mod refine;
mod scaled;
mod scaling;
mod search;
mod second_order;
mod state;
mod stationarity;

pub(crate) use state::{Confirmed, Interior, Turn};
