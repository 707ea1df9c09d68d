//! Whether a stationary point is a minimum: its Lagrangian must curve upwards, or be flat, along all that the active
//! constraints allow, and its values must follow that model.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::active_set::ActiveSet;
use super::barrier::Diagonal;
use super::kkt::ACCURATE;
use super::scaled::{Linearization, PrimalDual, Scaled};
use super::stationarity::Stationarity;
use crate::error::Abort;
use crate::linalg::Inertia;
use crate::linalg::vector::{add_scaled, dot, over, scaled as multiple, times};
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

/// Along a flat direction, the model must hold to this share of its terms.
const FLAT_MISS: f64 = 1e-12;

/// So many corrections may take a step along one back onto curved constraints, to the share below of their terms.
const MOST_BENDS: usize = 8;
const BENT: f64 = 1e-9;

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

/// What is known of a stationary point.
pub(super) struct StationaryPoint<'s> {
    pub(super) linear: &'s Linearization,
    pub(super) stationarity: &'s Stationarity,
    pub(super) active: &'s ActiveSet,
}

impl StationaryPoint<'_> {
    /// `None` unless `at` is confirmed as a minimum on the active set.
    pub(super) fn classify(
        &self,
        scaled: &mut Scaled<'_>,
        point: &Iterate<'_>,
        at: &PrimalDual,
    ) -> Result<Option<MinimumKind>, Abort> {
        let Self {
            linear,
            stationarity,
            active,
        } = *self;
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
            cones: Vec::new(),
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
        let is_strict = lagrangian.scaled.factor(&diagonal, Inertia::Strict);
        if is_strict && lagrangian.is_regular(&random)? {
            return Ok(Some(MinimumKind::Regular));
        }
        // A convex program needs no test of its inertia, which rounding spoils where it is degenerate.
        let is_convex = lagrangian.scaled.is_convex();
        let is_semidefinite =
            is_strict || lagrangian.scaled.factor(&diagonal, Inertia::Careful) || is_convex;
        // A huge W makes any slope look level. That comes of a constraint whose own slopes vanish, where this test fails.
        let is_level = is_convex || stationarity.is_level_beside_f(|j| active.0[j].is_none());
        if !(is_semidefinite && is_level) {
            return Ok(None);
        }
        Ok(lagrangian
            .flat_variables(point, &random, active, &diagonal)?
            .map(MinimumKind::Flat))
    }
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
    fn flat_part(&mut self, direction: Vec<f64>) -> Option<Vec<f64>> {
        let scales = &self.stationarity.scales[..self.scaled.size];
        self.scaled.lowest_part(direction, scales)
    }

    /// Whether the model is exact after a `step`, and does not fall. The step is first bent back onto the constraints
    /// that the `diagonal` holds. If so, it returns whether the model is level too.
    fn is_level_along(
        &mut self,
        mut step: Vec<f64>,
        diagonal: &Diagonal,
    ) -> Result<Option<bool>, Abort> {
        let (size, at, allowed) = (self.scaled.size, self.at, FLAT_MISS * self.terms);
        let mut sizes: Vec<f64> = (0..size).map(|j| at.v[j].abs() + step[j].abs()).collect();
        sizes.resize(at.v.len(), 0.0);
        let terms = self.linear.entries.multiply_magnitudes(&sizes);
        let mut found = self.departure(step.iter().copied())?;
        // Where a bound cuts the step short, the constraints keep the change that this gives them.
        let aims =
            (self.linear.entries).multiply(&[&found.change[..], &vec![0.0; at.y.len()]].concat());
        for _ in 0..MOST_BENDS {
            let mut misses = vec![0.0; at.v.len()];
            for j in (size..at.v.len()).filter(|&j| diagonal.primal[j].is_infinite()) {
                misses[j] = aims[j] - found.constraints[j - size];
            }
            let holds = |j: usize| misses[j].abs() <= BENT * (terms[j] + at.c[j - size].abs());
            if (size..at.v.len()).all(holds) {
                let holds = found.miss <= allowed && found.quadratic >= -allowed;
                return Ok(holds.then_some(found.quadratic <= allowed));
            }
            add_scaled(
                &mut step,
                1.0,
                &self.scaled.saddle.solve_regularised(&misses)[..size],
            );
            found = self.departure(step.iter().copied())?;
        }
        Ok(None)
    }

    /// The variables along a face of minima. `None` unless the model is exact for a whole scale along the flat directions.
    /// An asymptote or a saddle of higher order fails that.
    fn flat_variables(
        &mut self,
        point: &Iterate<'_>,
        random: &[f64],
        active: &ActiveSet,
        diagonal: &Diagonal,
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
        let mut levels = Vec::new();
        for step in [multiple(-1.0, &flat), flat.clone()]
            .into_iter()
            .chain(back)
        {
            let Some(is_level) = self.is_level_along(step, diagonal)? else {
                return Ok(None);
            };
            levels.push(is_level);
        }
        let moves = |&j: &usize| {
            // Dependent constraints can make the matrix look singular where no direction is flat.
            (levels[0] || levels[1])
                && active.0[j].is_none()
                && flat[j].abs() > LEAST_REPORTED_SHARE * self.scales()[j]
        };
        Ok(Some((0..size).filter(moves).collect()))
    }
}
