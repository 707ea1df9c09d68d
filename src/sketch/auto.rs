//! The default sketch: the full space, or a thin one that learns from the run.
//!
//! A thin sketch holds the preconditioned gradient and the last few steps. On a
//! quadratic, minimising over it is the conjugate gradient method. Thin iterations go
//! on until they have cost a quarter of one full iteration, and then one is made, unless
//! they are about to finish. Its factor preconditions the thin ones that follow. So a
//! run costs a small multiple of the better of the two ways, whichever that is.

use super::sampler::{DrawContext, Outcome, Pause, REFRESH_PERIOD, Sampler};
use crate::cost::{Costs, MultiplyAdds, ThinIterations};
use crate::error::Error;
use crate::linalg::Factor;
use crate::linalg::vector::{max_abs, over};
use crate::oracle::{Oracle, is_strict};
use crate::state::Store;
use crate::subspace::{Basis, Origin};

/// What the first costing may spend on analysis. The budget doubles whenever the thin
/// iterations have caught up with it.
const FIRST_BUDGET: ThinIterations = 25.0;

/// A full iteration is made once the thin ones since the last have cost this share of it, and
/// would cost this multiple of it to finish.
const WIDEN_AFTER: f64 = 0.25;
const WIDEN_IF_LEFT: f64 = 2.0;

/// The steps that are remembered. With the gradient they fill four lanes, or eight where the
/// other four add no more than this share to an iteration.
const MEMORIES: [usize; 2] = [3, 7];
const LONG_MEMORY_SHARE: f64 = 0.25;

/// The rate of progress is read from the later half of the thin iterations, within these limits.
const LEAST_HISTORY: usize = 4;
const MOST_HISTORY: usize = 1000;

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
    costs: Costs,
    /// What the last costing was allowed; 0 before the first.
    budget: ThinIterations,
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
    widen: bool,
    factor: Option<Factor>,
    /// Whether the gradient is divided by the curvature along each coordinate. That
    /// cures bad scaling, but spreads the eigenvalues that a penalty had gathered.
    scaled: bool,
    /// The rate of progress when the other choice was last in force.
    other_rate: f64,
    diagonal: Vec<f64>,
}

impl Auto {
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

    fn direction(&mut self, at: &mut DrawContext<'_>) -> Result<Vec<f64>, Error> {
        let mut gradient = at.oracle.gradient()?;
        if let Some(bounds) = at.bounds {
            bounds.drop_blocked(at.x, &mut gradient);
        }
        if let Some(factor) = &self.factor {
            return Ok(factor.solve(&gradient));
        }
        self.reconsider_scaling(at.oracle)?;
        if self.scaled {
            if self.thin_run.is_multiple_of(REFRESH_PERIOD) {
                self.diagonal = at.oracle.diagonal()?;
                let fallback = max_abs(&self.diagonal).max(f64::MIN_POSITIVE);
                self.diagonal
                    .iter_mut()
                    .filter(|entry| !entry.is_normal())
                    .for_each(|entry| *entry = fallback);
            }
            gradient = over(&gradient, &self.diagonal);
        }

        let largest = max_abs(&gradient);
        if largest.is_normal() && !SAFE_SIZES.contains(&largest) {
            gradient.iter_mut().for_each(|entry| *entry /= largest);
        }
        Ok(gradient)
    }

    fn observe_thin(&mut self, distance: f64) {
        self.thin_total += 1;
        self.thin_run += 1;
        if self.progress.len() > LEAST_HISTORY + (self.thin_run / 2).min(MOST_HISTORY) {
            self.progress.remove(0);
        }
        self.progress.push(distance.max(1.0).ln().min(FARTHEST));

        let solve = f64::from(self.factor.is_some()) * self.costs.solve;
        let full = self.costs.full / (self.costs.thin + solve);
        self.widen = self.thin_run as f64 >= WIDEN_AFTER * full
            && self.needs_more_than(WIDEN_IF_LEFT * full);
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
    fn draw(&mut self, mut at: DrawContext<'_>) -> Result<Basis, Error> {
        if self.thin_total as f64 >= self.budget {
            let first = self.budget == 0.0;
            self.budget = (2.0 * self.budget).max(FIRST_BUDGET);
            self.costs = at.oracle.costs(self.budget)?;
            if first {
                let more = (MEMORIES[1] - MEMORIES[0]) as f64 * self.costs.column;
                let long = more <= LONG_MEMORY_SHARE * self.costs.thin && at.bounds.is_none();
                // Bounds need a column of their own.
                self.memory = MEMORIES[usize::from(long)] - usize::from(at.bounds.is_some());
                self.other_rate = f64::INFINITY;
            }
        }
        if self.widen || self.full_is_cheap() {
            return Ok(Basis::Full);
        }
        let direction = self.direction(&mut at)?;
        let (mut columns, mut origins) = (
            std::mem::take(&mut self.columns),
            std::mem::take(&mut self.origins),
        );
        columns.resize(columns.len().max(1), Vec::new());
        origins.resize(columns.len(), Origin::Fresh);
        (columns[0], origins[0]) = (direction, Origin::Fresh);
        Ok(Basis::Columns { columns, origins })
    }

    fn remembers_steps(&self) -> bool {
        !self.full_is_cheap()
    }

    fn observe(&mut self, outcome: Outcome) {
        let origin = if let Basis::Columns { mut columns, .. } = outcome.basis {
            // The solver may have added a column for the bounds.
            columns.truncate(1 + self.steps.min(self.memory));
            self.columns = columns;
            self.observe_thin(outcome.distance);
            Origin::LastStep
        } else {
            (self.thin_run, self.progress) = (0, Vec::new());
            self.widen = outcome.factor.is_none() || self.full_is_cheap();
            self.factor = outcome.factor;
            Origin::Fresh
        };
        match outcome.step.filter(|_| !self.widen) {
            Some(step) => self.remember(step, origin),
            None => (self.columns, self.steps) = (Vec::new(), 0),
        }
        if self.widen {
            self.factor = None;
        }
    }

    fn pause(&self, _: usize) -> Pause {
        if self.widen {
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
        store.number("auto.patience", &mut self.budget);
        store.columns("auto.columns", &mut self.columns);
        store.count("auto.memory", &mut self.memory);
        store.count("auto.steps", &mut self.steps);
        store.count("auto.thin_total", &mut self.thin_total);
        store.count("auto.thin_run", &mut self.thin_run);
        store.numbers("auto.progress", &mut self.progress);
        store.flag("auto.widen", &mut self.widen);
        store.flag("auto.scaled", &mut self.scaled);
        store.number("auto.other_rate", &mut self.other_rate);
    }
}
