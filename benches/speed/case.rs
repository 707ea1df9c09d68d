//! A problem in the form that every solver can take.

use sgn::num_dual::Dual64;
use sgn::{Options, Real, Solution, Solver};

use crate::logistic::Logistic;
use crate::{Result, bounded, scalable};

/// A function written twice: generically for sgn, and with its gradient for the peers.
pub trait Objective {
    /// f(x).
    fn value<D: Real>(&self, x: &[D]) -> D;

    /// Returns f(x) and overwrites `g` with its gradient.
    fn value_and_gradient(&self, x: &[f64], g: &mut [f64]) -> f64;

    /// The data, for the peers that run on logistic regression alone.
    fn as_logistic(&self) -> Option<&Logistic> {
        None
    }
}

/// An [`Objective`] with its number types fixed, so that it can be boxed.
pub trait AnyObjective {
    /// Runs sgn on the generic form.
    fn minimize(&self, start: &[f64], options: Options) -> Result<Solution>;

    /// The same run, not yet made, for a caller that watches it.
    fn solver(&self, start: &[f64], options: Options) -> Result<Solver<'_>>;

    /// The generic form, in dual numbers.
    fn dual_value(&self, x: &[Dual64]) -> Dual64;

    /// See [`Objective::value_and_gradient`].
    fn by_hand(&self, x: &[f64], g: &mut [f64]) -> f64;

    /// See [`Objective::as_logistic`].
    fn as_logistic(&self) -> Option<&Logistic>;
}

impl<T: Objective> AnyObjective for T {
    fn minimize(&self, start: &[f64], options: Options) -> Result<Solution> {
        Ok(sgn::minimize(|x| self.value(x), start, options)?)
    }

    fn solver(&self, start: &[f64], options: Options) -> Result<Solver<'_>> {
        Ok(Solver::new(|x| self.value(x), start, options)?)
    }

    fn dual_value(&self, x: &[Dual64]) -> Dual64 {
        self.value(x)
    }

    fn by_hand(&self, x: &[f64], g: &mut [f64]) -> f64 {
        self.value_and_gradient(x, g)
    }

    fn as_logistic(&self) -> Option<&Logistic> {
        Objective::as_logistic(self)
    }
}

/// An objective and where to start.
pub struct Case {
    /// The function.
    pub objective: Box<dyn AnyObjective>,
    /// x0, inside the bounds.
    pub start: Vec<f64>,
    /// f*, where it is known.
    pub minimum: Option<f64>,
    /// The lower and upper bounds, if any.
    pub bounds: Option<(Vec<f64>, Vec<f64>)>,
}

impl Case {
    /// A case with no bounds and no known minimum.
    pub fn new(start: Vec<f64>, objective: impl Objective + 'static) -> Self {
        Self {
            objective: Box::new(objective),
            start,
            minimum: None,
            bounds: None,
        }
    }

    /// f(x), by the hand-written form.
    pub fn value(&self, x: &[f64]) -> f64 {
        self.objective.by_hand(x, &mut vec![0.0; x.len()])
    }

    /// The gradient at x, by the hand-written form.
    pub fn gradient(&self, x: &[f64]) -> Vec<f64> {
        let mut gradient = vec![0.0; x.len()];
        self.objective.by_hand(x, &mut gradient);
        gradient
    }

    /// Compares the two forms of the objective near the start. Takes d evaluations.
    pub fn check_gradient(&self, name: &str) -> Result<()> {
        let shift = |(i, v): (i32, &f64)| v + 0.3 * f64::from(i * i + 1).sin();
        let x: Vec<f64> = (0..).zip(&self.start).map(shift).collect();
        let mut gradient = vec![f64::NAN; x.len()];
        let value = self.objective.by_hand(&x, &mut gradient);
        let is_close = |a: f64, b: f64| (a - b).abs() <= 1e-10 * (1.0 + b.abs());
        for (i, &slope) in gradient.iter().enumerate() {
            let mut seeded: Vec<Dual64> = x.iter().map(|&v| v.into()).collect();
            seeded[i].eps = 1.0;
            let exact = self.objective.dual_value(&seeded);
            if !is_close(value, exact.re) || !is_close(slope, exact.eps) {
                let found = format!("{value} + {slope}ε by hand, but {exact} by num-dual");
                return Err(format!("{name}, along variable {i}: {found}").into());
            }
        }
        Ok(())
    }
}

impl From<Logistic> for Case {
    fn from(problem: Logistic) -> Self {
        Self::new(vec![0.0; problem.features], problem)
    }
}

impl From<scalable::Problem> for Case {
    fn from(problem: scalable::Problem) -> Self {
        Self {
            minimum: problem.minimum,
            ..Self::new(problem.start.clone(), problem)
        }
    }
}

impl From<bounded::Problem> for Case {
    fn from(problem: bounded::Problem) -> Self {
        let bounds = Some((problem.lower.clone(), problem.upper.clone()));
        Self {
            bounds,
            ..Self::new(problem.start.clone(), problem)
        }
    }
}

impl Objective for Logistic {
    fn value<D: Real>(&self, x: &[D]) -> D {
        self.loss(x)
    }

    fn value_and_gradient(&self, x: &[f64], g: &mut [f64]) -> f64 {
        Logistic::value_and_gradient(self, x, g)
    }

    fn as_logistic(&self) -> Option<&Logistic> {
        Some(self)
    }
}

impl Objective for scalable::Problem {
    fn value<D: Real>(&self, x: &[D]) -> D {
        scalable::Problem::value(self, x)
    }

    fn value_and_gradient(&self, x: &[f64], g: &mut [f64]) -> f64 {
        scalable::Problem::value_and_gradient(self, x, g)
    }
}

impl Objective for bounded::Problem {
    fn value<D: Real>(&self, x: &[D]) -> D {
        bounded::Problem::value(self, x)
    }

    fn value_and_gradient(&self, x: &[f64], g: &mut [f64]) -> f64 {
        bounded::Problem::value_and_gradient(self, x, g)
    }
}
