//! Newton's method on the active set, with no barrier. It puts x exactly on its bounds and limits.

use super::active_set::{ActiveSet, PULL, TOUCHING};
use super::barrier::Barrier;
use super::kkt::ACCURATE;
use super::scaled::{PrimalDual, Scaled};
use super::second_order::{MinimumKind, classify};
use super::state::Confirmed;
use super::stationarity::{Stationarity, holds};
use crate::error::Abort;
use crate::linalg::vector::{add_scaled, all_finite, dot};
use crate::point::noise::FEW_ROUNDINGS;
use crate::point::{Bounds, Iterate};
use crate::verdict::Minimum;

/// The most steps, and the most of them that may change the active set.
const MOST_STEPS: usize = 10;
const MOST_CHANGES: usize = 3;

/// A step of this share of a scale shows a wrong active set.
const LONGEST_STEP: f64 = 0.25;

/// After a step of this share of each scale, the error of x is that of rounding.
const LAST_STEP: f64 = 1e-8;

/// That step must also gain less than this share of f, or of the size below.
const LAST_GAP: f64 = 1e-12;
const LEAST_SIZE: f64 = 1e-4;

/// A convex program's iterates may stall above that, where rounding spoils their steps. They stand within this gap.
const STALLED_GAP: f64 = 1e-9;

/// Near a regular minimum, each step is less than this share of the one before.
const CONTRACTION: f64 = 0.25;

/// A variable has passed its bound from this share of its scale on.
const BOUND_ROUNDING: f64 = 1e-13;

/// A stationary point. It may not have been confirmed as a minimum.
pub(super) struct Polished {
    pub(super) at: PrimalDual,
    pub(super) minimum: Option<Confirmed>,
}

/// Evaluates at `at`, where each free slack follows its constraint. Returns whether all is finite.
fn settle(
    scaled: &Scaled<'_>,
    point: &mut Iterate<'_>,
    at: &mut PrimalDual,
    active: &ActiveSet,
) -> Result<bool, Abort> {
    let is_finite = scaled.evaluate(point, at)?;
    for (i, _) in active.0[scaled.size..]
        .iter()
        .enumerate()
        .filter(|(_, side)| side.is_none())
    {
        (at.v[scaled.size + i], at.y[i]) = (at.c[i], 0.0);
    }
    Ok(is_finite)
}

