//! Rows that are one row of data times several sets of weights.
//!
//! A model with many outputs has them, and so has a layer of a network: each row is the one before,
//! with every source moved on by one step. A block of them reads the terms of its first row only.

use super::rows::{Row, RowShape, RowSlice, RowStore};
use crate::linalg::vector::vectorized;
use crate::runtime::memory;

/// The most rows that are computed at once where their sources lie side by side.
const MOST_ADJACENT: usize = 12;

/// The rows that are computed at once where they do not.
const APART: usize = 4;

/// The most blocks with dense rows that are computed at once, where they read the same weights.
const STACK: usize = 4;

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

#[derive(Clone, Copy)]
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

    /// The block from row `k` and those after it, if they differ only in their dense data. Each weight
    /// is then loaded once for all, as in a matrix product.
    #[inline(always)]
    fn stack(&self, matrix: RowSlice<'a>, k: usize) -> Option<[Self; STACK]> {
        let form = |own: &Self| (own.sources[0], own.sources.len(), own.step, own.len);
        let mut stack = [*self; STACK];
        for (n, block) in stack.iter_mut().enumerate().skip(1) {
            let first = Some(k + n * self.len).filter(|&first| first < matrix.rows.len())?;
            *block =
                Self::at(matrix, first).filter(|own| own.is_dense && form(own) == form(self))?;
        }
        Some(stack)
    }

    /// Writes the values of the rows of a `matrix` from this block's first, `k`, on. Returns how many it wrote.
    #[inline(never)]
    pub(super) fn multiply(
        &self,
        (matrix, k): (RowSlice<'a>, usize),
        values: &[f64],
        out: &mut [f64],
    ) -> usize {
        if !self.is_dense {
            with_len!(self.multiply_rows(values, out));
            self.add_last_terms(values, out);
            self.len
        } else if let Some(stack) = self.stack(matrix, k) {
            multiply_dense(stack, values, out)
        } else {
            multiply_dense([*self], values, out)
        }
    }

    /// Adds those rows times their adjoints to `sums`, and returns how many they are.
    #[inline(never)]
    pub(super) fn scatter(
        &self,
        (matrix, k): (RowSlice<'a>, usize),
        adjoints: &[f64],
        sums: &mut [f64],
    ) -> usize {
        if !self.is_dense {
            with_len!(self.scatter_rows(adjoints, sums));
            self.scatter_last_terms(adjoints, sums);
            self.len
        } else if let Some(stack) = self.stack(matrix, k) {
            scatter_dense(stack, adjoints, sums)
        } else {
            scatter_dense([*self], adjoints, sums)
        }
    }

    #[inline(always)]
    fn add_last_terms(&self, values: &[f64], out: &mut [f64]) {
        if let Some((source, c, step)) = self.last {
            (0..self.len).for_each(|k| out[k] += c * values[source + k * step]);
        }
    }

    #[inline(always)]
    fn scatter_last_terms(&self, adjoints: &[f64], sums: &mut [f64]) {
        if let Some((source, c, step)) = self.last {
            (0..self.len).for_each(|k| sums[source + k * step] += c * adjoints[k]);
        }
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

/// Each row is summed in eight lanes, in an order that does not depend on `N`.
fn multiply_dense<const N: usize>(
    stack: [ShiftedRows<'_>; N],
    values: &[f64],
    out: &mut [f64],
) -> usize {
    let (len, width) = (stack[0].len, stack[0].sources.len());
    vectorized(
        #[inline(always)]
        || {
            let data = stack.map(|block| &block.coefficients.as_chunks::<8>().0[..width / 8]);
            for k in 0..len {
                let (weights, rest) = values[stack[0].start_of(k)..][..width].as_chunks::<8>();
                let mut lanes = [[0.0; 8]; N];
                for (i, weights) in weights.iter().enumerate() {
                    for n in 0..N {
                        for lane in 0..8 {
                            lanes[n][lane] += data[n][i][lane] * weights[lane];
                        }
                    }
                }
                let mut quads = [[0.0; 4]; N];
                for n in 0..N {
                    for lane in 0..4 {
                        quads[n][lane] = lanes[n][lane] + lanes[n][lane + 4];
                    }
                }
                // The optimiser would otherwise shape the loops above to suit this sum, two lanes wide.
                for (n, [a, b, c, d]) in std::hint::black_box(quads).into_iter().enumerate() {
                    let rest = stack[n].coefficients[width - rest.len()..].iter().zip(rest);
                    out[n * len + k] = rest.fold((a + c) + (b + d), |sum, (c, w)| sum + c * w);
                }
            }
            for (block, out) in stack.iter().zip(out.chunks_mut(len)) {
                block.add_last_terms(values, out);
            }
        },
    );
    N * len
}

fn scatter_dense<const N: usize>(
    stack: [ShiftedRows<'_>; N],
    adjoints: &[f64],
    sums: &mut [f64],
) -> usize {
    let (len, width) = (stack[0].len, stack[0].sources.len());
    vectorized(
        #[inline(always)]
        || {
            let data = stack.map(|block| &block.coefficients[..width]);
            for k in 0..len {
                let own: [f64; N] = std::array::from_fn(|n| adjoints[n * len + k]);
                let sums = &mut sums[stack[0].start_of(k)..][..width];
                for i in 0..width {
                    sums[i] = (0..N).fold(sums[i], |sum, n| sum + own[n] * data[n][i]);
                }
            }
            for (block, adjoints) in stack.iter().zip(adjoints.chunks(len)) {
                block.scatter_last_terms(adjoints, sums);
            }
        },
    );
    N * len
}
