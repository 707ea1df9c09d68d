//! The part V·W·Vᵀ that the dense sums add to H, and the factor of a diagonal matrix plus such a part.
//!
//! The factor is Cholesky's in product form (Goldfarb and Scheinberg, 2004). Unlike Woodbury's identity it has
//! the true pivots, and needs no inverse of the diagonal, which may be singular or indefinite.

use super::graph::SumGraph;
use crate::linalg::vector::{add_scaled, add_scaled_inline, dot, dot_inline, over, vectorized};
use crate::runtime::deadline::poll;

/// The deadline is polled after so many pivots.
const POLLED_PIVOTS: usize = 1024;

#[derive(Default)]
pub(super) struct LowRank {
    /// Those of V.
    pub(super) columns: Vec<Vec<f64>>,
    /// Those of W, each as (row, column, value), row ≥ column.
    entries: Vec<(usize, usize, f64)>,
}

impl LowRank {
    /// What H has beyond the matrix S in which the `dense` sums are held at 0. With their gradients A, their
    /// coupling C to the variables and W to each other, H = S + A·W·Aᵀ + C·Aᵀ + A·Cᵀ.
    pub(super) fn of(graph: &SumGraph, values: &[f64], dense: &[usize]) -> Self {
        let (links, mut part) = (&graph.links, Self::default());
        let mut is_dense = vec![false; links.nodes() * usize::from(!dense.is_empty())];
        dense.iter().for_each(|&sum| is_dense[sum] = true);
        let mut couplings = Vec::new();
        for (k, &sum) in dense.iter().enumerate() {
            poll();
            let mut gradient = vec![0.0; links.nodes()];
            gradient[sum] = 1.0;
            let mut coupling = graph.multiply(values, |node| is_dense[node], gradient.clone());
            links.pull(&values[graph.coefficients()], |_| false, &mut gradient);
            part.entries.extend(
                (0..=k)
                    .map(|j| (k, j, coupling[dense[j]]))
                    .filter(|entry| entry.2 != 0.0),
            );
            gradient.truncate(links.variables);
            coupling.truncate(links.variables);
            part.columns.push(gradient);
            if coupling.iter().any(|&entry| entry != 0.0) {
                part.entries.push((dense.len() + couplings.len(), k, 1.0));
                couplings.push(coupling);
            }
        }
        part.columns.extend(couplings);
        part
    }

    /// W as a dense matrix.
    fn middle(&self) -> Vec<f64> {
        let rank = self.columns.len();
        let mut middle = vec![0.0; rank * rank];
        for &(j, k, value) in &self.entries {
            (middle[j * rank + k], middle[k * rank + j]) = (value, value);
        }
        middle
    }

    /// Makes the columns orthogonal once H is scaled by its `diagonal`, and keeps V·W·Vᵀ. Terms that cancel, as those of a ratio
    /// do at its minimum, then cancel in W. In the factor, a small pivot would first magnify their rounding.
    pub(super) fn orthogonalize(&mut self, diagonal: &[f64]) {
        if self
            .entries
            .iter()
            .all(|&(j, k, value)| j == k && value > 0.0)
        {
            return;
        }
        let (rank, mut middle) = (self.columns.len(), self.middle());
        for k in 0..rank - 1 {
            poll();
            let (done, rest) = self.columns.split_at_mut(k + 1);
            let weighted = over(&done[k], diagonal);
            let square = dot(&weighted, &done[k]);
            for (j, column) in (k + 1..).zip(rest).filter(|_| square.is_normal()) {
                let share = dot(&weighted, column) / square;
                add_scaled(column, -share, &done[k]);
                (0..rank).for_each(|i| middle[k * rank + i] += share * middle[j * rank + i]);
                (0..rank).for_each(|i| middle[i * rank + k] += share * middle[i * rank + j]);
            }
        }
        let lower = (0..rank).flat_map(|j| (0..=j).map(move |k| (j, k)));
        self.entries = lower.map(|(j, k)| (j, k, middle[j * rank + k])).collect();
    }

    /// Adds `value` to the diagonal entry of one variable among so many.
    pub(super) fn add_entry(&mut self, (variable, size): (usize, usize), value: f64) {
        self.entries
            .push((self.columns.len(), self.columns.len(), value));
        self.columns
            .push((0..size).map(|i| f64::from(i == variable)).collect());
    }

    pub(super) fn add_diagonal(&self, diagonal: &mut [f64]) {
        for &(j, k, value) in &self.entries {
            let value = if j == k { value } else { 2.0 * value };
            for (entry, (a, b)) in diagonal
                .iter_mut()
                .zip(self.columns[j].iter().zip(&self.columns[k]))
            {
                *entry += value * a * b;
            }
        }
    }

    /// Factors D + V·W·Vᵀ. Each of the `records` has an entry of D, the row v of V, and as much room. It gets the pivot p, and
    /// W·v/p in that room. Returns whether each pivot `serves`.
    pub(super) fn factor(&self, records: &mut [f64], serves: impl Fn(usize, f64) -> bool) -> bool {
        let (rank, mut middle) = (self.columns.len(), self.middle());
        vectorized(
            #[inline(always)]
            || {
                let mut image = vec![0.0; rank];
                for (k, record) in records.chunks_exact_mut(1 + 2 * rank).enumerate() {
                    if k % POLLED_PIVOTS == 0 {
                        poll();
                    }
                    let (pivot, rest) = record.split_at_mut(1);
                    let (row, multipliers) = rest.split_at_mut(rank);
                    for (j, entry) in image.iter_mut().enumerate() {
                        *entry = dot_inline(&middle[j * rank..][..rank], row);
                    }
                    pivot[0] += dot_inline(&image, row);
                    if !serves(k, pivot[0]) {
                        return false;
                    }
                    for (j, multiplier) in multipliers.iter_mut().enumerate() {
                        *multiplier = image[j] / pivot[0];
                        add_scaled_inline(&mut middle[j * rank..][..rank], -*multiplier, &image);
                    }
                }
                true
            },
        )
    }

    /// Solves in place with the `records` of a factor.
    pub(super) fn solve(records: &[f64], x: &mut [f64]) {
        let rank = (records.len() / x.len()) / 2;
        let parts = || {
            records
                .chunks_exact(1 + 2 * rank)
                .map(|record| (record[0], record[1..].split_at(rank)))
        };
        vectorized(
            #[inline(always)]
            || {
                let mut carried = vec![0.0; rank];
                for (x, (pivot, (row, multipliers))) in x.iter_mut().zip(parts()) {
                    let solved = *x - dot_inline(row, &carried);
                    add_scaled_inline(&mut carried, solved, multipliers);
                    *x = solved / pivot;
                }
                carried.fill(0.0);
                for (x, (_, (row, multipliers))) in x.iter_mut().zip(parts()).rev() {
                    *x -= dot_inline(multipliers, &carried);
                    add_scaled_inline(&mut carried, *x, row);
                }
            },
        );
    }
}
