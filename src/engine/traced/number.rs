//! The number that records, and how each kind of operation reaches the tape.

use std::cmp::Ordering;

use super::op::Op;
use super::recorder::{observe, report_stray, try_append, with_active};
use super::tape::{Fault, Guard, Handle, Operand, Outcomes, Tape};

/// The number that [`Traced`](crate::Traced) calls the objective with.
///
/// It implements `DualNum` and nalgebra's `RealField`. It is good only during the
/// call that it was made for, and on that thread.
// It stands for scale · node + offset, so that arithmetic with a constant writes
// nothing to the tape.
#[derive(Clone, Copy)]
pub struct Tracer {
    pub(super) value: f64,
    scale: f64,
    offset: f64,
    node: Handle,
    /// The recording that `node` belongs to; 0 for a constant.
    run: u32,
}

/// The offset of a number that has none. Adding it keeps the sign of a zero.
const NO_OFFSET: f64 = -0.0;

/// A [`Tracer`] without its value, as two pairs. The functions that write to the tape
/// take it apart like this, since pairs travel in registers: an argument passed by
/// address would keep the numbers of the user's loop in memory.
type Affine = (f64, f64);
type Link = (u64, u32);

/// Stands for any node once the recording has failed.
const LOST: Handle = Handle { id: 0, end: 0 };

impl Tracer {
    #[inline(always)]
    pub(crate) const fn constant(value: f64) -> Self {
        Self::of(0, LOST, value)
    }

    pub(super) fn variable(run: u32, index: usize, value: f64) -> Self {
        Self::of(
            run,
            Handle {
                id: index as u32,
                end: 0,
            },
            value,
        )
    }

    #[inline(always)]
    const fn of(run: u32, node: Handle, value: f64) -> Self {
        Self {
            value,
            scale: 1.0,
            offset: NO_OFFSET,
            node,
            run,
        }
    }

    #[inline(always)]
    fn affine(self) -> Affine {
        (self.scale, self.offset)
    }

    #[inline(always)]
    fn link(self) -> Link {
        (
            u64::from(self.node.id) | u64::from(self.node.end) << 32,
            self.run,
        )
    }

    /// The number again, but for its value, which a constant must be given.
    #[inline(always)]
    fn join((scale, offset): Affine, (node, run): Link, value: f64) -> Self {
        Self {
            value,
            scale,
            offset,
            node: Handle {
                id: node as u32,
                end: (node >> 32) as u32,
            },
            run,
        }
    }

    #[inline(always)]
    pub(super) fn is_constant(&self) -> bool {
        self.run == 0
    }

    #[inline(always)]
    fn has_offset(&self) -> bool {
        self.offset.to_bits() != NO_OFFSET.to_bits()
    }

    #[inline(always)]
    fn is_unscaled(&self) -> bool {
        self.scale.to_bits() == 1f64.to_bits()
    }

    #[inline(always)]
    pub(super) fn belongs_to(&self, tape: &Tape) -> bool {
        self.run == tape.run || self.is_constant()
    }

    #[inline(always)]
    pub(super) fn operand(&self, tape: &mut Tape) -> Operand {
        if self.is_constant() {
            Operand {
                source: tape.one,
                scale: -0.0,
                offset: self.value,
            }
        } else {
            Operand {
                source: tape.resolve(self.node),
                scale: self.scale,
                offset: self.offset,
            }
        }
    }

    /// Lets `write` add a node for an operation on `a` and `b`, if both are of the
    /// active recording and it has not failed.
    #[inline(always)]
    fn write(a: &Self, b: &Self, write: impl FnOnce(&mut Tape) -> Handle) -> Handle {
        with_active(|tape| {
            if !(a.belongs_to(tape) && b.belongs_to(tape)) {
                Self::reject(tape, [a.run, b.run]);
                LOST
            } else if tape.fault.is_some() {
                LOST
            } else {
                write(tape)
            }
        })
    }

    #[cold]
    fn reject(tape: &mut Tape, runs: [u32; 2]) {
        if tape.run != 0 {
            tape.fault = Some(Fault::ForeignNumber);
        }
        runs.into_iter().for_each(report_stray);
    }

    /// Writes scale · node + offset as a row of its own.
    #[inline(always)]
    fn as_row(&self, tape: &mut Tape) -> Handle {
        if self.is_unscaled() && tape.is_open(self.node) {
            tape.push_term(tape.one, self.offset);
            return tape.open_row();
        }
        let source = tape.resolve(self.node);
        tape.push_row([(source, self.scale), (tape.one, self.offset)])
    }

