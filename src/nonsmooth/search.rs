//! Whether a kink is in the way of Newton's method.
//!
//! Most functions with kinks have their minimum elsewhere. So the search waits until the run is slow, or ends
//! where a kink could be the cause.

use crate::constrained::kink_scales;
use crate::engine::kinks::KinkedTape;
use crate::error::Error;
use crate::newton::Run;
use crate::oracle::Kinks;
use crate::problem::{Functions, Probes};
use crate::report::Stop;

/// A run is searched at this iteration, and at each doubling of it.
const FIRST_SEARCH: usize = 16;

/// It has run onto a kink within this share of the kink's scale.
const TOUCHING: f64 = 1e-9;

pub(crate) enum KinkSearch {
    /// None is in the way, or it is too early to look.
    NoneHere,
    /// f has none that could be smoothed, at any x.
    NoneAnywhere,
    InTheWay,
}

/// After an iteration of the `run`, which may have led to a `stop`.
pub(crate) fn search_kinks(
    functions: &dyn Functions,
    run: &Run<'_>,
    stop: Option<&Stop>,
) -> Result<KinkSearch, Error> {
    let (point, x, iterations) = (&run.point, run.shown().0, run.iterations);
    if matches!(point.oracle.kinks(), Kinks::None) {
        return Ok(KinkSearch::NoneHere);
    }
    let is_stuck = matches!(
        stop,
        Some(Stop::Stalled { .. } | Stop::DerivativeNotFinite { .. } | Stop::Inconsistent { .. })
    );
    let is_tiny = |i: usize| x[i] != 0.0 && x[i].abs() <= TOUCHING * point.scale(i);
    let is_due = match stop {
        None => iterations >= FIRST_SEARCH && iterations.is_power_of_two(),
        Some(stop) => is_stuck || (stop.converged() && (0..x.len()).any(is_tiny)),
    };
    if !is_due {
        return Ok(KinkSearch::NoneHere);
    }
    let tape = KinkedTape::at(functions, x)?;
    let touches = || -> Result<bool, Error> {
        let (sizes, scales) = kink_scales(&tape, &Probes::around(point, x), x)?;
        Ok((sizes.iter().zip(scales)).any(|(&size, scale)| size <= TOUCHING * scale))
    };
    Ok(match tape.shape()[0] {
        0 if tape.is_global => KinkSearch::NoneAnywhere,
        0 => KinkSearch::NoneHere,
        _ if is_stuck || (tape.is_global && stop.is_none()) || touches()? => KinkSearch::InTheWay,
        _ => KinkSearch::NoneHere,
    })
}
