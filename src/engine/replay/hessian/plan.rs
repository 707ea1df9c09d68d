//! Chooses between dense and sparse storage for the full Hessian, and prices the choice.

use std::cell::OnceCell;

use super::count::EntryCount;
use super::products::{self, ProductEntries, Products};
use crate::error::size;
use crate::linalg::{Pattern, Symmetric};
use crate::runtime::cost::{Costs, FactorCosts, MultiplyAdds, ThinIterations, assembly};
use crate::runtime::memory::Buffer;
use crate::runtime::workers::Workers;

/// H as a replay sums it: some entries one by one, and some outer products.
pub(crate) trait HessianTerms {
    fn count(&self) -> &EntryCount;

    /// Hands over the rows and the columns of the single entries, some at a time.
    fn direct_entries(&self, _visit: &mut dyn FnMut(&[u32], &[u32])) {}

    fn product_entries(&self) -> ProductEntries;
}

/// A pattern, with the position in it of each of the [`ProductEntries`].
struct SparseStorage {
    pattern: Pattern,
    positions: Buffer<u32>,
    repeats: Vec<[u32; 2]>,
}

pub(crate) struct HessianPlan {
    sparse: OnceCell<Option<SparseStorage>>,
    /// Whether the single entries lie in a band.
    is_band: OnceCell<bool>,
    /// The pattern of an earlier recording, whose ordering may still serve.
    previous: Option<Pattern>,
}

impl HessianPlan {
    pub(crate) fn new(previous: Option<Pattern>) -> Self {
        Self {
            sparse: OnceCell::new(),
            is_band: OnceCell::new(),
            previous,
        }
    }

    /// The pattern to hand on to the next recording.
    pub(crate) fn take_pattern(&mut self) -> Option<Pattern> {
        let own = self.sparse.take().flatten().map(|own| own.pattern);
        own.or(self.previous.take())
    }

    /// The sparse storage, if there is one that beats the dense. It is analysed on first use.
    pub(crate) fn sparse(&self, terms: &dyn HessianTerms) -> Option<&Pattern> {
        let size = terms.count().size;
        let analyse = || {
            let ProductEntries {
                rows,
                columns,
                repeats,
            } = terms
                .count()
                .looks_sparse()
                .then(|| terms.product_entries())?;
            let entries = |visit: &mut dyn FnMut(&[u32], &[u32])| {
                terms.direct_entries(visit);
                visit(&rows, &columns);
            };
            let pattern = Pattern::new(size, &entries, self.previous.as_ref())?;
            let wins = pattern.costs().factor < FactorCosts::dense(size).factor;
            let positions =
                (wins || !size::fits_a_run(size)).then(|| pattern.positions(&rows, &columns))?;
            Some(SparseStorage {
                pattern,
                positions,
                repeats,
            })
        };
        Some(&self.sparse.get_or_init(analyse).as_ref()?.pattern)
    }

    /// Adds the full Hessian to the costs of a `thin` iteration, given its `dense` assembly.
    ///
    /// The result depends on the terms and the `budget` alone, not on what is already analysed,
    /// so that a resumed run decides as the unbroken one did.
    pub(crate) fn costs(
        &self,
        terms: &dyn HessianTerms,
        thin: Costs,
        dense: MultiplyAdds,
        budget: ThinIterations,
    ) -> Costs {
        let count = terms.count();
        // A band needs no ordering, and is found in one quick pass.
        let is_band = || {
            *self.is_band.get_or_init(|| {
                let entries = |visit: &mut dyn FnMut(&[u32], &[u32])| terms.direct_entries(visit);
                count.looks_sparse() && Pattern::is_band(count.size, &entries)
            })
        };
        let allowed = budget * thin.cheapest();
        let affordable = count.analysis_cost() <= allowed
            || (assembly::ANALYSIS * count.in_products <= allowed && is_band());
        let forming =
            assembly::DIRECT_ENTRY * count.direct + assembly::PRODUCT_ENTRY * count.in_products;
        match affordable.then(|| self.sparse(terms)).flatten() {
            Some(pattern) => thin.with_sparse_hessian(pattern.costs(), forming),
            None => thin.with_dense_hessian(count.size, dense),
        }
    }

    /// Adds the outer products to a Hessian in the storage that [`Self::sparse`] has chosen.
    pub(crate) fn add_products(
        &self,
        outer: &impl Products,
        count: &EntryCount,
        workers: &Workers,
        hessian: &mut Symmetric,
    ) {
        match self.sparse.get() {
            Some(Some(own)) => products::add_sparse(outer, (&own.positions, &own.repeats), hessian),
            _ => products::add_dense(outer, count.dense_cost, workers, hessian),
        }
    }
}
