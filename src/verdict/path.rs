//! A path from the current point: a ray, or the floor of a curved valley.
//!
//! On a valley's floor one variable leads, and Newton steps minimise f over all the others. That is
//! the profile of f along the leading variable.

use super::analysis::{Analysis, SHIFT_GROWTH, pin, shifted_factor};
use super::krylov;
use crate::error::Error;
use crate::linalg::EXACT_SPECTRUM_LIMIT;
use crate::linalg::vector::{add_scaled, dot, largest, max_abs, scaled};
use crate::oracle::{Matrix, Structure};
use crate::point::Iterate;

/// The most Newton steps towards the floor from one guess.
const MOST_CORRECTIONS: usize = 12;

/// The Newton steps that may take a wall away. On an asymptote each lowers it by a factor of e at most.
const MOST_RELAXATIONS: usize = 2;

/// Such a step mends an error of the ray only up to this share of a length.
const SLIGHT: f64 = 1e-3;

/// A variable may lead if a ray bends f in it by this share of the most.
const LEADING: f64 = 0.5;

/// Towards a true floor, each correction promises less than this share of the last. Down an asymptote
/// it promises 1/e or more.
const CONTRACTION: f64 = 0.25;

/// The floor is reached once a step promises less than this share of the change of f along the path.
const ON_THE_FLOOR: f64 = 1e-3;

/// The first shift of a correction's matrix: just enough for the rounding of H.
const LEAST_SHIFT: f64 = 1e-14;

/// The rounding error of f is taken to grow with the distance, up to so many lengths.
const COARSEST: f64 = 64.0;

/// A correction that does not lower f is tried at these sizes.
const STEPSIZES: [f64; 4] = [1.0, 0.25, 0.06, 0.01];

/// The largest change of a variable along `direction`, in units of its length.
pub(super) fn relative_size(point: &Iterate<'_>, direction: &[f64]) -> f64 {
    let shares = direction
        .iter()
        .enumerate()
        .map(|(i, change)| change.abs() / point.local_length(i));
    largest(shares)
}

/// The variable that `way` moves most, against its length.
pub(super) fn fastest(point: &Iterate<'_>, way: &[f64]) -> usize {
    let share = |i: &usize| way[*i].abs() / point.local_length(*i);
    (0..way.len())
        .max_by(|i, j| share(i).total_cmp(&share(j)))
        .unwrap_or(0)
}

/// A point of a path that has been visited.
pub(super) struct Station {
    pub(super) t: f64,
    /// f there; infinite outside its domain.
    pub(super) value: f64,
    /// Kept only on a valley's floor.
    x: Vec<f64>,
}

pub(super) struct Path<'a, 'f> {
    pub(super) point: &'a mut Iterate<'f>,
    pub(super) direction: &'a [f64],
    /// Its [`relative_size`].
    pub(super) size: f64,
    /// On a valley's floor: the variable that leads, and the models that may still be formed.
    floor: Option<(usize, &'a mut usize)>,
    /// The least change of f that counts.
    pub(super) significant: f64,
    /// The part of it that comes from cancellation, and so may grow with x.
    cancellation: f64,
    /// The shift from which the next correction looks for a factor.
    shift: f64,
    /// What the rounding of x can add to f at t = 1.
    rounding: f64,
    /// Whether the Hessian is cheap enough to form.
    has_hessian: bool,
    /// Whether a floor counts only if corrections converge to it fast.
    pub(super) needs_contraction: bool,
    /// A correction stays within this many times the size of x.
    pub(super) reach: f64,
    /// The first is the current point.
    pub(super) stations: Vec<Station>,
}

impl<'a, 'f> Path<'a, 'f> {
    /// x + t·`direction`, projected on the bounds.
    pub(super) fn ray(point: &'a mut Iterate<'f>, direction: &'a [f64], significant: f64) -> Self {
        Self {
            stations: vec![Station {
                t: 0.0,
                value: point.value,
                x: Vec::new(),
            }],
            size: relative_size(point, direction),
            point,
            direction,
            floor: None,
            rounding: 0.0,
            has_hessian: false,
            reach: f64::INFINITY,
            needs_contraction: false,
            cancellation: significant,
            shift: LEAST_SHIFT,
            significant,
        }
    }

    /// Allows for the rounding of x far along the ray, and for this much `cancellation` in f.
    pub(super) fn with_rounding(self, analysis: &Analysis, cancellation: f64) -> Self {
        let rounding = analysis.bend(&scaled(16.0 * f64::EPSILON, self.direction));
        Self {
            rounding,
            cancellation,
            has_hessian: analysis.system.is_some(),
            ..self
        }
    }

    /// The valley that this ray is tangent to. Each correction takes one from `budget`.
    pub(super) fn valley(mut self, analysis: &Analysis, budget: &'a mut usize) -> Self {
        // A convex f that is level along a curve is so along its chord.
        if self.point.oracle.structure() == Structure::Convex {
            return self;
        }
        let metric = analysis.metric();
        let bend = |i: &usize| self.direction[*i].abs() * metric[*i].sqrt();
        // Of the variables that the ray moves about as much as any, the one that goes furthest leads.
        let least = LEADING * largest((0..metric.len()).map(|i| bend(&i)));
        let share = |i: &usize| self.direction[*i].abs() / self.point.local_length(*i);
        let candidates = (0..metric.len()).filter(|i| bend(i) >= least);
        let leader = candidates.max_by(|i, j| share(i).total_cmp(&share(j)));
        self.floor = leader.map(|leader| (leader, budget));
        self.stations.truncate(1);
        self.stations[0].x = self.point.x.clone();
        self
    }

