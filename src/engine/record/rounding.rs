//! What rounding can do to the results of a tape, found by disturbing every value on it.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::recording::record_several;
use super::tape::{Operand, Tape};
use super::tracer::Tracer;
use crate::engine::ops::Op;
use crate::error::Error;

/// A function with several results, at one point.
pub(crate) struct DisturbedTape {
    tape: Tape,
    outputs: Vec<Operand>,
    x: Vec<f64>,
}

impl DisturbedTape {
    pub(crate) fn at(
        function: &dyn Fn(&[Tracer]) -> Vec<Tracer>,
        x: &[f64],
    ) -> Result<Self, Error> {
        let (tape, outputs) = record_several(function, x)?;
        Ok(Self {
            tape,
            outputs,
            x: x.to_vec(),
        })
    }

    /// The results, when each variable, operation and partial sum errs by a random multiple of itself, within ±`share`.
    /// The opposite share with the same `seed` gives the opposite errors. Branches stay as they were recorded.
    pub(crate) fn results(&self, share: f64, seed: u64) -> Vec<f64> {
        let (tape, mut rng) = (&self.tape, ChaCha8Rng::seed_from_u64(seed));
        let mut disturb = |value: f64| {
            value + value * share * (f64::from(rng.random::<i32>()) / -f64::from(i32::MIN))
        };
        let mut values: Vec<f64> = self.x.iter().map(|&x| disturb(x)).chain([1.0]).collect();
        for node in tape.nodes.iter() {
            let mut value = 0.0;
            match node.op {
                Op::Guard => (),
                Op::Sum => tape.for_each_term(node, |source, c| {
                    value = disturb(value + c * values[source])
                }),
                op => {
                    // An operand's scale and offset are operations too. A constant is exact.
                    let [a, b] = [0, op.arity() - 1].map(|k| match tape.operand(node, k) {
                        own if own.offset == 0.0 || own.scale == 0.0 => own.read(&values),
                        own => disturb(own.read(&values)),
                    });
                    value = disturb(op.value(a, b));
                }
            }
            values.push(value);
        }
        self.outputs
            .iter()
            .map(|output| output.read(&values))
            .collect()
    }
}
