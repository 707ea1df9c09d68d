//! The default sketch: the full space, or a thin one that learns from the run.
//!
//! A thin sketch holds the preconditioned gradient and the last few steps. On a
//! quadratic, minimising over it is the conjugate gradient method. Where its
//! second-order pass is dear, the one direction of L-BFGS takes its place.
//!
//! Thin iterations go on until they have cost a share of one full iteration, and then
//! one is made, unless they are about to finish. Its factor preconditions the thin ones
//! that follow. Where H has none, full iterations go on only while they gain more for
//! their cost, and otherwise wait longer each time. So a run costs a small multiple of
//! the better of the two ways, whichever that is.

use super::lbfgs::Lbfgs;
use super::sampler::{DrawContext, Outcome, Pause, REFRESH_PERIOD, Sampler};
use crate::checkpoint::Store;
use crate::error::{Abort, Error};
use crate::linalg::vector::{dot, max_abs, over};
use crate::linalg::{EXACT_SPECTRUM_LIMIT, Factor};
use crate::oracle::{Basis, Oracle, Origin, Structure, is_strict};
use crate::runtime::cost::{self, Costs, MultiplyAdds, ThinIterations, WIDEN_AFTER};
use crate::step::Safeguards;

/// What the first costing may spend on analysis. The budget doubles whenever the thin
/// iterations have caught up with it.
const FIRST_BUDGET: ThinIterations = 25.0;

/// A full iteration is made only if thin ones would cost this multiple of it to finish.
const WIDEN_IF_LEFT: f64 = 2.0;

/// What stands for [`WIDEN_AFTER`] where H is dense and f may not be convex. A Newton step is then seldom worth
/// its price until the end.
const WIDEN_AFTER_IF_NONCONVEX: f64 = 4.0;

/// A non-convex f goes full at once where a sparse factor costs no more than this.
const CHEAP_FACTOR: ThinIterations = 250.0;

/// After a full iteration that did not repay its cost, the next waits this many times as long.
const BACK_OFF: f64 = 4.0;

/// The direction of L-BFGS is taken where a thin iteration would cost this many times as much.
const LBFGS_ADVANTAGE: f64 = 1.3;

/// The steps that it remembers: the usual ten, and more while they add only this share to a gradient.
const LEAST_LBFGS_MEMORY: usize = 10;
const MOST_LBFGS_MEMORY: usize = 60;
const LBFGS_SHARE: f64 = 0.15;

/// The steps that are remembered. With the gradient they fill four lanes, or eight where the
/// other four add no more than this share to an iteration.
const SHORT_MEMORY: usize = 3;
const LONG_MEMORY: usize = 7;
const LONG_MEMORY_SHARE: f64 = 0.25;

/// The rate of progress is read from the later half of the thin iterations, within these limits.
const LEAST_HISTORY: usize = 4;
const MOST_HISTORY: usize = 1000;

/// The gain of a thin iteration is a running mean over about so many.
const GAIN_HISTORY: usize = 8;

/// Stands in for the logarithm of an infinite distance: more than that of any `f64`.
const FARTHEST: f64 = 1e3;

/// A column whose largest entry is outside this range is scaled, so that its square is in range.
const SAFE_SIZES: std::ops::Range<f64> = 1e-30..1e30;

/// A full iteration this cheap, some 50 µs, is always taken for its robustness.
const NEGLIGIBLE_COST: MultiplyAdds = 50_000.0;

/// With more thin iterations than this to go, progress counts as slow. Under a penalty
/// on every variable, scaling rarely helps, and more must be at stake.
const SLOW: ThinIterations = 200.0;
const SLOW_IF_PENALISED: ThinIterations = 1500.0;

#[derive(Default)]
pub(super) struct Auto {
    /// d.
    size: usize,
    costs: Costs,
    /// What the last costing was allowed, once there has been one.
    budget: Option<ThinIterations>,
    /// The gradient's column, then the last steps.
    columns: Vec<Vec<f64>>,
    origins: Vec<Origin>,
    /// The most steps to remember, and how many have been; the oldest is replaced.
    memory: usize,
    steps: usize,
    /// Thin iterations in all, and since the last full one.
    thin_total: usize,
    thin_run: usize,
    /// ln of the distance to the end in the last thin iterations, oldest first.
    progress: Vec<f64>,
    /// Whether the next iteration is a full one.
    next_is_full: bool,
    factor: Option<Factor>,
    /// Whether the gradient is divided by the curvature along each coordinate. That
    /// cures bad scaling, but spreads the eigenvalues that a penalty had gathered.
    scaled: bool,
    /// The rate of progress when the other choice was last in force.
    other_rate: f64,
    diagonal: Vec<f64>,
    /// `None` where its direction does not pay.
    lbfgs: Option<Lbfgs>,
    /// The gradient, while the last basis is the direction of L-BFGS.
    lbfgs_gradient: Option<Vec<f64>>,
    drew_lbfgs: bool,
    /// The share of a full iteration's cost that thin ones must reach before the next.
    wait: f64,
    /// The recent fall of f in one thin iteration; 0 if unknown.
    thin_gain: f64,
}

