//! Units for f, x and c, from their slopes at the start.
//!
//! Newton's step does not depend on units. The start of the barrier, the shift of an indefinite Hessian, the filter
//! and every tolerance do.

use std::ops::Range;

use crate::checkpoint::Store;
use crate::linalg::Triplets;
use crate::linalg::vector::{add_scaled, norm};
use crate::point::Bounds;

/// A function whose largest slope lies between these is left as it is. Any other is scaled to the nearer.
pub(super) const LEAST_SLOPE: f64 = 1e-2;
const MOST_SLOPE: f64 = 1e2;

/// The passes of the geometric scaling. It need only be right within a factor of two or so.
const PASSES: usize = 20;

/// A tiny slope says little of a unit, but pulls a geometric mean far. So some last passes take means to this power.
const POWER: f64 = 0.5;
const POWER_PASSES: usize = 2;

/// It has settled once no unit changes by more than so many binary digits.
const SETTLED: f64 = 0.5;

/// A bound or a limit beyond this stands for infinity, and says nothing of sizes.
const HUGE: f64 = 1e19;

/// So does a power of ten from this one on, which is how people write a bound that is never to be met.
const LEAST_BIG_M: f64 = 1e6;

/// A constraint's constant stands for 0 if, against its slopes, it is so many binary digits below that of another.
const NOISE_DIGITS: f64 = 20.0;

/// A nonlinear function's slopes at one point may be large or small by chance. So the variables keep their units,
/// unless they are out by more than so many binary digits, in the root mean square.
const TOLERATED_DIGITS: f64 = 10.0;

/// The scaled problem has f·`objective`, x/`units` and c·`rows`.
#[derive(Clone)]
pub(super) struct Scaling {
    pub(super) objective: f64,
    pub(super) units: Vec<f64>,
    pub(super) rows: Vec<f64>,
}

/// What is known of the problem at its start, in the user's units.
pub(super) struct SlopesAtStart<'a> {
    pub(super) x: &'a [f64],
    pub(super) c: &'a [f64],
    pub(super) gradient: &'a [f64],
    /// [W, Jᵀ; J, 0].
    pub(super) entries: &'a Triplets,
    /// Those of x and then of c.
    pub(super) bounds: &'a Bounds,
    /// The entries of v in each cone. Their constraints must share one factor.
    pub(super) cones: &'a [Range<usize>],
}

fn stands_for_infinity(end: f64) -> bool {
    let mut big_ms = std::iter::successors(Some(LEAST_BIG_M), |power| Some(10.0 * power));
    end.abs() >= HUGE || big_ms.find(|&power| power >= end.abs()) == Some(end.abs())
}

/// log₂|x|, within 0.09. It takes only the bits, so every processor gives the same.
fn digits(x: f64) -> f64 {
    x.abs().to_bits() as f64 / (1u64 << 52) as f64 - 1023.0
}

fn power_of_two(digits: f64) -> f64 {
    2f64.powi(digits.round().clamp(-500.0, 500.0) as i32)
}

/// The inverse of [`digits`].
fn number(digits: f64) -> f64 {
    f64::from_bits(((digits.clamp(-1000.0, 1000.0) + 1023.0) * (1u64 << 52) as f64) as u64)
}

/// The power means of some sets of numbers, all given by their digits. The power 0 gives the geometric mean.
struct Means {
    power: f64,
    /// A sum and a count for each set.
    sums: Vec<[f64; 2]>,
}

impl Means {
    fn new(count: usize, power: f64) -> Self {
        Self {
            power,
            sums: vec![[0.0; 2]; count],
        }
    }

    fn add(&mut self, k: usize, digits: f64) {
        let term = if self.power == 0.0 {
            digits
        } else {
            number(self.power * digits)
        };
        self.sums[k] = [self.sums[k][0] + term, self.sums[k][1] + 1.0];
    }

    fn mean(&self, k: usize) -> f64 {
        match self.sums[k] {
            [_, 0.0] => 0.0,
            [sum, count] if self.power == 0.0 => sum / count,
            [sum, count] => digits(sum / count) / self.power,
        }
    }

    fn finish(self) -> Vec<f64> {
        (0..self.sums.len()).map(|k| self.mean(k)).collect()
    }
}

