//! H = TᵀMT as a storage of a symmetric matrix: its diagonal, its products and its factor.

use std::sync::Arc;

use super::elimination::{Riccati, SET_APART};
use super::graph::{Links, SumGraph};
use super::low_rank::LowRank;
use super::order;
use crate::error::size::FACTOR_ENTRIES;
use crate::linalg::entries::Entries;
use crate::linalg::sparse::CompressedRows;
use crate::runtime::cost::{FactorCosts, MultiplyAdds, sums};
use crate::runtime::memory::{self, Buffer};

/// H may be definite though the sparse part S is not. A pivot of S is *unstable* if it is below this share of its entry
/// of H, and would add over that multiple of another's. The part of low rank suffers the square of any such growth.
const SMALL_PIVOT: f64 = 0.1;
const MOST_GROWTH: f64 = 10.0;

/// Each unstable pivot shows a direction of negative curvature in S. The low rank can mend no more of those than it has
/// columns, though one may show twice. So many more are allowed for.
const SPARE_UNSTABLE: usize = 8;

pub(crate) struct SharedSums {
    pub(in crate::linalg) graph: SumGraph,
    /// The sums that make up the part of low rank.
    dense: Vec<usize>,
    elimination: Riccati,
}

impl SharedSums {
    /// M has these `entries`. `None` if a factor would cost more than the `limit`, or be too large.
    pub(in crate::linalg) fn analyse(
        links: Arc<Links>,
        entries: Entries<'_>,
        limit: MultiplyAdds,
    ) -> Option<Self> {
        let graph = SumGraph {
            rows: CompressedRows::gather(links.nodes(), entries),
            links,
        };
        let (dense, elimination) = order::cheapest(&graph, limit)?;
        (graph.links.variables.saturating_mul(8 * dense.len()) <= FACTOR_ENTRIES).then_some(Self {
            graph,
            dense,
            elimination,
        })
    }

    pub(in crate::linalg) fn costs(&self) -> FactorCosts {
        let (sparse, rank) = (self.elimination.costs(), self.dense.len());
        let dense = sums::low_rank(self.graph.links.variables, rank, self.graph.diagonal().end);
        FactorCosts {
            factor: sparse.factor + dense.factor + rank as f64 * sparse.solve,
            solve: sparse.solve + dense.solve,
        }
    }

    /// Computes the diagonal of H from the other `values`.
    pub(in crate::linalg) fn find_diagonal(&self, values: &mut [f64]) {
        let (given, diagonal) = values.split_at_mut(self.graph.diagonal().start);
        let variables = &self.elimination.variables;
        if variables.len() == diagonal.len() {
            for (i, entry) in diagonal.iter_mut().enumerate() {
                *entry = given[self.graph.rows.position(i, i)];
            }
        } else {
            self.elimination.run(given, |place, entry, _, _| {
                diagonal[variables[place] as usize] = entry;
                Some(0.0)
            });
        }
        LowRank::of(&self.graph, given, &self.dense).add_diagonal(diagonal);
    }

    pub(in crate::linalg) fn multiply(&self, values: &[f64], x: &[f64]) -> Vec<f64> {
        let mut product = self.graph.multiply(values, |_| false, x.to_vec());
        product.truncate(x.len());
        product
    }

    /// Makes 0 all of row and column i of H, wherever `is_held(i)`.
    pub(in crate::linalg) fn uncouple(&self, values: &mut [f64], is_held: impl Fn(usize) -> bool) {
        let SumGraph { rows, links } = &self.graph;
        let is_held = |node: usize| node < links.variables && is_held(node);
        rows.for_each(|i, j, position| values[position] *= f64::from(!(is_held(i) || is_held(j))));
        for (coefficient, &source) in values[self.graph.coefficients()]
            .iter_mut()
            .zip(&links.sources)
        {
            *coefficient *= f64::from(!is_held(source as usize));
        }
        for (i, entry) in values[self.graph.diagonal()].iter_mut().enumerate() {
            *entry *= f64::from(!is_held(i));
        }
    }

