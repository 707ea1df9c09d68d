//! One primal–dual iteration: lower μ if its problem is solved, polish near the end, and else take a step.

use std::rc::Rc;

use super::barrier::Barrier;
use super::filter::Filter;
use super::polish::{ActiveSet, Polished, accept_as_it_is, polish};
use super::scaled::{Estimate, Linearization, PrimalDual, Scaled};
use crate::checkpoint::Store;
use crate::error::Abort;
use crate::linalg::vector::{all_finite, largest, max_abs};
use crate::oracle::Kinks;
use crate::point::Iterate;
use crate::problem::{ConstraintDerivatives, Functions};
use crate::report::Stop;
use crate::runtime::cost::{MultiplyAdds, ThinIterations};

const FIRST_MU: f64 = 0.1;

/// The last μ lies in this range, where the barrier raises f by the share below.
const LAST_MU: (f64, f64) = (1e-18, 1e-12);
const LAST_RISE: f64 = 2e-13;

/// A solution is polished from this μ on, once the barrier raises f by less than the share below.
const POLISHED_FROM: f64 = 2e-4;
const CLEAR_RISE: f64 = 1e-2;

/// The forces and the residuals carry this much rounding, against the largest multiplier and variable.
const RESIDUAL_ROUNDING: f64 = 1e-13;

/// μ falls by at most this factor at once, or to the last from within the second.
const STRIDE: f64 = 1e-4;
const NEARLY_LAST: f64 = 10.0;

/// A barrier problem is solved once its error is this many times μ.
const SOLVED: f64 = 10.0;

/// Multipliers count as large, and scale that error, from this mean size on.
const LARGE_MULTIPLIER: f64 = 100.0;

/// The start is moved off the bounds by this share.
const PUSH: f64 = 1e-2;

/// Least-squares multipliers beyond this are no use as a start.
const WILD_MULTIPLIER: f64 = 1e3;

/// A barrier problem is as solved as rounding allows after so many feasible steps that leave φ as it is.
const MOST_STILL: usize = 3;

/// A search is blocked if the error has not halved in so many iterations.
const MOST_IDLE: usize = 300;

/// The method gives way after so many iterations, or at an x of this size.
const MOST_ITERATIONS: usize = 2000;
const FAR: f64 = 1e20;

/// It needs full Hessians. They may cost this much, or so many thin iterations.
const AFFORDABLE: (MultiplyAdds, ThinIterations) = (2e7, 500.0);

/// A point is close to feasible below this violation, and to stationary below this μ.
const CLOSE: f64 = 2e-6;

/// How an iteration ended.
pub(crate) enum Turn {
    Moved,
    /// No step passes the filter, so the violation must first be lowered another way.
    Blocked,
    /// The method can do no more. It says whether its point is close to stationary.
    GaveWay {
        is_close: bool,
    },
    /// At a regular minimum, with the constraints that are active there.
    Solved(Stop, Vec<bool>),
}

pub(crate) struct Interior<'a> {
    pub(super) scaled: Scaled<'a>,
    pub(super) now: PrimalDual,
    linear: Option<Linearization>,
    pub(super) barrier: Barrier,
    pub(super) filter: Filter,
    /// The last shift of the Hessian that was not 0.
    pub(super) shift: f64,
    /// The steps in a row that were too short to matter.
    pub(super) still: usize,
    /// δ in this iteration.
    pub(super) give: f64,
    /// The least error under this μ, and the iterations since it last halved.
    least_error: f64,
    idle: usize,
    iterations: usize,
    /// Whether the next iteration begins afresh, from the run's point.
    begins: bool,
    /// Whether any recording of f or of the constraints has had what may be a kink.
    pub(crate) suspects_kinks: bool,
}

impl<'a> Interior<'a> {
    pub(crate) fn new(functions: Rc<dyn Functions + 'a>, point: &Iterate<'_>) -> Self {
        let scaled = Scaled::new(functions, point);
        let zeros = vec![0.0; scaled.row_weights.len()];
        Self {
            now: PrimalDual {
                v: [&point.x[..], &zeros].concat(),
                y: zeros.clone(),
                f: f64::NAN,
                c: zeros,
            },
            barrier: Barrier::new(&scaled.bounds, FIRST_MU),
            scaled,
            linear: None,
            filter: Filter::default(),
            shift: 0.0,
            still: 0,
            give: 0.0,
            least_error: f64::INFINITY,
            idle: 0,
            iterations: 0,
            begins: true,
            suspects_kinks: false,
        }
    }

