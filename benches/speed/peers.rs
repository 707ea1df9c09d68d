//! The other Rust solvers. Each keeps 10 pairs of history, has its own stopping rules turned off,
//! and is timed to the first evaluation that reaches the target.

use std::cell::{Cell, RefCell};
use std::io;
use std::time::{Duration, Instant};

use argmin::core::{CostFunction, Executor, Gradient};
use argmin::solver::linesearch::MoreThuenteLineSearch;
use argmin::solver::quasinewton::LBFGS;
use echidna::{BReverse, BytecodeTape, Scalar};
use echidna_optim::{ConvergenceParams, LbfgsConfig};

use crate::Result;
use crate::case::Case;
use crate::logistic::Logistic;

const MEMORY: usize = 10;

/// A solver to compare with.
#[derive(Clone, Copy, Debug)]
pub enum Peer {
    /// argmin's L-BFGS, with the hand-written gradient.
    Argmin,
    /// echidna-optim's L-BFGS, on its own recording of a logistic loss.
    Echidna,
    /// basin's L-BFGS-B, with the hand-written gradient.
    Basin,
}

/// How a peer is run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Setup {
    /// As it comes.
    Plain,
    /// argmin with a short first step, and echidna with its tape optimised.
    Tuned,
}

/// What one run came to.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// When the target was reached, if it was in time.
    pub arrival: Option<Duration>,
    /// The lowest value seen.
    pub lowest: f64,
    /// The evaluations of f with its gradient.
    pub evaluations: usize,
}

impl Peer {
    /// The heading of its column.
    pub fn name(self) -> &'static str {
        match self {
            Self::Argmin => "argmin L-BFGS",
            Self::Echidna => "echidna L-BFGS",
            Self::Basin => "basin L-BFGS-B",
        }
    }

    /// The set-ups to try. Neither is the faster on every problem.
    pub fn setups(self) -> &'static [Setup] {
        match self {
            Self::Argmin | Self::Echidna => &[Setup::Tuned, Setup::Plain],
            Self::Basin => &[Setup::Plain],
        }
    }

    /// Runs until f ≤ `target`, until `limit`, or until the solver gives up.
    pub fn run(self, setup: Setup, case: &Case, target: f64, limit: Duration) -> Result<Outcome> {
        let outcome = Cell::new(Outcome {
            arrival: None,
            lowest: f64::INFINITY,
            evaluations: 0,
        });
        let watch = Watch {
            begun: Instant::now(),
            limit,
            target,
            outcome,
            is_over: false.into(),
        };
        match self {
            Self::Argmin => run_argmin(case, setup, &watch)?,
            Self::Echidna => run_echidna(case, setup, &watch)?,
            Self::Basin => run_basin(case, &watch)?,
        }
        Ok(watch.outcome.get())
    }
}

/// Sees every evaluation, and ends the run by failing it.
struct Watch {
    begun: Instant,
    limit: Duration,
    target: f64,
    outcome: Cell<Outcome>,
    is_over: Cell<bool>,
}

impl Watch {
    fn evaluate(&self, f: impl FnOnce() -> f64) -> io::Result<f64> {
        self.check()?;
        let value = f();
        let Outcome {
            lowest,
            evaluations,
            ..
        } = self.outcome.get();
        let elapsed = self.begun.elapsed();
        let arrival = (value <= self.target && elapsed <= self.limit).then_some(elapsed);
        self.outcome.set(Outcome {
            arrival,
            lowest: lowest.min(value),
            evaluations: evaluations + 1,
        });
        self.is_over.set(arrival.is_some() || elapsed > self.limit);
        Ok(value)
    }

    fn check(&self) -> io::Result<()> {
        if self.is_over.get() {
            Err(io::Error::other("the run is over"))
        } else {
            Ok(())
        }
    }

    /// A solver that gives up starts afresh from where `solve` left it, for as long as that helps.
    fn restarting(
        &self,
        start: &[f64],
        mut solve: impl FnMut(Vec<f64>) -> Result<Vec<f64>>,
    ) -> Result<()> {
        let mut x = start.to_vec();
        loop {
            let before = self.outcome.get().lowest;
            let result = solve(x);
            if self.is_over.get() || (result.is_ok() && self.outcome.get().lowest >= before) {
                return Ok(());
            }
            x = result?;
        }
    }
}

/// argmin asks for f and its gradient apart, and again for the point that a line search ends on.
struct Cached<'a> {
    case: &'a Case,
    watch: &'a Watch,
    /// argmin's first trial step is −g itself, which can overflow f. It sees f times this factor,
    /// which when tuned keeps that step within 1 in each variable.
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

fn run_argmin(case: &Case, setup: Setup, watch: &Watch) -> Result<()> {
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
        let steepest = |point: &Point| point.gradient.iter().fold(1.0, |m, g| g.abs().max(m));
        if setup == Setup::Tuned {
            problem.scale.set(1.0 / problem.at(&x, steepest)?);
        }
        let solver = LBFGS::new(MoreThuenteLineSearch::new(), MEMORY)
            .with_tolerance_grad(0.0)?
            .with_tolerance_cost(f64::MIN_POSITIVE)?;
        let result = Executor::new(&problem, solver)
            .configure(|state| state.param(x))
            .run()?;
        Ok(result.state.best_param.ok_or("argmin returned no point")?)
    })
}

