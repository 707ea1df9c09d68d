//! Runs a finished tape on recording numbers, as if it were f.

use super::tape::{Operand, Tape};
use super::tracer::Tracer;
use crate::engine::ops::{Kernel, Op, Rule};

struct Operation<'a>([Tracer; 2], &'a mut Tracer);

impl Kernel for Operation<'_> {
    fn run<R: Rule>(self) {
        let Self([a, b], result) = self;
        *result = if R::OP.arity() == 1 {
            a.unary::<R>()
        } else {
            a.binary::<R>(b)
        };
    }
}

fn times(number: Tracer, factor: f64) -> Tracer {
    if factor == 1.0 {
        number
    } else {
        number * factor
    }
}

/// An operand, given the number of each id.
pub(crate) fn read(operand: Operand, numbers: &[Tracer]) -> Tracer {
    times(numbers[operand.source as usize], operand.scale) + operand.offset
}

/// The number of each id at `x`. Given an id and the numbers before it, `substitute` may give another.
pub(crate) fn play(
    tape: &Tape,
    x: &[Tracer],
    substitute: &mut dyn FnMut(u32, &[Tracer]) -> Option<Tracer>,
) -> Vec<Tracer> {
    let mut numbers = Vec::with_capacity(x.len() + 1 + tape.nodes.len());
    numbers.extend(x.iter().copied().chain([Tracer::constant(1.0)]));
    for (id, node) in (tape.one + 1..).zip(tape.nodes.iter()) {
        let number = substitute(id, &numbers).unwrap_or_else(|| {
            if node.op == Op::Sum {
                let term =
                    |k: usize| times(numbers[tape.sources[k] as usize], tape.coefficients[k]);
                return node.range().map(term).sum();
            }
            let operands = [0, node.op.arity() - 1].map(|k| read(tape.operand(node, k), &numbers));
            if node.op == Op::Guard {
                operands[0].guard(&operands[1], node.allowed);
                return Tracer::constant(0.0);
            }
            let mut result = operands[0];
            node.op.dispatch(Operation(operands, &mut result));
            result
        });
        numbers.push(number);
    }
    if tape.is_local {
        x.iter().any(Tracer::localize);
    }
    numbers
}
