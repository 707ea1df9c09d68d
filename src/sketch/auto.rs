//! The default sketch: the full space, or a thin one that learns from the run.
//!
//! A thin sketch holds the preconditioned gradient and the last few steps. On a
//! quadratic, minimising over it is the conjugate gradient method. Thin iterations go
//! on until they have cost a share of one full iteration, and then one is made, unless
//! they are about to finish. Its factor preconditions the thin ones that follow. So a
//! run costs a small multiple of the better of the two ways, whichever that is.

use super::{Outcome, Pause, Sampler, Situation};
use crate::Error;
use crate::linalg::Factor;
use crate::linalg::vector::{max_abs, over};
use crate::oracle::Costs;
use crate::step::knob;
use crate::subspace::{Basis, Origin};

/// The iterations between refreshes of what the engine carries along.
const PERIOD: usize = 32;

/// The thin iterations' worth of analysis that the first costing may take.
const FIRST_PATIENCE: f64 = 25.0;

#[derive(Default)]
pub(super) struct Auto {
    costs: Costs,
    /// What the last costing was allowed; 0 before the first.
    patience: f64,
    /// The gradient's column, then the last steps.
    columns: Vec<Vec<f64>>,
    origins: Vec<Origin>,
    /// The steps remembered so far; the oldest is replaced.
    steps: usize,
    /// Thin iterations in all, and since the last full one.
    thin_total: usize,
    thin_run: usize,
    /// ln of the distance to the end in the last thin iterations, oldest first.
    progress: Vec<f64>,
    widen: bool,
    factor: Option<Factor>,
    /// Whether the gradient is divided by the curvature along each coordinate.
    scaled: bool,
    diagonal: Vec<f64>,
}

impl Auto {
    fn thin_cost(&self) -> f64 {
        self.costs.thin + if self.factor.is_some() { self.costs.solve } else { 0.0 }
    }

    fn full_is_cheap(&self) -> bool {
        self.costs.full <= knob("CHEAP", 2.0) * self.costs.thin || self.costs.full <= 50_000.0
    }

    /// The thin iterations still needed at the recent rate.
    fn remaining(&self) -> f64 {
        let [first, .., last] = self.progress[..] else { return f64::INFINITY };
        let rate = (first - last) / (self.progress.len() - 1) as f64;
        if rate > 0.0 { last / rate } else { f64::INFINITY }
    }

    fn remember(&mut self, step: Vec<f64>, origin: Origin) {
        let place = 1 + self.steps % knob("MEMORY", 7.0) as usize;
        self.steps += 1;
        self.columns.resize(self.columns.len().max(place + 1), Vec::new());
        self.origins = vec![Origin::Kept; self.columns.len()];
        (self.columns[place], self.origins[place]) = (step, origin);
    }

    fn forget_steps(&mut self) {
        (self.columns, self.origins, self.steps) = (Vec::new(), Vec::new(), 0);
    }

    fn direction(&mut self, at: &mut Situation<'_>) -> Result<Vec<f64>, Error> {
        let mut gradient = at.oracle.gradient()?;
        if let Some(bounds) = at.bounds {
            bounds.drop_blocked(at.x, &mut gradient);
        }
        if let Some(factor) = &self.factor {
            return Ok(factor.solve(&gradient));
        }
        self.scaled = knob("SCALED", 0.0) == 1.0;
        if self.scaled {
            if self.thin_run.is_multiple_of(PERIOD) || self.thin_run.is_power_of_two() {
                self.diagonal = at.oracle.diagonal()?;
                let fallback = max_abs(&self.diagonal).max(f64::MIN_POSITIVE);
                self.diagonal.iter_mut().filter(|entry| !entry.is_normal()).for_each(|entry| *entry = fallback);
                let mean = self.diagonal.iter().sum::<f64>() / self.diagonal.len() as f64;
                self.diagonal.iter_mut().for_each(|e| *e = (*e + knob("SHIFT", 0.0) * mean).powf(knob("POW", 1.0)));
            }
            gradient = over(&gradient, &self.diagonal);
        }
        // Only the direction counts, and its square must not overflow.
        let largest = max_abs(&gradient);
        if largest.is_normal() && !(1e-30..1e30).contains(&largest) {
            gradient.iter_mut().for_each(|entry| *entry /= largest);
        }
        Ok(gradient)
    }
}

