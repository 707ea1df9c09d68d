//! The derivatives of one nonlinear node by its sources.

use super::tape::Operand;
use crate::engine::ops::Jet;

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
