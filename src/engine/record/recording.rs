//! Calls f with the recording number.

use std::cell::RefCell;

use super::active::{Activation, with_writer};
use super::draft::{DraftRecording, Storage};
use super::loops::Loops;
use super::tape::{Arithmetic, Operand, Tape, TapeFault};
use super::tracer::Tracer;
use crate::engine::interface::Objective;
use crate::error::Error;
use crate::error::size::RECORDING_BYTES;
use crate::runtime::memory;

/// One call of f.
pub(crate) struct Recording {
    /// `None` unless f has loops, and they were to be rolled.
    pub(crate) loops: Option<Loops>,
    /// Beside loops, it has its nodes only if they are few.
    pub(crate) tape: Tape,
    pub(crate) output: Operand,
    pub(crate) value: f64,
}

impl Recording {
    /// How many nodes and terms it has as a plain tape.
    pub(crate) fn plain_size(&self) -> (usize, usize) {
        let of_tape = (self.tape.nodes.len(), self.tape.sources.len());
        self.loops.as_ref().map_or(of_tape, Loops::unrolled_size)
    }

    /// Gives the tape all its nodes.
    pub(crate) fn unroll(&mut self) -> Result<(), Error> {
        if let Some(loops) = self.loops.as_ref().filter(|_| self.tape.nodes.is_empty()) {
            if !loops.fit_a_plain_tape() {
                return Err(Error::TraceTooLarge);
            }
            loops.unroll(&mut self.tape);
        }
        Ok(())
    }
}

fn error(fault: TapeFault) -> Error {
    match fault {
        TapeFault::TooLarge => Error::TraceTooLarge,
        TapeFault::ForeignNumber => Error::ForeignNumber,
        TapeFault::MatrixShape {
            rows,
            columns,
            size,
        } => Error::MatrixShape {
            rows,
            columns,
            size,
        },
    }
}

pub(crate) fn record(
    f: &Objective<'_, Tracer>,
    x: &[f64],
    arithmetic: Arithmetic,
    storage: Storage,
) -> Result<Recording, Error> {
    if x.len().saturating_mul(size_of::<Tracer>()) > RECORDING_BYTES {
        return Err(Error::TraceTooLarge);
    }
    let activation = Activation::begin(x, arithmetic, storage);
    let variables = x.iter().enumerate();
    let inputs = memory::collect(variables.map(|(i, &x)| Tracer::variable(activation.tag, i, x)));
    let result = f.call(&inputs);
    let output = output(&result).filter(|_| !activation.has_strayed());
    let draft = with_writer(|writer| writer.replace(DraftRecording::IDLE));
    if let Some(fault) = draft.fault {
        return Err(error(fault));
    }
    let output = output.ok_or(Error::ForeignNumber)?;
    let (loops, tape) = draft.finish().map_err(error)?;
    Ok(Recording {
        loops,
        tape,
        output,
        value: result.value,
    })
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
    let Recording { tape, .. } = record(
        &Objective::Local(Box::new(keep)),
        x,
        Arithmetic::Folded,
        Storage::Plain,
    )?;
    Ok((tape, outputs.into_inner().ok_or(Error::ForeignNumber)?))
}

/// Where a `result` is on the tape that is being written, unless it is of another.
fn output(result: &Tracer) -> Option<Operand> {
    with_writer(|writer| result.belongs_to(writer).then(|| result.operand(writer)))
}
