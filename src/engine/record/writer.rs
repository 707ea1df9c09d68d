//! Writes a tape. The newest entries wait in small rings, so that an operation of f costs
//! a few stores: no borrow, no check of a capacity, and no miss of the cache.

use std::cell::{Cell, RefCell, RefMut};
use std::mem::ManuallyDrop;

use super::invariant;
use super::key::Key;
use super::sums::LONG_ROW;
use super::tape::{Arithmetic, Guard, Handle, Node, Operand, Tape, TapeFault};
use crate::engine::ops::Op;
use crate::memory::{self, Buffer};

/// The entries of each ring. All four together stay in the first cache.
const RING: usize = 256;

/// Item k of a buffer waits at k modulo the length.
struct Ring<T>([Cell<T>; RING]);

impl<T: Copy> Ring<T> {
    #[inline(always)]
    fn at(&self, k: u32) -> &Cell<T> {
        &self.0[k as usize % RING]
    }

    /// Brings `buffer` up to `count` items. They never wrap around the ring's end.
    fn store(&self, buffer: &mut Buffer<T>, count: u32) {
        let waiting = &self.0[buffer.len() % RING..][..count as usize - buffer.len()];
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
    tape: RefCell<ManuallyDrop<Tape>>,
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
            tape: RefCell::new(ManuallyDrop::new(Tape::IDLE)),
        }
    }

    /// Goes on with `tape`, and returns the one that it was writing.
    pub(super) fn replace(&self, tape: Tape) -> Tape {
        self.close();
        let mut own = self.store_all();
        self.tag
            .set(if tape.fault.is_none() { tape.tag } else { 0 });
        self.one.set(tape.one);
        self.arithmetic.set(tape.arithmetic);
        own.has_edge = self.has_edge.replace(tape.has_edge);
        if !tape.nodes.is_empty() {
            // Left as they are, the other tape's rows could pass for this one's.
            self.nodes
                .0
                .iter()
                .for_each(|node| node.set(Node::row(0, 0)));
        }
        self.key.set(Key::closed(tape.sources.len() as u32));
        self.node_count.set(tape.nodes.len() as u32);
        self.stored_nodes.set(tape.nodes.len() as u32);
        self.operand_count.set(tape.operands.len() as u32);
        std::mem::replace(&mut own, tape)
    }

    /// The recording that takes entries, or 0.
    #[inline(always)]
    pub(super) fn tag(&self) -> u32 {
        self.tag.get()
    }

    /// The recording whose tape this is, even if it has failed.
    pub(super) fn tape_tag(&self) -> u32 {
        self.tape.borrow().tag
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
    pub(super) fn so_far(&self) -> Option<RefMut<'_, Tape>> {
        self.close();
        Some(self.store_all()).filter(|_| self.tag() != 0)
    }

    pub(super) fn localize(&self) {
        self.tape.borrow_mut().is_local = true;
    }

    /// Ends the recording, unless there is none or it has failed already.
    pub(super) fn fail(&self, fault: TapeFault) {
        if self.tag.take() != 0 {
            self.close();
            self.tape.borrow_mut().fault = Some(fault);
        }
    }

    /// Moves waiting entries to the tape, and stops the recording past its limit.
    #[inline(always)]
    fn store(&self, entries: impl FnOnce(&mut Tape)) {
        if self.tag() != 0 {
            entries(&mut self.tape.borrow_mut());
            if self.tape.borrow().is_too_large() {
                self.fail(TapeFault::TooLarge);
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn store_terms(&self) {
        self.store(|tape| {
            self.sources.store(&mut tape.sources, self.term_count());
            (self.coefficients).store(&mut tape.coefficients, self.term_count());
        });
    }

    #[cold]
    #[inline(never)]
    fn store_operands(&self) {
        self.store(|tape| (self.operands).store(&mut tape.operands, self.operand_count.get()));
    }

    /// The last row must be closed.
    #[cold]
    #[inline(never)]
    fn store_nodes(&self) {
        self.store(|tape| self.nodes.store(&mut tape.nodes, self.node_count.get()));
        self.stored_nodes.set(self.node_count.get());
    }

    fn store_all(&self) -> RefMut<'_, Tape> {
        self.store_nodes();
        self.store_terms();
        self.store_operands();
        RefMut::map(self.tape.borrow_mut(), |tape| &mut **tape)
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
            self.close();
            self.store_nodes();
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

    /// Operands with no scale and no offset are kept in the node itself.
    #[inline(always)]
    pub(super) fn push_op<const N: usize>(&self, op: Op, operands: [Operand; N]) -> Handle {
        if !operands.iter().all(Operand::is_plain) {
            return self.push_with_operands(op, operands);
        }
        let node = Node::plain(op, operands[0].source, operands[N - 1].source);
        Handle::of(self.push_node(node))
    }

    #[inline(always)]
    pub(super) fn push_with_operands<const N: usize>(
        &self,
        op: Op,
        operands: [Operand; N],
    ) -> Handle {
        let start = self.operand_count.get();
        for (k, operand) in (start..).zip(operands) {
            self.operands.at(k).set(operand);
            self.operand_count.set(k + 1);
            if ends_ring(k + 1) {
                self.store_operands();
            }
        }
        Handle::of(self.push_node(Node::with_operands(op, start)))
    }

    pub(super) fn push_guard(&self, guard: Guard) {
        // The guard has seen the row as it is now.
        self.close();
        self.store(|tape| memory::push(&mut tape.guards, guard));
    }

    #[inline(never)]
    fn node(&self, id: u32) -> Option<Node> {
        if id > self.one() + self.stored_nodes.get() {
            Some(self.nodes.at(id - self.one() - 1).get())
        } else {
            self.tape.borrow().node(id).copied()
        }
    }

    /// The two operands of the node `id`, if its operation is `op` and it keeps them apart.
    pub(super) fn operands_of(&self, id: u32, op: Op) -> Option<[Operand; 2]> {
        let node = self.node(id).filter(|node| node.op == op)?;
        let tape = self.tape.borrow();
        let operand = |k: u32| tape.operands.get(k as usize).copied();
        Some([node.start, node.start + 1].map(|k| operand(k).unwrap_or(self.operands.at(k).get())))
    }

    /// The id of a node with the value of `handle`.
    #[inline(always)]
    pub(super) fn resolve(&self, handle: Handle) -> u32 {
        let whole = self.is_whole(handle)
            || self
                .node(handle.id())
                .is_some_and(|row| row.end == handle.end());
        if whole {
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
        self.close();
        let mut tape = self.store_all();
        let Some(row) = tape.node(handle.id()).copied().filter(|_| self.tag() != 0) else {
            return handle.id();
        };
        let next = self.last_id() + 1;
        let sums = tape.partial_sums.get_or_insert_default();
        let first = *sums.entry(handle.id()).or_insert(next);
        drop(tape);
        if first == next {
            let term = |k: usize| {
                let tape = self.tape.borrow();
                (tape.sources[k], tape.coefficients[k])
            };
            let mut sum = term(row.start as usize);
            for k in row.range().skip(1) {
                sum = (self.push_row([sum, term(k)]).id(), 1.0);
            }
            self.close();
        }
        first + (handle.end() - row.start - 2)
    }
}