impl Auto {
    pub(super) fn new(size: usize) -> Self {
        Self {
            size,
            wait: WIDEN_AFTER,
            ..Self::default()
        }
    }

    fn full_is_cheap(&self) -> bool {
        self.costs.full <= self.costs.thin.max(NEGLIGIBLE_COST)
    }

    /// The recent fall of ln(distance) in one thin iteration.
    fn rate(&self) -> f64 {
        let half = self.progress.len() / 2;
        let (earlier, later) = self.progress.split_at(self.progress.len() - half);
        let fall: f64 = earlier.iter().zip(later).map(|(a, b)| a - b).sum();
        (fall / (half * earlier.len()) as f64).max(0.0)
    }

    /// Whether more than so many thin iterations remain at that rate.
    fn needs_more_than(&self, iterations: f64) -> bool {
        self.progress
            .last()
            .is_none_or(|&last| last > self.rate() * iterations)
    }

    /// What one of the iterations between full ones costs.
    fn thin_cost(&self) -> MultiplyAdds {
        match (&self.factor, &self.lbfgs) {
            (Some(_), _) => self.costs.thin + self.costs.solve,
            (None, Some(lbfgs)) => self.costs.gradient + cost::lbfgs(self.size, lbfgs.memory),
            (None, None) => self.costs.thin,
        }
    }

    /// Prices the two ways again, and at the start chooses how to be thin.
    fn update_costs(&mut self, at: &mut DrawContext<'_>) -> Result<(), Error> {
        let (first, size) = (self.budget.is_none(), at.x.len());
        let budget = self.budget.map_or(FIRST_BUDGET, |last| 2.0 * last);
        (self.costs, self.budget) = (at.oracle.costs(budget)?, Some(budget));
        let may_replace_hessian = at.safeguards == Safeguards::All;
        let may_be_indefinite = may_replace_hessian
            && matches!(
                at.oracle.structure(),
                Structure::Residuals | Structure::Elements
            );
        // A single run pays for the spectrum of a small indefinite H gladly, for the safer steps that it gives.
        if at.is_one_of_many
            && size <= EXACT_SPECTRUM_LIMIT
            && at.oracle.structure() != Structure::Convex
        {
            self.costs.full += cost::small_spectrum(size);
        }
        let wait = if !may_be_indefinite || self.costs.sparse {
            WIDEN_AFTER
        } else {
            WIDEN_AFTER_IF_NONCONVEX
        };
        if first {
            let more = (LONG_MEMORY - SHORT_MEMORY) as f64 * self.costs.column;
            let long = more <= LONG_MEMORY_SHARE * self.costs.thin && at.bounds.is_none();
            // Bounds need a column of their own.
            self.memory =
                if long { LONG_MEMORY } else { SHORT_MEMORY } - usize::from(at.bounds.is_some());
            self.other_rate = f64::INFINITY;

            let (least, most) = (LEAST_LBFGS_MEMORY, MOST_LBFGS_MEMORY);
            let is_cheap =
                |&memory: &usize| cost::lbfgs(size, memory) <= LBFGS_SHARE * self.costs.gradient;
            let memory = (least..=most).rev().find(is_cheap).unwrap_or(least);
            // With bounds, a thin iteration can keep nothing of the last, and needs the diagonal too.
            let thin = self.costs.thin * if at.bounds.is_some() { 2.0 } else { 1.0 };
            let lbfgs_cost = self.costs.gradient + cost::lbfgs(size, memory);
            // It is no match for exact steps until its memory has filled.
            let lasts = wait * self.costs.full >= least as f64 * lbfgs_cost;
            let pays = lasts && thin >= LBFGS_ADVANTAGE * lbfgs_cost;
            self.lbfgs = (pays && may_replace_hessian).then(|| Lbfgs::new(memory));
        }
        // These shares hold until a full iteration has shown what it is worth.
        if self.thin_run == self.thin_total && self.factor.is_none() {
            self.wait = wait;
            self.next_is_full |= may_be_indefinite
                && self.costs.sparse
                && self.costs.full <= CHEAP_FACTOR * self.thin_cost();
        }
        Ok(())
    }

