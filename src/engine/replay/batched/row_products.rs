//! The entries of the batches' terms, and the outer products of those that involve a row.

use std::collections::HashMap;

use super::batch::Batch;
use super::template::InputPair;
use super::terms::Terms;
use crate::engine::replay::fused::LANES;
use crate::engine::replay::hessian::{EntryCount, Products, SparseVector};
use crate::engine::replay::linear::LinearLayer;
use crate::runtime::memory::{self, Buffer};

/// With more uses of each row than this, terms share rows, and their products are merged.
const SHARED_USES: f64 = 1.5;

/// Visits each strip's `entries`, as the indices of their first inputs and of their second.
pub(super) fn for_each_entry(
    batch: &Batch,
    entries: &[InputPair],
    mut visit: impl FnMut(InputPair, &[u32], &[u32]),
) {
    if entries.is_empty() {
        return;
    }
    let (streams, mut indices) = (
        &batch.streams,
        vec![[0; LANES]; batch.template().inputs.len()],
    );
    for strip in 0..streams.strips() {
        for (k, indices) in indices.iter_mut().enumerate() {
            *indices = streams.inputs.expand(strip, k);
        }
        let len = streams.strip_len(strip);
        for &(j, k) in entries {
            visit((j, k), &indices[j][..len], &indices[k][..len]);
        }
    }
}

/// A batch's entries of two variables, and its others.
pub(super) fn entries_of(batch: &Batch) -> (&[InputPair], &[InputPair]) {
    (batch.template().entries).split_at(batch.template().variable_entries)
}

/// Visits the two vectors of each entry with a row, in the order of a pass. Names below d are
/// the variables, and d + k is row k.
fn for_each_pair(terms: &Terms, mut visit: impl FnMut((u32, u32))) {
    for batch in &terms.batches {
        let first =
            |k: usize| u32::from(batch.template().inputs[k].is_row) * terms.variables as u32;
        for_each_entry(batch, entries_of(batch).1, |(j, k), a, b| {
            let (j, k) = (first(j), first(k));
            a.iter().zip(b).for_each(|(a, b)| visit((j + a, k + b)));
        });
    }
}

/// Visits the products once each where terms share rows, as those of a group do, and returns
/// the number of each entry's product. Elsewhere, each entry has a product of its own.
fn for_each_product(terms: &Terms, mut visit: impl FnMut((u32, u32))) -> Option<Buffer<u32>> {
    let row_uses = |batch: &Batch| {
        let is_read = |k: usize| entries_of(batch).1.iter().any(|&(a, b)| a == k || b == k);
        let inputs = batch.template().inputs.iter().enumerate();
        batch.streams.len
            * inputs
                .filter(|&(k, input)| input.is_row && is_read(k))
                .count()
    };
    let uses: usize = terms.batches.iter().map(row_uses).sum();
    if uses as f64 <= SHARED_USES * terms.layer.len() as f64 {
        for_each_pair(terms, visit);
        return None;
    }
    let (mut known, mut numbers) = (HashMap::new(), memory::empty());
    for_each_pair(terms, |pair| {
        let next = known.len() as u32;
        let number = *known.entry(pair).or_insert_with(|| {
            visit(pair);
            next
        });
        memory::push(&mut numbers, number);
    });
    Some(numbers)
}

pub(super) fn count(terms: &Terms) -> EntryCount {
    let direct = |batch: &Batch| (batch.streams.len * batch.template().variable_entries) as f64;
    let mut count = EntryCount::new(terms.variables, terms.batches.iter().map(direct).sum());
    let length = |name: u32| {
        let row = (name as usize).checked_sub(terms.variables);
        row.map_or(1, |row| terms.layer.store.rows[row].range().len())
    };
    for_each_product(terms, |(a, b)| count.add(length(a), length(b), a == b));
    count
}

pub(super) struct RowProducts {
    pub(super) pairs: Buffer<(u32, u32)>,
    /// The product of each entry, if some have the same.
    numbers: Option<Buffer<u32>>,
    /// Where each row's gradient starts and ends, and whether in the copies.
    ranges: Buffer<(u32, u32, bool)>,
    /// Each variable's unit vector, and then sorted copies of the rows that need one.
    indices: Buffer<u32>,
    entries: Buffer<f64>,
}

impl RowProducts {
    pub(super) fn new(terms: &Terms) -> Self {
        let (mut pairs, one) = (memory::empty(), terms.variables as u32);
        let numbers = for_each_product(terms, |pair| memory::push(&mut pairs, pair));
        let (mut indices, mut entries) =
            (memory::collect(0..one), memory::filled(1.0, one as usize));
        let range = |row: usize| {
            if let Some(own) = terms.layer.gradient_in_place(row) {
                return (own.start, own.end, false);
            }
            let (sources, coefficients) = terms.layer.store.terms(row);
            let terms = sources.iter().copied().zip(coefficients.iter().copied());
            let mut terms: Vec<(u32, f64)> = terms.filter(|term| term.0 != one).collect();
            terms.sort_by_key(|term| term.0);
            let start = indices.len() as u32;
            for same in terms.chunk_by(|a, b| a.0 == b.0) {
                memory::push(&mut indices, same[0].0);
                memory::push(&mut entries, same.iter().map(|term| term.1).sum());
            }
            (start, indices.len() as u32, true)
        };
        let ranges = memory::collect((0..terms.layer.len()).map(range));
        Self {
            pairs,
            numbers,
            ranges,
            indices,
            entries,
        }
    }

    /// Adds the lanes of an entry to their products' factors. `done` entries came before.
    pub(super) fn add(&self, done: usize, (j, k): InputPair, lanes: &[f64], factors: &mut [f64]) {
        for (entry, c) in (done..).zip(lanes) {
            let number = (self.numbers.as_ref()).map_or(entry, |numbers| numbers[entry] as usize);
            // Two inputs that are one row make a square of a mixed product.
            let (a, b) = self.pairs[number];
            factors[number] += if j != k && a == b { 2.0 * c } else { *c };
        }
    }
}

impl Products for (&RowProducts, &LinearLayer, &[f64]) {
    fn pairs(&self) -> &[(u32, u32)] {
        &self.0.pairs
    }

    fn factors(&self) -> &[f64] {
        self.2
    }

    #[inline(always)]
    fn vector(&self, name: u32) -> SparseVector<'_> {
        let (
            own,
            LinearLayer {
                variables, store, ..
            },
            _,
        ) = self;
        let row = (name as usize).checked_sub(*variables);
        let (start, end, copied) = row.map_or((name, name + 1, true), |row| own.ranges[row]);
        let (indices, entries) = if copied {
            (&own.indices, &own.entries)
        } else {
            (&store.sources, &store.coefficients)
        };
        let range = start as usize..end as usize;
        SparseVector {
            indices: &indices[range.clone()],
            entries: &entries[range],
        }
    }
}
