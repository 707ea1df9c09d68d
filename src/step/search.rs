//! Finds a rule's constant by backtracking, and falls back on the cubic step.

use super::cubic::Eigenmodel;
use super::{Constant, Local, Proposal, Rule, Step};
use crate::Error;
use crate::linalg::vector::{dot, finite_or_zero};

/// Enough tenfold shrinkings to cross the range of `f64`.
const MOST_TRIALS: usize = 320;

/// How a search treats a rule whose model has a cubic term.
#[derive(Clone, Copy)]
struct Demands {
    /// The share of the model's decrease that a step must achieve.
    share: f64,
    /// The most that the constant falls after a step.
    relief: f64,
    /// The next constant, from the one at which the model would have been exact.
    margin: fn(f64) -> f64,
}

/// Where f is convex, any step that lowers it well is progress.
const BOLD: Demands = Demands {
    share: 0.1,
    relief: 16.0,
    margin: |exact| 3.0 * exact,
};

/// Elsewhere a long step can land in another basin or on a plateau, so the model must
/// bound f, and an error of either sign keeps the steps short.
const CAUTIOUS: Demands = Demands {
    share: 1.0,
    relief: 4.0,
    margin: |exact| 5.0 * exact.abs(),
};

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
        let Some((model, shift)) = Eigenmodel::new(local, &metric, (self.shift / 5.0).max(1e-12))
        else {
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

struct Backtrack<'a> {
    gradient: &'a [f64],
    line: &'a mut dyn Line,
    value: f64,
    noise: f64,
}

impl Backtrack<'_> {
    /// Raises the constant until a step is good enough, and leaves in `kept` the one
    /// to start from next time. Gives up at steps that f cannot resolve.
    fn run(
        &mut self,
        kept: &mut f64,
        demands: Demands,
        propose: impl Fn(f64) -> Option<Proposal>,
    ) -> Result<Option<Taken>, Error> {
        let (mut constant, mut rejected) = (*kept, false);
        let Demands {
            share,
            relief,
            margin,
        } = demands;
        for _ in 0..MOST_TRIALS {
            let Some(proposal) = propose(constant) else {
                break;
            };
            let slope = -dot(self.gradient, &proposal.h);
            let blind = proposal.promised <= self.noise;
            if blind && rejected {
                break;
            }
            let Trial::Moved { value, clipped } = self.line.try_step(&proposal.h)? else {
                if !rejected {
                    *kept = lowered(constant, relief * relief);
                }
                break;
            };
            let decrease = if value.is_finite() {
                self.value - value
            } else {
                f64::NEG_INFINITY
            };
            let promised = clipped.map_or(proposal.promised, |slope| {
                proposal.promised.min(0.5 * slope)
            });
            let share = if proposal.length.is_some() {
                share
            } else {
                1.0
            };
            let no_rise =
                decrease > 0.0 || (blind && -decrease <= allowed_rise(self.value, self.noise));
            if no_rise && decrease + self.noise >= share * promised.max(0.0) {
                *kept = match proposal.length {
                    // The constant at which the model would have been exact.
                    Some(length) if clipped.is_none() && !blind => {
                        let exact = constant
                            + 6.0 * (promised - decrease - self.noise) / length / length / length;
                        margin(exact).min(f64::MAX).max(lowered(constant, relief))
                    }
                    Some(_) => lowered(constant, relief),
                    None => lowered(constant, 2.0),
                };
                let expected = slope.max(proposal.promised);
                return Ok(Some(Taken {
                    stepsize: proposal.stepsize,
                    constant,
                    expected,
                    value,
                }));
            }
            rejected = true;
            // The minimum of the parabola through the trial, within limits.
            let shrink = finite_or_zero(0.5 * slope / (slope - decrease)).clamp(0.1, 0.5);
            constant = match proposal.length {
                // Shortens an SGN step by exactly that factor, and a cubic one nearly.
                Some(length) => {
                    let short = shrink * length;
                    constant / shrink + 2.0 * (1.0 - shrink) * (slope / length) / short / short
                }
                None => constant / shrink,
            };
            if !constant.is_finite() {
                break;
            }
        }
        Ok(None)
    }
}

/// The most that f may rise in a step whose effect is lost in its rounding error.
pub(crate) fn allowed_rise(value: f64, noise: f64) -> f64 {
    noise.min(64.0 * f64::EPSILON * value.abs())
}

fn lowered(constant: f64, by: f64) -> f64 {
    if (constant / by).is_normal() {
        constant / by
    } else {
        constant
    }
}
