//! A symmetric matrix as a list of entries.

use super::sums::{SumEntries, SystemRow};
use super::symmetric::{Layout, Symmetric};
use super::vector::add_leading;

/// Entries of the lower triangle. Those in one place add up.
#[derive(Clone, Debug, Default)]
pub(crate) struct Triplets {
    pub(super) rows: Vec<u32>,
    pub(super) columns: Vec<u32>,
    pub(super) values: Vec<f64>,
    /// The entries that go through shared sums are not listed. Those of each matrix are kept in factors.
    shared: Vec<SumEntries>,
}

impl Triplets {
    /// Adds the non-zeros of `matrix`, each times `factor`.
    pub(crate) fn add(&mut self, matrix: &Symmetric, factor: f64) {
        if let Layout::Shared(sums) = &matrix.layout {
            let part = SumEntries::new(&sums.graph, &matrix.values, factor, |i, j, value| {
                self.push(i, j, value)
            });
            return self.shared.push(part);
        }
        // Without a limit, a dense matrix that is nearly empty would take its size twice more.
        let room = matrix.stored().min(8 * matrix.size());
        self.rows.reserve(room);
        self.columns.reserve(room);
        self.values.reserve(room);
        matrix.for_each(|i, j, value| {
            if value != 0.0 {
                self.push(i, j, factor * value);
            }
        });
    }

    pub(crate) fn push(&mut self, row: usize, column: usize, value: f64) {
        self.rows.push(row as u32);
        self.columns.push(column as u32);
        self.values.push(value);
    }

    pub(super) fn has_sums(&self) -> bool {
        !self.shared.is_empty()
    }

    /// Each entry that goes through no sum, as (row, column, value), row ≥ column.
    pub(crate) fn direct(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let places = self.rows.iter().zip(&self.columns);
        places
            .zip(&self.values)
            .map(|((&i, &j), &value)| (i as usize, j as usize, value))
    }

    /// Those, and enough of the others to show the size of the diagonal, and of the rows from `first` on and their
    /// columns. No sum may read those rows.
    pub(crate) fn outline(&self, first: usize) -> impl Iterator<Item = (usize, usize, f64)> {
        (self.direct()).chain(self.shared.iter().flat_map(move |part| part.outline(first)))
    }

    /// All entries of a matrix of this `size`, in those `columns` that are wanted. Each takes a product with the sums.
    pub(crate) fn in_columns(
        &self,
        size: usize,
        columns: &[usize],
    ) -> impl Iterator<Item = (usize, usize, f64)> {
        let column = move |&j: &usize| {
            let entries = self
                .through_sums(size, |i| f64::from(i == j))
                .into_iter()
                .enumerate()
                .skip(j);
            entries
                .filter(|entry| entry.1 != 0.0)
                .map(move |(i, entry)| (i, j, entry))
        };
        (self
            .direct()
            .filter(|entry| columns.binary_search(&entry.1).is_ok()))
        .chain(columns.iter().flat_map(column))
    }

    /// Whether any entry lies within the first so many rows, which must hold all that sums read.
    pub(crate) fn has_any_within(&self, size: usize) -> bool {
        self.direct().any(|entry| entry.0 < size)
            || self.shared.iter().any(|part| part.is_within(size))
    }

    /// The matrix in which `replace` has given some entries of the same column in place of each one. It must keep those of
    /// the rows that sums read.
    pub(crate) fn with_rows_mixed(
        &self,
        replace: impl Fn(usize, f64, &mut dyn FnMut(usize, f64)),
    ) -> Self {
        let mut mixed = Self {
            shared: self.shared.clone(),
            ..Self::default()
        };
        for (i, j, entry) in self.direct() {
            replace(i, entry, &mut |i, entry| mixed.push(i, j, entry));
        }
        for part in &mut mixed.shared {
            for (i, sum, entry) in std::mem::take(&mut part.mixed) {
                replace(i as usize, entry, &mut |i, entry| {
                    part.mixed.push((i as u32, sum, entry))
                });
            }
        }
        mixed
    }

    /// The matrix in which each sum is an unknown, unless there are none. After its own `size` rows come two for each
    /// sum: the unknown and its equation. Also returns the number of sums.
    pub(crate) fn with_unknowns(&self, size: usize) -> Option<(Self, usize)> {
        self.shared.first()?;
        let (rows, columns, values) =
            (self.rows.clone(), self.columns.clone(), self.values.clone());
        let (mut whole, mut count) = (
            Self {
                rows,
                columns,
                values,
                shared: Vec::new(),
            },
            0,
        );
        for part in &self.shared {
            let row = |place| match place {
                SystemRow::Own(i) => i,
                SystemRow::Sum(k) => size + 2 * (count + k),
                SystemRow::Equation(k) => size + 2 * (count + k) + 1,
            };
            part.for_each_unknown(|i, j, entry| whole.push(row(i), row(j), entry));
            count += part.len();
        }
        Some((whole, count))
    }

    /// Multiplies each entry by the factor of its row, which must be the same for all that sums read.
    pub(crate) fn scale_rows(&mut self, factor: impl Fn(usize) -> f64) {
        for (value, &i) in self.values.iter_mut().zip(&self.rows) {
            *value *= factor(i as usize);
        }
        self.shared
            .iter_mut()
            .for_each(|part| part.scale_rows(&factor));
    }

    /// Multiplies each entry by the factors of its row and its column.
    pub(crate) fn scale_symmetrically(&mut self, factors: &[f64]) {
        for (value, (&i, &j)) in self
            .values
            .iter_mut()
            .zip(self.rows.iter().zip(&self.columns))
        {
            *value *= factors[i as usize] * factors[j as usize];
        }
        self.shared
            .iter_mut()
            .for_each(|part| part.scale_symmetrically(factors));
    }

    /// The part of the product with the vector of these entries that goes through sums. It has this `size`, or is
    /// empty if there are no sums.
    pub(crate) fn through_sums(&self, size: usize, entry: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut product = vec![0.0; if self.shared.is_empty() { 0 } else { size }];
        for part in &self.shared {
            add_leading(&mut product, &part.multiply(&entry));
        }
        product
    }

    /// A·x.
    pub(crate) fn multiply(&self, x: &[f64]) -> Vec<f64> {
        let mut product = self.multiply_with(x, |value| value);
        add_leading(&mut product, &self.through_sums(x.len(), |i| x[i]));
        product
    }

    /// |A|·x, or a lower bound on it where there are sums.
    pub(crate) fn multiply_magnitudes(&self, x: &[f64]) -> Vec<f64> {
        let mut product = self.multiply_with(x, f64::abs);
        add_leading(
            &mut product,
            &self.magnitudes_through_sums(x.len(), |i| x[i]),
        );
        product
    }

    /// The part of that which [`Self::through_sums`] is of a product.
    pub(crate) fn magnitudes_through_sums(
        &self,
        size: usize,
        entry: impl Fn(usize) -> f64,
    ) -> Vec<f64> {
        let mut product = vec![0.0; if self.shared.is_empty() { 0 } else { size }];
        for part in &self.shared {
            add_leading(&mut product, &part.multiply_magnitudes(&entry));
        }
        product
    }

    fn multiply_with(&self, x: &[f64], entry: impl Fn(f64) -> f64) -> Vec<f64> {
        let mut product = vec![0.0; x.len()];
        for (i, j, value) in self.direct() {
            product[i] += entry(value) * x[j];
            if i != j {
                product[j] += entry(value) * x[i];
            }
        }
        product
    }
}
