//! Why a run ended.

use std::fmt;
use std::time::Duration;

use crate::error::Error;

/// Why a run ended, with the evidence. A gap is the estimate of f − f* from the
/// gradient and the Hessian in the full space, δ²/2.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Stop {
    /// A minimum, to the tolerance: the gap is small against f, or the Newton step
    /// against x.
    #[non_exhaustive]
    Converged {
        /// The gap.
        gap: f64,
        /// The smaller of those two relative measures.
        measured: f64,
        /// The tolerance that it met.
        tolerance: f64,
        /// Where the Hessian is singular: the variables that f leaves open, alone or together.
        /// Otherwise it is empty.
        undetermined: Vec<usize>,
    },
    /// A minimum, as exactly as rounding or other noise in f allows.
    #[non_exhaustive]
    RoundingLimit {
        /// The gap.
        gap: f64,
        /// The rounding error of f there, or its other noise.
        noise: f64,
        /// Whether f has more noise than rounding gives, as an adaptive solver within it does.
        noisy: bool,
        /// Where the Hessian is singular: the variables that f leaves open, alone or together.
        /// Otherwise it is empty.
        undetermined: Vec<usize>,
    },
    /// f reached [`Options::target`](crate::Options::target).
    #[non_exhaustive]
    TargetReached {
        /// f.
        value: f64,
        /// The target.
        target: f64,
    },
    /// The budget of iterations ran out.
    #[non_exhaustive]
    IterationLimit {
        /// The budget.
        limit: usize,
        /// τ, if the sketch is a random one.
        rank: Option<usize>,
        /// The decrease that the gradient predicted for the last step.
        expected: f64,
    },
    /// [`Options::time_limit`](crate::Options::time_limit) ran out.
    #[non_exhaustive]
    TimeLimit {
        /// The limit.
        limit: Duration,
        /// The decrease that the gradient predicted for the last step.
        expected: f64,
    },
    /// The caller ended the run.
    Cancelled,
    /// f falls without end.
    #[non_exhaustive]
    Unbounded {
        /// The last f.
        value: f64,
        /// The largest |xᵢ| reached.
        distance: f64,
        /// The variables that f falls along, in the order of x. At a pole they stay finite.
        runaways: Vec<Runaway>,
    },
    /// f levels off as some variables run away, so there is no minimum this way. f and the other
    /// variables have settled.
    #[non_exhaustive]
    Plateau {
        /// The variable that runs fastest.
        index: usize,
        /// Its last value.
        at: f64,
        /// All that run, in the order of x.
        runaways: Vec<Runaway>,
    },
    /// The constraints cannot all hold near the last point, which comes closest to them.
    #[non_exhaustive]
    Infeasible {
        /// The most by which one misses its limits there.
        violation: f64,
        /// Those at fault, in the order given.
        constraints: Vec<usize>,
    },
    /// The derivatives of f disagree with its values, at the last point and beside it.
    #[non_exhaustive]
    Inconsistent {
        /// A variable by which they do.
        index: usize,
        /// The derivative by it.
        derivative: f64,
        /// The slope that differences of f show.
        difference: f64,
    },
    /// The gradient has a NaN or an infinity at the last point.
    #[non_exhaustive]
    DerivativeNotFinite {
        /// The first such variable.
        index: usize,
        /// The derivative by it.
        derivative: f64,
    },
    /// No step lowers f, though the derivatives do not show a minimum.
    #[non_exhaustive]
    Stalled {
        /// The gap; infinite where f slopes without curving.
        gap: f64,
        /// The largest gap that would have passed.
        allowed: f64,
        /// Whether f is smooth there, so that rounding is the cause.
        smooth: bool,
        /// Whether f is not finite just beyond the point, where its slope leads.
        at_edge: bool,
    },
    /// A step with a fixed constant left the domain of f.
    #[non_exhaustive]
    Diverged {
        /// f after that step.
        value: f64,
    },
    /// An error after the first iteration, such as a checkpoint that could not be written.
    Failed(Error),
    /// [`find_root`](crate::find_root) has found one: each residual is 0, as nearly as its own rounding or a loosened tolerance allows.
    #[non_exhaustive]
    Root {
        /// The largest magnitude of a residual.
        residual: f64,
    },
    /// It has found none nearby. The last point comes closest, with each equation measured against its own scale.
    #[non_exhaustive]
    NoRoot {
        /// The largest magnitude of a residual there.
        residual: f64,
        /// The equations that miss, in the order given.
        equations: Vec<usize>,
        /// The variables that run away, if the residuals only level off.
        runaways: Vec<Runaway>,
    },
}

