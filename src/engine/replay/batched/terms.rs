//! f as batches over a linear layer, and what one pass over them gives.

use super::batch::Batch;
use super::compensated::CompensatedSum;
use super::derive::{NonFinite, Quantity, zeroing_if_needed};
use super::machine::Sources;
use super::pass::Pass;
use super::split::Split;
use super::template::Role;
use crate::engine::record::tape::Tape;
use crate::engine::replay::linear::LinearLayer;
use crate::engine::replay::structure::FloorPart;
use crate::linalg::vector::{all_finite, make_finite};
use crate::memory::{self, Buffer};
use crate::workers::Workers;

pub(super) struct Terms {
    /// d.
    pub(super) variables: usize,
    /// The batches of terms.
    pub(super) batches: Vec<Batch>,
    guards: Vec<Batch>,
    scales: Vec<f64>,
    offset: f64,
    pub(super) layer: LinearLayer,
    pub(super) workers: Workers,
}

/// A point, with the linear layer's values there.
pub(super) struct Inputs {
    /// The variables, and then the constant 1.
    pub(super) x: Buffer<f64>,
    pub(super) rows: Buffer<f64>,
}

impl Inputs {
    pub(super) fn sources(&self) -> Sources<'_> {
        [&self.x, &self.rows]
    }
}

/// Adds each input's output to the sum of its variable or row.
pub(super) fn scatter(batch: &Batch, block: usize, outputs: &[&[f64]], sums: &mut [Vec<f64>; 2]) {
    for (k, (input, output)) in batch.template.inputs.iter().zip(outputs).enumerate() {
        let sums = &mut sums[usize::from(input.is_row)];
        batch.inputs.column(block, k).scatter(output, sums);
    }
}

impl Terms {
    pub(super) fn new(mut split: Split, tape: Tape, workers: Workers) -> Self {
        let variables = tape.one as usize;
        let layer = split.marks.layer(tape);
        for batch in &mut split.batches {
            batch.number_rows(|id| split.marks.number(id, variables));
        }
        let is_term = |batch: &Batch| matches!(batch.template.role, Role::Term(_));
        let (batches, guards) = split.batches.into_iter().partition(is_term);
        Self {
            variables,
            batches,
            guards,
            scales: split.scales,
            offset: split.offset,
            layer,
            workers,
        }
    }

    /// The rows are not computed yet.
    pub(super) fn point(&self, x: &[f64]) -> Inputs {
        let mut point = memory::with_capacity(x.len() + 1);
        memory::extend(&mut point, x.iter().copied());
        point.push(1.0);
        Inputs {
            x: point,
            rows: memory::zeros(self.layer.len()),
        }
    }

