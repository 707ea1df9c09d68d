//! The number that records, and which of its operations reach the tape.

use std::cmp::Ordering;

use super::active::{observe, with_writer};
use super::entry::{self, Term};
use super::key::Key;
use super::tape::{Guard, Handle, Operand, Outcomes};
use super::writer::Writer;
use crate::engine::ops::{Op, Rule, rule};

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
    key: Key,
    id: u32,
}

/// The offset of a number that has none. Adding it keeps the sign of a zero.
const NO_OFFSET: f64 = -0.0;

/// c·a·a is recorded as c times a square for these |c|. Beyond them the square could overflow
/// or underflow where the product does not.
const SQUARE_RATIOS: std::ops::Range<f64> = 1e-30..1e30;

impl Tracer {
    #[inline(always)]
    pub(crate) const fn constant(value: f64) -> Self {
        Self::of(0, Handle::of(0), value)
    }

    pub(super) fn variable(tag: u32, index: usize, value: f64) -> Self {
        Self::of(tag, Handle::of(index as u32), value)
    }

    #[inline(always)]
    pub(super) const fn of(tag: u32, node: Handle, value: f64) -> Self {
        Self {
            value,
            scale: 1.0,
            offset: NO_OFFSET,
            key: Key::new(tag, node.end()),
            id: node.id(),
        }
    }

    /// The recording that it belongs to; 0 for a constant.
    #[inline(always)]
    pub(super) fn tag(&self) -> u32 {
        self.key.tag()
    }

    #[inline(always)]
    fn node(&self) -> Handle {
        Handle::of(self.id).ending_at(self.key.end())
    }

    #[inline(always)]
    fn term(&self) -> Term {
        (self.node(), self.scale)
    }

    #[inline(always)]
    pub(super) fn is_constant(&self) -> bool {
        self.tag() == 0
    }

    #[inline(always)]
    pub(super) fn belongs_to(&self, writer: &Writer) -> bool {
        self.tag() == writer.tag() || self.is_constant()
    }

    #[inline(always)]
    pub(super) fn operand(&self, writer: &Writer) -> Operand {
        if self.is_constant() {
            Operand {
                source: writer.one(),
                scale: -0.0,
                offset: self.value,
            }
        } else {
            entry::operand(writer, self.term(), self.offset)
        }
    }

    /// The same number with no scale or offset, so that the next one applies after
    /// them: c·(x − a) must not become c·x − c·a.
    #[inline(always)]
    fn materialized(self) -> Self {
        let (tag, term, offset) = (self.tag(), self.term(), self.offset);
        Self::of(
            tag,
            with_writer(|writer| entry::row(writer, tag, term, offset)),
            self.value,
        )
    }

    /// The same number with no offset.
    #[inline(always)]
    fn without_offset(self) -> Self {
        if self.key.has_offset() {
            self.materialized()
        } else {
            self
        }
    }

    /// self + c.
    #[inline(always)]
    pub(super) fn shifted(self, c: f64) -> Self {
        let value = self.value + c;
        if self.is_constant() || c == 0.0 {
            return Self { value, ..self };
        }
        if !c.is_finite() {
            return self.plus_non_finite(c);
        }
        let base = self.without_offset();
        Self {
            value,
            offset: c,
            key: base.key.with_offset(),
            ..base
        }
    }

    /// self + c for a c that is not finite, as in a masked score. It is a constant for as long as
    /// self is a number short of −c. As a term of a row, c would make every tangent 0·∞.
    #[inline(always)]
    fn plus_non_finite(self, c: f64) -> Self {
        #[cold]
        fn guard(value: f64, scale: f64, offset: f64, key: Key, id: u32, limit: f64) {
            Tracer {
                value,
                scale,
                offset,
                key,
                id,
            }
            .ordering(&Tracer::constant(limit));
        }
        guard(self.value, self.scale, self.offset, self.key, self.id, -c);
        Self::constant(self.value + c)
    }

    /// self · c, whose value is given: a quotient is not quite a product.
    #[inline(always)]
    pub(super) fn scaled(self, c: f64, value: f64) -> Self {
        let (base, scale) = if self.key.is_plain() {
            (self, c)
        } else {
            // A zero in the data must not give its term another shape.
            let folds =
                || ((self.scale * c).is_normal() || c == 0.0) && !with_writer(Writer::is_literal);
            let simple = self.scale == 1.0 || folds();
            if (simple && !self.key.has_offset()) || self.is_constant() {
                (self, self.scale * c)
            } else {
                (self.materialized(), c)
            }
        };
        Self {
            value,
            scale,
            key: base.key.with_scale(),
            ..base
        }
    }

