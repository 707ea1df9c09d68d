//! The door for systems of equations.

use std::rc::Rc;

use super::stepper::Solver;
use crate::engine::interface::{CallCount, Engine, Objective};
use crate::error::Error;
use crate::options::Options;
use crate::problem::{Constraint, Functions, Limits, Problem};
use crate::report::{Solution, Stop};
use crate::runtime::collective::SingleProcess;
use crate::runtime::workers::Workers;

/// Finds an x near `x0` at which all the `residuals` are 0. There may be more of them than variables, or fewer.
///
/// ```
/// use sgn::prelude::*;
///
/// let root = sgn::find_root(|x| vec![x[0] * x[0] + x[1] * x[1] - 25.0, x[0] - x[1] - 1.0], [5.0, 5.0], Options::default())?;
/// assert!(root.converged() && (root.x[0] - 4.0).abs() < 1e-14);
/// # Ok::<(), sgn::Error>(())
/// ```
///
/// [`Solution::converged`] is true only at a root, in whatever units. A run that finds none ends as [`Stop::NoRoot`],
/// which names the equations that miss. [`Solution::violation`] is the largest residual, and [`Solution::value`] the sum of their squares.
///
/// # Errors
/// As for [`minimize`](crate::minimize); if there are no residuals, their number changes, or one is not finite at `x0`; and
/// if the options ask for a checkpoint.
pub fn find_root<E: Engine>(
    residuals: impl Fn(&[E::Number]) -> Vec<E::Number>,
    x0: impl AsRef<[f64]>,
    options: Options<E>,
) -> Result<Solution, Error> {
    let Options {
        engine,
        mut settings,
    } = options;
    settings.refuse_checkpoint("`find_root`")?;
    settings.warm_start = None;
    let (calls, workers) = (
        CallCount::default(),
        Workers::of_run(settings.threads, false),
    );
    let count = calls.clone();
    let equations: Limits<'_, E::Number> = Box::new(move |x| {
        count.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        Vec::from_iter(
            residuals(x)
                .into_iter()
                .map(|residual| Constraint::equal(residual, 0.0)),
        )
    });
    let problem = Problem::new(
        Objective::Local(Box::new(|_| 0.0.into())),
        equations,
        engine,
        workers,
    );
    let mut solver = Solver::start(
        problem.clone().objective(),
        None,
        calls,
        Rc::new(SingleProcess),
        x0.as_ref(),
        settings,
    )?;
    solver.driver.seek_root(problem.clone())?;
    let solution = solver.run();
    match (problem.check(), &solution.stop) {
        (Err(Error::ConstraintCount { first, later }), Stop::Failed(_)) => Err(Error::option(
            "number of residuals",
            later,
            format!("{first}, as at x0; return every residual at every x"),
        )),
        _ => solution.started(),
    }
}
