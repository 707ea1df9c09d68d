//! argmin's L-BFGS, with the line search of Moré and Thuente.

use std::cell::{Cell, RefCell};
use std::io;

use argmin::core::{CostFunction, Executor, Gradient};
use argmin::solver::linesearch::MoreThuenteLineSearch;
use argmin::solver::quasinewton::LBFGS;

use super::{FirstStep, MEMORY, Watch};
use crate::Result;
use crate::case::Case;

/// argmin asks for f and its gradient apart, and again for the point that a line search ends on.
struct Cached<'a> {
    case: &'a Case,
    watch: &'a Watch,
    /// argmin sees f times this factor; see [`FirstStep::scale`].
    scale: Cell<f64>,
    last: RefCell<Point>,
    repeats: Cell<usize>,
}

struct Point {
    x: Vec<f64>,
    value: f64,
    gradient: Vec<f64>,
}

impl Cached<'_> {
    fn at<T>(&self, x: &[f64], take: impl FnOnce(&Point) -> T) -> io::Result<T> {
        let last = &mut *self.last.borrow_mut();
        if last.x != x {
            x.clone_into(&mut last.x);
            last.value = self
                .watch
                .evaluate(|| self.case.objective.by_hand(x, &mut last.gradient))?;
            self.repeats.set(0);
        } else if self.repeats.replace(self.repeats.get() + 1) > 100 {
            return Err(io::Error::other("the line search no longer moves"));
        }
        Ok(take(last))
    }
}

impl CostFunction for &Cached<'_> {
    type Param = Vec<f64>;
    type Output = f64;

    fn cost(&self, x: &Vec<f64>) -> std::result::Result<f64, argmin::core::Error> {
        Ok(self.at(x, |point| point.value * self.scale.get())?)
    }
}

impl Gradient for &Cached<'_> {
    type Param = Vec<f64>;
    type Gradient = Vec<f64>;

    fn gradient(&self, x: &Vec<f64>) -> std::result::Result<Vec<f64>, argmin::core::Error> {
        let scale = self.scale.get();
        Ok(self.at(x, |point| {
            point.gradient.iter().map(|slope| slope * scale).collect()
        })?)
    }
}

/// Runs until `watch` ends it, or it gives up.
pub fn lbfgs(case: &Case, first_step: FirstStep, watch: &Watch) -> Result<Option<Vec<f64>>> {
    let point = Point {
        x: Vec::new(),
        value: f64::NAN,
        gradient: vec![0.0; case.start.len()],
    };
    let problem = Cached {
        case,
        watch,
        scale: 1.0.into(),
        last: point.into(),
        repeats: 0.into(),
    };
    watch.restarting(&case.start, |x| {
        problem.repeats.set(0);
        problem
            .scale
            .set(problem.at(&x, |point| first_step.scale(&point.gradient))?);
        let solver = LBFGS::new(MoreThuenteLineSearch::new(), MEMORY)
            .with_tolerance_grad(0.0)?
            .with_tolerance_cost(f64::MIN_POSITIVE)?;
        let result = Executor::new(&problem, solver)
            .configure(|state| state.param(x))
            .run()?;
        Ok(result.state.best_param.ok_or("argmin returned no point")?)
    })
}