    pub(super) fn pass<'a>(
        &'a self,
        batch: &'a Batch,
        sources: &'a [Sources<'a>],
        quantity: Quantity,
        non_finite: NonFinite,
    ) -> Pass<'a> {
        Pass {
            batch,
            code: batch.code(quantity, non_finite),
            sources,
            workers: &self.workers,
        }
    }

    pub(super) fn has_guards(&self) -> bool {
        !self.guards.is_empty()
    }

    pub(super) fn guards_hold(&self, at: &Inputs) -> bool {
        let sources = [at.sources()];
        self.guards.iter().all(|batch| {
            let Role::Guard { allowed, exact } = batch.template.role else {
                return true;
            };
            let pass = self.pass(batch, &sources, Quantity::Value, NonFinite::Propagate);
            let parts = pass.fold(&true, |hold, sides| {
                let mut pairs = sides[0].iter().zip(sides[1]);
                *hold = *hold && pairs.all(|(&a, &b)| allowed.admit(a, b, exact));
            });
            !parts.contains(&false)
        })
    }

    pub(super) fn value(&self, at: &Inputs) -> f64 {
        let sources = [at.sources()];
        self.total(|batch| {
            let pass = self.pass(batch, &sources, Quantity::Value, NonFinite::Propagate);
            pass.fold(&CompensatedSum::default(), |sum, terms| sum.add(terms[0]))
        })
    }

    /// f, and the sums behind its gradient unless they need the rule for 0·∞.
    pub(super) fn value_and_slopes(&self, at: &Inputs) -> (f64, Option<[Vec<f64>; 2]>) {
        let (mut sums, sources) = (self.zeros(), [at.sources()]);
        let value = self.total(|batch| {
            let pass = |quantity| self.pass(batch, &sources, quantity, NonFinite::Propagate);
            // The terms are added in the parts of `value`, which gives the same bits.
            let size = pass(Quantity::Value).task_size();
            let mut parts = vec![CompensatedSum::default(); batch.blocks().len().div_ceil(size)];
            pass(Quantity::Gradient).for_each(&mut |block, outputs| {
                scatter(batch, block, outputs, &mut sums);
                parts[block / size].add(outputs[outputs.len() - 1]);
            });
            parts
        });
        (
            value,
            Some(sums).filter(|sums| sums.iter().all(|sums| all_finite(sums))),
        )
    }

    /// f, from partial sums of each batch's terms.
    fn total(&self, mut parts_of: impl FnMut(&Batch) -> Vec<CompensatedSum>) -> f64 {
        let mut totals = vec![CompensatedSum::default(); self.scales.len()];
        for batch in &self.batches {
            if let Role::Term(total) = batch.template.role {
                parts_of(batch)
                    .iter()
                    .for_each(|part| totals[total].merge(part));
            }
        }
        let parts = totals.iter().zip(&self.scales);
        let parts: Vec<f64> = parts.map(|(total, scale)| scale * total.value()).collect();
        let mut value = CompensatedSum::default();
        value.add(&parts);
        value.value() + self.offset
    }

    /// Zeros for each variable and the constant, and for each row.
    pub(super) fn zeros(&self) -> [Vec<f64>; 2] {
        [vec![0.0; self.variables + 1], vec![0.0; self.layer.len()]]
    }

    /// Passes the rows' part of [`Self::zeros`] back to the variables.
    pub(super) fn pull(&self, [mut sums, rows]: [Vec<f64>; 2]) -> Vec<f64> {
        self.layer.pull(&rows, &mut sums, &self.workers);
        sums.pop();
        sums
    }

    /// Sums `quantity` by variable, with `along(c)` in place of each coefficient c of a row.
    fn sum_along(
        &self,
        at: &Inputs,
        quantity: Quantity,
        non_finite: NonFinite,
        along: impl Fn(f64) -> f64,
    ) -> Vec<f64> {
        let [mut sums, rows] = self.sums(&[at.sources()], quantity, non_finite);
        self.layer.pull_along(&rows, &mut sums, along);
        sums.pop();
        sums
    }

    /// Sums what `quantity` gives for each input, by variable and by row.
    pub(super) fn sums(
        &self,
        sources: &[Sources<'_>],
        quantity: Quantity,
        non_finite: NonFinite,
    ) -> [Vec<f64>; 2] {
        let mut sums = self.zeros();
        for batch in &self.batches {
            let pass = self.pass(batch, sources, quantity, non_finite);
            pass.for_each(&mut |block, outputs| scatter(batch, block, outputs, &mut sums));
        }
        sums
    }

    pub(super) fn gradient(&self, at: &Inputs) -> Vec<f64> {
        let sums = |non_finite| self.sums(&[at.sources()], Quantity::Gradient, non_finite);
        let sums = zeroing_if_needed(sums, |sums| sums.iter().all(|sums| all_finite(sums)));
        self.pull(sums)
    }

    pub(super) fn diagonal(&self, at: &Inputs) -> Vec<f64> {
        let diagonal = |non_finite| self.sum_along(at, Quantity::Diagonal, non_finite, |c| c * c);
        let mut diagonal = zeroing_if_needed(diagonal, |diagonal| make_finite(diagonal));
        diagonal.iter_mut().for_each(|entry| *entry = entry.abs());
        diagonal
    }

    pub(super) fn underflows(&self, at: &Inputs) -> Vec<f64> {
        self.sum_along(at, Quantity::Underflows, NonFinite::Zero, |_| 1.0)
    }

    pub(super) fn curvature_floor(&self, at: &Inputs) -> Option<Vec<f64>> {
        let (mut floor, mut convex, sources) = (vec![0.0; self.variables], true, [at.sources()]);
        for batch in &self.batches {
            let mut parts = batch
                .template
                .active_backwards()
                .map(|node| FloorPart::of(node.op));
            if !convex || parts.any(|part| part == FloorPart::Indefinite) {
                return None;
            }
            let variables: Vec<_> = batch
                .template
                .floor_edges()
                .map(|(_, input)| input)
                .collect();
            let pass = self.pass(batch, &sources, Quantity::Floor, NonFinite::Zero);
            pass.for_each(&mut |block, second_partials| {
                for (second_partials, variable) in second_partials.iter().zip(&variables) {
                    convex &= second_partials
                        .iter()
                        .fold(true, |all, &second| all & (second >= 0.0));
                    if let Some(k) = *variable {
                        batch
                            .inputs
                            .column(block, k)
                            .scatter(second_partials, &mut floor);
                    }
                }
            });
        }
        convex.then_some(floor)
    }

    pub(super) fn has_finite_second_partials(&self, at: &Inputs) -> bool {
        let (mut finite, sources) = (true, [at.sources()]);
        for batch in &self.batches {
            let pass = self.pass(batch, &sources, Quantity::SecondPartials, NonFinite::Zero);
            pass.for_each(&mut |_, second_partials| {
                finite &= second_partials
                    .iter()
                    .all(|second_partials| all_finite(second_partials));
            });
        }
        finite
    }
}
