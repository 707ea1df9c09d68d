//! Newton's method on the active set, with no barrier. It puts x exactly on its bounds and limits.

use super::active_set::{ActiveSet, PULL};
use super::conclusion::{Accuracy, BOUND_ROUNDING, LAST_STEP, Polished, STALLED_GAP};
use super::kkt::ACCURATE;
use super::scaled::{Linearization, PrimalDual, Scaled};
use super::second_order::{MinimumKind, StationaryPoint};
use super::stationarity::{Stationarity, holds};
use crate::error::Abort;
use crate::linalg::vector::{add_scaled, all_finite, dot};
use crate::point::Iterate;

/// The most steps, and the most of them that may change the active set.
const MOST_STEPS: usize = 10;
const MOST_CHANGES: usize = 3;

/// A step of this share of a scale shows a wrong active set.
const LONGEST_STEP: f64 = 0.25;

/// The last step must also gain less than this share of f, or of the size below.
const LAST_GAP: f64 = 1e-12;
const LEAST_SIZE: f64 = 1e-4;

/// Near a regular minimum, each step is less than this share of the one before.
const CONTRACTION: f64 = 0.25;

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

/// Where a polish begins.
pub(super) enum Approach {
    /// At an iterate, from which every step must be short.
    Near,
    /// At a warm start, with the derivatives beside it if they are at hand.
    Warm(Option<Linearization>),
}

/// A stationary point near `at`, if there is one.
pub(super) fn polish(
    scaled: &mut Scaled<'_>,
    point: &mut Iterate<'_>,
    (mut at, mut active): (PrimalDual, ActiveSet),
    approach: Approach,
    tolerance: f64,
) -> Result<Option<Polished>, Abort> {
    let (longest, mut beside) = match approach {
        Approach::Near => (LONGEST_STEP, None),
        Approach::Warm(linear) => (f64::INFINITY, linear),
    };
    let size = scaled.size;
    active.hold_strays(scaled, &mut at.v, |_| f64::INFINITY);
    if !settle(scaled, point, &mut at, &active)? {
        return Ok(None);
    }
    let (mut last_step, mut changes) = (f64::INFINITY, 0);
    for k in 0..MOST_STEPS {
        let is_fresh = beside.is_none();
        let linear = beside
            .take()
            .map_or_else(|| scaled.linearize(point, &mut at), Ok)?;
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
        // Where the matrix is singular within rounding, a short step may only have missed a slope that is real.
        let is_stationary = is_stationary
            && is_fresh
            && !(scaled.is_convex()
                && step.error.min(1.0) * stationarity.beyond_rounding(|j| active.0[j].is_none())
                    > linear.allowed_gap(&at, STALLED_GAP));
        let is_signed = |at: &PrimalDual, active: &ActiveSet| {
            let is_signed = |i: usize| {
                active.0[size + i].is_none_or(|side| {
                    side * at.y[i] * stationarity.scales[size + i] <= PULL * stationarity.largest
                })
            };
            (0..at.y.len()).all(is_signed)
        };
        let least_gap = match scaled.is_convex() {
            true => linear.allowed_gap(&at, LAST_GAP),
            false => LAST_GAP * at.f.abs().max(LEAST_SIZE),
        };
        // Along a face of minima the step is rounding, magnified by a singular matrix. The slopes decide there.
        if k > 0 && length > LAST_STEP && is_stationary && !has_changed && is_signed(&at, &active) {
            let gap = first_order_gap(&stationarity, &active, &at, &step.v);
            if gap <= least_gap
                && holds(scaled, point, &at, &stationarity)?
                && let candidate = (StationaryPoint {
                    linear: &linear,
                    stationarity: &stationarity,
                    active: &active,
                })
                && let Some(kind @ MinimumKind::Flat(_)) = candidate.classify(scaled, point, &at)?
            {
                let minimum =
                    Some(candidate.ending(scaled, &mut at, kind, Accuracy::by_gap(gap), tolerance));
                return Ok(Some(Polished { at, minimum }));
            }
        }
        if length > longest || (length > LAST_STEP.max(CONTRACTION * last_step) && !has_changed) {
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
            let candidate = StationaryPoint {
                linear: &linear,
                stationarity: &stationarity,
                active: &active,
            };
            let kind = candidate.classify(scaled, point, &before)?;
            // Any other ending needs multipliers that a step has confirmed.
            if kind.is_some() || k > 0 {
                let accuracy = Accuracy { gap, step: length };
                let minimum =
                    kind.map(|kind| candidate.ending(scaled, &mut at, kind, accuracy, tolerance));
                return Ok(Some(Polished { at, minimum }));
            }
        }
        last_step = if has_changed || !is_fresh {
            f64::INFINITY
        } else {
            length
        };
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
