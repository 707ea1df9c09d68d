//! The endings `Inconsistent`, `Stalled` and `Infeasible`, and the last test of a minimum: a plain call of f.

use rand_chacha::ChaCha8Rng;

use super::analysis::Analysis;
use super::nearby::{NEARBY, downhill, random_direction, shifted};
use super::path::Path;
use super::scan::FIRST_STEP;
use crate::error::{Abort, Error};
use crate::linalg::vector::{dot, max_abs, scaled};
use crate::point::Iterate;
use crate::report::{Runaway, Stop};

/// The steps of the differences that are compared with a derivative there.
const DIFFERENCE_STEPS: [f64; 2] = [1e-6, 2.7e-7];

/// The relative error of a slope or a value that is more than rounding.
const WRONG: f64 = 1e-3;

/// A difference is trusted to this many times its own error, as rounding and the other step show that.
const DIFFERENCE_MARGIN: f64 = 64.0;

/// A disagreement must be this many times the change of the slope within the step.
const SLOPE_MARGIN: f64 = 16.0;

/// The replay and a plain call may round x differently by so many ε. Their points also differ by the last Newton
/// step, which changes f by up to the multiple below of the gap.
const ROUNDINGS_OF_X: f64 = 16.0;
const LAST_STEP_GAPS: f64 = 4.0;

/// The rise that tells a kink from a smooth valley is measured from this many times the allowed gap.
const CLEAR_RISE: f64 = 64.0;

/// A constraint is named as infeasible from this share of the largest scaled violation on.
const LEAST_REPORTED_MISS: f64 = 1e-4;

/// The ending for derivatives that differences of f contradict: nearby, and again further off,
/// where no term of f can be hidden by rounding.
pub(super) fn inconsistent(
    point: &mut Iterate<'_>,
    rng: &mut ChaCha8Rng,
) -> Result<Option<Stop>, Abort> {
    let direction = random_direction(point, rng);
    if disagreement_along(point, direction.clone())?.is_none() {
        return Ok(None);
    }
    disagreement_along(point, scaled(NEARBY.sqrt().recip(), &direction))
}

fn disagreement_along(
    point: &mut Iterate<'_>,
    mut direction: Vec<f64>,
) -> Result<Option<Stop>, Abort> {
    let noise = point.noise() + f64::EPSILON * point.start_magnitude();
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
    let mut compare = |direction: &[f64]| -> Result<Option<[f64; 2]>, Abort> {
        let mut differences = [0.0; 2];
        for (difference, t) in differences.iter_mut().zip(DIFFERENCE_STEPS) {
            let mut at = |t: f64| point.try_point(&shifted(&nearby, t, direction));
            *difference = (at(t)?.unwrap_or(f64::NAN) - at(-t)?.unwrap_or(f64::NAN)) / (2.0 * t);
        }
        let (slope, [coarse, fine]) = (dot(&gradient, direction), differences);
        let error = DIFFERENCE_MARGIN * ((coarse - fine).abs() + noise / DIFFERENCE_STEPS[1])
            + WRONG * slope.abs();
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
            found = found.filter(|_| SLOPE_MARGIN * change.abs() < (slope - difference).abs());
        }
    }
    Ok(found.map(|[slope, difference]| Stop::Inconsistent {
        index,
        derivative: slope / direction[index],
        difference: difference / direction[index],
    }))
}

/// Whether f is so noisy that its values confirm nothing.
pub(super) fn is_erratic(point: &Iterate<'_>) -> bool {
    point.value != 0.0
        && point.noise() > WRONG * point.value.abs().max(point.decrease()).max(f64::EPSILON)
}

/// Fails if the user's own f does not give the value that the engine has, at the last trial
/// if the run has `moved` there, and else at x. Returns whether the move stands: it may have left the
/// domain of f by a rounding error.
pub(super) fn confirm(
    point: &mut Iterate<'_>,
    analysis: &Analysis,
    moved: bool,
) -> Result<bool, Abort> {
    let x = if moved { point.tried_point() } else { &point.x }.to_vec();
    let mut called = point.oracle.call(&x)?;
    let is_inside = called.is_finite();
    if !is_inside {
        point.enter_domain()?;
        called = point.oracle.call(&point.x)?;
    }
    let replayed = point.value;
    let scales: Vec<f64> = point.local_scales();
    let rounding = f64::EPSILON.sqrt() * point.start_magnitude()
        + ROUNDINGS_OF_X * f64::EPSILON * analysis.diagonal_curvature(&scales);
    let is_same = (called - replayed).abs()
        <= WRONG * replayed.abs() + LAST_STEP_GAPS * analysis.gap + rounding;
    is_same
        .then_some(moved && is_inside)
        .ok_or(Abort::Failed(Error::ObjectiveChanged {
            recorded: replayed,
            called,
        }))
}

/// The ending where no step lowers f. At a kink or a jump, f rises in proportion to a short step
/// or faster; in a smooth valley, as its square.
pub(super) fn stalled(
    point: &mut Iterate<'_>,
    analysis: &Analysis,
    allowed: f64,
) -> Result<Stop, Abort> {
    let downhill = downhill(point, analysis.gradient.iter().copied());
    let (value, mut smooth, mut at_edge) = (point.value, true, false);
    for direction in [&analysis.newton, &downhill] {
        let first = FIRST_STEP / point.relative_size(direction);
        let mut ray = Path::ray(point, direction, CLEAR_RISE * allowed);
        if first.is_normal()
            && let Some(t) = ray.walk(first)?
        {
            let [near, far] =
                [ray.value(t)?, ray.value(4.0 * t)?].map(|there| there.unwrap_or(value) - value);
            at_edge |= near.is_infinite();
            // At four times the step, a kink rises 4 times as much and a parabola 16 times.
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

/// The ending at a minimum of the `violation`, where each constraint has one of these scaled `misses`.
pub(crate) fn infeasible(violation: f64, misses: &[f64]) -> Stop {
    let least = LEAST_REPORTED_MISS * max_abs(misses);
    Stop::Infeasible {
        violation,
        constraints: (0..misses.len()).filter(|&i| misses[i] >= least).collect(),
    }
}

/// The ending where f is smooth and still slopes, but rounding spoils every step. The gap was to be within `allowed`.
pub(crate) fn stalled_by_rounding(allowed: f64) -> Stop {
    Stop::Stalled {
        gap: f64::INFINITY,
        allowed,
        smooth: true,
        at_edge: false,
    }
}

/// The ending where the equations' squares fall no further, and a run on those has had this `ending`. The largest `residual`
/// is in the user's units, and the `misses` are scaled. They do not grow along the `way`, which is 0 if there is no such one.
pub(crate) fn no_root(residual: f64, misses: &[f64], ending: Option<&Stop>, way: &[f64]) -> Stop {
    let least = LEAST_REPORTED_MISS * max_abs(misses);
    Stop::NoRoot {
        residual,
        equations: (0..misses.len()).filter(|&i| misses[i] > least).collect(),
        runaways: match ending {
            Some(Stop::Plateau { runaways, .. }) => runaways.clone(),
            _ => (way.iter().enumerate().filter(|own| *own.1 != 0.0))
                .map(|(index, &entry)| Runaway {
                    index,
                    rises: entry > 0.0,
                })
                .collect(),
        },
    }
}
