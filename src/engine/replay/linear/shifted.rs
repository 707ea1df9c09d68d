//! Rows that are one row of data times several sets of weights.
//!
//! A model with many outputs has them, and so has a layer of a network: each row is the one before,
//! with every source moved on by one step. A block of them reads the terms of its first row only.

use super::rows::{Row, RowShape, RowSlice, RowStore};
use crate::linalg::vector::{add_scaled_inline, dot_inline, vectorized};
use crate::memory;

/// The most rows that are computed at once where their sources lie side by side.
const MOST_ADJACENT: usize = 12;

/// The rows that are computed at once where they do not.
const APART: usize = 4;

/// The steps by which `next` moves the last source of `row` and the others, if it is otherwise the same.
fn steps(row: &Row, next: &Row, sources: &[u32], coefficients: &[f64]) -> Option<(u16, u16)> {
    if row.range().len() != next.range().len() || row.range().len() < 3 {
        return None;
    }
    let ((own_last, own), (moved_last, moved)) = (
        sources[row.range()].split_last()?,
        sources[next.range()].split_last()?,
    );
    let step = moved[0].checked_sub(own[0]).filter(|&step| step > 0)?;
    let is_moved = || {
        let pairs = own.iter().zip(moved);
        let sources = pairs.fold(0, |bits, (a, b)| bits | (b.wrapping_sub(*a) ^ step));
        let pairs = coefficients[row.range()]
            .iter()
            .zip(&coefficients[next.range()]);
        sources == 0 && pairs.fold(0, |bits, (a, b)| bits | (a.to_bits() ^ b.to_bits())) == 0
    };
    let is_shifted = moved[1].wrapping_sub(own[1]) == step && vectorized(is_moved);
    let last_step = u16::try_from(moved_last.checked_sub(*own_last)?).ok()?;
    Some((u16::try_from(step).ok().filter(|_| is_shifted)?, last_step))
}

/// Gives each row its followers. The terms of the rows that lead move to the end, where they
/// are read in one stream.
pub(super) fn find(
    RowStore {
        rows,
        sources,
        coefficients,
    }: &mut RowStore,
) {
    for k in (1..rows.len()).rev() {
        let (row, next) = (rows[k - 1], rows[k]);
        if let Some((step, last_step)) = steps(&row, &next, sources, coefficients) {
            let continues = (step, last_step) == (next.step, next.last_step);
            let head = &sources[row.start as usize..row.end as usize - 1];
            rows[k - 1] = Row {
                followers: if continues {
                    next.followers.saturating_add(1)
                } else {
                    1
                },
                step,
                last_step,
                has_dense_head: if continues {
                    next.has_dense_head
                } else {
                    RowShape::of(head, u32::MAX) == RowShape::Dense
                },
                ..row
            };
        }
    }
    let mut k = 0;
    while let Some(row) = rows.get_mut(k) {
        let len = block_len(row);
        if len > 1 {
            let start = sources.len() as u32;
            for term in row.range() {
                let (source, coefficient) = (sources[term], coefficients[term]);
                memory::push(sources, source);
                memory::push(coefficients, coefficient);
            }
            (row.start, row.end) = (start, sources.len() as u32);
        }
        k += len;
    }
}

/// The rows that are computed at once, from this one on.
#[inline(always)]
fn block_len(row: &Row) -> usize {
    match (row.step, 1 + usize::from(row.followers)) {
        (_, len) if row.has_dense_head => len,
        (1, len) => len.min(MOST_ADJACENT),
        (_, APART..) => APART,
        _ => 1,
    }
}

pub(super) struct ShiftedRows<'a> {
    sources: &'a [u32],
    coefficients: &'a [f64],
    step: usize,
    len: usize,
    is_dense: bool,
    /// The source, the coefficient and the step of the last term, if it is not among the others.
    last: Option<(usize, f64, usize)>,
}

