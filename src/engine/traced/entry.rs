//! How each kind of operation is entered on the tape.
//!
//! These are the calls that f makes. They take a number in pieces, which travel in
//! registers: an argument passed by address would keep the numbers of f's loop in memory.

use super::key::Key;
use super::op::Op;
use super::pen::Pen;
use super::recorder::report_stray;
use super::tape::{Fault, Handle, Node, Operand};

/// A node with its scale.
pub(super) type Term = (Handle, f64);

/// Deals with an operation whose numbers are not both of a recording that goes on. What it
/// returns stands for any node.
#[cold]
#[inline(never)]
pub(super) fn reject(pen: &Pen, (a, b): (u32, u32)) -> Handle {
    let own = pen.tape_run();
    if [a, b].iter().any(|&run| run != own && run != 0) {
        pen.fail(Fault::ForeignNumber);
        [a, b].into_iter().for_each(report_stray);
    }
    Handle::of(0)
}

#[inline(always)]
pub(super) fn operand(pen: &Pen, (node, scale): Term, offset: f64) -> Operand {
    let source = pen.resolve(node);
    Operand {
        source,
        scale,
        offset,
    }
}

/// sum + term, as one more term of the row `sum` if that can still grow.
#[inline(always)]
fn extend(pen: &Pen, (sum, scale): Term, term: (u32, f64)) -> Handle {
    if scale == 1.0 && pen.key() == Key::new(pen.run(), sum.end()) && term.0 != sum.id() {
        sum.ending_at(pen.push_term(term.0, term.1))
    } else {
        pen.push_row([(pen.resolve(sum), scale), term])
    }
}

/// term + offset, as a row.
#[inline(never)]
pub(super) fn row(pen: &Pen, run: u32, term: Term, offset: f64) -> Handle {
    if run != pen.run() {
        return reject(pen, (run, run));
    }
    extend(pen, term, (pen.one(), offset))
}

#[inline(never)]
pub(super) fn sum(pen: &Pen, runs: (u32, u32), a: Term, b: Term) -> Handle {
    if runs != (pen.run(), pen.run()) {
        return reject(pen, runs);
    }
    // The older of two rows is the running sum. It goes first, where the compiler looks
    // for a chain to fold.
    let is_sum = |(node, scale): Term| node.end() != 0 && scale == 1.0;
    let swap = is_sum(b) && (!is_sum(a) || b.0.id() < a.0.id());
    let (sum, term) = if swap { (b, a) } else { (a, b) };
    extend(pen, sum, (pen.resolve(term.0), term.1))
}

/// The sum of two scaled nodes that are not rows. Like [`plain`], its usual case calls nothing,
/// and so has no registers to save.
#[inline(never)]
pub(super) fn pair(pen: &Pen, run: u32, a: (u32, f64), b: (u32, f64)) -> Handle {
    if run == pen.run() && pen.has_room_for_row() {
        return pen.put_row([a, b]);
    }
    sum(
        pen,
        (run, run),
        (Handle::of(a.0), a.1),
        (Handle::of(b.0), b.1),
    )
}

/// An operation on nodes with no scale and no offset.
#[inline(never)]
pub(super) fn plain<const N: usize>(pen: &Pen, op: Op, run: u32, nodes: [Handle; N]) -> Handle {
    #[cold]
    #[inline(never)]
    fn with_calls(pen: &Pen, op: Op, run: u32, a: Handle, b: Handle) -> Handle {
        if run != pen.run() {
            return reject(pen, (run, run));
        }
        pen.push_op(op, [a, b].map(|node| Operand::of(pen.resolve(node))))
    }
    let (a, b) = (nodes[0], nodes[N - 1]);
    if run == pen.run() && pen.has_room() && nodes.iter().all(|&node| pen.is_whole(node)) {
        return Handle::of(pen.put_node(Node::plain(op, a.id(), b.id())));
    }
    with_calls(pen, op, run, a, b)
}

/// An operation on term + offset, whose value is `argument`.
#[inline(never)]
pub(super) fn unary(pen: &Pen, op: Op, run: u32, term: Term, offset: f64, argument: f64) -> Handle {
    if run != pen.run() {
        return reject(pen, (run, run));
    }
    let operand = operand(pen, term, offset);
    if op != Op::Exp {
        return pen.push_op(op, [operand]);
    }
    // The second operand keeps the argument's value for `exponent`.
    let offset = argument;
    pen.push_with_operands(op, [operand, Operand { offset, ..operand }])
}

/// The argument of the node `id` with its value, if that is an exponential.
pub(super) fn exponent(pen: &Pen, run: u32, id: u32) -> Option<(Operand, f64)> {
    let [argument, kept] = (run == pen.run()).then(|| pen.operands_of(id, Op::Exp))??;
    Some((argument, kept.offset))
}
