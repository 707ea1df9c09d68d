//! Tries a rule's steps until one is good enough, and learns the constant from each trial.

use super::line::{AcceptedStep, Line};
use super::proposal::Proposal;
use super::system::NewtonSystem;
use super::trust::Reach;
use crate::error::Error;
use crate::linalg::vector::{dot, finite_or_zero, multiple};
use crate::point::Trial;

/// Enough tenfold shrinkings to cross the range of `f64`.
const MOST_TRIALS: usize = 320;

/// The most times that a good step is tried again with another constant.
const MOST_REFINEMENTS: usize = 8;

/// The part of a step's decrease that another trial must promise to add.
const WORTHWHILE: f64 = 0.1;

/// A rejected step shrinks by a factor between these, whatever the parabola through it says.
const SHRINK: (f64, f64) = (0.1, 0.5);

/// Where a step achieves this share of what its slope gives, a parabola is lower at twice the step.
const NEARLY_LINEAR: f64 = 0.7;
const MOST_DOUBLINGS: usize = 10;

/// A wall's foot is at least so many Newton steps away. It is 1 on a parabola, and 3 on a quartic.
const LEAST_FOOT: f64 = 2.5;

/// On a wall, the first step finds f within this share of the law, and later ones within this factor.
const ON_WALL: (f64, f64) = (0.01, 4.0);

/// Each trial leaves at least this share of the way to the foot.
const TOWARDS_FOOT: f64 = 1.0 / 16.0;

/// A rule whose model has no cubic term tells nothing of its constant, which then halves.
const BLIND_RELIEF: f64 = 2.0;

/// The most rounding error that excuses a rise of f: that of a long sum.
const MOST_RISE: f64 = 64.0 * f64::EPSILON;

/// How a search treats a rule whose model has a cubic term.
#[derive(Clone, Copy)]
pub(super) struct Acceptance {
    /// The share of the model's decrease that a step must achieve.
    share: f64,
    /// The factor on a step that left the domain of f.
    outside: f64,
    /// The most that the constant falls after a step.
    relief: f64,
    /// The next constant, from the one at which the model would have been exact.
    margin: fn(f64) -> f64,
    /// The constant to try at once, from that one and the next. Without convexity that is done only
    /// where the model was far more accurate than its margin allows for.
    retry: fn(f64, f64) -> Option<f64>,
    reach: Reach,
}

/// Where f is convex, any step that lowers it well is progress.
pub(super) const CONVEX: Acceptance = Acceptance {
    share: 0.1,
    outside: SHRINK.0,
    relief: 16.0,
    margin: |exact| 3.0 * exact,
    retry: |exact, _| Some(exact.max(0.0)),
    reach: Reach::Unlimited,
};

/// A step on B stays near the edge of the domain, where a barrier in B keeps the next one inside.
pub(super) const SEMIDEFINITE: Acceptance = Acceptance {
    outside: SHRINK.1,
    reach: Reach::Verified,
    ..CONVEX
};

/// Elsewhere a long step can land in another basin or on a plateau, so the model must
/// bound f, and an error of either sign keeps the steps short.
pub(super) const NONCONVEX: Acceptance = Acceptance {
    share: 1.0,
    outside: SHRINK.0,
    relief: 4.0,
    margin: |exact| 5.0 * exact.abs(),
    retry: |exact, next| (20.0 * exact.abs() < next).then_some(next),
    reach: Reach::Unlimited,
};

/// The safeguard's norm is scaled by curvature, so it does not hold back a variable that has little.
pub(super) const SAFEGUARD: Acceptance = Acceptance {
    reach: Reach::Limited,
    ..NONCONVEX
};

pub(super) struct Backtrack<'a> {
    pub(super) system: &'a NewtonSystem,
    pub(super) line: &'a mut dyn Line,
    pub(super) value: f64,
    pub(super) noise: f64,
}

