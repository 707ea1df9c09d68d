//! The passes over a tape: values forwards, adjoints backwards, and tangents forwards.

use super::curvature::{Curvature, Tangent};
use super::registers::{FIRST, INACTIVE, MOST_VARIABLES, Registers};
use crate::engine::ops::{Jet, Op};
use crate::engine::record::node::jet_of;
use crate::engine::record::tape::{Label, Node, Operand, Tape};
use crate::engine::replay::structure::Map;
use crate::linalg::vector::{finite_or_zero, vectorized};
use crate::memory::{self, Buffer};
use crate::subspace::Matrix;

pub(super) struct Derivatives {
    pub(super) gradient: Vec<f64>,
    /// Both triangles of H, and of the kept nodes' part of B.
    pub(super) hessian: Vec<f64>,
    pub(super) kept: Vec<f64>,
    pub(super) dropped_curvature: bool,
}

pub(super) struct SerialTape {
    tape: Tape,
    pub(super) output: Operand,
    registers: Registers,
    /// The derivative of f by each id.
    adjoints: Buffer<f64>,
    /// The jets of the operations, from the backward pass for the one after it.
    jets: Buffer<Jet>,
}

#[inline(always)]
fn operands(tape: &Tape, node: &Node) -> [Operand; 2] {
    [
        tape.operand(node, 0),
        tape.operand(node, node.op.arity() - 1),
    ]
}

/// Products and squares are computed in line, where the call would cost more than they do.
#[inline(always)]
fn value_of(tape: &Tape, node: &Node, values: &[f64]) -> f64 {
    #[inline(never)]
    fn by_call(op: Op, a: f64, b: f64) -> f64 {
        op.value(a, b)
    }
    let [a, b] = operands(tape, node).map(|operand| operand.read(values));
    match node.op {
        Op::Mul | Op::Square => a * b,
        op => by_call(op, a, b),
    }
}

/// The two sources of a node that is a plain product. These, and rows, are
/// most of a deep trace, and are computed in line.
#[inline(always)]
fn factors(node: &Node) -> Option<[usize; 2]> {
    (node.op == Op::Mul && node.is_plain()).then_some([node.start as usize, node.end as usize])
}

impl SerialTape {
    pub(super) fn new(tape: Tape, output: Operand, registers: Registers) -> Self {
        Self {
            adjoints: memory::zeros(registers.of.len()),
            jets: memory::empty(),
            tape,
            output,
            registers,
        }
    }

    /// Computes every node from the variables at the start of `values`, and returns f.
    pub(super) fn forward(&self, values: &mut [f64]) -> f64 {
        let tape = &self.tape;
        for (id, node) in (tape.one as usize + 1..).zip(&tape.nodes) {
            values[id] = if node.op == Op::Sum {
                let mut sum = -0.0;
                tape.for_each_term(node, |source, c| sum += c * values[source]);
                sum
            } else if let Some([a, b]) = factors(node) {
                values[a] * values[b]
            } else {
                value_of(tape, node, values)
            };
        }
        self.output.read(values)
    }

    pub(super) fn guards_hold(&self, values: &[f64]) -> bool {
        let mut guards = self.tape.guards();
        guards.all(|guard| guard.holds(values, self.tape.one as usize))
    }

    fn backward(&mut self, values: &[f64]) {
        let (tape, base) = (&self.tape, self.tape.one as usize + 1);
        let adjoints = &mut self.adjoints[..values.len()];
        adjoints.fill(0.0);
        adjoints[self.output.source as usize] = self.output.scale;
        self.jets.clear();
        let registers = &self.registers.of[..values.len()];
        for (id, node) in (base..values.len()).zip(&tape.nodes).rev() {
            let adjoint = adjoints[id];
            if registers[id] == INACTIVE {
                continue;
            }
            if node.op == Op::Sum {
                tape.for_each_term(node, |source, c| adjoints[source] += adjoint * c);
            } else if let Some([a, b]) = factors(node).filter(|_| values[id].is_finite()) {
                adjoints[a] += adjoint * values[b];
                adjoints[b] += adjoint * values[a];
            } else {
                let jet = jet_of(node.op, &operands(tape, node), values);
                for (k, slope) in (0..node.op.varying()).zip([jet.a, jet.b]) {
                    adjoints[tape.operand(node, k).source as usize] += adjoint * slope;
                }
                memory::push(&mut self.jets, jet);
            }
        }
    }

