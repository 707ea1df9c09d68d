//! Symmetric matrices in five storages, and the vector kernels under them.

mod band;
mod bordered;
mod box_quadratic;
pub(crate) mod dense;
mod entries;
mod envelope;
mod indefinite;
mod pattern;
mod saddle;
pub(crate) mod shift;
mod sparse;
mod spectrum;
mod square;
mod sums;
mod symmetric;
#[cfg(test)]
mod tests;
mod triplets;
pub(crate) mod vector;
pub(crate) mod width;

pub(crate) use box_quadratic::minimize_in_box;
pub(crate) use pattern::Pattern;
pub(crate) use saddle::{Inertia, Saddle};
pub(crate) use spectrum::{EXACT_SPECTRUM_LIMIT, Spectrum};
pub(crate) use square::SquareFactor;
pub(crate) use sums::Links;
pub(crate) use symmetric::{Factor, Symmetric};
pub(crate) use triplets::Triplets;
