//! The part of a list of entries that goes through sums. A system with constraints keeps those as unknowns.

use std::sync::Arc;

use super::graph::{Links, SumGraph};

/// The lower bound on |A|·x is the largest product with so many patterns of signs.
const SIGN_PATTERNS: u64 = 3;

/// A row of the system in which the sums are unknowns.
#[derive(Clone, Copy)]
pub(crate) enum SystemRow {
    Own(usize),
    Sum(usize),
    /// The equation that defines a sum.
    Equation(usize),
}

/// TᵀMT less the entries of M between two variables. Those are the first `links.variables` rows of a larger matrix.
#[derive(Clone, Debug)]
pub(crate) struct SumEntries {
    links: Arc<Links>,
    coefficients: Vec<f64>,
    /// The entries of M as (variable, sum, value), and as (sum, earlier or same sum, value). Sums are named as nodes.
    pub(in crate::linalg) mixed: Vec<(u32, u32, f64)>,
    among: Vec<(u32, u32, f64)>,
    /// The diagonal of this part.
    diagonal: Vec<f64>,
}

impl SumEntries {
    /// Takes a matrix with these `values` times `factor`, and hands its other non-zeros to `direct`.
    pub(in crate::linalg) fn new(
        graph: &SumGraph,
        values: &[f64],
        factor: f64,
        mut direct: impl FnMut(usize, usize, f64),
    ) -> Self {
        let size = graph.links.variables;
        let through_sums =
            |(i, whole): (usize, &f64)| factor * (whole - values[graph.rows.position(i, i)]);
        let mut part = Self {
            links: graph.links.clone(),
            coefficients: values[graph.coefficients()].to_vec(),
            mixed: Vec::new(),
            among: Vec::new(),
            diagonal: values[graph.diagonal()]
                .iter()
                .enumerate()
                .map(through_sums)
                .collect(),
        };
        graph
            .rows
            .for_each(|i, j, position| match factor * values[position] {
                _ if values[position] == 0.0 => (),
                value if i < size => direct(i, j, value),
                value if j < size => part.mixed.push((j as u32, i as u32, value)),
                value => part.among.push((i as u32, j as u32, value)),
            });
        part
    }

    /// The number of sums.
    pub(in crate::linalg) fn len(&self) -> usize {
        self.links.sums().len()
    }

    /// Whether it has entries within the first so many rows, among which are all that its sums read.
    pub(in crate::linalg) fn is_within(&self, size: usize) -> bool {
        !self.among.is_empty() || self.mixed.iter().any(|entry| (entry.0 as usize) < size)
    }

    /// Multiplies each entry by the factor of its row. That must be the same for all that the sums read.
    pub(in crate::linalg) fn scale_rows(&mut self, factor: impl Fn(usize) -> f64) {
        (self.mixed.iter_mut()).for_each(|entry| entry.2 *= factor(entry.0 as usize));
        self.among.iter_mut().for_each(|entry| entry.2 *= factor(0));
        self.diagonal
            .iter_mut()
            .for_each(|entry| *entry *= factor(0));
    }

    pub(in crate::linalg) fn scale_symmetrically(&mut self, factors: &[f64]) {
        let factors = &factors[..self.links.variables];
        (self.mixed.iter_mut()).for_each(|entry| entry.2 *= factors[entry.0 as usize]);
        for (coefficient, &source) in self.coefficients.iter_mut().zip(&self.links.sources) {
            *coefficient *= factors.get(source as usize).unwrap_or(&1.0);
        }
        (self.diagonal.iter_mut().zip(factors))
            .for_each(|(entry, factor)| *entry *= factor * factor);
    }

    /// The product with the vector that has these entries, in its own rows.
    pub(in crate::linalg) fn multiply(&self, entry: impl Fn(usize) -> f64) -> Vec<f64> {
        let (size, nodes) = (self.links.variables, self.links.nodes());
        let mut z: Vec<f64> = (0..nodes)
            .map(|i| if i < size { entry(i) } else { 0.0 })
            .collect();
        self.links.push(&self.coefficients, |_| false, &mut z);
        let mut product = vec![0.0; nodes];
        for &(i, j, value) in self.mixed.iter().chain(&self.among) {
            product[i as usize] += value * z[j as usize];
            if i != j {
                product[j as usize] += value * z[i as usize];
            }
        }
        self.links.pull(&self.coefficients, |_| false, &mut product);
        product.truncate(size);
        product
    }

