//! f as batches over a linear layer, and what one pass over them gives.

use super::super::op::Op;
use super::super::tape::Tape;
use super::batch::Batch;
use super::derive::{Care, Purpose, carefully};
use super::layer::Layer;
use super::machine::Sources;
use super::pass::Pass;
use super::split::Split;
use super::template::Role;
use super::total::Total;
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
    pub(super) layer: Layer,
    pub(super) workers: Workers,
}

/// A point, with the linear layer's values there.
pub(super) struct Point {
    /// The variables, and then the constant 1.
    pub(super) x: Buffer<f64>,
    pub(super) rows: Buffer<f64>,
}

impl Point {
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
        let layer = Layer::new(tape, &mut split.marks);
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
    pub(super) fn point(&self, x: &[f64]) -> Point {
        let mut point = memory::with_capacity(x.len() + 1);
        memory::extend(&mut point, x.iter().copied());
        point.push(1.0);
        Point {
            x: point,
            rows: memory::zeros(self.layer.len()),
        }
    }

    pub(super) fn pass<'a>(
        &'a self,
        batch: &'a Batch,
        sources: &'a [Sources<'a>],
        purpose: Purpose,
        care: Care,
    ) -> Pass<'a> {
        Pass {
            batch,
            code: batch.code(purpose, care),
            sources,
            workers: &self.workers,
        }
    }

    pub(super) fn has_guards(&self) -> bool {
        !self.guards.is_empty()
    }

    pub(super) fn guards_hold(&self, at: &Point) -> bool {
        let sources = [at.sources()];
        self.guards.iter().all(|batch| {
            let Role::Guard { allowed, exact } = batch.template.role else {
                return true;
            };
            let pass = self.pass(batch, &sources, Purpose::Value, Care::None);
            let parts = pass.fold(&true, |hold, sides| {
                let mut pairs = sides[0].iter().zip(sides[1]);
                *hold = *hold && pairs.all(|(&a, &b)| allowed.admit(a, b, exact));
            });
            !parts.contains(&false)
        })
    }

    pub(super) fn value(&self, at: &Point) -> f64 {
        let (mut totals, sources) = (vec![Total::default(); self.scales.len()], [at.sources()]);
        for batch in &self.batches {
            if let Role::Term(total) = batch.template.role {
                let pass = self.pass(batch, &sources, Purpose::Value, Care::None);
                for part in pass.fold(&Total::default(), |sum, terms| sum.add(terms[0])) {
                    totals[total].merge(&part);
                }
            }
        }
        let parts = totals.iter().zip(&self.scales);
        let parts: Vec<f64> = parts.map(|(total, scale)| scale * total.value()).collect();
        let mut value = Total::default();
        value.add(&parts);
        value.value() + self.offset
    }

    /// Sums what `purpose` gives for each input, by variable and by row.
    pub(super) fn sums(
        &self,
        sources: &[Sources<'_>],
        purpose: Purpose,
        care: Care,
    ) -> [Vec<f64>; 2] {
        let mut sums = self.layer.zeros();
        for batch in &self.batches {
            let pass = self.pass(batch, sources, purpose, care);
            pass.for_each(&mut |block, outputs| scatter(batch, block, outputs, &mut sums));
        }
        sums
    }

    pub(super) fn gradient(&self, at: &Point) -> Vec<f64> {
        let sums = |care| self.sums(&[at.sources()], Purpose::Gradient, care);
        let sums = carefully(sums, |sums| sums.iter().all(|sums| all_finite(sums)));
        self.layer.pull(sums, &self.workers)
    }

    pub(super) fn diagonal(&self, at: &Point) -> Vec<f64> {
        let diagonal = |care| {
            let sums = self.sums(&[at.sources()], Purpose::Diagonal, care);
            self.layer.pull_along(sums, |c| c * c)
        };
        let mut diagonal = carefully(diagonal, |diagonal| make_finite(diagonal));
        diagonal.iter_mut().for_each(|entry| *entry = entry.abs());
        diagonal
    }

    pub(super) fn underflows(&self, at: &Point) -> Vec<f64> {
        let sums = self.sums(&[at.sources()], Purpose::Underflows, Care::Full);
        self.layer.pull_along(sums, |_| 1.0)
    }

    /// If every term of H is positive semidefinite, the sum of those on one variable.
    pub(super) fn curvature_floor(&self, at: &Point) -> Option<Vec<f64>> {
        let (mut floor, mut convex, sources) = (vec![0.0; self.variables], true, [at.sources()]);
        for batch in &self.batches {
            let template = &batch.template;
            if !convex
                || template
                    .active_backwards()
                    .any(|member| member.op.couples())
            {
                return None;
            }
            // A log-sum-exp takes back part of the curvature of its terms.
            let variable = |(op, link): (Op, usize)| {
                let place = template.links[link].place;
                let mut inputs = template.inputs.iter();
                inputs.position(|input| input.place == place && !input.is_row && op != Op::ExpBelow)
            };
            let variables: Vec<Option<usize>> = template.floor_links().map(variable).collect();
            let pass = self.pass(batch, &sources, Purpose::Floor, Care::Full);
            pass.for_each(&mut |block, curves| {
                for (curves, variable) in curves.iter().zip(&variables) {
                    convex &= curves.iter().fold(true, |all, &curve| all & (curve >= 0.0));
                    if let Some(k) = *variable {
                        batch.inputs.column(block, k).scatter(curves, &mut floor);
                    }
                }
            });
        }
        convex.then_some(floor)
    }

    pub(super) fn has_finite_curves(&self, at: &Point) -> bool {
        let (mut finite, sources) = (true, [at.sources()]);
        for batch in &self.batches {
            let pass = self.pass(batch, &sources, Purpose::Curves, Care::Full);
            pass.for_each(&mut |_, curves| {
                finite &= curves.iter().all(|curves| all_finite(curves));
            });
        }
        finite
    }
}
