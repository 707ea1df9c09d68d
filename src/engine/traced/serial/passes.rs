//! The passes over a tape: values forwards, weights backwards, and tangents forwards.

use super::super::nonlinear::jet_at;
use super::super::op::{Jet, Op};
use super::super::tape::{Node, Operand, Tape};
use super::registers::{FIRST, INACTIVE, MOST_VARIABLES, Registers};
use crate::linalg::vector::{finite_or_zero, vectorized};
use crate::memory::{self, Buffer};

pub(super) struct Derivatives {
    pub(super) gradient: Vec<f64>,
    /// Both triangles.
    pub(super) hessian: Vec<f64>,
    pub(super) dropped_curvature: bool,
}

pub(super) struct Walk {
    tape: Tape,
    pub(super) output: Operand,
    registers: Registers,
    /// The derivative of f by each id.
    weights: Buffer<f64>,
    /// The jets of the costly operations, from the backward pass for the one after it.
    jets: Buffer<Jet>,
}

#[inline(always)]
fn add_scaled<const W: usize>(sum: &mut [f64; W], c: f64, t: &[f64; W]) {
    let t = *t;
    let mut own = *sum;
    for lane in 0..W {
        own[lane] += c * t[lane];
    }
    *sum = own;
}

#[inline(always)]
fn operands(tape: &Tape, node: &Node, op: Op) -> [Operand; 2] {
    [tape.operand(node, 0), tape.operand(node, op.arity() - 1)]
}

#[inline(never)]
fn costly_value(op: Op, a: f64, b: f64) -> f64 {
    op.value(a, b)
}

#[inline(never)]
fn costly_jet(op: Op, operands: &[Operand; 2], values: &[f64]) -> Jet {
    jet_at(op, operands, values)
}

/// Sums M, where H = M + Mᵀ.
struct Curvature<'a, const W: usize> {
    tangents: Vec<[f64; W]>,
    half: [[f64; W]; W],
    registers: &'a [u32],
    variables: usize,
    dropped: bool,
}

impl<const W: usize> Curvature<'_, W> {
    #[inline(always)]
    fn tangent(&self, id: u32) -> [f64; W] {
        self.tangents[self.registers[id as usize] as usize]
    }

    /// M += c·t·uᵀ for the tangents of two ids. That of a variable is a unit vector.
    #[inline(always)]
    fn add_outer(&mut self, c: f64, a: u32, b: u32) {
        let (first, right) = (a.min(b), self.tangent(a.max(b)));
        if (first as usize) < self.variables {
            return add_scaled(&mut self.half[first as usize % W], c, &right);
        }
        let left = &self.tangents[self.registers[first as usize] as usize];
        for (row, left) in self.half.iter_mut().zip(left).take(self.variables) {
            add_scaled(row, c * left, &right);
        }
    }

    /// Adds a node's part of H, and returns its tangent.
    #[inline(always)]
    fn add_node(&mut self, op: Op, [a, b]: [Operand; 2], jet: Jet, weight: f64) -> [f64; W] {
        let bent = |bends: bool, curve: f64| if bends { weight * curve } else { -0.0 };
        let mut slopes = [jet.a, if op.varying() == 2 { jet.b } else { -0.0 }];
        let mut curves = [
            bent(op.bends(0), jet.aa),
            bent(op.bends(1), jet.bb),
            bent(op.couples(), jet.ab),
        ];
        if !(slopes[0] + slopes[1] + curves[0] + curves[1] + curves[2]).is_finite() {
            self.dropped |= !curves[..2].iter().all(|curve| curve.is_finite());
            (slopes, curves) = (slopes.map(finite_or_zero), curves.map(finite_or_zero));
        }
        if op.bends(0) {
            self.add_outer(0.5 * curves[0], a.source, a.source);
        }
        if op.bends(1) {
            self.add_outer(0.5 * curves[1], b.source, b.source);
        }
        if op.couples() {
            self.add_outer(curves[2], a.source, b.source);
        }
        let mut tangent = [-0.0; W];
        for (slope, operand) in slopes.into_iter().zip([a, b]).take(op.varying()) {
            add_scaled(&mut tangent, slope, &self.tangent(operand.source));
        }
        tangent
    }
}

