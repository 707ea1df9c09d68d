//! The engine that records f once, and replays the recording in the way that suits it.
//!
//! Record: `number`, `entry`, `pen`, `tape`, `recorder`. Replay: `batched` for a sum of like
//! terms, `serial` for a narrow trace in few variables, and `swept` for anything. That one
//! compiles the tape (`compile`, `program`), and has `sweep` for f and g, `projection` for
//! dense sketches, `cone` for coordinates and `hessian` for the full space.

mod arithmetic;
mod assembly;
mod batched;
mod bundles;
mod carried;
mod compile;
mod cone;
mod dual_num;
mod elementary;
mod entry;
mod hessian;
mod jacobian;
mod key;
mod lanes;
mod nonlinear;
mod number;
mod op;
mod oracle;
mod pen;
mod program;
mod projection;
mod real_field;
mod recorder;
mod replay;
mod rows;
mod rules;
mod serial;
mod special;
mod structure;
mod summation;
mod sweep;
mod swept;
mod tally;
mod tape;
#[cfg(test)]
mod tests;
mod uses;

pub use number::Tracer;
pub(crate) use op::Op;

use super::Engine;
use super::sealed::{Objective, Sealed};
use crate::oracle::Oracle;
use crate::workers::Workers;

/// The default engine: it records f once, compiles the recording, and gets all
/// derivatives from vectorised passes over it.
///
/// f may branch on its arguments: it is recorded again wherever a branch would go
/// another way. It must not compute on other threads, and one recording may take at
/// most 2 GiB; [`Direct`](crate::Direct) has neither limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traced;

impl Engine for Traced {
    type Number = Tracer;
}

impl Sealed for Traced {
    fn oracle<'a>(
        self,
        f: Objective<'a, <Self as Engine>::Number>,
        workers: Workers,
    ) -> Box<dyn Oracle + 'a> {
        Box::new(oracle::TracedOracle::new(f, workers))
    }
}
