//! Calls f with the recording number.

use super::active::{Activation, with_writer};
use super::tape::{Arithmetic, Operand, Tape, TapeFault};
use super::tracer::Tracer;
use crate::engine::interface::Objective;
use crate::error::Error;
use crate::limits::TRACE_BYTES;
use crate::memory;

/// One call of f.
pub(crate) struct Recording {
    pub(crate) tape: Tape,
    pub(crate) output: Operand,
    pub(crate) value: f64,
}

/// `terms` is how many terms to make room for at once.
pub(crate) fn record(
    f: &Objective<'_, Tracer>,
    x: &[f64],
    terms: usize,
    arithmetic: Arithmetic,
) -> Result<Recording, Error> {
    if x.len().saturating_mul(size_of::<Tracer>()) > TRACE_BYTES {
        return Err(Error::TraceTooLarge);
    }
    let activation = Activation::begin(x, terms, arithmetic);
    let variables = x.iter().enumerate();
    let inputs = memory::collect(variables.map(|(i, &x)| Tracer::variable(activation.tag, i, x)));
    let result = f.call(&inputs);
    let output = with_writer(|writer| result.belongs_to(writer).then(|| result.operand(writer)));
    let tape = with_writer(|writer| writer.replace(Tape::IDLE));
    let strayed = activation.has_strayed();
    match (tape.fault, output) {
        (Some(TapeFault::TooLarge), _) => Err(Error::TraceTooLarge),
        (
            Some(TapeFault::MatrixShape {
                rows,
                columns,
                size,
            }),
            _,
        ) => Err(Error::MatrixShape {
            rows,
            columns,
            size,
        }),
        (None, Some(output)) if !strayed => Ok(Recording {
            tape,
            output,
            value: result.value,
        }),
        _ => Err(Error::ForeignNumber),
    }
}
