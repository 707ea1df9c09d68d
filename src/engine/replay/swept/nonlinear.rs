//! Values and partials of a group of nonlinear nodes.

use crate::engine::ops::{Jet, Kernel, Op, Rule, Vectorization};
use crate::engine::record::node::jet_at;
use crate::engine::record::tape::Operand;
use crate::linalg::vector::vectorized;

/// Arguments are gathered this many at a time for a series.
const CHUNK: usize = 64;

/// Fewer nodes than this do not repay the gathering.
const LEAST_GATHERED: usize = 8;

/// Some nodes of one group, with the places for their results. The partials have one entry for
/// each operand, and the mixed ones use a node's first.
pub(super) struct NodeSpan<'a> {
    /// The values of the slots before the group.
    pub(super) sources: &'a [f64],
    pub(super) operands: &'a [Operand],
    pub(super) values: &'a mut [f64],
    pub(super) partials: [&'a mut [f64]; 3],
}

impl Kernel for NodeSpan<'_> {
    #[inline]
    fn run<R: Rule>(self) {
        if const { matches!(R::OP.signature().vectorization, Vectorization::Inline) } {
            return self.one_by_one(R::OP, R::jet);
        }
        if const { matches!(R::OP.signature().vectorization, Vectorization::Series) } {
            let is_inside = |node: &[Operand]| {
                let [a, b] = [0, node.len() - 1].map(|k| node[k].read(self.sources));
                R::in_vector_domain(a, b)
            };
            if self.values.len() >= LEAST_GATHERED
                && R::OP.varying() < 2
                && self.operands.chunks_exact(R::OP.arity()).all(is_inside)
            {
                return self.by_series::<R>();
            }
        }
        self.by_calls(R::OP);
    }
}

impl NodeSpan<'_> {
    #[inline(never)]
    fn by_calls(self, op: Op) {
        self.one_by_one(op, |a, b| op.jet(a, b));
    }

    #[inline(always)]
    fn one_by_one(self, op: Op, rule: impl Fn(f64, f64) -> Jet) {
        let (arity, [first, second, mixed]) = (op.arity(), self.partials);
        let partials = first
            .chunks_exact_mut(arity)
            .zip(second.chunks_exact_mut(arity));
        let nodes = self
            .operands
            .chunks_exact(arity)
            .zip(self.values)
            .zip(partials);
        for (k, ((operands, value), (first, second))) in nodes.enumerate() {
            let jet = jet_at(&rule, operands, self.sources);
            (*value, first[0], second[0]) = (jet.value, jet.a, jet.aa);
            if op.varying() == 2 {
                (first[1], second[1], mixed[2 * k]) = (jet.b, jet.bb, jet.ab);
            }
        }
    }

    #[inline(never)]
    fn by_series<R: Rule>(self) {
        let (arity, [first, second, _]) = (R::OP.arity(), self.partials);
        let partials = first
            .chunks_mut(arity * CHUNK)
            .zip(second.chunks_mut(arity * CHUNK));
        let chunks = self
            .operands
            .chunks(arity * CHUNK)
            .zip(self.values.chunks_mut(CHUNK));
        // These hold the operands, and then φ′ and φ″.
        let (mut a, mut b) = ([0.0; CHUNK], [0.0; CHUNK]);
        for ((operands, values), (first, second)) in chunks.zip(partials) {
            for (node, (a, b)) in operands.chunks_exact(arity).zip(a.iter_mut().zip(&mut b)) {
                (*a, *b) = (
                    node[0].read(self.sources),
                    node[arity - 1].read(self.sources),
                );
            }
            vectorized(
                #[inline(always)]
                || {
                    for (value, (a, b)) in values.iter_mut().zip(a.iter_mut().zip(&mut b)) {
                        let jet = R::vector_jet(*a, *b);
                        (*value, *a, *b) = (jet.value, jet.a, jet.aa);
                    }
                },
            );
            for (k, (a, b)) in (0..operands.len()).step_by(arity).zip(a.iter().zip(&b)) {
                let scale = operands[k].scale;
                (first[k], second[k]) = (a * scale, b * scale * scale);
            }
        }
    }
}
