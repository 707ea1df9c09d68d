//! The full Hessian: its size, its storage and its cost, and the outer products that fill it.

mod count;
mod plan;
mod products;
mod prospect;

pub(super) use count::{EntryCount, MOST_ANALYSED};
pub(super) use plan::{HessianPlan, HessianTerms};
pub(super) use products::{ProductEntries, Products, SparseVector, add_sparse};
pub(super) use prospect::LONG_GRADIENT;
pub(crate) use prospect::Prospect;
