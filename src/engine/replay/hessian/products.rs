//! Sums outer products of sparse vectors into the full Hessian.

use std::ops::Range;

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, MatMut, MatRef, Par};
use rustc_hash::FxHashMap;

use crate::linalg::Symmetric;
use crate::linalg::vector::add_scaled;
use crate::runtime::cost::{MultiplyAdds, assembly};
use crate::runtime::deadline;
use crate::runtime::memory::{self, Buffer};
use crate::runtime::workers::{MOST_PARTIAL_SUMS, Workers};

/// Long vectors are collected this many at a time for one matrix product.
const PANEL: usize = 128;

/// The work that is worth a thread's task, and that for each entry of the matrix of its own into
/// which every task but the first sums.
const TASK_COST: MultiplyAdds = 500_000.0;
const TASK_COST_PER_ENTRY: MultiplyAdds = 16.0;

/// From so many entries on, a product is worth looking up among the earlier ones. Those of one term mostly repeat.
const LONG_PRODUCT: usize = 16;

/// Past this size, those matrices would take too much memory.
const LARGEST_SHARED: usize = 2048;

/// A sparse vector with rising indices.
#[derive(Clone, Copy)]
pub(crate) struct SparseVector<'a> {
    pub(crate) indices: &'a [u32],
    pub(crate) entries: &'a [f64],
}

/// The matrix Σ c·a·aᵀ over the pairs (a, a) + Σ c·(a·bᵀ + b·aᵀ) over the other pairs.
pub(crate) trait Products: Sync {
    /// The names of each product's vectors.
    fn pairs(&self) -> &[(u32, u32)];

    /// The c of each product.
    fn factors(&self) -> &[f64];

    fn vector(&self, name: u32) -> SparseVector<'_>;
}

/// The number of entries that a product adds to the lower triangle.
pub(super) fn entry_count(a: usize, b: usize, square: bool) -> f64 {
    if square {
        a as f64 * (a as f64 + 1.0) / 2.0
    } else {
        a as f64 * b as f64
    }
}

/// The rows and the columns of the products' entries, in the order in which [`add_sparse`] adds them.
pub(crate) struct ProductEntries {
    pub(crate) rows: Buffer<u32>,
    pub(crate) columns: Buffer<u32>,
    /// The long products that have the places of an earlier one, and where those begin. They are not listed again.
    pub(crate) repeats: Vec<[u32; 2]>,
}

impl ProductEntries {
    pub(crate) fn none() -> Self {
        Self {
            rows: memory::empty(),
            columns: memory::empty(),
            repeats: Vec::new(),
        }
    }

    pub(crate) fn of(products: &impl Products) -> Self {
        let (mut entries, mut known) = (Self::none(), FxHashMap::default());
        for (k, &(a, b)) in (0..).zip(products.pairs()) {
            let [left, right] = [a, b].map(|name| products.vector(name).indices);
            if left.len() * right.len() >= LONG_PRODUCT {
                let next = entries.rows.len() as u32;
                let start = *known.entry((left, right, a == b)).or_insert(next);
                if start != next {
                    entries.repeats.push([k, start]);
                    continue;
                }
            }
            for (p, &i) in left.iter().enumerate() {
                let partners = if a == b { &right[..=p] } else { right };
                memory::extend(&mut entries.rows, partners.iter().map(|_| i));
                memory::extend(&mut entries.columns, partners.iter().copied());
            }
        }
        entries
    }
}

/// Visits the entries of one product as (row, column, value), row ≥ column.
#[inline(always)]
fn for_each_entry(
    a: SparseVector<'_>,
    b: Option<SparseVector<'_>>,
    factor: f64,
    mut add: impl FnMut(usize, usize, f64),
) {
    for (p, (&i, entry)) in a.indices.iter().zip(a.entries).enumerate() {
        let (i, left) = (i as usize, factor * entry);
        match b {
            None => {
                for (&j, right) in a.indices[..=p].iter().zip(a.entries) {
                    add(i, j as usize, left * right);
                }
            }
            Some(b) => {
                for (&j, right) in b.indices.iter().zip(b.entries) {
                    let j = j as usize;
                    add(
                        i.max(j),
                        i.min(j),
                        if i == j {
                            2.0 * left * right
                        } else {
                            left * right
                        },
                    );
                }
            }
        }
    }
}

/// Adds the products to a matrix that has their [`ProductEntries`] at `positions`, but for the `repeats`.
pub(crate) fn add_sparse(
    products: &impl Products,
    (positions, mut repeats): (&[u32], &[[u32; 2]]),
    hessian: &mut Symmetric,
) {
    let (mut listed, values) = (positions.iter(), &mut hessian.values[..]);
    for (k, (&(a, b), &c)) in (0..).zip(products.pairs().iter().zip(products.factors())) {
        let (vector, other) = (products.vector(a), (a != b).then(|| products.vector(b)));
        if let [[repeat, start], rest @ ..] = repeats
            && *repeat == k
        {
            add_product(
                vector,
                other,
                c,
                &mut positions[*start as usize..].iter(),
                values,
            );
            repeats = rest;
        } else {
            add_product(vector, other, c, &mut listed, values);
        }
    }
}

