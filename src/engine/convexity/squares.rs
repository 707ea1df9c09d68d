//! Tells whether f is a sum of squares, and so nowhere below 0.

use crate::engine::ops::Op;
use crate::engine::record::tape::{Operand, Tape};

/// The number of squares, if f is a sum of those with positive weights and nothing else. A tape that
/// holds only nearby proves nothing.
pub(crate) fn count_squares(tape: &Tape, output: Operand) -> Option<usize> {
    if tape.has_guards || tape.is_local || output.offset != 0.0 {
        return None;
    }
    let first = tape.one as usize + 1;
    let mut is_term = vec![false; first + tape.nodes.len()];
    is_term[output.source as usize] = true;
    let (mut squares, mut is_positive) = (0, output.scale > 0.0);
    for (k, node) in tape.nodes.iter().enumerate().rev() {
        match node.op {
            _ if !is_term[first + k] => (),
            Op::Square => squares += 1,
            Op::Sum => tape.for_each_term(node, |source, weight| {
                is_positive &= weight >= 0.0;
                is_term[source] |= weight != 0.0;
            }),
            _ => return None,
        }
    }
    (is_positive && !is_term[..first].contains(&true)).then_some(squares)
}
