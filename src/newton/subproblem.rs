//! A run within the run, on a smooth problem that stands in for the user's.

use super::proximal;
use super::run::{Ending, Run};
use crate::checkpoint::Store;
use crate::error::Error;
use crate::linalg::vector::{norm, times};
use crate::options::Settings;
use crate::oracle::Oracle;
use crate::point::{Bounds, Iterate};
use crate::report::Stop;
use crate::runtime::cost::ThinIterations;
use crate::sketch::{Pause, Sketch};

/// Progress is judged over this part of the iterations so far, and over one pass of a random sketch.
const WINDOW_PART: usize = 8;

/// A penalty or a smoothed kink is stiff, and thin steps crawl on it. So a full one may cost this much.
const FULL_BUDGET: ThinIterations = 50.0;

/// The rounding of a slope, against its terms.
const ROUNDING: f64 = 1e-13;

/// Newton's method is done within so many iterations, unless it crawls.
const FEW: usize = 200;

pub(crate) struct Inner<'a> {
    run: Run<'a>,
    is_started: bool,
    /// Whether `Auto` is to stay in the full space, as far as that is affordable.
    is_stiff: bool,
    /// Whether the iterations are proximal Newton steps, until one fails.
    pub(crate) is_proximal: bool,
    /// f at the start.
    first: f64,
    /// The size of the terms of f, whose rounding its own value may not show.
    pub(crate) scale: f64,
    /// The iteration at which the present window began, with f there.
    mark: (usize, f64),
}

impl<'a> Inner<'a> {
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
            first: f64::NAN,
            scale: 0.0,
            mark: (0, f64::NAN),
        })
    }

    /// A run in the variables of the `outer` one, with its bounds.
    pub(crate) fn beside(
        oracle: Box<dyn Oracle + 'a>,
        x: &[f64],
        outer: &Run<'_>,
        round: usize,
    ) -> Result<Self, Error> {
        let mut inner = Self::new(oracle, x, outer.point.bounds.clone(), outer, round)?;
        inner.is_stiff = true;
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

    /// Whether every iteration is in the full space, and they are still few.
    pub(crate) fn is_brisk(&self) -> bool {
        let settings = &self.run.settings;
        self.run.iterations < FEW
            && (settings.sketch == Sketch::Full || (self.is_stiff && settings.may_be_full()))
    }

    pub(crate) fn is_new(&self) -> bool {
        self.first.is_nan()
    }

    pub(crate) fn x(&self) -> &[f64] {
        self.run.shown().0
    }

    pub(crate) fn value(&self) -> f64 {
        self.run.shown().1
    }

    pub(crate) fn pause(&self) -> Pause {
        self.run.sampler.pause(self.run.iterations)
    }

    /// Whether a call of f is cheap beside the iterations since the last time that this held.
    pub(crate) fn is_worth_showing(&self) -> bool {
        self.run.settings.sketch.rank(1).is_none() || self.pause() != Pause::None
    }

    pub(crate) fn refresh(&mut self) -> Result<(), Error> {
        if self.is_started {
            self.run.point.refresh()
        } else {
            Ok(())
        }
    }

    /// Makes one iteration, and counts its work to the `outer` point. Returns the ending, if it is the last.
    pub(crate) fn iterate(&mut self, outer: &mut Iterate<'_>) -> Result<Option<Stop>, Error> {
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
        outer.evaluations.values += work.values;
        outer.evaluations.models += work.models;
        match outcome {
            Ok(()) => Ok(None),
            Err(Ending(Stop::Failed(error))) => Err(error),
            Err(Ending(stop)) => Ok(Some(stop)),
        }
    }

    fn widen(&mut self) -> Result<(), Error> {
        if self.is_stiff && self.run.settings.sketch == Sketch::Auto {
            self.run.sampler = Sketch::Full.sampler(self.run.point.x.len())?;
        }
        Ok(())
    }

    /// The minimum in place of a stall on level ground, where the slope over these `lengths` is only rounding.
    /// With no curvature beside it, the check takes any slope for a way down.
    pub(crate) fn level_minimum(&mut self, lengths: &[f64]) -> Result<Option<Stop>, Error> {
        let point = &mut self.run.point;
        let (mut gradient, diagonal) = (point.oracle.gradient()?, point.oracle.diagonal()?);
        point
            .bounds
            .iter()
            .for_each(|bounds| bounds.drop_blocked(&point.x, &mut gradient));
        let (gap, noise) = (
            norm(&times(&gradient, lengths)),
            ROUNDING * self.scale.max(point.value.abs()),
        );
        let mut undetermined: Vec<usize> = (0..lengths.len())
            .filter(|&i| point.inward(i) == 0.0)
            .collect();
        if undetermined.iter().any(|&i| diagonal[i] == 0.0) {
            undetermined.retain(|&i| diagonal[i] == 0.0);
        }
        Ok((gap <= noise).then_some(Stop::RoundingLimit {
            gap,
            noise,
            noisy: false,
            undetermined,
        }))
    }

    /// Whether a window has just ended in which f fell by less than this `share` of its whole fall.
    pub(crate) fn has_settled(&mut self, share: f64) -> bool {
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

    pub(crate) fn persist(&mut self, store: &mut Store) {
        store.inner(|store| {
            store.number("first", &mut self.first);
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
