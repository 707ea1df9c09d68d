//! Rosenbrock's function of two variables, so cheap that a run is all overhead.

use sgn::Real;

use crate::case::{Case, Objective};

struct Rosenbrock;

/// From the usual start.
pub fn case() -> Case {
    Case {
        minimum: Some(0.0),
        ..Case::new(vec![-1.2, 1.0], Rosenbrock)
    }
}

impl Objective for Rosenbrock {
    fn value<D: Real>(&self, x: &[D]) -> D {
        (x[1] - x[0].powi(2)).powi(2) * 100.0 + (x[0] - 1.0).powi(2)
    }

    fn value_and_gradient(&self, x: &[f64], g: &mut [f64]) -> f64 {
        let (across, along) = (x[1] - x[0] * x[0], x[0] - 1.0);
        g[0] = -400.0 * across * x[0] + 2.0 * along;
        g[1] = 200.0 * across;
        100.0 * across * across + along * along
    }
}
