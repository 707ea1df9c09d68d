//! Line scans along the directions in which the model fails, and what is made of them.

use rand::RngExt;

use super::analysis::{Analysis, LEAST_REPORTED_SHARE, NEARLY_FLAT, VALLEY};
use super::check::{Check, MOST_STALLS, VANISHED};
use super::decay::Decay;
use super::model::{LEAST_STEP, TEST_RISE_FACTOR};
use super::outcome::Verdict;
use super::path::Path;
use super::runaway;
use super::scan::{FIRST_STEP, Finding};
use crate::error::Abort;
use crate::linalg::EXACT_SPECTRUM_LIMIT;
use crate::linalg::vector::{finite_or_zero, max_abs, scaled};
use crate::point::Bounds;

/// The most variables that are scanned one by one, in a small problem and in a large one.
const MOST_ALONE_IF_SMALL: usize = 16;
const MOST_ALONE_IF_LARGE: usize = 2;

impl Check<'_, '_> {
    /// Finds a lower point or an asymptote, or else marks the variables that f leaves `undetermined`.
    pub(super) fn explore(
        &mut self,
        analysis: &Analysis,
        undetermined: &mut [bool],
    ) -> Result<Option<Verdict>, Abort> {
        let (mut lowest, mut findings, mut valley_rise) = (self.point.value, Vec::new(), None);
        for direction in self.directions(analysis, undetermined)? {
            let (longest, significant) = (
                FIRST_STEP / self.point.relative_size(&direction),
                self.least_change(analysis),
            );
            if !longest.is_normal() {
                continue;
            }
            let cancellation = self.cancellation();
            // The scan begins where the model's rise would count.
            let step = scaled(longest, &direction);
            let radius = significant.sqrt() / analysis.curvature(self.point, &step)?.abs().sqrt();
            // Before its last check, a stalled run looks from outside too, past any noise beside a special case of f.
            let first = match self.monitor.stalls {
                stalls if stalls == MOST_STALLS - 1 => {
                    longest.max(FIRST_STEP / max_abs(&direction))
                }
                _ if radius.is_nan() => longest,
                _ => longest * radius.clamp(LEAST_STEP, 1.0),
            };
            let mut ray = Path::ray(self.point, &direction, significant)
                .with_rounding(analysis, cancellation);
            match ray.scan(first, analysis.least_curvature < NEARLY_FLAT)? {
                Finding::Rises(t) if direction == analysis.lowest_eigenvector => {
                    valley_rise = Some(t)
                }
                Finding::Rises(_) | Finding::Level => (),
                runaway @ Finding::Asymptote(_) => findings.push(runaway),
                lower if ray.lowest() < lowest => {
                    lowest = ray.lowest();
                    findings.insert(0, lower);
                }
                _ => (),
            }
        }
        let mut is_singular = analysis.is_singular();
        if let Some(t) =
            valley_rise.filter(|_| findings.is_empty() && analysis.least_curvature < VALLEY)
        {
            findings.extend(
                self.scan_valley(analysis, t)?
                    .inspect(|_| is_singular = true),
            );
        }
        for finding in findings {
            if let Some(verdict) = self.act_on(finding)? {
                self.monitor.scan_moves += 1;
                return Ok(Some(verdict));
            }
        }
        analysis.mark_undetermined(is_singular, undetermined);
        self.behind_underflow(analysis, undetermined)
    }

