//! The storage of sparse rows.

use std::ops::Range;

use crate::linalg::vector::vectorized;
use crate::runtime::memory::Buffer;

/// How a row is summed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RowShape {
    /// Term by term, as f did: short rows, and rows where a constant may cancel.
    Ordered,
    Scattered,
    /// Its sources are consecutive slots.
    Dense,
}

/// Rows with fewer terms are summed in order: they would not fill the lanes of a vector.
pub(crate) const SHORT_ROW: usize = 8;

impl RowShape {
    /// The shape of a row, where `one` is the slot of the constant.
    #[inline(always)]
    pub(crate) fn of(sources: &[u32], one: u32) -> Self {
        let Some((&last, before)) = sources.split_last().filter(|_| sources.len() >= SHORT_ROW)
        else {
            return Self::Ordered;
        };
        let first = sources[0];
        let pairs = before.iter().zip(&sources[1..]);
        let gaps = || pairs.fold(0, |bits, (a, b)| bits | (b.wrapping_sub(*a) ^ 1));
        if last.wrapping_sub(first) as usize == before.len() && vectorized(gaps) == 0 {
            Self::Dense
        } else if before
            .iter()
            .fold(false, |any, &source| any | (source == one))
        {
            Self::Ordered
        } else {
            Self::Scattered
        }
    }
}

/// Σ coefficient · source, over a range of the stored terms.
#[derive(Clone, Copy)]
pub(crate) struct Row {
    pub(crate) start: u32,
    pub(crate) end: u32,
    pub(crate) shape: RowShape,
    /// How many of the next rows are this one with its sources moved on, each by `step`.
    pub(crate) followers: u8,
    pub(crate) step: u16,
    /// The step of its last term, which may be a bias that is stored apart from the weights.
    pub(crate) last_step: u16,
    /// Whether it has followers, and its sources before the last are consecutive.
    pub(crate) has_dense_head: bool,
}

impl Row {
    pub(crate) fn new(start: u32, end: u32, shape: RowShape) -> Self {
        Self {
            start,
            end,
            shape,
            followers: 0,
            step: 0,
            last_step: 0,
            has_dense_head: false,
        }
    }

    #[inline(always)]
    pub(crate) fn range(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// Some rows, with the terms that they point into.
#[derive(Clone, Copy)]
pub(crate) struct RowSlice<'a> {
    pub(crate) rows: &'a [Row],
    pub(crate) sources: &'a [u32],
    pub(crate) coefficients: &'a [f64],
    pub(crate) terms: usize,
}

impl<'a> RowSlice<'a> {
    #[inline(always)]
    pub(crate) fn terms(&self, row: &Row) -> (&'a [u32], &'a [f64]) {
        (&self.sources[row.range()], &self.coefficients[row.range()])
    }

    /// The same in parts of so many rows. Their counts of terms are estimates.
    pub(crate) fn parts(
        self,
        size: usize,
    ) -> impl DoubleEndedIterator<Item = Self> + ExactSizeIterator {
        self.rows.chunks(size).map(move |rows| Self {
            rows,
            terms: (self.terms as u64 * rows.len() as u64 / self.rows.len() as u64) as usize,
            ..self
        })
    }
}

/// Rows with their terms.
pub(crate) struct RowStore {
    pub(crate) rows: Buffer<Row>,
    pub(crate) sources: Buffer<u32>,
    pub(crate) coefficients: Buffer<f64>,
}

impl RowStore {
    #[inline(always)]
    pub(crate) fn slice(&self, rows: Range<usize>, terms: usize) -> RowSlice<'_> {
        RowSlice {
            rows: &self.rows[rows],
            sources: &self.sources,
            coefficients: &self.coefficients,
            terms,
        }
    }

    /// The sources and the coefficients of a row.
    #[inline(always)]
    pub(crate) fn terms(&self, row: usize) -> (&[u32], &[f64]) {
        self.slice(0..0, 0).terms(&self.rows[row])
    }
}
