//! The forward sweep for values, and the backward sweep for the gradient.

use std::sync::Arc;

use super::narrow::{Itinerary, NarrowStep};
use super::nonlinear::NodeSpan;
use super::program::{Group, Program};
use crate::engine::ops::{Op, hessian_factor};
use crate::engine::record::node::jet_of;
use crate::engine::replay::linear::product;
use crate::linalg::vector::finite_or_zero;
use crate::runtime::memory::{self, Buffer};
use crate::runtime::workers::Workers;

/// The nonlinear nodes that are worth one thread's task.
const TASK_NODES: usize = 16_384;

/// The numbers of a [`Program`] at one point.
pub(super) struct Sweep {
    itinerary: Arc<Itinerary>,
    /// The value of each slot.
    pub(super) values: Buffer<f64>,
    /// The derivative of f by each slot; the first d are the gradient.
    pub(super) adjoints: Buffer<f64>,
    /// For each operand, the derivative of its node by its source.
    pub(super) partials: Buffer<f64>,
    /// The second derivatives alike. The backward sweep multiplies each by its
    /// node's adjoint, and H = Σ that · t·tᵀ over the sources' gradients t.
    pub(super) second_partials: Buffer<f64>,
    /// The mixed second derivative, at a node's first operand.
    pub(super) mixed_partials: Buffer<f64>,
    /// Whether the backward sweep put 0 in place of a second partial that was not finite.
    pub(super) dropped_curvature: bool,
}

impl Sweep {
    pub(super) fn new(program: &Program) -> Self {
        let mut values = memory::zeros(program.slots);
        values[program.variables] = 1.0;
        let per_operand = || memory::zeros(program.operands.len());
        let adjoints = memory::zeros(program.slots);
        Self {
            itinerary: Arc::new(Itinerary::new(program)),
            values,
            adjoints,
            partials: per_operand(),
            second_partials: per_operand(),
            mixed_partials: per_operand(),
            dropped_curvature: false,
        }
    }

    /// Computes the linear layer from the variables.
    pub(super) fn evaluate_layer(&mut self, program: &Program, workers: &Workers) {
        let (point, rows) = self.values.split_at_mut(program.variables + 1);
        program.layer.evaluate(point, rows, workers);
    }

    /// Computes every slot after the linear layer.
    pub(super) fn forward(&mut self, program: &Program, workers: &Workers) {
        let itinerary = self.itinerary.clone();
        for leg in &itinerary.legs {
            self.forward_wide(program, &program.deep_groups()[leg.groups.clone()], workers);
            self.forward_narrow(program, &itinerary.steps[leg.steps.clone()]);
        }
    }

    fn forward_narrow(&mut self, program: &Program, steps: &[NarrowStep]) {
        let (values, mut sum) = (&mut self.values[..], -0.0);
        for step in steps {
            if step.op == Op::Sum {
                if !step.continues {
                    sum = -0.0;
                }
                step.for_each_term(|source, c| sum += c * values[source]);
                values[step.slot as usize] = sum;
                continue;
            }
            let k = step.first_operand();
            let jet = jet_of(step.op, &program.operands[k..k + step.op.arity()], values);
            (values[step.slot as usize], sum) = (jet.value, -0.0);
            (self.partials[k], self.second_partials[k]) = (jet.a, jet.aa);
            if step.op.varying() == 2 {
                (self.partials[k + 1], self.second_partials[k + 1]) = (jet.b, jet.bb);
                self.mixed_partials[k] = jet.ab;
            }
        }
    }

    fn forward_wide(&mut self, program: &Program, groups: &[Group], workers: &Workers) {
        for group in groups {
            let (sources, values) =
                self.values[..group.slots().end].split_at_mut(group.slots().start);
            if group.op == Op::Sum {
                product::multiply(program.rows(group), sources, values, workers);
                continue;
            }
            let (sources, operands) = (&*sources, &program.operands[group.items()]);
            let partials = [
                &mut self.partials[group.items()],
                &mut self.second_partials[group.items()],
                &mut self.mixed_partials[group.items()],
            ];
            if values.len() < 2 * TASK_NODES {
                group.op.dispatch(NodeSpan {
                    sources,
                    operands,
                    values,
                    partials,
                });
                continue;
            }
            let size = TASK_NODES * group.op.arity();
            let mut partials = partials.map(|partials| partials.chunks_mut(size));
            let spans = operands.chunks(size).zip(values.chunks_mut(TASK_NODES));
            let spans = spans.map(|(operands, values)| {
                let partials = partials
                    .each_mut()
                    .map(|parts| parts.next().unwrap_or_default());
                NodeSpan {
                    sources,
                    operands,
                    values,
                    partials,
                }
            });
            workers.map_briefly(spans, |span| group.op.dispatch(span));
        }
    }

