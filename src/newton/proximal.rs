//! The proximal Newton step: to the minimum of the quadratic model within the bounds.
//!
//! The plain step projects on the bounds afterwards. That serves while H is definite. A lasso's H is
//! singular more often than not, and then the bounds alone decide how far to go.

use crate::error::Abort;
use crate::linalg::minimize_in_box;
use crate::linalg::vector::all_finite;
use crate::oracle::{Basis, Structure};
use crate::point::Iterate;
use crate::runtime::cost::ThinIterations;

/// The most variables, and the most that H may cost.
const MOST_VARIABLES: usize = 512;
const BUDGET: ThinIterations = 60.0;

/// A step must gain this share of its promise, within so many halvings.
const SUFFICIENT: f64 = 0.05;
const MOST_HALVINGS: i32 = 10;

/// Takes that step, if f is convex, H is affordable, and it promises more than `least`. Returns whether it did.
pub(super) fn step(point: &mut Iterate<'_>, least: f64) -> Result<bool, Abort> {
    if point.x.len() > MOST_VARIABLES || point.oracle.structure() != Structure::Convex {
        return Ok(false);
    }
    let costs = point.oracle.costs(BUDGET)?;
    let Some(bounds) = point
        .bounds
        .as_ref()
        .filter(|_| costs.full <= BUDGET * costs.thin)
    else {
        return Ok(false);
    };
    let room = [&bounds.lower, &bounds.upper].map(|ends| {
        ends.iter()
            .zip(&point.x)
            .map(|(end, x)| end - x)
            .collect::<Vec<_>>()
    });
    point.deadline.check()?;
    point.evaluations.models += 1;
    let model = point.oracle.model(&Basis::Full)?;
    let (step, promise) = minimize_in_box(&model.gradient, &model.hessian, [&room[0], &room[1]]);
    for length in (0..MOST_HALVINGS)
        .map(|k| 0.5f64.powi(k))
        .filter(|_| promise > least && all_finite(&step))
    {
        if point.try_along(length, &step)?.is_some_and(|value| {
            value.is_finite() && value <= point.value - SUFFICIENT * length * promise
        }) {
            return Ok(point.accept(0.0).map(|()| true)?);
        }
    }
    Ok(false)
}