/// A variable that has no finite best value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Runaway {
    /// Its place in x.
    pub index: usize,
    /// Whether it runs upwards.
    pub rises: bool,
}

/// The first few `items`, parted by commas.
fn list(items: impl ExactSizeIterator<Item = String>) -> String {
    const SHOWN: usize = 8;
    let rest = (items.len() > SHOWN).then(|| format!("and {} more", items.len() - SHOWN));
    items.take(SHOWN).chain(rest).collect::<Vec<_>>().join(", ")
}

fn movements(runaways: &[Runaway]) -> String {
    let group = |(rises, verb): (bool, &str)| {
        let own = runaways.iter().filter(|runaway| runaway.rises == rises);
        let names: Vec<String> = own.map(|runaway| format!("x[{}]", runaway.index)).collect();
        let ending = if names.len() == 1 { "s" } else { "" };
        (!names.is_empty()).then(|| format!("{} {verb}{ending}", list(names.into_iter())))
    };
    let groups: Vec<String> = [(false, "fall"), (true, "rise")]
        .into_iter()
        .filter_map(group)
        .collect();
    groups.join(" and ")
}

/// What to add to the report of a minimum.
fn singularity(undetermined: &[usize]) -> String {
    if undetermined.is_empty() {
        return String::new();
    }
    let variables = list(undetermined.iter().map(|i| format!("x[{i}]")));
    format!("; the Hessian is singular, and f leaves {variables} open or nearly so")
}

impl Stop {
    /// For a run whose variable k stood for `signs[i]`·xᵢ with i = `variables[k]`: names the xᵢ instead.
    pub(crate) fn renumber(&mut self, variables: &[usize], signs: &[f64]) {
        let renumber = |Runaway { index, rises }: &mut Runaway| {
            *index = variables[*index];
            *rises ^= signs[*index] < 0.0;
        };
        match self {
            Self::Converged { undetermined, .. } | Self::RoundingLimit { undetermined, .. } => {
                undetermined.iter_mut().for_each(|k| *k = variables[*k])
            }
            Self::Plateau {
                index,
                at,
                runaways,
            } => {
                *index = variables[*index];
                *at *= signs[*index];
                runaways.iter_mut().for_each(renumber);
            }
            Self::Unbounded { runaways, .. } => runaways.iter_mut().for_each(renumber),
            Self::Inconsistent {
                index,
                derivative,
                difference,
            } => {
                *index = variables[*index];
                (*derivative, *difference) =
                    (signs[*index] * *derivative, signs[*index] * *difference);
            }
            Self::DerivativeNotFinite { index, .. } => *index = variables[*index],
            _ => (),
        }
    }

    /// The variables that a minimum with a singular Hessian leaves open.
    pub(crate) fn undetermined(&self) -> &[usize] {
        match self {
            Self::Converged { undetermined, .. } | Self::RoundingLimit { undetermined, .. } => {
                undetermined
            }
            _ => &[],
        }
    }

    /// Whether the run ended at a confirmed local minimum, or at a root of its equations.
    pub fn converged(&self) -> bool {
        matches!(
            self,
            Self::Converged { .. } | Self::RoundingLimit { .. } | Self::Root { .. }
        )
    }
}

