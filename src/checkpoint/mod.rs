//! The saved state of a run: named lists of numbers (`store`), and the `file` that holds them.
//! `solver/saver.rs` decides when it is written.

#[cfg(feature = "checkpoint")]
pub(crate) mod file;
mod store;

pub(crate) use store::Store;
