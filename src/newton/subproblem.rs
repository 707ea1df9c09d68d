//! A run within the run, on a smooth problem that stands in for the user's.

use super::proximal;
use super::run::Run;
use crate::checkpoint::Store;
use crate::error::{Abort, Error};
use crate::options::Settings;
use crate::oracle::Oracle;
use crate::point::{Bounds, Iterate};
use crate::report::{StepKind, Stop};
use crate::runtime::cost::ThinIterations;
use crate::sketch::{Pause, Sketch};
use crate::verdict;

/// Progress is judged over this part of the iterations so far, and over so many passes of a random sketch.
const WINDOW_PART: usize = 8;
const WINDOW_PASSES: usize = 4;

/// A penalty or a smoothed kink is stiff, and thin steps crawl on it. So a full one may cost this much.
const FULL_BUDGET: ThinIterations = 50.0;

/// Newton's method is done within so many iterations, unless it crawls.
const FEW: usize = 200;

pub(crate) struct Subproblem<'a> {
    run: Run<'a>,
    is_started: bool,
    /// Whether `Auto` is to stay in the full space, as far as that is affordable.
    is_stiff: bool,
    /// Whether the iterations are proximal Newton steps, until one fails.
    pub(crate) is_proximal: bool,
    /// f at the start, once the first iteration has begun.
    first: Option<f64>,
    /// The size of the terms of f, whose rounding its own value may not show.
    pub(crate) scale: f64,
    /// The iteration at which the present window began, with f there.
    mark: (usize, f64),
}

impl<'a> Subproblem<'a> {
    /// It takes its settings from the `outer` run, and a seed of its own.
    pub(crate) fn new(
        oracle: Box<dyn Oracle + 'a>,
        x: &[f64],
        bounds: Option<Bounds>,
        outer: &Run<'_>,
        round: usize,
    ) -> Result<Self, Error> {
        let seed = outer.settings.seed.wrapping_add(round as u64);
        let run = Run::new(
            oracle,
            x,
            Settings {
                bounds,
                seed,
                ..outer.settings.clone()
            },
        )?;
        Ok(Self {
            run,
            is_started: false,
            is_stiff: false,
            is_proximal: false,
            first: None,
            scale: 0.0,
            mark: (0, f64::INFINITY),
        })
    }

    /// A run in the variables of the `outer` one, with its bounds.
    pub(crate) fn with_outer_bounds(
        oracle: Box<dyn Oracle + 'a>,
        x: &[f64],
        outer: &Run<'_>,
        round: usize,
    ) -> Result<Self, Error> {
        let mut inner = Self::new(oracle, x, outer.point.bounds.clone(), outer, round)?;
        inner.is_stiff = true;
        // A variable that has come near 0 keeps the scale that it had.
        for (magnitude, start) in inner
            .run
            .point
            .magnitudes
            .iter_mut()
            .zip(&outer.point.origin)
        {
            *magnitude = magnitude.max(start.abs());
        }
        Ok(inner)
    }

    /// Whether every iteration is in the full space, and they are still few.
    pub(crate) fn is_short_and_full(&self) -> bool {
        let settings = &self.run.settings;
        self.run.iterations < FEW
            && (settings.sketch == Sketch::Full || (self.is_stiff && settings.may_be_full()))
    }

    fn is_new(&self) -> bool {
        self.first.is_none()
    }

    pub(crate) fn x(&self) -> &[f64] {
        self.run.shown().0
    }

    pub(crate) fn value(&self) -> f64 {
        self.run.shown().1
    }

    pub(crate) fn pause(&self) -> Pause {
        self.run.pause()
    }

    /// Whether a call of f is cheap beside the iterations since the last time that this held.
    pub(crate) fn is_worth_showing(&self) -> bool {
        self.run.settings.may_be_full() || self.pause() != Pause::None
    }

    pub(crate) fn gradient(&mut self) -> Result<Vec<f64>, Abort> {
        self.run.point.recover()?;
        self.run.point.oracle.gradient()
    }

    pub(crate) fn refresh(&mut self) -> Result<(), Error> {
        if self.is_started {
            self.run.point.refresh()
        } else {
            Ok(())
        }
    }

    /// Makes one iteration, and counts its work to the `outer` point. Returns the ending, if it is the last.
    pub(crate) fn iterate(&mut self, outer: &mut Iterate<'_>) -> Result<Option<Stop>, Abort> {
        if !self.is_started {
            match self.run.start() {
                Err(Error::ValueNotFinite { value }) => return Ok(Some(Stop::Diverged { value })),
                started => started?,
            }
            self.is_started = true;
        }
        if self.is_new() && self.is_stiff && self.run.settings.sketch == Sketch::Auto {
            let costs = self.run.point.oracle.costs(FULL_BUDGET)?;
            self.is_stiff = costs.full <= FULL_BUDGET * costs.thin;
            self.widen()?;
        }
        let point = &mut self.run.point;
        if self.first.is_none() {
            (self.first, self.mark.1) = (Some(point.value), point.value);
            // The tolerance is measured against the change of the whole run.
            point.earlier_decrease = (outer.start_value() - outer.value).abs().max(self.scale);
        }
        point.stop_at(outer.deadline.clone());
        let least = self.run.settings.tolerance.max(f64::EPSILON) * point.value.abs();
        self.is_proximal = self.is_proximal && proximal::step(point, least)?;
        let outcome = if self.is_proximal {
            self.run.count_iteration(StepKind::ActiveSet);
            Ok(None)
        } else {
            self.run.iterate()
        };
        let work = std::mem::take(&mut self.run.point.evaluations);
        outer.evaluations.values += work.values;
        outer.evaluations.models += work.models;
        outcome
    }

    fn widen(&mut self) -> Result<(), Error> {
        if self.is_stiff && self.run.settings.sketch == Sketch::Auto {
            self.run.learnt.sampler = Sketch::Full.sampler(self.run.point.x.len())?;
        }
        Ok(())
    }

    /// The ending in place of a stall, if f is flat over these `scales` of the variables.
    pub(crate) fn flat_minimum(&mut self, scales: &[f64]) -> Result<Option<Stop>, Abort> {
        verdict::flat_minimum(&mut self.run.point, scales, self.scale)
    }

    /// Whether a window has just ended in which f fell by less than this `share` of its whole fall.
    pub(crate) fn has_settled(&mut self, share: f64) -> bool {
        let (iterations, size) = (self.run.iterations, self.run.point.x.len());
        let pass = self
            .run
            .settings
            .sketch
            .rank(size)
            .map_or(1, |rank| WINDOW_PASSES * size.div_ceil(rank));
        if iterations < self.mark.0 + pass.max(iterations / WINDOW_PART) {
            return false;
        }
        let (value, before) = (self.value(), self.mark.1);
        self.mark = (iterations, value);
        before - value < share * (self.first.unwrap_or(value) - value)
    }

    pub(crate) fn persist(&mut self, store: &mut Store) {
        store.inner(|store| {
            store.optional("first", &mut self.first, f64::NAN);
            store.flag("is_stiff", &mut self.is_stiff);
            if store.is_loading() && !self.is_new() {
                let is_widened = self.widen().is_ok();
                store.require("is_stiff", is_widened);
            }
            self.run.persist(store);
            store.flag("is_proximal", &mut self.is_proximal);
            store.number("scale", &mut self.scale);
            store.count("mark", &mut self.mark.0);
            store.number("mark_value", &mut self.mark.1);
        });
    }
}
