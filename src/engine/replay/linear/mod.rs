//! Sparse rows, and the linear layer: the rows that read only variables.

mod cache;
mod layer;
pub(super) mod product;
mod rows;
mod shifted;

pub(super) use cache::LayerCache;
pub(super) use layer::{LayerPart, LinearLayer};
pub(super) use rows::{Row, RowShape, RowSlice, RowStore, SHORT_ROW};