    #[inline(always)]
    pub(super) fn negated(self) -> Self {
        Self {
            value: -self.value,
            scale: -self.scale,
            offset: if self.key.has_offset() {
                -self.offset
            } else {
                NO_OFFSET
            },
            key: self.key.with_scale(),
            id: self.id,
        }
    }

    /// self + other, if that is just one more term of the row that is being written.
    #[inline(always)]
    fn appended(self, other: Self) -> Option<Self> {
        if !(self.key.takes(other.key)
            && with_writer(|writer| writer.key() == self.key && writer.welcomes(other.id)))
        {
            return None;
        }
        with_writer(|writer| writer.push_term(other.id, other.scale));
        Some(Self {
            key: self.key.extended(),
            id: self.id,
            ..Self::constant(self.value + other.value)
        })
    }

    /// self + other.
    #[inline(always)]
    pub(super) fn plus(self, other: Self) -> Self {
        if let Some(longer) = self.appended(other) {
            return longer;
        }
        if other.is_constant() {
            return self.shifted(other.value);
        }
        if self.is_constant() {
            return other.shifted(self.value);
        }
        let node = if self.key.end() == 0
            && self.key.with_scale() == other.key.with_scale()
            && !self.key.has_offset()
        {
            let (tag, a, b) = (self.tag(), (self.id, self.scale), (other.id, other.scale));
            with_writer(|writer| entry::pair(writer, tag, a, b))
        } else {
            let (a, b) = (self.without_offset(), other.without_offset());
            let (tags, a, b) = ((a.tag(), b.tag()), a.term(), b.term());
            with_writer(|writer| entry::sum(writer, tags, a, b))
        };
        Self::of(self.tag(), node, self.value + other.value)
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
        if self.node() == other.node() && self.tag() == other.tag() {
            let ratio = other.scale / self.scale;
            let alike = self.offset == other.offset && (ratio == 1.0 || self.offset == 0.0);
            if alike && SQUARE_RATIOS.contains(&ratio.abs()) {
                let square = self.unary::<rule::Square>();
                return if ratio == 1.0 {
                    square
                } else {
                    square.scaled(ratio, self.value * other.value)
                };
            }
        }
        if self.key.is_plain() && other.key.is_plain() && self.tag() == other.tag() {
            let (tag, nodes) = (self.tag(), [self.node(), other.node()]);
            let node = with_writer(|writer| entry::plain(writer, Op::Mul, tag, nodes));
            return Self::of(tag, node, self.value * other.value);
        }
        self.binary::<rule::Mul>(other)
    }

    /// self / other.
    #[inline(always)]
    pub(super) fn over(self, other: Self) -> Self {
        if other.is_constant()
            && other.value.recip().is_normal()
            && !with_writer(Writer::is_literal)
        {
            self.scaled(other.value.recip(), self.value / other.value)
        } else {
            self.quotient(other)
        }
    }

    #[inline(never)]
    fn quotient(self, other: Self) -> Self {
        match other.exponent(1.0) {
            Some(exponent) => self.times(exponent.negated().unary::<rule::Sigmoid>()),
            None if self.is_constant() => other.binary::<rule::Over>(self),
            None => self.binary::<rule::Div>(other),
        }
    }

    /// z, if this number is exp(z) + `offset`. Fusing it with the operation that
    /// follows keeps the derivatives finite where exp(z) overflows.
    fn exponent(&self, offset: f64) -> Option<Self> {
        if self.is_constant() || self.scale != 1.0 || self.offset != offset {
            return None;
        }
        let find =
            |writer: &Writer| (self.tag() == writer.tag()).then(|| writer.exponent(self.id))?;
        let (argument, value) = with_writer(find)?;
        let value = value.unwrap_or_else(|| (self.value - offset).ln());
        let source = Self::of(self.tag(), Handle::of(argument.source), value);
        Some(Self {
            value,
            ..source
                .scaled(argument.scale, value)
                .shifted(argument.offset)
        })
    }

    /// ln(self + `added`), as one softplus where that is ln(1 + eᶻ).
    #[inline]
    pub(super) fn logarithm<R: Rule>(self, added: f64) -> Self {
        match self.exponent(1.0 - added) {
            Some(exponent) => exponent.unary::<rule::Softplus>(),
            None => self.unary::<R>(),
        }
    }

