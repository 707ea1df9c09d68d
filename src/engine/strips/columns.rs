//! A table with a row for each instance of some code, and a column for each of its constants and indices.
//! A column takes no room until it has two different entries.

use std::ops::Range;

use super::indices::{IndexRun, IndexTable, LANES};
use super::pool::StripPool;
use crate::linalg::vector::vectorized;
use crate::runtime::memory::{self, Buffer};

/// In place of the number of a column that has only one value.
const UNIFORM: u32 = u32::MAX;

#[derive(Clone)]
struct ConstantColumn {
    /// The strip that is being filled.
    open: [f64; LANES],
    places: Buffer<u32>,
    /// The first instance's entry, and the place that all strips of nothing else share.
    first: f64,
    plain_place: Option<u32>,
}

#[derive(Clone)]
struct IndexColumn {
    open: [u32; LANES],
    table: IndexTable,
}

/// The entries of a column for some instances.
pub(crate) enum ConstantLanes<'a> {
    Same(f64),
    /// A whole strip of the pool.
    Stored(u32),
    Listed(&'a [f64; LANES]),
}

pub(crate) enum IndexLanes<'a> {
    Same(u32),
    /// With the run that they are, if that is known.
    Listed(&'a [u32; LANES], Option<IndexRun>),
}

/// Where a column of a new table comes from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ColumnSource<T> {
    Uniform(T),
    Column(usize),
}

/// Copies some columns of one kind: what all have, and the varying ones.
fn copy_columns<T: Copy, C: Clone>(
    sources: &[ColumnSource<T>],
    (all, varying): (&[(T, u32)], &[C]),
) -> (Buffer<(T, u32)>, Buffer<C>) {
    let mut copies = memory::empty();
    let copy = |source: &ColumnSource<T>| match *source {
        ColumnSource::Uniform(value) => (value, UNIFORM),
        ColumnSource::Column(k) if all[k].1 == UNIFORM => all[k],
        ColumnSource::Column(k) => {
            copies.push(varying[all[k].1 as usize].clone());
            (all[k].0, copies.len() as u32 - 1)
        }
    };
    (memory::collect(sources.iter().map(copy)), copies)
}

pub(crate) struct ColumnTable {
    len: usize,
    /// The first instance's entry in each column, and the column's number among those that vary.
    constants: Buffer<(f64, u32)>,
    indices: Buffer<(u32, u32)>,
    varying_constants: Buffer<ConstantColumn>,
    varying_indices: Buffer<IndexColumn>,
}

/// Whether all `values` are `first`, to the bit.
#[inline(always)]
fn are_all(values: &[f64], first: f64) -> bool {
    let differences = |bits: u64, value: &f64| bits | (value.to_bits() ^ first.to_bits());
    values[0].to_bits() == first.to_bits() && vectorized(|| values.iter().fold(0, differences) == 0)
}

impl ConstantColumn {
    fn plain_place(&mut self, pool: &mut StripPool) -> u32 {
        *(self.plain_place).get_or_insert_with(|| pool.push(&[self.first; LANES]))
    }

    #[inline(always)]
    fn store(&mut self, strip: Option<&[f64; LANES]>, pool: &mut StripPool) {
        let strip = strip.unwrap_or(&self.open);
        let place = match are_all(strip, self.first) {
            true => self.plain_place(pool),
            false => pool.push(strip),
        };
        memory::push(&mut self.places, place);
    }
}

impl ColumnTable {
    /// An empty table. Its columns have these values for as long as no instance has others.
    pub(crate) fn new(
        constants: impl ExactSizeIterator<Item = f64>,
        indices: impl ExactSizeIterator<Item = u32>,
    ) -> Self {
        Self {
            len: 0,
            constants: memory::collect(constants.map(|value| (value, UNIFORM))),
            indices: memory::collect(indices.map(|index| (index, UNIFORM))),
            varying_constants: memory::empty(),
            varying_indices: memory::empty(),
        }
    }

    /// The number of instances.
    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Without the pool's.
    pub(crate) fn bytes(&self) -> usize {
        let indices = self.varying_indices.iter().map(|own| own.table.bytes());
        self.varying_constants.len() * size_of::<u32>() * (self.len / LANES)
            + indices.sum::<usize>()
    }

    #[inline(always)]
    pub(crate) fn uniform_constant(&self, k: usize) -> Option<f64> {
        (self.constants[k].1 == UNIFORM).then_some(self.constants[k].0)
    }

