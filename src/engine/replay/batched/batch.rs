//! All the instances of one template, and a pass over them.

use std::sync::Arc;

use super::compiled::CompiledTemplate;
use super::derive::{NonFinite, Quantity};
use super::template::Template;
use crate::cost::{MultiplyAdds, lane};
use crate::engine::replay::fused::{Pass, Sources, Streams};
use crate::workers::Workers;

/// The tasks of a pass that sums f are cut for this multiple of the cost of its values alone.
const GRADIENT_SHARE: f64 = 2.0;

pub(super) struct Batch {
    pub(super) compiled: Arc<CompiledTemplate>,
    pub(super) streams: Streams,
}

impl Batch {
    pub(super) fn template(&self) -> &Template {
        &self.compiled.template
    }

    #[inline]
    pub(super) fn pass<'a>(
        &'a self,
        (quantity, non_finite): (Quantity, NonFinite),
        sources: &'a [Sources<'a>],
        workers: &'a Workers,
    ) -> Pass<'a> {
        let code = self.compiled.code(quantity, non_finite);
        // f has the same bits with its gradient as without.
        let cost = match quantity {
            Quantity::Value | Quantity::Gradient => {
                GRADIENT_SHARE * (self.compiled.code(Quantity::Value, NonFinite::Propagate)).cost
            }
            _ => code.cost,
        };
        Pass {
            code,
            streams: &self.streams,
            sources,
            cost,
            workers,
        }
    }

    /// Of one instance, in a pass that `moves` each input so many times.
    pub(super) fn cost(&self, quantity: Quantity, moves: f64) -> MultiplyAdds {
        let (inputs, code) = (
            self.streams.addresses(),
            self.compiled.code(quantity, NonFinite::Propagate),
        );
        let irregular = (0..self.template().inputs.len()).filter(|&k| inputs.is_irregular(k));
        code.cost + lane::IRREGULAR * moves * irregular.count() as f64
    }

    /// Replaces the tape's id of each row by `number(id)`.
    pub(super) fn number_rows(&mut self, number: impl Fn(u32) -> u32) {
        let inputs = &self.compiled.template.inputs;
        if inputs.iter().any(|input| input.is_row) {
            self.streams.renumber(|k| inputs[k].is_row, number);
        }
    }
}