    /// The least change of f that counts where f has fallen to `value`. It is relative.
    pub(super) fn significant_at(&self, value: f64) -> f64 {
        let size = |value: f64| value.abs() + self.significant;
        self.significant * (size(value) / size(self.point.value)).min(1.0)
    }

    pub(super) fn is_ray(&self) -> bool {
        self.floor.is_none()
    }

    /// The least change of f that counts at t. Far from x, f rounds more coarsely.
    pub(super) fn margin(&self, t: f64) -> f64 {
        let lengths = (t * self.size).abs().min(COARSEST);
        self.significant + self.cancellation * 4.0 * lengths * lengths + self.rounding_at(t)
    }

    /// What the rounding of x can add to f at t. The curvature at x need not hold that far, so this
    /// is never taken for more than half the digits of f.
    pub(super) fn rounding_at(&self, t: f64) -> f64 {
        let size = self.point.value.abs().max(self.point.start_value.abs());
        (t * (t * self.rounding)).min(f64::EPSILON.sqrt() * size)
    }

    /// The t at which the variable that leads, or moves most, would be 0.
    pub(super) fn zero(&self) -> f64 {
        let i = self
            .floor
            .as_ref()
            .map_or_else(|| fastest(self.point, self.direction), |floor| floor.0);
        -self.point.x[i] / self.direction[i]
    }

    pub(super) fn lowest(&self) -> f64 {
        self.stations
            .iter()
            .fold(f64::INFINITY, |least, station| least.min(station.value))
    }

    pub(super) fn station(&self, t: f64) -> Option<&Station> {
        self.stations.iter().find(|station| station.t == t)
    }

    /// The stations on the side of `t`, outwards from the current point.
    pub(super) fn side(&self, t: f64) -> Vec<&Station> {
        let mut side: Vec<&Station> = self
            .stations
            .iter()
            .filter(|s| s.t * t.signum() >= 0.0)
            .collect();
        side.sort_by(|a, b| a.t.abs().total_cmp(&b.t.abs()));
        side
    }

    /// The way from x to a station.
    pub(super) fn way_to(&self, station: &Station) -> Vec<f64> {
        let mut way = self.place(station);
        add_scaled(&mut way, -1.0, &self.point.x);
        way
    }

    /// Whether f at t is what it is at x.
    pub(super) fn is_level(&mut self, t: f64) -> Result<bool, Error> {
        let there = self.value(t)?;
        Ok(there.is_some_and(|there| (there - self.point.value).abs() <= self.margin(t)))
    }

    /// How low f gets from the ray's point at t, by a few Newton steps in all variables but `held`.
    /// They stop once it is low `enough`. Without a Hessian, conjugate gradients find them.
    pub(super) fn relaxed(&mut self, t: f64, held: usize, enough: f64) -> Result<f64, Error> {
        let Some((mut x, mut value)) = self.station(t).map(|s| (self.place(s), s.value)) else {
            return Ok(f64::INFINITY);
        };
        for _ in 0..MOST_RELAXATIONS {
            let step = match self.has_hessian {
                true => self.correction(&x, held)?.map(|(step, _)| step),
                false => krylov::correction(self.point, &x, held)?,
            };
            let is_slight = |step: &Vec<f64>| relative_size(self.point, step) <= SLIGHT;
            let Some(step) = step.filter(is_slight) else {
                break;
            };
            add_scaled(&mut x, 1.0, &step);
            let Some(lower) = self.lowest_of(vec![x], value)? else {
                break;
            };
            (value, x) = lower;
            if value <= enough {
                break;
            }
        }
        self.point.come_back()?;
        Ok(value)
    }

    /// The point of a station.
    pub(super) fn place(&self, station: &Station) -> Vec<f64> {
        if !self.is_ray() {
            return station.x.clone();
        }
        let mut x = self.point.x.clone();
        add_scaled(&mut x, station.t, self.direction);
        x
    }

    /// f at t, or `None` if the valley's floor was not found.
    pub(super) fn value(&mut self, t: f64) -> Result<Option<f64>, Error> {
        if let Some(known) = self.station(t) {
            return Ok(Some(known.value));
        }
        let found = if self.is_ray() {
            let value = self.point.try_along(t, self.direction)?;
            let value = value.unwrap_or(self.point.value);
            Some(Station {
                t,
                value: if value.is_finite() {
                    value
                } else {
                    f64::INFINITY
                },
                x: Vec::new(),
            })
        } else {
            let found = self.find_floor(t)?;
            self.point.come_back()?;
            found
        };
        let value = found.as_ref().map(|found| found.value);
        self.stations.extend(found);
        Ok(value)
    }