/// What the last step `expected`, if that is known.
fn outlook(expected: f64) -> String {
    if expected.is_finite() {
        format!(", while a step still expects f to fall by {expected:.1e}")
    } else {
        String::new()
    }
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Converged {
                gap,
                measured,
                tolerance,
                undetermined,
            } => write!(
                f,
                "converged: the relative error is {measured:.1e}, within the tolerance {tolerance:.1e}; f is about {gap:.1e} above the minimum{}",
                singularity(undetermined)
            ),
            Self::RoundingLimit {
                gap,
                noise,
                noisy: true,
                undetermined,
            } => write!(
                f,
                "converged as exactly as the noise in f allows: f strays from its derivatives by {noise:.1e}, and is about {gap:.1e} above the minimum; for more digits, tighten any solver within f{}",
                singularity(undetermined)
            ),
            Self::RoundingLimit {
                gap,
                noise,
                undetermined,
                ..
            } => write!(
                f,
                "converged, rounding allows no more: f is about {gap:.1e} above the minimum, and its rounding error is {noise:.1e}{}",
                singularity(undetermined)
            ),
            Self::TargetReached { value, target } => {
                write!(
                    f,
                    "target reached: f = {value:e} is at most {target:e}; remove the target to go on to a minimum"
                )
            }
            Self::IterationLimit {
                limit,
                rank,
                expected,
            } => write!(
                f,
                "iteration limit of {limit} reached{}; raise `max_iterations`, or {}",
                outlook(*expected),
                if rank.is_some() {
                    "use `Sketch::Auto` or a higher rank"
                } else {
                    "try another start, or variables that are less entangled"
                }
            ),
            Self::TimeLimit { limit, expected } => write!(
                f,
                "time limit of {limit:?} reached{}; raise `time_limit`, or start again from this x",
                outlook(*expected)
            ),
            Self::Cancelled => write!(
                f,
                "cancelled by the caller; start again from this x to go on"
            ),
            Self::Unbounded {
                value,
                distance,
                runaways,
            } => write!(
                f,
                "unbounded: f is {value:.3e} and still falling while {}, with x as large as {distance:.1e}; check the sign of f, look for a pole such as a variance that tends to 0, or add bounds or a penalty",
                movements(runaways)
            ),
            Self::Plateau { runaways, .. } => write!(
                f,
                "no minimum this way: f levels off while {} without end, and any other variables have settled; if that limit is not the answer, add a penalty or bounds, or try another start",
                movements(runaways)
            ),
            Self::Infeasible {
                violation,
                constraints,
            } => write!(
                f,
                "infeasible: no point near this one meets {} {}, missed by up to {violation:.1e}; check the limits and the bounds, or try another start",
                if constraints.len() == 1 {
                    "constraint"
                } else {
                    "constraints"
                },
                list(constraints.iter().map(usize::to_string))
            ),
            Self::Inconsistent {
                index,
                derivative,
                difference,
            } => write!(
                f,
                "derivatives and values disagree: by x[{index}] the derivative is {:.3e}, but f changes at {difference:.3e}; look in f, and in any constraints, for a number that leaves through `math::value` or `re()`, or an inner iteration that stops early",
                derivative + 0.0
            ),
            Self::DerivativeNotFinite { index, derivative } => write!(
                f,
                "the derivative is not finite: by x[{index}] it is {derivative}; look for a root, a logarithm or a norm at zero, and smooth it or start elsewhere"
            ),
            Self::Stalled {
                gap,
                allowed,
                smooth,
                at_edge,
            } => write!(
                f,
                "stalled: no step lowers f, though {}; {}",
                if gap.is_finite() {
                    format!(
                        "its derivatives promise {gap:.1e}, more than the {allowed:.1e} allowed"
                    )
                } else {
                    "its derivatives show a slope".into()
                },
                if *at_edge {
                    "f is not finite just beyond this point, so add bounds at the edge of its domain, or look for a logarithm of 0 or an overflow, which `math::softplus`, `log_sigmoid` and `log_sum_exp` avoid"
                } else if *smooth {
                    "f is smooth here, but its valley is too narrow for `f64`, so centre the data, change the variables, or try another start"
                } else {
                    "f has a kink or a jump here, or a constraint has, so write the kink with `abs` or `math::max`, smooth it, add bounds, or try another start"
                }
            ),
            Self::Diverged { value } => write!(
                f,
                "diverged: a step with a fixed constant gave f = {value}; raise the constant, or use `Constant::Adaptive`"
            ),
            Self::Failed(error) => write!(f, "failed: {error}"),
            Self::Root { residual } => write!(
                f,
                "converged at a root: the largest residual is {residual:.1e}"
            ),
            Self::NoRoot {
                residual,
                equations,
                runaways,
            } => {
                let mut findings = Vec::new();
                if !equations.is_empty() {
                    let (noun, verb) = if equations.len() == 1 {
                        ("equation", "misses")
                    } else {
                        ("equations", "miss")
                    };
                    let numbers = list(equations.iter().map(usize::to_string));
                    findings.push(format!("{noun} {numbers} {verb}, by up to {residual:.1e}"));
                }
                if !runaways.is_empty() {
                    findings.push(format!(
                        "the residuals level off while {} without end",
                        movements(runaways)
                    ));
                }
                if findings.is_empty() {
                    findings
                        .push("the residuals are flat here, and may only have underflowed".into());
                }
                write!(
                    f,
                    "no root found nearby: {}; try another start, or loosen `tolerance` if the equations are only that accurate",
                    findings.join(", and ")
                )
            }
        }
    }
}