    #[inline(always)]
    pub(crate) fn uniform_index(&self, k: usize) -> Option<u32> {
        (self.indices[k].1 == UNIFORM).then_some(self.indices[k].0)
    }

    /// Where each finished strip of a column is, unless it is uniform.
    #[inline(always)]
    pub(crate) fn places(&self, k: usize) -> Option<&[u32]> {
        Some(
            &self
                .varying_constants
                .get(self.constants[k].1 as usize)?
                .places,
        )
    }

    /// The finished strips of a column, unless it is uniform.
    #[inline(always)]
    pub(crate) fn runs(&self, k: usize) -> Option<&IndexTable> {
        Some(&self.varying_indices.get(self.indices[k].1 as usize)?.table)
    }

    #[inline(always)]
    pub(crate) fn constant(&self, k: usize, instance: u32, pool: &StripPool) -> f64 {
        let (first, number) = self.constants[k];
        let Some(column) = self.varying_constants.get(number as usize) else {
            return first;
        };
        let place = column.places.get(instance as usize / LANES);
        place.map_or(&column.open, |&place| &pool.strips()[place as usize])
            [instance as usize % LANES]
    }

    #[inline(always)]
    pub(crate) fn index(&self, k: usize, instance: u32) -> u32 {
        let (first, number) = self.indices[k];
        let Some(column) = self.varying_indices.get(number as usize) else {
            return first;
        };
        let (strip, lane) = (instance as usize / LANES, instance as usize % LANES);
        match strip < column.table.strips() {
            true => column.table.entry(strip, lane),
            false => column.open[lane],
        }
    }

    /// Whether two columns of indices are the same. The table must be [finished](Self::finish).
    pub(crate) fn have_same_indices(&self, j: usize, k: usize) -> bool {
        match (self.runs(j), self.runs(k)) {
            (None, None) => self.indices[j] == self.indices[k],
            (first, second) => first == second,
        }
    }

    /// The strip that is being filled. From now on the column has an entry for each instance.
    #[inline(always)]
    pub(crate) fn open_constants(&mut self, k: usize, pool: &mut StripPool) -> &mut [f64; LANES] {
        if self.constants[k].1 == UNIFORM {
            self.vary_constant(k, pool);
        }
        &mut self.varying_constants[self.constants[k].1 as usize].open
    }

    #[inline(always)]
    pub(crate) fn open_indices(&mut self, k: usize) -> &mut [u32; LANES] {
        if self.indices[k].1 == UNIFORM {
            self.vary_index(k);
        }
        &mut self.varying_indices[self.indices[k].1 as usize].open
    }

    #[cold]
    fn vary_constant(&mut self, k: usize, pool: &mut StripPool) {
        let first = self.constants[k].0;
        let mut column = ConstantColumn {
            open: [first; LANES],
            places: memory::empty(),
            first,
            plain_place: None,
        };
        if self.len >= LANES {
            column.places = memory::filled(column.plain_place(pool), self.len / LANES);
        }
        self.constants[k].1 = self.varying_constants.len() as u32;
        self.varying_constants.push(column);
    }

    #[cold]
    fn vary_index(&mut self, k: usize) {
        let (first, mut table) = (self.indices[k].0, IndexTable::new(1));
        (0..self.len / LANES).for_each(|_| table.push_run(IndexRun::Same(first)));
        self.indices[k].1 = self.varying_indices.len() as u32;
        let open = [first; LANES];
        self.varying_indices.push(IndexColumn { open, table });
    }

    /// Takes in so many more lanes of the open strips, whose entries have been written.
    #[inline(always)]
    pub(crate) fn advance(&mut self, lanes: usize, pool: &mut StripPool) {
        self.len += lanes;
        if self.len.is_multiple_of(LANES) {
            self.store_open(pool);
        }
    }

    fn store_open(&mut self, pool: &mut StripPool) {
        (self.varying_constants.iter_mut()).for_each(|column| column.store(None, pool));
        (self.varying_indices.iter_mut()).for_each(|column| column.table.push(&column.open));
    }

    /// Stores the last strip. Its spare lanes repeat the last instance, which keeps them in every domain.
    pub(crate) fn finish(&mut self, pool: &mut StripPool) {
        let Some(last) = (self.len % LANES).checked_sub(1) else {
            return;
        };
        for ConstantColumn { open, .. } in &mut self.varying_constants {
            let value = open[last];
            open[last..].fill(value);
        }
        for IndexColumn { open, .. } in &mut self.varying_indices {
            let index = open[last];
            open[last..].fill(index);
        }
        self.store_open(pool);
    }

