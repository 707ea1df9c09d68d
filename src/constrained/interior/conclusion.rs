//! The ending at a minimum, and when an iterate may stand as one without a polish.

use super::active_set::{ActiveSet, PULL, TOUCHING};
use super::barrier::Barrier;
use super::kkt::ACCURATE;
use super::scaled::{PrimalDual, Scaled};
use super::second_order::{MinimumKind, StationaryPoint};
use super::state::Confirmed;
use super::stationarity::{Stationarity, holds};
use crate::error::Abort;
use crate::linalg::Inertia;
use crate::point::noise::FEW_ROUNDINGS;
use crate::point::{Bounds, Iterate};
use crate::problem::Place;
use crate::verdict::Minimum;

/// After a step of this share of each scale, the error of x is that of rounding.
pub(super) const LAST_STEP: f64 = 1e-8;

/// A convex program's iterates may stall where rounding spoils their steps. They stand within this gap.
pub(super) const STALLED_GAP: f64 = 1e-9;

/// A variable has passed its bound from this share of its scale on.
pub(super) const BOUND_ROUNDING: f64 = 1e-13;

/// A stationary point. It may not have been confirmed as a minimum.
pub(super) struct Polished {
    pub(super) at: PrimalDual,
    pub(super) minimum: Option<Confirmed>,
}

/// The estimate of f − f*, and the relative length of the last Newton step.
pub(super) struct Accuracy {
    pub(super) gap: f64,
    pub(super) step: f64,
}

impl Accuracy {
    /// Where the step is only rounding, and the gap alone tells.
    pub(super) fn by_gap(gap: f64) -> Self {
        Self {
            gap,
            step: f64::INFINITY,
        }
    }
}

impl StationaryPoint<'_> {
    /// The ending at a minimum of this `kind`. It clears the multipliers that are only rounding.
    pub(super) fn ending(
        &self,
        scaled: &Scaled<'_>,
        at: &mut PrimalDual,
        kind: MinimumKind,
        Accuracy { gap, step }: Accuracy,
        tolerance: f64,
    ) -> Confirmed {
        let Self {
            stationarity,
            active,
            ..
        } = self;
        let (size, Bounds { lower, upper }, scaling) =
            (scaled.size, &scaled.bounds, &scaled.scaling);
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
            relative_error: step.min(gap / value),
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
    // The test of a minimum holds the cones fixed, which is enough only in a convex problem.
    if !((scaled.cones.is_empty() || scaled.is_convex()) && scaled.evaluate(point, &mut at)?) {
        return Ok(None);
    }
    for (j, k) in barrier.cones().flat_map(|[s, z]| s.zip(z)) {
        at.y[j - size] = -barrier.z[k];
    }
    let linear = scaled.linearize(point, &mut at)?;
    let (stationarity, mut diagonal) = (
        Stationarity::new(scaled, point, &linear, &at),
        scaled.diagonal(0.0, 0.0),
    );
    let mut slopes = stationarity.slopes.clone();
    barrier.add_multipliers(&mut slopes);
    barrier.add_curvature(&at.v, &mut diagonal);
    let is_level =
        (0..slopes.len()).all(|j| scaled.is_fixed(j) || stationarity.is_level(j, slopes[j]));
    if !(is_level
        && scaled.set(&linear, &diagonal.cones)
        && scaled.factor(&diagonal, Inertia::Careful))
    {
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
    gap += barrier.gap(&at.v);
    for face in &barrier.faces {
        distances[face.variable] = face.distance(&at.v).min(distances[face.variable]);
    }
    for (j, side) in active.0.iter_mut().enumerate() {
        side.take_if(|side| *side != 0.0 && distances[j] > TOUCHING * stationarity.scales[j]);
    }
    active.hold_strays(scaled, &mut at.v, |_| f64::INFINITY);
    let places = barrier.guess_places(&from.v);
    for (slacks, _) in scaled
        .cones
        .iter()
        .zip(&places)
        .filter(|(_, place)| **place != Place::Inside)
    {
        slacks.clone().for_each(|j| active.fix(j));
    }
    let length = stationarity.relative_length(&step.v[..size]);
    let is_small = match scaled.is_convex() {
        // The gap of a convex program bounds its error, however far x is from one solution.
        true => {
            let free = (0..slopes.len()).filter(|&j| !scaled.is_fixed(j));
            gap += free.map(|j| slopes[j] * at.v[j]).sum::<f64>().abs();
            // That has floors in the scaled units. The size of f at the start does not rest on the scaling.
            let size = scaled.scaling.objective * point.start_magnitude();
            gap <= linear.allowed_gap(&at, STALLED_GAP.max(tolerance))
                && (size == 0.0 || gap <= STALLED_GAP.sqrt().max(tolerance) * size.max(at.f.abs()))
        }
        false => length <= LAST_STEP && gap <= BOUND_ROUNDING.max(tolerance) * at.f.abs(),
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
    let candidate = StationaryPoint {
        linear: &linear,
        stationarity: &stationarity,
        active: &active,
    };
    let Some(kind) = candidate.classify(scaled, point, from)? else {
        return Ok(None);
    };
    let mut minimum = candidate.ending(scaled, &mut at, kind, Accuracy::by_gap(gap), tolerance);
    for (slacks, place) in scaled.cones.iter().zip(places) {
        minimum.active[slacks.start - size..slacks.end - size].fill(place == Place::Tip);
    }
    Ok(Some(Polished {
        at,
        minimum: Some(minimum),
    }))
}
