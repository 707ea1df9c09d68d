//! The derivatives of one nonlinear node by its sources.

use super::tape::Operand;
use crate::engine::ops::{Jet, Op, Rule, rule};

/// `rule` at the first and the last of `operands`, with their scales taken into the partials.
#[inline(always)]
pub(crate) fn jet_at(rule: impl Fn(f64, f64) -> Jet, operands: &[Operand], values: &[f64]) -> Jet {
    let (a, b) = (&operands[0], &operands[operands.len() - 1]);
    let jet = rule(a.read(values), b.read(values));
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

/// The same for one node alone. The cheap operations are computed in line, where a call would cost more
/// than they do.
#[inline(always)]
pub(crate) fn jet_of(op: Op, operands: &[Operand], values: &[f64]) -> Jet {
    #[inline(never)]
    fn by_call(op: Op, operands: &[Operand], values: &[f64]) -> Jet {
        jet_at(|a, b| op.jet(a, b), operands, values)
    }
    match op {
        Op::Mul => jet_at(rule::Mul::jet, operands, values),
        Op::Square => jet_at(rule::Square::jet, operands, values),
        Op::Div => jet_at(rule::Div::jet, operands, values),
        op => by_call(op, operands, values),
    }
}
