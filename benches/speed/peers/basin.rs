//! basin's L-BFGS and L-BFGS-B, with the line search of Moré and Thuente.

use std::cell::OnceCell;
use std::io;

use basin::{BoxBounds, ConstraintSet, Executor, FirstOrderState};

use super::{FirstStep, MEMORY, Watch};
use crate::Result;
use crate::case::Case;

struct Problem<'a> {
    case: &'a Case,
    watch: &'a Watch,
    /// Read by L-BFGS-B alone, which needs both sides.
    bounds: (&'a Vec<f64>, &'a Vec<f64>),
    first_step: FirstStep,
    /// basin sees f times this factor, which the first gradient sets; see [`FirstStep::scale`].
    scale: OnceCell<f64>,
}

impl basin::CostFunction for Problem<'_> {
    type Param = Vec<f64>;
    type Output = f64;
    type Error = io::Error;

    fn cost(&self, x: &Vec<f64>) -> io::Result<f64> {
        Ok(basin::Gradient::cost_and_gradient(self, x)?.0)
    }
}

impl basin::Gradient for Problem<'_> {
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
        let value = self
            .watch
            .evaluate(|| self.case.objective.by_hand(x, gradient))?;
        let scale = *self.scale.get_or_init(|| self.first_step.scale(gradient));
        if scale != 1.0 {
            gradient.iter_mut().for_each(|slope| *slope *= scale);
        }
        Ok(value * scale)
    }
}

impl basin::Constraints for Problem<'_> {
    type Set = ConstraintSet<BoxBounds<Vec<f64>>>;

    fn constraints(&self) -> <Self::Set as basin::ConstraintDescription>::Borrowed<'_> {
        let (lower, upper) = self.bounds;
        ConstraintSet::new().with_bounds(BoxBounds::new(Some(lower), Some(upper)))
    }
}

/// Runs the two-loop recursion, which takes no bounds, until `watch` ends it, or it gives up.
pub fn lbfgs(case: &Case, first_step: FirstStep, watch: &Watch) -> Result<Option<Vec<f64>>> {
    watch.restarting(&case.start, |x| {
        let solver = basin::Lbfgs::new()
            .with_m_capacity(MEMORY)
            .with_absolute_gradient_infinity_tolerance(0.0);
        let problem = Problem {
            case,
            watch,
            bounds: (&Vec::new(), &Vec::new()),
            first_step,
            scale: OnceCell::new(),
        };
        let executor = Executor::new(problem, solver, FirstOrderState::new(x));
        Ok(executor.max_iter(u64::MAX).run()?.param().clone())
    })
}

/// Runs L-BFGS-B, which shortens its own first step, until `watch` ends it, or it gives up.
pub fn lbfgsb(case: &Case, watch: &Watch) -> Result<Option<Vec<f64>>> {
    let everywhere = |end: f64| vec![end; case.start.len()];
    let (lower, upper) = match &case.bounds {
        Some(bounds) => bounds,
        None => &(everywhere(f64::NEG_INFINITY), everywhere(f64::INFINITY)),
    };
    watch.restarting(&case.start, |x| {
        let solver = basin::Lbfgsb::new()
            .with_m_capacity(MEMORY)
            .with_absolute_projected_gradient_tolerance(0.0)
            .with_relative_cost_reduction_tolerance(0.0);
        let problem = Problem {
            case,
            watch,
            bounds: (lower, upper),
            first_step: FirstStep::Gradient,
            scale: OnceCell::new(),
        };
        let executor = Executor::new(problem, solver, FirstOrderState::new(x));
        Ok(executor.max_iter(u64::MAX).run()?.param().clone())
    })
}