struct Recorded<'a> {
    tape: BytecodeTape<f64>,
    adjoints: Vec<f64>,
    watch: &'a Watch,
}

impl echidna_optim::Objective<f64> for Recorded<'_> {
    fn dim(&self) -> usize {
        self.tape.num_inputs()
    }

    fn eval_grad(&mut self, x: &[f64]) -> (f64, Vec<f64>) {
        let mut gradient = Vec::new();
        let value = self.watch.evaluate(|| {
            gradient = self.tape.gradient_with_buf(x, &mut self.adjoints);
            self.tape.output_value()
        });
        // This trait has no errors, but the line search gives up on NaN.
        value.map_or_else(
            |_| (f64::NAN, vec![f64::NAN; x.len()]),
            |value| (value, gradient),
        )
    }
}

/// The logistic loss in echidna's numbers. Its tape cannot follow a branch, so softplus is
/// written as (z + |z|)/2 + ln(1 + exp(−|z|)).
fn echidna_loss(problem: &Logistic, w: &[BReverse<f64>]) -> BReverse<f64> {
    fn softplus<T: Scalar<Float = f64>>(z: T) -> T {
        let size = z.abs();
        (z + size) * T::from_f(0.5) + (-size).exp().ln_1p()
    }
    fn sum(terms: impl Iterator<Item = BReverse<f64>>) -> BReverse<f64> {
        terms.reduce(|a, b| a + b).unwrap_or_default()
    }
    let rows = problem
        .rows()
        .map(|(a, y)| softplus(sum(a.entries().map(|(j, a)| w[j] * a)) * -y));
    sum(rows) / problem.total_rows as f64 + sum(w.iter().map(|&v| v * v)) * (problem.lambda / 2.0)
}

fn run_echidna(case: &Case, setup: Setup, watch: &Watch) -> Result<()> {
    let problem = case
        .objective
        .as_logistic()
        .ok_or("echidna is set up for logistic loss only")?;
    let (mut tape, _) = echidna::record(|w| echidna_loss(problem, w), &case.start);
    if setup == Setup::Tuned {
        tape.optimize();
    }
    let mut recorded = Recorded {
        tape,
        adjoints: Vec::new(),
        watch,
    };
    let convergence = ConvergenceParams {
        max_iter: usize::MAX,
        grad_tol: 0.0,
        step_tol: 0.0,
        func_tol: 0.0,
    };
    let config = LbfgsConfig {
        memory: MEMORY,
        convergence,
        ..LbfgsConfig::default()
    };
    watch.restarting(&case.start, |x| {
        Ok(echidna_optim::lbfgs(&mut recorded, &x, &config).x)
    })
}

struct Bounded<'a> {
    case: &'a Case,
    bounds: &'a (Vec<f64>, Vec<f64>),
    watch: &'a Watch,
}

impl basin::CostFunction for Bounded<'_> {
    type Param = Vec<f64>;
    type Output = f64;
    type Error = io::Error;

    fn cost(&self, x: &Vec<f64>) -> io::Result<f64> {
        Ok(basin::Gradient::cost_and_gradient(self, x)?.0)
    }
}

impl basin::Gradient for Bounded<'_> {
    type Gradient = Vec<f64>;

    fn gradient(&self, x: &Vec<f64>) -> io::Result<Vec<f64>> {
        Ok(self.cost_and_gradient(x)?.1)
    }

    fn cost_and_gradient(&self, x: &Vec<f64>) -> io::Result<(f64, Vec<f64>)> {
        let mut gradient = Vec::new();
        Ok((self.cost_and_gradient_into(x, &mut gradient)?, gradient))
    }

    fn cost_and_gradient_into(&self, x: &Vec<f64>, gradient: &mut Vec<f64>) -> io::Result<f64> {
        gradient.resize(x.len(), 0.0);
        self.watch
            .evaluate(|| self.case.objective.by_hand(x, gradient))
    }
}

impl basin::Constraints for Bounded<'_> {
    type Set = basin::ConstraintSet<basin::BoxBounds<Vec<f64>>>;

    fn constraints(&self) -> <Self::Set as basin::ConstraintDescription>::Borrowed<'_> {
        let (lower, upper) = self.bounds;
        basin::ConstraintSet::new().with_bounds(basin::BoxBounds::new(Some(lower), Some(upper)))
    }
}

fn run_basin(case: &Case, watch: &Watch) -> Result<()> {
    let bounds = case
        .bounds
        .as_ref()
        .ok_or("basin is set up for problems with bounds only")?;
    watch.restarting(&case.start, |x| {
        let solver = basin::Lbfgsb::new()
            .with_m_capacity(MEMORY)
            .with_absolute_projected_gradient_tolerance(0.0)
            .with_relative_cost_reduction_tolerance(0.0);
        let state = basin::FirstOrderState::new(x);
        let executor = basin::Executor::new(
            Bounded {
                case,
                bounds,
                watch,
            },
            solver,
            state,
        );
        Ok(executor.max_iter(u64::MAX).run()?.param().clone())
    })
}
