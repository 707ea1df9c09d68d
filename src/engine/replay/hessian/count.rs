//! Counts the entries that are summed into a full Hessian, to choose its storage and price it.

use super::products::{Products, entry_count};
use super::prospect::{LONG_GRADIENT, Prospect};
use crate::engine::replay::linear::LinearLayer;
use crate::error::size::MATRIX_ENTRIES;
use crate::runtime::cost::{FactorCosts, MultiplyAdds, assembly, sums};

/// Up to this size a Hessian is stored dense, whatever its zeros: an analysis would cost more.
const ALWAYS_DENSE: f64 = 32.0;

/// Up to this size a dense factorisation is an option, so a crowded matrix is not analysed.
const DENSE_IS_AN_OPTION: f64 = 2000.0;

/// One outer product rules out sparse storage if it has more entries than this for each
/// variable, or than this share of the square.
const FULL_ROWS: f64 = 32.0;
const FULL_SHARE: f64 = 1.0 / 8.0;

/// The most entries that are analysed. Each takes several indices while that goes on.
pub(crate) const MOST_ANALYSED: f64 = (MATRIX_ENTRIES / 4) as f64;

#[derive(Clone, Copy, Default)]
pub(crate) struct EntryCount {
    /// d.
    pub(crate) size: usize,
    /// The entries that come one by one.
    pub(crate) direct: f64,
    /// The entries of all outer products, and of the largest.
    pub(crate) in_products: f64,
    largest: f64,
    /// The entries of the longest vector in any.
    longest: usize,
    /// The cost of summing the outer products into a dense matrix.
    pub(crate) dense_cost: MultiplyAdds,
}

impl EntryCount {
    pub(crate) fn new(size: usize, direct: f64) -> Self {
        Self {
            size,
            direct,
            ..Self::default()
        }
    }

    /// That of some outer products alone.
    pub(crate) fn of(size: usize, products: &impl Products) -> Self {
        let (mut count, length) = (Self::new(size, 0.0), |name| {
            products.vector(name).indices.len()
        });
        (products.pairs().iter()).for_each(|&(a, b)| count.add(length(a), length(b), a == b));
        count
    }

    /// Counts a product of vectors with `a` and `b` entries.
    #[inline]
    pub(crate) fn add(&mut self, a: usize, b: usize, square: bool) {
        let entries = entry_count(a, b, square);
        self.in_products += entries;
        self.largest = self.largest.max(entries);
        self.longest = self.longest.max(a.max(b));
        self.dense_cost += assembly::dense_product(self.size, entries, square);
    }

    /// The cost of finding a sparse storage for them.
    pub(crate) fn analysis_cost(&self) -> MultiplyAdds {
        assembly::ANALYSIS * (self.direct + self.in_products)
    }

    /// Where long gradients fill H, what sharing them could gain. A dense H takes at most `by_products` to form.
    pub(crate) fn prospect(
        &self,
        by_products: MultiplyAdds,
        layer: &LinearLayer,
    ) -> Option<Prospect> {
        let (size, dense) = (self.size as f64, FactorCosts::dense(self.size).factor);
        let multiplied_out = if self.looks_sparse() {
            // The factor is taken to have no fill.
            assembly::PRODUCT_ENTRY * self.in_products
                + self.analysis_cost() / sums::FULL_ITERATIONS
                + dense.min(FactorCosts::sparse(size, self.in_products).factor)
        } else {
            self.dense_cost.min(by_products) + dense
        };
        (self.longest > LONG_GRADIENT).then(|| Prospect::new(multiplied_out, layer))
    }

    /// Whether H may be sparse: no product fills it, and nor do all together.
    pub(crate) fn looks_sparse(&self) -> bool {
        let (size, entries) = (self.size as f64, self.direct + self.in_products);
        size > ALWAYS_DENSE
            && self.largest <= (FULL_ROWS * size).min(FULL_SHARE * size * size)
            && entries <= MOST_ANALYSED
            && (size > DENSE_IS_AN_OPTION || entries <= size * size)
    }
}