    /// The directions to scan. Those along which variables may run away together come first, so
    /// that a report names them all.
    fn directions(
        &mut self,
        analysis: &Analysis,
        suspects: &mut [bool],
    ) -> Result<Vec<Vec<f64>>, Abort> {
        let (point, size, significant) =
            (&*self.point, suspects.len(), self.least_change(analysis));
        let mut directions = Vec::from_iter(analysis.flat_displacement(point, significant));
        // The displacement from the start, and a random one over the whole scale, for variables whose
        // curvature would hardly change f over that distance. And each variable's own Newton step.
        let (mut displacement, mut random, mut own) =
            (vec![0.0; size], vec![0.0; size], vec![0.0; size]);
        for i in (0..size).filter(|&i| !point.is_fixed(i)) {
            let (scale, travelled) = (point.local_scale(i), point.x[i] - point.origin[i]);
            let is_flat_over = |distance: f64| {
                analysis.curvatures[i] * distance * distance <= TEST_RISE_FACTOR * significant
            };
            if is_flat_over(scale) {
                displacement[i] = travelled * f64::from(is_flat_over(travelled));
                let (weight, inward) = (scale * self.rng.random_range(-1.0..1.0), point.inward(i));
                random[i] = if inward == 0.0 {
                    weight
                } else {
                    weight.copysign(inward)
                };
            }
            own[i] = finite_or_zero(
                (-analysis.gradient[i] / analysis.curvatures[i]).clamp(-scale, scale),
            );
        }
        directions.extend([analysis.unresolved.clone(), displacement]);
        for step in [analysis.newton.clone(), own] {
            if analysis.gap > significant || self.departs(analysis, &step)? {
                directions.push(step);
            }
        }
        directions.extend([analysis.lowest_eigenvector.clone(), random]);
        directions.extend(self.inward_negative_curvature(analysis)?);
        let (spread, mut alone) = (analysis.random_direction(&mut self.rng), Vec::new());
        self.find_suspects(analysis, &spread, 0..size, &mut alone)?;
        alone.iter().for_each(|&i| suspects[i] = true);
        directions.extend(
            alone
                .iter()
                .map(|&i| (0..size).map(|j| f64::from(i == j)).collect()),
        );
        Ok(directions)
    }

    /// Halves a `group` of variables for as long as f departs from the model in it.
    fn find_suspects(
        &mut self,
        analysis: &Analysis,
        spread: &[f64],
        group: std::ops::Range<usize>,
        found: &mut Vec<usize>,
    ) -> Result<(), Abort> {
        let most = match spread.len() {
            ..=EXACT_SPECTRUM_LIMIT => MOST_ALONE_IF_SMALL,
            _ => MOST_ALONE_IF_LARGE,
        };
        if found.len() >= most {
            return Ok(());
        }
        let (mut curved, mut idle) = (vec![0.0; spread.len()], vec![0.0; spread.len()]);
        for i in group.clone() {
            match analysis.has_no_curvature(i) {
                true => idle[i] = self.point.local_scale(i) * spread[i],
                false => curved[i] = spread[i],
            }
        }
        let mut departs = false;
        for t in [1.0, -1.0] {
            departs = departs
                || self
                    .point
                    .try_along(t, &idle)?
                    .is_some_and(|value| value != self.point.value);
        }
        if !(departs || self.departs(analysis, &curved)?) {
            return Ok(());
        } else if group.len() == 1 {
            found.push(group.start);
            return Ok(());
        }
        let middle = group.start + group.len() / 2;
        self.find_suspects(analysis, spread, group.start..middle, found)?;
        self.find_suspects(analysis, spread, middle..group.end, found)
    }

    /// f may ignore an undetermined variable, or have lost it behind an underflow.
    fn behind_underflow(
        &mut self,
        analysis: &Analysis,
        undetermined: &[bool],
    ) -> Result<Option<Verdict>, Abort> {
        if !undetermined.contains(&true) {
            return Ok(None);
        }
        let (underflows, point) = (self.point.oracle.underflows()?, &*self.point);
        // One that has stayed put, and that f curves along, is undetermined only with others, as on a circle of minima.
        let unnoticed = f64::EPSILON.sqrt() * point.value.abs()
            + TEST_RISE_FACTOR * self.least_change(analysis);
        let is_flat = |i: usize| analysis.curvatures[i] * point.local_scale(i).powi(2) <= unnoticed;
        let has_moved =
            |i: usize| (point.x[i] - point.origin[i]).abs() > LEAST_REPORTED_SHARE * point.scale(i);
        let is_lost = |i: usize| {
            undetermined[i]
                && (is_flat(i) || has_moved(i))
                && underflows[i] > 0.0
                && point.inward(i) == 0.0
        };
        let away = |i: usize| {
            point.local_scale(i).copysign(point.x[i] - point.origin[i]) * f64::from(is_lost(i))
        };
        let direction: Vec<f64> = (0..undetermined.len()).map(away).collect();
        if (0..direction.len()).any(is_lost) {
            self.act_on(Finding::Asymptote(direction))
        } else {
            Ok(None)
        }
    }