impl Walk {
    pub(super) fn new(tape: Tape, output: Operand, registers: Registers) -> Self {
        Self {
            weights: memory::zeros(registers.of.len()),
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
            values[id] = match node.op {
                Op::Sum => {
                    let mut sum = -0.0;
                    tape.for_each_term(node, |source, c| sum += c * values[source as usize]);
                    sum
                }
                Op::Mul if node.is_plain() => {
                    values[node.start as usize] * values[node.end as usize]
                }
                op => match (op, operands(tape, node, op).map(|o| o.read(values))) {
                    (Op::Mul | Op::Square, [a, b]) => a * b,
                    (_, [a, b]) => costly_value(op, a, b),
                },
            };
        }
        self.output.read(values)
    }

    pub(super) fn guards_hold(&self, values: &[f64]) -> bool {
        let mut guards = self.tape.guards.iter();
        guards.all(|guard| guard.holds(values, self.tape.one as usize))
    }

    /// The active nodes with their ids and registers.
    #[inline(always)]
    fn active<'a>(
        tape: &'a Tape,
        registers: &'a Registers,
    ) -> impl DoubleEndedIterator<Item = (usize, (&'a Node, &'a u32))> {
        let base = tape.one as usize + 1;
        let nodes = tape.nodes.iter().zip(&registers.of[base..]);
        let nodes = (base..registers.of.len()).zip(nodes);
        nodes.filter(|(_, (_, register))| **register != INACTIVE)
    }

    fn backward(&mut self, values: &[f64]) {
        let Self { tape, jets, .. } = self;
        let weights = &mut self.weights[..];
        weights.fill(0.0);
        weights[self.output.source as usize] = self.output.scale;
        jets.clear();
        for (id, (node, _)) in Self::active(tape, &self.registers).rev() {
            let weight = weights[id];
            let mut pass = |op: Op, [a, b]: [Operand; 2], jet: Jet| {
                for (operand, slope) in [(a, jet.a), (b, jet.b)].into_iter().take(op.varying()) {
                    weights[operand.source as usize] += weight * slope;
                }
            };
            match node.op {
                Op::Sum => {
                    tape.for_each_term(node, |source, c| weights[source as usize] += weight * c)
                }
                Op::Mul if node.is_plain() => {
                    let operands = operands(tape, node, Op::Mul);
                    pass(Op::Mul, operands, jet_at(Op::Mul, &operands, values));
                }
                op => {
                    let operands = operands(tape, node, op);
                    let jet = costly_jet(op, &operands, values);
                    pass(op, operands, jet);
                    memory::push(jets, jet);
                }
            }
        }
    }

    /// H, after the backward pass.
    fn curvature<const W: usize>(&self, values: &[f64]) -> Derivatives {
        let (tape, variables) = (&self.tape, self.tape.one as usize);
        let mut sum = Curvature {
            tangents: vec![[0.0; W]; self.registers.count],
            half: [[0.0; W]; W],
            registers: &self.registers.of,
            variables,
            dropped: false,
        };
        (0..variables).for_each(|i| sum.tangents[FIRST as usize + i][i] = 1.0);
        let mut jets = self.jets.iter().rev();
        vectorized(
            #[inline(always)]
            || {
                for (id, (node, &register)) in Self::active(tape, &self.registers) {
                    // A node that needs no tangent has a register that nothing reads.
                    sum.tangents[register as usize] = match node.op {
                        Op::Sum if register < FIRST => continue,
                        Op::Sum => {
                            let mut tangent = [-0.0; W];
                            tape.for_each_term(
                                node,
                                #[inline(always)]
                                |source, c| add_scaled(&mut tangent, c, &sum.tangent(source)),
                            );
                            tangent
                        }
                        Op::Mul if node.is_plain() => {
                            let operands = operands(tape, node, Op::Mul);
                            let jet = jet_at(Op::Mul, &operands, values);
                            sum.add_node(Op::Mul, operands, jet, self.weights[id])
                        }
                        op => {
                            let jet = jets.next().copied().unwrap_or_default();
                            sum.add_node(op, operands(tape, node, op), jet, self.weights[id])
                        }
                    };
                }
            },
        );
        let entry = |k: usize| {
            let (i, j) = (k / variables, k % variables);
            finite_or_zero(sum.half[i][j] + sum.half[j][i])
        };
        Derivatives {
            gradient: self.weights[..variables].to_vec(),
            hessian: (0..variables * variables).map(entry).collect(),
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
        for (id, (node, _)) in Self::active(tape, &self.registers).rev() {
            let above = feeds[id];
            if node.op == Op::Sum {
                tape.for_each_term(node, |source, _| feeds[source as usize] |= above);
                continue;
            }
            let operands = operands(tape, node, node.op);
            let own = node.op.saturates() && !costly_jet(node.op, &operands, values).a.is_normal();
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
