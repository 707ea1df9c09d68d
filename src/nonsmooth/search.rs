//! Whether a kink is in the way of Newton's method.
//!
//! Most functions with kinks have their minimum elsewhere. So the search waits until the run is slow, or ends
//! where a kink could be the cause.

use crate::constrained::kink_scales;
use crate::engine::kinks::{KinkedTape, Signs};
use crate::error::Error;
use crate::newton::Run;
use crate::oracle::{Kinks, Structure};
use crate::problem::{Functions, Probes};
use crate::report::Stop;

/// A run is searched at this iteration, and at each doubling of it.
const FIRST_SEARCH: usize = 16;

/// It has run onto a kink within this share of the kink's scale.
const TOUCHING: f64 = 1e-9;

/// Whether f is a linear, quadratic or cone program in the form of kinks, so that Newton's method need not be tried.
pub(crate) fn is_program(functions: &dyn Functions, run: &Run<'_>) -> Result<bool, Error> {
    let oracle = &run.point.oracle;
    let may_be = matches!(oracle.kinks(), Kinks::General)
        && oracle.structure() <= Structure::Residuals
        && run.settings.allows_interior();
    Ok(may_be
        && record(functions, &run.point.x, Signs::Proved)?
            .is_some_and(|tape| tape.is_program_for_cones()))
}

/// Whether a kink is in the way, after an iteration of the `run`, which may have led to a `stop`.
pub(crate) fn is_in_the_way(
    functions: &dyn Functions,
    run: &Run<'_>,
    stop: Option<&Stop>,
) -> Result<bool, Error> {
    let (point, x, iterations) = (&run.point, run.shown().0, run.iterations);
    // A kink that f does not rise with everywhere shows only in such a stall.
    let is_rough = matches!(stop, Some(Stop::Stalled { smooth: false, .. }));
    if matches!(point.oracle.kinks(), Kinks::None) && !is_rough {
        return Ok(false);
    }
    let is_stuck = matches!(
        stop,
        Some(Stop::Stalled { .. } | Stop::DerivativeNotFinite { .. } | Stop::Inconsistent { .. })
    );
    let is_tiny = |i: usize| x[i] != 0.0 && x[i].abs() <= TOUCHING * point.scale(i);
    let may_touch = || point.oracle.dropped_curvature() || (0..x.len()).any(is_tiny);
    let is_due = match stop {
        None => iterations >= FIRST_SEARCH && iterations.is_power_of_two(),
        Some(stop) => is_stuck || (stop.converged() && may_touch()),
    };
    let signs = match is_stuck && run.settings.allows_interior() {
        true => Signs::Guessed,
        false => Signs::Proved,
    };
    let Some(tape) = is_due
        .then(|| record(functions, x, signs))
        .transpose()?
        .flatten()
    else {
        return Ok(false);
    };
    if is_stuck || (tape.is_global && stop.is_none()) {
        return Ok(true);
    }
    let (sizes, scales) = kink_scales(&tape, &Probes::around(point, x), x)?;
    Ok((sizes.iter().zip(scales)).any(|(&size, scale)| size <= TOUCHING * scale))
}

/// The tape at `x`, if it has kinks. An f that fits only as loops is left to Newton's method.
fn record(functions: &dyn Functions, x: &[f64], signs: Signs) -> Result<Option<KinkedTape>, Error> {
    match KinkedTape::at(functions, x, signs) {
        Err(Error::TraceTooLarge) => Ok(None),
        tape => Ok(Some(tape?).filter(|tape| tape.shape()[0] > 0)),
    }
}