    /// Where the nearest two stations put the floor at t: on a power law, an exponential and a line.
    fn guesses(&self, t: f64, leader: usize) -> (Vec<Vec<f64>>, f64) {
        let mut near: Vec<&Station> = self.stations.iter().collect();
        near.sort_by(|a, b| (a.t - t).abs().total_cmp(&(b.t - t).abs()));
        let (last, mut linear) = (near[0], near[0].x.clone());
        let Some(other) = near.get(1) else {
            add_scaled(&mut linear, t, self.direction);
            return (vec![linear], last.value);
        };
        let share = (t - last.t) / (other.t - last.t);
        linear
            .iter_mut()
            .zip(&other.x)
            .for_each(|(x, other)| *x += share * (other - *x));
        let ratio = |x: &[f64], i: usize| x[i] / last.x[i];
        let exponent = ratio(&linear, leader).ln() / ratio(&other.x, leader).ln();
        let power = |exponent: f64| {
            let entry = |i: usize| last.x[i] * ratio(&other.x, i).powf(exponent);
            let follows = |i: usize| i != leader && entry(i).is_normal();
            (0..linear.len())
                .map(|i| if follows(i) { entry(i) } else { linear[i] })
                .collect()
        };
        (vec![power(exponent), power(share), linear], last.value)
    }

    /// The lowest of some points, if f is below `ceiling` there.
    fn lowest_of(
        &mut self,
        points: Vec<Vec<f64>>,
        mut ceiling: f64,
    ) -> Result<Option<(f64, Vec<f64>)>, Error> {
        let mut lowest = None;
        for x in points {
            if let Some(value) = self
                .point
                .try_point(&x)?
                .filter(|value| value.is_finite() && *value < ceiling)
            {
                (ceiling, lowest) = (value, Some((value, self.point.tried_point().to_vec())));
            }
        }
        Ok(lowest)
    }

    fn find_floor(&mut self, t: f64) -> Result<Option<Station>, Error> {
        let leader = self.floor.as_ref().map_or(0, |floor| floor.0);
        let (guesses, before) = self.guesses(t, leader);
        let Some((mut value, mut x)) = self.lowest_of(guesses, f64::INFINITY)? else {
            return Ok(None);
        };
        let mut last_promised = f64::INFINITY;
        for _ in 0..MOST_CORRECTIONS {
            match &mut self.floor {
                Some((_, budget)) if **budget > 0 => **budget -= 1,
                _ => break,
            }
            let Some((step, promised)) = self.correction(&x, leader)? else {
                break;
            };
            let change = (value - before).abs().min((value - self.point.value).abs());
            let enough = (ON_THE_FLOOR * change).max(0.25 * self.significant_at(value));
            let is_slow = promised > enough.max(CONTRACTION * last_promised);
            if is_slow && self.needs_contraction {
                return Ok(None);
            }
            last_promised = promised;
            let mut moved = false;
            for stepsize in STEPSIZES
                .into_iter()
                .filter(|&size| size == 1.0 || promised > enough)
            {
                // A variable that must change by orders of magnitude takes the step in its logarithm.
                let changes = || x.iter().zip(&step).map(|(x, step)| (x, stepsize * step));
                let linear = changes().map(|(x, change)| x + change).collect();
                let geometric = changes().map(|(x, change)| {
                    if *x == 0.0 {
                        change
                    } else {
                        x * (change / x).exp()
                    }
                });
                let mut points: Vec<Vec<f64>> = vec![geometric.collect(), linear];
                let reach = self.reach * max_abs(&x).max(self.point.farthest);
                points.retain(|point| max_abs(point) <= reach);
                if let Some(lower) = self.lowest_of(points, value)? {
                    ((value, x), moved) = (lower, true);
                    break;
                }
            }
            if promised <= enough {
                return Ok(Some(Station { t, value, x }));
            } else if !moved {
                break;
            }
        }
        // A point above the floor still shows that the floor has not risen.
        Ok(
            (value <= before.min(self.point.value) + self.significant_at(value))
                .then_some(Station { t, value, x }),
        )
    }

    /// The Newton step from `x` that leaves the leading variable alone, and the fall that it promises.
    fn correction(&mut self, x: &[f64], leader: usize) -> Result<Option<(Vec<f64>, f64)>, Error> {
        let Some(mut model) = self.point.model_at(x, Matrix::Hessian)? else {
            return Ok(None);
        };
        let (metric, mut pins) = (model.hessian.own_metric(), vec![0.0; x.len()]);
        (pins[leader], model.gradient[leader]) = (pin(metric[leader]), 0.0);
        let factor = shifted_factor(&model.hessian, (&metric, &pins), self.shift);
        Ok(factor.map(|(shift, factor)| {
            // Where a factor is dear, the search does not begin from the bottom each time.
            if x.len() > EXACT_SPECTRUM_LIMIT {
                self.shift = (shift / SHIFT_GROWTH).max(LEAST_SHIFT);
            }
            let mut step = scaled(-1.0, &factor.solve(&model.gradient));
            step[leader] = 0.0;
            let promised = -0.5 * dot(&step, &model.gradient);
            (step, promised)
        }))
    }
}
