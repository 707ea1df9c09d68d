//! A symmetric matrix as a list of entries.

use super::symmetric::Symmetric;

/// Entries of the lower triangle. Those in one place add up.
#[derive(Clone, Debug, Default)]
pub(crate) struct Triplets {
    pub(super) rows: Vec<u32>,
    pub(super) columns: Vec<u32>,
    pub(super) values: Vec<f64>,
}

impl Triplets {
    /// Adds the non-zeros of `matrix`, each times `factor`.
    pub(crate) fn add(&mut self, matrix: &Symmetric, factor: f64) {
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

    /// Each entry as (row, column, value), row ≥ column.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let places = self.rows.iter().zip(&self.columns);
        places
            .zip(&self.values)
            .map(|((&i, &j), &value)| (i as usize, j as usize, value))
    }

    /// Multiplies each entry by the factor of its row.
    pub(crate) fn scale_rows(&mut self, factor: impl Fn(usize) -> f64) {
        for (value, &i) in self.values.iter_mut().zip(&self.rows) {
            *value *= factor(i as usize);
        }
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
    }

    /// A·x.
    pub(crate) fn multiply(&self, x: &[f64]) -> Vec<f64> {
        self.multiply_with(x, |value| value)
    }

    /// |A|·x.
    pub(crate) fn multiply_magnitudes(&self, x: &[f64]) -> Vec<f64> {
        self.multiply_with(x, f64::abs)
    }

    fn multiply_with(&self, x: &[f64], entry: impl Fn(f64) -> f64) -> Vec<f64> {
        let mut product = vec![0.0; x.len()];
        for (i, j, value) in self.iter() {
            product[i] += entry(value) * x[j];
            if i != j {
                product[j] += entry(value) * x[i];
            }
        }
        product
    }
}
