//! All the instances of one template, and a pass over them.

use std::sync::Arc;

use super::binding::Supply;
use super::compiled::CompiledTemplate;
use super::quantity::{NonFinite, Quantity};
use super::template::Template;
use crate::engine::replay::fused::{Pass, Sinks, Sources, Streams};
use crate::linalg::vector::all_finite;
use crate::runtime::cost::{MultiplyAdds, lane};
use crate::runtime::workers::Workers;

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

    pub(super) fn has_finite_second_partials(
        &self,
        sources: &[Sources<'_>],
        workers: &Workers,
    ) -> bool {
        let (mut finite, what) = (true, (Quantity::SecondPartials, NonFinite::Zero));
        self.pass(what, sources, workers)
            .run(&mut Sinks::none(), &mut |strip, seconds| {
                finite &= seconds
                    .iter()
                    .all(|lanes| all_finite(&lanes.0[..self.streams.strip_len(strip)]));
            });
        finite
    }

    /// One of the template's constants in one instance.
    pub(super) fn constant(&self, k: usize, instance: usize) -> f64 {
        match self.compiled.binding.supplies[k] {
            Supply::Parameter(k) => self.streams.parameter_of(k, instance),
            Supply::Constant | Supply::Literal(_) => self.streams.constants[k],
        }
    }
}
