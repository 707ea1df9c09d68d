//! Symmetric matrices in four storages, and the vector kernels under them.

mod band;
pub(crate) mod dense;
mod entries;
mod envelope;
mod pattern;
mod sparse;
mod spectrum;
mod symmetric;
#[cfg(test)]
mod tests;
pub(crate) mod vector;

pub(crate) use pattern::Pattern;
pub(crate) use spectrum::{EXACT_SPECTRUM_LIMIT, Spectrum};
pub(crate) use symmetric::{Factor, Symmetric};
