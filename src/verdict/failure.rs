//! The endings that are no minimum, each with the evidence for it.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::analysis::{Analysis, NAMED};
use super::path::{Path, relative_size};
use super::scan::FIRST_STEP;
use crate::error::Error;
use crate::linalg::vector::{dot, largest, scaled};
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

/// A fall counts from this share of |f|, and from this share of the one before. That of −ln ln x does.
const STILL_FALLING: (f64, f64) = (1e-6, 0.6);

/// A point nearby differs by this share of each length: clear of a kink, a pole or a special case.
pub(super) const NEARBY: f64 = 1e-4;

/// The steps of the differences that are compared with a derivative there.
const DIFFERENCE_STEPS: [f64; 2] = [1e-6, 2.7e-7];

/// The relative error of a slope or a value that is more than rounding.
const WRONG: f64 = 1e-3;

pub(super) fn random_direction(point: &Iterate<'_>, rng: &mut ChaCha8Rng) -> Vec<f64> {
    let entry = |i: usize| {
        let weight =
            rng.random_range(0.5..1.0) * point.local_length(i) * f64::from(!point.is_fixed(i));
        let way = point.inward(i);
        if way == 0.0 && rng.random() {
            -weight
        } else {
            weight.copysign(way)
        }
    };
    (0..point.x.len()).map(entry).collect()
}

pub(super) fn shifted(x: &[f64], t: f64, direction: &[f64]) -> Vec<f64> {
    x.iter()
        .zip(direction)
        .map(|(x, entry)| x + t * entry)
        .collect()
}

/// The ending for derivatives that differences of f contradict: nearby, and again further off,
/// where no term of f can be hidden by rounding.
pub(super) fn disagreement(
    point: &mut Iterate<'_>,
    noise: f64,
    rng: &mut ChaCha8Rng,
) -> Result<Option<Stop>, Error> {
    let direction = random_direction(point, rng);
    if disagreement_along(point, noise, direction.clone())?.is_none() {
        return Ok(None);
    }
    disagreement_along(point, noise, scaled(NEARBY.sqrt().recip(), &direction))
}

fn disagreement_along(
    point: &mut Iterate<'_>,
    noise: f64,
    mut direction: Vec<f64>,
) -> Result<Option<Stop>, Error> {
    let noise = noise + f64::EPSILON * point.start_value.abs();
    let nearby = shifted(&point.x, NEARBY, &direction);
    let is_inside = |i: usize| {
        point.bounds.as_ref().is_none_or(|bounds| {
            let beyond = nearby[i] + NEARBY * direction[i];
            bounds.clamp(i, beyond) == beyond
        })
    };
    direction = (0..nearby.len())
        .map(|i| direction[i] * f64::from(is_inside(i)))
        .collect();
    let Some(gradient) = point.gradient_at(&nearby)? else {
        return Ok(None);
    };
    // The slope by the derivatives and by differences, if they disagree.
    let mut compare = |direction: &[f64]| -> Result<Option<[f64; 2]>, Error> {
        let mut differences = [0.0; 2];
        for (difference, t) in differences.iter_mut().zip(DIFFERENCE_STEPS) {
            let mut at = |t: f64| point.try_point(&shifted(&nearby, t, direction));
            *difference = (at(t)?.unwrap_or(f64::NAN) - at(-t)?.unwrap_or(f64::NAN)) / (2.0 * t);
        }
        let (slope, [coarse, fine]) = (dot(&gradient, direction), differences);
        let error =
            64.0 * ((coarse - fine).abs() + noise / DIFFERENCE_STEPS[1]) + WRONG * slope.abs();
        Ok((fine != 0.0 && (fine - slope).abs() > error).then_some([slope, fine]))
    };
    let (mut range, mut found) = (0..nearby.len(), compare(&direction)?);
    while found.is_some() && range.len() > 1 {
        let middle = range.start + range.len() / 2;
        for half in [range.start..middle, middle..range.end] {
            let part: Vec<f64> = (0..nearby.len())
                .map(|i| direction[i] * f64::from(half.contains(&i)))
                .collect();
            (found, range) = (compare(&part)?, half);
            if found.is_some() {
                break;
            }
        }
    }
    let index = range.start;
    // Differences say nothing of an f whose slope changes within their step.
    for t in DIFFERENCE_STEPS.into_iter().flat_map(|t| [t, -t]) {
        if let Some([slope, difference]) = found {
            let beyond = point.gradient_at(&shifted(&nearby, t, &direction))?;
            let change = beyond.map_or(f64::NAN, |beyond| {
                (beyond[index] - gradient[index]) * direction[index]
            });
            found = found.filter(|_| 16.0 * change.abs() < (slope - difference).abs());
        }
    }
    Ok(found.map(|[slope, difference]| Stop::Inconsistent {
        index,
        derivative: slope / direction[index],
        difference: difference / direction[index],
    }))
}

