//! How far a model can be trusted where H is not positive definite.
//!
//! A fall of f does not vouch for a step. One part of x can earn all of it while another, on which f
//! depends less and less with distance, is thrown out of sight: an atom of a cluster, or the centre of
//! a peak. So no variable moves by more than its own size, unless f still curves out there as the
//! model says.

use std::ops::Range;

use super::line::{Overreach, TrialSpace};
use super::system::NewtonSystem;
use crate::error::Abort;

/// The factors by which f may miss the model's rise, and still count as curving like it.
const AGREEMENT: Range<f64> = 0.5..2.0;

/// A step that went too far is cut to this share of the radius, so that the next try is inside.
const INSIDE: f64 = 0.9;

/// The steps that a search may take past the trust radius.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    /// Any step: a model with positive curvature sets its own length.
    Unlimited,
    /// Those at whose end f still follows the model, as it does in an amplitude or an offset.
    Verified,
    /// Never past it: along negative curvature only the constant ends a step.
    Limited,
}

impl Reach {
    /// The factor by which the last trial, the step `h` with this `value`, must shrink, if it must.
    pub(super) fn cut(
        self,
        line: &mut dyn TrialSpace,
        system: &NewtonSystem,
        (h, value): (&[f64], f64),
    ) -> Result<Option<f64>, Abort> {
        let overreach = (self != Self::Unlimited).then(|| line.overreach(h));
        let Some(Overreach { column, factor }) = overreach.flatten() else {
            return Ok(None);
        };
        if self == Self::Verified {
            // The variable that goes furthest is taken half way back.
            let (back, matrix, mut shorter) = (-0.5 * h[column], system.hessian(), h.to_vec());
            let slope = system.gradient()[column] + matrix.multiply(h)[column];
            let modelled = back * (slope + 0.5 * back * matrix.diagonal_entry(column));
            shorter[column] += back;
            let there = line.try_step(&shorter)?.value();
            if there.is_some_and(|there| AGREEMENT.contains(&((there - value) / modelled))) {
                return line.restore_trial(h).map(|()| None);
            }
        }
        Ok(Some(INSIDE / factor))
    }
}
