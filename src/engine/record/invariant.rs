//! Finds numbers that look like variables and are constants: a·0, 0/λ, or p − p.
//!
//! They come from zeros in the data, and do no harm until a root or a power with an infinite slope
//! at 0 takes one. So they are looked for only there.

use super::draft::DraftRecording;
use super::tape::Operand;
use crate::engine::ops::Op;

/// The most nodes and terms that one search reads. The expression under a root is seldom large.
const MOST_READS: usize = 4096;
const MOST_DEPTH: usize = 64;

struct Folding<'a> {
    draft: &'a DraftRecording,
    reads: usize,
}

/// The value of `operand`, if it is the same wherever it is defined.
pub(super) fn constant_value(draft: &DraftRecording, operand: Operand) -> Option<f64> {
    Folding {
        draft,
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
        let (one, depth, mut edges) = (self.draft.tape.one, depth.checked_sub(1)?, Vec::new());
        if id <= one {
            return (id == one).then_some(1.0);
        }
        let op = self.draft.read(id, self.reads, |edge| edges.push(edge))?;
        self.reads -= if op == Op::Sum { edges.len() } else { 1 };
        if op == Op::Sum {
            edges.sort_by_key(|term| term.source);
            let merged = |same: &[Operand]| {
                Operand::term(same[0].source, same.iter().map(|term| term.scale).sum())
            };
            let terms = edges.chunk_by(|a, b| a.source == b.source).map(merged);
            return terms.map(|term| self.operand(term, depth)).sum();
        }
        let a = self.operand(edges[0], depth);
        let b = edges.get(1).map_or(Some(0.0), |&b| self.operand(b, depth));
        match (op, a, b) {
            (op, Some(a), Some(b)) => Some(op.value(a, b)),
            (Op::Mul | Op::Div, Some(0.0), _) | (Op::Mul | Op::Over, _, Some(0.0)) => Some(0.0),
            (Op::Pow, Some(1.0), _) => Some(1.0),
            _ => None,
        }
    }
}
