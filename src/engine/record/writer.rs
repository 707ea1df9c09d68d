//! Writes a tape. The newest entries wait in small rings, so that an operation of f costs
//! a few stores: no borrow, no check of a capacity, and no miss of the cache.

use std::cell::{Cell, RefCell, RefMut};
use std::mem::ManuallyDrop;

use super::draft::DraftRecording;
use super::invariant;
use super::key::Key;
use super::sums::LONG_ROW;
use super::tape::{Arithmetic, Guard, Handle, Node, Operand, TapeFault};
use crate::engine::ops::Op;
use crate::runtime::memory::{self, Buffer};

/// The entries of each ring. All four together stay in the first cache.
const RING: usize = 256;

/// Item k of a buffer waits at k modulo the length.
struct Ring<T>([Cell<T>; RING]);

impl<T: Copy> Ring<T> {
    #[inline(always)]
    fn at(&self, k: u32) -> &Cell<T> {
        &self.0[k as usize % RING]
    }

    /// Brings `buffer` up to `count` items, with the `rolled` ones before it. They never wrap around the ring's end.
    fn store(&self, buffer: &mut Buffer<T>, rolled: usize, count: u32) {
        let stored = rolled + buffer.len();
        let waiting = &self.0[stored % RING..][..count as usize - stored];
        memory::extend_with(buffer, waiting.iter(), Cell::get);
    }
}

#[inline(always)]
fn ends_ring(count: u32) -> bool {
    (count as usize).is_multiple_of(RING)
}

pub(super) struct Writer {
    /// The tape's tag while it takes entries, or else 0.
    tag: Cell<u32>,
    one: Cell<u32>,
    /// Those of the tape.
    arithmetic: Cell<Arithmetic>,
    has_edge: Cell<bool>,
    /// That of the last node, if it is a row that may still grow. It ends on the last term.
    key: Cell<Key>,
    /// Where the last row starts.
    row_start: Cell<u32>,
    node_count: Cell<u32>,
    stored_nodes: Cell<u32>,
    operand_count: Cell<u32>,
    nodes: Ring<Node>,
    sources: Ring<u32>,
    coefficients: Ring<f64>,
    operands: Ring<Operand>,
    /// Without a destructor, access needs no check of the thread's state. Nothing leaks:
    /// the tape is empty except during a recording.
    draft: RefCell<ManuallyDrop<DraftRecording>>,
}

impl Writer {
    pub(super) const fn idle() -> Self {
        Self {
            tag: Cell::new(0),
            one: Cell::new(0),
            arithmetic: Cell::new(Arithmetic::Folded),
            has_edge: Cell::new(false),
            key: Cell::new(Key::closed(0)),
            row_start: Cell::new(0),
            node_count: Cell::new(0),
            stored_nodes: Cell::new(0),
            operand_count: Cell::new(0),
            nodes: Ring([const { Cell::new(Node::row(0, 0)) }; RING]),
            sources: Ring([const { Cell::new(0) }; RING]),
            coefficients: Ring([const { Cell::new(0.0) }; RING]),
            operands: Ring([const { Cell::new(Operand::of(0)) }; RING]),
            draft: RefCell::new(ManuallyDrop::new(DraftRecording::IDLE)),
        }
    }

    /// Goes on with `draft`, and returns the one that it was writing.
    pub(super) fn replace(&self, draft: DraftRecording) -> DraftRecording {
        self.close();
        let (mut own, end) = (self.store_all(), draft.end());
        self.tag
            .set(if draft.fault.is_none() { draft.tag } else { 0 });
        self.one.set(draft.tape.one);
        self.arithmetic.set(draft.arithmetic);
        own.tape.has_edge = self.has_edge.replace(draft.tape.has_edge);
        if end.nodes > 0 {
            // Left as they are, the other tape's rows could pass for this one's.
            (self.nodes.0.iter()).for_each(|node| node.set(Node::row(0, 0)));
        }
        self.key.set(Key::closed(end.terms as u32));
        self.node_count.set(end.nodes as u32);
        self.stored_nodes.set(end.nodes as u32);
        self.operand_count.set(end.operands as u32);
        std::mem::replace(&mut own, draft)
    }

    /// The recording that takes entries, or 0.
    #[inline(always)]
    pub(super) fn tag(&self) -> u32 {
        self.tag.get()
    }

    /// The recording whose tape this is, even if it has failed.
    pub(super) fn tape_tag(&self) -> u32 {
        self.draft.borrow().tag
    }

    /// The id of the constant 1.
    #[inline(always)]
    pub(super) fn one(&self) -> u32 {
        self.one.get()
    }

    #[inline(always)]
    pub(super) fn is_literal(&self) -> bool {
        self.arithmetic.get() == Arithmetic::Literal
    }

    #[inline(always)]
    pub(super) fn note_edge(&self) {
        self.has_edge.set(true);
    }

    pub(super) fn has_edge(&self) -> bool {
        self.has_edge.get()
    }

    /// Whether `operand` is the same at every x.
    #[cold]
    pub(super) fn is_invariant(&self, operand: Operand) -> bool {
        self.so_far()
            .is_some_and(|tape| invariant::constant_value(&tape, operand).is_some())
    }

