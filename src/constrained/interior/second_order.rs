//! Whether a stationary point is a minimum: its Lagrangian must curve upwards, or be flat, along all that the active
//! constraints allow, and its values must follow that model.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::active_set::ActiveSet;
use super::kkt::{ACCURATE, Diagonal};
use super::scaled::{Linearization, PrimalDual, Scaled};
use super::stationarity::Stationarity;
use crate::error::Abort;
use crate::linalg::vector::{dot, over, scaled as multiple, times};
use crate::point::Iterate;

/// A bound that holds with less than this share of the largest slope gives way to any curvature.
const WEAK: f64 = 1e-9;

/// Values are compared with the model between these shares of the scales, where it rises by the multiple below
/// of their rounding.
const SHORTEST_PROBE: f64 = 1e-5;
const LONGEST_PROBE: f64 = 3e-2;
const ABOVE_ROUNDING: f64 = 16.0;

/// No variable then goes more than this share of the way to a bound, near which f may be anything but quadratic.
const ROOM: f64 = 1e-2;

/// Values may miss the model by these shares of its linear term, of its quadratic term, and of their own terms.
const LINEAR_MISS: f64 = 1e-3;
const QUADRATIC_MISS: f64 = 0.25;
const ROUNDING_MISS: f64 = 16.0 * f64::EPSILON;

/// Along a flat direction, the model and the active constraints must hold to this share of their terms.
const FLAT_MISS: f64 = 1e-12;

/// The rounds of inverse iteration that leave only the flat part of a direction.
const ROUNDS: usize = 2;

/// A variable is reported as undetermined if a flat direction moves it by this share of the most.
const LEAST_REPORTED_SHARE: f64 = 1e-4;

pub(super) enum MinimumKind {
    Regular,
    /// One of a face of minima, along which these variables change.
    Flat(Vec<usize>),
}

/// The Lagrangian around a stationary point.
struct Lagrangian<'s, 'a> {
    scaled: &'s mut Scaled<'a>,
    at: &'s PrimalDual,
    linear: &'s Linearization,
    stationarity: &'s Stationarity,
    /// The sum of the magnitudes of its terms.
    terms: f64,
}

/// How its values compare with its model after a change of x.
struct Departure {
    miss: f64,
    slope: f64,
    quadratic: f64,
    /// The change of x, and that of each constraint.
    change: Vec<f64>,
    constraints: Vec<f64>,
}

/// `None` unless `at` is confirmed as a minimum on this `active` set.
pub(super) fn classify(
    scaled: &mut Scaled<'_>,
    point: &Iterate<'_>,
    at: &PrimalDual,
    linear: &Linearization,
    stationarity: &Stationarity,
    active: &ActiveSet,
) -> Result<Option<MinimumKind>, Abort> {
    if point.oracle.dropped_curvature() || scaled.derivatives.oracle.dropped_curvature() {
        return Ok(None);
    }
    let is_firm = |j: usize| {
        active.0[j].is_some_and(|side| side == 0.0 || side * stationarity.share(j) > WEAK)
    };
    let diagonal = Diagonal {
        primal: (0..at.v.len())
            .map(|j| if is_firm(j) { f64::INFINITY } else { 0.0 })
            .collect(),
        dual: 0.0,
    };
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let random: Vec<f64> = (0..scaled.size)
        .map(|_| rng.random_range(-1.0..1.0))
        .collect();
    let of_constraints: f64 = at.y.iter().zip(&at.c).map(|(y, c)| (y * c).abs()).sum();
    let mut lagrangian = Lagrangian {
        terms: at.f.abs() + stationarity.terms.iter().sum::<f64>() + of_constraints,
        scaled,
        at,
        linear,
        stationarity,
    };
    let is_strict = lagrangian.scaled.factor(&diagonal, true);
    if is_strict && lagrangian.is_regular(&random)? {
        return Ok(Some(MinimumKind::Regular));
    }
    // A convex program needs no test of its inertia, which rounding spoils where it is degenerate.
    let is_convex = lagrangian.scaled.constant_entries.is_some();
    let is_semidefinite = is_strict || lagrangian.scaled.factor(&diagonal, false) || is_convex;
    if !is_semidefinite {
        return Ok(None);
    }
    Ok(lagrangian
        .flat_variables(point, &random, active)?
        .map(MinimumKind::Flat))
}

impl Lagrangian<'_, '_> {
    fn scales(&self) -> &[f64] {
        &self.stationarity.scales[..self.scaled.size]
    }

    /// At x + `step`, within the bounds. f itself has the last word, so these are plain calls.
    fn departure(&self, step: impl Iterator<Item = f64>) -> Result<Departure, Abort> {
        let (scaled, at) = (&*self.scaled, self.at);
        let x: Vec<f64> = step
            .enumerate()
            .map(|(j, step)| scaled.bounds.clamp(j, at.v[j] + step))
            .collect();
        let change: Vec<f64> = x.iter().zip(&at.v).map(|(x, v)| x - v).collect();
        let slope = dot(&change, &self.stationarity.slopes[..x.len()]);
        let (quadratic, x) = (0.5 * self.linear.curvature(&change), scaled.unscaled(&x));
        let there = times(&scaled.functions.constraints(&x)?, &scaled.scaling.rows);
        let constraints: Vec<f64> = there
            .iter()
            .zip(&at.c)
            .map(|(there, c)| there - c)
            .collect();
        let f = scaled.scaling.objective * scaled.functions.value(&x);
        Ok(Departure {
            miss: (f - at.f + dot(&constraints, &at.y) - slope - quadratic).abs(),
            slope,
            quadratic,
            change,
            constraints,
        })
    }

