//! Where in a vector the numbers of each strip belong. Regular loops take almost no room here.

use crate::linalg::vector::vectorized;
use crate::runtime::memory::{self, Buffer};

/// The instances that are computed side by side. They fill half of AVX2's registers.
pub(crate) const LANES: usize = 32;

/// The indices of one strip. A short strip repeats its last one.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum IndexRun {
    Same(u32),
    Consecutive(u32),
    /// One run before a lane, and another from it on, as where an inner loop begins again.
    TwoSame(u8, u32, u32),
    /// The same, with the index that each run would have in lane 0.
    TwoConsecutive(u8, u32, u32),
    /// start + k · step, modulo 2³².
    Strided {
        start: u32,
        step: u32,
    },
    /// Its place in the list.
    Listed(u32),
}

impl IndexRun {
    /// The run that some indices are, if any.
    #[inline(always)]
    fn of(indices: &[u32; LANES]) -> Option<Self> {
        let (start, step) = (indices[0], indices[1].wrapping_sub(indices[0]));
        // The steps that are not the first, not 0 and not 1.
        let (mut others, mut moves, mut jumps) = (0, 0u32, 0u32);
        for k in 1..LANES {
            let own = indices[k].wrapping_sub(indices[k - 1]);
            others |= own ^ step;
            moves += u32::from(own != 0);
            jumps += u32::from(own != 1);
        }
        let last = indices[LANES - 1];
        let cut = |step: u32| {
            (0..)
                .zip(indices)
                .take_while(|&(k, &i)| i == start + k * step)
                .count() as u8
        };
        match (others, step) {
            (0, 0) => Some(Self::Same(start)),
            (0, 1) => Some(Self::Consecutive(start)),
            (0, _) => Some(Self::Strided { start, step }),
            _ if moves == 1 => Some(Self::TwoSame(cut(0), start, last)),
            _ if jumps == 1 => {
                let second = last.checked_sub(LANES as u32 - 1)?;
                Some(Self::TwoConsecutive(cut(1), start, second))
            }
            _ => None,
        }
    }
}

/// A table of indices with a row for each instance, stored by strips of rows.
#[derive(Clone, PartialEq)]
pub(crate) struct IndexTable {
    /// Those that are stored. The columns after them are `shared`: each has one index in all rows.
    pub(crate) columns: usize,
    shared: Buffer<u32>,
    runs: Buffer<IndexRun>,
    list: Buffer<[u32; LANES]>,
}

impl IndexTable {
    pub(crate) const fn new(columns: usize) -> Self {
        Self {
            columns,
            shared: memory::empty(),
            runs: memory::empty(),
            list: memory::empty(),
        }
    }

    /// Adds the next column of the last strip, or the first of a new one.
    pub(crate) fn push(&mut self, indices: &[u32]) {
        let mut padded = [indices[indices.len() - 1]; LANES];
        let indices = indices.first_chunk().unwrap_or_else(|| {
            padded[..indices.len()].copy_from_slice(indices);
            &padded
        });
        let run = vectorized(
            #[inline(always)]
            || IndexRun::of(indices),
        );
        self.runs.push(run.unwrap_or_else(|| {
            memory::push(&mut self.list, *indices);
            IndexRun::Listed(self.list.len() as u32 - 1)
        }));
    }

    /// The same, for a run that is not listed.
    #[inline(always)]
    pub(super) fn push_run(&mut self, run: IndexRun) {
        memory::push(&mut self.runs, run);
    }

    /// A table from some of one column each.
    pub(super) fn side_by_side(columns: &[&Self], shared: Buffer<u32>) -> Self {
        let strips = columns.first().map_or(0, |first| first.strips());
        let mut table = Self {
            columns: columns.len(),
            shared,
            runs: memory::with_capacity(strips * columns.len()),
            list: memory::with_capacity(columns.iter().map(|own| own.list.len()).sum()),
        };
        for strip in 0..strips {
            for column in columns {
                table.runs.push(match column.runs[strip] {
                    IndexRun::Listed(place) => {
                        table.list.push(column.list[place as usize]);
                        IndexRun::Listed(table.list.len() as u32 - 1)
                    }
                    run => run,
                });
            }
        }
        table
    }

    pub(super) fn bytes(&self) -> usize {
        size_of_val(&self.runs[..]) + size_of_val(&self.list[..])
    }

    /// How many strips a table of one column has.
    #[inline(always)]
    pub(super) fn strips(&self) -> usize {
        self.runs.len()
    }

    /// One index of such a table.
    #[inline(always)]
    pub(super) fn entry(&self, strip: usize, lane: usize) -> u32 {
        let pick = |cut: u8, first, second| if lane < cut.into() { first } else { second };
        match self.runs[strip] {
            IndexRun::Same(index) => index,
            IndexRun::Consecutive(start) => start + lane as u32,
            IndexRun::TwoSame(cut, first, second) => pick(cut, first, second),
            IndexRun::TwoConsecutive(cut, first, second) => pick(cut, first, second) + lane as u32,
            IndexRun::Strided { start, step } => start.wrapping_add(step.wrapping_mul(lane as u32)),
            IndexRun::Listed(place) => self.list[place as usize][lane],
        }
    }

