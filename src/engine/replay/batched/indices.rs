//! Blocks of numbers, one for each of [`LANES`] terms, and where in a vector they belong.

use crate::linalg::vector::{sum, vectorized};
use crate::memory::{self, Buffer};

/// The terms that are computed side by side. Thirty blocks fit in a first-level cache.
pub(super) const LANES: usize = 128;

#[derive(Clone, Copy)]
#[repr(align(32))]
pub(super) struct Block(pub(super) [f64; LANES]);

/// The indices of one block's numbers.
#[derive(Clone, Copy)]
enum Indices {
    /// start + lane · stride, modulo 2³².
    Strided { start: u32, stride: u32 },
    /// Where they start in the list.
    Listed(u32),
}

/// A table of indices with a row for each term, stored by blocks of rows. Regular loops
/// take almost no room in it.
pub(super) struct IndexTable {
    columns: usize,
    runs: Vec<Indices>,
    list: Buffer<u32>,
}

/// One column of one block.
#[derive(Clone, Copy)]
pub(super) struct Column<'a> {
    run: Indices,
    list: &'a [u32],
}

impl IndexTable {
    pub(super) fn new(columns: usize) -> Self {
        Self {
            columns,
            runs: Vec::new(),
            list: memory::empty(),
        }
    }

    /// Adds the next column of the last block, or the first of a new one.
    pub(super) fn push(&mut self, indices: &[u32]) {
        let start = indices[0];
        let stride = indices.get(1).map_or(0, |next| next.wrapping_sub(start));
        let steps = indices.iter().zip(&indices[1..]);
        let irregular = vectorized(
            #[inline(always)]
            || steps.fold(0, |bits, (a, b)| bits | (b.wrapping_sub(*a) ^ stride)),
        );
        if irregular == 0 {
            self.runs.push(Indices::Strided { start, stride });
        } else {
            self.runs.push(Indices::Listed(self.list.len() as u32));
            memory::extend(&mut self.list, indices.iter().copied());
        }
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
        Column {
            run: self.runs[block * self.columns + column],
            list: &self.list,
        }
    }
}

impl Column<'_> {
    /// Visits each of `len` lanes with its index. Unrolled, the loop has half the instructions.
    #[inline(always)]
    fn for_each(self, len: usize, mut visit: impl FnMut(usize, usize)) {
        #[inline(always)]
        fn unrolled(len: usize, mut visit: impl FnMut(usize)) {
            if len != LANES {
                return (0..len).for_each(visit);
            }
            for eight in 0..LANES / 8 {
                for k in 0..8 {
                    visit(8 * eight + k);
                }
            }
        }
        match self.run {
            Indices::Strided { mut start, stride } => unrolled(
                len,
                #[inline(always)]
                |lane| {
                    visit(lane, start as usize);
                    start = start.wrapping_add(stride);
                },
            ),
            Indices::Listed(at) => {
                let list = &self.list[at as usize..][..len];
                unrolled(
                    len,
                    #[inline(always)]
                    |lane| visit(lane, list[lane] as usize),
                );
            }
        }
    }

    /// The indices of the first `len` lanes.
    pub(super) fn expand(self, len: usize, room: &mut [u32; LANES]) -> &mut [u32] {
        match self.run {
            Indices::Strided { start, stride } => {
                let index = |lane: u32| start.wrapping_add(stride.wrapping_mul(lane));
                (0..)
                    .zip(&mut room[..len])
                    .for_each(|(lane, room)| *room = index(lane));
            }
            Indices::Listed(at) => room[..len].copy_from_slice(&self.list[at as usize..][..len]),
        }
        &mut room[..len]
    }

    /// lanes = values[indices].
    #[inline(never)]
    pub(super) fn gather(self, values: &[f64], lanes: &mut [f64]) {
        match self.run {
            Indices::Strided { start, stride: 0 } => lanes.fill(values[start as usize]),
            Indices::Strided { start, stride: 1 } => {
                lanes.copy_from_slice(&values[start as usize..][..lanes.len()]);
            }
            _ => self.for_each(
                lanes.len(),
                #[inline(always)]
                |lane, i| lanes[lane] = values[i],
            ),
        }
    }

    /// sums[indices] += lanes.
    pub(super) fn scatter(self, lanes: &[f64], sums: &mut [f64]) {
        match self.run {
            Indices::Strided { start, stride: 0 } => sums[start as usize] += sum(lanes),
            Indices::Strided { start, stride: 1 } => {
                let sums = &mut sums[start as usize..][..lanes.len()];
                vectorized(
                    #[inline(always)]
                    || sums.iter_mut().zip(lanes).for_each(|(sum, x)| *sum += x),
                );
            }
            _ => self.for_each(
                lanes.len(),
                #[inline(always)]
                |lane, i| sums[i] += lanes[lane],
            ),
        }
    }
}