    /// How many instances [`Self::put_constants`] can take, short of a whole strip.
    pub(crate) fn room(&self) -> usize {
        LANES - self.len % LANES
    }

    /// Writes the entries of some new instances, which are these `lanes` of what is given. They are a
    /// whole strip, which goes before the open one, or they fit the [room](Self::room).
    #[inline(always)]
    pub(crate) fn put_constants(
        &mut self,
        k: usize,
        (given, lanes): (ConstantLanes<'_>, Range<usize>),
        pool: &mut StripPool,
    ) {
        if let Some(first) = self.uniform_constant(k) {
            let is_same = match given {
                ConstantLanes::Same(value) => value.to_bits() == first.to_bits(),
                ConstantLanes::Stored(place) => {
                    are_all(&pool.strips()[place as usize][lanes.clone()], first)
                }
                ConstantLanes::Listed(values) => are_all(&values[lanes.clone()], first),
            };
            if is_same {
                return;
            }
            self.vary_constant(k, pool);
        }
        let column = &mut self.varying_constants[self.constants[k].1 as usize];
        let open = self.len % LANES..self.len % LANES + lanes.len();
        match (given, lanes.len() == LANES) {
            (ConstantLanes::Stored(place), true) => memory::push(&mut column.places, place),
            (ConstantLanes::Listed(values), true) => column.store(Some(values), pool),
            (ConstantLanes::Same(value), true) => column.store(Some(&[value; LANES]), pool),
            (ConstantLanes::Stored(place), false) => {
                column.open[open].copy_from_slice(&pool.strips()[place as usize][lanes])
            }
            (ConstantLanes::Listed(values), false) => {
                column.open[open].copy_from_slice(&values[lanes])
            }
            (ConstantLanes::Same(value), false) => column.open[open].fill(value),
        }
    }

    /// The same for a column of indices.
    #[inline(always)]
    pub(crate) fn put_indices(&mut self, k: usize, (given, lanes): (IndexLanes<'_>, Range<usize>)) {
        if let Some(first) = self.uniform_index(k) {
            let is_same = match given {
                IndexLanes::Same(index) => index == first,
                IndexLanes::Listed(indices, _) => {
                    indices[lanes.clone()].iter().all(|&i| i == first)
                }
            };
            if is_same {
                return;
            }
            self.vary_index(k);
        }
        let column = &mut self.varying_indices[self.indices[k].1 as usize];
        let open = self.len % LANES..self.len % LANES + lanes.len();
        match (given, lanes.len() == LANES) {
            (IndexLanes::Same(index), true) => column.table.push_run(IndexRun::Same(index)),
            (IndexLanes::Listed(indices, None | Some(IndexRun::Listed(_))), true) => {
                column.table.push(indices)
            }
            (IndexLanes::Listed(_, Some(run)), true) => column.table.push_run(run),
            (IndexLanes::Same(index), false) => column.open[open].fill(index),
            (IndexLanes::Listed(indices, _), false) => {
                column.open[open].copy_from_slice(&indices[lanes])
            }
        }
    }

    /// Takes in so many instances, once they have been put in every column.
    pub(crate) fn commit(&mut self, lanes: usize, pool: &mut StripPool) {
        match lanes {
            LANES => self.len += LANES,
            _ => self.advance(lanes, pool),
        }
    }

    /// A table of the same instances with other columns.
    pub(crate) fn rearranged(
        &self,
        constants: &[ColumnSource<f64>],
        indices: &[ColumnSource<u32>],
    ) -> Self {
        let (constants, varying_constants) =
            copy_columns(constants, (&self.constants, &self.varying_constants));
        let (indices, varying_indices) =
            copy_columns(indices, (&self.indices, &self.varying_indices));
        Self {
            len: self.len,
            constants,
            indices,
            varying_constants,
            varying_indices,
        }
    }

    /// Sorts the columns of indices, and returns the old number of each.
    pub(crate) fn put_uniform_indices_last(&mut self) -> Buffer<usize> {
        let mut order = memory::collect(0..self.indices.len());
        order.sort_by_key(|&k| self.indices[k].1 == UNIFORM);
        self.indices = memory::collect(order.iter().map(|&k| self.indices[k]));
        order
    }

    /// The columns of indices, once the uniform ones are last.
    pub(crate) fn index_table(&self) -> IndexTable {
        let mut varying = memory::empty();
        varying.extend((0..self.indices.len()).filter_map(|k| self.runs(k)));
        let shared = self.indices[varying.len()..].iter().map(|own| own.0);
        IndexTable::side_by_side(&varying, memory::collect(shared))
    }
}