    #[inline(always)]
    pub(crate) fn unary<R: Rule>(self) -> Self {
        let (op, value) = (R::OP, R::value(self.value, 0.0));
        if self.is_constant() || self.stays_on_edge::<R>() {
            return Self::constant(value);
        }
        let (tag, term, offset, argument) = (self.tag(), self.term(), self.offset, self.value);
        let node = if op != Op::Exp && self.key.is_plain() {
            with_writer(|writer| entry::plain(writer, op, tag, [term.0]))
        } else {
            with_writer(|writer| entry::unary(writer, op, tag, term, offset, argument))
        };
        Self::of(tag, node, value)
    }

    #[inline(always)]
    pub(crate) fn binary<R: Rule>(self, other: Self) -> Self {
        #[inline(never)]
        fn write(writer: &Writer, op: Op, [a, b]: [Tracer; 2]) -> Handle {
            if !(a.belongs_to(writer) && b.belongs_to(writer)) {
                return entry::reject(writer, (a.tag(), b.tag()));
            }
            let operands = [a.operand(writer), b.operand(writer)];
            // Which form it takes must not depend on the data, or a loop would have two bodies.
            if [a, b]
                .iter()
                .all(|number| number.key.is_plain() && !number.is_constant())
            {
                return writer.push_plain(op, operands.map(|operand| operand.source));
            }
            writer.push_op(op, operands)
        }
        let value = R::value(self.value, other.value);
        if (self.is_constant() || self.stays_on_edge::<R>()) && other.is_constant() {
            return Self::constant(value);
        }
        let node = with_writer(|writer| write(writer, R::OP, [self, other]));
        Self::of(self.tag().max(other.tag()), node, value)
    }

    /// Whether this number lies on the edge of the domain of `R` at every x, as a·0 does under a
    /// root. It then has no slope, which the rule for 0·∞ could not know.
    #[inline(always)]
    fn stays_on_edge<R: Rule>(self) -> bool {
        #[cold]
        fn is_invariant(tag: u32, term: Term, offset: f64) -> bool {
            with_writer(|writer| {
                tag == writer.tag() && writer.is_invariant(entry::operand(writer, term, offset))
            })
        }
        R::OP.signature().edge.is_some_and(|edge| {
            with_writer(Writer::note_edge);
            self.value.abs() == edge && is_invariant(self.tag(), self.term(), self.offset)
        })
    }

    /// The same number, with a replay that gives +0 if it is +0 now. Adding a constant 0 is not
    /// recorded, though it turns −0 into +0.
    pub(super) fn with_sign_of_zero(self) -> Self {
        let is_plus_zero = self.value.to_bits() == 0 && !self.key.has_offset();
        Self {
            offset: if is_plus_zero { 0.0 } else { self.offset },
            ..self
        }
    }

    /// Whether this number is 0 at every x.
    pub(super) fn is_steady_zero(self) -> bool {
        self.value == 0.0 && (self.is_constant() || self.stays_on_edge::<rule::Sqrt>())
    }

    /// `a` where this number is positive, and else `b`, with no guard.
    #[inline]
    pub(crate) fn select(self, a: Self, b: Self) -> Self {
        if self.is_constant() {
            return if self.value > 0.0 { a } else { b };
        }
        a.binary::<rule::When>(self)
            .plus(b.binary::<rule::Unless>(self))
    }

    /// The larger or the smaller of two, as for `f64`: a NaN gives way to a number.
    pub(super) fn or_if<R: Rule>(self, other: Self, beats: Outcomes) -> Self {
        let outcome = other.value.partial_cmp(&self.value);
        // As one node it shows its kink. But a guard keeps the loser's slope out of the gradient, and
        // in `norm.max(1e-12)` that can be infinite.
        let loser = if beats.contains(outcome) { self } else { other };
        let may_spoil = loser.value == 0.0 && !loser.is_constant() && with_writer(Writer::has_edge);
        if self.value.is_finite() && other.value.is_finite() && !may_spoil {
            return self.binary::<R>(other);
        }
        let ordered = if beats.contains(outcome) {
            beats
        } else {
            beats.ordered_complement()
        };
        other.guard(&self, outcome.map_or(Outcomes::only(None), |_| ordered));
        if beats.contains(outcome) || (outcome.is_none() && self.ordering(&self).is_none()) {
            other
        } else {
            self
        }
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

    pub(super) fn guard(&self, other: &Self, allowed: Outcomes) {
        let tags = (self.tag(), other.tag());
        if tags.0 != tags.1 && tags.0.min(tags.1) != 0 {
            with_writer(|writer| entry::reject(writer, tags));
        } else if tags != (0, 0) {
            observe(tags.0.max(tags.1), |writer| {
                let sides = [self.operand(writer), other.operand(writer)];
                writer.push_guard(Guard { sides, allowed });
            });
        }
    }
}