    /// Moves to a lower point, or ends on an asymptote that no bound cuts off.
    pub(super) fn act_on(&mut self, finding: Finding) -> Result<Option<Verdict>, Abort> {
        let (moved, direction) = match finding {
            Finding::Lower(x) => (self.go_towards(&x)?, None),
            Finding::Decays {
                direction,
                lower,
                has_settled,
            } => {
                let shares = runaway::shares(self.point, &direction);
                let direction: Vec<f64> = direction
                    .iter()
                    .zip(shares)
                    .map(|(change, share)| change * f64::from(share >= LEAST_REPORTED_SHARE))
                    .collect();
                let direction =
                    Some(direction).filter(|direction| self.room_along(direction).is_infinite());
                if let Some(direction) = &direction {
                    self.monitor.decay = Some(Decay::new(direction, &lower, self.point.value));
                }
                (
                    self.point.try_point(&lower)?.is_some(),
                    direction.filter(|_| has_settled),
                )
            }
            Finding::Asymptote(direction) if self.only_rescales(&direction)? => (false, None),
            Finding::Asymptote(direction) => match (self.room_along(&direction), self.ceiling()) {
                (f64::INFINITY, _) => (false, Some(direction)),
                // An asymptote ends at a bound, and that is its minimum.
                (room, ceiling) => {
                    let there = self
                        .point
                        .try_along(room * (1.0 + LEAST_STEP), &direction)?;
                    (there.is_some_and(|value| value <= ceiling), None)
                }
            },
            Finding::Rises(_) | Finding::Level => (false, None),
        };
        let stop = direction.map(|direction| runaway::plateau_or_unbounded(self.point, &direction));
        Ok(match (moved, stop) {
            (true, Some(stop)) => Some(self.progress(Verdict::MoveAndStop(stop))),
            (true, None) => Some(self.progress(Verdict::Move)),
            (false, stop) => stop.map(Verdict::Stop),
        })
    }

    /// `x` with 0 for the variables that are tending there.
    fn rounded(&self, x: &[f64]) -> Vec<f64> {
        let vanishes = |i: usize| x[i].abs() < VANISHED * self.point.scale(i);
        (0..x.len())
            .map(|i| if vanishes(i) { 0.0 } else { x[i] })
            .collect()
    }

    /// Makes `x` the last trial, or better still x [rounded](Self::rounded).
    /// A variable that tends to 0 never passes a relative test, so exactly 0 is tried.
    fn go_towards(&mut self, x: &[f64]) -> Result<bool, Abort> {
        let rounded = self.rounded(x);
        let point = &mut *self.point;

        let there = (rounded != x)
            .then(|| point.try_point(&rounded))
            .transpose()?
            .flatten();
        let value = point.try_point(x)?;
        if there.is_some_and(|there| there.is_finite() && Some(there) <= value) {
            // It must be the last trial again.
            point.try_point(&rounded)?;
        }
        Ok(value.is_some())
    }

    /// The multiple of `direction` at which a variable that it moves meets a bound.
    fn room_along(&self, direction: &[f64]) -> f64 {
        let (shares, x) = (runaway::shares(self.point, direction), &self.point.x);
        let room = |bounds: &Bounds, i: usize| {
            (bounds.clamp(i, f64::INFINITY.copysign(direction[i])) - x[i]) / direction[i]
        };
        let moving = (0..direction.len()).filter(|&i| shares[i] >= LEAST_REPORTED_SHARE);
        moving
            .filter_map(|i| Some(room(self.point.bounds.as_ref()?, i)))
            .fold(f64::INFINITY, f64::min)
    }
}
