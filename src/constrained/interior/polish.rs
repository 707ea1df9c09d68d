//! Newton's method on the active set, with no barrier. It puts x exactly on its bounds and limits.

use super::barrier::Barrier;
use super::regular::{Balance, holds, is_regular};
use super::scaled::{ACCURATE, Linearization, PrimalDual, Scaled};
use crate::error::Abort;
use crate::linalg::shift::least_that_serves;
use crate::linalg::vector::{add_scaled, all_finite};
use crate::point::noise::FEW_ROUNDINGS;
use crate::point::{Bounds, Iterate};
use crate::report::Stop;
use crate::verdict::Minimum;

/// The most steps, and the most of them that may change the active set.
const MOST_STEPS: usize = 10;
const MOST_CHANGES: usize = 3;

/// Where the minimum is not unique, the Hessian may need one of these shifts this near to it.
const SHIFTS: [f64; 3] = [0.0, 1e-7, 1e-4];

/// A step of this share of a length shows a wrong active set.
const LONGEST_STEP: f64 = 0.25;

/// After a step of this share of each length, the error of x is that of rounding.
const LAST_STEP: f64 = 1e-8;

/// That step must also gain less than this share of f, or of the second.
const LAST_GAP: (f64, f64) = (1e-12, 1e-4);

/// Near a regular minimum, each step is less than this share of the one before.
const CONTRACTION: f64 = 0.25;

/// A variable lies on its bound within this share of its length.
const TOUCHING: f64 = 1e-11;

/// A force pulls a variable off its bound from this share of the largest on. f would gain its square.
const PULL: f64 = 1e-10;

/// A variable has passed its bound from this share of its length on.
const BOUND_ROUNDING: f64 = 1e-13;

/// A stationary point. If it is a regular `minimum`: the ending, and which constraints are active.
pub(super) struct Polished {
    pub(super) at: PrimalDual,
    pub(super) minimum: Option<(Stop, Vec<bool>)>,
}

/// For each variable: `None` if it is free, 1 on its lower bound, −1 on its upper, and 0 if it is fixed.
pub(super) struct ActiveSet(Vec<Option<f64>>);

impl ActiveSet {
    /// A bound is active where its multiplier exceeds its distance.
    pub(super) fn guess(scaled: &Scaled<'_>, v: &[f64], barrier: &Barrier) -> Self {
        let mut sides: Vec<_> = (0..v.len())
            .map(|j| scaled.is_fixed(j).then_some(0.0))
            .collect();
        let mut firmest = vec![1.0; v.len()];
        for (face, z) in barrier.faces.iter().zip(&barrier.z) {
            let firmness = z / face.distance(v);
            if firmness > firmest[face.variable] {
                (sides[face.variable], firmest[face.variable]) = (Some(face.inward), firmness);
            }
        }
        Self(sides)
    }

    /// The bounds that x lies on, and the limits that have a multiplier.
    pub(super) fn read(scaled: &Scaled<'_>, at: &PrimalDual, lengths: &[f64]) -> Self {
        let side = |j: usize| match j.checked_sub(scaled.size) {
            _ if scaled.is_fixed(j) => Some(0.0),
            Some(i) => (at.y[i] != 0.0).then(|| -at.y[i].signum()),
            None if at.v[j] - scaled.bounds.lower[j] <= TOUCHING * lengths[j] => Some(1.0),
            None => (scaled.bounds.upper[j] - at.v[j] <= TOUCHING * lengths[j]).then_some(-1.0),
        };
        Self((0..at.v.len()).map(side).collect())
    }

    /// Holds the variables that are past a bound by more than their `margin`. Returns whether there were any.
    fn hold_strays(
        &mut self,
        scaled: &Scaled<'_>,
        v: &mut [f64],
        margin: impl Fn(usize) -> f64,
    ) -> bool {
        let mut has_changed = false;
        for (j, (side, v)) in self.0.iter_mut().zip(v).enumerate() {
            let way_in = scaled.bounds.clamp(j, *v) - *v;
            if side.is_none() && way_in.abs() > margin(j) {
                (*side, has_changed) = (Some(way_in.signum()), true);
            }
            if let Some(side) = *side {
                *v = if side < 0.0 {
                    scaled.bounds.upper[j]
                } else {
                    scaled.bounds.lower[j]
                };
            }
        }
        has_changed
    }

