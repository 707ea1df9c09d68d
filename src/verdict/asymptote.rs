//! Tells an asymptote from a line of minima, by the wall at the end of the level ground.
//!
//! If the wall's height h is a power p of the distance from its foot, the level part is made of
//! minima. The wall of an asymptote has no foot, and is steeper than any power: h^(1/p) is convex
//! for every p. In the paper's terms, Lδ is (p − 2)/(p − 1) on the first, and at least 1 on the
//! second. On the wall it can be read however deep in rounding the point itself lies.

use super::path::{Path, Station, fastest, relative_size};
use super::scan::NEAREST;
use crate::error::Error;
use crate::linalg::vector::scaled;
use crate::oracle::Structure;

/// A wall is measured at this many times the least change of f that counts, over a stretch in
/// which its height grows by at most the second factor.
const HEIGHT: (f64, f64) = (16384.0, 1024.0);
const MOST_DOUBLINGS: usize = 16;
const MOST_BISECTIONS: usize = 48;

/// The share of the way to 0 that stops just short of it, whatever the rounding.
const BEFORE_ZERO: f64 = 1.0 - 256.0 * f64::EPSILON;

/// Orders that a wall is steeper than. The first is that of a ray that leaves a curved valley, and
/// the second is beyond any hinge. The third is beyond any minimum, and the gentlest asymptote, a
/// normal tail, still passes it.
const QUARTIC: f64 = 4.0;
const STEEP: f64 = 9.0;
const SHEER: f64 = 24.0;

/// Between two walls, the higher part of one must also be this steep as seen from x.
const SHEER_FROM_X: f64 = 16.0;

/// The other way is open if f is still low at this many times the distance of the wall.
const OPEN: f64 = 8.0;

/// A wall is gone once this share of it is left.
const RELAXED: f64 = 1e-2;

/// Three points of a wall, at equal steps in t.
struct Wall {
    /// The t of the middle one.
    middle: f64,
    /// From x, along the variable that would run off.
    distances: [f64; 3],
    heights: [f64; 3],
}

impl Wall {
    /// Whether it is steeper than a power, against t and against the distance. On a ray those agree.
    fn is_steeper(&self, order: f64) -> [bool; 2] {
        let ([a, b, c], [x, y, z]) = (
            self.heights.map(|height| height.powf(order.recip())),
            self.distances,
        );
        [c - b > b - a, (c - b) / (z - y) > (b - a) / (y - x)]
    }

    fn has_no_foot(&self, order: f64) -> bool {
        self.heights.is_sorted()
            && self.is_steeper(QUARTIC)[0]
            && self.is_steeper(order).contains(&true)
    }

    fn order_from_x(&self) -> f64 {
        (self.heights[2] / self.heights[1]).ln() / (self.distances[2] / self.distances[1]).ln()
    }
}

impl Path<'_, '_> {
    /// The way away from the wall that begins at `t`, if that has no foot. f rises at `other` on the
    /// other side.
    pub(super) fn asymptote(
        &mut self,
        t: f64,
        other: Option<f64>,
        has_faded: bool,
    ) -> Result<Option<Vec<f64>>, Error> {
        let way = match self.last_level(-t).map(|last| self.way_to(last)) {
            _ if self.is_ray() => scaled(-t.signum(), self.direction),
            Some(way) if relative_size(self.point, &way) >= 1.0 => way,
            _ => return Ok(None),
        };
        let runner = fastest(self.point, &way);
        let Some(wall) = self
            .wall(t, HEIGHT.0, runner)?
            .filter(|wall| wall.has_no_foot(STEEP))
        else {
            return Ok(None);
        };
        let open = (OPEN * wall.distances[1]).max(self.point.local_length(runner));

        // Where curvature has faded, a ray is not true enough to stay level for long.
        let low = if has_faded {
            self.lowest() + wall.heights[1]
        } else {
            self.point.value + self.significant
        };
        // An f that overflows far out has not risen there.
        let is_low = |value: f64| value < low || value == f64::INFINITY;
        let is_asymptote = if !self.is_ray() {
            way[runner].abs() >= open || (other.is_none() && wall.has_no_foot(SHEER))
        } else if other.is_none()
            || self
                .value((open / way[runner]).copysign(-t))?
                .is_some_and(is_low)
        {
            true
        } else {
            // Where several variables run off together, a ray may cross their narrow cone.
            let is_sheer =
                |wall: Wall| wall.has_no_foot(SHEER) && wall.order_from_x() > SHEER_FROM_X;
            has_faded
                && self
                    .wall(t, HEIGHT.0 * HEIGHT.1, runner)?
                    .is_some_and(is_sheer)
        };
        Ok((is_asymptote && !self.is_beside_floor(&wall, runner)?).then_some(way))
    }