    /// H, after the backward pass.
    fn curvature<const W: usize>(&self, values: &[f64]) -> Derivatives {
        let (tape, variables) = (&self.tape, self.tape.one as usize);
        let (adjoints, registers) = (
            &self.adjoints[..values.len()],
            &self.registers.of[..values.len()],
        );
        let (mut jets, register) = (self.jets.iter().rev(), |id: usize| registers[id] as usize);
        let sum = vectorized(
            #[inline(always)]
            || {
                let mut sum = Curvature::<W>::new(variables, self.registers.count);
                for (id, node) in (variables + 1..values.len()).zip(&tape.nodes) {
                    if registers[id] < FIRST && (registers[id] == INACTIVE || node.op == Op::Sum) {
                        continue;
                    }
                    let adjoint = adjoints[id];
                    // An operation that needs no tangent has a register that nothing reads.
                    sum.tangents[register(id)] = if node.op == Op::Sum {
                        let mut tangent = Tangent::ZERO;
                        tape.for_each_term(
                            node,
                            #[inline(always)]
                            |source, c| {
                                tangent = tangent.plus(c, sum.tangents[register(source)]);
                            },
                        );
                        tangent
                    } else if let Some([a, b]) = factors(node).filter(|_| values[id].is_finite()) {
                        let (a, b) = (a.min(b), a.max(b));
                        let reads = [register(a), register(b)];
                        sum.add_outer(node.label == Label::Kept, finite_or_zero(adjoint), reads);
                        sum.combine(reads, [values[b], values[a]])
                    } else {
                        let jet = jets.next().copied().unwrap_or_default();
                        let reads = operands(tape, node).map(|o| register(o.source as usize));
                        sum.add_operation(node, reads, &jet, adjoint)
                    };
                }
                sum
            },
        );
        Derivatives {
            gradient: self.adjoints[..variables].to_vec(),
            hessian: sum.matrix(Matrix::Hessian),
            kept: sum.matrix(Matrix::Semidefinite),
            dropped_curvature: sum.dropped,
        }
    }

    pub(super) fn differentiate(&mut self, values: &[f64]) -> Derivatives {
        self.backward(values);
        match self.tape.one {
            ..=4 => self.curvature::<4>(values),
            5..=8 => self.curvature::<8>(values),
            _ => self.curvature::<MOST_VARIABLES>(values),
        }
    }

    /// 1 for each variable with a path to a node whose slope has underflowed.
    pub(super) fn underflows(&self, values: &[f64]) -> Vec<f64> {
        let (tape, mut feeds) = (&self.tape, vec![false; values.len()]);
        for (id, node) in (tape.one as usize + 1..values.len()).zip(&tape.nodes).rev() {
            let (above, is_active) = (feeds[id], self.registers.of[id] != INACTIVE);
            if node.op == Op::Sum {
                tape.for_each_term(node, |source, _| feeds[source] |= above);
                continue;
            }
            let operands = operands(tape, node);
            let underflow =
                Map::in_underflows(node.op).filter(|_| is_active && { operands[0].scale } != 0.0);
            let own =
                underflow.is_some_and(|map| map.apply(jet_of(node.op, &operands, values).a) > 0.0);
            for operand in &operands[..node.op.varying()] {
                feeds[operand.source as usize] |= above || own;
            }
        }
        feeds[..tape.one as usize]
            .iter()
            .map(|&feeds| f64::from(feeds))
            .collect()
    }
}