    /// A lower bound on |A|·x, which is exact where all terms have one sign, and else about the size of their rounding.
    /// The magnitudes of the links would not do: their products along an oscillating recurrence grow without limit.
    pub(in crate::linalg) fn multiply_magnitudes(&self, x: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut largest = vec![0.0_f64; self.links.variables];
        for pattern in 0..SIGN_PATTERNS {
            // The top bit of a multiplicative hash.
            let flips = |i: u64| {
                ((pattern * i)
                    .wrapping_mul(0x9E37_79B9_7F4A_7C15)
                    .rotate_left(29)
                    .wrapping_mul(0xBF58_476D_1CE4_E5B9) as i64)
                    < 0
            };
            let product = self.multiply(|i| if flips(i as u64) { -x(i) } else { x(i) });
            (largest.iter_mut().zip(product))
                .for_each(|(most, entry)| *most = most.max(entry.abs()));
        }
        largest
    }

    /// A few entries that show the sizes of all: the diagonal, and in the rows from `first` on, which no sum reads,
    /// one for each of their entries in M and one for each link.
    pub(in crate::linalg) fn outline(&self, first: usize) -> Vec<(usize, usize, f64)> {
        let (links, size) = (&self.links, self.links.variables);
        let diagonal = self
            .diagonal
            .iter()
            .enumerate()
            .filter(|entry| *entry.1 != 0.0);
        let mut found: Vec<_> = diagonal.map(|(i, &entry)| (i, i, entry)).collect();
        // For each sum, the steepest of the variables that it reads itself, or else the steepest of its sources'.
        let mut leaders: Vec<(usize, f64)> = Vec::with_capacity(self.len());
        for sum in links.sums() {
            let lead = |(source, c): (usize, f64)| match source.checked_sub(size) {
                None => (c != 0.0, source, c),
                Some(k) => (false, leaders[k].0, c * leaders[k].1),
            };
            let steepest = (links.terms(sum, &self.coefficients).map(lead))
                .max_by(|a, b| a.0.cmp(&b.0).then(a.2.abs().total_cmp(&b.2.abs())));
            leaders.push(steepest.map_or((0, 0.0), |own| (own.1, own.2)));
        }
        // For each sum, the nearest row that reads it, with its slope.
        let mut readers: Vec<Option<(usize, f64)>> = vec![None; self.len()];
        for &(row, sum, value) in self.mixed.iter().filter(|entry| entry.0 as usize >= first) {
            let (row, k) = (row as usize, sum as usize - size);
            found.push((row, leaders[k].0, value * leaders[k].1));
            readers[k].get_or_insert((row, value));
        }
        for sum in links.sums().rev() {
            let Some((row, slope)) = readers[sum - size] else {
                continue;
            };
            for (source, c) in links.terms(sum, &self.coefficients) {
                match source
                    .checked_sub(size)
                    .map(|k| readers[k].get_or_insert((row, 0.0)))
                {
                    None => found.push((row, source, slope * c)),
                    Some(reader) if reader.0 == row => reader.1 += slope * c,
                    Some(_) => (),
                }
            }
        }
        found
    }

    /// Visits the entries of [M, Bᵀ; B, 0], where the rows of B define the sums. That has the same solution as
    /// this part, and for each sum one more eigenvalue of either sign. Each sum is in a unit that suits its terms.
    pub(in crate::linalg) fn for_each_unknown(
        &self,
        mut visit: impl FnMut(SystemRow, SystemRow, f64),
    ) {
        let size = self.links.variables;
        let place = |node: usize| {
            node.checked_sub(size)
                .map_or(SystemRow::Own(node), SystemRow::Sum)
        };
        // Each node's slope by one variable, and how many variables it adds up.
        let (mut slopes, mut counts) = (vec![1.0; self.links.nodes()], vec![0; self.links.nodes()]);
        let mut units = slopes.clone();
        for sum in self.links.sums() {
            let terms = || {
                self.links
                    .terms(sum, &self.coefficients)
                    .filter(|term| term.1 != 0.0)
            };
            // An inherited slope may not grow, or it could do so at every link.
            let own = |(source, c): (usize, f64)| {
                if source < size {
                    c.abs()
                } else {
                    c.abs().min(1.0) * slopes[source]
                }
            };
            slopes[sum] = Some(terms().map(own).fold(0.0, f64::max))
                .filter(|slope| slope.is_normal())
                .unwrap_or(1.0);
            counts[sum] = terms().filter(|term| term.0 < size).count()
                + terms().map(|term| counts[term.0]).max().unwrap_or(0);
            // Along a chain of n links, regularising the sums errs by n²/unit², and their equations by unit².
            units[sum] = slopes[sum] * (counts[sum].max(1) as f64).sqrt();
            visit(SystemRow::Equation(sum - size), place(sum), -1.0);
            terms().for_each(|(source, c)| {
                visit(
                    SystemRow::Equation(sum - size),
                    place(source),
                    c * units[source] / units[sum],
                )
            });
        }
        for &(variable, sum, value) in &self.mixed {
            visit(
                place(sum as usize),
                SystemRow::Own(variable as usize),
                value * units[sum as usize],
            );
        }
        for &(i, j, value) in &self.among {
            visit(
                place(i as usize),
                place(j as usize),
                value * units[i as usize] * units[j as usize],
            );
        }
    }
}
