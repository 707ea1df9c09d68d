//! A recording that is under way: the loops that have been rolled, and the tape since.

use super::loops::{Loops, Position, Roller, Window};
use super::tape::{Arithmetic, Operand, Tape, TapeFault};
use crate::engine::ops::Op;
use crate::error::size;
use crate::runtime::memory::Buffer;

/// A shorter tape is replayed as it is.
const LEAST_ROLLED: usize = 64;

/// What a recording is kept as.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Storage {
    /// Each loop once, if f has loops.
    Rolled,
    Plain,
}

pub(super) struct DraftRecording {
    /// Names this recording; 0 when none is under way.
    pub(super) tag: u32,
    pub(super) fault: Option<TapeFault>,
    pub(super) arithmetic: Arithmetic,
    pub(super) tape: Tape,
    /// What has been rolled.
    pub(super) start: Position,
    /// `None` if the tape is to stay plain.
    roller: Option<Roller>,
    /// The node before which the size of the loops is known to be within the limit.
    measured: usize,
}

/// Frees the beginning of a tape, which has been rolled.
fn drop_first(tape: &mut Tape, count: Position) {
    fn drop_from<T: Copy>(buffer: &mut Buffer<T>, count: usize) {
        buffer.copy_within(count.., 0);
        buffer.truncate(buffer.len() - count);
    }
    drop_from(&mut tape.nodes, count.nodes);
    drop_from(&mut tape.sources, count.terms);
    drop_from(&mut tape.coefficients, count.terms);
    drop_from(&mut tape.operands, count.operands);
}

impl DraftRecording {
    pub(super) const IDLE: Self = Self {
        tag: 0,
        fault: None,
        arithmetic: Arithmetic::Folded,
        tape: Tape::IDLE,
        start: Position {
            nodes: 0,
            terms: 0,
            operands: 0,
        },
        roller: None,
        measured: 0,
    };

    pub(super) fn new(tag: u32, x: &[f64], arithmetic: Arithmetic, storage: Storage) -> Self {
        Self {
            tag,
            arithmetic,
            tape: Tape::at(x),
            roller: (storage == Storage::Rolled).then(|| Roller::new(x.len() as u32)),
            ..Self::IDLE
        }
    }

    #[inline(always)]
    fn window(&self) -> Window<'_> {
        let (tape, start) = (&self.tape, self.start);
        Window { tape, start }
    }

    /// All that has been written.
    #[inline(always)]
    pub(super) fn end(&self) -> Position {
        Position {
            nodes: self.start.nodes + self.tape.nodes.len(),
            terms: self.start.terms + self.tape.sources.len(),
            operands: self.start.operands + self.tape.operands.len(),
        }
    }

    pub(super) fn is_too_large(&self) -> bool {
        let (nodes, terms) = (self.tape.nodes.len(), self.tape.sources.len());
        !size::fits_plain_tape(nodes, terms) || Roller::overflows(self.window())
    }

    pub(super) fn is_due(&self) -> bool {
        (self.roller.as_ref()).is_some_and(|roller| roller.is_due(self.window()))
    }

    /// Rolls as much of the tape as can be cut by now. Its last row must be closed.
    pub(super) fn roll(&mut self) -> Result<(), TapeFault> {
        let (tape, start) = (&mut self.tape, &mut self.start);
        let Some(roller) = &mut self.roller else {
            return Ok(());
        };
        let rolled = roller.roll(
            Window {
                tape,
                start: *start,
            },
            false,
        );
        drop_first(tape, rolled);
        start.nodes += rolled.nodes;
        start.terms += rolled.terms;
        start.operands += rolled.operands;
        if roller.is_irregular() {
            return self.unroll();
        } else if start.nodes + start.terms > self.measured {
            self.measured = start.nodes + start.terms + (1 << 16);
            if roller.loops.bytes() > size::RECORDING_BYTES {
                return Err(TapeFault::TooLarge);
            }
        }
        Ok(())
    }

    /// Makes it one plain tape, for good.
    pub(super) fn unroll(&mut self) -> Result<(), TapeFault> {
        let Position { nodes, terms, .. } = self.end();
        if !size::fits_plain_tape(nodes, terms) {
            return Err(TapeFault::TooLarge);
        }
        if let Some(roller) = self.roller.take().filter(|_| self.start.nodes > 0) {
            roller.loops.unroll(&mut self.tape);
        }
        self.start = Position::default();
        Ok(())
    }

    /// Rolls the rest. Returns the loops if there are any, and a tape that is whole or else empty.
    pub(super) fn finish(mut self) -> Result<(Option<Loops>, Tape), TapeFault> {
        let Position { nodes, terms, .. } = self.end();
        let Some(mut roller) = self
            .roller
            .take()
            .filter(|_| nodes + terms / 4 >= LEAST_ROLLED)
        else {
            self.unroll()?;
            return Ok((None, self.tape));
        };
        let rolled = roller.roll(self.window(), true);
        let is_regular = roller.repeats && rolled.nodes == self.tape.nodes.len();
        if self.start.nodes > 0 {
            let tape = &mut self.tape;
            drop_first(tape, rolled);
            if !is_regular && !size::fits_plain_tape(nodes, terms) {
                return Err(TapeFault::TooLarge);
            } else if !is_regular {
                roller.loops.unroll(tape);
            }
        }
        Ok((is_regular.then(|| roller.finish()), self.tape))
    }

    /// The operation of the node `id`. Its operands or terms go to `visit`, unless they are more than `most`.
    pub(super) fn read(&self, id: u32, most: usize, mut visit: impl FnMut(Operand)) -> Option<Op> {
        let window = self.window();
        if let Some(k) = window.number(id) {
            let node = self
                .tape
                .nodes
                .get(k)
                .filter(|node| Window::arity(node) <= most)?;
            (0..Window::arity(node)).for_each(|edge| visit(window.edge(node, edge)));
            return Some(node.op);
        }
        let loops = &self.roller.as_ref().filter(|_| id > self.tape.one)?.loops;
        let at = loops.locate(id, 0);
        (loops.arity(at) <= most).then(|| loops.for_each_edge(at, visit))?;
        Some(loops.node(at).node.op)
    }

    /// Where the terms of the row `id` end.
    pub(super) fn row_end(&self, id: u32) -> Option<u32> {
        if let Some(k) = self.window().number(id) {
            return Some(self.tape.nodes.get(k)?.end);
        }
        let loops = &self.roller.as_ref()?.loops;
        Some(loops.terms_end(loops.locate(id, 0)))
    }

    /// The argument of the node `id`, if that is an exponential which has been rolled.
    pub(super) fn rolled_exponent(&self, id: u32) -> Option<Operand> {
        let mut argument = None;
        let op = self.read(id, 1, |operand| argument = Some(operand))?;
        argument.filter(|_| op == Op::Exp)
    }
}
