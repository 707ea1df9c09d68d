//! Takes a rule's step with a fixed or an adaptive constant, and falls back on the cubic step.

use super::backtrack::{Backtrack, CONVEX, NONCONVEX, SAFEGUARD, SEMIDEFINITE};
use super::cubic::{Eigenmodel, SAFEGUARD_DEPTH};
use super::line::{AcceptedStep, TrialSpace};
use super::proposal::{Proposal, StepRule};
use super::rules::{Constant, Safeguards, Step};
use super::system::NewtonSystem;
use crate::checkpoint::Store;
use crate::error::Abort;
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

#[derive(Clone, Copy, PartialEq)]
enum SearchPhase {
    /// The rule goes first, and the safeguard only where it has no step.
    Rule,
    /// The safeguard takes every step, as it does in a restart until f falls slowly.
    Cautious,
}

pub(crate) struct Search {
    step: Step,
    constant: f64,
    /// The safeguard's constant, once it has been needed.
    cubic: Option<f64>,
    /// The last shift at which a large indefinite model factored.
    shift: f64,
    phase: SearchPhase,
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
            cubic: None,
            shift: FIRST_SHIFT,
            phase: SearchPhase::Rule,
        }
    }

    /// Makes the first steps short ones, by the safeguard.
    pub(crate) fn begin_cautiously(&mut self) {
        self.phase = SearchPhase::Cautious;
    }

    pub(crate) fn is_cautious(&self) -> bool {
        self.phase == SearchPhase::Cautious
    }

    /// Finds a step from a point where f is `value`, known to within `noise`.
    pub(crate) fn advance(
        &mut self,
        system: &NewtonSystem,
        line: &mut dyn TrialSpace,
        value: f64,
        noise: f64,
    ) -> Result<Option<AcceptedStep>, Abort> {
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
        // The error of another matrix is not of third order, so it tells nothing of the next L. Each search
        // on one starts from L = 0, and keeps nothing.
        let propose = |constant| rule(system, constant);
        match system.matrix {
            Matrix::Hessian => (),
            Matrix::Lbfgs => return backtrack.run(&mut 0.0, CONVEX, propose),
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
        if self.phase == SearchPhase::Cautious {
            return self.safeguard(backtrack);
        }
        let step = backtrack.run(&mut self.constant, acceptance, propose)?;
        if let (Some(_), Step::Rsn(_)) = (&step, self.step) {
            self.constant = self.constant.max(1.0);
        }
        match (step, system.known_decrement()) {
            (Some(step), Some(decrement)) if self.step.safeguards() == Safeguards::All => {
                backtrack.follow_power_law(step, decrement).map(Some)
            }
            // The rule has failed for want of positive curvature, and not because f cannot fall.
            (None, None) => self.safeguard(backtrack),
            (step, _) => Ok(step),
        }
    }

    /// The cubically regularised step, in a norm that is scaled by the curvatures.
    fn safeguard(&mut self, mut backtrack: Backtrack<'_>) -> Result<Option<AcceptedStep>, Abort> {
        let Backtrack { system, value, .. } = backtrack;
        let metric = backtrack.line.metric(system);
        let shift = (self.shift / SHIFT_RELIEF).max(LEAST_SHIFT);
        let Some((model, shift)) = Eigenmodel::new(system, &metric, shift, SAFEGUARD_DEPTH) else {
            return Ok(None);
        };
        self.shift = shift;
        let constant = self.cubic.get_or_insert_with(|| {
            // In this metric lengths have the unit √f, and curvatures are near 1.
            let length = model.gradient_norm().max(LEAST_LENGTH * value.abs().sqrt());
            if length.is_normal() {
                FIRST_CUBIC / length
            } else {
                1.0
            }
        });
        let step = backtrack.run(constant, SAFEGUARD, |constant| {
            Some(model.minimize(constant))
        })?;
        if !step.as_ref().is_some_and(|step| step.makes_headway(value)) {
            self.phase = SearchPhase::Rule;
        }
        Ok(step)
    }

    pub(crate) fn persist(&mut self, store: &mut Store) {
        store.number("step.constant", &mut self.constant);
        store.optional("step.cubic", &mut self.cubic, 0.0);
        store.number("step.shift", &mut self.shift);
        store.added_later("step.is_cautious", |store| {
            store.choice(
                "step.is_cautious",
                &mut self.phase,
                &[SearchPhase::Rule, SearchPhase::Cautious],
            )
        });
    }
}

fn take_fixed(
    rule: StepRule,
    constant: f64,
    system: &NewtonSystem,
    line: &mut dyn TrialSpace,
) -> Result<Option<AcceptedStep>, Abort> {
    let Some(Proposal {
        h,
        stepsize,
        promised,
        ..
    }) = rule(system, constant)
    else {
        return Ok(None);
    };
    let linear_decrease = dot(system.gradient(), &h).abs().max(promised);
    Ok(match line.try_step(&h)? {
        Trial::Unmoved => None,
        Trial::Moved { value, .. } => Some(AcceptedStep {
            h,
            stepsize,
            constant,
            linear_decrease,
            value,
        }),
    })
}
