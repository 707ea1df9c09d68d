//! The full Hessian of some batches, and what it costs.
//!
//! A term's entry for two variables goes straight to its place in H. One that involves a
//! row of the linear layer is the factor of an outer product.

use std::cell::OnceCell;

use super::super::assembly;
use super::super::tally::{PATTERN_COST, Tally, dense_costs, is_worth_keeping};
use super::batch::Batch;
use super::derive::{Care, Purpose, carefully};
use super::outer::{self, Outer, entries_of, for_each_entry};
use super::places::{LANES, Places};
use super::template::Member;
use super::terms::{Point, Terms, scatter};
use crate::Error;
use crate::limits;
use crate::linalg::Pattern;
use crate::linalg::vector::{all_finite, make_finite};
use crate::memory::{self, Buffer};
use crate::oracle::Costs;
use crate::subspace::Model;

/// Where a batch's entries of two variables lie in H.
struct Positions {
    places: Places,
    /// Whether two inputs are one variable in some instance. Their entry then counts twice.
    coincide: bool,
}

impl Positions {
    fn new(batch: &Batch, pattern: &Pattern) -> Self {
        let entries = entries_of(batch).0;
        let (mut places, mut coincide) = (Places::new(entries.len()), false);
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

/// A sparse storage, with the position of each entry of the outer products.
type Sparse = (Pattern, Buffer<u32>);

/// The analyses of some batches, each made when it is first needed.
#[derive(Default)]
pub(super) struct Plan {
    /// Of all entries, and of the outer products alone.
    tallies: OnceCell<(Tally, Tally)>,
    outer: OnceCell<Option<Outer>>,
    sparse: OnceCell<Option<Sparse>>,
    positions: OnceCell<Vec<Positions>>,
    /// The pattern of an earlier recording, whose ordering may still serve.
    inherited: Option<Pattern>,
}

impl Plan {
    pub(super) fn new(inherited: Option<Pattern>) -> Self {
        Self {
            inherited,
            ..Self::default()
        }
    }

    pub(super) fn bequeath(&mut self) -> Option<Pattern> {
        let own = self.sparse.take().flatten().map(|(pattern, _)| pattern);
        own.or(self.inherited.take())
    }

    fn tallies(&self, terms: &Terms) -> &(Tally, Tally) {
        self.tallies.get_or_init(|| {
            let count = |batch: &Batch| (batch.len * batch.template.variable_entries) as f64;
            let (outer, direct): (_, f64) =
                (outer::tally(terms), terms.batches.iter().map(count).sum());
            let all = Tally {
                entries: outer.entries + direct,
                dense_cost: outer.dense_cost + direct,
                ..outer
            };
            (all, outer)
        })
    }

    fn outer(&self, terms: &Terms) -> Option<&Outer> {
        let is_needed = self.tallies(terms).1.entries > 0.0;
        (self
            .outer
            .get_or_init(|| is_needed.then(|| Outer::new(terms))))
        .as_ref()
    }

    fn sparse(&self, terms: &Terms) -> Option<&Sparse> {
        let size = terms.variables;
        let analyse = || {
            let [rows, columns] = match self.outer(terms) {
                Some(outer) => assembly::entries(&(outer, &terms.layer, &[][..])),
                None => [memory::empty(), memory::empty()],
            };
            let entries = |visit: &mut dyn FnMut(&[u32], &[u32])| {
                for batch in &terms.batches {
                    let mut mixed = entries_of(batch).0.to_vec();
                    mixed.retain(|(j, k)| j != k);
                    for_each_entry(batch, &mixed, |_, a, b| visit(a, b));
                }
                visit(&rows, &columns);
            };
            let pattern = Pattern::new(size, &entries, self.inherited.as_ref())
                .filter(|pattern| is_worth_keeping(pattern, size))?;
            let positions = pattern.positions(&rows, &columns);
            Some((pattern, positions))
        };
        let looks_sparse = self.tallies(terms).0.looks_sparse(size);
        looks_sparse.then(|| self.sparse.get_or_init(analyse).as_ref())?
    }

    /// Depends on the terms and on `patience` alone, not on what is already analysed, so
    /// that a resumed run decides as the unbroken one did.
    pub(super) fn costs(&self, terms: &Terms, patience: f64) -> Costs {
        let (size, dimension) = (terms.variables, terms.variables as f64);
        let (mut values, mut column) = (0.0, 1.5 * (dimension + terms.layer.len() as f64));
        for batch in &terms.batches {
            let (template, len) = (&batch.template, batch.len as f64);
            let curves = template.active_backwards().flat_map(Member::curves).count();
            values += len * batch.code(Purpose::Value, Care::None).cost;
            column += len * (1.2 * template.inputs.len() as f64 + 0.9 * curves as f64);
        }
        let thin =
            2.0 * terms.layer.cost() + 4.0 * values + 2.0 * column + 5.0 * dimension + 3000.0;
        let (all, outer) = self.tallies(terms);
        let sparse = (PATTERN_COST * all.entries
            <= patience * thin.max(2.0 * (all.entries - outer.entries)))
        .then(|| self.sparse(terms));
        let (full, solve, sparse) = match sparse.flatten() {
            Some((pattern, _)) => {
                let (factor, solve) = pattern.costs();
                (
                    0.5 * all.entries + 2.5 * outer.entries + factor,
                    solve,
                    true,
                )
            }
            None => dense_costs(size, all.dense_cost),
        };
        // With branches, most iterations also record and split again.
        let recording = if terms.has_guards() { 6.0 * thin } else { 0.0 };
        Costs {
            thin: thin + recording,
            column,
            full,
            solve,
            sparse,
        }
    }

    /// g and H, in one pass.
    pub(super) fn model(&self, terms: &Terms, at: &Point) -> Result<Model, Error> {
        if self.sparse(terms).is_none() {
            limits::check_dense("the Hessian", terms.variables, terms.variables)?;
        }
        let check = |model: &mut Model| {
            make_finite(&mut model.hessian.values) && all_finite(&model.gradient)
        };
        Ok(carefully(|care| self.assemble(terms, at, care), check))
    }

    fn assemble(&self, terms: &Terms, at: &Point, care: Care) -> Model {
        let (size, sparse, outer) = (terms.variables, self.sparse(terms), self.outer(terms));
        let dense = Pattern::dense(size);
        let pattern = sparse.map_or(&dense, |(pattern, _)| pattern);
        let locate = |batch| Positions::new(batch, pattern);
        let positions = (self.positions).get_or_init(|| terms.batches.iter().map(locate).collect());

        let (mut hessian, mut sums) = (pattern.zeros(), terms.layer.zeros());
        let (mut factors, mut done) = (memory::zeros(outer.map_or(0, Outer::len)), 0);
        let sources = [at.sources()];
        for (batch, positions) in terms.batches.iter().zip(positions) {
            let (direct, others) = entries_of(batch);
            let pass = terms.pass(batch, &sources, Purpose::Model, care);
            pass.for_each(&mut |block, outputs| {
                let (slopes, curves) = outputs.split_at(batch.template.inputs.len());
                scatter(batch, block, slopes, &mut sums);
                positions.add(batch, block, curves, &mut hessian.values);
                let Some(outer) = outer else { return };
                for (&entry, lanes) in others.iter().zip(&curves[direct.len()..]) {
                    outer.add(done, entry, lanes, &mut factors);
                    done += lanes.len();
                }
            });
        }
        if let Some(outer) = outer {
            let products = (outer, &terms.layer, &factors[..]);
            match sparse {
                Some((_, positions)) => assembly::add_sparse(&products, positions, &mut hessian),
                None => {
                    let cost = self.tallies(terms).1.dense_cost;
                    assembly::add_dense(&products, cost, &terms.workers, &mut hessian);
                }
            }
        }
        let gradient = terms.layer.pull(sums, &terms.workers);
        Model { gradient, hessian }
    }
}
