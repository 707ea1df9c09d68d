//! A line scan: what f does along a path, from its values alone: it falls, it rises, or it stays level.

use super::path::{Path, Sample};
use crate::error::Abort;
use crate::linalg::vector::max_abs;

/// The first step is at most this share of a variable's scale.
pub(super) const FIRST_STEP: f64 = 1.0 / 16.0;

/// Nearer than this share of a scale, it is for derivatives to find a lower point.
pub(super) const NEAREST: f64 = 1e-9;

/// A ray is followed for so many scales.
const RAY_REACH: f64 = 64.0;

/// A profile is followed for fewer, since each of its points is dear.
const PROFILE_REACH: f64 = 8.0;

/// Where f is level, steps grow by this factor. Past its reach a ray goes on by the square of that
/// while it falls, up to so many scales.
const STRIDE: f64 = 4.0;
const FARTHEST: f64 = 1e30;

/// Towards the point where a variable is 0, each step leaves this share of the distance. The walk passes that
/// point once only the share below is left.
const TOWARDS_ZERO: f64 = 0.125;
const LEFT_BEFORE_ZERO: f64 = 0.01;

/// The failures to find the profile after which it is lost. Each quarters the step.
const MOST_FAILURES: usize = 4;

/// On a negative power of t, each doubling gives a share of the last one's fall that is in this range.
const POWER_RATIOS: std::ops::Range<f64> = 0.03..0.95;

/// On a faster decay it is in this one. A profile that drops more abruptly has led into another basin.
const FADING_RATIOS: std::ops::Range<f64> = 1e-6..POWER_RATIOS.end;

/// The falls in a row that show a negative power, and those that show a faster decay.
const POWER_FALLS: usize = 5;
const FADING_FALLS: usize = 3;

/// A decay must make this share of its fall after the first step. That step alone may only have gone from x
/// down to the profile.
const LATER_SHARE: f64 = 1e-2;

/// A decay counts only over a distance of at least so many scales.
const LONG: f64 = 2.0;

/// f has settled once a doubling of t lowers it by less than this share, or x has grown by its inverse.
const SETTLED: f64 = 1e-6;

pub(super) enum Finding {
    /// A lower point.
    Lower(Vec<f64>),
    /// A lower point, in a `direction` along which f falls by less and less.
    Decays {
        direction: Vec<f64>,
        lower: Vec<f64>,
        has_settled: bool,
    },
    /// f is level in this direction, and rises as behind an asymptote in the other.
    Asymptote(Vec<f64>),
    /// f first rises at this |t|.
    Rises(f64),
    Level,
}

impl Path<'_, '_> {
    /// Looks to both sides, from t = ±`first`. Where H `is_nearly_flat`, f may be level in several directions.
    pub(super) fn scan(&mut self, first: f64, is_nearly_flat: bool) -> Result<Finding, Abort> {
        let mut rises = [None; 2];
        for (rise, t) in rises.iter_mut().zip([first, -first]) {
            *rise = self.walk(t)?;
            if let Some(lower) = self.lower() {
                return Ok(lower);
            }
        }
        for (rise, other) in [(rises[1], rises[0]), (rises[0], rises[1])] {
            if let Some(t) = rise.filter(|&t| is_nearly_flat || other != Some(-t)) {
                let direction = self.asymptote(t, other, is_nearly_flat)?;
                if let Some(finding) = self.lower().or(direction.map(Finding::Asymptote)) {
                    return Ok(finding);
                }
            }
        }
        let nearest = rises.into_iter().flatten().map(f64::abs).reduce(f64::min);
        Ok(nearest.map_or(Finding::Level, Finding::Rises))
    }

    /// Goes outwards from `first` until f rises, and returns the t at which it does. The steps double while f
    /// falls, and grow faster where it is level or x is far out. `None` if f is still no higher at the end of the reach.
    pub(super) fn walk(&mut self, first: f64) -> Result<Option<f64>, Abort> {
        let (size, zero) = (self.size, self.zero());
        let reach = RAY_REACH / size;
        // A variable that was thrown far is followed back to the size of the start.
        let thrown =
            self.point.x[self.point.fastest(self.direction)].abs() / self.point.start_size.max(1.0);
        let least_left = if self.is_ray() {
            thrown.recip().clamp(256.0 * f64::EPSILON, LEFT_BEFORE_ZERO)
        } else {
            LEFT_BEFORE_ZERO
        };
        // Variables that have only ever been rounding error have no scale to go by.
        let end = reach
            .max(self.point.farthest.max(1.0) / max_abs(self.direction) * f64::from(self.is_ray()));
        let (mut last, mut t, mut least, mut failures) = (0.0, first, self.point.value, 0);
        while failures < MOST_FAILURES && t != last && t.is_finite() {
            let Some(value) = self.value(t)? else {
                (t, failures) = (last + 0.25 * (t - last), failures + 1);
                continue;
            };
            let margin = self.margin(t) * (self.significant_at(least) / self.significant).min(1.0);
            if value > least + margin {
                return if last == 0.0 {
                    self.walk_in(t).map(Some)
                } else {
                    Ok(Some(t))
                };
            }
            let falls = value < least - margin && t.abs() * size < FARTHEST;
            let is_far = |sample: &Sample| {
                self.point.relative_size(&self.displacement_to(sample)) >= PROFILE_REACH
            };
            let has_gone_far =
                t.abs() >= end || (!self.is_ray() && self.samples.last().is_some_and(is_far));
            if (has_gone_far && !falls) || self.has_settled(t) {
                break;
            }
            let is_level = least >= self.point.value - margin && !falls;
            let stride = match t.abs() * size {
                scales if scales >= RAY_REACH && self.is_ray() => STRIDE * STRIDE,
                _ if is_level => STRIDE,
                _ => 2.0,
            };
            let mut next = t + (stride - 1.0) * t.abs().min(2.0 * (t - last).abs()).copysign(t);
            // A variable that has run away matters again only near 0, so the walk slows down there, and does not jump it.
            let left = 1.0 - t / zero;
            if left > least_left && 1.0 - next / zero < TOWARDS_ZERO * left {
                next = zero + TOWARDS_ZERO * (t - zero);
            } else if last / zero < 1.0 && left <= least_left {
                next = stride * t;
            }
            (last, t, least) = (t, next, least.min(value));
        }
        Ok(None)
    }

