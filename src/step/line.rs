//! What a search asks of the solver, and what it hands back.

use super::system::NewtonSystem;
use crate::error::Abort;
use crate::point::Trial;
use crate::runtime::memory::Buffer;

pub(crate) struct Overreach {
    pub(crate) column: usize,
    /// Its step, as a multiple of its radius.
    pub(crate) factor: f64,
}

/// The solver's side of a search.
pub(crate) trait TrialSpace {
    /// f at the step `h`. The step that was tried last is the one that the solver will accept.
    fn try_step(&mut self, h: &[f64]) -> Result<Trial, Abort>;

    /// Makes `h` the last trial again, after a worse one.
    fn restore_trial(&mut self, h: &[f64]) -> Result<(), Abort> {
        self.try_step(h).map(drop)
    }

    /// The column that a step `h` takes furthest past its trust radius, if it takes any past it.
    fn overreach(&self, h: &[f64]) -> Option<Overreach>;

    /// A positive weight for each column, which scales as its curvature does.
    fn metric(&self, system: &NewtonSystem) -> Vec<f64>;

    /// Whether one more trial costs so much less than a new model that a good step is worth
    /// improving.
    fn invites_trials(&self) -> bool;
}

/// The step that was tried last, and is to be accepted.
pub(crate) struct AcceptedStep {
    pub(crate) h: Buffer<f64>,
    pub(crate) stepsize: f64,
    pub(crate) constant: f64,
    /// The decrease that the gradient alone gives for it, or its model if more.
    pub(crate) linear_decrease: f64,
    pub(crate) value: f64,
}

impl AcceptedStep {
    /// Whether it takes a visible share off f, which was `before`, as steps do until near their end.
    pub(crate) fn makes_headway(&self, before: f64) -> bool {
        const SLOW: f64 = 1e-6;
        before - self.value > SLOW * before.abs()
    }
}
