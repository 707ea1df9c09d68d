//! Tells an asymptote from a line of minima, by how f rises where the level part of a path ends.
//!
//! Beside a line of minima, the height h of the rise is a power p of the distance from where it begins. Seen from
//! far out on an asymptote, as on e⁻ˣ or 1/x, the rise has no beginning and is steeper than any power: h^(1/p) is
//! convex for every p. In the paper's terms, Lδ is (p − 2)/(p − 1) on the first, and at least 1 on the second.
//! The rise can be read however deep in rounding the point itself lies.

use super::path::{Path, Sample};
use super::scan::NEAREST;
use crate::error::Abort;
use crate::linalg::vector::scaled;
use crate::oracle::Structure;

/// A rise is measured at this many times the least change of f that counts.
const HEIGHT: f64 = 16384.0;

/// Its height may grow by at most this factor over the stretch that is measured.
const MOST_GROWTH: f64 = 1024.0;

/// The steps that may be spent on finding that stretch.
const MOST_DOUBLINGS: usize = 16;
const MOST_BISECTIONS: usize = 48;

/// The share of the distance to 0 that stops just short of it, whatever the rounding.
const BEFORE_ZERO: f64 = 1.0 - 256.0 * f64::EPSILON;

/// A ray that leaves a curved valley rises with this order.
const QUARTIC: f64 = 4.0;

/// A rise steeper than this power is not that of a piecewise loss.
const STEEP: f64 = 9.0;

/// One steeper than this power is not that of any likely minimum. The gentlest asymptote, a normal tail, still passes it.
const SHEER: f64 = 24.0;

/// Where f rises on both sides, the higher part of a rise must also have this order as seen from x.
const SHEER_FROM_X: f64 = 16.0;

/// The other side is open if f is still low at this many times the distance of the rise.
const OPEN: f64 = 8.0;

/// Corrections have undone a rise once this share of it is left.
const RELAXED: f64 = 1e-2;

/// Three points of a rise, at equal steps in t.
struct Rise {
    /// The t of the middle one.
    middle: f64,
    /// From x, along the variable that would run away.
    distances: [f64; 3],
    heights: [f64; 3],
}

impl Rise {
    /// Whether it is steeper than a power, against t and against the distance. On a ray those agree.
    fn is_steeper(&self, order: f64) -> [bool; 2] {
        let ([a, b, c], [x, y, z]) = (
            self.heights.map(|height| height.powf(order.recip())),
            self.distances,
        );
        [c - b > b - a, (c - b) / (z - y) > (b - a) / (y - x)]
    }

    fn is_beyond_order(&self, order: f64) -> bool {
        self.heights.is_sorted()
            && self.is_steeper(QUARTIC)[0]
            && self.is_steeper(order).contains(&true)
    }

    fn order_from_x(&self) -> f64 {
        (self.heights[2] / self.heights[1]).ln() / (self.distances[2] / self.distances[1]).ln()
    }
}

impl Path<'_, '_> {
    /// The direction away from the rise that begins at `t`, if that is steeper than any power. f rises at `other` on the
    /// other side.
    pub(super) fn asymptote(
        &mut self,
        t: f64,
        other: Option<f64>,
        is_nearly_flat: bool,
    ) -> Result<Option<Vec<f64>>, Abort> {
        let direction = match self.last_level(-t).map(|last| self.displacement_to(last)) {
            _ if self.is_ray() => scaled(-t.signum(), self.direction),
            Some(direction) if self.point.relative_size(&direction) >= 1.0 => direction,
            _ => return Ok(None),
        };
        let runner = self.point.fastest(&direction);
        let Some(rise) = self
            .measure_rise(t, HEIGHT, runner)?
            .filter(|rise| rise.is_beyond_order(STEEP))
        else {
            return Ok(None);
        };
        let open = (OPEN * rise.distances[1]).max(self.point.local_scale(runner));

        // Where H is nearly flat, a ray is not true enough to stay level for long.
        let low = if is_nearly_flat {
            self.lowest() + rise.heights[1]
        } else {
            self.point.value + self.significant
        };
        // An f that overflows far out has not risen there.
        let is_low = |value: f64| value < low || value == f64::INFINITY;
        let is_asymptote = if !self.is_ray() {
            direction[runner].abs() >= open || (other.is_none() && rise.is_beyond_order(SHEER))
        } else if other.is_none()
            || self
                .value((open / direction[runner]).copysign(-t))?
                .is_some_and(is_low)
        {
            true
        } else {
            // Where several variables run away together, a ray may cross their narrow cone.
            let is_sheer =
                |rise: Rise| rise.is_beyond_order(SHEER) && rise.order_from_x() > SHEER_FROM_X;
            is_nearly_flat
                && self
                    .measure_rise(t, HEIGHT * MOST_GROWTH, runner)?
                    .is_some_and(is_sheer)
        };
        Ok((is_asymptote && !self.is_beside_profile(&rise, runner)?).then_some(direction))
    }

