//! How each kind of operation is entered on the tape.
//!
//! These are the calls that f makes. They take a number in pieces, which travel in
//! registers: an argument passed by address would keep the numbers of f's loop in memory.

use super::active::report_stray;
use super::key::Key;
use super::tape::{Handle, Node, Operand, TapeFault};
use super::writer::Writer;
use crate::engine::ops::Op;

/// A node with its scale.
pub(super) type Term = (Handle, f64);

/// Deals with an operation whose numbers are not both of a recording that goes on. What it
/// returns stands for any node.
#[cold]
#[inline(never)]
pub(super) fn reject(writer: &Writer, (a, b): (u32, u32)) -> Handle {
    let own = writer.tape_tag();
    if [a, b].iter().any(|&tag| tag != own && tag != 0) {
        writer.fail(TapeFault::ForeignNumber);
        [a, b].into_iter().for_each(report_stray);
    }
    Handle::of(0)
}

#[inline(always)]
pub(super) fn operand(writer: &Writer, (node, scale): Term, offset: f64) -> Operand {
    let source = writer.resolve(node);
    Operand {
        source,
        scale,
        offset,
    }
}

/// sum + term, as one more term of the row `sum` if that can still grow.
#[inline(always)]
fn extend(writer: &Writer, (sum, scale): Term, term: (u32, f64)) -> Handle {
    if scale == 1.0
        && writer.key() == Key::new(writer.tag(), sum.end())
        && term.0 != sum.id()
        && writer.welcomes(term.0)
    {
        sum.ending_at(writer.push_term(term.0, term.1))
    } else {
        writer.push_row([(writer.resolve(sum), scale), term])
    }
}

/// term + offset, as a row.
#[inline(never)]
pub(super) fn row(writer: &Writer, tag: u32, term: Term, offset: f64) -> Handle {
    if tag != writer.tag() {
        return reject(writer, (tag, tag));
    }
    extend(writer, term, (writer.one(), offset))
}

#[inline(never)]
pub(super) fn sum(writer: &Writer, tags: (u32, u32), a: Term, b: Term) -> Handle {
    if tags != (writer.tag(), writer.tag()) {
        return reject(writer, tags);
    }
    // The older of two rows is the running sum. It goes first, where the compiler looks
    // for a chain to fold.
    let is_sum = |(node, scale): Term| node.end() != 0 && scale == 1.0;
    let swap = is_sum(b) && (!is_sum(a) || b.0.id() < a.0.id());
    let (sum, term) = if swap { (b, a) } else { (a, b) };
    extend(writer, sum, (writer.resolve(term.0), term.1))
}

/// The sum of two scaled nodes that are not rows. Like [`plain`], its usual case calls nothing,
/// and so has no registers to save.
#[inline(never)]
pub(super) fn pair(writer: &Writer, tag: u32, a: (u32, f64), b: (u32, f64)) -> Handle {
    if tag == writer.tag() && writer.has_room_for_row() {
        return writer.put_row([a, b]);
    }
    sum(
        writer,
        (tag, tag),
        (Handle::of(a.0), a.1),
        (Handle::of(b.0), b.1),
    )
}

/// An operation on nodes with no scale and no offset.
#[inline(never)]
pub(super) fn plain<const N: usize>(
    writer: &Writer,
    op: Op,
    tag: u32,
    nodes: [Handle; N],
) -> Handle {
    #[cold]
    #[inline(never)]
    fn with_calls(writer: &Writer, op: Op, tag: u32, a: Handle, b: Handle) -> Handle {
        if tag != writer.tag() {
            return reject(writer, (tag, tag));
        }
        writer.push_plain(op, [a, b].map(|node| writer.resolve(node)))
    }
    let (a, b) = (nodes[0], nodes[N - 1]);
    if tag == writer.tag() && writer.has_room() && nodes.iter().all(|&node| writer.is_whole(node)) {
        return Handle::of(writer.put_node(Node::plain(op, a.id(), b.id())));
    }
    with_calls(writer, op, tag, a, b)
}

/// An operation on term + offset, whose value is `argument`.
#[inline(never)]
pub(super) fn unary(
    writer: &Writer,
    op: Op,
    tag: u32,
    term: Term,
    offset: f64,
    argument: f64,
) -> Handle {
    if tag != writer.tag() {
        return reject(writer, (tag, tag));
    }
    let operand = operand(writer, term, offset);
    if op != Op::Exp {
        return writer.push_op(op, [operand]);
    }
    // The second operand keeps the argument's value for `exponent`.
    let offset = argument;
    writer.push_op(op, [operand, Operand { offset, ..operand }])
}
