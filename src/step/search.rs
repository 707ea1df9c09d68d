//! Takes a rule's step with a fixed or an adaptive constant, and falls back on the cubic step.

use super::backtrack::{Backtrack, CONVEX, NONCONVEX, SAFEGUARD, SEMIDEFINITE};
use super::cubic::{Eigenmodel, SAFEGUARD_DEPTH};
use super::line::{AcceptedStep, Line};
use super::proposal::{Proposal, StepRule};
use super::rules::{Constant, Step};
use super::system::NewtonSystem;
use crate::checkpoint::Store;
use crate::error::Error;
use crate::linalg::vector::dot;
use crate::oracle::Matrix;
use crate::point::Trial;

/// The first shift of a large indefinite model, in a metric that makes curvatures near 1.
const FIRST_SHIFT: f64 = 0.1;

/// Each later one starts this much below the last that factored, so that it can fall.
const SHIFT_RELIEF: f64 = 5.0;

/// A smaller shift is lost in the rounding of the factorisation.
const LEAST_SHIFT: f64 = 1e-12;

/// The safeguard's first constant times the length of its model's gradient. It makes the first
/// step about half as long as that gradient.
const FIRST_CUBIC: f64 = 10.0;

/// At a saddle the gradient gives no length, and this share of √|f| stands in.
const LEAST_LENGTH: f64 = 1e-3;

pub(crate) struct Search {
    step: Step,
    constant: f64,
    /// The safeguard's constant; 0 until it is first needed.
    cubic: f64,
    /// The last shift at which a large indefinite model factored.
    shift: f64,
    /// Whether the safeguard takes every step, as it does until f falls slowly.
    is_cautious: bool,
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
            shift: FIRST_SHIFT,
            is_cautious: false,
        }
    }

    /// Makes the first steps short ones, by the safeguard.
    pub(crate) fn begin_cautiously(&mut self) {
        self.is_cautious = true;
    }

    pub(crate) fn is_cautious(&self) -> bool {
        self.is_cautious
    }

    /// Finds a step from a point where f is `value`, known to within `noise`.
    pub(crate) fn advance(
        &mut self,
        system: &NewtonSystem,
        line: &mut dyn Line,
        value: f64,
        noise: f64,
    ) -> Result<Option<AcceptedStep>, Error> {
        let (rule, constant) = self.step.parts();
        if let Constant::Fixed(constant) = constant {
            return take_fixed(rule, constant, system, line);
        }
        let mut backtrack = Backtrack {
            system,
            line,
            value,
            noise,
        };
        // The error of another matrix is not of third order, so it tells nothing of the next L.
        let propose = |constant| rule(system, constant);
        match system.matrix {
            Matrix::Hessian => (),
            Matrix::Secant => return backtrack.run(&mut 0.0, CONVEX, propose),
            Matrix::Semidefinite => {
                let step = backtrack.run(&mut 0.0, SEMIDEFINITE, propose)?;
                return step.map(|step| backtrack.extend(step)).transpose();
            }
        }
        let acceptance = if matches!(self.step, Step::Cubic(_)) {
            NONCONVEX
        } else {
            CONVEX
        };
        if !self.is_cautious
            && let Some(taken) = backtrack.run(&mut self.constant, acceptance, propose)?
        {
            if let Step::Rsn(_) = self.step {
                self.constant = self.constant.max(1.0);
            }
            return match system
                .known_decrement()
                .filter(|_| self.step == Step::default())
            {
                Some(decrement) => backtrack.descend_wall(taken, decrement).map(Some),
                None => Ok(Some(taken)),
            };
        }
        if !self.is_cautious && system.known_decrement().is_some() {
            return Ok(None);
        }
        let metric = backtrack.line.metric(system);
        let shift = (self.shift / SHIFT_RELIEF).max(LEAST_SHIFT);
        let Some((model, shift)) = Eigenmodel::new(system, &metric, shift, SAFEGUARD_DEPTH) else {
            return Ok(None);
        };
        self.shift = shift;
        if self.cubic == 0.0 {
            // In this metric lengths have the unit √f, and curvatures are near 1.
            let length = model.gradient_norm().max(LEAST_LENGTH * value.abs().sqrt());
            self.cubic = if length.is_normal() {
                FIRST_CUBIC / length
            } else {
                1.0
            };
        }
        let propose = |constant| Some(model.minimize(constant));
        let step = backtrack.run(&mut self.cubic, SAFEGUARD, propose)?;
        self.is_cautious &= step.as_ref().is_some_and(|step| step.is_fast(value));
        Ok(step)
    }

    pub(crate) fn persist(&mut self, store: &mut Store) {
        store.number("step.constant", &mut self.constant);
        store.number("step.cubic", &mut self.cubic);
        store.number("step.shift", &mut self.shift);
        store.added_later("step.is_cautious", |store| {
            store.flag("step.is_cautious", &mut self.is_cautious)
        });
    }
}

fn take_fixed(
    rule: StepRule,
    constant: f64,
    system: &NewtonSystem,
    line: &mut dyn Line,
) -> Result<Option<AcceptedStep>, Error> {
    let Some(Proposal {
        h,
        stepsize,
        promised,
        ..
    }) = rule(system, constant)
    else {
        return Ok(None);
    };
    let expected = dot(system.gradient(), &h).abs().max(promised);
    Ok(match line.try_step(&h)? {
        Trial::Unmoved => None,
        Trial::Moved { value, .. } => Some(AcceptedStep {
            h,
            stepsize,
            constant,
            expected,
            value,
        }),
    })
}
