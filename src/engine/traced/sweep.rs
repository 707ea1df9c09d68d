//! The forward sweep for values, and the backward sweep for the gradient.

use super::nonlinear::Span;
use super::op::Op;
use super::program::{Group, Program};
use super::rows;
use crate::linalg::vector::finite_or_zero;
use crate::memory::{self, Buffer};
use crate::workers::Workers;

/// The nonlinear nodes that are worth one thread's task.
const TASK_NODES: usize = 16_384;

/// The numbers of a [`Program`] at one point.
pub(super) struct Sweep {
    /// The value of each slot.
    pub(super) values: Buffer<f64>,
    /// The derivative of f by each slot; the first d are the gradient.
    pub(super) weights: Buffer<f64>,
    /// For each operand, the derivative of its node by its source.
    pub(super) slopes: Buffer<f64>,
    /// The second derivatives alike. The backward sweep multiplies each by its
    /// node's weight, and H = Σ curve · t·tᵀ over the sources' gradients t.
    pub(super) curves: Buffer<f64>,
    /// The mixed second derivative, at a node's first operand.
    pub(super) crosses: Buffer<f64>,
    /// Whether the backward sweep put 0 in place of a curve that was not finite.
    pub(super) dropped_curvature: bool,
}

impl Sweep {
    pub(super) fn new(program: &Program) -> Self {
        let mut values = memory::zeros(program.slots);
        values[program.variables] = 1.0;
        let per_operand = || memory::zeros(program.operands.len());
        let weights = memory::zeros(program.slots);
        Self {
            values,
            weights,
            slopes: per_operand(),
            curves: per_operand(),
            crosses: per_operand(),
            dropped_curvature: false,
        }
    }

    /// Computes the given groups from the slots before them.
    pub(super) fn forward(&mut self, program: &Program, groups: &[Group], workers: &Workers) {
        for group in groups {
            let (sources, values) =
                self.values[..group.slots().end].split_at_mut(group.slots().start);
            if group.op == Op::Sum {
                rows::multiply(program.matrix(group), sources, values, workers);
                continue;
            }
            let operands = &program.operands[group.items()];
            let slopes = &mut self.slopes[group.items()];
            let curves = &mut self.curves[group.items()];
            let crosses = &mut self.crosses[group.items()];
            if values.len() < 2 * TASK_NODES {
                Span {
                    operands,
                    values,
                    slopes,
                    curves,
                    crosses,
                }
                .evaluate(group.op, sources);
                continue;
            }
            let size = TASK_NODES * group.op.arity();
            let derivatives = slopes
                .chunks_mut(size)
                .zip(curves.chunks_mut(size))
                .zip(crosses.chunks_mut(size));
            let spans = operands
                .chunks(size)
                .zip(values.chunks_mut(TASK_NODES))
                .zip(derivatives)
                .map(|((operands, values), ((slopes, curves), crosses))| Span {
                    operands,
                    values,
                    slopes,
                    curves,
                    crosses,
                });
            workers.map(spans.collect(), |span| span.evaluate(group.op, sources));
        }
    }

    /// Gives each slot its weight. Afterwards only the gradient shows a derivative
    /// that is not finite; the slopes and curves have 0 in its place.
    pub(super) fn backward(&mut self, program: &Program, workers: &Workers) {
        self.weights.fill(0.0);
        self.dropped_curvature = false;
        self.weights[program.output.source as usize] = program.output.scale;
        let (linear, rest) = program.layers();
        for group in rest.iter().rev().filter(|group| group.active) {
            match (group.op, group.op.arity(), group.op.varying()) {
                (Op::Sum, ..) => self.pass_rows(program, group, group.start as usize, workers),
                (_, 1, _) => self.pass_nodes::<1, 1>(program, group),
                (_, _, 1) => self.pass_nodes::<2, 1>(program, group),
                (_, _, 2) => self.pass_nodes::<2, 2>(program, group),
                _ => (),
            }
        }
        for group in linear.iter().filter(|group| group.active) {
            self.pass_rows(program, group, program.variables + 1, workers);
        }
    }

    #[inline(always)]
    fn pass_rows(&mut self, program: &Program, group: &Group, sources: usize, workers: &Workers) {
        let (before, own) = self.weights[..group.slots().end].split_at_mut(group.slots().start);
        rows::multiply_transposed(program.matrix(group), own, &mut before[..sources], workers);
    }

    #[inline(always)]
    fn pass_nodes<const ARITY: usize, const VARYING: usize>(
        &mut self,
        program: &Program,
        group: &Group,
    ) {
        let (before, own) = self.weights[..group.slots().end].split_at_mut(group.slots().start);
        let operands = program.operands[group.items()].as_chunks::<ARITY>().0;
        let slopes = self.slopes[group.items()].as_chunks_mut::<ARITY>().0;
        let curves = self.curves[group.items()].as_chunks_mut::<ARITY>().0;
        let mut finite = true;
        for ((operands, &weight), (slopes, curves)) in operands
            .iter()
            .zip(&*own)
            .zip(slopes.iter_mut().zip(curves))
        {
            for k in 0..VARYING {
                before[operands[k].source as usize] += weight * slopes[k];
                slopes[k] = finite_or_zero(slopes[k]);
                finite &= (weight * curves[k]).is_finite();
                curves[k] = finite_or_zero(weight * curves[k]);
            }
        }
        self.dropped_curvature |= !finite;
        if VARYING == 2 {
            for (crosses, weight) in self.crosses[group.items()]
                .as_chunks_mut::<2>()
                .0
                .iter_mut()
                .zip(own)
            {
                crosses[0] = finite_or_zero(*weight * crosses[0]);
            }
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