/// Whether f is so noisy that its values confirm nothing.
pub(super) fn is_erratic(point: &Iterate<'_>, noise: f64) -> bool {
    point.value != 0.0 && noise > WRONG * point.value.abs().max(point.decrease()).max(f64::EPSILON)
}

/// Fails if the user's own f does not give the value that the engine has, at the last trial
/// if the run has `moved` there, and else at x. Returns whether the move stands: it may have left the
/// domain of f by a rounding error.
pub(super) fn confirm(
    point: &mut Iterate<'_>,
    analysis: &Analysis,
    moved: bool,
) -> Result<bool, Error> {
    let x = if moved { point.tried_point() } else { &point.x }.to_vec();
    let mut called = point.oracle.call(&x)?;
    let is_inside = called.is_finite();
    if !is_inside {
        point.enter_domain()?;
        called = point.oracle.call(&point.x)?;
    }
    let replayed = point.value;
    let lengths: Vec<f64> = (0..x.len()).map(|i| point.local_length(i)).collect();
    let rounding = f64::EPSILON.sqrt() * point.start_value.abs()
        + 16.0 * f64::EPSILON * analysis.bend(&lengths);
    let is_same =
        (called - replayed).abs() <= WRONG * replayed.abs() + 4.0 * analysis.gap + rounding;
    is_same
        .then_some(moved && is_inside)
        .ok_or(Error::ObjectiveChanged {
            recorded: replayed,
            called,
        })
}

/// The ending where no step lowers f. At a kink or a jump, f rises in proportion to a short step
/// or faster; in a smooth valley, as its square.
pub(super) fn stalled(
    point: &mut Iterate<'_>,
    analysis: &Analysis,
    allowed: f64,
) -> Result<Stop, Error> {
    let downhill = |(i, slope): (usize, &f64)| -slope * point.local_length(i).powi(2);
    let downhill: Vec<f64> = analysis.gradient.iter().enumerate().map(downhill).collect();
    let (value, mut smooth, mut at_edge) = (point.value, true, false);
    for direction in [&analysis.newton, &downhill] {
        let first = FIRST_STEP / relative_size(point, direction);
        let mut ray = Path::ray(point, direction, 64.0 * allowed);
        if first.is_normal()
            && let Some(t) = ray.walk(first)?
        {
            let [near, far] =
                [ray.value(t)?, ray.value(4.0 * t)?].map(|there| there.unwrap_or(value) - value);
            at_edge |= near.is_infinite();
            smooth &= near.is_finite() && far > 8.0 * near;
        }
    }
    Ok(Stop::Stalled {
        gap: analysis.gap,
        allowed,
        smooth,
        at_edge,
    })
}

/// The ending for an f or an x that has grown past any use.
pub(crate) fn unbounded(point: &mut Iterate<'_>) -> Result<Option<Stop>, Error> {
    let (value, distance) = (point.value, point.farthest);
    let fallen = (value < -HUGE && value < -HUGE_GROWTH * point.start_value.abs())
        || has_outgrown(point, HUGE_GROWTH * HUGE_GROWTH);
    let escaped = distance > HUGE * point.start_size.max(1.0) || distance > NEAR_OVERFLOW;
    if !fallen && !escaped {
        return Ok(None);
    } else if value > point.start_value {
        return Ok(Some(Stop::Diverged { value }));
    }
    let way = outermost(point);
    Ok(Some(match fallen || is_still_falling(point, &way)? {
        true => unbounded_along(point, &way),
        false => plateau(point, &way),
    }))
}

