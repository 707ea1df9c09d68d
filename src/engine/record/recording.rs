//! Calls f with the recording number.

use std::cell::RefCell;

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
    let output = output(&result);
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

/// The tape of a function with several results, and where on it each of them is.
pub(crate) fn record_several(
    function: &dyn Fn(&[Tracer]) -> Vec<Tracer>,
    x: &[f64],
) -> Result<(Tape, Vec<Operand>), Error> {
    let outputs = RefCell::new(Some(Vec::new()));
    let keep = |x: &[Tracer]| {
        let results = function(x);
        outputs.replace(results.iter().map(output).collect());
        Tracer::constant(0.0)
    };
    let Recording { tape, .. } =
        record(&Objective::Local(Box::new(keep)), x, 0, Arithmetic::Folded)?;
    Ok((tape, outputs.into_inner().ok_or(Error::ForeignNumber)?))
}

/// Where a `result` is on the tape that is being written, unless it is of another.
fn output(result: &Tracer) -> Option<Operand> {
    with_writer(|writer| result.belongs_to(writer).then(|| result.operand(writer)))
}
