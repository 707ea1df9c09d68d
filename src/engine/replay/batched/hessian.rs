//! The full Hessian of some batches, and what it costs.
//!
//! A term's entry for two variables goes straight to its place in H. One that involves a
//! row of the linear layer is the factor of an outer product.

use std::cell::OnceCell;

use super::batch::Batch;
use super::quantity::{NonFinite, Quantity, zeroing_if_needed};
use super::row_products::{self, RowProducts, entries_of, for_each_entry};
use super::terms::{Inputs, Terms};
use crate::engine::replay::fused::{LANES, Places, Sinks, Strip};
use crate::engine::replay::hessian::{
    EntryCount, HessianPlan, HessianTerms, ProductEntries, Prospect,
};
use crate::engine::strips::IndexTable;
use crate::error::Error;
use crate::linalg::vector::{all_finite, make_finite};
use crate::linalg::{Pattern, Symmetric};
use crate::oracle::{Matrix, Model};
use crate::runtime::cost::{BatchSize, Costs, MultiplyAdds, ThinIterations, assembly, lane};
use crate::runtime::deadline;
use crate::runtime::memory::{self, Buffer};

/// Where a batch's entries of two variables lie in H.
struct Positions {
    places: Places,
    /// Whether two inputs are one variable in some instance. Their entry then counts twice.
    coincide: bool,
}

impl Positions {
    fn new(batch: &Batch, pattern: &Pattern) -> Self {
        let (is_uniform, inputs) = (&batch.compiled.binding.is_uniform, &batch.streams.inputs);
        let (mut own, mut shared) = (Vec::new(), memory::with_capacity(entries_of(batch).0.len()));
        let (mut room, mut coincide) = ([0; LANES], false);
        for &(j, k) in entries_of(batch).0 {
            if is_uniform[j] && is_uniform[k] {
                let [a, b] = [j, k].map(|input| inputs.only(input) as u32);
                pattern.locate(&[a], &[b], &mut room[..1]);
                shared.push(room[0]);
                coincide |= j != k && a == b;
            } else {
                own.push((j, k));
            }
        }
        let mut table = IndexTable::new(own.len());
        for_each_entry(batch, &own, |(j, k), a, b| {
            pattern.locate(a, b, &mut room[..a.len()]);
            table.push(&room[..a.len()]);
            coincide |= j != k && a.iter().zip(b).fold(false, |any, (a, b)| any | (a == b));
        });
        let places = Places { own: table, shared };
        Self { places, coincide }
    }
}

/// Adds to the `diagonal` a strip's mixed entries whose two inputs are one variable.
fn add_coincident(batch: &Batch, strip: usize, kept: &[Strip], diagonal: &mut [f64]) {
    let ((of_variables, with_rows), streams) = (entries_of(batch), &batch.streams);
    let mixed = of_variables.iter().filter(|(j, k)| j != k);
    for (&(j, k), Strip(entries)) in mixed.zip(&kept[with_rows.len()..]) {
        let [a, b] = [j, k].map(|input| streams.inputs.expand(strip, input));
        for lane in (0..streams.strip_len(strip)).filter(|&lane| a[lane] == b[lane]) {
            diagonal[a[lane] as usize] += entries[lane];
        }
    }
}

/// The analyses of some batches, each made when it is first needed.
pub(super) struct BatchedHessian {
    pub(super) plan: HessianPlan,
    count: OnceCell<EntryCount>,
    products: OnceCell<Option<RowProducts>>,
    positions: OnceCell<Buffer<Positions>>,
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

    fn product_entries(&self) -> ProductEntries {
        match self.0.products(self.1) {
            Some(products) => ProductEntries::of(&(products, &self.1.layer, &[][..])),
            None => ProductEntries::none(),
        }
    }
}

/// Of adding an instance's entries to a dense matrix. One that all instances share is summed in registers.
fn placing_cost(batch: &Batch) -> MultiplyAdds {
    let is_uniform = &batch.compiled.binding.is_uniform;
    let cost = |&(j, k): &(usize, usize)| match is_uniform[j] && is_uniform[k] {
        true => lane::OUTPUT,
        false => assembly::DENSE_ENTRY,
    };
    entries_of(batch).0.iter().map(cost).sum()
}

fn is_wide(terms: &Terms) -> bool {
    terms.batches.iter().any(|batch| batch.template().is_wide)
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
            terms
                .batches
                .iter()
                .map(|b| b.streams.len as f64 * each(b))
                .sum()
        };
        let size = BatchSize {
            variables: terms.variables as f64,
            rows: terms.layer.len() as f64,
            layer: terms.layer.cost(),
            values: total(|batch| batch.cost(Quantity::Value, 1.0)),
            gradients: total(|batch| batch.cost(Quantity::Gradient, 2.0)),
            second_partials: total(|batch| {
                batch.template().second_partials(Matrix::Hessian).count() as f64
            }),
        };
        let mut costs = size.thin();
        if is_wide(terms) {
            // A product with H takes about two gradients.
            costs =
                costs.with_dense_hessian(terms.variables, 2.0 * size.variables * costs.gradient);
        } else {
            let dense = (self, terms).count().dense_cost + total(placing_cost);
            // An analysis that costs what the recording did can at most double the start-up.
            let recording =
                lane::RECORDED_EDGE * total(|batch| batch.template().edges.len() as f64);
            let budget = budget + recording / costs.cheapest();
            costs = self.plan.costs(&(self, terms), costs, dense, budget);
            costs.full += lane::ARITHMETIC * total(|batch| batch.template().products as f64);
        }
        costs.with_recording(terms.has_guards(), BatchSize::RECORDING)
    }

    pub(super) fn prospect(&self, terms: &Terms) -> Option<Prospect> {
        (terms.layer.len() > 0 && !is_wide(terms))
            .then(|| (self, terms).count().prospect(f64::INFINITY, &terms.layer))?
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
        let positions =
            (self.positions).get_or_init(|| memory::collect(terms.batches.iter().map(locate)));
        let (mut hessian, mut sums, products) =
            (pattern.zeros(), terms.zeros(), self.products(terms));
        let (mut factors, mut done) = (memory::zeros(products.map_or(0, |p| p.pairs.len())), 0);
        let sources = [at.sources()];
        let any_coincide = positions.iter().any(|positions| positions.coincide);
        let mut again = vec![0.0; terms.variables * usize::from(any_coincide)];
        for (
            batch,
            &Positions {
                ref places,
                coincide,
            },
        ) in terms.batches.iter().zip(positions)
        {
            let [variables, rows] = &mut sums;
            let mut sinks = Sinks {
                vectors: [variables, rows, &mut hessian.values],
                places,
            };
            let what = (Quantity::Model { matrix, coincide }, non_finite);
            let pass = batch.pass(what, &sources, &terms.workers);
            pass.run(&mut sinks, &mut |strip, kept| {
                let (with_rows, len) = (entries_of(batch).1.iter(), batch.streams.strip_len(strip));
                for (&entry, Strip(lanes)) in with_rows.zip(kept) {
                    products
                        .inspect(|products| products.add(done, entry, &lanes[..len], &mut factors));
                    done += len;
                }
                if coincide {
                    add_coincident(batch, strip, kept, &mut again);
                }
            });
        }
        hessian.add_to_diagonal(&again);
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
