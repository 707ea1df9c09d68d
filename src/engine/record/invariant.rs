//! Finds numbers that look like variables and are constants: a·0, 0/λ, or p − p.
//!
//! They come from zeros in the data, and do no harm until a root or a power with an infinite slope
//! at 0 takes one. So they are looked for only there.

use super::tape::{Operand, Tape};
use crate::engine::ops::Op;

/// The most nodes and terms that one search reads. The expression under a root is seldom large.
const MOST_READS: usize = 4096;
const MOST_DEPTH: usize = 64;

struct Folding<'a> {
    tape: &'a Tape,
    reads: usize,
}

/// The value of `operand`, if it is the same wherever it is defined.
pub(super) fn constant_value(tape: &Tape, operand: Operand) -> Option<f64> {
    Folding {
        tape,
        reads: MOST_READS,
    }
    .operand(operand, MOST_DEPTH)
}

impl Folding<'_> {
    fn operand(
        &mut self,
        Operand {
            source,
            scale,
            offset,
        }: Operand,
        depth: usize,
    ) -> Option<f64> {
        let value = if scale == 0.0 {
            0.0
        } else {
            self.node(source, depth)?
        };
        Some(scale * value + offset)
    }

    fn node(&mut self, id: u32, depth: usize) -> Option<f64> {
        let (tape, depth) = (self.tape, depth.checked_sub(1)?);
        let Some(node) = tape.node(id) else {
            return (id == tape.one).then_some(1.0);
        };
        self.reads = self.reads.checked_sub(if node.op == Op::Sum {
            node.range().len()
        } else {
            1
        })?;
        if node.op == Op::Sum {
            let mut terms = Vec::new();
            tape.for_each_term(node, |source, c| terms.push((source as u32, c)));
            terms.sort_by_key(|term| term.0);
            let merged = |same: &[(u32, f64)]| Operand {
                scale: same.iter().map(|term| term.1).sum(),
                ..Operand::of(same[0].0)
            };
            let terms = terms.chunk_by(|a, b| a.0 == b.0).map(merged);
            return terms.map(|term| self.operand(term, depth)).sum();
        }
        let a = self.operand(tape.operand(node, 0), depth);
        let b = if node.op.arity() > 1 {
            self.operand(tape.operand(node, 1), depth)
        } else {
            Some(0.0)
        };
        match (node.op, a, b) {
            (op, Some(a), Some(b)) => Some(op.value(a, b)),
            (Op::Mul | Op::Div, Some(0.0), _) | (Op::Mul | Op::Over, _, Some(0.0)) => Some(0.0),
            (Op::Pow, Some(1.0), _) => Some(1.0),
            _ => None,
        }
    }
}
