//! The number that records, and how each kind of operation reaches the tape.

use std::cmp::Ordering;

use super::op::Op;
use super::pen::Pen;
use super::recorder::{observe, report_stray, with_pen};
use super::tape::{Fault, Guard, Handle, Operand, Outcomes};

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
type Link = (Handle, u32);

/// Stands for any node once the recording has failed.
const LOST: Handle = Handle::of(0);

impl Tracer {
    #[inline(always)]
    pub(crate) const fn constant(value: f64) -> Self {
        Self::of(0, LOST, value)
    }

    pub(super) fn variable(run: u32, index: usize, value: f64) -> Self {
        Self::of(run, Handle::of(index as u32), value)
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
        (self.node, self.run)
    }

    /// The number again, but for its value, which a constant must be given.
    #[inline(always)]
    fn join((scale, offset): Affine, (node, run): Link, value: f64) -> Self {
        Self {
            value,
            scale,
            offset,
            node,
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
    pub(super) fn belongs_to(&self, pen: &Pen) -> bool {
        self.run == pen.run() || self.is_constant()
    }

    #[inline(always)]
    pub(super) fn operand(&self, pen: &Pen) -> Operand {
        if self.is_constant() {
            Operand {
                source: pen.one(),
                scale: -0.0,
                offset: self.value,
            }
        } else {
            self.varying_operand(pen)
        }
    }

    #[inline(always)]
    fn varying_operand(&self, pen: &Pen) -> Operand {
        Operand {
            source: pen.resolve(self.node),
            scale: self.scale,
            offset: self.offset,
        }
    }

    /// Deals with an operation whose numbers are not both of a recording that goes on.
    #[cold]
    #[inline(never)]
    fn reject(pen: &Pen, runs: [u32; 2]) -> Handle {
        let own = pen.tape_run();
        if runs.iter().any(|&run| run != own && run != 0) {
            pen.fail(Fault::ForeignNumber);
            runs.into_iter().for_each(report_stray);
        }
        LOST
    }

    /// Writes scale · node + offset as a row of its own.
    #[inline(always)]
    fn as_row(&self, pen: &Pen) -> Handle {
        if self.is_unscaled() && pen.is_open(self.run, self.node) {
            let end = pen.push_term(pen.one(), self.offset);
            return self.node.ending_at(end);
        }
        let source = pen.resolve(self.node);
        pen.push_row([(source, self.scale), (pen.one(), self.offset)])
    }

    /// The same number with no scale or offset, so that the next one applies after
    /// them: c·(x − a) must not become c·x − c·a.
    #[inline(always)]
    fn settled(self) -> Self {
        let (affine, link) = (self.affine(), self.link());
        let node = with_pen(|pen| Self::settled_node(pen, affine, link));
        Self::of(self.run, node, self.value)
    }

    #[cold]
    #[inline(never)]
    fn settled_node(pen: &Pen, affine: Affine, link: Link) -> Handle {
        let a = Self::join(affine, link, 0.0);
        if a.run != pen.run() {
            return Self::reject(pen, [a.run; 2]);
        }
        a.as_row(pen)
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
        let simple = simple && other.node.end() == 0 && other.run == self.run;
        let (a, b) = ((self.affine(), self.link()), (other.affine(), other.link()));
        let node = if simple && with_pen(|pen| pen.is_open(self.run, self.node)) {
            let end = with_pen(|pen| pen.push_term(other.node.id(), other.scale));
            self.node.ending_at(end)
        } else {
            with_pen(|pen| Self::sum_node(pen, a.0, a.1, b.0, b.1))
        };
        Self::of(self.run, node, self.value + other.value)
    }

    #[inline(never)]
    fn sum_node(pen: &Pen, a: Affine, a_link: Link, b: Affine, b_link: Link) -> Handle {
        let (a, b) = (Self::join(a, a_link, 0.0), Self::join(b, b_link, 0.0));
        if a.run != pen.run() || b.run != pen.run() {
            return Self::reject(pen, [a.run, b.run]);
        }
        // The older of two rows is the running sum. It goes first, where the compiler
        // looks for a chain to fold.
        let is_sum = |x: &Self| x.node.end() != 0 && x.is_unscaled();
        let swap = is_sum(&b) && (!is_sum(&a) || b.node.id() < a.node.id());
        let (sum, term) = if swap { (b, a) } else { (a, b) };
        let term = if term.has_offset() {
            (term.as_row(pen).id(), 1.0)
        } else {
            (pen.resolve(term.node), term.scale)
        };
        if pen.is_last(term.0) {
            pen.close();
        }
        let (head, scale) = if sum.has_offset() {
            (sum.as_row(pen), 1.0)
        } else {
            (sum.node, sum.scale)
        };
        if scale == 1.0 && pen.is_open(sum.run, head) {
            let end = pen.push_term(term.0, term.1);
            head.ending_at(end)
        } else {
            pen.push_row([(pen.resolve(head), scale), term])
        }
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
        let of_exp = |pen: &Pen| {
            let is_own = pen.run() == self.run;
            is_own.then(|| pen.operands_of(self.node.id(), Op::Exp))?
        };
        let [argument, kept] = with_pen(of_exp)?;
        Some(Self {
            value: kept.offset,
            scale: argument.scale,
            offset: argument.offset,
            node: Handle::of(argument.source),
            run: self.run,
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
        let (affine, link) = (self.affine(), self.link());
        let node = with_pen(|pen| Self::unary_node(pen, op, affine, link, self.value));
        Self::of(self.run, node, value)
    }

    #[inline(never)]
    fn unary_node(pen: &Pen, op: Op, affine: Affine, link: Link, value: f64) -> Handle {
        let a = Self::join(affine, link, value);
        if a.run != pen.run() {
            return Self::reject(pen, [a.run; 2]);
        }
        let operand = a.varying_operand(pen);
        if op != Op::Exp {
            return pen.push_op(op, [operand]);
        }
        // The second operand keeps the argument's value for `exponent`.
        let offset = value;
        pen.push_with_operands(op, [operand, Operand { offset, ..operand }])
    }

    #[inline(always)]
    pub(crate) fn binary(self, op: Op, other: Self) -> Self {
        let value = op.value(self.value, other.value);
        if self.is_constant() && other.is_constant() {
            return Self::constant(value);
        }
        let values = (self.value, other.value);
        let (a, b) = ((self.affine(), self.link()), (other.affine(), other.link()));
        let node = with_pen(|pen| Self::binary_node(pen, op, values, a, b));
        Self::of(self.run.max(other.run), node, value)
    }

    #[inline(never)]
    fn binary_node(
        pen: &Pen,
        op: Op,
        values: (f64, f64),
        a: (Affine, Link),
        b: (Affine, Link),
    ) -> Handle {
        let (a, b) = (
            Self::join(a.0, a.1, values.0),
            Self::join(b.0, b.1, values.1),
        );
        if !(a.belongs_to(pen) && b.belongs_to(pen)) {
            return Self::reject(pen, [a.run, b.run]);
        }
        pen.push_op(op, [a.operand(pen), b.operand(pen)])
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
            with_pen(|pen| Self::reject(pen, [self.run, other.run]));
            return;
        }
        observe(run, |pen| {
            let sides = [self.operand(pen), other.operand(pen)];
            pen.push_guard(Guard { sides, allowed });
        });
    }
}