    /// Shortens a step at which f has risen, until f is level at two in a row.
    fn walk_in(&mut self, mut risen: f64) -> Result<f64, Abort> {
        let shortest = (FIRST_STEP.powi(2) * risen.abs()).min(NEAREST / self.size);
        let (mut t, mut level) = (risen, 0);
        while level < 2 && t.abs() > shortest {
            t /= 4.0;
            match self.value(t)? {
                Some(value) if value > self.point.value + self.significant => risen = t,
                Some(_) => level += 1,
                None => break,
            }
        }
        Ok(risen)
    }

    /// The point to go on from, if any is lower. Where f never rose again, that is the last one
    /// before it levels off: where f is level the derivatives say nothing.
    pub(super) fn lower(&self) -> Option<Finding> {
        let is_lower = |s: &&Sample| s.value < self.point.value - self.margin(s.t);
        let best = self
            .samples
            .iter()
            .filter(is_lower)
            .min_by(|a, b| a.value.total_cmp(&b.value))?;
        if let Some(direction) = self.power_tail(best.t).or_else(|| self.fading_tail(best.t)) {
            return Some(Finding::Decays {
                direction,
                lower: self.place(best),
                has_settled: self.has_settled(best.t),
            });
        }
        let side = self.side(best.t);
        let levels = side
            .iter()
            .rev()
            .take_while(|s| s.value - best.value <= SETTLED * best.value.abs())
            .count();
        let before = side.iter().rev().nth(levels).copied().filter(is_lower);
        let first = || {
            side.iter()
                .copied()
                .find(|s| s.value <= best.value + self.significant)
        };
        let chosen = before.or_else(first).filter(|s| levels > 1 && is_lower(s));
        Some(Finding::Lower(self.place(chosen.unwrap_or(best))))
    }

    /// The fall of f in an e-fold of t between each two samples on the side of `t`, and the second.
    fn falls(&self, t: f64) -> Vec<(f64, &Sample)> {
        let side = self.side(t);
        let pairs = side[1..].iter().zip(side.iter().skip(2));
        pairs
            .map(|(a, b)| ((a.value - b.value) / (b.t / a.t).ln(), *b))
            .collect()
    }

    /// The displacement on the side of `t`, if f has fallen along it as a negative power of t.
    fn power_tail(&self, t: f64) -> Option<Vec<f64>> {
        let is_power = |pair: &[(f64, &Sample)]| {
            pair[1].0 > 0.0 && POWER_RATIOS.contains(&(pair[1].0 / pair[0].0))
        };
        let falls = self.falls(t);
        let run = falls
            .windows(POWER_FALLS)
            .rev()
            .find(|run| run.windows(2).all(is_power))?;
        let last = run[POWER_FALLS - 1].1;
        let direction = self.displacement_to(last);
        let is_long = self.point.relative_size(&direction) >= LONG;
        // A valley's corrections can wander far along a symmetry, while they only settle on a minimum.
        let has_led = (last.t * self.size).abs() >= LONG;
        (is_long && (self.is_ray() || has_led || self.is_gradual(last))).then_some(direction)
    }

    /// Whether enough of the fall to a sample came after the first step.
    fn is_gradual(&self, last: &Sample) -> bool {
        self.side(last.t)[1].value - last.value >= LATER_SHARE * (self.point.value - last.value)
    }

    /// The displacement on the side of `t`, if f has fallen along a valley by less and less, and never risen.
    fn fading_tail(&self, t: f64) -> Option<Vec<f64>> {
        let fades = |pair: &[(f64, &Sample)]| {
            pair[0].0 > 0.0 && FADING_RATIOS.contains(&(pair[1].0 / pair[0].0))
        };
        let falls = (!self.is_ray()).then(|| self.falls(t))?;
        let first = falls
            .windows(FADING_FALLS)
            .position(|run| run.windows(2).all(fades))?;
        let (_, last) = falls[first + FADING_FALLS..].last()?;
        // Where f has a symmetry, corrections wander for a few scales while the leader hardly moves.
        let direction = self.displacement_to(last);
        let is_long = (last.t * self.size).abs() >= LONG
            || self.point.relative_size(&direction) >= PROFILE_REACH;
        let has_stayed_low = last.value <= self.lowest() + self.margin(last.t);
        (self.is_gradual(last) && is_long && has_stayed_low).then_some(direction)
    }

    /// Whether f has all but stopped falling along a valley, as a negative power of t.
    fn has_settled(&self, t: f64) -> bool {
        // Where f tends to 0, no fall is a small share of it.
        let is_slight = |(fall, sample): &(f64, &Sample)| {
            *fall >= 0.0
                && (*fall <= SETTLED * sample.value.abs()
                    || SETTLED * (sample.t * self.size).abs() >= 1.0)
        };
        !self.is_ray()
            && self.falls(t).last().is_some_and(is_slight)
            && self.power_tail(t).is_some()
    }
}
