//! What a run returns.

use std::fmt;

use super::stop::Stop;
use super::trace::Trace;
use crate::error::Error;
use crate::linalg::Triplets;
use crate::point::{Bounds, Evaluations};
use crate::runtime::deadline::Resources;

/// The best point of a run, and why the run ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Solution {
    /// The best point. With constraints it may be infeasible, unless the run converged.
    pub x: Vec<f64>,
    /// f at `x`. For a system of equations, that is the sum of the squared residuals.
    pub value: f64,
    /// The iterations made.
    pub iterations: usize,
    /// Why the run ended.
    pub stop: Stop,
    /// The iterates' history.
    pub trace: Trace,
    /// The work done.
    pub evaluations: Evaluations,
    /// The Lagrange multiplier yᵢ of each constraint, such that ∇f + Σ yᵢ∇cᵢ = 0 in the variables that no
    /// bound holds. It is positive at an upper limit and negative at a lower one, and raising that
    /// limit by ε lowers the minimum by about yᵢ·ε. Unless the run converged, it is only an estimate.
    pub multipliers: Vec<f64>,
    /// The multiplier zⱼ of each variable's bounds, such that ∇f + Σ yᵢ∇cᵢ + z = 0. It has the sign of the others, and is 0
    /// where no bound holds. Unless the run converged, all are 0.
    pub bound_multipliers: Vec<f64>,
    /// Whether each constraint lies on one of its limits, or beyond it.
    pub active: Vec<bool>,
    /// The most by which a constraint misses its limits, or an equation 0. It is 0 if there are none.
    pub violation: f64,
    /// Those of the run, which its error bars respect.
    pub(crate) bounds: Option<Bounds>,
    /// For them too: Σ yᵢ∇²cᵢ with the rows of the Jacobian below it, and whether `x` lies on a kink.
    pub(crate) constraint_derivatives: Option<Triplets>,
    pub(crate) is_on_kink: bool,
    /// What the run was allowed. Its error bars and profiles keep to the same.
    pub(crate) resources: Resources,
}

impl Solution {
    /// Whether `x` is a local minimum, confirmed in the full space: to the tolerance,
    /// or as exactly as rounding allows. With constraints it is feasible too. After
    /// [`find_root`](crate::find_root), whether it is a root. Reaching a target does not count.
    pub fn converged(&self) -> bool {
        self.stop.converged()
    }

    /// A failure before the first iteration means that no run could start.
    pub(crate) fn started(self) -> Result<Self, Error> {
        match self.stop {
            Stop::Failed(error) if self.iterations == 0 => Err(error),
            _ => Ok(self),
        }
    }
}

/// The first few entries of `x`, in brackets. Each gets so many `more_digits` than usual.
pub(crate) fn short_point(x: &[f64], more_digits: impl Fn(usize) -> usize) -> String {
    const SHOWN: usize = 6;
    let entry = |(i, x): (usize, &f64)| {
        if (1e-3..1e6).contains(&x.abs()) {
            format!("{x:.0$}", 6 + more_digits(i))
        } else {
            format!("{x:.0$e}", 5 + more_digits(i))
        }
    };
    let mut entries: Vec<String> = x.iter().take(SHOWN).enumerate().map(entry).collect();
    if x.len() > SHOWN {
        entries.push(format!("… ({} in all)", x.len()));
    }
    format!("[{}]", entries.join(", "))
}

impl fmt::Display for Solution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "f           {:.11e}", self.value)?;
        writeln!(f, "x           {}", short_point(&self.x, |_| 0))?;
        if !self.active.is_empty() {
            let active = self.active.iter().filter(|&&is_active| is_active).count();
            writeln!(
                f,
                "constraints {active} of {} active, violation {:.1e}",
                self.active.len(),
                self.violation
            )?;
        }
        writeln!(f, "stop        {}", self.stop)?;
        write!(f, "iterations  {}", self.iterations)
    }
}