    /// Gives each slot its adjoint. Afterwards only the gradient shows a derivative
    /// that is not finite; the first and second partials have 0 in its place.
    pub(super) fn backward(&mut self, program: &Program, workers: &Workers) {
        self.adjoints.fill(0.0);
        self.dropped_curvature = false;
        self.adjoints[program.output.source as usize] = program.output.scale;
        let itinerary = self.itinerary.clone();
        for leg in itinerary.legs.iter().rev() {
            self.backward_narrow(program, &itinerary.steps[leg.steps.clone()]);
            self.backward_wide(program, &program.deep_groups()[leg.groups.clone()], workers);
        }
        let (sums, rows) = self.adjoints.split_at_mut(program.variables + 1);
        program.layer.pull(rows, sums, workers);
    }

    fn backward_narrow(&mut self, program: &Program, steps: &[NarrowStep]) {
        let (adjoints, mut dropped) = (&mut self.adjoints[..], false);
        for step in steps.iter().rev().filter(|step| step.active) {
            let adjoint = adjoints[step.slot as usize];
            if step.op == Op::Sum {
                step.for_each_term(|source, c| adjoints[source] += adjoint * c);
                continue;
            }
            let (first, varying) = (step.first_operand(), step.op.varying());
            for k in (first..first + 2).take(varying) {
                let (slope, second) = (&mut self.partials[k], &mut self.second_partials[k]);
                adjoints[program.operands[k].source as usize] += adjoint * *slope;
                (*slope, *second) = (
                    finite_or_zero(*slope),
                    hessian_factor(adjoint, *second, &mut dropped),
                );
            }
            if varying == 2 {
                self.mixed_partials[first] = finite_or_zero(adjoint * self.mixed_partials[first]);
            }
        }
        self.dropped_curvature |= dropped;
    }

    fn backward_wide(&mut self, program: &Program, groups: &[Group], workers: &Workers) {
        for group in groups.iter().rev().filter(|group| group.active) {
            match (group.op, group.op.arity(), group.op.varying()) {
                (Op::Sum, ..) => {
                    let (before, own) =
                        self.adjoints[..group.slots().end].split_at_mut(group.slots().start);
                    product::multiply_transposed(program.rows(group), own, before, workers);
                }
                (_, 1, _) => self.pass_nodes::<1, 1>(program, group),
                (_, _, 1) => self.pass_nodes::<2, 1>(program, group),
                (_, _, 2) => self.pass_nodes::<2, 2>(program, group),
                _ => (),
            }
        }
    }

    #[inline(always)]
    fn pass_nodes<const ARITY: usize, const VARYING: usize>(
        &mut self,
        program: &Program,
        group: &Group,
    ) {
        let (before, own) = self.adjoints[..group.slots().end].split_at_mut(group.slots().start);
        let operands = program.operands[group.items()].as_chunks::<ARITY>().0;
        let partials = self.partials[group.items()].as_chunks_mut::<ARITY>().0;
        let second_partials = self.second_partials[group.items()]
            .as_chunks_mut::<ARITY>()
            .0;
        let mut dropped = false;
        for ((operands, &adjoint), (partials, second_partials)) in operands
            .iter()
            .zip(&*own)
            .zip(partials.iter_mut().zip(second_partials))
        {
            for k in 0..VARYING {
                before[operands[k].source as usize] += adjoint * partials[k];
                partials[k] = finite_or_zero(partials[k]);
                second_partials[k] = hessian_factor(adjoint, second_partials[k], &mut dropped);
            }
        }
        self.dropped_curvature |= dropped;
        if VARYING == 2 {
            for (mixed_partials, adjoint) in self.mixed_partials[group.items()]
                .as_chunks_mut::<2>()
                .0
                .iter_mut()
                .zip(own)
            {
                mixed_partials[0] = finite_or_zero(*adjoint * mixed_partials[0]);
            }
        }
    }

    /// Leaves only the second partials of the semidefinite matrix, until the next forward sweep.
    pub(super) fn drop_inner_nodes(&mut self, program: &Program) {
        for group in program
            .groups
            .iter()
            .filter(|group| group.op != Op::Sum && !group.kept)
        {
            self.second_partials[group.items()].fill(0.0);
            self.mixed_partials[group.items()].fill(0.0);
        }
    }

    /// f, if every guard holds.
    pub(super) fn guarded_value(&self, program: &Program) -> Option<f64> {
        program
            .guards
            .iter()
            .all(|guard| guard.holds(&self.values, program.variables))
            .then(|| program.output.read(&self.values))
    }
}
