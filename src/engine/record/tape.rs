//! The recording: what one call of f did, with sums already folded into rows.
//!
//! Ids below d are the variables, id d is the constant 1, and node k has id
//! d + 1 + k.

use std::cmp::Ordering;
use std::collections::HashMap;
use std::ops::Range;

use bytemuck::NoUninit;

use crate::engine::ops::Op;
use crate::linalg::vector::vectorized;
use crate::runtime::memory::{self, Buffer};

/// scale · (value of `source`) + offset.
#[derive(Clone, Copy, Default, PartialEq, NoUninit)]
#[repr(C, packed(4))]
pub(crate) struct Operand {
    pub(crate) source: u32,
    pub(crate) scale: f64,
    pub(crate) offset: f64,
}

impl Operand {
    /// The source as it is. Adding this offset keeps the sign of a zero.
    #[inline(always)]
    pub(crate) const fn of(source: u32) -> Self {
        Self::term(source, 1.0)
    }

    /// A term of a row.
    #[inline(always)]
    pub(crate) const fn term(source: u32, scale: f64) -> Self {
        Self {
            source,
            scale,
            offset: -0.0,
        }
    }

    #[inline(always)]
    pub(crate) fn read(&self, values: &[f64]) -> f64 {
        self.scale * values[self.source as usize] + self.offset
    }
}

/// The part of a node in the semidefinite matrix. `engine/convexity` finds it after the recording.
#[derive(Clone, Copy, PartialEq, NoUninit)]
#[repr(u8)]
pub(crate) enum Label {
    Dropped,
    /// Its terms of H are kept.
    Kept,
    /// They are not, and the term of f that holds it is projected as a whole.
    Indefinite,
    /// A row that sums one term of f, and is not to be taken apart.
    Term,
}

/// A row with its range of terms, or an operation with its first operand.
#[derive(Clone, Copy, NoUninit)]
#[repr(C)]
pub(crate) struct Node {
    pub(crate) start: u32,
    pub(crate) end: u32,
    pub(crate) op: Op,
    /// The operands are plain, and `start` and `end` are their sources.
    plain: bool,
    pub(crate) label: Label,
    /// Those of a guard.
    pub(crate) allowed: Outcomes,
}

impl Node {
    #[inline(always)]
    const fn new(op: Op, start: u32, end: u32, plain: bool) -> Self {
        Self {
            start,
            end,
            op,
            plain,
            label: Label::Dropped,
            allowed: Outcomes::NONE,
        }
    }

    #[inline(always)]
    pub(crate) const fn row(start: u32, end: u32) -> Self {
        Self::new(Op::Sum, start, end, false)
    }

    #[inline(always)]
    pub(super) const fn with_operands(op: Op, start: u32) -> Self {
        Self::new(op, start, 0, false)
    }

    #[inline(always)]
    pub(super) const fn plain(op: Op, a: u32, b: u32) -> Self {
        Self::new(op, a, b, true)
    }

    #[inline(always)]
    pub(crate) fn is_plain(&self) -> bool {
        self.plain
    }

    #[inline(always)]
    pub(super) fn allowing(self, allowed: Outcomes) -> Self {
        Self { allowed, ..self }
    }

    /// How many of the tape's operands are its own. An exponential keeps its argument's value in a second.
    #[inline(always)]
    pub(super) fn stored_operands(&self) -> usize {
        match self.op {
            _ if self.plain => 0,
            Op::Sum => 0,
            Op::Exp => 2,
            op => op.arity(),
        }
    }