    /// The tape with all that has been written, unless the recording has failed.
    pub(super) fn so_far(&self) -> Option<RefMut<'_, DraftRecording>> {
        self.close();
        Some(self.store_all()).filter(|_| self.tag() != 0)
    }

    pub(super) fn localize(&self) {
        self.draft.borrow_mut().tape.is_local = true;
    }

    /// Ends the recording, unless there is none or it has failed already.
    pub(super) fn fail(&self, fault: TapeFault) {
        if self.tag.take() != 0 {
            self.close();
            self.draft.borrow_mut().fault = Some(fault);
        }
    }

    /// Moves waiting entries to the tape, and stops the recording past its limit.
    #[inline(always)]
    fn store(&self, entries: impl FnOnce(&mut DraftRecording)) {
        if self.tag() != 0 {
            entries(&mut self.draft.borrow_mut());
            if self.draft.borrow().is_too_large() {
                self.fail(TapeFault::TooLarge);
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn store_terms(&self) {
        self.store(|DraftRecording { tape, start, .. }| {
            (self.sources).store(&mut tape.sources, start.terms, self.term_count());
            (self.coefficients).store(&mut tape.coefficients, start.terms, self.term_count());
        });
    }

    #[cold]
    #[inline(never)]
    fn store_operands(&self) {
        self.store(|DraftRecording { tape, start, .. }| {
            (self.operands).store(&mut tape.operands, start.operands, self.operand_count.get())
        });
    }

    /// The last row must be closed.
    fn store_nodes(&self) {
        self.store(|DraftRecording { tape, start, .. }| {
            (self.nodes).store(&mut tape.nodes, start.nodes, self.node_count.get())
        });
        self.stored_nodes.set(self.node_count.get());
    }

    /// Empties the ring of nodes, and rolls the tape if enough of it has gathered.
    #[cold]
    #[inline(never)]
    fn make_room(&self) {
        self.close();
        self.store_nodes();
        if self.tag() != 0 && self.draft.borrow().is_due() {
            let rolled = self.store_all().roll();
            rolled.unwrap_or_else(|fault| self.fail(fault));
        }
    }

    fn store_all(&self) -> RefMut<'_, DraftRecording> {
        self.store_nodes();
        self.store_terms();
        self.store_operands();
        RefMut::map(self.draft.borrow_mut(), |draft| &mut **draft)
    }

    #[inline(always)]
    fn term_count(&self) -> u32 {
        self.key().end()
    }

    #[inline(always)]
    fn last_id(&self) -> u32 {
        self.one() + self.node_count.get()
    }

    #[inline(always)]
    pub(super) fn key(&self) -> Key {
        self.key.get()
    }

    /// Whether the open row should take a term of `source`. A long row of variables takes no other
    /// node, since it would then be lost to the linear layer, as a score plus a shared ln α would.
    #[inline(always)]
    pub(super) fn welcomes(&self, source: u32) -> bool {
        let (end, one) = (self.term_count(), self.one());
        source <= one
            || self.sources.at(end - 1).get() > one
            || ((end - self.row_start.get()) as usize) < LONG_ROW
    }

    /// Adds a term to the open row, and returns the row's new end.
    #[inline(always)]
    pub(super) fn push_term(&self, source: u32, coefficient: f64) -> u32 {
        let key = self.key();
        self.sources.at(key.end()).set(source);
        self.coefficients.at(key.end()).set(coefficient);
        self.key.set(key.extended());
        if ends_ring(key.extended().end()) {
            self.store_terms();
        }
        key.extended().end()
    }

    /// Fixes the end of the open row. While it grows, only the terms are written.
    #[inline(always)]
    pub(super) fn close(&self) {
        let end = self.term_count();
        if self.key.get() != Key::closed(end) {
            self.key.set(Key::closed(end));
            let row = self.nodes.at(self.node_count.get() - 1);
            row.set(Node::row(self.row_start.get(), end));
        }
    }

    /// Whether the ring can take a node.
    #[inline(always)]
    pub(super) fn has_room(&self) -> bool {
        !ends_ring(self.node_count.get())
    }

    /// Whether the rings can take a node and two terms.
    #[inline(always)]
    pub(super) fn has_room_for_row(&self) -> bool {
        self.has_room() && self.term_count() as usize % RING < RING - 2
    }

    /// Starts a row where [`Writer::has_room_for_row`].
    #[inline(always)]
    pub(super) fn put_row(&self, terms: [(u32, f64); 2]) -> Handle {
        let (start, tag) = (self.term_count(), self.tag());
        let id = self.put_node(Node::row(start, 0));
        for (k, (source, coefficient)) in (start..).zip(terms) {
            self.sources.at(k).set(source);
            self.coefficients.at(k).set(coefficient);
        }
        self.row_start.set(start);
        self.key.set(Key::new(tag, start + 2));
        Handle::of(id).ending_at(start + 2)
    }

    /// Whether a look at the rings shows that [`Writer::resolve`] would give the handle's own id.
    #[inline(always)]
    pub(super) fn is_whole(&self, handle: Handle) -> bool {
        let k = handle.id().wrapping_sub(self.one() + 1);
        handle.end() == 0
            || handle.end() == self.term_count()
            || (self.node_count.get().wrapping_sub(k) as usize <= RING
                && self.nodes.at(k).get().end == handle.end())
    }

    /// Adds a node where [`Writer::has_room`].
    #[inline(always)]
    pub(super) fn put_node(&self, node: Node) -> u32 {
        let (count, one) = (self.node_count.get(), self.one());
        self.close();
        self.nodes.at(count).set(node);
        self.node_count.set(count + 1);
        one + count + 1
    }

    #[inline(always)]
    fn push_node(&self, node: Node) -> u32 {
        if !self.has_room() {
            self.make_room();
        }
        self.put_node(node)
    }

    /// Starts a row of two terms, which stays open.
    #[inline(always)]
    pub(super) fn push_row(&self, [a, b]: [(u32, f64); 2]) -> Handle {
        let start = self.term_count();
        let id = self.push_node(Node::row(start, 0));
        self.row_start.set(start);
        self.key.set(Key::new(self.tag(), start));
        self.push_term(a.0, a.1);
        Handle::of(id).ending_at(self.push_term(b.0, b.1))
    }

    /// An operation on nodes with no scale and no offset, which are kept in the node itself.
    #[inline(always)]
    pub(super) fn push_plain(&self, op: Op, [a, b]: [u32; 2]) -> Handle {
        Handle::of(self.push_node(Node::plain(op, a, b)))
    }

    #[inline(always)]
    pub(super) fn push_op<const N: usize>(&self, op: Op, operands: [Operand; N]) -> Handle {
        Handle::of(self.push_node(Node::with_operands(op, self.push_operands(operands))))
    }

    /// Returns the number of the first.
    #[inline(always)]
    fn push_operands<const N: usize>(&self, operands: [Operand; N]) -> u32 {
        let start = self.operand_count.get();
        for (k, operand) in (start..).zip(operands) {
            self.operands.at(k).set(operand);
            self.operand_count.set(k + 1);
            if ends_ring(k + 1) {
                self.store_operands();
            }
        }
        start
    }

    pub(super) fn push_guard(&self, Guard { sides, allowed }: Guard) {
        self.push_node(Node::with_operands(Op::Guard, self.push_operands(sides)).allowing(allowed));
        self.draft.borrow_mut().tape.has_guards = true;
    }

    /// Where the terms of the row `id` end.
    #[inline(never)]
    fn row_end(&self, id: u32) -> Option<u32> {
        if id > self.one() + self.stored_nodes.get() {
            Some(self.nodes.at(id - self.one() - 1).get().end)
        } else {
            self.draft.borrow().row_end(id)
        }
    }

    /// The argument of the node `id` if that is an exponential, with its value if that is still known.
    pub(super) fn exponent(&self, id: u32) -> Option<(Operand, Option<f64>)> {
        let draft = self.draft.borrow();
        let k = id.checked_sub(self.one() + 1)?;
        let node = match (k as usize).checked_sub(draft.start.nodes) {
            _ if k >= self.stored_nodes.get() => self.nodes.at(k).get(),
            Some(k) => draft.tape.nodes[k],
            None => return Some((draft.rolled_exponent(id)?, None)),
        };
        let operand = |k: u32| {
            let stored = draft.tape.operands.get(k as usize - draft.start.operands);
            stored.copied().unwrap_or(self.operands.at(k).get())
        };
        let value = || Some(operand(node.start + 1).offset).filter(|value| !value.is_nan());
        (node.op == Op::Exp).then(|| (operand(node.start), value()))
    }

    /// The id of a node with the value of `handle`.
    #[inline(always)]
    pub(super) fn resolve(&self, handle: Handle) -> u32 {
        if self.is_whole(handle) || self.row_end(handle.id()) == Some(handle.end()) {
            handle.id()
        } else {
            self.partial_sum(handle)
        }
    }

    /// A copy of a sum was kept while the row grew. The row is written again as a
    /// chain of all its partial sums, once, so that using each of them stays linear.
    #[cold]
    #[inline(never)]
    fn partial_sum(&self, handle: Handle) -> u32 {
        let Some(mut draft) = self.so_far() else {
            return handle.id();
        };
        let (next, mut terms) = (self.last_id() + 1, Vec::new());
        let known =
            (draft.tape.partial_sums.as_ref()).and_then(|sums| sums.get(&handle.id()).copied());
        let (first, start) = known.unwrap_or_else(|| {
            draft.read(handle.id(), usize::MAX, |term| {
                terms.push((term.source, term.scale))
            });
            let start = draft.row_end(handle.id()).unwrap_or_default() - terms.len() as u32;
            (draft.tape.partial_sums.get_or_insert_default()).insert(handle.id(), (next, start));
            (next, start)
        });
        drop(draft);
        terms
            .into_iter()
            .reduce(|sum, term| (self.push_row([sum, term]).id(), 1.0));
        self.close();
        first + (handle.end() - start - 2)
    }
}
