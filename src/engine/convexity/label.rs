//! Finds the outer convex function of f, in one backward pass.
//!
//! The pass follows the sign with which each node enters f. A node that is convex for its sign is
//! kept, and all beneath it is a residual. A monotone one, such as the logarithm of a robust loss,
//! is dropped and passes the sign on. So every kept adjoint · φ″ is non-negative, at any x.

use crate::engine::ops::{Convexity, Op};
use crate::engine::record::sums::is_long_row;
use crate::engine::record::tape::{Label, Node, Operand, Tape};
use crate::oracle::Kinks;
use crate::runtime::memory::{self, Buffer};

/// f rises with the node along some path of monotone operations, or falls.
const RISES: u8 = 1;
const FALLS: u8 = 2;
/// The node is part of a residual, or of an indefinite node.
const INNER: u8 = 4;

/// More than one node reads it.
const SHARED: u8 = 8;

/// It is a term of a factor of such an indefinite node, as |r| is in |r|/b.
const FACTOR: u8 = 16;

/// How a node enters f.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Marks(u8);

impl Marks {
    pub(crate) const UNREAD: Self = Self(0);
    /// As a term does.
    pub(crate) const RISES: Self = Self(RISES);

    pub(crate) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// How many nonlinear nodes are of each kind.
pub(crate) struct Census {
    marks: Buffer<u8>,
    pub(crate) dropped: usize,
    pub(super) indefinite: usize,
    /// The indefinite ones that may be part of a quadratic form.
    pub(crate) products: usize,
    pub(crate) kinks: Kinks,
}

impl Census {
    pub(crate) fn marks(&self, id: u32) -> Marks {
        Marks(self.marks[id as usize] & !SHARED)
    }

    pub(super) fn is_shared(&self, id: u32) -> bool {
        self.marks[id as usize] & SHARED != 0
    }

    /// Takes in a node that f may rise or fall with.
    #[inline]
    fn note_kink(&mut self, tape: &Tape, node: &Node) {
        let operand = || tape.operand(node, 0);
        let has_constant = |row: &Node| {
            row.op == Op::Sum
                && row
                    .range()
                    .any(|k| tape.sources[k] == tape.one && tape.coefficients[k] != 0.0)
        };
        let variable = match node.op {
            Op::Abs => Some(operand())
                .filter(|a| a.source < tape.one && a.offset == 0.0 && node.label == Label::Kept),
            Op::Max | Op::Min | Op::Hypot => None,
            Op::Sqrt
                if operand().offset == 0.0
                    && tape.node(operand().source).is_some_and(|square| {
                        matches!(square.op, Op::Sum | Op::Square) && !has_constant(square)
                    }) =>
            {
                None
            }
            _ => return,
        };
        match (
            &mut self.kinks,
            variable.map(|operand| operand.source as usize),
        ) {
            (Kinks::Separable(variables), Some(i)) => variables.push(i),
            (Kinks::None, Some(i)) => self.kinks = Kinks::Separable(vec![i]),
            _ => self.kinks = Kinks::General,
        }
    }
}

/// What a source gets from a node with these `marks`, through a factor. NaN stands for factors of both signs.
#[inline(always)]
fn through(marks: u8, factor: f64) -> u8 {
    match marks {
        _ if marks >= INNER => marks & (INNER | FACTOR),
        _ if factor.is_nan() && marks != 0 => RISES | FALLS,
        _ if factor < 0.0 => (marks & RISES) << 1 | (marks & FALLS) >> 1,
        _ => marks,
    }
}

/// Labels the nodes under some `roots`, given how each enters f.
pub(crate) fn label(tape: &mut Tape, roots: impl Iterator<Item = (Operand, Marks)>) -> Census {
    let (base, mut census) = (
        tape.one as usize + 1,
        Census {
            marks: memory::empty(),
            dropped: 0,
            indefinite: 0,
            products: 0,
            kinks: Kinks::None,
        },
    );
    let mut marks: Buffer<u8> = memory::zeros(base + tape.nodes.len());
    roots.for_each(|(root, Marks(own))| marks[root.source as usize] |= through(own, root.scale));
    for k in (0..tape.nodes.len()).rev() {
        let (node, own) = (tape.nodes[k], marks[base + k] & !SHARED);
        if own == 0 || is_long_row(tape, &node) {
            continue;
        }
        let mut passed = own;
        if node.op != Op::Sum && node.op.varying() > 0 {
            let shape = || node.op.shape(|| tape.operand(&node, 1).offset);
            let (label, below) = match own {
                INNER.. => (Label::Dropped, INNER),
                RISES if node.op.signature().convexity == Convexity::LogSumExpTotal => {
                    (Label::Kept, own)
                }
                RISES if shape().convex => (Label::Kept, INNER),
                FALLS if shape().concave => (Label::Kept, INNER),
                RISES | FALLS if shape().increasing => (Label::Dropped, own),
                _ if matches!(node.op, Op::Mul | Op::Div) => (Label::Indefinite, INNER | FACTOR),
                _ => (Label::Indefinite, INNER),
            };
            (tape.nodes[k].label, passed) = (label, below);
            if own != INNER {
                census.note_kink(tape, &tape.nodes[k]);
            }
            census.dropped += usize::from(label == Label::Dropped);
            if label == Label::Indefinite {
                let is_computed = |k: usize| tape.operand(&node, k).source > tape.one;
                census.indefinite += 1;
                census.products +=
                    usize::from(node.op == Op::Mul && (is_computed(0) || is_computed(1)));
            }
        }
        tape.for_each_source(&node, node.op.varying(), |source, factor| {
            if source >= base {
                marks[source] |= through(passed, factor) | (SHARED * u8::from(marks[source] != 0));
            }
        });
    }
    Census { marks, ..census }
}