    /// The same number with no scale or offset, so that the next one applies after
    /// them: c·(x − a) must not become c·x − c·a.
    #[inline(always)]
    fn settled(self) -> Self {
        Self::of(
            self.run,
            Self::settled_node(self.affine(), self.link()),
            self.value,
        )
    }

    #[cold]
    #[inline(never)]
    fn settled_node(affine: Affine, link: Link) -> Handle {
        let a = Self::join(affine, link, 0.0);
        Self::write(&a, &a, |tape| a.as_row(tape))
    }

    /// self + c.
    #[inline(always)]
    pub(super) fn shifted(self, c: f64) -> Self {
        let value = self.value + c;
        if self.is_constant() || c == 0.0 {
            return Self { value, ..self };
        }
        let base = if self.has_offset() {
            self.settled()
        } else {
            self
        };
        Self {
            value,
            offset: c,
            ..base
        }
    }

    /// self · c, whose value is given: a quotient is not quite a product.
    #[inline(always)]
    pub(super) fn scaled(self, c: f64, value: f64) -> Self {
        let simple = self.is_unscaled() || (self.scale * c).is_normal();
        let base = if (simple && !self.has_offset()) || self.is_constant() {
            self
        } else {
            self.settled()
        };
        Self {
            value,
            scale: base.scale * c,
            ..base
        }
    }

    #[inline(always)]
    pub(super) fn negated(self) -> Self {
        let offset = if self.has_offset() {
            -self.offset
        } else {
            NO_OFFSET
        };
        Self {
            value: -self.value,
            scale: -self.scale,
            offset,
            ..self
        }
    }

    /// self + other. The usual case, one more term of a running sum, is inlined.
    #[inline(always)]
    pub(super) fn plus(self, other: Self) -> Self {
        if other.is_constant() {
            return self.shifted(other.value);
        }
        if self.is_constant() {
            return other.shifted(self.value);
        }
        let simple = self.is_unscaled() && !self.has_offset() && !other.has_offset();
        let simple = simple && other.node.end == 0 && other.run == self.run;
        let node = if simple && try_append(self.run, self.node.end, other.node.id, other.scale) {
            Handle {
                end: self.node.end + 1,
                ..self.node
            }
        } else {
            Self::sum_node(self.affine(), self.link(), other.affine(), other.link())
        };
        Self::of(self.run, node, self.value + other.value)
    }

    #[inline(never)]
    fn sum_node(a: Affine, a_link: Link, b: Affine, b_link: Link) -> Handle {
        let (a, b) = (Self::join(a, a_link, 0.0), Self::join(b, b_link, 0.0));
        Self::write(&a, &b, |tape| {
            // The older of two rows is the running sum. It goes first, where the
            // compiler looks for a chain to fold.
            let is_sum = |x: &Self| x.node.end != 0 && x.is_unscaled();
            let swap = is_sum(&b) && (!is_sum(&a) || b.node.id < a.node.id);
            let (sum, term) = if swap { (b, a) } else { (a, b) };
            let term = if term.has_offset() {
                (term.as_row(tape).id, 1.0)
            } else {
                (tape.resolve(term.node), term.scale)
            };
            if term.0 == tape.open {
                tape.close();
            }
            let (head, scale) = if sum.has_offset() {
                (sum.as_row(tape), 1.0)
            } else {
                (sum.node, sum.scale)
            };
            if scale == 1.0 && tape.is_open(head) {
                tape.push_term(term.0, term.1);
                tape.open_row()
            } else {
                let head = tape.resolve(head);
                tape.push_row([(head, scale), term])
            }
        })
    }

    /// self · other.
    #[inline(always)]
    pub(super) fn times(self, other: Self) -> Self {
        let value = self.value * other.value;
        if other.is_constant() {
            self.scaled(other.value, value)
        } else if self.is_constant() {
            other.scaled(self.value, value)
        } else {
            self.product(other)
        }
    }

    /// A product of a node with itself is a square: convex, and half the work.
    #[inline(always)]
    fn product(self, other: Self) -> Self {
        if self.link() == other.link() {
            let ratio = other.scale / self.scale;
            let alike = self.offset == other.offset && (ratio == 1.0 || self.offset == 0.0);
            if alike && (1e-30..1e30).contains(&ratio.abs()) {
                return Self {
                    value: self.value * other.value,
                    scale: ratio,
                    ..self.unary(Op::Square)
                };
            }
        }
        self.binary(Op::Mul, other)
    }

    /// self / other.
    #[inline(always)]
    pub(super) fn over(self, other: Self) -> Self {
        if other.is_constant() && other.value.recip().is_normal() {
            self.scaled(other.value.recip(), self.value / other.value)
        } else {
            self.quotient(other)
        }
    }