    /// Frees the variables that their force pulls inside. Returns whether there were any.
    fn release(&mut self, balance: &Balance) -> bool {
        let pulls = |j: usize, side: &mut f64| *side * balance.share(j) < -PULL;
        let sides = self.0.iter_mut().enumerate();
        sides
            .filter_map(|(j, side)| side.take_if(|side| pulls(j, side)))
            .count()
            > 0
    }

    pub(super) fn free(&mut self, j: usize) {
        self.0[j] = None;
    }

    pub(super) fn fix(&mut self, j: usize) {
        self.0[j] = Some(0.0);
    }

    /// Factors Newton's system on this set, with the least shift that serves. Returns the stiffness that it took.
    pub(super) fn factor(
        &self,
        scaled: &mut Scaled<'_>,
        linear: &Linearization,
    ) -> Option<Vec<f64>> {
        if !scaled.saddle.set(&linear.entries) {
            return None;
        }
        let size = scaled.size;
        let attempt =
            |shift| Some(self.stiffness(shift, size)).filter(|own| scaled.factor(own, 0.0, false));
        Some(least_that_serves(SHIFTS, attempt)?.1)
    }

    /// The part of each of the `forces` that no bound takes up.
    pub(super) fn unbalanced(&self, mut forces: Vec<f64>) -> Vec<f64> {
        for (force, side) in forces.iter_mut().zip(&self.0) {
            *force = side.map_or(*force, |side| (side * *force).min(0.0));
        }
        forces
    }

    /// With a `shift` on the free ones among the first `size`.
    pub(super) fn stiffness(&self, shift: f64, size: usize) -> Vec<f64> {
        let own = |(j, side): (usize, &Option<f64>)| {
            side.map_or(shift * f64::from(j < size), |_| f64::INFINITY)
        };
        self.0.iter().enumerate().map(own).collect()
    }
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
        let balance = Balance::new(point, &linear, &at);
        let margin = |j: usize| {
            if j < size {
                0.0
            } else {
                BOUND_ROUNDING * balance.lengths[j]
            }
        };
        let mut has_changed =
            active.hold_strays(scaled, &mut at.v, margin) | (k > 0 && active.release(&balance));
        if !all_finite(&balance.forces) {
            return Ok(None);
        }
        let Some(stiffness) = active.factor(scaled, &linear) else {
            return Ok(None);
        };
        let residuals: Vec<f64> = at.residuals().collect();
        let step = scaled.solve(&linear, &stiffness, [&balance.forces, &residuals], ACCURATE);
        let length = balance.relative_length(&step.v[..size]);
        let is_balanced = (0..at.v.len())
            .all(|j| active.0[j].is_some() || balance.is_level(j, balance.forces[j]))
            && residuals
                .iter()
                .zip(&balance.lengths[size..])
                .all(|(residual, length)| residual.abs() <= LAST_STEP * length);
        if length > LONGEST_STEP
            || (length > LAST_STEP.max(CONTRACTION * last_step) && !has_changed)
        {
            return Ok(
                (is_balanced && k > 0 && !has_changed).then_some(Polished { at, minimum: None })
            );
        }
        let before = at.clone();
        add_scaled(&mut at.v, 1.0, &step.v);
        add_scaled(&mut at.y, 1.0, &step.y);
        // A variable that only rounding takes past its bound does not change the answer.
        let is_past = |j: usize| {
            (scaled.bounds.clamp(j, at.v[j]) - at.v[j]).abs() > BOUND_ROUNDING * balance.lengths[j]
        };
        has_changed |= (0..at.v.len()).any(is_past);
        active.hold_strays(scaled, &mut at.v, margin);
        changes += usize::from(has_changed);
        if changes > MOST_CHANGES || !settle(scaled, point, &mut at, &active)? {
            return Ok(None);
        }
        let is_signed = |i: usize| {
            active.0[size + i].is_none_or(|side| {
                side * at.y[i] * balance.lengths[size + i] <= PULL * balance.largest
            })
        };
        // Far from 0, a step can be tiny beside x and still matter.
        let gap = 0.5 * linear.bend(&step.v[..size]).abs();
        if length <= LAST_STEP
            && (gap <= LAST_GAP.0 * at.f.abs().max(LAST_GAP.1) || length <= BOUND_ROUNDING)
            && is_balanced
            && !has_changed
            && (0..at.y.len()).all(is_signed)
            && holds(scaled, point, &at, &balance)?
            && (k > 0 || !active.release(&balance))
        {
            let is_minimum = is_regular(scaled, point, &before, &linear, &balance, &active.0)?;
            let minimum = is_minimum
                .then(|| ending(scaled, &mut at, &active, &balance, [gap, length, tolerance]));
            // Any other ending needs multipliers that a step has confirmed.
            if is_minimum || k > 0 {
                return Ok(Some(Polished { at, minimum }));
            }
        }
        last_step = if has_changed { f64::INFINITY } else { length };
    }
    Ok(None)
}