/// Whether f has fallen about as much over the last quarter of the digits that x has gained along
/// `way` as over the one before.
fn is_still_falling(point: &mut Iterate<'_>, way: &[f64]) -> Result<bool, Error> {
    let stage = (point.start_size.max(1.0) / point.farthest).powf(0.25);
    let mut values = [point.value; 3];
    for (value, share) in values[1..].iter_mut().zip([stage, stage * stage]) {
        let back = |i: usize| match way[i] {
            0.0 => point.x[i],
            way => point.origin[i] + share * way,
        };
        let x: Vec<f64> = (0..way.len()).map(back).collect();
        *value = point.try_point(&x)?.unwrap_or(*value);
    }
    let (last, earlier) = (values[1] - values[0], values[2] - values[1]);
    Ok(last > STILL_FALLING.0 * point.value.abs() && last >= STILL_FALLING.1 * earlier)
}

/// The way that the variables have gone which are far out, or all if none is.
fn outermost(point: &Iterate<'_>) -> Vec<f64> {
    let is_far = |x: f64| x.abs() >= point.farthest.sqrt();
    let has_none = !point.x.iter().any(|&x| is_far(x));
    let way = |(&x, origin): (&f64, &f64)| (x - origin) * f64::from(has_none || is_far(x));
    point.x.iter().zip(&point.origin).map(way).collect()
}

/// Whether x has grown, and f has fallen, by this factor.
fn has_outgrown(point: &Iterate<'_>, factor: f64) -> bool {
    point.farthest > factor * point.start_size.max(1.0)
        && point.value < -factor * point.start_value.abs().max(1.0)
}

/// The ending for a run that cannot go on because x, and f with it, have outgrown their digits.
pub(crate) fn fallen_into_rounding(point: &Iterate<'_>) -> Option<Stop> {
    has_outgrown(point, OUTGROWN).then(|| unbounded_along(point, &outermost(point)))
}

/// The ending for an f that has decayed until its rounding error underflows, and is no higher as far again
/// along the way from the start. No wall can be measured from there.
pub(super) fn underflowed(point: &mut Iterate<'_>) -> Result<Option<Stop>, Error> {
    if point.value == 0.0 || (point.value * f64::EPSILON).is_normal() {
        return Ok(None);
    }
    let way = shifted(&point.x, -1.0, &point.origin);
    let is_open = point
        .try_along(1.0, &way)?
        .is_some_and(|there| there <= point.value);
    Ok(is_open.then(|| plateau(point, &way)))
}

/// Each variable's change along `way`, against its length. A variable at the rounding level of the
/// largest has no length of its own.
pub(super) fn shares(point: &Iterate<'_>, way: &[f64]) -> Vec<f64> {
    let least = f64::EPSILON.sqrt() * point.farthest;
    let shares: Vec<f64> = (0..way.len())
        .map(|i| way[i].abs() / point.local_length(i).max(least))
        .collect();
    scaled(largest(shares.iter().copied()).recip(), &shares)
}

/// The variable that moves fastest along `way`, and all that move enough to be named.
fn runaways(point: &Iterate<'_>, way: &[f64]) -> (usize, Vec<Runaway>) {
    let shares = shares(point, way);
    let most = (0..way.len())
        .rev()
        .max_by(|&i, &j| shares[i].total_cmp(&shares[j]))
        .unwrap_or(0);
    let named = (0..way.len()).filter(|&i| i == most || shares[i] >= NAMED);
    let runaway = |index: usize| Runaway {
        index,
        rises: way[index] > 0.0,
    };
    (most, named.map(runaway).collect())
}

/// The ending for an f that falls without end along `way`.
pub(super) fn unbounded_along(point: &Iterate<'_>, way: &[f64]) -> Stop {
    Stop::Unbounded {
        value: point.value,
        distance: point.farthest,
        runaways: runaways(point, way).1,
    }
}

/// The ending for an f that levels off along `way`.
pub(crate) fn plateau(point: &Iterate<'_>, way: &[f64]) -> Stop {
    let (index, runaways) = runaways(point, way);
    fallen_into_rounding(point).unwrap_or(Stop::Plateau {
        index,
        at: point.x[index],
        runaways,
    })
}
