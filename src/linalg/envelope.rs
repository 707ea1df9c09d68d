//! LDLᵀ in envelope storage: row i holds every column from its first non-zero to
//! the diagonal. Nothing fills in outside it, and it needs neither an ordering nor a
//! symbolic phase, which cost more than the whole solve where the rows are short.

use std::ops::Range;

use super::entries::{Entries, for_each_entry};
use super::vector::{add_scaled, dot};

/// Where each row of the lower triangle lies in the values.
#[derive(PartialEq)]
pub(crate) struct Envelope {
    /// Row i is `starts[i]..starts[i + 1]`, and ends on the diagonal.
    starts: Vec<u32>,
    /// Whether the variables are stored last to first.
    pub(super) reversed: bool,
}

impl Envelope {
    /// The smaller of the envelopes in the natural and the reversed order, if it
    /// has at most `limit` entries.
    pub(super) fn around(size: usize, entries: Entries<'_>, limit: usize) -> Option<Self> {
        let (mut left, mut below) = (vec![0; size], vec![0; size]);
        for_each_entry(entries, |row, column| {
            let width = row - column;
            left[row as usize] = width.max(left[row as usize]);
            below[column as usize] = width.max(below[column as usize]);
        });
        let total = |widths: &[u32]| widths.iter().map(|&w| u64::from(w) + 1).sum::<u64>();
        let reversed = total(&below) < total(&left);
        if reversed {
            below.reverse();
            left = below;
        }
        (total(&left) <= limit as u64).then(|| {
            let mut starts = Vec::with_capacity(size + 1);
            starts.push(0);
            starts.extend(left.iter().scan(0, |end, width| {
                *end += width + 1;
                Some(*end)
            }));
            Self { starts, reversed }
        })
    }

    pub(super) fn len(&self) -> usize {
        self.starts[self.starts.len() - 1] as usize
    }

    #[inline(always)]
    pub(super) fn row(&self, row: usize) -> Range<usize> {
        self.starts[row] as usize..self.starts[row + 1] as usize
    }

    /// The stored place of a variable, and the other way round.
    pub(super) fn place(&self, index: usize) -> usize {
        if self.reversed {
            self.starts.len() - 2 - index
        } else {
            index
        }
    }

    /// The position of the entry (row, column), row ≥ column.
    pub(super) fn position(&self, row: usize, column: usize) -> usize {
        let stored = self.place(if self.reversed { column } else { row });
        self.starts[stored + 1] as usize - 1 - (row - column)
    }
}

/// The rows of a dense matrix of this size, as an envelope.
pub(super) fn dense_rows(size: usize) -> impl Fn(usize) -> Range<usize> {
    move |i| i * size..i * size + i + 1
}

/// Overwrites the rows with L, and the diagonal with 1/D. Fails unless every
/// pivot exceeds `threshold` times the diagonal entry that it came from.
pub(super) fn factor(
    values: &mut [f64],
    size: usize,
    row: impl Fn(usize) -> Range<usize>,
    threshold: f64,
) -> bool {
    for i in 0..size {
        let span = row(i);
        let (done, current) = values[..span.end].split_at_mut(span.start);
        let width = current.len() - 1;
        let first = i - width;
        for k in 1..width {
            let above = row(first + k);
            let shared = k.min(above.len() - 1);
            let above = &done[above.end - 1 - shared..above.end - 1];
            current[k] -= dot(&current[k - shared..k], above);
        }
        let mut pivot = current[width];
        for (k, entry) in current[..width].iter_mut().enumerate() {
            let multiplier = *entry * done[row(first + k).end - 1];
            pivot -= multiplier * *entry;
            *entry = multiplier;
        }
        if !(pivot > threshold * current[width] && pivot.is_normal() && pivot > 0.0) {
            return false;
        }
        current[width] = 1.0 / pivot;
    }
    true
}

/// Solves LDLᵀx = b in place, given the result of [`factor`].
pub(super) fn solve(values: &[f64], row: impl Fn(usize) -> Range<usize>, x: &mut [f64]) {
    let left_of = |i: usize| &values[row(i).start..row(i).end - 1];
    for i in 0..x.len() {
        let left = left_of(i);
        x[i] -= dot(left, &x[i - left.len()..i]);
    }
    for (i, x) in x.iter_mut().enumerate() {
        *x *= values[row(i).end - 1];
    }
    for i in (0..x.len()).rev() {
        let (left, solved) = (left_of(i), x[i]);
        add_scaled(&mut x[i - left.len()..i], -solved, left);
    }
}