    /// Makes the next iteration begin from the run's point, with the present μ.
    pub(crate) fn begin_again(&mut self) {
        self.begins = true;
    }

    pub(crate) fn into_derivatives(self) -> ConstraintDerivatives<'a> {
        self.scaled.derivatives
    }

    /// The last point, unless f is not defined there.
    pub(crate) fn estimate(&self) -> Option<Estimate> {
        (self.now.f.is_finite() && all_finite(&self.now.c)).then(|| self.scaled.estimate(&self.now))
    }

    /// Whether it has got far enough to [`refine`](Self::refine) another method's work.
    pub(crate) fn has_begun(&self) -> bool {
        self.iterations > 1 || !self.begins
    }

    pub(super) fn is_close_to_feasible(&self) -> bool {
        let is_small =
            |(residual, c): (f64, &f64)| residual.abs() <= CLOSE + RESIDUAL_ROUNDING * c.abs();
        self.residuals(&self.now).zip(&self.now.c).all(is_small)
    }

    fn is_affordable(&mut self, point: &mut Iterate<'_>) -> Result<bool, Abort> {
        self.scaled.derivatives.move_to(&point.x, &self.now.y)?;
        let [own, weighted] = [
            point.oracle.costs(AFFORDABLE.1)?,
            self.scaled.derivatives.oracle.costs(AFFORDABLE.1)?,
        ];
        Ok(own.full + weighted.full <= AFFORDABLE.0.max(AFFORDABLE.1 * (own.thin + weighted.thin)))
    }

    /// Moves inside the bounds, and estimates the multipliers by least squares. Returns whether it could.
    fn begin(&mut self, point: &mut Iterate<'_>) -> Result<bool, Abort> {
        let (size, is_first) = (self.scaled.size, self.iterations == 1);
        if is_first && !self.is_affordable(point)? {
            return Ok(false);
        }
        let Self {
            scaled,
            now,
            barrier,
            ..
        } = self;
        let push = if is_first { PUSH } else { PUSH.min(barrier.mu) };
        now.v[..size].copy_from_slice(&point.x);
        barrier.push_inside(&mut now.v, push);
        // Any multipliers that are not special show all the entries that W will have.
        now.y = (0..now.y.len()).map(|i| (1.0 + i as f64).sqrt()).collect();
        if !scaled.evaluate(point, now)? {
            now.f = f64::NAN;
            return Ok(false);
        }
        let mut linear = scaled.linearize(point, now)?;
        now.y.fill(0.0);
        if is_first {
            scaled.choose_weights(point, now, &mut linear)?;
        }
        *barrier = Barrier::new(&scaled.bounds, barrier.mu);
        (size..now.v.len()).for_each(|j| now.v[j] = scaled.bounds.clamp(j, now.c[j - size]));
        barrier.push_inside(&mut now.v, push);
        self.filter = Filter::new(self.measures(&self.now)[0]);

        let (unit, mut forces) = (self.scaled.held_or(1.0), linear.forces(&self.now.y));
        self.barrier.add_forces(&mut forces);
        let y = self.scaled.least_squares(&mut linear, &unit, &forces);
        self.now.y = y
            .filter(|y| max_abs(y) <= WILD_MULTIPLIER)
            .unwrap_or(vec![0.0; self.now.y.len()]);
        (self.linear, self.begins, self.still) = (None, false, 0);
        (self.least_error, self.idle) = (f64::INFINITY, 0);
        Ok(true)
    }

    pub(crate) fn iterate(
        &mut self,
        point: &mut Iterate<'_>,
        tolerance: f64,
    ) -> Result<Turn, Abort> {
        let gave_way = |is_close: bool| Ok(Turn::GaveWay { is_close });
        self.iterations += 1;
        self.scaled
            .derivatives
            .oracle
            .stop_at(point.deadline.clone());
        if self.iterations > MOST_ITERATIONS || (self.begins && !self.begin(point)?) {
            return gave_way(false);
        }
        let linear = match self.linear.take() {
            Some(linear) => linear,
            None if self.scaled.evaluate(point, &mut self.now)? => {
                self.scaled.linearize(point, &mut self.now)?
            }
            None => return gave_way(false),
        };
        self.suspects_kinks |= [&point.oracle, &self.scaled.derivatives.oracle]
            .iter()
            .any(|oracle| !matches!(oracle.kinks(), Kinks::None));
        let forces = linear.forces(&self.now.y);
        let unit = self.now.f.abs().max(1e-2) / self.barrier.faces.len() as f64;
        let last = (LAST_RISE * unit).clamp(LAST_MU.0, LAST_MU.1);
        let solved = self.lower_mu(&forces, last);
        let is_last = solved <= 2.0 * last;
        if solved <= POLISHED_FROM.min(CLEAR_RISE * unit) || is_last {
            let active = ActiveSet::guess(&self.scaled, &self.now.v, &self.barrier);
            let mut polished =
                polish(&mut self.scaled, point, self.now.clone(), active, tolerance)?;
            if polished.is_none() && is_last {
                polished =
                    accept_as_it_is(&mut self.scaled, point, &self.now, &self.barrier, tolerance)?;
            }
            match polished {
                Some(Polished { at, minimum }) => {
                    self.now = at;
                    return Ok(minimum
                        .map_or(Turn::GaveWay { is_close: true }, |(stop, active)| {
                            Turn::Solved(stop, active)
                        }));
                }
                None if is_last => return gave_way(true),
                None => (),
            }
        }
        if !all_finite(&forces)
            || max_abs(self.now.x()) > FAR * point.start_size.max(1.0)
            || !self.scaled.saddle.set(&linear.entries)
        {
            return gave_way(false);
        }

        let found = if self.idle > MOST_IDLE {
            None
        } else {
            self.search(point, &linear, forces)?
        };
        let Some((mut next, changes)) = found else {
            let is_close = self.barrier.mu <= CLOSE;
            return if self.is_close_to_feasible() {
                gave_way(is_close)
            } else {
                Ok(Turn::Blocked)
            };
        };
        self.barrier.advance(&changes, &next.v);
        self.linear = Some(self.scaled.linearize(point, &mut next)?);
        self.now = next;
        Ok(Turn::Moved)
    }

    /// Lowers μ past every barrier problem that is solved, down to the `last`, and returns the least such μ.
    fn lower_mu(&mut self, forces: &[f64], last: f64) -> f64 {
        self.give = self.barrier.give(max_abs(&self.now.y));
        let violation = largest(self.residuals(&self.now).map(f64::abs));
        let Self {
            barrier,
            now,
            scaled,
            ..
        } = self;
        let mut forces = forces.to_vec();
        barrier.add_forces(&mut forces);
        (0..forces.len())
            .filter(|&j| scaled.is_fixed(j))
            .for_each(|j| forces[j] = 0.0);
        let largeness = |lists: &[&[f64]]| {
            let (sum, count) = lists
                .iter()
                .copied()
                .flatten()
                .fold((0.0, 0.0), |(sum, count), y| (sum + y.abs(), count + 1.0));
            (sum / count / LARGE_MULTIPLIER).max(1.0)
        };
        let beyond_rounding =
            |error: f64, sizes: &[f64]| error - RESIDUAL_ROUNDING * max_abs(sizes).clamp(1.0, 1e3);
        let error = beyond_rounding(max_abs(&forces) / largeness(&[&now.y, &barrier.z]), &now.y)
            .max(beyond_rounding(violation, &now.v));
        let (unit, mut solved) = (largeness(&[&barrier.z]), f64::INFINITY);
        let whole = error.max(barrier.complementarity(&now.v) / unit);
        (self.least_error, self.idle) = if whole < 0.5 * self.least_error {
            (whole, 0)
        } else {
            (self.least_error, self.idle + 1)
        };

        while solved > 2.0 * last
            && (self.still >= MOST_STILL
                || error.max(barrier.complementarity(&now.v) / unit) <= SOLVED * barrier.mu)
        {
            (solved, self.least_error, self.idle) = (barrier.mu, f64::INFINITY, 0);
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
        self.give = barrier.give(max_abs(&now.y));
        solved
    }

    pub(crate) fn persist(&mut self, store: &mut Store) {
        self.scaled.persist(store);
        if store.is_loading() {
            self.barrier = Barrier::new(&self.scaled.bounds, FIRST_MU);
        }
        self.barrier.persist(store);
        self.filter.persist(store);
        store.vector("interior.v", &mut self.now.v);
        store.vector("interior.y", &mut self.now.y);
        store.number("interior.shift", &mut self.shift);
        store.count("interior.still", &mut self.still);
        store.count("interior.iterations", &mut self.iterations);
        store.number("interior.least_error", &mut self.least_error);
        store.count("interior.idle", &mut self.idle);
        store.flag("interior.begins", &mut self.begins);
        store.flag("interior.suspects_kinks", &mut self.suspects_kinks);
    }
}
