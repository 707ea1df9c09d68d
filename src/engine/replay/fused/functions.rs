//! The operations of the table on a strip: by their vector forms, and by calls where those end.

use super::accumulator::{LANES, Strip};
use super::formula::PARTS;
use super::instruction::Call;
use crate::engine::ops::{Jet, Kernel, Op, Rule, Vectorization};
use crate::engine::replay::structure::Map;
use crate::linalg::vector::vectorized;

/// The operands of a call, and its value and derivatives.
pub(super) struct Frame {
    pub(super) a: Strip,
    pub(super) b: Strip,
    pub(super) results: [Strip; 1 + PARTS],
}

impl Frame {
    pub(super) const EMPTY: Self = Self {
        a: Strip([0.0; LANES]),
        b: Strip([0.0; LANES]),
        results: [Strip([0.0; LANES]); 1 + PARTS],
    };

    /// Computes what `call` asks for in the first `len` lanes.
    #[inline(never)]
    pub(super) fn apply(&mut self, call: Call, len: usize) {
        call.op.dispatch(Application {
            frame: self,
            call,
            len,
        });
    }

    /// Replaces the first operand by a function of it.
    #[inline(never)]
    pub(super) fn map(&mut self, map: Map) {
        vectorized(
            #[inline(always)]
            || self.a.0.iter_mut().for_each(|a| *a = map.apply(*a)),
        );
    }

    /// Computes the lanes that are `wanted` one by one. A lane like the one before copies it, since the
    /// terms of an inner loop share what the outer one computes.
    #[inline(never)]
    fn by_calls(&mut self, op: Op, order: u8, wanted: u32) {
        let (mut last, mut jet) = (None, Jet::default());
        for k in (0..LANES).filter(|k| wanted >> k & 1 == 1) {
            let (a, b) = (self.a.0[k], if op.arity() == 2 { self.b.0[k] } else { 0.0 });
            if last.replace([a.to_bits(), b.to_bits()]) != last {
                match order {
                    0 => jet.value = op.value(a, b),
                    _ => jet = op.jet(a, b).flat_if_overflowed(),
                }
            }
            for (result, part) in self.results.iter_mut().zip(jet.parts()) {
                result.0[k] = part;
            }
        }
    }

    /// With the rule and the results known, the loop is stripped down to what it needs. Returns whether
    /// all lanes are in the rule's vector domain.
    fn in_lanes<R: Rule, const VALUE: bool, const ORDER: u8>(&mut self) -> bool {
        let Self { a, b, results } = self;
        vectorized(
            #[inline(always)]
            || {
                let (is_binary, mut outside) = (R::OP.varying() == 2, 0u64);
                for k in 0..LANES {
                    let (a, b) = (a.0[k], b.0[k]);
                    let jet = R::vector_jet(a, b);
                    outside |= u64::from(!R::in_vector_domain(a, b));
                    if VALUE {
                        results[0].0[k] = jet.value;
                    }
                    if ORDER > 0 {
                        results[1].0[k] = jet.a;
                    }
                    if ORDER > 1 {
                        results[2].0[k] = jet.aa;
                    }
                    if ORDER > 0 && is_binary {
                        results[3].0[k] = jet.b;
                    }
                    if ORDER > 1 && is_binary {
                        (results[4].0[k], results[5].0[k]) = (jet.bb, jet.ab);
                    }
                }
                outside == 0
            },
        )
    }
}

struct Application<'a> {
    frame: &'a mut Frame,
    call: Call,
    len: usize,
}

impl Kernel for Application<'_> {
    #[inline(never)]
    fn run<R: Rule>(self) {
        let Self { frame, call, len } = self;
        let mut wanted = u32::MAX >> (LANES - len);
        if const { !matches!(R::OP.signature().vectorization, Vectorization::None) } {
            let is_series =
                const { matches!(R::OP.signature().vectorization, Vectorization::Series) };
            let is_done = match call.order {
                0 => frame.in_lanes::<R, true, 0>(),
                _ if is_series && !call.has_value => frame.in_lanes::<R, false, 2>(),
                _ => frame.in_lanes::<R, true, 2>(),
            };
            if is_done {
                return;
            }
            let is_outside = |k: usize| !R::in_vector_domain(frame.a.0[k], frame.b.0[k]);
            wanted &= (0..LANES).fold(0, |lanes, k| lanes | u32::from(is_outside(k)) << k);
        }
        frame.by_calls(R::OP, call.order, wanted);
    }
}
