//! Which method makes the next iteration.
//!
//! A smooth f without constraints has the plain `run`. Under any other method, that only keeps the books:
//! the point, the count and the trace.

use std::rc::Rc;

use crate::checkpoint::Store;
use crate::constrained::{Closing, Constrained, Multipliers, kink_scales};
use crate::engine::kinks::KinkedTape;
use crate::error::Error;
use crate::newton::{Ending, Inner, Run};
use crate::nonsmooth::Orthants;
use crate::oracle::Kinks;
use crate::problem::{Functions, Probes};
use crate::report::{Solution, Stop};
use crate::sketch::Pause;

/// A plain run is searched for kinks at this iteration, and at each doubling of it.
const FIRST_SEARCH: usize = 16;

/// It has run onto a kink within this share of its scale.
const TOUCHING: f64 = 1e-9;

enum Driver<'a> {
    Plain,
    /// For kinks that are all magnitudes of variables, and for any.
    Orthants(Box<Orthants<'a>>),
    Smoothed(Box<Multipliers<'a>>),
    Constrained(Box<Constrained<'a>>),
}

pub(super) struct Course<'a> {
    pub(super) run: Run<'a>,
    /// `None` where there are no constraints, and the engine finds no kinks.
    functions: Option<Rc<dyn Functions + 'a>>,
    driver: Driver<'a>,
    /// How many of the two methods for kinks are ruled out.
    ruled_out: usize,
}

impl<'a> Course<'a> {
    pub(super) fn new(
        run: Run<'a>,
        functions: Option<Rc<dyn Functions + 'a>>,
    ) -> Result<Self, Error> {
        let mut driver = Driver::Plain;
        if let Some(functions) = &functions {
            let values = functions.constraints(&run.point.x)?;
            if !values.is_empty() {
                driver = Driver::Constrained(Box::new(Constrained::new(
                    functions.clone(),
                    &run,
                    values,
                )?));
            }
        }
        Ok(Self {
            run,
            functions,
            driver,
            ruled_out: 0,
        })
    }

    pub(super) fn constrained(&self) -> Option<&Constrained<'a>> {
        match &self.driver {
            Driver::Constrained(constrained) => Some(constrained),
            _ => None,
        }
    }

    fn is_plain(&self) -> bool {
        matches!(self.driver, Driver::Plain)
    }

    fn inner(&mut self) -> Option<&mut Inner<'a>> {
        match &mut self.driver {
            Driver::Plain => None,
            Driver::Orthants(orthants) => orthants.inner.as_mut(),
            Driver::Smoothed(multipliers) => multipliers.inner.as_mut(),
            Driver::Constrained(constrained) => constrained.inner(),
        }
    }

    pub(super) fn pause(&mut self) -> Pause {
        if self.is_plain() {
            return self.run.sampler.pause(self.run.iterations);
        }
        self.inner().map_or(Pause::Resumable, |inner| inner.pause())
    }

    /// Drops what the engine has updated incrementally.
    pub(super) fn refresh(&mut self) -> Result<(), Error> {
        if self.is_plain() {
            return self.run.point.refresh();
        }
        self.inner().map_or(Ok(()), Inner::refresh)
    }

    /// Computes f afresh at the run's point.
    pub(super) fn refresh_value(&mut self) -> Result<(), Error> {
        match self.functions.as_ref().filter(|_| !self.is_plain()) {
            Some(functions) => self.run.point.value = functions.value(&self.run.point.x),
            None => self.run.point.refresh()?,
        }
        Ok(())
    }

    pub(super) fn is_feasible(&self) -> Result<bool, Error> {
        self.constrained()
            .map_or(Ok(true), |constrained| constrained.is_feasible(&self.run))
    }

    /// Makes one iteration, or ends the run.
    pub(super) fn iterate(&mut self) -> Result<(), Ending> {
        let Some(functions) = &self.functions else {
            return self.run.iterate();
        };
        if let (Driver::Plain, 0, Kinks::Separable(variables)) =
            (&self.driver, self.ruled_out, self.run.point.oracle.kinks())
            && self.run.settings.may_be_full()
        {
            self.driver = Driver::Orthants(Box::new(Orthants::new(
                functions.clone(),
                self.run.point.x.len(),
                variables,
            )));
            self.run.stand_aside();
        }
        let stop = match &mut self.driver {
            Driver::Plain => return self.iterate_plainly(),
            Driver::Orthants(orthants) => match orthants.iterate(&mut self.run)? {
                Some(Stop::Stalled { .. } | Stop::DerivativeNotFinite { .. }) => {
                    self.go_on_plainly(1)?
                }
                stop => stop,
            },
            Driver::Smoothed(multipliers) => {
                match multipliers.iterate(&mut self.run, &mut Vec::new())? {
                    Some(Closing::Stuck(_)) => self.go_on_plainly(2)?,
                    Some(Closing::Ended(stop)) => Some(stop),
                    None => None,
                }
            }
            Driver::Constrained(constrained) => {
                let outcome = constrained.iterate(&mut self.run);
                // Constraints that have changed are the cause of whatever else went wrong.
                functions.check().and(outcome)?
            }
        };
        self.run.count_iteration();
        stop.map_or(Ok(()), |stop| Err(Ending(stop)))
    }

    /// Most functions with kinks have their minimum elsewhere. So the search waits until the run is slow, or
    /// ends where a kink could be the cause.
    fn iterate_plainly(&mut self) -> Result<(), Ending> {
        let (before, outcome) = (self.run.iterations, self.run.iterate());
        let (point, x, iterations) = (&self.run.point, self.run.shown().0, self.run.iterations);
        let may_have_kinks = self.ruled_out < 2 && !matches!(point.oracle.kinks(), Kinks::None);
        let Some(functions) = self.functions.as_ref().filter(|_| may_have_kinks) else {
            return outcome;
        };
        let is_tiny = |i: usize| x[i] != 0.0 && x[i].abs() <= TOUCHING * point.length(i);
        let (is_due, is_stuck) = match &outcome {
            Ok(()) => (
                iterations >= FIRST_SEARCH && iterations.is_power_of_two(),
                false,
            ),
            Err(Ending(
                Stop::Stalled { .. } | Stop::DerivativeNotFinite { .. } | Stop::Inconsistent { .. },
            )) => (true, true),
            Err(Ending(stop)) => (stop.converged() && (0..x.len()).any(is_tiny), false),
        };
        if !is_due {
            return outcome;
        }
        let tape = KinkedTape::at(&**functions, x)?;
        let touches = || -> Result<bool, Error> {
            let (sizes, scales) = kink_scales(&tape, &Probes::around(point, x), x)?;
            Ok(sizes
                .iter()
                .zip(scales)
                .any(|(&size, scale)| size <= TOUCHING * scale))
        };
        if tape.shape()[0] == 0 {
            self.ruled_out = if tape.is_global { 2 } else { self.ruled_out };
            return outcome;
        } else if !(is_stuck || (tape.is_global && outcome.is_ok()) || touches()?) {
            return outcome;
        }
        self.driver = Driver::Smoothed(Box::new(Multipliers::new(functions.clone(), true, None)));
        self.run.stand_aside();
        if iterations == before {
            self.run.count_iteration();
        }
        Ok(())
    }

    /// Leaves the kinks to the plain run, which ends truthfully on any.
    fn go_on_plainly(&mut self, ruled_out: usize) -> Result<Option<Stop>, Error> {
        (self.driver, self.ruled_out) = (Driver::Plain, ruled_out);
        self.run
            .begin_again(&self.run.point.x.clone())
            .map(|_| None)
    }

    /// Adds what the `solution` says of constraints and kinks.
    pub(super) fn describe(&mut self, solution: &mut Solution) -> Result<(), Error> {
        match &mut self.driver {
            Driver::Plain => (),
            Driver::Orthants(orthants) => solution.is_on_kink = orthants.is_on_kink(&solution.x),
            Driver::Smoothed(multipliers) => solution.is_on_kink = multipliers.is_on_kink,
            Driver::Constrained(constrained) => constrained.describe(&self.run, solution)?,
        }
        Ok(())
    }

    #[allow(dead_code, reason = "only checkpoints use it")]
    pub(super) fn persist(&mut self, store: &mut Store) {
        self.run.persist(store);
        let mut on_kinks = match self.driver {
            Driver::Plain | Driver::Constrained(_) => 0,
            Driver::Orthants(_) => 1,
            Driver::Smoothed(_) => 2,
        };
        store.added_later("kinks.method", |store| {
            store.count("kinks.method", &mut on_kinks);
            store.count("kinks.ruled_out", &mut self.ruled_out);
        });
        // An engine that finds no kinks has no functions here, and goes on plainly from the point.
        if let Some(functions) = self
            .functions
            .clone()
            .filter(|_| store.is_loading() && store.is_sound() && self.is_plain())
        {
            match on_kinks {
                1 => {
                    self.driver = Driver::Orthants(Box::new(Orthants::new(
                        functions,
                        self.run.point.x.len(),
                        &[],
                    )))
                }
                2 => {
                    self.driver =
                        Driver::Smoothed(Box::new(Multipliers::new(functions, true, None)))
                }
                _ => (),
            }
        }
        match &mut self.driver {
            Driver::Plain => (),
            Driver::Orthants(orthants) => orthants.persist(&self.run, store),
            Driver::Smoothed(multipliers) => multipliers.persist(&self.run, store),
            Driver::Constrained(constrained) => constrained.persist(&self.run, store),
        }
    }
}
