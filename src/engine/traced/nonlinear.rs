//! Values and derivatives of a group of nonlinear nodes.

use super::op::{Jet, Op};
use super::rules;
use super::tape::Operand;
use crate::linalg::vector::vectorized;

/// Arguments are gathered this many at a time for the vector kernels.
const CHUNK: usize = 64;

/// Some nodes of one group, with the places for their results. The derivatives
/// have one entry for each operand, and `crosses` uses a node's first.
pub(super) struct Span<'a> {
    pub(super) operands: &'a [Operand],
    pub(super) values: &'a mut [f64],
    pub(super) slopes: &'a mut [f64],
    pub(super) curves: &'a mut [f64],
    pub(super) crosses: &'a mut [f64],
}

/// The jet by the operands' sources.
#[inline(always)]
pub(super) fn jet_at(op: Op, operands: &[Operand], sources: &[f64]) -> Jet {
    let (a, b) = (&operands[0], &operands[op.arity() - 1]);
    let jet = op.jet(a.read(sources), b.read(sources));
    if !jet.value.is_finite() {
        return jet.flat_if_overflowed();
    }
    Jet {
        value: jet.value,
        a: jet.a * a.scale,
        b: jet.b * b.scale,
        aa: jet.aa * a.scale * a.scale,
        ab: jet.ab * a.scale * b.scale,
        bb: jet.bb * b.scale * b.scale,
    }
}

impl Span<'_> {
    /// Fills the span from the values of the slots before it.
    #[inline(always)]
    pub(super) fn evaluate(self, op: Op, sources: &[f64]) {
        // A constant operation lets the compiler strip each loop down to its rule.
        match op {
            Op::Square => self.one_by_one(Op::Square, sources),
            Op::Mul => self.one_by_one(Op::Mul, sources),
            Op::Div => self.one_by_one(Op::Div, sources),
            Op::Sqrt => self.one_by_one(Op::Sqrt, sources),
            Op::Powi => self.one_by_one(Op::Powi, sources),
            Op::Shift => self.one_by_one(Op::Shift, sources),
            _ => self.evaluate_costly(op, sources),
        }
    }

    #[inline(never)]
    fn evaluate_costly(self, op: Op, sources: &[f64]) {
        let within = |domain: fn(f64) -> bool| {
            self.operands
                .iter()
                .all(|operand| domain(operand.read(sources)))
        };
        match op {
            _ if self.values.len() < 8 => self.one_by_one(op, sources),
            Op::Exp => self.in_chunks::<1>(sources, rules::exp),
            Op::ExpBelow => self.in_chunks::<2>(sources, rules::exp),
            Op::Softplus => self.in_chunks::<1>(sources, rules::softplus),
            Op::Sigmoid => self.in_chunks::<1>(sources, rules::sigmoid),
            Op::Ln | Op::LnTotal if within(rules::suits_ln) => {
                self.in_chunks::<1>(sources, rules::ln)
            }
            Op::Sin if within(rules::suits_sine) => self.in_chunks::<1>(sources, rules::sin),
            Op::Cos if within(rules::suits_sine) => self.in_chunks::<1>(sources, rules::cos),
            _ => self.one_by_one(op, sources),
        }
    }

    #[inline(always)]
    fn one_by_one(self, op: Op, sources: &[f64]) {
        let arity = op.arity();
        let derivatives = self
            .slopes
            .chunks_exact_mut(arity)
            .zip(self.curves.chunks_exact_mut(arity));
        let nodes = self
            .operands
            .chunks_exact(arity)
            .zip(self.values)
            .zip(derivatives);
        for (k, ((operands, value), (slopes, curves))) in nodes.enumerate() {
            let jet = jet_at(op, operands, sources);
            (*value, slopes[0], curves[0]) = (jet.value, jet.a, jet.aa);
            if op.varying() == 2 {
                (slopes[1], curves[1], self.crosses[2 * k]) = (jet.b, jet.bb, jet.ab);
            }
        }
    }

    /// With two operands, the argument is their difference.
    #[inline(always)]
    fn in_chunks<const ARITY: usize>(self, sources: &[f64], rule: impl Fn(f64) -> [f64; 3]) {
        vectorized(
            #[inline(always)]
            || {
                let operands = self.operands.as_chunks::<ARITY>().0.chunks(CHUNK);
                let slopes = self.slopes.as_chunks_mut::<ARITY>().0.chunks_mut(CHUNK);
                let curves = self.curves.as_chunks_mut::<ARITY>().0.chunks_mut(CHUNK);
                let chunks = operands
                    .zip(self.values.chunks_mut(CHUNK))
                    .zip(slopes.zip(curves));
                let (mut first, mut second) = ([0.0; CHUNK], [0.0; CHUNK]);
                for ((operands, values), (slopes, curves)) in chunks {
                    for (value, operands) in values.iter_mut().zip(operands) {
                        let shift = if ARITY == 2 {
                            operands[ARITY - 1].read(sources)
                        } else {
                            0.0
                        };
                        *value = operands[0].read(sources) - shift;
                    }
                    for ((value, first), second) in
                        values.iter_mut().zip(&mut first).zip(&mut second)
                    {
                        [*value, *first, *second] = rule(*value);
                    }
                    let results = slopes.iter_mut().zip(curves).zip(first.iter().zip(&second));
                    for (((slope, curve), (first, second)), operands) in results.zip(operands) {
                        let scale = operands[0].scale;
                        (slope[0], curve[0]) = (first * scale, second * scale * scale);
                    }
                }
            },
        );
    }
}