/// The solution of the last `barrier` problem itself, if it is a regular minimum. Along an arc of bounds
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
    let (balance, mut stiffness) = (Balance::new(point, &linear, &at), scaled.held_or(0.0));
    let mut forces = balance.forces.clone();
    barrier.add_forces(&mut forces);
    barrier.add_stiffness(&at.v, &mut stiffness);
    let is_level = (0..forces.len()).all(|j| scaled.is_fixed(j) || balance.is_level(j, forces[j]));
    if !(is_level && scaled.saddle.set(&linear.entries) && scaled.factor(&stiffness, 0.0, false)) {
        return Ok(None);
    }
    let step = scaled.solve(
        &linear,
        &stiffness,
        [&forces, &at.residuals().collect::<Vec<_>>()],
        ACCURATE,
    );
    let (mut active, mut gap) = (
        ActiveSet::guess(scaled, &at.v, barrier),
        0.5 * linear.bend(&step.v[..size]).abs(),
    );
    let mut distances = vec![f64::INFINITY; forces.len()];
    for (face, z) in barrier.faces.iter().zip(&barrier.z) {
        gap += z * face.distance(&at.v);
        distances[face.variable] = face.distance(&at.v).min(distances[face.variable]);
    }
    for (j, side) in active.0.iter_mut().enumerate() {
        side.take_if(|side| *side != 0.0 && distances[j] > TOUCHING * balance.lengths[j]);
    }
    active.hold_strays(scaled, &mut at.v, |_| f64::INFINITY);
    let length = balance.relative_length(&step.v[..size]);
    let is_minimum = length <= LAST_STEP
        && gap <= BOUND_ROUNDING.max(tolerance) * at.f.abs()
        && scaled.evaluate(point, &mut at)?
        && holds(scaled, point, &at, &balance)?
        && is_regular(scaled, point, from, &linear, &balance, &active.0)?;
    let minimum = is_minimum.then(|| {
        ending(
            scaled,
            &mut at,
            &active,
            &balance,
            [gap, f64::INFINITY, tolerance],
        )
    });
    Ok(is_minimum.then_some(Polished { at, minimum }))
}

/// The ending at a regular minimum with this `gap`, after a last step of this relative `length`; and which
/// constraints are active. It clears the multipliers that are only rounding.
fn ending(
    scaled: &Scaled<'_>,
    at: &mut PrimalDual,
    active: &ActiveSet,
    balance: &Balance,
    [gap, length, tolerance]: [f64; 3],
) -> (Stop, Vec<bool>) {
    let (size, Bounds { lower, upper }) = (scaled.size, &scaled.bounds);
    let mut are_active = Vec::with_capacity(at.y.len());
    for (j, y) in (size..).zip(&mut at.y) {
        if active.0[j].map_or(balance.share(j).abs() <= PULL, |side| side * *y > 0.0) {
            *y = 0.0;
        }
        are_active.push(
            *y != 0.0
                || (at.v[j] - lower[j]).min(upper[j] - at.v[j]) <= TOUCHING * balance.lengths[j],
        );
    }
    let (gap, value) = (gap / scaled.weight, at.f.abs() / scaled.weight);
    let minimum = Minimum {
        gap,
        relative_error: length.min(gap / value),
        noise: FEW_ROUNDINGS * value,
        undetermined: Vec::new(),
    };
    (minimum.ending(tolerance), are_active)
}