    /// The factor of H with this `diagonal`, if each pivot is above `threshold` times its entry there, or times the terms
    /// behind it. It has the sparse steps, and then a record for each pivot in turn.
    pub(in crate::linalg) fn factor(
        &self,
        values: &[f64],
        diagonal: &[f64],
        threshold: f64,
    ) -> Option<Buffer<f64>> {
        let (size, variables) = (diagonal.len(), &self.elimination.variables);
        let serves = |i: usize, pivot: f64| {
            pivot > threshold * diagonal[i] && pivot > 0.0 && pivot.is_finite()
        };
        if !(0..size).all(|i| serves(i, diagonal[i])) {
            return None;
        }
        let (own, mut part) = (
            &values[self.graph.diagonal()],
            LowRank::of(&self.graph, values, &self.dense),
        );
        part.orthogonalize(diagonal);
        let (most_columns, mut curvatures) = (3 * part.columns.len() + SPARE_UNSTABLE, None);
        let mut pivots = memory::with_capacity(size);
        let steps = self
            .elimination
            .run(values, |place, entry, places, column| {
                let i = variables[place] as usize;
                let mut pivot = entry + (diagonal[i] - own[i]);
                if self.dense.is_empty() {
                    (pivot > 0.0 && pivot.is_finite()).then_some(())?;
                } else if pivot.abs() < SMALL_PIVOT * diagonal[i] && !column.is_empty() {
                    let curvatures = curvatures
                        .get_or_insert_with(|| self.elimination.curvatures(values, diagonal));
                    let grows = |(&j, c): (&u32, &f64)| {
                        c * c > MOST_GROWTH * pivot.abs() * curvatures[j as usize]
                            || (pivot == 0.0 && *c != 0.0)
                    };
                    if places.iter().zip(column).any(grows) {
                        // S gets more on its diagonal, which the low rank takes back.
                        (part.columns.len() < most_columns).then_some(())?;
                        part.add_entry((i, size), -diagonal[i]);
                        pivot += diagonal[i];
                    }
                }
                pivots.push((place, pivot));
                Some(pivot)
            })?;
        // An unstable recurrence has a huge diagonal, but its pivots never pass through that, and keep their digits.
        let is_small = |&(place, pivot): &(usize, f64)| !serves(variables[place] as usize, pivot);
        if self.dense.is_empty() && pivots.iter().any(is_small) {
            let scales = self.elimination.rounding_scales(&steps)?;
            let mut small = pivots.iter().filter(|own| is_small(own));
            small
                .all(|own| own.1 > threshold * scales[own.0])
                .then_some(())?;
        }
        let [_, mut factor] = steps;
        let (start, width) = (factor.len(), 1 + 2 * part.columns.len());
        memory::extend(&mut factor, (0..size * width).map(|_| 0.0));
        let (steps, records) = factor.split_at_mut(start);
        (records.chunks_exact_mut(width).zip(&pivots)).for_each(|(record, own)| record[0] = own.1);
        for (k, column) in (1..).zip(&part.columns) {
            let solved = self.elimination.forward(steps, column);
            (records.chunks_exact_mut(width).zip(&pivots))
                .for_each(|(record, own)| record[k] = solved[own.0]);
        }
        let is_definite = self.dense.is_empty()
            || part.factor(records, |k, pivot| {
                serves(variables[pivots[k].0] as usize, pivot)
            });
        is_definite.then_some(factor)
    }

    pub(in crate::linalg) fn solve(&self, factor: &[f64], x: &mut [f64]) {
        let (steps, records) = factor.split_at(self.elimination.len());
        let variables = &self.elimination.variables;
        let pivots = || {
            (0..variables.len())
                .rev()
                .filter(|&place| variables[place] != SET_APART)
        };
        let mut z = self.elimination.forward(steps, x);
        x.iter_mut()
            .zip(pivots())
            .for_each(|(x, place)| *x = z[place]);
        LowRank::solve(records, x);
        x.iter().zip(pivots()).for_each(|(&x, place)| z[place] = x);
        self.elimination.backward(steps, &mut z, x);
    }
}