    #[inline(always)]
    pub(crate) fn range(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// How far a replay may round a side of a comparison otherwise than f does: some thousands of
/// units in the last place, and a little more for sides that have cancelled to near 0.
const CLOSE_RELATIVE: f64 = 1e-12;
const CLOSE_ABSOLUTE: f64 = 1e-14;

/// Only the matrix functions read a tape's point, so a long one is not worth copying.
const MOST_KEPT: usize = 4096;

/// A set of outcomes of a comparison, one bit each.
#[derive(Clone, Copy, PartialEq, NoUninit)]
#[repr(transparent)]
pub(crate) struct Outcomes(u8);

impl Outcomes {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const LESS: Self = Self(1);
    pub(crate) const EQUAL: Self = Self(2);
    pub(crate) const GREATER: Self = Self(4);
    pub(crate) const AT_MOST: Self = Self(3);
    pub(crate) const AT_LEAST: Self = Self(6);

    #[inline]
    pub(crate) fn only(outcome: Option<Ordering>) -> Self {
        Self(outcome.map_or(8, |ordering| 1 << (ordering as i8 + 1)))
    }

    #[inline]
    pub(crate) fn contains(self, outcome: Option<Ordering>) -> bool {
        self.0 & Self::only(outcome).0 != 0
    }

    /// Whether a compares with b in one of these ways. A replay rounds otherwise than f
    /// does, so a close call is left to f unless the values are `exact`.
    #[inline]
    pub(crate) fn admit(self, a: f64, b: f64, exact: bool) -> bool {
        let margin = CLOSE_RELATIVE * (a.abs() + b.abs()) + CLOSE_ABSOLUTE;
        let close = (a - b).abs() < margin && (a, b) != (0.0, 0.0);
        self.contains(a.partial_cmp(&b)) && (exact || !close)
    }

    /// The other outcomes between numbers.
    pub(crate) fn ordered_complement(self) -> Self {
        Self(!self.0 & !Self::only(None).0)
    }

    pub(crate) fn complement(self) -> Self {
        Self(!self.0)
    }
}

/// A comparison that f made. The recording is good while it comes out alike.
#[derive(Clone, Copy)]
pub(crate) struct Guard {
    pub(crate) sides: [Operand; 2],
    pub(crate) allowed: Outcomes,
}

impl Guard {
    /// Whether a replay gets both sides to the last bit: they are variables or constants,
    /// with ids up to `one`.
    #[inline]
    pub(crate) fn is_exact(&self, one: u32) -> bool {
        let is_exact =
            |side: &Operand| side.source <= one && (side.scale.abs() == 1.0 || side.source == one);
        self.sides.iter().all(is_exact)
    }

    #[inline]
    pub(crate) fn holds(&self, values: &[f64], one: usize) -> bool {
        let [a, b] = self.sides.map(|side| side.read(values));
        self.allowed.admit(a, b, self.is_exact(one as u32))
    }
}

/// Why a recording cannot be used.
#[derive(Clone, Copy)]
pub(crate) enum TapeFault {
    TooLarge,
    ForeignNumber,
    /// A matrix is not `size` × `size`.
    MatrixShape {
        rows: usize,
        columns: usize,
        size: usize,
    },
}

/// A node, and for a row the end of the terms that it had when it was read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Handle(u64);

impl Handle {
    /// A variable or an operation.
    #[inline(always)]
    pub(crate) const fn of(id: u32) -> Self {
        Self(id as u64)
    }

    #[inline(always)]
    pub(crate) const fn ending_at(self, end: u32) -> Self {
        Self(self.id() as u64 | (end as u64) << 32)
    }

    #[inline(always)]
    pub(crate) const fn id(self) -> u32 {
        self.0 as u32
    }

    /// 0 unless the node is a row.
    #[inline(always)]
    pub(crate) const fn end(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

/// How constant factors are recorded.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Arithmetic {
    /// x/c as x·(1/c), and (x·a)·b as x·(a·b). That is faster, and differs in the last place.
    Folded,
    /// As f wrote them.
    Literal,
}

pub(crate) struct Tape {
    /// The id of the constant 1, which is the number of variables.
    pub(crate) one: u32,
    pub(crate) nodes: Buffer<Node>,
    pub(crate) sources: Buffer<u32>,
    pub(crate) coefficients: Buffer<f64>,
    pub(crate) operands: Buffer<Operand>,
    pub(crate) has_guards: bool,
    /// Whether some operation has a domain with an edge.
    pub(crate) has_edge: bool,
    /// Whether it holds only at its own point.
    pub(crate) is_local: bool,
    /// That point, if it has at most [`MOST_KEPT`] variables.
    pub(super) point: Vec<f64>,
    /// For a row whose partial sums were used: the id of the first of them, and where its terms start.
    pub(super) partial_sums: Option<HashMap<u32, (u32, u32)>>,
}

impl Tape {
    pub(crate) const IDLE: Self = Self {
        one: 0,
        nodes: memory::empty(),
        sources: memory::empty(),
        coefficients: memory::empty(),
        operands: memory::empty(),
        has_guards: false,
        has_edge: false,
        is_local: false,
        point: Vec::new(),
        partial_sums: None,
    };

    /// An empty tape in so many variables.
    pub(crate) fn over(variables: usize) -> Self {
        Self {
            one: variables as u32,
            ..Self::IDLE
        }
    }

    /// One for a recording at `x`.
    pub(super) fn at(x: &[f64]) -> Self {
        let point = if x.len() <= MOST_KEPT { x } else { &[] };
        Self {
            point: point.to_vec(),
            ..Self::over(x.len())
        }
    }

    pub(crate) fn guards(&self) -> impl Iterator<Item = Guard> {
        let nodes = if self.has_guards {
            &self.nodes[..]
        } else {
            &[]
        };
        (nodes.iter().filter(|node| node.op == Op::Guard)).map(|node| Guard {
            sides: [0, 1].map(|k| self.operand(node, k)),
            allowed: node.allowed,
        })
    }

    #[inline(always)]
    pub(crate) fn node(&self, id: u32) -> Option<&Node> {
        self.nodes
            .get((id as usize).checked_sub(self.one as usize + 1)?)
    }

    /// Operand `k` of an operation.
    #[inline(always)]
    pub(crate) fn operand(&self, node: &Node, k: usize) -> Operand {
        if node.plain {
            Operand::of(if k == 0 { node.start } else { node.end })
        } else {
            self.operands[node.start as usize + k]
        }
    }

    /// Visits a row's terms as (source, coefficient). Most have no more than the least, two.
    #[inline(always)]
    pub(crate) fn for_each_term(&self, row: &Node, mut visit: impl FnMut(usize, f64)) {
        let (sources, start) = (&self.sources[..], row.start as usize);
        let coefficients = &self.coefficients[..sources.len()];
        assert!(start + 1 < sources.len());
        visit(sources[start] as usize, coefficients[start]);
        visit(sources[start + 1] as usize, coefficients[start + 1]);
        for k in start + 2..row.end as usize {
            visit(sources[k] as usize, coefficients[k]);
        }
    }

    /// The nodes that a node reads, with the factor on each. Only so many operands count.
    #[inline(always)]
    pub(crate) fn for_each_source(
        &self,
        node: &Node,
        operands: usize,
        mut visit: impl FnMut(usize, f64),
    ) {
        if node.op == Op::Sum {
            return self.for_each_term(node, visit);
        }
        for operand in (0..operands).map(|k| self.operand(node, k)) {
            visit(operand.source as usize, operand.scale);
        }
    }

    /// Adds a node after the recording, and returns its id. A row's terms have no offset.
    pub(crate) fn append(&mut self, op: Op, operands: &[Operand], label: Label) -> u32 {
        let mut node = Node::with_operands(op, self.operands.len() as u32);
        if op == Op::Sum {
            let start = self.sources.len() as u32;
            memory::extend(&mut self.sources, operands.iter().map(|term| term.source));
            memory::extend(
                &mut self.coefficients,
                operands.iter().map(|term| term.scale),
            );
            if operands.len() == 1 {
                memory::push(&mut self.sources, self.one);
                memory::push(&mut self.coefficients, -0.0);
            }
            node = Node::row(start, self.sources.len() as u32);
        } else {
            memory::extend(&mut self.operands, operands.iter().copied());
        }
        memory::push(&mut self.nodes, Node { label, ..node });
        self.one + self.nodes.len() as u32
    }

    /// Whether a row reads only variables and the constant.
    #[inline]
    pub(crate) fn is_linear(&self, row: &Node) -> bool {
        let sources = &self.sources[row.range()];
        let largest = || sources.iter().fold(0, |most, &source| most.max(source));
        sources[0] <= self.one && vectorized(largest) <= self.one
    }
}
