//! The rows that were read.

use super::error::{Error, Fault, Spot};

/// Labelled sparse rows in compressed form: 12 bytes a non-zero and 16 a row.
#[derive(Clone, Debug, Default)]
pub(super) struct Rows {
    pub labels: Vec<f64>,
    /// Where each row ends in `indices` and `values`.
    pub ends: Vec<usize>,
    pub indices: Vec<u32>,
    pub values: Vec<f64>,
}

/// A label and the place where it first appears.
#[derive(Clone, Debug)]
pub(super) struct Class {
    pub label: f64,
    pub first: Spot,
}

/// The rows of a LIBSVM file, or of one [shard](super::Reader::shard) of it.
#[derive(Clone, Debug)]
pub struct Dataset {
    pub(super) file: String,
    pub(super) rows: Rows,
    pub(super) features: usize,
    pub(super) total_len: usize,
    /// The first three distinct labels of the whole file.
    pub(super) classes: Vec<Class>,
}

impl Dataset {
    /// The number of rows held.
    pub fn len(&self) -> usize {
        self.rows.labels.len()
    }

    /// Whether no rows are held. Only a shard can be empty.
    pub fn is_empty(&self) -> bool {
        self.rows.labels.is_empty()
    }

    /// The number of rows in the whole file, which for a shard may be more than it holds.
    pub fn total_len(&self) -> usize {
        self.total_len
    }

    /// The number of features in the whole file. Every index of every row is below it.
    pub fn features(&self) -> usize {
        self.features
    }

    /// The number of entries held. Zeros that the file spells out are not kept.
    pub fn nonzeros(&self) -> usize {
        self.rows.values.len()
    }

    /// The label of each row.
    pub fn labels(&self) -> &[f64] {
        &self.rows.labels
    }

    /// The indices of row `i`, zero-based and increasing, and their values.
    ///
    /// # Panics
    ///
    /// If `i >= self.len()`, as indexing a slice does.
    #[inline]
    pub fn row(&self, i: usize) -> (&[u32], &[f64]) {
        let Rows {
            ends,
            indices,
            values,
            ..
        } = &self.rows;
        let range = i.checked_sub(1).map_or(0, |above| ends[above])..ends[i];
        (&indices[range.clone()], &values[range])
    }

    /// Each [`row`](Self::row), in the order of the file.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = (&[u32], &[f64])> + Clone {
        (0..self.len()).map(|i| self.row(i))
    }

    /// The labels of a two-class problem: −1 for the smaller label and +1 for the larger.
    ///
    /// # Errors
    ///
    /// If the whole file has one class, or more than two. All shards give the same answer.
    pub fn signs(&self) -> Result<Vec<f64>, Error> {
        let fault = match &self.classes[..] {
            [a, b] => {
                let larger = a.label.max(b.label);
                let sign = |&label: &f64| if label == larger { 1.0 } else { -1.0 };
                return Ok(self.labels().iter().map(sign).collect());
            }
            [a, b, third, ..] => third.first.clone().fault(format!(
                "a third class after `{}` and `{}`, where two are needed; merge or drop classes",
                a.first.token, b.first.token
            )),
            _ => Fault::File(
                "every row has the same label, where two classes are needed; add rows of the other"
                    .into(),
            ),
        };
        Err(fault.in_file(&self.file))
    }
}