#[inline(always)]
fn add_product(
    a: SparseVector<'_>,
    b: Option<SparseVector<'_>>,
    c: f64,
    positions: &mut std::slice::Iter<'_, u32>,
    values: &mut [f64],
) {
    if let Some(b) = b {
        for (&i, entry) in a.indices.iter().zip(a.entries) {
            let (own, rest) = positions.as_slice().split_at(b.indices.len());
            let (left, others) = (c * entry, b.indices.iter().zip(b.entries));
            for (&position, (&j, right)) in own.iter().zip(others) {
                values[position as usize] += if i == j { 2.0 * left } else { left } * right;
            }
            *positions = rest.iter();
        }
        return;
    }
    let mut add = |value: f64| {
        if let Some(&position) = positions.next() {
            values[position as usize] += value;
        }
    };
    match *a.entries {
        [p] => add(c * p * p),
        [p, q] => [c * p * p, c * q * p, c * q * q]
            .into_iter()
            .for_each(&mut add),
        _ => for_each_entry(a, None, c, |_, _, value| add(value)),
    }
}

/// Adds the products to a dense matrix. Their `cost` sets the number of tasks.
pub(super) fn add_dense(
    products: &impl Products,
    cost: MultiplyAdds,
    workers: &Workers,
    hessian: &mut Symmetric,
) {
    let (size, count) = (hessian.size(), products.pairs().len());
    let tasks = (cost / (TASK_COST + TASK_COST_PER_ENTRY * (size * size) as f64)) as usize;
    let most = if size > LARGEST_SHARED {
        1
    } else {
        MOST_PARTIAL_SUMS
    };
    let tasks = 1 << tasks.clamp(1, most).ilog2();
    let share = |task: usize| count * task / tasks..count * (task + 1) / tasks;
    let targets = std::iter::once(Some(&mut *hessian)).chain(std::iter::repeat_with(|| None));
    let tasks = (0..tasks).map(share).zip(targets).collect();
    let parts = workers.map(tasks, |(range, target)| {
        let mut own = Symmetric::zeros(if target.is_some() { 0 } else { size });
        add_dense_part(products, range, target.unwrap_or(&mut own));
        own
    });
    for part in &parts[1..] {
        add_scaled(&mut hessian.values, 1.0, &part.values);
    }
}

fn add_dense_part(products: &impl Products, range: Range<usize>, hessian: &mut Symmetric) {
    let (size, mut panels) = (hessian.size(), Panels::default());
    let panel_costs = [assembly::panel(size, false), assembly::panel(size, true)];
    for (&(a, b), &factor) in products.pairs()[range.clone()]
        .iter()
        .zip(&products.factors()[range])
    {
        let (square, a, b) = (a == b, products.vector(a), products.vector(b));
        if factor == 0.0 {
            continue;
        }
        if entry_count(a.indices.len(), b.indices.len(), square) > panel_costs[usize::from(square)]
        {
            panels.push(hessian, factor, a, b);
            if !square {
                panels.push(hessian, factor, b, a);
            }
        } else if square {
            add_square(hessian, factor, a);
        } else {
            for_each_entry(a, Some(b), factor, |i, j, value| {
                hessian.values[i * size + j] += value
            });
        }
    }
    panels.flush(hessian);
}

/// Adds c·a·aᵀ two rows at a time, which halves the loads and the loop exits.
#[inline]
fn add_square(hessian: &mut Symmetric, factor: f64, a: SparseVector<'_>) {
    let (size, SparseVector { indices, entries }) = (hessian.size(), a);
    let odd = indices.len() % 2;
    if odd == 1 {
        hessian.values[indices[0] as usize * (size + 1)] += factor * entries[0] * entries[0];
    }
    for p in (odd..indices.len()).step_by(2) {
        let (i, k) = (indices[p] as usize, indices[p + 1] as usize);
        let (upper, lower) = hessian.values.split_at_mut(k * size);
        let (upper, lower) = (&mut upper[i * size..][..size], &mut lower[..size]);
        let (first, second) = (factor * entries[p], factor * entries[p + 1]);
        for (&j, entry) in indices[..=p].iter().zip(entries) {
            upper[j as usize] += first * entry;
            lower[j as usize] += second * entry;
        }
        lower[k] += second * entries[p + 1];
    }
}

/// Dense copies of the vectors of some products c·a·bᵀ: c·a on the left, b on the right.
#[derive(Default)]
struct Panels {
    left: Vec<f64>,
    right: Vec<f64>,
}

impl Panels {
    fn push(
        &mut self,
        hessian: &mut Symmetric,
        factor: f64,
        a: SparseVector<'_>,
        b: SparseVector<'_>,
    ) {
        let size = hessian.size();
        for (panel, vector, c) in [(&mut self.left, a, factor), (&mut self.right, b, 1.0)] {
            if vector.indices.len() == size {
                panel.extend(vector.entries.iter().map(|entry| c * entry));
            } else {
                let start = panel.len();
                panel.resize(start + size, 0.0);
                for (&i, entry) in vector.indices.iter().zip(vector.entries) {
                    panel[start + i as usize] = c * entry;
                }
            }
        }
        if self.left.len() == PANEL * size {
            self.flush(hessian);
        }
    }

    fn flush(&mut self, hessian: &mut Symmetric) {
        let size = hessian.size();
        let count = self.left.len() / size;
        if count == 0 {
            return;
        }
        deadline::poll();
        // Read by columns, the stored lower triangle is the upper one of the transpose.
        matmul(
            MatMut::from_column_major_slice_mut(&mut hessian.values, size, size),
            BlockStructure::TriangularUpper,
            Accum::Add,
            MatRef::from_column_major_slice(&self.right, size, count),
            BlockStructure::Rectangular,
            MatRef::from_column_major_slice(&self.left, size, count).transpose(),
            BlockStructure::Rectangular,
            1.0,
            Par::Seq,
        );
        self.left.clear();
        self.right.clear();
    }
}
