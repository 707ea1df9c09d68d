//! The check's third question: what values of f show in the directions where its model fails.

use rand::RngExt;

use super::analysis::{Analysis, FADED, NAMED, VALLEY};
use super::check::{Check, VANISHED};
use super::failure;
use super::model::{LEAST_STEP, PLAIN};
use super::outcome::Verdict;
use super::path::{Path, relative_size};
use super::scan::{FIRST_STEP, Finding};
use crate::error::Error;
use crate::linalg::EXACT_SPECTRUM_LIMIT;
use crate::linalg::vector::{finite_or_zero, max_abs, scaled};
use crate::point::Bounds;
use crate::step::NewtonSystem;

/// The most variables that are surveyed one by one, in a small problem and in a large one.
const MOST_ALONE: [usize; 2] = [16, 2];

/// A valley's floor is compared with the model at this many times the distance at which a ray rises,
/// and is flatter than a parabola if it then rises this many times as much.
const PAST_THE_WALL: f64 = 4.0;

/// A run under review may be far from any floor. So its corrections stay within this many times the size
/// of x, since further out f may just have faded.
const REVIEW_REACH: f64 = 2.0;

impl Check<'_, '_> {
    /// For a run that crawls: follows the floor of its valley, with at most so many `models`.
    pub(crate) fn review(mut self, system: &NewtonSystem, models: usize) -> Result<Verdict, Error> {
        let analysis = self.analyse(system);
        if analysis.least_curvature >= VALLEY {
            return Ok(Verdict::default());
        }
        self.models = models.max(self.models);
        self.measure_noise(&analysis)?;
        let (significant, first) = (
            self.significant(&analysis),
            FIRST_STEP / relative_size(self.point, &analysis.softest),
        );
        let mut valley = Path::ray(self.point, &analysis.softest, significant)
            .valley(&analysis, &mut self.models);
        valley.reach = REVIEW_REACH;
        for t in [first, -first] {
            valley.walk(t)?;
            if let Some(finding) = valley.lower() {
                return Ok(self.act_on(finding)?.unwrap_or_default());
            }
        }
        Ok(Verdict::default())
    }

    /// Finds a lower point or an asymptote, or else marks the variables that f leaves `undetermined`.
    pub(super) fn explore(
        &mut self,
        analysis: &Analysis,
        undetermined: &mut [bool],
    ) -> Result<Option<Verdict>, Error> {
        let (mut lowest, mut findings, mut softest_wall) = (self.point.value, Vec::new(), None);
        for direction in self.directions(analysis, undetermined)? {
            let (longest, significant) = (
                FIRST_STEP / relative_size(self.point, &direction),
                self.significant(analysis),
            );
            if !longest.is_normal() {
                continue;
            }
            let cancellation = self.cancellation();
            // The survey begins where the model's rise would count.
            let step = scaled(longest, &direction);
            let radius = significant.sqrt() / analysis.curvature(self.point, &step)?.abs().sqrt();
            // A stalled run looks from outside too, past any noise beside a special case of f.
            let first = match self.monitor.stalls {
                2 => longest.max(FIRST_STEP / max_abs(&direction)),
                _ if radius.is_nan() => longest,
                _ => longest * radius.clamp(LEAST_STEP, 1.0),
            };
            let mut ray = Path::ray(self.point, &direction, significant)
                .with_rounding(analysis, cancellation);
            match ray.survey(first, analysis.least_curvature < FADED)? {
                Finding::Rises(t) if direction == analysis.softest => softest_wall = Some(t),
                Finding::Rises(_) | Finding::Level => (),
                runaway @ Finding::RunsOff(_) => findings.push(runaway),
                lower if ray.lowest() < lowest => {
                    lowest = ray.lowest();
                    findings.insert(0, lower);
                }
                _ => (),
            }
        }
        let mut is_singular = analysis.is_singular();
        if let Some(t) =
            softest_wall.filter(|_| findings.is_empty() && analysis.least_curvature < VALLEY)
        {
            findings.extend(
                self.follow_valley(analysis, t)?
                    .inspect(|_| is_singular = true),
            );
        }
        for finding in findings {
            if let Some(verdict) = self.act_on(finding)? {
                self.monitor.surveys += 1;
                return Ok(Some(verdict));
            }
        }
        analysis.mark_open(is_singular, undetermined);
        self.behind_underflow(analysis, undetermined)
    }

