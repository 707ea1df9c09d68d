//! An iteration of the monotone phase: lower μ if its barrier problem is solved, polish near the end, and else step.

use super::conclusion::{Polished, accept_as_it_is};
use super::scaled::Linearization;
use super::state::{Interior, InteriorPhase, Turn};
use crate::error::Abort;
use crate::linalg::vector::{all_finite, largest, max_abs};
use crate::point::Iterate;

// The end.

/// At the last μ the barrier raises f by this share, but that μ lies between the two below.
const LAST_RISE: f64 = 2e-13;
const LEAST_MU: f64 = 1e-18;
const MOST_LAST_MU: f64 = 1e-12;

/// A solution is polished from this μ on, once the barrier raises f by less than the share below.
const POLISHED_FROM: f64 = 2e-4;
const CLEAR_RISE: f64 = 1e-2;

/// A point is close to feasible below this violation, and to stationary below this μ.
const CLOSE: f64 = 2e-6;

/// The method gives way at an x of this many times its size at the start.
const FAR: f64 = 1e20;

// The fall of μ.

/// A barrier problem is solved once its error is this many times μ.
const SOLVED: f64 = 10.0;

/// The Lagrangian's gradient and the residuals carry this much rounding, against the largest multiplier and variable.
const RESIDUAL_ROUNDING: f64 = 1e-13;

/// Multipliers count as large, and scale the error, from this mean size on.
const LARGE_MULTIPLIER: f64 = 100.0;

/// It is as solved as rounding allows after so many feasible steps that leave φ as it is.
const MOST_STILL: usize = 3;

/// μ falls by at most this factor at once. It goes straight to the last from within the factor below.
const STRIDE: f64 = 1e-4;
const NEARLY_LAST: f64 = 10.0;

/// A search is blocked if the error has not halved in so many iterations.
const MOST_IDLE: usize = 300;

/// It is blocked too after so many steps in a row that change the violation by less than the share below.
const MOST_JAMMED: usize = 10;
const JAMMED: f64 = 0.01;

impl Interior<'_> {
    pub(super) fn monotone_iteration(
        &mut self,
        point: &mut Iterate<'_>,
        mut linear: Linearization,
        tolerance: f64,
    ) -> Result<Turn, Abort> {
        let gave_way = |is_close: bool| Ok(Turn::GaveWay { is_close });
        self.rescale_faded(point, &mut linear);
        let gradient = linear.lagrangian_gradient(&self.now.y);
        let unit = self.now.f.abs().max(1e-2) / self.barrier.degree();
        let last = (LAST_RISE * unit).clamp(LEAST_MU, MOST_LAST_MU);
        let solved = self.lower_mu(&gradient, last);
        let is_last = solved <= 2.0 * last;
        if solved <= POLISHED_FROM.min(CLEAR_RISE * unit) || is_last {
            let mut polished = self.polish(point, tolerance)?;
            if is_last && polished.is_none() {
                polished =
                    accept_as_it_is(&mut self.scaled, point, &self.now, &self.barrier, tolerance)?;
            }
            match polished {
                Some(Polished {
                    at,
                    minimum: Some(minimum),
                }) => {
                    self.now = at;
                    return Ok(Turn::Solved(minimum));
                }
                _ if !is_last => (),
                _ if self.leave_saddle(point, &linear)? => return Ok(Turn::Moved),
                stationary => {
                    if let Some(polished) = stationary {
                        self.now = polished.at;
                    }
                    return gave_way(true);
                }
            }
        }
        if !all_finite(&gradient) || max_abs(self.now.x()) > FAR * point.start_size.max(1.0) {
            gave_way(false)
        } else if self.step(point, &linear, gradient)? {
            Ok(Turn::Moved)
        } else if self.is_close_to_feasible() || !self.scaled.set(&linear, &[]) {
            gave_way(self.barrier.mu <= CLOSE)
        } else {
            Ok(self.begin_restoration())
        }
    }

    /// Takes a step, given the Lagrangian's `gradient`. Returns whether one has passed the filter.
    pub(super) fn step(
        &mut self,
        point: &mut Iterate<'_>,
        linear: &Linearization,
        gradient: Vec<f64>,
    ) -> Result<bool, Abort> {
        if self.idle > MOST_IDLE || self.jammed >= MOST_JAMMED {
            return Ok(false);
        }
        let Some((mut next, dual_step)) = self.search(point, linear, gradient)? else {
            return Ok(false);
        };
        self.barrier.advance(&dual_step, &next.v);
        let weight = self.objective_weight();
        self.linear = Some(self.scaled.linearize_with(point, &mut next, weight)?);
        let is_jammed = !self.is_close_to_feasible() && self.phase == InteriorPhase::Monotone && {
            let [before, after] = [&self.now, &next].map(|at| self.violation(at));
            (after - before).abs() < JAMMED * before
        };
        (self.now, self.jammed) = (next, (self.jammed + 1) * usize::from(is_jammed));
        Ok(true)
    }

    /// Makes δ follow μ. The restoration keeps its own.
    fn relax(&mut self) {
        if self.phase != InteriorPhase::Restoration {
            self.relaxation = self.barrier.relaxation(max_abs(&self.now.y));
        }
    }

    pub(super) fn is_close_to_feasible(&self) -> bool {
        let is_small =
            |(residual, c): (f64, &f64)| residual.abs() <= CLOSE + RESIDUAL_ROUNDING * c.abs();
        self.residuals(&self.now).zip(&self.now.c).all(is_small)
    }

    /// Lowers μ past every barrier problem that is solved, down to the `last`, and returns the least such μ.
    pub(super) fn lower_mu(&mut self, gradient: &[f64], last: f64) -> f64 {
        self.relax();
        let violation = largest(self.residuals(&self.now).map(f64::abs));
        let gradient = self.dual_residuals(gradient.to_vec());
        let Self { barrier, now, .. } = self;
        let largeness = |lists: &[&[f64]]| {
            let entries = lists.iter().copied().flatten();
            let (sum, count) =
                entries.fold((0.0, 0.0), |(sum, count), y| (sum + y.abs(), count + 1.0));
            (sum / count / LARGE_MULTIPLIER).max(1.0)
        };
        let beyond_rounding =
            |error: f64, sizes: &[f64]| error - RESIDUAL_ROUNDING * max_abs(sizes).clamp(1.0, 1e3);
        let error = beyond_rounding(
            max_abs(&gradient) / largeness(&[&now.y, &barrier.z]),
            &now.y,
        )
        .max(beyond_rounding(violation, &now.v));
        let (unit, mut solved) = (largeness(&[&barrier.z]), f64::INFINITY);
        let whole = error.max(barrier.centrality_error(&now.v) / unit);
        (self.least_error, self.idle) = if whole < 0.5 * self.least_error {
            (whole, 0)
        } else {
            (self.least_error, self.idle + 1)
        };

        while solved > 2.0 * last
            && (self.still >= MOST_STILL
                || error.max(barrier.centrality_error(&now.v) / unit) <= SOLVED * barrier.mu)
        {
            (solved, self.least_error, self.idle) = (barrier.mu, f64::INFINITY, 0);
            // Wächter and Biegler's rule: linear at first, and then superlinear.
            let next = (0.2 * solved).min(solved.powf(1.5)).max(STRIDE * solved);
            // A last short stride would cost as many iterations as a long one.
            barrier.mu = if next < NEARLY_LAST * last {
                last
            } else {
                next
            };
            self.still = 0;
            self.filter.clear();
        }
        self.relax();
        solved
    }
}