    /// Whether values follow the model, along a `random` direction and along that of least curvature.
    fn is_regular(&mut self, random: &[f64]) -> Result<bool, Abort> {
        let (size, stationarity) = (self.scaled.size, self.stationarity);
        // A solve turns a random direction towards the least curvature that the constraints allow.
        let push = [over(random, self.scales()), vec![0.0; self.at.y.len()]].concat();
        let mut lowest = self.scaled.saddle.solve(push.clone(), ACCURATE).0;
        lowest.truncate(size);
        let (random, curvature) = (times(random, self.scales()), self.linear.curvature(&lowest));
        let mut probes = vec![multiple(
            SHORTEST_PROBE / stationarity.relative_length(&random),
            &random,
        )];
        // At a vertex the constraints allow nothing, and the solve leaves only rounding.
        if curvature > 0.0 && (0.5..2.0).contains(&(dot(&lowest, &push[..size]) / curvature)) {
            let visible = (2.0 * ABOVE_ROUNDING * ROUNDING_MISS * self.terms / curvature).sqrt();
            let unit = stationarity.relative_length(&lowest);
            if visible * unit > LONGEST_PROBE {
                return Ok(false);
            }
            probes.push(multiple(visible.max(SHORTEST_PROBE / unit), &lowest));
        }
        let (v, bounds) = (&self.at.v, &self.scaled.bounds);
        let room = |j: usize| {
            let distances = [v[j] - bounds.lower[j], bounds.upper[j] - v[j]].into_iter();
            (distances.filter(|&distance| distance > 0.0))
                .fold(f64::INFINITY, |room, own| room.min(ROOM * own))
        };
        for (step, sign) in probes.iter().flat_map(|step| [(step, 1.0), (step, -1.0)]) {
            let found =
                self.departure((0..size).map(|j| sign * step[j].max(-room(j)).min(room(j))))?;
            let allowed = LINEAR_MISS * found.slope.abs()
                + QUADRATIC_MISS * found.quadratic.abs()
                + ROUNDING_MISS * self.terms;
            if !(..=allowed).contains(&found.miss) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The part of a `direction` along which the last factor is singular, at a relative length of 1.
    fn flat_part(&mut self, mut direction: Vec<f64>) -> Option<Vec<f64>> {
        for _ in 0..ROUNDS {
            let push = [
                over(&over(&direction, self.scales()), self.scales()),
                vec![0.0; self.at.y.len()],
            ]
            .concat();
            let solved = &self.scaled.saddle.solve_regularised(&push)[..direction.len()];
            let length = Some(self.stationarity.relative_length(solved))
                .filter(|length| length.is_normal())?;
            direction = multiple(length.recip(), solved);
        }
        Some(direction)
    }

    /// The variables along a face of minima. `None` unless the model is exact for a whole scale along the flat directions,
    /// and the active constraints are linear there. An asymptote or a saddle of higher order fails that.
    fn flat_variables(
        &mut self,
        point: &Iterate<'_>,
        random: &[f64],
        active: &ActiveSet,
    ) -> Result<Option<Vec<usize>>, Abort> {
        let (size, at) = (self.scaled.size, self.at);
        let origin = over(&point.origin, &self.scaled.scaling.units);
        let back = self.flat_part(
            origin
                .iter()
                .zip(at.x())
                .map(|(origin, x)| origin - x)
                .collect(),
        );
        let Some(flat) = self.flat_part(times(random, self.scales())) else {
            return Ok(None);
        };
        for step in [multiple(-1.0, &flat), flat.clone()]
            .into_iter()
            .chain(back)
        {
            let found = self.departure(step.into_iter())?;
            let linear = self
                .linear
                .entries
                .multiply(&[&found.change[..], &vec![0.0; at.y.len()]].concat());
            let mut sizes: Vec<f64> = at
                .x()
                .iter()
                .zip(&found.change)
                .map(|(x, change)| x.abs() + change.abs())
                .collect();
            sizes.resize(at.v.len(), 0.0);
            let terms = self.linear.entries.multiply_magnitudes(&sizes);
            let is_linear = |j: usize| {
                active.0[j].is_none()
                    || (found.constraints[j - size] - linear[j]).abs()
                        <= FLAT_MISS * (terms[j] + at.c[j - size].abs())
            };
            if !(found.miss <= FLAT_MISS * self.terms && (size..at.v.len()).all(is_linear)) {
                return Ok(None);
            }
        }
        let moves = |&j: &usize| {
            active.0[j].is_none() && flat[j].abs() > LEAST_REPORTED_SHARE * self.scales()[j]
        };
        Ok(Some((0..size).filter(moves).collect()))
    }
}
