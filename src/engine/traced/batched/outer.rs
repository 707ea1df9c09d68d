//! The entries of the batches' terms, and the outer products of those that involve a row.

use std::collections::HashMap;

use super::super::assembly::{Products, Vector};
use super::super::tally::Tally;
use super::batch::Batch;
use super::layer::{Gradients, Layer};
use super::places::LANES;
use super::template::Entry;
use super::terms::Terms;
use crate::memory::{self, Buffer};

/// Visits each block's `entries`, as the places of their first inputs and of their second.
pub(super) fn for_each_entry(
    batch: &Batch,
    entries: &[Entry],
    mut visit: impl FnMut(Entry, &[u32], &[u32]),
) {
    let mut places = vec![[0; LANES]; batch.template.inputs.len()];
    for (block, len) in batch.blocks().filter(|_| !entries.is_empty()) {
        for (k, room) in places.iter_mut().enumerate() {
            batch.inputs.column(block, k).expand(len, room);
        }
        for &(j, k) in entries {
            visit((j, k), &places[j][..len], &places[k][..len]);
        }
    }
}

/// A batch's entries of two variables, and its others.
pub(super) fn entries_of(batch: &Batch) -> (&[Entry], &[Entry]) {
    (batch.template.entries).split_at(batch.template.variable_entries)
}

/// Visits the product of each entry with a row, in the order of a pass, as the names that
/// [`Gradients::of`] takes.
fn for_each_pair(terms: &Terms, mut visit: impl FnMut((u32, u32))) {
    for batch in &terms.batches {
        let first = |k: usize| u32::from(batch.template.inputs[k].is_row) * terms.variables as u32;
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
        let mut rows: Vec<usize> = entries_of(batch)
            .1
            .iter()
            .flat_map(|&(j, k)| [j, k])
            .collect();
        rows.retain(|&k| batch.template.inputs[k].is_row);
        rows.sort_unstable();
        rows.dedup();
        batch.len * rows.len()
    };
    let (rows, uses) = (
        terms.layer.len(),
        terms.batches.iter().map(row_uses).sum::<usize>(),
    );
    if uses <= rows + rows / 2 {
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

pub(super) fn tally(terms: &Terms) -> Tally {
    let (mut tally, size) = (Tally::default(), terms.variables);
    let length = |name: u32| {
        (name as usize)
            .checked_sub(size)
            .map_or(1, |row| terms.layer.row_len(row))
    };
    for_each_product(terms, |(a, b)| {
        tally.add(size, length(a), length(b), a == b)
    });
    tally
}

pub(super) struct Outer {
    pairs: Buffer<(u32, u32)>,
    /// The product of each entry, if some have the same.
    numbers: Option<Buffer<u32>>,
    gradients: Gradients,
}

impl Outer {
    pub(super) fn new(terms: &Terms) -> Self {
        let mut pairs = memory::empty();
        let numbers = for_each_product(terms, |pair| memory::push(&mut pairs, pair));
        let gradients = Gradients::new(&terms.layer);
        Self {
            pairs,
            numbers,
            gradients,
        }
    }

    /// The number of products.
    pub(super) fn len(&self) -> usize {
        self.pairs.len()
    }

    /// Adds the lanes of an entry to their products' factors. `done` entries came before.
    pub(super) fn add(&self, done: usize, (j, k): Entry, lanes: &[f64], factors: &mut [f64]) {
        for (entry, c) in (done..).zip(lanes) {
            let number = (self.numbers.as_ref()).map_or(entry, |numbers| numbers[entry] as usize);
            // Two inputs that are one row make a square of a mixed product.
            let (a, b) = self.pairs[number];
            factors[number] += if j != k && a == b { 2.0 * c } else { *c };
        }
    }
}

impl Products for (&Outer, &Layer, &[f64]) {
    fn pairs(&self) -> &[(u32, u32)] {
        &self.0.pairs
    }

    fn factors(&self) -> &[f64] {
        self.2
    }

    #[inline(always)]
    fn vector(&self, name: u32) -> Vector<'_> {
        self.0.gradients.of(self.1, name)
    }
}
