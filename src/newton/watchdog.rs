//! Full Gauss–Newton steps that may raise f on their way: the watchdog technique of Chamberlain,
//! Powell, Lemaréchal and Pedersen (1982).
//!
//! Where a few residuals weigh far more than the rest, every good step breaks them a little and
//! raises f, and the next step mends them. A search that must lower f at each step crawls there.

use crate::error::Abort;
use crate::linalg::vector::{add_scaled, max_abs};
use crate::oracle::{Basis, Matrix};
use crate::point::Iterate;
use crate::verdict::LONGEST_MOVE;

/// Gauss–Newton steps that converge at all are back below their start within so many.
const MOST_MISSES: usize = 8;

/// They then go on while f falls, for at most so many.
const MOST_GAINS: usize = 16;

/// The damping: only the rounding of the matrix, since more would hide the light residuals.
const DAMPING: f64 = 1e-15;

/// Takes steps from the current point. Returns whether they bring f below `goal`, and then leaves
/// their lowest point as the last trial.
pub(super) fn look_ahead(point: &mut Iterate<'_>, mut goal: f64) -> Result<bool, Abort> {
    let (mut x, mut lowest) = (point.x.clone(), None);
    let mut next = point.semidefinite_model(&Basis::Full)?;
    for step in 1..=MOST_MISSES + MOST_GAINS {
        let Some(model) = next.take() else { break };
        let metric = model.hessian.own_metric();
        let Some((_, factor)) = model.hessian.factor_shifted([DAMPING], &metric, None) else {
            break;
        };
        add_scaled(&mut x, -1.0, &factor.solve(&model.gradient));
        let Some(value) = point.try_point(&x)?.filter(|value| value.is_finite()) else {
            break;
        };
        x = point.tried_point().to_vec();
        if value < goal && max_abs(&x) <= LONGEST_MOVE * point.farthest {
            (goal, lowest) = (value, Some(x.clone()));
        } else if lowest.is_some() || step == MOST_MISSES {
            break;
        }
        next = point.model_at(&x, Matrix::Semidefinite)?;
    }
    point.come_back()?;
    lowest.map_or(Ok(false), |x| Ok(point.try_point(&x)?.is_some()))
}
