//! The full Hessian: its size, its storage and its cost, and the outer products that fill it.

mod count;
mod plan;
mod products;

pub(super) use count::EntryCount;
pub(super) use plan::{HessianPlan, HessianTerms};
pub(super) use products::{ProductEntries, Products, SparseVector};
