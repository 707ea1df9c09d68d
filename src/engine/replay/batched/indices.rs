//! Blocks of numbers, one for each of [`LANES`] terms, and where in a vector they belong.

use std::ops::Range;

use crate::linalg::vector::{sum, vectorized};
use crate::memory::{self, Buffer};

/// The terms that are computed side by side. Thirty blocks fit in a first-level cache.
pub(super) const LANES: usize = 128;

/// With more strides than this in a block, they are too short to beat a list.
const MOST_STRIDES: usize = 8;

#[derive(Clone, Copy)]
#[repr(align(32))]
pub(super) struct Block(pub(super) [f64; LANES]);

/// The indices start + k · step, modulo 2³², for k below `len`.
#[derive(Clone, Copy)]
pub(super) struct Stride {
    start: u32,
    step: u32,
    len: u32,
}

/// The indices of one block's numbers.
#[derive(Clone, Copy)]
enum Indices {
    Strided(Stride),
    /// Where their strides start and end, as in nested loops.
    Pieces(u32, u32),
    /// Where they start in the list.
    Listed(u32),
}

/// A table of indices with a row for each term, stored by blocks of rows. Regular loops
/// take almost no room in it.
pub(super) struct IndexTable {
    columns: usize,
    runs: Vec<Indices>,
    strides: Vec<Stride>,
    list: Buffer<u32>,
}

/// One column of one block.
#[derive(Clone, Copy)]
pub(super) enum Column<'a> {
    Strides(&'a [Stride]),
    /// It may go on past the block.
    List(&'a [u32]),
}

impl IndexTable {
    pub(super) fn new(columns: usize) -> Self {
        Self {
            columns,
            runs: Vec::new(),
            strides: Vec::new(),
            list: memory::empty(),
        }
    }

    /// Adds the next column of the last block, or the first of a new one.
    pub(super) fn push(&mut self, indices: &[u32]) {
        let whole = Stride::leading(indices, indices.len());
        let steps = indices.iter().zip(&indices[1..]);
        let irregular = vectorized(
            #[inline(always)]
            || {
                steps.fold(0, |count, (a, b)| {
                    count + u32::from(b.wrapping_sub(*a) != whole.step)
                })
            },
        );
        let first = self.strides.len();
        let mut rest = indices;
        while irregular > 0 && !rest.is_empty() && self.strides.len() < first + MOST_STRIDES {
            let step = Stride::leading(rest, 0).step;
            let len = 1 + rest
                .windows(2)
                .take_while(|w| w[1].wrapping_sub(w[0]) == step)
                .count();
            self.strides.push(Stride::leading(rest, len));
            rest = &rest[len..];
        }
        self.runs.push(if irregular == 0 {
            Indices::Strided(whole)
        } else if rest.is_empty() {
            Indices::Pieces(first as u32, self.strides.len() as u32)
        } else {
            self.strides.truncate(first);
            memory::extend(&mut self.list, indices.iter().copied());
            Indices::Listed((self.list.len() - indices.len()) as u32)
        });
    }

    /// Puts the blocks in the opposite order.
    pub(super) fn reverse(&mut self) {
        self.runs.reverse();
        self.runs
            .chunks_mut(self.columns.max(1))
            .for_each(<[Indices]>::reverse);
    }

    #[inline(always)]
    pub(super) fn column(&self, block: usize, column: usize) -> Column<'_> {
        match &self.runs[block * self.columns + column] {
            Indices::Strided(stride) => Column::Strides(std::slice::from_ref(stride)),
            &Indices::Pieces(start, end) => {
                Column::Strides(&self.strides[start as usize..end as usize])
            }
            &Indices::Listed(start) => Column::List(&self.list[start as usize..]),
        }
    }
}

impl Stride {
    /// The one that starts as `indices` do.
    fn leading(indices: &[u32], len: usize) -> Self {
        let (start, len) = (indices[0], len as u32);
        Self {
            start,
            step: indices.get(1).map_or(0, |next| next.wrapping_sub(start)),
            len,
        }
    }

    #[inline(always)]
    fn index(self, k: usize) -> usize {
        self.start.wrapping_add(self.step.wrapping_mul(k as u32)) as usize
    }

