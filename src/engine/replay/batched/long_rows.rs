//! Picks the rows of a tape that become the linear layer under the batches.

use crate::engine::ops::Op;
use crate::engine::record::tape::Tape;
use crate::engine::replay::linear::{LinearLayer, Row, RowShape, RowStore};
use crate::memory::{self, Buffer};

/// For each node of a tape: 0, or for a row of the layer first 1 and then its number.
pub(super) struct RowMarks(Buffer<u32>);

impl Default for RowMarks {
    fn default() -> Self {
        Self(memory::empty())
    }
}

impl RowMarks {
    /// Takes the node `id` into the layer, if it is a row that reads only variables.
    pub(super) fn admit(&mut self, tape: &Tape, id: u32) -> bool {
        let Some(node) = tape.node(id).filter(|node| node.op == Op::Sum) else {
            return false;
        };
        if self.0.is_empty() {
            self.0 = memory::zeros(tape.nodes.len());
        }
        let mark = &mut self.0[(id - tape.one - 1) as usize];
        *mark = u32::from(*mark != 0 || tape.is_linear(node));
        *mark != 0
    }

    /// The number of the row that is node `id` of a tape with so many variables.
    pub(super) fn number(&self, id: u32, variables: usize) -> u32 {
        self.0[id as usize - variables - 1]
    }

    /// Numbers the marked rows in the tape's order. Their terms stay where they were
    /// recorded if they are most of the tape.
    pub(super) fn layer(&mut self, tape: Tape) -> LinearLayer {
        let (mut rows, mut terms) = (memory::empty::<Row>(), 0);
        for (node, mark) in tape.nodes.iter().zip(&mut self.0) {
            if *mark != 0 {
                *mark = rows.len() as u32;
                let shape = RowShape::of(&tape.sources[node.range()], tape.one);
                memory::push(&mut rows, Row::new(node.start, node.end, shape));
                terms += node.range().len();
            }
        }
        let (mut sources, mut coefficients) = (tape.sources, tape.coefficients);
        if 2 * terms <= sources.len() {
            let mut kept = (memory::with_capacity(terms), memory::with_capacity(terms));
            for row in &mut rows {
                let start = kept.0.len() as u32;
                memory::extend(&mut kept.0, sources[row.range()].iter().copied());
                memory::extend(&mut kept.1, coefficients[row.range()].iter().copied());
                (row.start, row.end) = (start, kept.0.len() as u32);
            }
            (sources, coefficients) = kept;
        }
        LinearLayer::whole(
            tape.one as usize,
            RowStore {
                rows,
                sources,
                coefficients,
            },
            terms,
        )
    }
}
