//! What differs between the iterations of a loop, stored by strips of [`LANES`] iterations.
//!
//! A recording writes these `columns`, and fused code reads them. Their numbers lie in one `pool`, so
//! handing a strip from the first to the second copies nothing. Regular `indices` take almost no room.

mod columns;
mod indices;
mod pool;

pub(crate) use columns::{ColumnSource, ColumnTable, ConstantLanes, IndexLanes};
pub(crate) use indices::{IndexRun, IndexTable, LANES};
pub(crate) use pool::{LINE, StripPool};
