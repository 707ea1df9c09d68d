//! The linear layer: the rows that read only variables and the constant 1.
//!
//! In a linear model it is the data, and most of the work of every pass.

use std::ops::Range;

use super::product;
use super::rows::{Row, RowShape, RowSlice, RowStore};
use super::shifted;
use crate::engine::record::loops::StoredRows;
use crate::runtime::cost::{self, MultiplyAdds};
use crate::runtime::memory;
use crate::runtime::workers::Workers;

/// With more terms a row than this, keeping the layer's results is cheaper than computing them.
const HEAVY_ROW: usize = 6;

/// Consecutive rows that are computed by one loop.
pub(crate) struct LayerPart {
    pub(crate) rows: Range<usize>,

    pub(crate) terms: usize,
    /// Derivatives of f pass through these rows. Others serve guards only.
    pub(crate) active: bool,
}

pub(crate) struct LinearLayer {
    /// d, which is also the source that stands for the constant.
    pub(crate) variables: usize,
    pub(crate) store: RowStore,
    /// They cover the first rows of the store.
    pub(crate) parts: Vec<LayerPart>,
}

impl LinearLayer {
    /// A layer of a recording's rows. Those that read nodes are empty in it.
    pub(crate) fn whole(variables: usize, mut stored: StoredRows) -> Self {
        let row = |k: u32| {
            let own = stored.range(k);
            let shape = RowShape::of(&stored.sources[own.clone()], variables as u32);
            Row::new(own.start as u32, own.end as u32, shape)
        };
        let mut rows = memory::collect((0..stored.len() as u32).map(row));
        for &k in &stored.mixed {
            rows[k as usize] = Row::new(0, 0, RowShape::Ordered);
        }
        let terms = rows.iter().map(|row| row.range().len()).sum();
        if terms == 0 {
            (rows, stored.sources, stored.coefficients) =
                (memory::empty(), memory::empty(), memory::empty());
        }
        let mut store = RowStore {
            rows,
            sources: stored.sources,
            coefficients: stored.coefficients,
        };
        shifted::find(&mut store);
        let part = LayerPart {
            rows: 0..store.rows.len(),

            terms,
            active: true,
        };
        Self {
            variables,
            store,
            parts: (terms > 0).then_some(part).into_iter().collect(),
        }
    }

    /// One with no rows.
    pub(crate) fn empty(variables: usize) -> Self {
        let store = RowStore {
            rows: memory::empty(),
            sources: memory::empty(),
            coefficients: memory::empty(),
        };
        let parts = Vec::new();
        Self {
            variables,
            store,
            parts,
        }
    }

    /// The number of rows.
    pub(crate) fn len(&self) -> usize {
        self.parts.last().map_or(0, |last| last.rows.end)
    }

    pub(crate) fn is_heavy(&self) -> bool {
        self.parts.iter().map(|part| part.terms).sum::<usize>() > HEAVY_ROW * self.len()
    }

    /// The cost of one product.
    pub(crate) fn cost(&self) -> MultiplyAdds {
        let cost = |row: &Row| {
            cost::row_product(
                row.range().len(),
                row.shape == RowShape::Dense || row.followers > 0,
            )
        };
        self.store.rows[..self.len()].iter().map(cost).sum()
    }

    fn slice(&self, part: &LayerPart) -> RowSlice<'_> {
        self.store.slice(part.rows.clone(), part.terms)
    }

    /// The rows at a point that has the constant 1 after its variables.
    pub(crate) fn evaluate(&self, point: &[f64], rows: &mut [f64], workers: &Workers) {
        for part in &self.parts {
            product::multiply(
                self.slice(part),
                point,
                &mut rows[part.rows.clone()],
                workers,
            );
        }
    }

    /// How the rows change along a direction.
    pub(crate) fn image(&self, direction: &[f64], workers: &Workers) -> Vec<f64> {
        let mut image = vec![0.0; self.len()];
        if !image.is_empty() {
            self.evaluate(&[direction, &[0.0]].concat(), &mut image, workers);
        }
        image
    }

    /// Passes the rows' adjoints back to `sums`, which has the variables and the constant.
    pub(crate) fn pull(&self, adjoints: &[f64], sums: &mut [f64], workers: &Workers) {
        for part in self.parts.iter().filter(|part| part.active) {
            product::multiply_transposed(
                self.slice(part),
                &adjoints[part.rows.clone()],
                sums,
                workers,
            );
        }
    }

    /// The same, with `along(c)` in place of each coefficient c.
    pub(crate) fn pull_along(
        &self,
        adjoints: &[f64],
        sums: &mut [f64],
        along: impl Fn(f64) -> f64,
    ) {
        for row in self.parts.iter().rev().flat_map(|part| part.rows.clone()) {
            let (sources, coefficients) = self.store.terms(row);
            for (&source, &c) in sources
                .iter()
                .zip(coefficients)
                .filter(|_| adjoints[row] != 0.0)
            {
                sums[source as usize] += along(c) * adjoints[row];
            }
        }
    }

    /// Where the stored terms of a row are its gradient as they stand: if its variables rise.
    pub(crate) fn gradient_in_place(&self, row: usize) -> Option<Range<u32>> {
        let (Row { start, shape, .. }, sources) = (self.store.rows[row], self.store.terms(row).0);
        let constants = sources
            .iter()
            .rev()
            .take_while(|&&source| source as usize == self.variables);
        let sources = &sources[..sources.len() - constants.count()];
        let pairs = sources.iter().zip(sources.iter().skip(1));
        let rises = shape == RowShape::Dense || pairs.fold(true, |rising, (a, b)| rising & (a < b));
        rises.then_some(start..start + sources.len() as u32)
    }
}