    /// Whether a ray meets the rise only because it misses the profile, by an error in the
    /// other variables. f has then never fallen along it. A ray of minima of a/b has such a rise near 0,
    /// and c·e^(−dt) has one in d while c is not quite 0.
    fn is_beside_profile(&mut self, rise: &Rise, runner: usize) -> Result<bool, Abort> {
        if !self.is_ray() || self.point.oracle.structure() == Structure::Convex {
            return Ok(false);
        }
        let low = self.lowest() + RELAXED * rise.heights[1];
        Ok(self.relaxed(rise.middle, runner, low)? <= low)
    }

    /// The last sample on the side of `t` before f rises.
    fn last_level(&self, t: f64) -> Option<&Sample> {
        let is_level = |s: &&Sample| s.value <= self.point.value + self.margin(s.t);
        self.side(t).into_iter().skip(1).take_while(is_level).last()
    }

    /// The rise at `near`, at `far`, and as far again; or halfway, if that is past a pole.
    fn three_points(&mut self, near: f64, far: f64, runner: usize) -> Result<Option<Rise>, Abort> {
        let (lowest, beyond, zero) = (self.lowest(), 2.0 * far - near, self.zero());
        let may_go_on = !(far / zero < 1.0 && beyond / zero >= 1.0);
        let rises_on = may_go_on
            && self.value(beyond)?.is_some_and(|there| {
                there.is_finite() && Some(there) > self.sample(far).map(|s| s.value)
            });
        let steps = if rises_on {
            [near, far, beyond]
        } else {
            [near, 0.5 * (near + far), far]
        };
        self.value(steps[1])?;
        let [Some(a), Some(b), Some(c)] = steps.map(|t| self.sample(t)) else {
            return Ok(None);
        };
        let distances = [a, b, c].map(|sample| self.displacement_to(sample)[runner].abs());
        Ok(Some(Rise {
            middle: steps[1],
            distances,
            heights: [a, b, c].map(|sample| sample.value - lowest),
        }))
    }

    /// The rise that begins at `t`, at about `height` times the least change of f that counts.
    fn measure_rise(&mut self, t: f64, height: f64, runner: usize) -> Result<Option<Rise>, Abort> {
        let (lowest, mut level) = (
            self.lowest(),
            height * (self.significant + self.rounding_at(t)),
        );
        let nearest = NEAREST / self.size;
        for trial in 0..2 * MOST_BISECTIONS {
            let side = self.side(t);
            let next = match side
                .iter()
                .position(|sample| sample.value - lowest >= level)
            {
                None if trial % MOST_BISECTIONS < MOST_DOUBLINGS => {
                    // A rise may end in a pole where a variable is 0.
                    let (last, pole) = (side[side.len() - 1].t, BEFORE_ZERO * self.zero());
                    if (0.5..1.0).contains(&(last / pole)) {
                        pole
                    } else {
                        2.0 * last
                    }
                }
                Some(k) if k > 0 && side[k].t.abs() >= nearest => {
                    let [(near, a), (far, b)] =
                        [side[k - 1], side[k]].map(|s| (s.t, s.value - lowest));
                    if b <= MOST_GROWTH * a {
                        // A rise that has hardly grown over the stretch is a jump.
                        return if b > 1.5 * a {
                            self.three_points(near, far, runner)
                        } else {
                            Ok(None)
                        };
                    }
                    // Where f rounds to exactly its lowest value, its first step up shows how coarsely.
                    if trial == MOST_BISECTIONS {
                        level = height * b;
                    }
                    0.5 * (near + far)
                }
                _ => break,
            };
            if self.value(next)?.is_none() {
                break;
            }
        }
        Ok(None)
    }
}
