//! A narrow band with a few full rows, stored by diagonals.
//!
//! Chains, blocks and models with a few shared parameters have this shape. The full
//! rows, the hubs, are eliminated last wherever they stand, so nothing fills in.

mod factor;
mod kernels;
mod layout;

pub(super) use layout::Band;
