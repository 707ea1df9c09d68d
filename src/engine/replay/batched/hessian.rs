//! The full Hessian of some batches, and what it costs.
//!
//! A term's entry for two variables goes straight to its place in H. One that involves a
//! row of the linear layer is the factor of an outer product.

use std::cell::OnceCell;

use super::batch::Batch;
use super::derive::{NonFinite, Quantity, zeroing_if_needed};
use super::indices::{IndexTable, LANES};
use super::row_products::{self, RowProducts, entries_of, for_each_entry};
use super::terms::{Inputs, Terms, scatter};
use crate::cost::{BatchSize, Costs, ThinIterations, lane};
use crate::deadline;
use crate::engine::replay::hessian::{self, EntryCount, HessianPlan, HessianTerms};
use crate::error::Error;
use crate::linalg::vector::{all_finite, make_finite};
use crate::linalg::{Pattern, Symmetric};
use crate::memory::{self, Buffer};
use crate::subspace::{Matrix, Model};

/// Where a batch's entries of two variables lie in H.
struct Positions {
    places: IndexTable,
    /// Whether two inputs are one variable in some instance. Their entry then counts twice.
    coincide: bool,
}

impl Positions {
    fn new(batch: &Batch, pattern: &Pattern) -> Self {
        let entries = entries_of(batch).0;
        let (mut places, mut coincide) = (IndexTable::new(entries.len()), false);
        let mut room = [0; LANES];
        for_each_entry(batch, entries, |(j, k), a, b| {
            pattern.locate(a, b, &mut room[..a.len()]);
            places.push(&room[..a.len()]);
            coincide |= j != k && a.iter().zip(b).fold(false, |any, (a, b)| any | (a == b));
        });
        Self { places, coincide }
    }

    fn add(&self, batch: &Batch, block: usize, outputs: &[&[f64]], values: &mut [f64]) {
        for (entry, (&(j, k), lanes)) in entries_of(batch).0.iter().zip(outputs).enumerate() {
            let positions = self.places.column(block, entry);
            positions.scatter(lanes, values);
            if self.coincide && j != k {
                let mut rooms = [[0; LANES]; 2];
                for (input, room) in [j, k].into_iter().zip(&mut rooms) {
                    batch.inputs.column(block, input).expand(lanes.len(), room);
                }
                let same = rooms[0].iter().zip(&rooms[1]).zip(*lanes);
                let again: Vec<f64> = same
                    .map(|((a, b), &c)| if a == b { c } else { 0.0 })
                    .collect();
                positions.scatter(&again, values);
            }
        }
    }
}

/// The analyses of some batches, each made when it is first needed.
pub(super) struct BatchedHessian {
    pub(super) plan: HessianPlan,
    count: OnceCell<EntryCount>,
    products: OnceCell<Option<RowProducts>>,
    positions: OnceCell<Vec<Positions>>,
}

impl HessianTerms for (&BatchedHessian, &Terms) {
    fn count(&self) -> &EntryCount {
        self.0.count.get_or_init(|| row_products::count(self.1))
    }

    fn direct_entries(&self, visit: &mut dyn FnMut(&[u32], &[u32])) {
        for batch in &self.1.batches {
            let mut mixed = entries_of(batch).0.to_vec();
            mixed.retain(|(j, k)| j != k);
            for_each_entry(batch, &mixed, |_, a, b| visit(a, b));
        }
    }

    fn product_entries(&self) -> [Buffer<u32>; 2] {
        match self.0.products(self.1) {
            Some(products) => hessian::entries(&(products, &self.1.layer, &[][..])),
            None => [memory::empty(), memory::empty()],
        }
    }
}

fn is_wide(terms: &Terms) -> bool {
    terms.batches.iter().any(|batch| batch.template.is_wide)
}

/// The matrix from its products with the unit vectors.
fn by_products(terms: &Terms, at: &Inputs, matrix: Matrix) -> Result<Model, Error> {
    let size = terms.variables;
    terms.workers.check_hessian(size)?;
    let mut hessian = Symmetric::zeros(size);
    for (i, row) in hessian.values.chunks_mut(size).enumerate() {
        deadline::poll();
        let unit: Vec<f64> = (0..size).map(|j| f64::from(j == i)).collect();
        row[..=i].copy_from_slice(&terms.product(at, &unit, matrix)[..=i]);
    }
    Ok(Model {
        gradient: terms.gradient(at),
        hessian,
    })
}

