//! Turns a formula into instructions on few registers.

use super::formula::{Expression, Formula, PARTS};
use crate::cost::{MultiplyAdds, lane};
use crate::engine::ops::{Op, Symbol, Symbols};
use crate::engine::replay::structure::Map;

/// In place of a register, for a result that nothing reads.
pub(super) const UNUSED: usize = usize::MAX;

#[derive(Clone, Copy)]
pub(super) enum Action {
    Parameter(usize),
    Input(usize, usize),
    Add,
    Mul,
    /// a·b + c, rounded twice.
    MulAdd,
    Map(Map),
    Apply(Op),
}

impl Action {
    fn cost(self) -> MultiplyAdds {
        match self {
            Self::Input(..) => lane::INPUT,
            Self::Apply(op) => op.signature().cost,
            Self::Parameter(_) | Self::Add | Self::Mul | Self::MulAdd | Self::Map(_) => {
                lane::ARITHMETIC
            }
        }
    }
}

pub(super) struct Instruction {
    pub(super) action: Action,
    /// An action that reads fewer repeats one, or names register 0.
    pub(super) from: [usize; 3],
    /// Only [`Action::Apply`] has more than one result.
    pub(super) to: [usize; 1 + PARTS],
}

pub(super) struct Code {
    /// What the first registers hold throughout.
    pub(super) constants: Vec<f64>,
    pub(super) instructions: Vec<Instruction>,
    pub(super) registers: usize,
    pub(super) outputs: Vec<usize>,
    /// For one instance.
    pub(super) cost: MultiplyAdds,
}

/// How often each expression is read on the way to the outputs.
fn count_reads(formula: &Formula, outputs: &[Symbol]) -> Vec<usize> {
    let mut reads = vec![0; formula.expressions.len()];
    outputs.iter().for_each(|&id| reads[id] += 1);
    for (id, expression) in formula.expressions.iter().enumerate().rev() {
        let results = expression.results();
        if reads[id..id + results].iter().all(|&count| count == 0) {
            continue;
        }
        match *expression {
            Expression::Add(a, b) | Expression::Mul(a, b) | Expression::Apply(_, a, b) => {
                reads[a] += 1;
                reads[b] += 1;
            }
            Expression::Map(_, a) => reads[a] += 1,
            _ => (),
        }
    }
    reads
}

/// The instructions, with ids for registers. A product that one sum reads is part of it.
fn select(formula: &Formula, mut reads: Vec<usize>) -> Vec<Instruction> {
    let mut instructions = Vec::new();
    for (id, expression) in formula.expressions.iter().enumerate().rev() {
        let results = expression.results();
        let to = std::array::from_fn(|k| {
            if k < results && reads[id + k] > 0 {
                id + k
            } else {
                UNUSED
            }
        });
        if to == [UNUSED; 1 + PARTS] {
            continue;
        }
        let mut fuse = |product: Symbol, c: Symbol| match formula.expressions[product] {
            Expression::Mul(a, b) if reads[product] == 1 => {
                reads[product] = 0;
                Some((Action::MulAdd, [a, b, c]))
            }
            _ => None,
        };
        let (action, from) = match *expression {
            Expression::Constant(_) | Expression::Part => continue,
            Expression::Parameter(k) => (Action::Parameter(k), [UNUSED; 3]),
            Expression::Input(source, k) => (Action::Input(source, k), [UNUSED; 3]),
            Expression::Add(a, b) => {
                (fuse(b, a).or_else(|| fuse(a, b))).unwrap_or((Action::Add, [a, b, b]))
            }
            Expression::Mul(a, b) => (Action::Mul, [a, b, b]),
            Expression::Map(map, a) => (Action::Map(map), [a; 3]),
            Expression::Apply(op, a, b) => (Action::Apply(op), [a, b, b]),
        };
        instructions.push(Instruction { action, from, to });
    }
    instructions.reverse();
    instructions
}

impl Code {
    pub(super) fn new(formula: &Formula, outputs: &[Symbol]) -> Self {
        let reads = count_reads(formula, outputs);
        let (mut register_of, mut constants) = (vec![UNUSED; reads.len()], Vec::new());
        // The instruction after which each register is free again.
        let mut last_read = vec![UNUSED; reads.len()];
        let mut instructions = select(formula, reads.clone());
        for (k, instruction) in instructions.iter().enumerate() {
            let from = instruction.from.iter().filter(|&&id| id != UNUSED);
            from.for_each(|&id| last_read[id] = k);
        }
        outputs.iter().for_each(|&id| last_read[id] = UNUSED);
        for id in (0..reads.len()).filter(|&id| reads[id] > 0) {
            if let Some(value) = formula.as_constant(id) {
                (register_of[id], last_read[id]) = (constants.len(), UNUSED);
                constants.push(value);
            }
        }

        let (mut free, mut registers) = (Vec::new(), constants.len());
        for (k, Instruction { from, to, .. }) in instructions.iter_mut().enumerate() {
            for id in from {
                if let Some(last) = last_read.get_mut(*id).filter(|last| **last == k) {
                    *last = UNUSED;
                    free.push(register_of[*id]);
                }
                *id = register_of.get(*id).copied().unwrap_or(0);
            }
            for id in to.iter_mut().filter(|id| **id != UNUSED) {
                register_of[*id] = free.pop().unwrap_or_else(|| {
                    registers += 1;
                    registers - 1
                });
                *id = register_of[*id];
            }
        }
        let work: f64 = instructions.iter().map(|i| i.action.cost()).sum();
        Self {
            cost: work + lane::OUTPUT * outputs.len() as f64,
            constants,
            instructions,
            registers,
            outputs: outputs.iter().map(|&id| register_of[id]).collect(),
        }
    }
}
