//! A dense Hessian that is kept in sparse factors, and its Cholesky factor in about as much room.
//!
//! Let z be the variables and then some *sums*, each a linear function of what comes before it. With z = Tx,
//! the matrix is H = TᵀMT for a sparse M. A total, a running sum and the state of a recurrence are all such sums.
//!
//! | Job | File |
//! | --- | --- |
//! | The patterns of M and T, and products with them | `graph` |
//! | The order of elimination, chosen by its cost | `order` |
//! | The sparse part of the factor, which is a Riccati recursion | `elimination` |
//! | The part of low rank, for sums that are dense | `low_rank` |
//! | The two together, as a storage of [`Symmetric`](super::Symmetric) | `storage` |
//! | The same matrix as a list of entries, for systems with constraints | `list` |

mod elimination;
mod graph;
mod list;
mod low_rank;
mod order;
mod storage;

pub(crate) use graph::Links;
pub(super) use list::{SumEntries, SystemRow};
pub(super) use storage::SharedSums;
