//! Poles: f can fall without end while x stays finite, until `f64` has no number nearer.
//!
//! The evidence lies behind the run. If f has fallen by equal amounts or more in each of several
//! stages towards the point, it does not level off there.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::runaway::unbounded_along;
use crate::error::Abort;
use crate::point::Iterate;
use crate::report::Stop;

/// The distances from a pole at which f is read, in units of the variable's resolution. The run
/// stops some units short of it, and each stage is so long that those do not count.
const DISTANCES: [f64; 5] = [1e3, 8e3, 64e3, 512e3, 4096e3];

/// The shares of its displacement from the start by which a variable is taken back.
const STAGES: [f64; 5] = [0.0, 0.1, 0.2, 0.3, 0.4];

/// f must not have turned up again at this many times that displacement further on, as a wide parabola would.
const BEYOND: f64 = 10.0;

/// A stage's fall counts as undiminished from this share of the one before. |x|ᵖ fails it from
/// p = 0.05 on.
const UNDIMINISHED: f64 = 0.9;

/// A variable at this share of its scale has a pole at 0 if it has any.
const AT_ZERO: f64 = 1e-9;

/// A well is too narrow for `f64` if this relative change of x takes back the share below of f's fall.
const NARROW_STEP: f64 = 1e-13;
const NARROW_RISE: f64 = 1e-2;

/// The variables that are tried, the likeliest first.
const MOST_SUSPECTS: usize = 4;

/// The ending for a run that cannot go on because it has reached a pole of f, if it has.
pub(super) fn pole(
    point: &mut Iterate<'_>,
    gradient: &[f64],
    rng: &mut ChaCha8Rng,
) -> Result<Option<Stop>, Abort> {
    let x = point.x.clone();
    let has_vanished = |point: &Iterate<'_>, i: usize| x[i].abs() < AT_ZERO * point.scale(i);
    let resolutions: Vec<f64> = (0..x.len())
        .map(|i| {
            x[i].abs()
                * if has_vanished(point, i) {
                    1.0
                } else {
                    f64::EPSILON
                }
        })
        .collect();
    // Beside a pole, one unit of the resolution changes f by a visible share of its fall.
    let least = AT_ZERO.sqrt() * point.decrease();
    for i in suspects(x.len(), least, |i| gradient[i] * resolutions[i]) {
        let is_finite_at_zero = has_vanished(point, i) && value_at(point, i, 0.0)?.is_finite();
        for side in [1.0, -1.0].into_iter().filter(|_| !is_finite_at_zero) {
            let places = DISTANCES.map(|distance| x[i] + side * distance * resolutions[i]);
            if steady_ratio(point, i, places)?.is_some() {
                return Ok(Some(running(point, i, -side)));
            }
        }
    }
    // A variance that is written as eˢ has its pole at s = −∞. The well around it then closes to
    // nothing, long before s is large.
    if !is_in_narrow_well(point, rng)? {
        return Ok(None);
    }
    let origin = point.origin.clone();
    let travelled = |i: usize| (x[i] - origin[i]) / origin[i].abs().max(1.0);
    for i in suspects(x.len(), 1.0, travelled) {
        let place = |share: f64| x[i] + share * (origin[i] - x[i]);
        let ratio = steady_ratio(point, i, STAGES.map(place))?;
        let is_linear = ratio.is_some_and(|ratio| ratio * UNDIMINISHED < 1.0);
        let beyond = value_at(point, i, place(-BEYOND))?;
        if is_linear && (beyond < point.value || !beyond.is_finite()) {
            return Ok(Some(running(point, i, x[i] - origin[i])));
        }
    }
    Ok(None)
}

/// The variables of the largest `weight` from `least` up. A NaN counts as infinite.
fn suspects(size: usize, least: f64, weight: impl Fn(usize) -> f64) -> Vec<usize> {
    let weight = |i: usize| weight(i).abs().min(f64::INFINITY);
    let mut suspects: Vec<usize> = (0..size).filter(|&i| weight(i) > least).collect();
    suspects.sort_by(|&i, &j| weight(j).total_cmp(&weight(i)));
    suspects.truncate(MOST_SUSPECTS);
    suspects
}

fn value_at(point: &mut Iterate<'_>, i: usize, place: f64) -> Result<f64, Abort> {
    let mut x = point.x.clone();
    x[i] = place;
    Ok(point.try_point(&x)?.unwrap_or(point.value))
}

/// The factor by which f's fall grows from stage to stage, as variable `i` comes through these `places`
/// from the last to the first. `None` if the fall diminishes, or keeps to no law.
fn steady_ratio(point: &mut Iterate<'_>, i: usize, places: [f64; 5]) -> Result<Option<f64>, Abort> {
    let mut values = [0.0; 5];
    for (value, place) in values.iter_mut().zip(places) {
        *value = value_at(point, i, place)?;
    }
    let falls: Vec<f64> = values.windows(2).map(|pair| pair[1] - pair[0]).collect();
    // A logarithm or a power keeps one ratio from stage to stage. Chaos does not.
    let ratios: Vec<f64> = falls.windows(2).map(|pair| pair[0] / pair[1]).collect();
    let is_steady =
        |ratio: &f64| (UNDIMINISHED..UNDIMINISHED.recip()).contains(&(ratio / ratios[0]));
    let has_fallen = values[0] >= point.value && falls[0] > 0.0;
    Ok(
        (has_fallen && ratios[0] >= UNDIMINISHED && ratios.iter().all(is_steady))
            .then_some(ratios[0]),
    )
}

fn is_in_narrow_well(point: &mut Iterate<'_>, rng: &mut ChaCha8Rng) -> Result<bool, Abort> {
    let rim = point.value + NARROW_RISE * point.decrease();
    let entry = |i: usize| {
        let size = if point.x[i] == 0.0 {
            point.scale(i)
        } else {
            point.x[i]
        };
        size * rng.random_range(0.5..1.0)
    };
    let direction: Vec<f64> = (0..point.x.len()).map(entry).collect();
    for t in [NARROW_STEP, -NARROW_STEP] {
        if point.decrease() == 0.0
            || !point
                .try_along(t, &direction)?
                .is_some_and(|value| value > rim)
        {
            return Ok(false);
        }
    }
    Ok(true)
}

fn running(point: &Iterate<'_>, i: usize, sign: f64) -> Stop {
    let direction: Vec<f64> = (0..point.x.len())
        .map(|j| sign * f64::from(i == j))
        .collect();
    unbounded_along(point, &direction)
}
