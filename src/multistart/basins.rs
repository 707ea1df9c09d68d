//! The distinct points at which runs have ended, lowest first.

use crate::error::{Abort, Error};
use crate::oracle::Oracle;
use crate::point::Bounds;
use crate::report::Solution;
use crate::solver::RestingPoint;

/// Two ends are the same point if each variable agrees to this share of its size.
const SAME_PLACE: f64 = 1e-5;

/// They have the same f if it agrees to this share of itself and of its fall, or to what a change of x by the share below gives.
const SAME_LEVEL: f64 = 1e-9;
const NEGLIGIBLE_CHANGE: f64 = 1e-8;

/// The rounding of a long sum, against its value.
const SUM_ROUNDING: f64 = 32.0 * f64::EPSILON;

/// f is tried at this share of the way between two ends. No symmetry puts a third minimum there.
const BETWEEN: f64 = 0.381_966;

/// Higher ends than so many are only counted.
const MOST_KEPT: usize = 1000;

/// The starts that have led to one point.
pub(super) struct Basin {
    pub(super) x: Vec<f64>,
    pub(super) value: f64,
    /// The difference of f that means nothing there.
    slack: f64,
    pub(super) hits: usize,
    /// Those of them that fell on their way. The others began where f is flat, and say nothing of where it is lowest.
    pub(super) descents: usize,
    /// The run that has confirmed it as a minimum, once there is one.
    pub(super) solution: Option<Box<Solution>>,
}

/// The size of variable `i` where it is `x`.
fn size(bounds: &Bounds, i: usize, x: f64) -> f64 {
    x.abs().max(1.0).min(bounds.upper[i] - bounds.lower[i])
}

impl Basin {
    pub(super) fn new(
        end: RestingPoint,
        bounds: &Bounds,
        oracle: &mut dyn Oracle,
    ) -> Result<Self, Error> {
        let RestingPoint {
            x,
            value,
            start_value,
            is_cut_short,
        } = end;
        let mut slack =
            SAME_LEVEL * value.abs().min(start_value - value).max(0.0) + SUM_ROUNDING * value.abs();
        if !is_cut_short {
            oracle.start(&x)?;
            let rise = |(i, curvature): (usize, f64)| {
                curvature * (NEGLIGIBLE_CHANGE * size(bounds, i, x[i])).powi(2)
            };
            slack += oracle
                .diagonal()
                .map_err(Abort::into_error)?
                .into_iter()
                .enumerate()
                .map(rise)
                .sum::<f64>();
        }
        Ok(Self {
            x,
            value,
            slack,
            hits: usize::from(!is_cut_short),
            descents: usize::from(!is_cut_short && value < start_value),
            solution: None,
        })
    }

    pub(super) fn confirmed_by(self, solution: Solution) -> Self {
        Self {
            x: solution.x.clone(),
            value: solution.value,
            solution: Some(Box::new(solution)),
            ..self
        }
    }

    pub(super) fn is_level_with(&self, other: &Self) -> bool {
        (self.value - other.value).abs() <= self.slack + other.slack
    }

    pub(super) fn is_above(&self, value: f64) -> bool {
        self.value - value > 2.0 * self.slack
    }

    /// Whether it is one of a continuum of minima, as where f ignores a rotation.
    fn is_singular(&self) -> bool {
        (self.solution.as_ref()).is_some_and(|solution| !solution.stop.undetermined().is_empty())
    }

    fn is_same(&self, other: &Self, bounds: &Bounds, oracle: &mut dyn Oracle) -> bool {
        let pairs = || self.x.iter().zip(&other.x).enumerate();
        let is_level_between = || {
            let between: Vec<f64> = pairs()
                .map(|(i, (a, b))| bounds.clamp(i, a + BETWEEN * (b - a)))
                .collect();
            oracle
                .start(&between)
                .is_ok_and(|value| (value - self.value).abs() <= self.slack + other.slack)
        };
        // However close it is, a lower point is not that minimum.
        let is_undercut =
            |a: &Self, b: &Self| a.solution.is_some() && a.value > b.value && !a.is_level_with(b);
        if is_undercut(self, other) || is_undercut(other, self) {
            return false;
        }
        pairs().all(|(i, (&a, b))| (a - b).abs() <= SAME_PLACE * size(bounds, i, a))
            || (self.is_level_with(other)
                && (self.is_singular() || other.is_singular() || { is_level_between }()))
    }
}

#[derive(Default)]
pub(super) struct Basins(pub(super) Vec<Basin>);

impl Basins {
    /// Adds one, and merges it with all that are the same minimum.
    pub(super) fn add(&mut self, mut new: Basin, bounds: &Bounds, oracle: &mut dyn Oracle) {
        let mut k = 0;
        while k < self.0.len() {
            if !self.0[k].is_same(&new, bounds, oracle) {
                k += 1;
                continue;
            }
            let mut other = self.0.remove(k);
            if (other.solution.is_none(), other.value) <= (new.solution.is_none(), new.value) {
                std::mem::swap(&mut new, &mut other);
            }
            new.hits += other.hits;
            new.descents += other.descents;
        }
        let place = self.0.partition_point(|known| known.value <= new.value);
        self.0.insert(place, new);
        self.0.truncate(MOST_KEPT);
    }

    /// The lowest confirmed minimum, and the starts that have fallen to its f.
    pub(super) fn best(&self) -> Option<(&Basin, usize)> {
        let best = self.0.iter().find(|basin| basin.solution.is_some())?;
        let level = self.0.iter().filter(|basin| basin.is_level_with(best));
        Some((best, level.map(|basin| basin.descents).sum()))
    }
}