/// Calls `$block.$kernel::<LEN>` with the block's step, as a constant if it is 1.
macro_rules! with_len {
    ($block:ident.$kernel:ident($a:expr, $b:expr)) => {
        with_len!($block.$kernel($a, $b), 2 3 4 5 6 7 8 9 10 11 12)
    };
    ($block:ident.$kernel:ident($a:expr, $b:expr), $($len:literal)*) => {
        vectorized(
            #[inline(always)]
            || match ($block.step, $block.len) {
                $((1, $len) => $block.$kernel::<$len>(1, $a, $b),)*
                (step, _) => $block.$kernel::<APART>(step, $a, $b),
            },
        )
    };
}

impl<'a> ShiftedRows<'a> {
    /// The block that starts at row `k`, if one does.
    #[inline(always)]
    pub(super) fn at(matrix: RowSlice<'a>, k: usize) -> Option<Self> {
        let row = Some(&matrix.rows[k]).filter(|row| row.followers > 0)?;
        let (sources, coefficients) = matrix.terms(row);
        let (step, len, end) = (usize::from(row.step), block_len(row), sources.len() - 1);
        let is_apart = row.has_dense_head || row.last_step != row.step;
        let together = ..sources.len() - usize::from(is_apart);
        (1 < len && k + len <= matrix.rows.len()).then(|| Self {
            sources: &sources[together],
            coefficients: &coefficients[together],
            step,
            len,
            is_dense: row.has_dense_head,
            last: is_apart.then(|| {
                (
                    sources[end] as usize,
                    coefficients[end],
                    row.last_step.into(),
                )
            }),
        })
    }

    /// Writes the values of its rows, and returns how many they are.
    #[inline(never)]
    pub(super) fn multiply(&self, values: &[f64], out: &mut [f64]) -> usize {
        if self.is_dense {
            vectorized(
                #[inline(always)]
                || {
                    for (k, out) in out[..self.len].iter_mut().enumerate() {
                        *out = dot_inline(self.coefficients, &values[self.start_of(k)..]);
                    }
                },
            );
        } else {
            with_len!(self.multiply_rows(values, out));
        }
        if let Some((source, c, step)) = self.last {
            (0..self.len).for_each(|k| out[k] += c * values[source + k * step]);
        }
        self.len
    }

    /// Adds its rows times their adjoints to `sums`, and returns how many they are.
    #[inline(never)]
    pub(super) fn scatter(&self, adjoints: &[f64], sums: &mut [f64]) -> usize {
        if self.is_dense {
            vectorized(
                #[inline(always)]
                || {
                    for (k, &adjoint) in adjoints[..self.len].iter().enumerate() {
                        add_scaled_inline(
                            &mut sums[self.start_of(k)..],
                            adjoint,
                            self.coefficients,
                        );
                    }
                },
            );
        } else {
            with_len!(self.scatter_rows(adjoints, sums));
        }
        if let Some((source, c, step)) = self.last {
            (0..self.len).for_each(|k| sums[source + k * step] += c * adjoints[k]);
        }
        self.len
    }

    #[inline(always)]
    fn start_of(&self, row: usize) -> usize {
        self.sources[0] as usize + row * self.step
    }

    #[inline(always)]
    fn multiply_rows<const N: usize>(&self, step: usize, values: &[f64], out: &mut [f64]) {
        let mut sums = [-0.0; N];
        for (&source, c) in self.sources.iter().zip(self.coefficients) {
            let values = &values[source as usize..][..=(N - 1) * step];
            for k in 0..N {
                sums[k] += c * values[k * step];
            }
        }
        out[..N].copy_from_slice(&sums);
    }

    #[inline(always)]
    fn scatter_rows<const N: usize>(&self, step: usize, adjoints: &[f64], sums: &mut [f64]) {
        let mut own = [0.0; N];
        own.copy_from_slice(&adjoints[..N]);
        for (&source, &c) in self.sources.iter().zip(self.coefficients) {
            let sums = &mut sums[source as usize..][..=(N - 1) * step];
            for k in 0..N {
                sums[k * step] += c * own[k];
            }
        }
    }
}
