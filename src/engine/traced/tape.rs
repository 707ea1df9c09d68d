//! The recording: what one call of f did, with sums already folded into rows.
//!
//! Ids below d are the variables, id d is the constant 1, and node k has id
//! d + 1 + k.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::ops::Range;

use super::op::Op;
use crate::limits::TRACE_BYTES;
use crate::memory::{self, Buffer};

/// scale · (value of `source`) + offset.
#[derive(Clone, Copy, Default, PartialEq)]
#[repr(C, packed(4))]
pub(super) struct Operand {
    pub(super) source: u32,
    pub(super) scale: f64,
    pub(super) offset: f64,
}

impl Operand {
    #[inline(always)]
    pub(super) fn read(&self, values: &[f64]) -> f64 {
        self.scale * values[self.source as usize] + self.offset
    }
}

/// An operation with its range of operands, or a row with its range of terms.
#[derive(Clone, Copy)]
pub(super) struct Node {
    pub(super) op: Op,
    pub(super) start: u32,
    pub(super) end: u32,
}

impl Node {
    pub(super) fn range(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// A set of outcomes of a comparison, one bit each.
#[derive(Clone, Copy)]
pub(super) struct Outcomes(u8);

impl Outcomes {
    pub(super) const LESS: Self = Self(1);
    pub(super) const EQUAL: Self = Self(2);
    pub(super) const GREATER: Self = Self(4);
    pub(super) const AT_MOST: Self = Self(3);
    pub(super) const AT_LEAST: Self = Self(6);

    #[inline]
    pub(super) fn only(outcome: Option<Ordering>) -> Self {
        Self(outcome.map_or(8, |ordering| 1 << (ordering as i8 + 1)))
    }

    #[inline]
    pub(super) fn contains(self, outcome: Option<Ordering>) -> bool {
        self.0 & Self::only(outcome).0 != 0
    }

    pub(super) fn complement(self) -> Self {
        Self(!self.0)
    }
}

/// A comparison that f made. The recording is good while it comes out alike.
#[derive(Clone, Copy)]
pub(super) struct Guard {
    pub(super) sides: [Operand; 2],
    pub(super) allowed: Outcomes,
}

impl Guard {
    /// A sweep rounds otherwise than f does, so a close call between computed values is
    /// left to f. Variables and constants, in the slots up to `one`, are exact.
    #[inline]
    pub(super) fn holds(&self, values: &[f64], one: usize) -> bool {
        let [a, b] = self.sides.map(|side| side.read(values));
        let close = (a - b).abs() < 1e-12 * (a.abs() + b.abs()) + 1e-14 && (a, b) != (0.0, 0.0);
        let is_exact = |side: &Operand| {
            side.source as usize <= one && (side.scale.abs() == 1.0 || side.source as usize == one)
        };
        self.allowed.contains(a.partial_cmp(&b)) && (!close || self.sides.iter().all(is_exact))
    }
}

/// Why a recording cannot be used.
#[derive(Clone, Copy)]
pub(super) enum Fault {
    TooLarge,
    ForeignNumber,
}

/// A node, and for a row the end of the terms that it had when it was read.
#[derive(Clone, Copy)]
pub(super) struct Handle {
    pub(super) id: u32,
    /// 0 unless the node is a row.
    pub(super) end: u32,
}

pub(super) struct Tape {
    /// Names this recording; 0 when none is under way.
    pub(super) run: u32,
    /// The id of the constant 1, which is the number of variables.
    pub(super) one: u32,
    /// The id of the last node if it is a row that may still grow, or else 0.
    pub(super) open: u32,
    pub(super) nodes: Buffer<Node>,
    pub(super) sources: Buffer<u32>,
    pub(super) coefficients: Buffer<f64>,
    pub(super) operands: Buffer<Operand>,
    pub(super) guards: Buffer<Guard>,
    pub(super) fault: Option<Fault>,
    /// For a row whose partial sums were used: the id of the first of them.
    partial_sums: Option<HashMap<u32, u32>>,
}

impl Tape {
    pub(super) const IDLE: Self = Self {
        run: 0,
        one: 0,
        open: 0,
        nodes: memory::empty(),
        sources: memory::empty(),
        coefficients: memory::empty(),
        operands: memory::empty(),
        guards: memory::empty(),
        fault: None,
        partial_sums: None,
    };

    /// `terms` is how many to expect.
    pub(super) fn new(run: u32, variables: u32, terms: usize) -> Self {
        let (sources, coefficients) = (memory::with_capacity(terms), memory::with_capacity(terms));
        Self {
            run,
            one: variables,
            sources,
            coefficients,
            ..Self::IDLE
        }
    }

    /// Stops the recording if it has passed its limit.
    #[cold]
    fn check_size(&mut self) {
        let bytes = size_of_val(&self.nodes[..])
            + 12 * self.sources.len()
            + size_of_val(&self.operands[..])
            + size_of_val(&self.guards[..]);
        if bytes > TRACE_BYTES {
            self.fault = Some(Fault::TooLarge);
        }
    }

    /// Checks the size whenever adding `more` to `count` items passes a round number.
    #[inline(always)]
    fn watch_size(&mut self, count: usize, more: usize) {
        if (count ^ (count + more)) >> 16 != 0 {
            self.check_size();
        }
    }

    #[inline(always)]
    pub(super) fn push_terms(&mut self, terms: impl ExactSizeIterator<Item = (u32, f64)> + Clone) {
        self.watch_size(self.sources.len(), terms.len());
        memory::extend(&mut self.sources, terms.clone().map(|term| term.0));
        memory::extend(&mut self.coefficients, terms.map(|term| term.1));
    }

    #[inline(always)]
    pub(super) fn push_term(&mut self, source: u32, coefficient: f64) {
        self.push_terms([(source, coefficient)].iter().copied());
    }

    /// Fixes the end of the open row. While it grows, only the terms are written.
    #[inline(always)]
    pub(super) fn close(&mut self) {
        if std::mem::take(&mut self.open) != 0
            && let Some(row) = self.nodes.last_mut()
        {
            row.end = self.sources.len() as u32;
        }
    }

    #[inline(always)]
    fn push_node(&mut self, op: Op, start: usize, end: usize) -> u32 {
        self.close();
        self.watch_size(self.nodes.len(), 1);
        memory::push(
            &mut self.nodes,
            Node {
                op,
                start: start as u32,
                end: end as u32,
            },
        );
        self.one + self.nodes.len() as u32
    }

    /// Starts a row of two terms, which stays open.
    #[inline(always)]
    pub(super) fn push_row(&mut self, terms: [(u32, f64); 2]) -> Handle {
        self.open = self.push_node(Op::Sum, self.sources.len(), 0);
        self.push_terms(terms.iter().copied());
        self.open_row()
    }

    #[inline(always)]
    pub(super) fn open_row(&self) -> Handle {
        Handle {
            id: self.open,
            end: self.sources.len() as u32,
        }
    }

    /// Whether `handle` is the whole of the open row.
    #[inline(always)]
    pub(super) fn is_open(&self, handle: Handle) -> bool {
        handle.id == self.open && handle.end as usize == self.sources.len() && handle.end != 0
    }

    #[inline(always)]
    pub(super) fn push_op<const N: usize>(&mut self, op: Op, operands: [Operand; N]) -> Handle {
        let start = self.operands.len();
        memory::extend(&mut self.operands, operands.into_iter());
        Handle {
            id: self.push_node(op, start, self.operands.len()),
            end: 0,
        }
    }

    pub(super) fn push_guard(&mut self, guard: Guard) {
        // The guard has seen the row as it is now.
        self.close();
        self.watch_size(self.guards.len(), 1);
        memory::push(&mut self.guards, guard);
    }

    #[inline(always)]
    pub(super) fn node(&self, id: u32) -> Option<&Node> {
        self.nodes
            .get((id as usize).checked_sub(self.one as usize + 1)?)
    }

    /// The id of a node with the value of `handle`.
    #[inline(always)]
    pub(super) fn resolve(&mut self, handle: Handle) -> u32 {
        let whole = handle.end == 0
            || self.is_open(handle)
            || self
                .node(handle.id)
                .is_some_and(|row| row.end == handle.end);
        if whole {
            handle.id
        } else {
            self.partial_sum(handle)
        }
    }

    /// A copy of a sum was kept while the row grew. The row is written again as a
    /// chain of all its partial sums, once, so that using each of them stays linear.
    #[cold]
    fn partial_sum(&mut self, handle: Handle) -> u32 {
        self.close();
        let row = self.nodes[(handle.id - self.one - 1) as usize];
        let known = self
            .partial_sums
            .as_ref()
            .and_then(|sums| sums.get(&handle.id));
        let first = known.copied().unwrap_or_else(|| {
            let first = self.one + 1 + self.nodes.len() as u32;
            let term = |tape: &Self, k: usize| (tape.sources[k], tape.coefficients[k]);
            let mut sum = term(self, row.start as usize);
            for k in row.range().skip(1) {
                sum = (self.push_row([sum, term(self, k)]).id, 1.0);
            }
            self.close();
            self.partial_sums
                .get_or_insert_default()
                .insert(handle.id, first);
            first
        });
        first + (handle.end - row.start - 2)
    }
}