    /// The directions to survey. Those along which variables may run off together come first, so
    /// that a report names them all.
    fn directions(
        &mut self,
        analysis: &Analysis,
        suspects: &mut [bool],
    ) -> Result<Vec<Vec<f64>>, Error> {
        let (point, size, significant) = (&*self.point, suspects.len(), self.significant(analysis));
        let mut directions = Vec::from_iter(analysis.faded_way(point, significant));
        // The way that variables have come, and a random one over their whole length, for those whose
        // curvature would hardly change f over that distance. And each variable's own Newton step.
        let (mut way, mut random, mut own) = (vec![0.0; size], vec![0.0; size], vec![0.0; size]);
        for i in (0..size).filter(|&i| !point.is_fixed(i)) {
            let (length, travelled) = (point.local_length(i), point.x[i] - point.origin[i]);
            let is_flat_over =
                |distance: f64| analysis.curvatures[i] * distance * distance <= PLAIN * significant;
            if is_flat_over(length) {
                way[i] = travelled * f64::from(is_flat_over(travelled));
                let (weight, inward) = (length * self.rng.random_range(-1.0..1.0), point.inward(i));
                random[i] = if inward == 0.0 {
                    weight
                } else {
                    weight.copysign(inward)
                };
            }
            own[i] = finite_or_zero(
                (-analysis.gradient[i] / analysis.curvatures[i]).clamp(-length, length),
            );
        }
        directions.extend([analysis.unresolved.clone(), way]);
        for step in [analysis.newton.clone(), own] {
            if analysis.gap > significant || self.departs(analysis, &step)? {
                directions.push(step);
            }
        }
        directions.extend([analysis.softest.clone(), random]);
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
    ) -> Result<(), Error> {
        if found.len() >= MOST_ALONE[usize::from(spread.len() > EXACT_SPECTRUM_LIMIT)] {
            return Ok(());
        }
        let (mut curved, mut idle) = (vec![0.0; spread.len()], vec![0.0; spread.len()]);
        for i in group.clone() {
            match analysis.is_idle(i) {
                true => idle[i] = self.point.local_length(i) * spread[i],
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

    /// f can rise along every ray and still be level or fall along a curve, as 2(y − x²)² − x⁴
    /// does. Along the softest ray it rises at ±`wall`. `None` if the floor is the model's parabola.
    fn follow_valley(&mut self, analysis: &Analysis, wall: f64) -> Result<Option<Finding>, Error> {
        let (significant, value, t) = (
            self.significant(analysis),
            self.point.value,
            PAST_THE_WALL * wall,
        );
        let first = wall.max(FIRST_STEP / relative_size(self.point, &analysis.softest));
        let cancellation = self.cancellation();
        let mut valley = Path::ray(self.point, &analysis.softest, significant)
            .with_rounding(analysis, cancellation)
            .valley(analysis, &mut self.models);
        let mut rise = 0.0;
        for t in [t, -t] {
            rise = valley.value(t)?.map_or(0.0, |there| there - value);
            if rise <= 2.0 * significant {
                return valley.survey(first, false).map(Some);
            }
        }
        self.monitor.receding = Default::default();
        Ok(
            (rise > PAST_THE_WALL * 0.5 * analysis.least_curvature * t * t)
                .then_some(Finding::Rises(wall)),
        )
    }

    /// f may ignore an undetermined variable, or have lost it behind an underflow.
    fn behind_underflow(
        &mut self,
        analysis: &Analysis,
        undetermined: &[bool],
    ) -> Result<Option<Verdict>, Error> {
        if !undetermined.contains(&true) {
            return Ok(None);
        }
        let (underflows, point) = (self.point.oracle.underflows()?, &*self.point);
        // One that has stayed put, and that f curves along, is only open with others, as on a circle of minima.
        let unnoticed =
            f64::EPSILON.sqrt() * point.value.abs() + PLAIN * self.significant(analysis);
        let is_flat =
            |i: usize| analysis.curvatures[i] * point.local_length(i).powi(2) <= unnoticed;
        let has_moved = |i: usize| (point.x[i] - point.origin[i]).abs() > NAMED * point.length(i);
        let is_lost = |i: usize| {
            undetermined[i]
                && (is_flat(i) || has_moved(i))
                && underflows[i] > 0.0
                && point.inward(i) == 0.0
        };
        let away = |i: usize| {
            point.local_length(i).copysign(point.x[i] - point.origin[i]) * f64::from(is_lost(i))
        };
        let way: Vec<f64> = (0..undetermined.len()).map(away).collect();
        if (0..way.len()).any(is_lost) {
            self.act_on(Finding::RunsOff(way))
        } else {
            Ok(None)
        }
    }

    pub(super) fn act_on(&mut self, finding: Finding) -> Result<Option<Verdict>, Error> {
        let (moved, way) = match finding {
            Finding::Lower(x) => (self.go_towards(&x)?, None),
            Finding::Recedes {
                way,
                lower,
                has_settled,
            } => {
                let shares = failure::shares(self.point, &way);
                let way: Vec<f64> = way
                    .iter()
                    .zip(shares)
                    .map(|(way, share)| way * f64::from(share >= NAMED))
                    .collect();
                let way = Some(way).filter(|way| self.room_along(way).is_infinite());
                way.iter()
                    .for_each(|way| self.monitor.receding.note(way, &lower, self.point.value));
                (
                    self.point.try_point(&lower)?.is_some(),
                    way.filter(|_| has_settled),
                )
            }
            Finding::RunsOff(way) => match (self.room_along(&way), self.ceiling()) {
                (f64::INFINITY, _) => (false, Some(way)),
                // An asymptote ends at a bound, and that is its minimum.
                (room, ceiling) => {
                    let there = self.point.try_along(room * (1.0 + LEAST_STEP), &way)?;
                    (there.is_some_and(|value| value <= ceiling), None)
                }
            },
            Finding::Rises(_) | Finding::Level => (false, None),
        };
        let stop = way.map(|way| failure::plateau(self.point, &way));
        Ok(if moved {
            Some(Verdict {
                stop,
                ..self.moved(false)
            })
        } else {
            stop.map(Verdict::from)
        })
    }

    /// `x` with 0 for the variables that are on their way there.
    fn rounded(&self, x: &[f64]) -> Vec<f64> {
        let vanishes = |i: usize| x[i].abs() < VANISHED * self.point.length(i);
        (0..x.len())
            .map(|i| if vanishes(i) { 0.0 } else { x[i] })
            .collect()
    }

    /// Makes `x` the last trial, or better still x [rounded](Self::rounded).
    /// No relative test can be met before they arrive.
    fn go_towards(&mut self, x: &[f64]) -> Result<bool, Error> {
        let rounded = self.rounded(x);
        let point = &mut *self.point;

        let there = (rounded != x)
            .then(|| point.try_point(&rounded))
            .transpose()?
            .flatten();
        let value = point.try_point(x)?;
        if there.is_some_and(|there| there.is_finite() && Some(there) <= value) {
            point.try_point(&rounded)?;
        }
        Ok(value.is_some())
    }

    /// The multiple of `way` at which a variable that it moves meets a bound.
    fn room_along(&self, way: &[f64]) -> f64 {
        let (shares, x) = (failure::shares(self.point, way), &self.point.x);
        let room = |bounds: &Bounds, i: usize| {
            (bounds.clamp(i, f64::INFINITY.copysign(way[i])) - x[i]) / way[i]
        };
        let moving = (0..way.len()).filter(|&i| shares[i] >= NAMED);
        moving
            .filter_map(|i| Some(room(self.point.bounds.as_ref()?, i)))
            .fold(f64::INFINITY, f64::min)
    }
}