/// A step that is good enough.
struct Success {
    taken: AcceptedStep,
    /// The constant to start from next time.
    next: f64,
    /// The constant at which the model would have been exact, if the trial tells.
    exact: Option<f64>,
}

enum Attempt {
    Good(Success),
    Unmoved,
    /// With the constant to try in its place.
    Rejected(f64),
}

impl Backtrack<'_> {
    /// Raises the constant until a step is good enough, and leaves in `kept` the one
    /// to start from next time. Gives up at steps that f cannot resolve.
    pub(super) fn run(
        &mut self,
        kept: &mut f64,
        acceptance: Acceptance,
        propose: impl Fn(f64) -> Option<Proposal>,
    ) -> Result<Option<AcceptedStep>, Error> {
        let mut constant = *kept;
        for trial in 0..MOST_TRIALS {
            let is_visible = |proposal: &Proposal| trial == 0 || !self.is_below_noise(proposal);
            let Some(proposal) = propose(constant).filter(is_visible) else {
                break;
            };
            match self.attempt(proposal, constant, acceptance)? {
                Attempt::Good(success) => {
                    let success = self.refine(success, acceptance, &propose)?;
                    *kept = success.next;
                    return Ok(Some(success.taken));
                }
                Attempt::Rejected(raised) if raised.is_finite() => constant = raised,
                Attempt::Unmoved if trial == 0 => {
                    *kept = lowered(constant, acceptance.relief * acceptance.relief);
                    break;
                }
                _ => break,
            }
        }
        Ok(None)
    }

    /// Doubles a full step for as long as f falls by more than its model can account for. That is
    /// the step on half the matrix: damping and projection both overstate curvature.
    pub(super) fn extend(&mut self, mut best: AcceptedStep) -> Result<AcceptedStep, Error> {
        for _ in 0..MOST_DOUBLINGS {
            let decrease = self.value - best.value - self.noise;
            if best.constant != 0.0 || decrease < NEARLY_LINEAR * best.expected {
                break;
            }
            let h = multiple(2.0, &best.h);
            if self.line.overreach(&h).is_some() {
                break;
            }
            match self.line.try_step(&h)? {
                Trial::Moved { value, .. } if value.is_finite() && value < best.value => {
                    best = AcceptedStep {
                        h,
                        value,
                        expected: 2.0 * best.expected,
                        ..best
                    };
                }
                _ => {
                    self.line.try_step(&best.h)?;
                    break;
                }
            }
        }
        Ok(best)
    }

    /// Lengthens a step down a wall, where f falls as (1 − t/(p − 1))ᵖ along t Newton steps; an
    /// exponential is the limit of large p. It goes on only while f keeps to that law, since
    /// beyond the foot of a wall there is often level ground.
    pub(super) fn descend_wall(
        &mut self,
        mut best: AcceptedStep,
        decrement: f64,
    ) -> Result<AcceptedStep, Error> {
        // δ²/f = p/(p − 1).
        let foot = (decrement * decrement / self.value - 1.0)
            .max(f64::EPSILON.sqrt())
            .recip();
        let law = |t: f64| self.value * ((foot + 1.0) * (-t / foot).ln_1p()).exp();
        let mut t = best.stepsize;
        if !(foot > LEAST_FOOT
            && self.value > 0.0
            && (best.value / law(t) - 1.0).abs() < ON_WALL.0 * t)
        {
            return Ok(best);
        }
        for _ in 0..MOST_DOUBLINGS {
            let longer = (2.0 * t).min(foot - TOWARDS_FOOT * (foot - t));
            let (h, most) = (multiple(longer / t, &best.h), ON_WALL.1 * law(longer));
            match self.line.try_step(&h)?.value() {
                Some(value) if value.is_finite() && value < best.value.min(most) => {
                    (best, t) = (AcceptedStep { h, value, ..best }, longer);
                }
                _ => {
                    self.line.try_step(&best.h)?;
                    break;
                }
            }
        }
        Ok(best)
    }

    /// Tries the constant that a good step's own trial suggests, while that pays.
    fn refine(
        &mut self,
        mut best: Success,
        acceptance: Acceptance,
        propose: impl Fn(f64) -> Option<Proposal>,
    ) -> Result<Success, Error> {
        for _ in 0..MOST_REFINEMENTS {
            let retry = best
                .exact
                .and_then(|exact| (acceptance.retry)(exact, best.next));
            let differs = |constant: &f64| *constant != best.taken.constant;
            let Some(constant) = retry.filter(differs).filter(|_| self.line.invites_trials())
            else {
                break;
            };
            let enough = (1.0 + WORTHWHILE) * (self.value - best.taken.value) + self.noise;
            let Some(proposal) = propose(constant).filter(|p| p.promised > enough) else {
                break;
            };
            match self.attempt(proposal, constant, acceptance)? {
                Attempt::Good(other) if other.taken.value < best.taken.value => best = other,
                _ => {
                    // The last trial is the one that is accepted.
                    self.line.try_step(&best.taken.h)?;
                    break;
                }
            }
        }
        Ok(best)
    }

    /// Whether the step's effect is lost in the rounding of f.
    fn is_below_noise(&self, proposal: &Proposal) -> bool {
        proposal.promised <= self.noise
    }

    fn attempt(
        &mut self,
        proposal: Proposal,
        constant: f64,
        acceptance: Acceptance,
    ) -> Result<Attempt, Error> {
        let (slope, below_noise) = (
            -dot(self.system.gradient(), &proposal.h),
            self.is_below_noise(&proposal),
        );
        let Trial::Moved { value, clipped } = self.line.try_step(&proposal.h)? else {
            return Ok(Attempt::Unmoved);
        };
        let decrease = if value.is_finite() {
            self.value - value
        } else {
            f64::NEG_INFINITY
        };
        let promised = clipped.map_or(proposal.promised, |slope| {
            proposal.promised.min(0.5 * slope)
        });
        let share = proposal.length.map_or(1.0, |_| acceptance.share);
        let no_rise =
            decrease > 0.0 || (below_noise && -decrease <= allowed_rise(self.value, self.noise));
        let shrink = if no_rise && decrease + self.noise >= share * promised.max(0.0) {
            (acceptance.reach).cut(self.line, self.system, (&proposal.h, value))?
        } else if value.is_finite() {
            // The minimum of the parabola through the trial, within limits.
            Some(finite_or_zero(0.5 * slope / (slope - decrease)).clamp(SHRINK.0, SHRINK.1))
        } else {
            Some(acceptance.outside)
        };
        let Some(shrink) = shrink else {
            let length = proposal
                .length
                .filter(|_| clipped.is_none() && !below_noise);
            let excess = promised - decrease - self.noise;
            let exact = length.map(|length| constant + 6.0 * excess / length / length / length);
            let least = lowered(
                constant,
                proposal.length.map_or(BLIND_RELIEF, |_| acceptance.relief),
            );
            return Ok(Attempt::Good(Success {
                taken: AcceptedStep {
                    h: proposal.h,
                    stepsize: proposal.stepsize,
                    constant,
                    expected: slope.max(proposal.promised),
                    value,
                },
                next: exact.map_or(least, |exact| {
                    (acceptance.margin)(exact).min(f64::MAX).max(least)
                }),
                exact,
            }));
        };
        Ok(Attempt::Rejected(match proposal.length {
            // Shortens an SGN step by exactly that factor, and a cubic one nearly.
            Some(length) => {
                let short = shrink * length;
                constant / shrink + 2.0 * (1.0 - shrink) * (slope / length) / short / short
            }
            None => constant / shrink,
        }))
    }
}

/// The most that f may rise in a step whose effect is lost in its rounding error.
pub(crate) fn allowed_rise(value: f64, noise: f64) -> f64 {
    noise.min(MOST_RISE * value.abs())
}

fn lowered(constant: f64, by: f64) -> f64 {
    if (constant / by).is_normal() {
        constant / by
    } else {
        constant
    }
}