    /// From its first index to its last, if they rise.
    #[inline(always)]
    fn span(self) -> Range<usize> {
        self.start as usize..self.index(self.len as usize - 1) + 1
    }
}

/// Visits each stride with its lanes.
#[inline(always)]
fn for_each_stride(strides: &[Stride], mut visit: impl FnMut(Stride, Range<usize>)) {
    let mut end = 0;
    for &stride in strides {
        end += stride.len as usize;
        visit(stride, end - stride.len as usize..end);
    }
}

/// Unrolled, a loop over lanes has half the instructions.
#[inline(always)]
fn unrolled(len: usize, mut visit: impl FnMut(usize)) {
    for eight in 0..len / 8 {
        for k in 0..8 {
            visit(8 * eight + k);
        }
    }
    (len / 8 * 8..len).for_each(visit);
}

/// lanes = values[0, N, 2N, …]. Points in the plane and in space have such steps.
#[inline(always)]
fn gather_every<const N: usize>(values: &[f64], lanes: &mut [f64]) {
    let (points, last) = values.as_chunks::<N>();
    lanes
        .iter_mut()
        .zip(points)
        .for_each(|(lane, point)| *lane = point[0]);
    lanes[lanes.len() - 1] = last[0];
}

#[inline(always)]
fn scatter_every<const N: usize>(lanes: &[f64], sums: &mut [f64]) {
    let (points, last) = sums.as_chunks_mut::<N>();
    points
        .iter_mut()
        .zip(lanes)
        .for_each(|(point, lane)| point[0] += lane);
    last[0] += lanes[lanes.len() - 1];
}

impl Column<'_> {
    /// The indices of the first `len` lanes.
    pub(super) fn expand(self, len: usize, room: &mut [u32; LANES]) -> &mut [u32] {
        match self {
            Self::List(list) => room[..len].copy_from_slice(&list[..len]),
            Self::Strides(strides) => for_each_stride(strides, |stride, lanes| {
                let room = room[lanes].iter_mut().enumerate();
                room.for_each(|(k, index)| *index = stride.index(k) as u32);
            }),
        }
        &mut room[..len]
    }

    /// lanes = values[indices].
    #[inline(never)]
    pub(super) fn gather(self, values: &[f64], lanes: &mut [f64]) {
        let strides = match self {
            Self::Strides(strides) => strides,
            Self::List(list) => {
                let list = &list[..lanes.len()];
                return unrolled(
                    list.len(),
                    #[inline(always)]
                    |k| lanes[k] = values[list[k] as usize],
                );
            }
        };
        vectorized(
            #[inline(always)]
            || {
                for_each_stride(
                    strides,
                    #[inline(always)]
                    |stride, own| {
                        let lanes = &mut lanes[own];
                        match stride.step {
                            0 => lanes.fill(values[stride.start as usize]),
                            1 => lanes.copy_from_slice(&values[stride.span()]),
                            2 => gather_every::<2>(&values[stride.span()], lanes),
                            3 => gather_every::<3>(&values[stride.span()], lanes),
                            _ => (lanes.iter_mut().enumerate())
                                .for_each(|(k, lane)| *lane = values[stride.index(k)]),
                        }
                    },
                )
            },
        );
    }

    /// sums[indices] += lanes.
    pub(super) fn scatter(self, lanes: &[f64], sums: &mut [f64]) {
        let strides = match self {
            Self::Strides(strides) => strides,
            Self::List(list) => {
                let list = &list[..lanes.len()];
                return unrolled(
                    list.len(),
                    #[inline(always)]
                    |k| sums[list[k] as usize] += lanes[k],
                );
            }
        };
        vectorized(
            #[inline(always)]
            || {
                for_each_stride(
                    strides,
                    #[inline(always)]
                    |stride, own| {
                        let lanes = &lanes[own];
                        match stride.step {
                            0 => sums[stride.start as usize] += sum(lanes),
                            1 => (sums[stride.span()].iter_mut().zip(lanes))
                                .for_each(|(sum, x)| *sum += x),
                            2 => scatter_every::<2>(lanes, &mut sums[stride.span()]),
                            3 => scatter_every::<3>(lanes, &mut sums[stride.span()]),
                            _ => (lanes.iter().enumerate())
                                .for_each(|(k, lane)| sums[stride.index(k)] += lane),
                        }
                    },
                )
            },
        );
    }
}