    /// Whether a ray meets the wall only because it misses the floor of its valley, by an error in the
    /// other variables. f has then never fallen along it. A ray of minima of a/b has such a wall near 0,
    /// and c·e^(−dt) has one in d while c is not quite 0.
    fn is_beside_floor(&mut self, wall: &Wall, runner: usize) -> Result<bool, Error> {
        if !self.is_ray() || self.point.oracle.structure() == Structure::Convex {
            return Ok(false);
        }
        let low = self.lowest() + RELAXED * wall.heights[1];
        Ok(self.relaxed(wall.middle, runner, low)? <= low)
    }

    /// The last station on the side of `t` before f rises.
    fn last_level(&self, t: f64) -> Option<&Station> {
        let is_level = |s: &&Station| s.value <= self.point.value + self.margin(s.t);
        self.side(t).into_iter().skip(1).take_while(is_level).last()
    }

    /// The wall at `near`, at `far`, and as far again; or halfway, if that is past a pole.
    fn three_points(&mut self, near: f64, far: f64, runner: usize) -> Result<Option<Wall>, Error> {
        let (foot, beyond, zero) = (self.lowest(), 2.0 * far - near, self.zero());
        let may_go_on = !(far / zero < 1.0 && beyond / zero >= 1.0);
        let rises_on = may_go_on
            && self.value(beyond)?.is_some_and(|there| {
                there.is_finite() && Some(there) > self.station(far).map(|s| s.value)
            });
        let steps = if rises_on {
            [near, far, beyond]
        } else {
            [near, 0.5 * (near + far), far]
        };
        self.value(steps[1])?;
        let [Some(a), Some(b), Some(c)] = steps.map(|t| self.station(t)) else {
            return Ok(None);
        };
        let distances = [a, b, c].map(|station| self.way_to(station)[runner].abs());
        Ok(Some(Wall {
            middle: steps[1],
            distances,
            heights: [a, b, c].map(|station| station.value - foot),
        }))
    }

    /// The wall that begins at `t`, at about `height` times the least change of f that counts.
    fn wall(&mut self, t: f64, height: f64, runner: usize) -> Result<Option<Wall>, Error> {
        let (foot, mut level) = (
            self.lowest(),
            height * (self.significant + self.rounding_at(t)),
        );
        let nearest = NEAREST / self.size;
        for trial in 0..2 * MOST_BISECTIONS {
            let side = self.side(t);
            let next = match side
                .iter()
                .position(|station| station.value - foot >= level)
            {
                None if trial % MOST_BISECTIONS < MOST_DOUBLINGS => {
                    // A wall may end in a pole where a variable is 0.
                    let (last, pole) = (side[side.len() - 1].t, BEFORE_ZERO * self.zero());
                    if (0.5..1.0).contains(&(last / pole)) {
                        pole
                    } else {
                        2.0 * last
                    }
                }
                Some(k) if k > 0 && side[k].t.abs() >= nearest => {
                    let [(near, a), (far, b)] =
                        [side[k - 1], side[k]].map(|s| (s.t, s.value - foot));
                    if b <= HEIGHT.1 * a {
                        return if b > 1.5 * a {
                            self.three_points(near, far, runner)
                        } else {
                            Ok(None)
                        };
                    }
                    // Where f rounds to exactly its foot, its first step up shows how coarsely.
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
