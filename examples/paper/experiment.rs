//! Tunes and runs each method on one problem.

use indicatif::ProgressBar;
use sgn::{Constant, Method, Options, Solver};

use crate::curve::{self, Curve, Sample};
use crate::first_order::{Columns, Plan};
use crate::logistic::Logistic;

/// The constants that every method is tuned over.
pub const GRID: [f64; 11] = [1e-5, 1e-3, 1e-2, 0.1, 0.25, 0.5, 1.0, 2.0, 10.0, 100.0, 1e3];

/// The samples of f along each run.
const SAMPLES: usize = 200;

/// Below this relative gap the values are rounding error, and a run stops.
pub const FLOOR: f64 = 1e-12;

#[derive(Clone, Copy)]
pub enum Contender {
    Newton(Method),
    Descent { importance: bool },
    Accelerated,
}

pub const CONTENDERS: [(&str, Contender); 5] = [
    ("SGN", Contender::Newton(Method::Sgn(1))),
    ("SSCN", Contender::Newton(Method::Sscn(1))),
    ("CD", Contender::Descent { importance: false }),
    ("CD, importance", Contender::Descent { importance: true }),
    ("ACD", Contender::Accelerated),
];

pub struct Experiment<'a> {
    problem: &'a Logistic,
    columns: Columns,
    least: f64,
    iterations: usize,
    seeds: u64,
    bar: &'a ProgressBar,
}

impl<'a> Experiment<'a> {
    /// Finds f* first, with the default options.
    pub fn new(
        problem: &'a Logistic,
        epochs: usize,
        seeds: u64,
        bar: &'a ProgressBar,
    ) -> Result<Self, Box<dyn std::error::Error>> {
        let reference = sgn::minimize(
            |w| problem.loss(w),
            vec![0.0; problem.features],
            Options::default(),
        )?;
        if !reference.converged() {
            return Err(format!("no reference minimum: {}", reference.stop).into());
        }
        let iterations = epochs * problem.features;
        Ok(Self {
            problem,
            columns: Columns::new(problem),
            least: reference.value,
            iterations,
            seeds,
            bar,
        })
    }

    /// (f − f*)/(f(0) − f*), and no less than [`FLOOR`].
    pub fn gap(&self, sample: &Sample) -> f64 {
        let gap = (sample.value - self.least) / (std::f64::consts::LN_2 - self.least);
        if gap.is_nan() {
            f64::INFINITY
        } else {
            gap.max(FLOOR)
        }
    }

    /// The constant of the grid with the least mean of ln(gap) along a run, on a seed
    /// that the reported runs do not use. One under which f passes its start is unstable.
    pub fn tune(&self, contender: Contender) -> Result<f64, sgn::Error> {
        let mut best = (f64::INFINITY, 1.0);
        for constant in GRID {
            let curve = self.run(contender, constant, self.seeds)?;
            let score: f64 = (0..=SAMPLES)
                .map(|k| self.gap(&curve[k.min(curve.len() - 1)]).ln())
                .sum();
            let stable = curve.iter().all(|sample| self.gap(sample) <= 1.0 + 1e-9);
            if stable && score < best.0 {
                best = (score, constant);
            }
        }
        Ok(best.1)
    }

    pub fn mean_curve(&self, contender: Contender, constant: f64) -> Result<Curve, sgn::Error> {
        let curves: Result<Vec<Curve>, _> = (0..self.seeds)
            .map(|seed| self.run(contender, constant, seed))
            .collect();
        Ok(curve::mean(&curves?))
    }

    fn run(&self, contender: Contender, constant: f64, seed: u64) -> Result<Curve, sgn::Error> {
        // A higher rank gets as many coordinates in all.
        let rank = if let Contender::Newton(Method::Sgn(rank)) = contender {
            rank
        } else {
            1
        };
        let iterations = self.iterations.div_ceil(rank);
        let plan = Plan {
            constant,
            iterations,
            stride: iterations.div_ceil(SAMPLES),
            seed,
        };
        let curve = match contender {
            Contender::Newton(method) => self.run_newton(method, &plan)?,
            Contender::Descent { importance } => self.columns.descend(&plan, importance),
            Contender::Accelerated => self.columns.accelerate(&plan),
        };
        self.bar.inc(1);
        Ok(curve)
    }

    fn run_newton(&self, method: Method, plan: &Plan) -> Result<Curve, sgn::Error> {
        let target = self.least + FLOOR * (std::f64::consts::LN_2 - self.least);
        let options = Options::default()
            .method(method, Constant::Fixed(plan.constant))
            .seed(plan.seed);
        let options = options
            .max_iterations(plan.iterations)
            .tolerance(0.0)
            .target(target)
            .threads(1);
        let clock = std::time::Instant::now();
        let mut solver = Solver::new(
            |w| self.problem.loss(w),
            vec![0.0; self.problem.features],
            options,
        )?;
        let sample = |solver: &Solver| Sample {
            iteration: solver.iterations(),
            seconds: clock.elapsed().as_secs_f64(),
            value: solver.value(),
        };
        let mut curve = vec![sample(&solver)];
        while solver.step() && (0..plan.stride - 1).all(|_| solver.step()) {
            curve.push(sample(&solver));
        }
        curve.push(sample(&solver));
        Ok(curve)
    }
}