impl SlopesAtStart<'_> {
    fn is_free(&self, j: usize) -> bool {
        self.bounds.lower[j] < self.bounds.upper[j]
    }

    /// For each constraint and then for f, the function whose factor it takes.
    fn leaders(&self) -> Vec<usize> {
        let (size, mut leaders) = (self.x.len(), (0..=self.c.len()).collect::<Vec<_>>());
        (self.cones.iter())
            .for_each(|own| leaders[own.start - size..own.end - size].fill(own.start - size));
        leaders
    }

    /// The slopes by the free variables, as (function, variable, slope). f comes after the constraints.
    fn first(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let size = self.x.len();
        let of_c = (self.entries.outline(size))
            .filter_map(move |(i, j, slope)| Some((i.checked_sub(size)?, j, slope)));
        let of_f = self
            .gradient
            .iter()
            .enumerate()
            .map(|(j, &slope)| (self.c.len(), j, slope));
        (of_c.chain(of_f)).filter(|&(_, j, slope)| slope.is_normal() && self.is_free(j))
    }

    /// The second derivatives of f by the free variables, given that the constraints have none.
    fn second(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let is_own = |&(i, j, entry): &(usize, usize, f64)| {
            i < self.x.len() && entry.is_normal() && self.is_free(i) && self.is_free(j)
        };
        self.entries.outline(self.x.len()).filter(is_own)
    }

    /// The sizes that the problem states for x and then for c: the bounds, and the constant terms of the constraints.
    fn sizes(&self) -> Vec<(usize, f64)> {
        let (size, mut constants) = (
            self.x.len(),
            [&vec![0.0; self.x.len()][..], self.c].concat(),
        );
        let free: Vec<f64> = (0..constants.len())
            .map(|j| {
                if j < size && self.is_free(j) {
                    self.x[j]
                } else {
                    0.0
                }
            })
            .collect();
        let magnitudes: Vec<f64> = free.iter().map(|x| x.abs()).collect();
        let mut terms = self.entries.multiply_magnitudes(&magnitudes);
        terms[..size].fill(0.0);
        add_scaled(
            &mut constants[size..],
            -1.0,
            &self.entries.multiply(&free)[size..],
        );
        let (mut sizes, leaders) = (Vec::new(), self.leaders());
        let first_in_cone = self.cones.first().map_or(usize::MAX, |first| first.start);
        for (k, (constant, terms)) in constants.into_iter().zip(terms).enumerate() {
            let (k, ends) = match k < first_in_cone {
                true => (k, [self.bounds.lower[k], self.bounds.upper[k]]),
                false => (size + leaders[k - size], [0.0; 2]),
            };
            let ends = ends.into_iter().filter(|&end| !stands_for_infinity(end));
            let largest = ends.map(|end| (end - constant).abs()).fold(0.0, f64::max);
            // A constant that has cancelled is rounding.
            sizes.extend((largest > f64::EPSILON.sqrt() * terms).then_some((k, largest)));
        }
        sizes
    }

    /// log₂ of the units of x that bring all slopes and sizes nearest to 1 in the least squares of their logarithms
    /// (Curtis and Reid, 1972). They follow any change of the user's units.
    fn geometric_units(&self, is_quadratic: bool) -> Vec<f64> {
        let (size, count) = (self.x.len(), self.c.len());
        let logarithm = |(i, j, entry): (usize, usize, f64)| (i, j, digits(entry));
        let leaders = self.leaders();
        let first: Vec<_> = (self
            .first()
            .map(|(i, j, slope)| (leaders[i], j, digits(slope))))
        .collect();
        let second: Vec<_> = self
            .second()
            .filter(|entry| is_quadratic && entry.0 == entry.1)
            .map(logarithm)
            .collect();
        // The start of a quadratic program is of no account. That of any other is the user's guess at the sizes.
        let starts = (self.x.iter().map(|x| x.abs()).enumerate())
            .filter(|&(j, x)| !is_quadratic && x.is_normal() && self.is_free(j));
        let stated: Vec<_> = (self.sizes().into_iter().chain(starts))
            .map(|(k, own)| (k, digits(own)))
            .collect();
        let mut units = vec![0.0; size];
        for (power, passes) in [(0.0, PASSES), (POWER, POWER_PASSES)] {
            for _ in 0..passes {
                let mut rows = Means::new(count + 1, power);
                first
                    .iter()
                    .for_each(|&(i, j, slope)| rows.add(i, slope + units[j]));
                let against_slopes =
                    |&(k, own): &(usize, f64)| Some(own - rows.mean(k.checked_sub(size)?));
                let least = stated
                    .iter()
                    .filter_map(against_slopes)
                    .fold(f64::MIN, f64::max)
                    - NOISE_DIGITS;
                let sizes: Vec<_> = stated
                    .iter()
                    .filter(|own| against_slopes(own).is_none_or(|own| own > least))
                    .copied()
                    .collect();
                second
                    .iter()
                    .for_each(|&(_, j, entry)| rows.add(count, entry + 2.0 * units[j]));
                sizes
                    .iter()
                    .filter(|own| own.0 >= size)
                    .for_each(|&(k, own)| rows.add(k - size, own));
                let (rows, mut columns) = (rows.finish(), Means::new(size, -power));
                first
                    .iter()
                    .for_each(|&(i, j, slope)| columns.add(j, rows[i] - slope));
                second
                    .iter()
                    .for_each(|&(_, j, entry)| columns.add(j, 0.5 * (rows[count] - entry)));
                sizes
                    .iter()
                    .filter(|own| own.0 < size)
                    .for_each(|&(j, own)| columns.add(j, own));
                let mut next = columns.finish();
                // The slopes leave a common factor on all units open. The few sizes would set it only slowly.
                let mut excess = Means::new(1, 0.0);
                for &(k, own) in &sizes {
                    excess.add(0, own - if k < size { next[k] } else { rows[k - size] });
                }
                // Where none is stated, the size is that at which f's slopes and its curvature balance.
                if sizes.is_empty() && !second.is_empty() {
                    let mut of_f = Means::new(2, 0.0);
                    (first.iter().filter(|entry| entry.0 == count))
                        .for_each(|&(_, j, slope)| of_f.add(0, slope + next[j]));
                    (second.iter()).for_each(|&(_, j, entry)| of_f.add(1, entry + 2.0 * next[j]));
                    excess.add(0, of_f.mean(0) - of_f.mean(1));
                }
                let excess = excess.mean(0);
                next.iter_mut().for_each(|unit| *unit += excess);
                let has_settled = next
                    .iter()
                    .zip(&units)
                    .all(|(a, b)| (a - b).abs() <= SETTLED);
                units = next;
                if has_settled {
                    break;
                }
            }
        }
        units
    }

    /// The largest slope of each constraint and then of f, in these `units`.
    pub(super) fn steepest(&self, units: &[f64]) -> Vec<f64> {
        let (mut slopes, leaders) = (vec![0.0_f64; self.c.len() + 1], self.leaders());
        for (i, j, slope) in self.first() {
            slopes[leaders[i]] = slopes[leaders[i]].max(slope.abs() * units[j]);
        }
        leaders.into_iter().map(|i| slopes[i]).collect()
    }

    /// The units of x for a problem that is not quadratic.
    pub(super) fn cautious_units(&self) -> Vec<f64> {
        let units = self.geometric_units(false);
        let is_out = norm(&units) > TOLERATED_DIGITS * (units.len() as f64).sqrt();
        units
            .iter()
            .map(|&unit| if is_out { power_of_two(unit) } else { 1.0 })
            .collect()
    }
}