    /// The first column of a thin sketch, and the gradient if that column is the direction of L-BFGS.
    fn direction(
        &mut self,
        at: &mut DrawContext<'_>,
    ) -> Result<(Vec<f64>, Option<Vec<f64>>), Abort> {
        let whole = at.oracle.gradient()?;
        let mut gradient = whole.clone();
        if let Some(bounds) = at.bounds {
            bounds.drop_blocked(at.x, &mut gradient);
        }
        if let Some(factor) = &self.factor {
            return Ok((factor.solve(&gradient), None));
        }
        self.reconsider_scaling(at.oracle)?;
        if self.scaled && self.thin_run.is_multiple_of(REFRESH_PERIOD) {
            self.diagonal = at.oracle.diagonal()?;
            let fallback = max_abs(&self.diagonal).max(f64::MIN_POSITIVE);
            let flat = self.diagonal.iter_mut().filter(|entry| !entry.is_normal());
            flat.for_each(|entry| *entry = fallback);
        }
        if let Some(lbfgs) = &mut self.lbfgs {
            lbfgs.update(at.x, &whole, at.bounds.is_some());
            let diagonal = self.scaled.then_some(&self.diagonal[..]);
            if let Some(mut direction) = lbfgs.direction(&gradient, diagonal) {
                if let Some(bounds) = at.bounds {
                    bounds.keep_inside(at.x, &gradient, &mut direction);
                }
                let slope = dot(&direction, &gradient);
                if slope.is_normal() && slope > 0.0 {
                    return Ok((direction, Some(gradient)));
                }
            }
        }
        if self.scaled {
            gradient = over(&gradient, &self.diagonal);
        }
        let largest = max_abs(&gradient);
        if largest.is_normal() && !SAFE_SIZES.contains(&largest) {
            gradient.iter_mut().for_each(|entry| *entry /= largest);
        }
        Ok((gradient, None))
    }

    fn observe_thin(&mut self, distance: f64, achieved: f64) {
        self.thin_total += 1;
        self.thin_run += 1;
        self.thin_gain += (achieved - self.thin_gain) / self.thin_run.min(GAIN_HISTORY) as f64;
        if self.progress.len() > LEAST_HISTORY + (self.thin_run / 2).min(MOST_HISTORY) {
            self.progress.remove(0);
        }
        self.progress.push(distance.max(1.0).ln().min(FARTHEST));

        let full = self.costs.full / self.thin_cost();
        self.next_is_full =
            self.thin_run as f64 >= self.wait * full && self.needs_more_than(WIDEN_IF_LEFT * full);
    }

    /// Without a factor of H, the run stays full for as long as that gains more for its cost.
    fn observe_full(&mut self, factor: Option<Factor>, achieved: f64) {
        (self.thin_run, self.progress, self.factor) = (0, Vec::new(), None);
        let thin_gain = self.thin_gain * (self.costs.full / self.thin_cost());
        self.next_is_full = self.full_is_cheap() || (factor.is_none() && achieved >= thin_gain);
        if factor.is_some() {
            self.wait = WIDEN_AFTER;
        } else if !self.next_is_full {
            self.wait *= BACK_OFF;
        }
        self.factor = factor.filter(|_| !self.next_is_full);
    }

    /// A change loses the conjugacy built up, so the chances for one grow rarer.
    fn reconsider_scaling(&mut self, oracle: &mut dyn Oracle) -> Result<(), Error> {
        let rate = self.rate();
        let due = self.thin_run >= REFRESH_PERIOD && self.thin_run.is_power_of_two();
        if due && rate <= self.other_rate && self.needs_more_than(SLOW) {
            let penalised = !self.scaled
                && oracle
                    .curvature_floor()?
                    .is_some_and(|floor| is_strict(&floor));
            if !penalised || self.needs_more_than(SLOW_IF_PENALISED) {
                (self.scaled, self.other_rate, self.progress) = (!self.scaled, rate, Vec::new());
            }
        }
        Ok(())
    }