/// A stationary point near `at`, if there is one.
pub(super) fn polish(
    scaled: &mut Scaled<'_>,
    point: &mut Iterate<'_>,
    mut at: PrimalDual,
    mut active: ActiveSet,
    tolerance: f64,
) -> Result<Option<Polished>, Abort> {
    let size = scaled.size;
    active.hold_strays(scaled, &mut at.v, |_| f64::INFINITY);
    if !settle(scaled, point, &mut at, &active)? {
        return Ok(None);
    }
    let (mut last_step, mut changes) = (f64::INFINITY, 0);
    for k in 0..MOST_STEPS {
        let linear = scaled.linearize(point, &mut at)?;
        let stationarity = Stationarity::new(scaled, point, &linear, &at);
        let margin = |j: usize| {
            if j < size {
                0.0
            } else {
                BOUND_ROUNDING * stationarity.scales[j]
            }
        };
        let mut has_changed = active.hold_strays(scaled, &mut at.v, margin)
            | (k > 0 && active.release(&stationarity));
        if !all_finite(&stationarity.slopes) {
            return Ok(None);
        }
        let Some(diagonal) = active.factor(scaled, &linear) else {
            return Ok(None);
        };
        let residuals: Vec<f64> = at.residuals().collect();
        let step = scaled.solve(
            &linear,
            &diagonal,
            [&stationarity.slopes, &residuals],
            ACCURATE,
        );
        let length = stationarity.relative_length(&step.v[..size]);
        let is_stationary = (0..at.v.len())
            .all(|j| active.0[j].is_some() || stationarity.is_level(j, stationarity.slopes[j]))
            && residuals
                .iter()
                .zip(&stationarity.scales[size..])
                .all(|(residual, length)| residual.abs() <= LAST_STEP * length);
        let is_signed = |at: &PrimalDual, active: &ActiveSet| {
            let is_signed = |i: usize| {
                active.0[size + i].is_none_or(|side| {
                    side * at.y[i] * stationarity.scales[size + i] <= PULL * stationarity.largest
                })
            };
            (0..at.y.len()).all(is_signed)
        };
        let least_gap = match scaled.constant_entries {
            Some(_) => linear.allowed_gap(&at, LAST_GAP),
            None => LAST_GAP * at.f.abs().max(LEAST_SIZE),
        };
        // Along a face of minima the step is rounding, magnified by a singular matrix. The slopes decide there.
        if k > 0 && length > LAST_STEP && is_stationary && !has_changed && is_signed(&at, &active) {
            let gap = first_order_gap(&stationarity, &active, &at, &step.v);
            if gap <= least_gap
                && holds(scaled, point, &at, &stationarity)?
                && let Some(kind @ MinimumKind::Flat(_)) =
                    classify(scaled, point, &at, &linear, &stationarity, &active)?
            {
                let minimum = Some(ending(
                    scaled,
                    &mut at,
                    &active,
                    &stationarity,
                    kind,
                    [gap, f64::INFINITY, tolerance],
                ));
                return Ok(Some(Polished { at, minimum }));
            }
        }
        if length > LONGEST_STEP
            || (length > LAST_STEP.max(CONTRACTION * last_step) && !has_changed)
        {
            return Ok(
                (is_stationary && k > 0 && !has_changed).then_some(Polished { at, minimum: None })
            );
        }
        let before = at.clone();
        add_scaled(&mut at.v, 1.0, &step.v);
        add_scaled(&mut at.y, 1.0, &step.y);
        // A variable that only rounding takes past its bound does not change the answer.
        let is_past = |j: usize| {
            (scaled.bounds.clamp(j, at.v[j]) - at.v[j]).abs()
                > BOUND_ROUNDING * stationarity.scales[j]
        };
        has_changed |= (0..at.v.len()).any(is_past);
        active.hold_strays(scaled, &mut at.v, margin);
        changes += usize::from(has_changed);
        if changes > MOST_CHANGES || !settle(scaled, point, &mut at, &active)? {
            return Ok(None);
        }
        // Far from 0, a step can be tiny beside x and still matter.
        let gap = 0.5 * linear.curvature(&step.v[..size]).abs();
        if length <= LAST_STEP
            && (gap <= least_gap || length <= BOUND_ROUNDING)
            && is_stationary
            && !has_changed
            && is_signed(&at, &active)
            && holds(scaled, point, &at, &stationarity)?
            && (k > 0 || !active.release(&stationarity))
        {
            let kind = classify(scaled, point, &before, &linear, &stationarity, &active)?;
            // Any other ending needs multipliers that a step has confirmed.
            if kind.is_some() || k > 0 {
                let minimum = kind.map(|kind| {
                    ending(
                        scaled,
                        &mut at,
                        &active,
                        &stationarity,
                        kind,
                        [gap, length, tolerance],
                    )
                });
                return Ok(Some(Polished { at, minimum }));
            }
        }
        last_step = if has_changed { f64::INFINITY } else { length };
    }
    Ok(None)
}

/// What f could gain from the residuals, and from the slopes by the free variables over a `step` or their scales.
fn first_order_gap(
    stationarity: &Stationarity,
    active: &ActiveSet,
    at: &PrimalDual,
    step: &[f64],
) -> f64 {
    let gain = |j: usize| stationarity.slopes[j].abs() * step[j].abs().min(stationarity.scales[j]);
    let of_slopes: f64 = (0..step.len())
        .filter(|&j| active.0[j].is_none())
        .map(gain)
        .sum();
    of_slopes + dot(&at.y, &at.residuals().collect::<Vec<_>>()).abs()
}

