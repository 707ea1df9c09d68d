//! The end of a tape whose beginning has been rolled.

use crate::engine::ops::Op;
use crate::engine::record::tape::{Node, Operand, Tape};
use crate::linalg::vector::vectorized;

/// Counts of a tape's entries.
#[derive(Clone, Copy, Default)]
pub(crate) struct Position {
    pub(crate) nodes: usize,
    pub(crate) terms: usize,
    pub(crate) operands: usize,
}

/// Nodes are named by their number in the window. They name their terms and operands as on the whole tape.
#[derive(Clone, Copy)]
pub(crate) struct Window<'a> {
    pub(crate) tape: &'a Tape,
    /// What came before it.
    pub(crate) start: Position,
}

impl<'a> Window<'a> {
    #[inline(always)]
    pub(crate) fn id(&self, k: usize) -> u32 {
        self.tape.one + 1 + (self.start.nodes + k) as u32
    }

    /// The number of the node `id`, unless it is older.
    #[inline(always)]
    pub(crate) fn number(&self, id: u32) -> Option<usize> {
        Some(id.checked_sub(self.id(0))? as usize)
    }

    #[inline(always)]
    pub(crate) fn terms(&self, row: &Node) -> (&'a [u32], &'a [f64]) {
        let own = row.start as usize - self.start.terms..row.end as usize - self.start.terms;
        (
            &self.tape.sources[own.clone()],
            &self.tape.coefficients[own],
        )
    }

    #[inline(always)]
    pub(crate) fn arity(node: &Node) -> usize {
        match node.op {
            Op::Sum => node.range().len(),
            op => op.arity(),
        }
    }

    /// Operand or term `k` of a node.
    #[inline(always)]
    pub(crate) fn edge(&self, node: &Node, k: usize) -> Operand {
        let place = node.start as usize + k;
        if node.op == Op::Sum {
            let term = place - self.start.terms;
            Operand::term(self.tape.sources[term], self.tape.coefficients[term])
        } else if node.is_plain() {
            self.tape.operand(node, k)
        } else {
            self.tape.operands[place - self.start.operands]
        }
    }

    /// Whether a row reads only variables and the constant.
    #[inline(always)]
    pub(super) fn is_linear(&self, row: &Node) -> bool {
        let (sources, one) = (self.terms(row).0, self.tape.one);
        let largest = || sources.iter().fold(0, |most, &source| most.max(source));
        sources[0] <= one && vectorized(largest) <= one
    }
}