    fn remember(&mut self, step: Vec<f64>, origin: Origin) {
        let place = (1 + self.steps % self.memory.max(1)).min(self.columns.len().max(1));
        self.steps += 1;
        self.columns
            .resize(self.columns.len().max(place + 1), Vec::new());
        self.origins = vec![Origin::Kept; self.columns.len()];
        (self.columns[place], self.origins[place]) = (step, origin);
    }
}

impl Sampler for Auto {
    fn draw(&mut self, mut at: DrawContext<'_>) -> Result<Basis, Abort> {
        // An analysis is not worth starting where the run is about to finish.
        let is_spent =
            |budget: f64| self.thin_total as f64 >= budget && self.needs_more_than(budget);
        if self.budget.is_none_or(is_spent) {
            self.update_costs(&mut at)?;
        }
        if self.next_is_full || self.full_is_cheap() {
            return Ok(Basis::Full);
        }
        let (direction, gradient) = self.direction(&mut at)?;
        (self.drew_lbfgs, self.lbfgs_gradient) = (gradient.is_some(), gradient);
        if self.drew_lbfgs {
            (self.columns, self.steps) = (Vec::new(), 0);
            return Ok(Basis::fresh(vec![direction]));
        }
        let (mut columns, mut origins) = (
            std::mem::take(&mut self.columns),
            std::mem::take(&mut self.origins),
        );
        columns.resize(columns.len().max(1), Vec::new());
        origins.resize(columns.len(), Origin::Fresh);
        (columns[0], origins[0]) = (direction, Origin::Fresh);
        Ok(Basis::Columns { columns, origins })
    }

    fn lbfgs_gradient(&mut self) -> Option<Vec<f64>> {
        self.lbfgs_gradient.take()
    }

    fn remembers_steps(&self) -> bool {
        !(self.full_is_cheap() || self.drew_lbfgs)
    }

    fn observe(&mut self, outcome: Outcome) {
        let was_lbfgs = std::mem::take(&mut self.drew_lbfgs);
        let origin = if let Basis::Columns { mut columns, .. } = outcome.basis {
            self.observe_thin(outcome.distance, outcome.achieved);
            if let Some(lbfgs) = self
                .lbfgs
                .as_mut()
                .filter(|_| was_lbfgs && outcome.achieved <= 0.0)
            {
                *lbfgs = Lbfgs::new(lbfgs.memory);
            }
            // The solver may have added a column for the bounds.
            columns.truncate(1 + self.steps.min(self.memory));
            self.columns = columns;
            Origin::LastStep
        } else {
            self.observe_full(outcome.factor, outcome.achieved);
            Origin::Fresh
        };
        match outcome.step.filter(|_| !self.next_is_full) {
            Some(step) => self.remember(step, origin),
            None => (self.columns, self.steps) = (Vec::new(), 0),
        }
        if self.next_is_full {
            self.factor = None;
        }
    }

    fn pause(&self, _: usize) -> Pause {
        if self.next_is_full {
            Pause::Resumable
        } else if !self.thin_run.is_multiple_of(REFRESH_PERIOD) {
            Pause::None
        } else if self.factor.is_some() {
            Pause::Refresh
        } else {
            Pause::Resumable
        }
    }

    fn persist(&mut self, store: &mut Store) {
        store.number("auto.thin_cost", &mut self.costs.thin);
        store.number("auto.full_cost", &mut self.costs.full);
        store.number("auto.solve_cost", &mut self.costs.solve);
        store.optional("auto.patience", &mut self.budget, 0.0);
        store.columns("auto.columns", &mut self.columns);
        store.count("auto.memory", &mut self.memory);
        store.count("auto.steps", &mut self.steps);
        store.count("auto.thin_total", &mut self.thin_total);
        store.count("auto.thin_run", &mut self.thin_run);
        store.numbers("auto.progress", &mut self.progress);
        store.flag("auto.widen", &mut self.next_is_full);
        store.flag("auto.scaled", &mut self.scaled);
        store.number("auto.other_rate", &mut self.other_rate);
        store.added_later("auto.wait", |store| {
            store.number("auto.wait", &mut self.wait);
            store.number("auto.gradient_cost", &mut self.costs.gradient);
            store.number("auto.thin_gain", &mut self.thin_gain);
            // The file has a memory of 0 where there is none.
            let mut lbfgs = self.lbfgs.take().unwrap_or_default();
            lbfgs.persist(self.size, store);
            self.lbfgs = Some(lbfgs).filter(|lbfgs| lbfgs.memory > 0);
        });
    }
}
