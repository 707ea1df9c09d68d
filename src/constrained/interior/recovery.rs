//! How the filter method goes on when no step passes, when its scaling no longer fits, or when it rests on a saddle.
//!
//! The *restoration* takes the same steps on another problem: the least ½δ‖y‖² with c − s = δy, which is the
//! least squared violation. Since y is a variable of its own, a step may leave a curved constraint and come back.

use std::rc::Rc;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::filter::Filter;
use super::scaled::Linearization;
use super::state::{FIRST_MU, Interior, InteriorPhase, RestorationStart, Turn};
use crate::error::Abort;
use crate::linalg::vector::{dot, max_abs, norm, over, scaled, times};
use crate::point::Iterate;

/// The most restorations, new scalings and escapes from saddles in one run.
const MOST_RECOVERIES: usize = 12;

/// The k-th restoration leaves this share of the violation, to the power k.
const RESTORED_SHARE: f64 = 0.1;

/// One that ends short of that goal has still helped if it leaves only this share.
const ENOUGH: f64 = 0.9;

/// The largest multiplier at its start. Against that, the barrier's μ is the largest residual.
const FIRST_MULTIPLIER: f64 = 1e3;

/// It ends once μ has fallen to this share of its squares.
const LAST_MU: f64 = 1e-10;

/// A constraint has faded once its slopes are below this power of two, and its multiplier is above the inverse.
const FADED: f64 = 1.0 / 8192.0;

/// The way off a saddle has this length against the scales.
const ESCAPE: f64 = 0.1;

impl Interior<'_> {
    /// Enters the restoration, at a point where the line search has failed.
    pub(super) fn begin_restoration(&mut self) -> Turn {
        self.recoveries += 1;
        if self.recoveries > MOST_RECOVERIES {
            return Turn::GaveWay { is_close: false };
        }
        self.restoration = RestorationStart {
            violation: norm(&self.scaled.misses(&self.now)),
            mu: self.barrier.mu,
        };
        let residuals: Vec<f64> = self.now.residuals().collect();
        self.relaxation = max_abs(&residuals) / FIRST_MULTIPLIER;
        self.now.y = scaled(self.relaxation.recip(), &residuals);
        self.barrier.mu = max_abs(&residuals);
        self.barrier.centre(&self.now.v);
        (self.filter, self.linear) = (Filter::new(residuals.iter().map(|r| r.abs()).sum()), None);
        self.enter(InteriorPhase::Restoration);
        Turn::Moved
    }

    pub(super) fn restoration_iteration(
        &mut self,
        point: &mut Iterate<'_>,
        linear: Linearization,
    ) -> Result<Turn, Abort> {
        let left = norm(&self.scaled.misses(&self.now));
        let has_fallen_to = |share: f64| left <= share * self.restoration.violation;
        let (is_done, has_helped) = (
            has_fallen_to(RESTORED_SHARE.powi(self.recoveries as i32)),
            has_fallen_to(ENOUGH),
        );
        if !is_done {
            let gradient = linear.lagrangian_gradient(&self.now.y);
            let last = LAST_MU * left * left / self.relaxation;
            if self.lower_mu(&gradient, last) > 2.0 * last && self.step(point, &linear, gradient)? {
                return Ok(Turn::Moved);
            } else if !has_helped {
                return Ok(Turn::Blocked);
            }
        }
        self.barrier.mu = self.restoration.mu;
        self.enter(InteriorPhase::Restart);
        Ok(Turn::Moved)
    }

    /// Scales up the constraints whose slopes have faded since the start, as their multipliers show. Otherwise a
    /// limit such as eˣ ≥ 1e-12 would be lost in what δ and the filter allow.
    pub(super) fn rescale_faded(&mut self, point: &Iterate<'_>, linear: &mut Linearization) {
        let (size, now) = (self.scaled.size, &mut self.now);
        if max_abs(&now.y) < FADED.recip() || self.recoveries >= MOST_RECOVERIES {
            return;
        }
        let mut steepest = vec![0.0_f64; now.y.len()];
        for (i, _, slope) in linear.entries.outline(size).filter(|entry| entry.0 >= size) {
            steepest[i - size] = steepest[i - size].max(slope.abs());
        }
        let factor = |j: usize| match j.checked_sub(size) {
            Some(i)
                if j < self.scaled.before_cones()
                    && now.y[i].abs() * FADED > 1.0
                    && (f64::MIN_POSITIVE..FADED).contains(&steepest[i]) =>
            {
                FADED.recip()
            }
            _ => 1.0,
        };
        let factors: Vec<f64> = (0..now.v.len()).map(factor).collect();
        if max_abs(&factors) == 1.0 {
            return;
        }
        let rows = &factors[size..];
        (now.v, now.c, now.y) = (
            times(&now.v, &factors),
            times(&now.c, rows),
            over(&now.y, rows),
        );
        Rc::make_mut(&mut linear.entries).scale_rows(|i| factors[i]);
        self.scaled.scaling.rows = times(&self.scaled.scaling.rows, rows);
        self.scaled.scale_bounds(point);
        let mut barrier = self.scaled.barrier(self.barrier.mu);
        barrier.z = std::mem::take(&mut self.barrier.z);
        (barrier.z.iter_mut().zip(&barrier.faces))
            .for_each(|(z, face)| *z /= factors[face.variable]);
        (self.barrier, self.recoveries) = (barrier, self.recoveries + 1);
        self.filter.clear();
    }

    /// Moves along a direction of negative curvature from a stationary point, if the Lagrangian falls that way.
    /// The direction is random within that space, so that all of many like saddles are left at once.
    pub(super) fn leave_saddle(
        &mut self,
        point: &mut Iterate<'_>,
        linear: &Linearization,
    ) -> Result<bool, Abort> {
        let (size, zeros) = (self.scaled.size, vec![0.0; self.now.v.len()]);
        if self.recoveries >= MOST_RECOVERIES
            || self.newton(linear, &zeros, &zeros[size..]).is_none()
        {
            return Ok(false);
        }
        let mut rng = ChaCha8Rng::seed_from_u64(self.recoveries as u64);
        let scales = self.scaled.scales(point, self.now.x());
        let random = scales
            .iter()
            .map(|scale| scale * rng.random_range(-1.0..1.0));
        let Some(way) = self.scaled.lowest_part(random.collect(), &scales) else {
            return Ok(false);
        };
        let way = scaled(ESCAPE, &way);
        let (promise, mut next) = (0.5 * linear.curvature(&way), self.now.clone());
        for (j, change) in way.iter().enumerate() {
            next.v[j] = self.scaled.bounds.clamp(j, next.v[j] + change);
        }
        let lagrangian = |f: f64, c: &[f64]| f + dot(&self.now.y, c);
        let before = lagrangian(self.now.f, &self.now.c);
        let falls = promise < -f64::EPSILON.sqrt() * before.abs().max(1.0)
            && self.scaled.evaluate(point, &mut next)?
            && lagrangian(next.f, &next.c) - before < 0.5 * promise;
        if falls {
            (self.now, self.recoveries) = (next, self.recoveries + 1);
            self.barrier.mu = FIRST_MU.min(-promise);
            self.enter(InteriorPhase::Restart);
        }
        Ok(falls)
    }
}
