//! Which method makes the next iteration.
//!
//! A smooth f without constraints stays in [`Phase::Newton`]. In any other phase, the `run` only holds the
//! point, the count and the trace.

use std::rc::Rc;

use super::bound_multipliers::bound_multipliers;
use crate::checkpoint::Store;
use crate::constrained::{AugmentedLagrangian, Closing, Constrained, Epigraph, Turn};
use crate::equations::Equations;
use crate::error::{Abort, Error};
use crate::newton::{Run, Subproblem};
use crate::nonsmooth::{Orthants, is_in_the_way, is_program};
use crate::oracle::Kinks;
use crate::point::Iterate;
use crate::problem::Functions;
use crate::report::{Solution, StepKind, Stop};
use crate::runtime::deadline::Deadline;
use crate::sketch::Pause;
use crate::verdict::if_credible;

enum Phase<'a> {
    Newton,
    /// For kinks that are all magnitudes of variables.
    ActiveSet(Box<Orthants<'a>>),
    /// For any other kinks, by the interior method.
    Epigraph(Box<Epigraph<'a>>),
    /// For those that it cannot take or finish.
    Smoothing(Box<AugmentedLagrangian<'a>>),
    Constrained(Box<Constrained<'a>>),
    Equations(Box<Equations<'a>>),
}

/// The methods for kinks that have not failed yet.
#[derive(Clone, Copy, PartialEq)]
enum KinkMethods {
    All,
    NoActiveSet,
    Neither,
}

pub(super) struct Driver<'a> {
    pub(super) run: Run<'a>,
    /// `None` where there are no constraints, and the engine finds no kinks.
    functions: Option<Rc<dyn Functions + 'a>>,
    phase: Phase<'a>,
    kink_methods: KinkMethods,
}

impl<'a> Phase<'a> {
    fn active_set(functions: &Rc<dyn Functions + 'a>, run: &Run<'_>, kinked: &[usize]) -> Self {
        Self::ActiveSet(Box::new(Orthants::new(
            functions.clone(),
            run.point.x.len(),
            kinked,
        )))
    }

    fn for_kinks(functions: &Rc<dyn Functions + 'a>, run: &Run<'_>) -> Result<Self, Error> {
        Ok(match Epigraph::new(functions, run, &run.point.x)? {
            Some(method) => Self::Epigraph(Box::new(method)),
            None => Self::smoothing(functions),
        })
    }

    fn smoothing(functions: &Rc<dyn Functions + 'a>) -> Self {
        Self::Smoothing(Box::new(AugmentedLagrangian::new(
            functions.clone(),
            true,
            None,
        )))
    }
}

impl<'a> Driver<'a> {
    pub(super) fn new(
        run: Run<'a>,
        functions: Option<Rc<dyn Functions + 'a>>,
    ) -> Result<Self, Error> {
        let (mut phase, mut count) = (Phase::Newton, 0);
        if let Some(functions) = &functions {
            let values = functions.constraints(&run.point.x)?;
            count = values.len();
            if count > 0 {
                let constrained = Constrained::new(functions.clone(), &run, values)?;
                phase = Phase::Constrained(Box::new(constrained));
            }
        }
        if let Some(warm) = &run.settings.warm_start {
            warm.check(run.point.x.len(), count)?;
        }
        Ok(Self {
            run,
            functions,
            phase,
            kink_methods: KinkMethods::All,
        })
    }

    /// Goes on to seek a root of the constraints of `functions`, from the start of a run that has none of its own.
    pub(super) fn seek_root(&mut self, functions: Rc<dyn Functions + 'a>) -> Result<(), Error> {
        self.phase = Phase::Equations(Box::new(Equations::new(functions, &mut self.run)?));
        self.run.restart_trace();
        Ok(())
    }

    /// Makes one iteration. Returns the ending, if it is the last.
    pub(super) fn iterate(&mut self) -> Result<Option<Stop>, Abort> {
        self.prefer_kink_method()?;
        let (kind, stop) = match &mut self.phase {
            Phase::Newton => return self.iterate_and_watch_for_kinks(),
            Phase::ActiveSet(orthants) => match orthants.iterate(&mut self.run)? {
                Some(Stop::Stalled { .. } | Stop::DerivativeNotFinite { .. }) => {
                    self.return_to_newton(KinkMethods::NoActiveSet)?;
                    (StepKind::ActiveSet, None)
                }
                stop => (StepKind::ActiveSet, stop),
            },
            Phase::Epigraph(method) => match method.iterate(&mut self.run, &mut Vec::new())? {
                (kind, Turn::Moved) => (kind, None),
                (kind, Turn::Solved(minimum)) => (kind, Some(minimum.stop)),
                (kind, Turn::Ended(stop)) => (kind, Some(stop)),
                (kind, Turn::Blocked | Turn::GaveWay { .. }) => {
                    self.phase = self
                        .functions
                        .as_ref()
                        .map_or(Phase::Newton, Phase::smoothing);
                    (kind, None)
                }
            },
            Phase::Smoothing(method) => match method.iterate(&mut self.run, &mut Vec::new())? {
                Some(Closing::Stuck(_)) => {
                    self.return_to_newton(KinkMethods::Neither)?;
                    (StepKind::AugmentedLagrangian, None)
                }
                Some(Closing::Ended(stop)) => (
                    StepKind::AugmentedLagrangian,
                    Some(if_credible(stop, &self.run.point, 0.0)),
                ),
                None => (StepKind::AugmentedLagrangian, None),
            },
            Phase::Constrained(constrained) => {
                let outcome = constrained.iterate(&mut self.run);
                // Constraints that have changed are the cause of whatever else went wrong.
                constrained.functions.check()?;
                outcome?
            }
            Phase::Equations(equations) => {
                let outcome = equations.iterate(&mut self.run);
                equations.functions.check()?;
                outcome?
            }
        };
        self.run.count_iteration(kind);
        Ok(stop)
    }

    /// Leaves Newton's method at once if the recording shows a lasso, a median regression or the like.
    fn prefer_kink_method(&mut self) -> Result<(), Error> {
        let (Phase::Newton, KinkMethods::All, Some(functions)) =
            (&self.phase, self.kink_methods, &self.functions)
        else {
            return Ok(());
        };
        self.phase = match self.run.point.oracle.kinks() {
            Kinks::Separable(variables) if self.run.settings.may_be_full() => {
                Phase::active_set(functions, &self.run, variables)
            }
            _ if self.run.iterations == 0 && is_program(&**functions, &self.run)? => {
                Phase::for_kinks(functions, &self.run)?
            }
            _ => return Ok(()),
        };
        self.run.hand_over();
        Ok(())
    }

    fn iterate_and_watch_for_kinks(&mut self) -> Result<Option<Stop>, Abort> {
        let (before, stop) = (self.run.iterations, self.run.iterate()?);
        if let Some(functions) = &self.functions
            && self.kink_methods != KinkMethods::Neither
            && is_in_the_way(&**functions, &self.run, stop.as_ref())?
        {
            self.run.hand_over();
            self.phase = Phase::for_kinks(functions, &self.run)?;
            if self.run.iterations == before {
                self.run.count_iteration(StepKind::Check);
            }
            return Ok(None);
        }
        Ok(stop)
    }

    /// Falls back on Newton's method, which reports a stall on a kink and never a false convergence.
    fn return_to_newton(&mut self, left: KinkMethods) -> Result<(), Abort> {
        (self.phase, self.kink_methods) = (Phase::Newton, left);
        self.run.begin_again(&self.run.point.x.clone()).map(drop)
    }

    pub(super) fn constrained(&self) -> Option<&Constrained<'a>> {
        match &self.phase {
            Phase::Constrained(constrained) => Some(constrained),
            _ => None,
        }
    }

    fn is_newton(&self) -> bool {
        matches!(self.phase, Phase::Newton)
    }

    fn subproblem(&mut self) -> Option<&mut Subproblem<'a>> {
        match &mut self.phase {
            Phase::Newton | Phase::Epigraph(_) => None,
            Phase::ActiveSet(orthants) => orthants.inner.as_mut(),
            Phase::Smoothing(method) => method.inner.as_mut(),
            Phase::Constrained(constrained) => constrained.inner(),
            Phase::Equations(equations) => equations.inner(),
        }
    }

    pub(super) fn pause(&mut self) -> Pause {
        if self.is_newton() {
            return self.run.pause();
        }
        self.subproblem()
            .map_or(Pause::Resumable, |inner| inner.pause())
    }

    /// Drops what the engine has updated incrementally.
    pub(super) fn refresh(&mut self) -> Result<(), Error> {
        if self.is_newton() {
            return self.run.point.refresh();
        }
        self.subproblem().map_or(Ok(()), Subproblem::refresh)
    }

    /// Leaves a run that has not converged at its best point, within the domain of f.
    pub(super) fn return_to_best(&mut self, stop: &Stop) -> Result<(), Error> {
        if let Phase::Constrained(constrained) = &mut self.phase {
            constrained.return_to_best(&mut self.run, stop)?;
        }
        self.run.point.enter_domain()
    }

    /// Computes f afresh at the run's point.
    pub(super) fn refresh_value(&mut self) -> Result<(), Error> {
        match (&self.phase, &self.functions) {
            (Phase::Equations(_), _) => (),
            (Phase::Newton, _) | (_, None) => self.run.point.refresh()?,
            (_, Some(functions)) => self.run.point.value = functions.value(&self.run.point.x),
        }
        Ok(())
    }

    pub(super) fn is_feasible(&self) -> Result<bool, Error> {
        self.constrained()
            .map_or(Ok(true), |constrained| constrained.is_feasible(&self.run))
    }

    /// The gradient of the Lagrangian at the minimum `x`, without the bounds' part.
    fn slopes(
        phase: &mut Phase<'_>,
        point: &mut Iterate<'_>,
        x: &[f64],
    ) -> Result<Vec<f64>, Abort> {
        match phase {
            Phase::Newton if x == point.x => point.come_back()?,
            Phase::Newton => _ = point.evaluate(x)?,
            Phase::ActiveSet(_) => {
                // Where a bound lies on a kink, the slope that counts is the one just inside it.
                let inside = |(j, x): (usize, &f64)| x + point.inward(j) * f64::MIN_POSITIVE;
                point.evaluate(&x.iter().enumerate().map(inside).collect::<Vec<_>>())?;
            }
            Phase::Epigraph(method) => return method.slopes(),
            Phase::Smoothing(method) => return method.slopes(point),
            Phase::Constrained(constrained) => return constrained.slopes(point),
            Phase::Equations(_) => return Ok(vec![0.0; x.len()]),
        }
        point.oracle.gradient()
    }

    /// Adds what the `solution` says of bounds, constraints and kinks.
    pub(super) fn describe(&mut self, solution: &mut Solution) -> Result<(), Error> {
        if solution.converged() {
            self.run.point.stop_at(Deadline::default());
            let is_interior = matches!(self.phase, Phase::Constrained(_) | Phase::Epigraph(_));
            let slopes =
                |point: &mut Iterate<'_>| Self::slopes(&mut self.phase, point, &solution.x);
            solution.bound_multipliers =
                bound_multipliers(&mut self.run.point, &solution.x, is_interior, slopes)
                    .map_err(Abort::into_error)?;
        }
        match &mut self.phase {
            Phase::Newton => (),
            Phase::ActiveSet(orthants) => solution.is_on_kink = orthants.is_on_kink(&solution.x),
            Phase::Epigraph(method) => solution.is_on_kink = method.is_on_kink,
            Phase::Smoothing(method) => solution.is_on_kink = method.is_on_kink,
            Phase::Constrained(constrained) => constrained.describe(&self.run, solution)?,
            Phase::Equations(equations) => equations.describe(solution),
        }
        Ok(())
    }

    #[allow(dead_code, reason = "only checkpoints use it")]
    pub(super) fn persist(&mut self, store: &mut Store) {
        use KinkMethods::{All, Neither, NoActiveSet};
        use StepKind::{ActiveSet, AugmentedLagrangian, Interior};
        self.run.persist(store);
        let mut on_kinks = match self.phase {
            Phase::Newton | Phase::Constrained(_) | Phase::Equations(_) => None,
            Phase::ActiveSet(_) => Some(ActiveSet),
            Phase::Epigraph(_) => Some(Interior),
            Phase::Smoothing(_) => Some(AugmentedLagrangian),
        };
        store.added_later("kinks.method", |store| {
            store.choice(
                "kinks.method",
                &mut on_kinks,
                &[
                    None,
                    Some(ActiveSet),
                    Some(AugmentedLagrangian),
                    Some(Interior),
                ],
            );
            store.choice(
                "kinks.ruled_out",
                &mut self.kink_methods,
                &[All, NoActiveSet, Neither],
            );
        });
        // An engine that finds no kinks has no functions here, and goes on by Newton's method.
        if let (Phase::Newton, Some(functions), Some(kind)) =
            (&self.phase, &self.functions, on_kinks)
            && store.is_sound()
        {
            self.phase = match kind {
                ActiveSet => Phase::active_set(functions, &self.run, &[]),
                Interior => Epigraph::load(functions, &self.run, store)
                    .map_or(Phase::Newton, Phase::Epigraph),
                _ => Phase::smoothing(functions),
            };
        }
        match &mut self.phase {
            Phase::Newton | Phase::Equations(_) => (),
            Phase::ActiveSet(orthants) => orthants.persist(&self.run, store),
            Phase::Epigraph(method) => method.persist(&self.run, store),
            Phase::Smoothing(method) => method.persist(&self.run, store),
            Phase::Constrained(constrained) => constrained.persist(&self.run, store),
        }
    }
}
