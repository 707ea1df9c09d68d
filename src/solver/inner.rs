//! A run within the run, on a smooth problem that stands in for the user's.

use super::proximal;
use super::run::{Ending, Run};
use crate::bounds::Bounds;
use crate::error::Error;
use crate::iterate::Iterate;
use crate::options::Settings;
use crate::oracle::Oracle;
use crate::report::Stop;
use crate::sketch::Pause;
use crate::state::Store;

/// Progress is judged over this part of the iterations so far, and over one pass of a random sketch.
const WINDOW_PART: usize = 8;

pub(super) struct Inner<'a> {
    run: Run<'a>,
    is_started: bool,
    /// Whether the iterations are proximal Newton steps, until one fails.
    pub(super) is_proximal: bool,
    /// f at the start.
    first: f64,
    /// The size of the terms of f, whose rounding its own value may not show.
    pub(super) scale: f64,
    /// The iteration at which the present window began, with f there.
    mark: (usize, f64),
}

impl<'a> Inner<'a> {
    /// It takes its settings from the `outer` run, and a seed of its own.
    pub(super) fn new(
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
            is_proximal: false,
            first: f64::NAN,
            scale: 0.0,
            mark: (0, f64::NAN),
        })
    }

    /// A run in the variables of the `outer` one, with its bounds.
    pub(super) fn beside(
        oracle: Box<dyn Oracle + 'a>,
        x: &[f64],
        outer: &Run<'_>,
        round: usize,
    ) -> Result<Self, Error> {
        let mut inner = Self::new(oracle, x, outer.point.bounds.clone(), outer, round)?;
        // A variable that has come near 0 keeps the length that it had.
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

    pub(super) fn is_new(&self) -> bool {
        self.first.is_nan()
    }

    pub(super) fn x(&self) -> &[f64] {
        self.run.shown().0
    }

    pub(super) fn value(&self) -> f64 {
        self.run.shown().1
    }

    pub(super) fn pause(&self) -> Pause {
        self.run.sampler.pause(self.run.iterations)
    }

    /// Whether a call of f is cheap beside the iterations since the last time that this held.
    pub(super) fn is_worth_showing(&self) -> bool {
        self.run.settings.sketch.rank(1).is_none() || self.pause() != Pause::None
    }

    pub(super) fn refresh(&mut self) -> Result<(), Error> {
        if self.is_started {
            self.run.point.refresh()
        } else {
            Ok(())
        }
    }

    /// Makes one iteration, and counts its work to the `outer` point. Returns the ending, if it is the last.
    pub(super) fn iterate(&mut self, outer: &mut Iterate<'_>) -> Result<Option<Stop>, Error> {
        let calls = self.run.point.oracle.calls();
        if !self.is_started {
            match self.run.start() {
                Err(Error::ValueNotFinite { value }) => return Ok(Some(Stop::Diverged { value })),
                started => started?,
            }
            self.is_started = true;
        }
        let point = &mut self.run.point;
        if self.first.is_nan() {
            (self.first, self.mark.1) = (point.value, point.value);
            // The tolerance is measured against the change of the whole run.
            point.start_value += (outer.start_value - outer.value).abs().max(self.scale);
        }
        point.stop_at(outer.deadline.clone());
        let least = self.run.settings.tolerance.max(f64::EPSILON) * point.value.abs();
        self.is_proximal = self.is_proximal && proximal::step(point, least)?;
        let outcome = if self.is_proximal {
            self.run.count_iteration();
            Ok(())
        } else {
            self.run.iterate()
        };
        let work = std::mem::take(&mut self.run.point.evaluations);
        outer.evaluations.calls += self.run.point.oracle.calls() - calls;
        outer.evaluations.values += work.values;
        outer.evaluations.models += work.models;
        match outcome {
            Ok(()) => Ok(None),
            Err(Ending(Stop::Failed(error))) => Err(error),
            Err(Ending(stop)) => Ok(Some(stop)),
        }
    }

    /// Whether a window has just ended in which f fell by less than this `share` of its whole fall.
    pub(super) fn has_settled(&mut self, share: f64) -> bool {
        let (iterations, size) = (self.run.iterations, self.run.point.x.len());
        let pass = self
            .run
            .settings
            .sketch
            .rank(size)
            .map_or(1, |rank| 4 * size.div_ceil(rank));
        if iterations < self.mark.0 + pass.max(iterations / WINDOW_PART) {
            return false;
        }
        let (value, before) = (self.value(), self.mark.1);
        self.mark = (iterations, value);
        before - value < share * (self.first - value)
    }

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.inner(|store| {
            self.run.persist(store);
            store.number("first", &mut self.first);
            store.flag("is_proximal", &mut self.is_proximal);
            store.number("scale", &mut self.scale);
            store.count("mark", &mut self.mark.0);
            store.number("mark_value", &mut self.mark.1);
        });
    }
}
