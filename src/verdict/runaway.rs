//! The endings at which variables run away: `Unbounded`, `Plateau` and `Diverged`.

use super::analysis::LEAST_REPORTED_SHARE;
use super::nearby::shifted;
use crate::error::Abort;
use crate::linalg::vector::{largest, scaled};
use crate::point::Iterate;
use crate::report::{Runaway, Stop};

/// f is unbounded once it is below minus this, or x this many times its first size. No model
/// means such numbers, and their squares still fit.
const HUGE: f64 = 1e100;

/// An f that starts out huge must also have grown this many times.
const HUGE_GROWTH: f64 = 1e30;

/// A growth that leaves few of the digits that x and f began with.
const OUTGROWN: f64 = 1e12;

/// An x past this is about to overflow, however large it started.
const NEAR_OVERFLOW: f64 = 1e305;

/// f is still falling if its last fall is this share of |f|, and the share below of the fall before.
/// Even −ln ln x passes both tests.
const VISIBLE_FALL: f64 = 1e-6;
const STEADY_FALL: f64 = 0.6;

/// The ending for a step that was taken though f has this `value` there, as only a fixed constant allows.
pub(crate) fn diverged(value: f64) -> Option<Stop> {
    (!value.is_finite()).then_some(Stop::Diverged { value })
}

/// The ending for an f or an x that has grown past any use.
pub(crate) fn if_escaped(point: &mut Iterate<'_>) -> Result<Option<Stop>, Abort> {
    let (value, distance) = (point.value, point.farthest);
    let fallen = (value < -HUGE && value < -HUGE_GROWTH * point.start_magnitude())
        || has_outgrown(point, HUGE_GROWTH * HUGE_GROWTH);
    let escaped = distance > HUGE * point.start_size.max(1.0) || distance > NEAR_OVERFLOW;
    if !fallen && !escaped {
        return Ok(None);
    } else if value > point.start_value() {
        return Ok(Some(Stop::Diverged { value }));
    }
    let direction = outermost(point);
    Ok(Some(match fallen || is_still_falling(point, &direction)? {
        true => unbounded_along(point, &direction),
        false => plateau_or_unbounded(point, &direction),
    }))
}

/// Whether f has fallen about as much over the last quarter of the digits that x has gained along
/// `direction` as over the one before.
fn is_still_falling(point: &mut Iterate<'_>, direction: &[f64]) -> Result<bool, Abort> {
    let stage = (point.start_size.max(1.0) / point.farthest).powf(0.25);
    let mut values = [point.value; 3];
    for (value, share) in values[1..].iter_mut().zip([stage, stage * stage]) {
        let back = |i: usize| match direction[i] {
            0.0 => point.x[i],
            change => point.origin[i] + share * change,
        };
        let x: Vec<f64> = (0..direction.len()).map(back).collect();
        *value = point.try_point(&x)?.unwrap_or(*value);
    }
    let (last, earlier) = (values[1] - values[0], values[2] - values[1]);
    Ok(last > VISIBLE_FALL * point.value.abs() && last >= STEADY_FALL * earlier)
}

/// The displacement of the variables that are far out, or of all if none is.
fn outermost(point: &Iterate<'_>) -> Vec<f64> {
    let is_far = |x: f64| x.abs() >= point.farthest.sqrt();
    let has_none = !point.x.iter().any(|&x| is_far(x));
    let change = |(&x, origin): (&f64, &f64)| (x - origin) * f64::from(has_none || is_far(x));
    point.x.iter().zip(&point.origin).map(change).collect()
}

/// Whether x has grown, and f has fallen, by this factor.
fn has_outgrown(point: &Iterate<'_>, factor: f64) -> bool {
    point.farthest > factor * point.start_size.max(1.0)
        && point.value < -factor * point.start_magnitude().max(1.0)
}

/// The ending for a run that cannot go on because x, and f with it, have outgrown their digits.
pub(crate) fn fallen_into_rounding(point: &Iterate<'_>) -> Option<Stop> {
    has_outgrown(point, OUTGROWN).then(|| unbounded_along(point, &outermost(point)))
}

/// The ending for an f that has decayed until its rounding error underflows, and is no higher as far again
/// along the line from the start. No rise can be measured from there.
pub(super) fn underflowed(point: &mut Iterate<'_>) -> Result<Option<Stop>, Abort> {
    if point.value == 0.0 || (point.value * f64::EPSILON).is_normal() {
        return Ok(None);
    }
    let direction = shifted(&point.x, -1.0, &point.origin);
    let is_open = point
        .try_along(1.0, &direction)?
        .is_some_and(|there| there <= point.value);
    Ok(is_open.then(|| plateau_or_unbounded(point, &direction)))
}

/// Each variable's change along `direction`, against its scale. A variable at the rounding level of the
/// largest has no scale of its own.
pub(super) fn shares(point: &Iterate<'_>, direction: &[f64]) -> Vec<f64> {
    let least = f64::EPSILON.sqrt() * point.farthest;
    let shares: Vec<f64> = (0..direction.len())
        .map(|i| direction[i].abs() / point.local_scale(i).max(least))
        .collect();
    scaled(largest(shares.iter().copied()).recip(), &shares)
}

/// The variable that moves fastest along `direction`, and all that move enough to be named.
fn runaways(point: &Iterate<'_>, direction: &[f64]) -> (usize, Vec<Runaway>) {
    let shares = shares(point, direction);
    let most = (0..direction.len())
        .rev()
        .max_by(|&i, &j| shares[i].total_cmp(&shares[j]))
        .unwrap_or(0);
    let named = (0..direction.len()).filter(|&i| i == most || shares[i] >= LEAST_REPORTED_SHARE);
    let runaway = |index: usize| Runaway {
        index,
        rises: direction[index] > 0.0,
    };
    (most, named.map(runaway).collect())
}

/// The ending for an f that falls without end along `direction`.
pub(crate) fn unbounded_along(point: &Iterate<'_>, direction: &[f64]) -> Stop {
    Stop::Unbounded {
        value: point.value,
        distance: point.farthest,
        runaways: runaways(point, direction).1,
    }
}

/// `Plateau` for an f that levels off along `direction`, unless f and x have both outgrown their digits.
pub(crate) fn plateau_or_unbounded(point: &Iterate<'_>, direction: &[f64]) -> Stop {
    let (index, runaways) = runaways(point, direction);
    fallen_into_rounding(point).unwrap_or(Stop::Plateau {
        index,
        at: point.x[index],
        runaways,
    })
}
