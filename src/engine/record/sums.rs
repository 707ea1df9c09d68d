//! Reads a tape as a sum of terms.

use super::tape::{Label, Node, Operand, Tape};
use crate::engine::ops::Op;

/// A sum with more terms is taken apart. A shorter one is one term.
pub(crate) const SHORT_SUM: usize = 6;

/// A row with fewer terms is part of a template, unless it fits one that has a row there.
/// A short row is faster in the lanes of a block than in a loop of its own.
pub(crate) const LONG_ROW: usize = 6;

#[inline(always)]
pub(crate) fn is_long_row(tape: &Tape, node: &Node) -> bool {
    node.op == Op::Sum && node.range().len() >= LONG_ROW && tape.is_linear(node)
}

/// The row that `row` goes on from, if it is a step of a running sum.
#[inline(always)]
pub(crate) fn head<'a>(tape: &'a Tape, row: &Node) -> Option<&'a Node> {
    let first = row.start as usize;
    let continues = |head: &&Node| {
        head.op == Op::Sum && head.label != Label::Term && tape.coefficients[first] == 1.0
    };
    (tape.node(tape.sources[first]).filter(continues)).filter(|head| !is_long_row(tape, head))
}

pub(crate) fn is_long_sum(tape: &Tape, id: u32) -> bool {
    let last = tape.node(id);
    let last = last
        .filter(|node| node.op == Op::Sum && node.label != Label::Term && !is_long_row(tape, node));
    let chain = std::iter::successors(last, |row| head(tape, row)).take(SHORT_SUM);
    1 + chain.map(|row| row.range().len() - 1).sum::<usize>() > SHORT_SUM
}

/// The terms of f, each with its factor. `None` if sums are shared so much that there are more
/// terms than the tape has.
pub(crate) fn terms(tape: &Tape, output: Operand) -> Option<Vec<(u32, f64)>> {
    let (mut terms, mut pending) = (Vec::new(), vec![(output.source, output.scale)]);
    let mut room = tape.sources.len() + 1;
    while let Some((id, scale)) = pending.pop() {
        let mut next = tape.node(id).filter(|_| is_long_sum(tape, id));
        terms.extend(next.is_none().then_some((id, scale)));
        while let Some(row) = next {
            next = head(tape, row);
            let own = row.start as usize + usize::from(next.is_some())..row.end as usize;
            room = room.checked_sub(own.len())?;
            pending.extend(
                own.rev()
                    .map(|k| (tape.sources[k], scale * tape.coefficients[k])),
            );
        }
    }
    Some(terms)
}

/// The same, with short sums of long ones taken apart too, as in 0.5·A + 0.1·B.
pub(crate) fn innermost_terms(tape: &Tape, output: Operand) -> Option<Vec<(u32, f64)>> {
    let (mut found, mut pending) = (Vec::new(), vec![output]);
    while let Some(sum) = pending.pop() {
        for (id, scale) in terms(tape, sum)? {
            let holds_sum = |row: &&Node| {
                row.op == Op::Sum
                    && tape.sources[row.range()]
                        .iter()
                        .any(|&id| is_long_sum(tape, id))
            };
            match tape.node(id).filter(holds_sum) {
                Some(row) => tape.for_each_term(row, |id, c| {
                    pending.push(Operand {
                        scale: scale * c,
                        ..Operand::of(id as u32)
                    })
                }),
                None => found.push((id, scale)),
            }
        }
        if found.len() + pending.len() > tape.sources.len() + 1 {
            return None;
        }
    }
    Some(found)
}