impl Sampler for Auto {
    fn draw(&mut self, mut at: Situation<'_>) -> Result<Basis, Error> {
        if self.thin_total as f64 >= self.patience {
            self.patience = (2.0 * self.patience).max(FIRST_PATIENCE);
            self.costs = at.oracle.costs(self.patience)?;
        }
        if self.widen || self.full_is_cheap() {
            return Ok(Basis::Full);
        }
        let direction = self.direction(&mut at)?;
        let (mut columns, mut origins) = (std::mem::take(&mut self.columns), self.origins.clone());
        columns.resize(columns.len().max(1), Vec::new());
        origins.resize(columns.len(), Origin::Fresh);
        (columns[0], origins[0]) = (direction, Origin::Fresh);
        Ok(Basis::Columns { columns, origins })
    }

    fn observe(&mut self, outcome: Outcome) {
        if knob("LOG", 0.0) > 0.0 { static T: std::sync::OnceLock<std::time::Instant> = std::sync::OnceLock::new(); eprintln!("{} d={:.1} t={:.1} thin={:.1} full={:.1} solve={:.1}", if matches!(outcome.basis, Basis::Full) {"F"} else {"-"}, outcome.distance.log10(), T.get_or_init(std::time::Instant::now).elapsed().as_secs_f64()*1e3, self.costs.thin/1e6, self.costs.full/1e6, self.costs.solve/1e6); }
        let origin = if let Basis::Columns { columns, origins } = outcome.basis {
            self.columns = columns;
            self.thin_total += 1;
            self.thin_run += 1;
            if self.progress.len() > 4 + self.thin_run / 4 {
                self.progress.remove(0);
            }
            self.progress.push(outcome.distance.ln().clamp(0.0, 1e3));
            let in_thin_iterations = self.costs.full / self.thin_cost();
            let paid = self.thin_run as f64 >= knob("SHARE", 0.5) * in_thin_iterations;
            self.widen = paid && (outcome.step.is_none() || self.remaining() > knob("AHEAD", 2.0) * in_thin_iterations);
            // The solver takes the origins off a basis that it has had to change.
            if origins.is_empty() && self.columns.len() > 1 + self.steps {
                self.columns.truncate(1 + self.steps.min(knob("MEMORY", 7.0) as usize));
            }
            Origin::LastStep
        } else {
            (self.thin_run, self.progress) = (0, Vec::new());
            self.widen = outcome.factor.is_none() || self.full_is_cheap();
            self.factor = outcome.factor;
            Origin::Fresh
        };
        match outcome.step.filter(|_| !self.widen) {
            Some(step) => self.remember(step, origin),
            None => self.forget_steps(),
        }
        if self.widen {
            self.factor = None;
        }
    }

    fn pause(&self, _: usize) -> Pause {
        match (self.widen || self.thin_run.is_multiple_of(PERIOD), &self.factor) {
            (false, _) => Pause::None,
            (true, Some(_)) => Pause::Refresh,
            (true, None) => Pause::Rest,
        }
    }

    #[cfg(feature = "checkpoint")]
    fn persist(&mut self, store: &mut crate::checkpoint::Store) {
        store.number("auto.thin_cost", &mut self.costs.thin);
        store.number("auto.full_cost", &mut self.costs.full);
        store.number("auto.solve_cost", &mut self.costs.solve);
        store.number("auto.patience", &mut self.patience);
        store.columns("auto.columns", &mut self.columns);
        store.count("auto.steps", &mut self.steps);
        store.count("auto.thin_total", &mut self.thin_total);
        store.count("auto.thin_run", &mut self.thin_run);
        store.numbers("auto.progress", &mut self.progress);
        store.flag("auto.widen", &mut self.widen);
        store.flag("auto.scaled", &mut self.scaled);
    }
}