impl BatchedHessian {
    pub(super) fn new(previous: Option<Pattern>) -> Self {
        let (count, products, positions) = Default::default();
        Self {
            plan: HessianPlan::new(previous),
            count,
            products,
            positions,
        }
    }

    fn products(&self, terms: &Terms) -> Option<&RowProducts> {
        let list = || ((self, terms).count().in_products > 0.0).then(|| RowProducts::new(terms));
        self.products.get_or_init(list).as_ref()
    }

    pub(super) fn costs(&self, terms: &Terms, budget: ThinIterations) -> Costs {
        let total = |each: fn(&Batch) -> f64| -> f64 {
            terms.batches.iter().map(|b| b.len as f64 * each(b)).sum()
        };
        let size = BatchSize {
            variables: terms.variables as f64,
            rows: terms.layer.len() as f64,
            layer: terms.layer.cost(),
            values: total(|batch| batch.code(Quantity::Value, NonFinite::Propagate).cost),
            inputs: total(|batch| batch.template.inputs.len() as f64),
            second_partials: total(|batch| {
                batch.template.second_partials(Matrix::Hessian).count() as f64
            }),
        };
        let mut costs = size.thin();
        if is_wide(terms) {
            // A product with H takes about two gradients.
            costs =
                costs.with_dense_hessian(terms.variables, 2.0 * size.variables * costs.gradient);
        } else {
            let count = *(self, terms).count();
            costs = self.plan.costs(
                &(self, terms),
                costs,
                count.dense_cost + count.direct,
                budget,
            );
            costs.full += lane::ARITHMETIC * total(|batch| batch.template.products as f64);
        }
        costs.with_recording(terms.has_guards(), BatchSize::RECORDING)
    }

    /// g and a matrix, in one pass.
    pub(super) fn model(&self, terms: &Terms, at: &Inputs, matrix: Matrix) -> Result<Model, Error> {
        if is_wide(terms) {
            return by_products(terms, at, matrix);
        }
        let (dense, sparse) = (
            Pattern::dense(terms.variables),
            self.plan.sparse(&(self, terms)),
        );
        if sparse.is_none() {
            terms.workers.check_hessian(terms.variables)?;
        }
        let assemble =
            |non_finite| self.assemble(terms, at, sparse.unwrap_or(&dense), matrix, non_finite);
        let check = |model: &mut Model| {
            make_finite(&mut model.hessian.values) && all_finite(&model.gradient)
        };
        Ok(zeroing_if_needed(assemble, check))
    }

    fn assemble(
        &self,
        terms: &Terms,
        at: &Inputs,
        pattern: &Pattern,
        matrix: Matrix,
        non_finite: NonFinite,
    ) -> Model {
        let locate = |batch| Positions::new(batch, pattern);
        let positions = (self.positions).get_or_init(|| terms.batches.iter().map(locate).collect());
        let (mut hessian, mut sums, products) =
            (pattern.zeros(), terms.zeros(), self.products(terms));
        let (mut factors, mut done) = (memory::zeros(products.map_or(0, |p| p.pairs.len())), 0);
        let sources = [at.sources()];
        for (batch, positions) in terms.batches.iter().zip(positions) {
            let (direct, others) = entries_of(batch);
            let pass = terms.pass(batch, &sources, Quantity::Model(matrix), non_finite);
            pass.for_each(&mut |block, outputs| {
                let (slopes, entries) = outputs.split_at(batch.template.inputs.len());
                scatter(batch, block, slopes, &mut sums);
                positions.add(batch, block, entries, &mut hessian.values);
                let Some(products) = products else { return };
                for (&entry, lanes) in others.iter().zip(&entries[direct.len()..]) {
                    products.add(done, entry, lanes, &mut factors);
                    done += lanes.len();
                }
            });
        }
        if let Some(products) = products {
            let products = (products, &terms.layer, &factors[..]);
            self.plan.add_products(
                &products,
                (self, terms).count(),
                &terms.workers,
                &mut hessian,
            );
        }
        Model {
            gradient: terms.pull(sums),
            hessian,
        }
    }
}
