//! The patterns of M and T in H = TᵀMT, and the products with them.

use std::ops::Range;
use std::sync::Arc;

use crate::linalg::sparse::CompressedRows;

/// What each sum reads. The *nodes* are the variables and then the sums, and a sum reads only nodes before it.
#[derive(Debug)]
pub(crate) struct Links {
    pub(in crate::linalg) variables: usize,
    starts: Vec<u32>,
    pub(super) sources: Vec<u32>,
}

impl Links {
    /// No sums yet.
    pub(crate) fn over(variables: usize) -> Self {
        Self {
            variables,
            starts: vec![0],
            sources: Vec::new(),
        }
    }

    pub(crate) fn add_sum(&mut self, sources: &[u32]) {
        self.sources.extend_from_slice(sources);
        self.starts.push(self.sources.len() as u32);
    }

    /// The nodes that are sums.
    pub(super) fn sums(&self) -> Range<usize> {
        self.variables..self.nodes()
    }

    pub(crate) fn nodes(&self) -> usize {
        self.variables + self.starts.len() - 1
    }

    /// Where the links of the node `sum` lie.
    #[inline(always)]
    pub(super) fn of(&self, sum: usize) -> Range<usize> {
        let k = sum - self.variables;
        self.starts[k] as usize..self.starts[k + 1] as usize
    }

    /// Its links, as (source, coefficient).
    #[inline(always)]
    pub(super) fn terms<'a>(
        &'a self,
        sum: usize,
        coefficients: &'a [f64],
    ) -> impl Iterator<Item = (usize, f64)> + 'a {
        let own = self.of(sum);
        (self.sources[own.clone()].iter().zip(&coefficients[own]))
            .map(|(&source, &c)| (source as usize, c))
    }

    /// T: computes the sums in `z` that are not `frozen`, from the other nodes.
    pub(super) fn push(&self, coefficients: &[f64], frozen: impl Fn(usize) -> bool, z: &mut [f64]) {
        for sum in self.sums().filter(|&sum| !frozen(sum)) {
            z[sum] = self
                .terms(sum, coefficients)
                .map(|(source, c)| c * z[source])
                .sum();
        }
    }

    /// Tᵀ: passes the entries of those sums back to what they read.
    pub(super) fn pull(&self, coefficients: &[f64], frozen: impl Fn(usize) -> bool, z: &mut [f64]) {
        for sum in self.sums().rev() {
            let adjoint = z[sum];
            if adjoint != 0.0 && !frozen(sum) {
                self.terms(sum, coefficients)
                    .for_each(|(source, c)| z[source] += c * adjoint);
            }
        }
    }
}

/// A matrix's values are those of M, then the coefficients of the links, and then the diagonal of H.
pub(crate) struct SumGraph {
    /// M, over all nodes.
    pub(in crate::linalg) rows: CompressedRows,
    pub(in crate::linalg) links: Arc<Links>,
}

impl SumGraph {
    pub(in crate::linalg) fn coefficients(&self) -> Range<usize> {
        self.rows.columns.len()..self.rows.columns.len() + self.links.sources.len()
    }

    pub(in crate::linalg) fn diagonal(&self) -> Range<usize> {
        self.coefficients().end..self.coefficients().end + self.links.variables
    }

    /// TᵀMT·z, where the `frozen` sums count as variables.
    pub(super) fn multiply(
        &self,
        values: &[f64],
        frozen: impl Fn(usize) -> bool + Copy,
        mut z: Vec<f64>,
    ) -> Vec<f64> {
        let coefficients = &values[self.coefficients()];
        z.resize(self.links.nodes(), 0.0);
        self.links.push(coefficients, frozen, &mut z);
        let mut product = vec![0.0; z.len()];
        self.rows.for_each(|i, j, position| {
            product[i] += values[position] * z[j];
            if i != j {
                product[j] += values[position] * z[i];
            }
        });
        self.links.pull(coefficients, frozen, &mut product);
        product
    }

    /// Visits each entry of M off its diagonal and each link, as (later node, earlier node).
    pub(super) fn for_each_edge(&self, mut visit: impl FnMut(usize, usize)) {
        self.rows.for_each(|i, j, _| {
            if i != j {
                visit(i, j);
            }
        });
        for sum in self.links.sums() {
            (self.links.sources[self.links.of(sum)].iter())
                .for_each(|&source| visit(sum, source as usize));
        }
    }
}
