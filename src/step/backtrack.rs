//! Tries a rule's steps until one is good enough, and learns the constant from each trial.

use super::line::{AcceptedStep, TrialSpace};
use super::proposal::Proposal;
use super::system::NewtonSystem;
use super::trust::Reach;
use crate::error::Abort;
use crate::linalg::vector::{dot, finite_or_zero};
use crate::point::Trial;
use crate::point::noise::allowed_rise;

/// Enough tenfold shrinkings to cross the range of `f64`.
const MOST_TRIALS: usize = 320;

/// The most times that a good step is tried again with another constant.
const MOST_REFINEMENTS: usize = 8;

/// The part of a step's decrease that another trial must promise to add.
const WORTHWHILE: f64 = 0.1;

/// A rejected step shrinks by a factor between these, whatever the parabola through it says.
const SHORTEST_CUT: f64 = 0.1;
const LONGEST_CUT: f64 = 0.5;

/// A rule whose model has no cubic term tells nothing of its constant, which then halves.
const BLIND_RELIEF: f64 = 2.0;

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

/// Where f is convex, any step that lowers it well is progress. A tenth of the promise is the usual share of
/// a trust region. The constant keeps a margin of 3, so that the next trial seldom fails, and may fall fast, so that
/// the last steps are Newton's.
pub(super) const CONVEX: Acceptance = Acceptance {
    share: 0.1,
    outside: SHORTEST_CUT,
    relief: 16.0,
    margin: |exact| 3.0 * exact,
    retry: |exact, _| Some(exact.max(0.0)),
    reach: Reach::Unlimited,
};

/// A step on B stays near the edge of the domain, where a barrier in B keeps the next one inside.
pub(super) const SEMIDEFINITE: Acceptance = Acceptance {
    outside: LONGEST_CUT,
    reach: Reach::Verified,
    ..CONVEX
};

/// Elsewhere a long step can land in another basin or on a plateau, so the model must
/// bound f, and an error of either sign keeps the steps short. The margin is wider, and the constant falls slowly.
pub(super) const NONCONVEX: Acceptance = Acceptance {
    share: 1.0,
    outside: SHORTEST_CUT,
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
    pub(super) line: &'a mut dyn TrialSpace,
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
    ) -> Result<Option<AcceptedStep>, Abort> {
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

    /// Tries the constant that a good step's own trial suggests, while that pays.
    fn refine(
        &mut self,
        mut best: Success,
        acceptance: Acceptance,
        propose: impl Fn(f64) -> Option<Proposal>,
    ) -> Result<Success, Abort> {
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
                    self.line.restore_trial(&best.taken.h)?;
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
    ) -> Result<Attempt, Abort> {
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
            Some(finite_or_zero(0.5 * slope / (slope - decrease)).clamp(SHORTEST_CUT, LONGEST_CUT))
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
                    linear_decrease: slope.max(proposal.promised),
                    value,
                },
                next: exact.map_or(least, |exact| {
                    (acceptance.margin)(exact).min(f64::MAX).max(least)
                }),
                exact,
            }));
        };
        Ok(Attempt::Rejected(match proposal.length {
            // An SGN step of length r has δ = slope/r = r + Lr²/2. This is the L that gives the length shrink·r.
            // It shortens a cubic step by nearly that factor too.
            Some(length) => {
                let short = shrink * length;
                constant / shrink + 2.0 * (1.0 - shrink) * (slope / length) / short / short
            }
            None => constant / shrink,
        }))
    }
}

fn lowered(constant: f64, by: f64) -> f64 {
    if (constant / by).is_normal() {
        constant / by
    } else {
        constant
    }
}