impl Scaling {
    pub(super) fn none(size: usize, count: usize) -> Self {
        Self {
            objective: 1.0,
            units: vec![1.0; size],
            rows: vec![1.0; count],
        }
    }

    /// For a quadratic program, whose slopes hold everywhere: each function's largest becomes about 1.
    pub(super) fn equilibrating(slopes: &SlopesAtStart<'_>) -> Self {
        let units: Vec<f64> = slopes
            .geometric_units(true)
            .into_iter()
            .map(power_of_two)
            .collect();
        let mut steepest = slopes.steepest(&units);
        let curvatures = slopes
            .second()
            .map(|(i, j, entry)| entry.abs() * units[i] * units[j]);
        let objective = curvatures.fold(steepest.pop().unwrap_or_default(), f64::max);
        let inverse = |size: f64| {
            if size.is_normal() {
                power_of_two(-digits(size))
            } else {
                1.0
            }
        };
        Self {
            objective: inverse(objective),
            rows: steepest.into_iter().map(inverse).collect(),
            units,
        }
    }

    /// For any other problem, given the `steepest` slope of each constraint and then of f.
    pub(super) fn moderating(units: Vec<f64>, steepest: &[f64]) -> Self {
        let factor = |&slope: &f64| {
            let factor = slope.clamp(LEAST_SLOPE, MOST_SLOPE) / slope;
            if factor.is_normal() { factor } else { 1.0 }
        };
        let mut rows: Vec<f64> = steepest.iter().map(factor).collect();
        Self {
            objective: rows.pop().unwrap_or(1.0),
            units,
            rows,
        }
    }

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.number("interior.weight", &mut self.objective);
        store.vector("interior.row_weights", &mut self.rows);
        store.added_later("interior.units", |store| {
            store.vector("interior.units", &mut self.units)
        });
        let mut factors = self.rows.iter().chain(&self.units);
        store.require(
            "interior.row_weights",
            factors.all(|&factor| factor > 0.0 && factor.is_finite()),
        );
    }
}
