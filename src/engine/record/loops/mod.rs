//! Holds each loop of f once, as a body with columns of what differs between its iterations.
//!
//! f writes a plain tape. Whenever some of that has gathered, it is *rolled*: cut into instances of
//! bodies, whose constants and indices are kept while the tape is used again. Nothing is lost, and a
//! node keeps its id, so f may read it at any later time. Where the cuts fall decides only speed.
//!
//! | Job | File |
//! | --- | --- |
//! | The tape that is not yet rolled | `window` |
//! | Where an iteration begins and ends | `period` |
//! | A body, and the quick test whether the tape repeats it | `body`, `filter` |
//! | Cutting the tape into instances | `roller` |
//! | The result, and how a node is found in it | `rolled` |

mod body;
mod filter;
mod period;
mod rolled;
mod roller;
mod window;

pub(crate) use body::{Body, EdgeKind, RowKind};
pub(crate) use rolled::{Address, Loops, StoredRows};
pub(super) use roller::Roller;
pub(super) use window::{Position, Window};