    /// The columns of one strip.
    #[inline(always)]
    pub(crate) fn strip(&self, strip: usize) -> &[IndexRun] {
        &self.runs[strip * self.columns..][..self.columns]
    }

    fn column(&self, column: usize) -> impl Iterator<Item = IndexRun> {
        let runs = if self.is_uniform(column) {
            &[]
        } else {
            &self.runs[column..]
        };
        runs.iter().step_by(self.columns.max(1)).copied()
    }

    /// Whether all rows have one index in a column.
    pub(crate) fn is_uniform(&self, column: usize) -> bool {
        column >= self.columns
    }

    /// The step of each strip of a column that has one above 1.
    pub(crate) fn steps(&self, column: usize) -> impl Iterator<Item = u32> {
        self.column(column).filter_map(|run| match run {
            IndexRun::Strided { step, .. } => Some(step),
            _ => None,
        })
    }

    /// How many strips of a column are consecutive.
    pub(crate) fn consecutive(&self, column: usize) -> usize {
        let is_consecutive = |run: &IndexRun| matches!(run, IndexRun::Consecutive(_));
        self.column(column).filter(is_consecutive).count()
    }

    /// The index of a column that [`is_uniform`](Self::is_uniform).
    #[inline(always)]
    pub(crate) fn only(&self, column: usize) -> usize {
        self.shared[column - self.columns] as usize
    }

    /// The indices of one of its runs, written to `room` unless they are listed.
    #[inline(always)]
    pub(crate) fn indices<'a>(
        &'a self,
        run: &IndexRun,
        room: &'a mut Option<[u32; LANES]>,
    ) -> &'a [u32; LANES] {
        let (cut, first, second, step) = match *run {
            IndexRun::Listed(place) => return &self.list[place as usize],
            IndexRun::Same(index) => (0u8, 0, index, 0),
            IndexRun::Consecutive(start) => (0, 0, start, 1),
            IndexRun::Strided { start, step } => (0, 0, start, step),
            IndexRun::TwoSame(cut, first, second) => (cut, first, second, 0),
            IndexRun::TwoConsecutive(cut, first, second) => (cut, first, second, 1),
        };
        let indices = room.insert([0; LANES]);
        let mut next = second;
        for index in indices.iter_mut() {
            (*index, next) = (next, next.wrapping_add(step));
        }
        for (k, index) in (0..u32::from(cut)).zip(indices.iter_mut()) {
            *index = first + step * k;
        }
        indices
    }

    /// One column of one strip.
    pub(crate) fn expand(&self, strip: usize, column: usize) -> [u32; LANES] {
        if self.is_uniform(column) {
            return [self.only(column) as u32; LANES];
        }
        *self.indices(&self.strip(strip)[column], &mut None)
    }

    /// Whether most strips of a column go lane by lane.
    pub(crate) fn is_irregular(&self, column: usize) -> bool {
        let is_irregular =
            |run: &IndexRun| matches!(run, IndexRun::Listed(_) | IndexRun::Strided { .. });
        2 * self.column(column).filter(is_irregular).count() * self.columns > self.runs.len()
    }

    /// Whether every index of the column `next` is one more than that of `column`.
    pub(crate) fn is_followed_by(&self, column: usize, next: usize) -> bool {
        self.column(column)
            .zip(self.column(next))
            .all(|(run, next)| {
                let (mut room, mut other) = (None, None);
                let pairs = self
                    .indices(&run, &mut room)
                    .iter()
                    .zip(self.indices(&next, &mut other));
                pairs.fold(0, |bits, (a, b)| bits | (b.wrapping_sub(*a) ^ 1)) == 0
            })
    }

    /// The same table, with each index of some `columns` in a new `place`. Indices that are `period` apart
    /// must have places that follow each other.
    pub(crate) fn mapped(
        &self,
        columns: impl Fn(usize) -> bool,
        (period, place): (u32, impl Fn(u32) -> u32),
    ) -> Self {
        let mut mapped = Self::new(self.columns);
        mapped.runs.reserve_exact(self.runs.len());
        let shared = (self.columns..).zip(&self.shared);
        (mapped.shared)
            .extend(shared.map(|(column, &i)| if columns(column) { place(i) } else { i }));
        for (run, column) in self.runs.iter().zip((0..self.columns).cycle()) {
            match (*run, columns(column)) {
                (IndexRun::Listed(k), false) => mapped.push(&self.list[k as usize]),
                (run, false) => mapped.runs.push(run),
                (IndexRun::Same(i), true) => mapped.runs.push(IndexRun::Same(place(i))),
                (IndexRun::Strided { start, step }, true) if step == period => {
                    mapped.runs.push(IndexRun::Consecutive(place(start)))
                }
                (_, true) => {
                    let mut indices = *self.indices(run, &mut None);
                    // Most indices follow from the one before, with no division.
                    let (mut last, mut at) = (indices[0], place(indices[0]));
                    for index in &mut indices {
                        at = match index.wrapping_sub(last) {
                            0 => at,
                            step if step == period => at + 1,
                            _ => place(*index),
                        };
                        last = std::mem::replace(index, at);
                    }
                    mapped.push(&indices);
                }
            }
        }
        mapped
    }
}