/// The solution of the last `barrier` problem itself, if it is a minimum. Along an arc of bounds
/// that barely hold, each change of the active set brings on the next, and no polish ends.
pub(super) fn accept_as_it_is(
    scaled: &mut Scaled<'_>,
    point: &mut Iterate<'_>,
    from: &PrimalDual,
    barrier: &Barrier,
    tolerance: f64,
) -> Result<Option<Polished>, Abort> {
    let (mut at, size) = (from.clone(), scaled.size);
    if !scaled.evaluate(point, &mut at)? {
        return Ok(None);
    }
    let linear = scaled.linearize(point, &mut at)?;
    let (stationarity, mut diagonal) = (
        Stationarity::new(scaled, point, &linear, &at),
        scaled.diagonal(0.0, 0.0),
    );
    let mut slopes = stationarity.slopes.clone();
    barrier.add_multipliers(&mut slopes);
    barrier.add_curvature(&at.v, &mut diagonal.primal);
    let is_level =
        (0..slopes.len()).all(|j| scaled.is_fixed(j) || stationarity.is_level(j, slopes[j]));
    if !(is_level && scaled.saddle.set(&linear.entries) && scaled.factor(&diagonal, false)) {
        return Ok(None);
    }
    let step = scaled.solve(
        &linear,
        &diagonal,
        [&slopes, &at.residuals().collect::<Vec<_>>()],
        ACCURATE,
    );
    let (mut active, mut gap) = (
        ActiveSet::guess(scaled, &at.v, barrier),
        0.5 * linear.curvature(&step.v[..size]).abs(),
    );
    let mut distances = vec![f64::INFINITY; slopes.len()];
    for (face, z) in barrier.faces.iter().zip(&barrier.z) {
        gap += z * face.distance(&at.v);
        distances[face.variable] = face.distance(&at.v).min(distances[face.variable]);
    }
    for (j, side) in active.0.iter_mut().enumerate() {
        side.take_if(|side| *side != 0.0 && distances[j] > TOUCHING * stationarity.scales[j]);
    }
    active.hold_strays(scaled, &mut at.v, |_| f64::INFINITY);
    let length = stationarity.relative_length(&step.v[..size]);
    let is_small = match scaled.constant_entries {
        // The gap of a convex program bounds its error, however far x is from one solution.
        Some(_) => {
            let free = (0..slopes.len()).filter(|&j| !scaled.is_fixed(j));
            gap += free.map(|j| slopes[j] * at.v[j]).sum::<f64>().abs();
            gap <= linear.allowed_gap(&at, STALLED_GAP.max(tolerance))
        }
        None => length <= LAST_STEP && gap <= BOUND_ROUNDING.max(tolerance) * at.f.abs(),
    };
    let mut is_feasible = |at: &mut PrimalDual| {
        Ok::<_, Abort>(scaled.evaluate(point, at)? && holds(scaled, point, at, &stationarity)?)
    };
    // Putting x on its bounds may cost more feasibility than there is to spare.
    if !(is_small
        && (is_feasible(&mut at)? || {
            at = from.clone();
            is_feasible(&mut at)?
        }))
    {
        return Ok(None);
    }
    let Some(kind) = classify(scaled, point, from, &linear, &stationarity, &active)? else {
        return Ok(None);
    };
    let minimum = Some(ending(
        scaled,
        &mut at,
        &active,
        &stationarity,
        kind,
        [gap, f64::INFINITY, tolerance],
    ));
    Ok(Some(Polished { at, minimum }))
}

/// The ending at a minimum with this `gap`, after a last step of this relative `length`. It clears the multipliers that
/// are only rounding.
fn ending(
    scaled: &Scaled<'_>,
    at: &mut PrimalDual,
    active: &ActiveSet,
    stationarity: &Stationarity,
    kind: MinimumKind,
    [gap, length, tolerance]: [f64; 3],
) -> Confirmed {
    let (size, Bounds { lower, upper }, scaling) = (scaled.size, &scaled.bounds, &scaled.scaling);
    let mut are_active = Vec::with_capacity(at.y.len());
    for (j, y) in (size..).zip(&mut at.y) {
        if active.0[j].map_or(stationarity.share(j).abs() <= PULL, |side| side * *y > 0.0) {
            *y = 0.0;
        }
        are_active.push(
            *y != 0.0
                || (at.v[j] - lower[j]).min(upper[j] - at.v[j])
                    <= TOUCHING * stationarity.scales[j],
        );
    }
    let (gap, value) = (gap / scaling.objective, at.f.abs() / scaling.objective);
    let minimum = Minimum {
        gap,
        relative_error: length.min(gap / value),
        noise: FEW_ROUNDINGS * value,
        undetermined: match kind {
            MinimumKind::Regular => Vec::new(),
            MinimumKind::Flat(variables) => variables,
        },
    };
    Confirmed {
        stop: minimum.ending(tolerance),
        active: are_active,
    }
}
