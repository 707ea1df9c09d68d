//! echidna-optim's L-BFGS. Like sgn, it is given only f, and records it.

use echidna::{BReverse, BytecodeTape, Scalar};
use echidna_optim::{ConvergenceParams, LbfgsConfig};

use super::{MEMORY, Watch};
use crate::Result;
use crate::case::Case;
use crate::logistic::Logistic;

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

/// Records f, and runs until `watch` ends it, or it gives up.
pub fn lbfgs(case: &Case, optimised: bool, watch: &Watch) -> Result<Option<Vec<f64>>> {
    let problem = case
        .objective
        .as_logistic()
        .ok_or("echidna is set up for logistic loss only")?;
    let (mut tape, _) = echidna::record(|w| echidna_loss(problem, w), &case.start);
    if optimised {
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
