//! Takes a rule's step with a fixed or an adaptive constant, and falls back on the cubic step.

use super::backtrack::{BOLD, Backtrack, CAUTIOUS};
use super::cubic::{Eigenmodel, SAFEGUARD_DEPTH};
use super::{Constant, Local, Proposal, Rule, Step};
use crate::Error;
use crate::linalg::vector::dot;

/// What came of trying a step.
pub(crate) enum Trial {
    /// The step is too short to change x.
    Unmoved,
    /// f there; not finite outside its domain. If bounds cut the step short,
    /// `clipped` is the decrease that the gradient alone gives for what is left.
    Moved { value: f64, clipped: Option<f64> },
}

/// The solver's side of a search.
pub(crate) trait Line {
    fn try_step(&mut self, h: &[f64]) -> Result<Trial, Error>;

    /// A positive weight for each column, which scales as its curvature does.
    fn metric(&self, local: &Local) -> Vec<f64>;

    /// Whether one more trial costs so much less than a new model that a good step is worth
    /// improving.
    fn invites_trials(&self) -> bool;
}

/// The step that was tried last, and is to be accepted.
pub(crate) struct Taken {
    pub(crate) stepsize: f64,
    pub(crate) constant: f64,
    /// The decrease that the gradient alone gives for it, or its model if more.
    pub(crate) expected: f64,
    pub(crate) value: f64,
}

pub(crate) struct Search {
    step: Step,
    constant: f64,
    /// The safeguard's constant; 0 until it is first needed.
    cubic: f64,
    /// The last shift at which a large indefinite model factored.
    shift: f64,
}

impl Search {
    pub(crate) fn new(step: Step) -> Self {
        // L = 0 tries the Newton step first, and has no unit to get wrong.
        let constant = if matches!(step, Step::Sgn(_)) {
            0.0
        } else {
            1.0
        };
        Self {
            step,
            constant,
            cubic: 0.0,
            shift: 0.1,
        }
    }

    /// Finds a step from a point where f is `value`, known to within `noise`.
    pub(crate) fn advance(
        &mut self,
        local: &Local,
        line: &mut dyn Line,
        value: f64,
        noise: f64,
    ) -> Result<Option<Taken>, Error> {
        let (rule, constant) = self.step.parts();
        if let Constant::Fixed(constant) = constant {
            return take_fixed(rule, constant, local, line);
        }
        let mut backtrack = Backtrack {
            gradient: local.gradient(),
            line,
            value,
            noise,
        };
        let demands = if matches!(self.step, Step::Cubic(_)) {
            CAUTIOUS
        } else {
            BOLD
        };
        if let Some(taken) = backtrack.run(&mut self.constant, demands, |constant| {
            rule(local, constant)
        })? {
            if let Step::Rsn(_) = self.step {
                self.constant = self.constant.max(1.0);
            }
            return Ok(Some(taken));
        }
        if local.known_decrement().is_some() {
            return Ok(None);
        }
        let metric = backtrack.line.metric(local);
        let shift = (self.shift / 5.0).max(1e-12);
        let Some((model, shift)) = Eigenmodel::new(local, &metric, shift, SAFEGUARD_DEPTH) else {
            return Ok(None);
        };
        self.shift = shift;
        if self.cubic == 0.0 {
            // In this metric lengths have the unit √f, and curvatures are near 1.
            let length = model.gradient_norm().max(1e-3 * value.abs().sqrt());
            self.cubic = if length.is_normal() {
                10.0 / length
            } else {
                1.0
            };
        }
        backtrack.run(&mut self.cubic, CAUTIOUS, |constant| {
            Some(model.minimize(constant))
        })
    }

    #[cfg(feature = "checkpoint")]
    pub(crate) fn persist(&mut self, store: &mut crate::checkpoint::Store) {
        store.number("step.constant", &mut self.constant);
        store.number("step.cubic", &mut self.cubic);
        store.number("step.shift", &mut self.shift);
    }
}

fn take_fixed(
    rule: Rule,
    constant: f64,
    local: &Local,
    line: &mut dyn Line,
) -> Result<Option<Taken>, Error> {
    let Some(Proposal {
        h,
        stepsize,
        promised,
        ..
    }) = rule(local, constant)
    else {
        return Ok(None);
    };
    let expected = dot(local.gradient(), &h).abs().max(promised);
    Ok(match line.try_step(&h)? {
        Trial::Unmoved => None,
        Trial::Moved { value, .. } => Some(Taken {
            stepsize,
            constant,
            expected,
            value,
        }),
    })
}
