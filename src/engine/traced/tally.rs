//! Counts the entries of a full Hessian, to choose its storage and price it.

use super::assembly::{entry_count, panel_cost};
use crate::limits::{self, MATRIX_ENTRIES};
use crate::linalg::{Pattern, dense_factor_cost};

/// Up to this size a Hessian is stored dense, whatever its zeros.
const ALWAYS_DENSE: usize = 32;

/// The operation count, for each entry, of ordering and analysing a sparse matrix.
pub(super) const PATTERN_COST: f64 = 40.0;

/// The size of the products that make up H.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    /// The entries of all of them.
    pub(super) entries: f64,
    /// The entries of the largest.
    pub(super) largest: f64,
    /// The operation count of summing them into a dense matrix.
    pub(super) dense_cost: f64,
}

impl Tally {
    /// Counts a product of vectors with `a` and `b` entries.
    #[inline]
    pub(super) fn add(&mut self, size: usize, a: usize, b: usize, square: bool) {
        let entries = entry_count(a, b, square);
        self.entries += entries;
        self.largest = self.largest.max(entries);
        self.dense_cost += 20.0 + (1.5 * entries).min(panel_cost(size, square));
    }

    /// Whether H may be sparse: no product fills it, and nor, at sizes where a dense
    /// factorisation is an option, do all together.
    pub(super) fn looks_sparse(&self, size: usize) -> bool {
        let dimension = size as f64;
        size > ALWAYS_DENSE
            && self.largest <= (32.0 * dimension).min(dimension * dimension / 8.0)
            && self.entries <= (MATRIX_ENTRIES / 4) as f64
            && (size > 2000 || self.entries <= dimension * dimension)
    }
}

/// Whether a sparse pattern beats dense storage.
pub(super) fn is_worth_keeping(pattern: &Pattern, size: usize) -> bool {
    !limits::fits(size, size) || pattern.costs().0 < dense_factor_cost(size)
}

/// The fields `full`, `solve` and `sparse` of [`crate::oracle::Costs`] for a dense
/// Hessian that takes `assembly` operations to form.
pub(super) fn dense_costs(size: usize, assembly: f64) -> (f64, f64, bool) {
    let (factor, solve) = Pattern::dense(size).costs();
    if limits::fits(size, size) {
        (assembly + factor, solve, false)
    } else {
        (f64::INFINITY, solve, false)
    }
}