    #[inline(never)]
    fn quotient(self, other: Self) -> Self {
        match other.exponent(1.0) {
            Some(exponent) => self.times(exponent.negated().unary(Op::Sigmoid)),
            None if self.is_constant() => other.binary(Op::Over, self),
            None => self.binary(Op::Div, other),
        }
    }

    /// z, if this number is exp(z) + `offset`. Fusing it with the operation that
    /// follows keeps the derivatives finite where exp(z) overflows.
    fn exponent(&self, offset: f64) -> Option<Self> {
        if self.is_constant() || !self.is_unscaled() || self.offset != offset {
            return None;
        }
        with_active(|tape| {
            let node = tape
                .node(self.node.id)
                .filter(|node| node.op == Op::Exp && tape.run == self.run)?;
            let Operand {
                source,
                scale,
                offset,
            } = tape.operands[node.start as usize];
            let value = tape.operands[node.start as usize + 1].offset;
            Some(Self {
                value,
                scale,
                offset,
                node: Handle { id: source, end: 0 },
                run: self.run,
            })
        })
    }

    /// ln(self + `added`), as one softplus where that is ln(1 + eᶻ).
    #[inline]
    pub(super) fn logarithm(self, op: Op, added: f64) -> Self {
        match self.exponent(1.0 - added) {
            Some(exponent) => exponent.unary(Op::Softplus),
            None => self.unary(op),
        }
    }

    #[inline(always)]
    pub(crate) fn unary(self, op: Op) -> Self {
        let value = op.value(self.value, 0.0);
        if self.is_constant() {
            return Self::constant(value);
        }
        Self::of(
            self.run,
            Self::unary_node(op, self.affine(), self.link(), self.value),
            value,
        )
    }

    #[inline(never)]
    fn unary_node(op: Op, affine: Affine, link: Link, value: f64) -> Handle {
        let a = Self::join(affine, link, value);
        Self::write(&a, &a, |tape| {
            let operand = a.operand(tape);
            if op == Op::Exp {
                // The second operand keeps the argument's value for `exponent`.
                tape.push_op(
                    op,
                    [
                        operand,
                        Operand {
                            offset: value,
                            ..operand
                        },
                    ],
                )
            } else {
                tape.push_op(op, [operand])
            }
        })
    }

    #[inline(always)]
    pub(crate) fn binary(self, op: Op, other: Self) -> Self {
        let value = op.value(self.value, other.value);
        if self.is_constant() && other.is_constant() {
            return Self::constant(value);
        }
        let values = (self.value, other.value);
        let node = Self::binary_node(
            op,
            values,
            self.affine(),
            self.link(),
            other.affine(),
            other.link(),
        );
        Self::of(self.run.max(other.run), node, value)
    }

    #[inline(never)]
    fn binary_node(
        op: Op,
        values: (f64, f64),
        a: Affine,
        a_link: Link,
        b: Affine,
        b_link: Link,
    ) -> Handle {
        let (a, b) = (
            Self::join(a, a_link, values.0),
            Self::join(b, b_link, values.1),
        );
        Self::write(&a, &b, |tape| {
            let operands = [a.operand(tape), b.operand(tape)];
            tape.push_op(op, operands)
        })
    }

    /// Whether the comparison with `other` has one of the outcomes `asked`. The
    /// recording holds while that answer does.
    #[inline]
    pub(super) fn compare(&self, other: &Self, asked: Outcomes) -> bool {
        let answer = asked.contains(self.value.partial_cmp(&other.value));
        self.guard(other, if answer { asked } else { asked.complement() });
        answer
    }

    /// The ordering, which the recording then depends on.
    pub(super) fn ordering(&self, other: &Self) -> Option<Ordering> {
        let ordering = self.value.partial_cmp(&other.value);
        self.guard(other, Outcomes::only(ordering));
        ordering
    }

    /// The value, which the recording then depends on.
    pub(super) fn pinned(&self) -> f64 {
        self.ordering(&Self::constant(self.value));
        self.value
    }

    fn guard(&self, other: &Self, allowed: Outcomes) {
        let run = self.run.max(other.run);
        if run == 0 {
            return;
        }
        if self.run != other.run && !self.is_constant() && !other.is_constant() {
            return with_active(|tape| Self::reject(tape, [self.run, other.run]));
        }
        observe(run, |tape| {
            let sides = [self.operand(tape), other.operand(tape)];
            tape.push_guard(Guard { sides, allowed });
        });
    }
}
