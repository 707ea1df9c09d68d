//! Many runs on one recording of f, on one thread.
//!
//! No bit of a run depends on the runs before it, just as none of a resumed run depends on where f was recorded.

use std::rc::Rc;

use super::stepper::{Solver, pose};
use crate::engine::Traced;
use crate::engine::interface::{CallCount, Engine, Objective, Sealed};
use crate::error::Error;
use crate::options::Settings;
use crate::oracle::{Kinks, Oracle};
use crate::problem::Functions;
use crate::report::{Solution, Stop};
use crate::runtime::collective::SingleProcess;
use crate::runtime::workers::Workers;

type Posed<'a> = (Box<dyn Oracle + 'a>, Option<Rc<dyn Functions + 'a>>);

pub(crate) struct RepeatedRuns<'a> {
    pose: Box<dyn Fn() -> Posed<'a> + 'a>,
    /// `None` until it is needed, and after a run that could not start.
    posed: Option<Posed<'a>>,
    calls: CallCount,
}

/// Where a run has come to rest, with no check that this is a minimum.
pub(crate) struct RestingPoint {
    pub(crate) x: Vec<f64>,
    pub(crate) value: f64,
    pub(crate) start_value: f64,
    /// Whether the time limit or the stop flag ended it.
    pub(crate) is_cut_short: bool,
}

impl<'a> RepeatedRuns<'a> {
    /// For runs that all have the sketch of these `settings`.
    pub(crate) fn new<E: Engine>(
        f: &'a (dyn Fn(&[E::Number]) -> E::Number + Sync),
        engine: E,
        settings: &Settings,
    ) -> Self {
        let (calls, needs_sweeps) = (CallCount::default(), !settings.may_be_full());
        let count = calls.clone();
        let pose = move || {
            let f = Objective::Local(Box::new(f)).counted(&count);
            let (mut oracle, functions) = pose(f, None, engine, Workers::of_run(1, true));
            oracle.keep_recording();
            if needs_sweeps {
                oracle.use_sweeps();
            }
            (oracle, functions)
        };
        Self {
            pose: Box::new(pose),
            posed: None,
            calls,
        }
    }

    pub(crate) fn oracle(&mut self) -> &mut (dyn Oracle + 'a) {
        &mut *self.posed.get_or_insert_with(&self.pose).0
    }

    fn with_solver<T>(
        &mut self,
        x0: &[f64],
        settings: Settings,
        work: impl FnOnce(&mut Solver<'a>) -> T,
    ) -> Result<T, Error> {
        let (oracle, functions) = self.posed.take().unwrap_or_else(&self.pose);
        self.calls.store(0, std::sync::atomic::Ordering::Relaxed);
        let mut solver = Solver::start(
            oracle,
            functions.clone(),
            self.calls.clone(),
            Rc::new(SingleProcess),
            x0,
            settings,
        )?;
        let result = work(&mut solver);
        let idle = Traced.oracle(Objective::Local(Box::new(|x| x[0])), Workers::new(1));
        let oracle = std::mem::replace(&mut solver.driver.run.point.oracle, idle);
        self.posed = (!matches!(solver.stop, Some(Stop::Failed(_)))).then_some((oracle, functions));
        Ok(result)
    }

    /// A whole run, with the check of its minimum.
    pub(crate) fn solve(&mut self, x0: &[f64], settings: Settings) -> Result<Solution, Error> {
        self.with_solver(x0, settings, |solver| {
            while solver.step() {}
            solver.solution()
        })
    }

    /// A run up to that check. Where f may have kinks, the check is what finds them, and is made too.
    pub(crate) fn descend(
        &mut self,
        x0: &[f64],
        settings: Settings,
    ) -> Result<RestingPoint, Error> {
        self.with_solver(x0, settings, |solver| {
            let run = &mut solver.driver.run;
            run.defers_check = matches!(run.point.oracle.kinks(), Kinks::None);
            while solver.step() {}
            match solver.stop.clone() {
                Some(Stop::Failed(error)) => Err(error),
                stop => Ok(RestingPoint {
                    x: solver.x().to_vec(),
                    value: solver.value(),
                    start_value: solver.driver.run.point.start_value(),
                    is_cut_short: matches!(stop, Some(Stop::TimeLimit { .. } | Stop::Cancelled)),
                }),
            }
        })?
    }
}
