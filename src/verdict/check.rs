//! The convergence check, in the full space.
//!
//! A point passes if the gap δ²/2 is within the tolerance or the rounding of f, or the
//! Newton step within the tolerance of x; and if f is no lower along that step, nor
//! along the directions of [`DescentSearch`]; and if no variable is running off.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::analysis::Analysis;
use super::descent::DescentSearch;
use super::monitor::Monitor;
use super::probe::{self, relative_size};
use super::{failure, krylov};
use crate::cost::ThinIterations;
use crate::error::Error;
use crate::iterate::Iterate;
use crate::linalg::vector::max_abs;
use crate::oracle::is_strict;
use crate::report::Stop;
use crate::step::{NewtonSystem, allowed_rise};
use crate::subspace::{Basis, Matrix};

/// A step below this share of a variable's length is not a sign of running off.
const SETTLED: f64 = 1e-5;

/// Where H is singular, rounding hides changes of x below about √ε of its length.
const SINGULAR_ACCURACY: f64 = 1e-7;

/// The Newton steps in a row, none much shorter than the first, that show a variable
/// running off. Towards a minimum of order p, each is (p − 2)/(p − 1) of the last.
const RUNAWAY_STEPS: usize = 10;

/// The growth of x, from its start or from 1, that is a sign of running off.
const FAR: f64 = 1e6;

/// The checks in a row that must find no way down before a run has stalled.
const MOST_STALLS: usize = 3;

/// What a check decides.
pub(crate) struct Verdict {
    /// Whether the last trial is to be accepted.
    pub(crate) moved: bool,
    pub(crate) stop: Option<Stop>,
    /// Whether the next iteration is another check.
    pub(crate) again: bool,
}

impl Verdict {
    fn stop(stop: Stop) -> Self {
        Self {
            moved: false,
            stop: Some(stop),
            again: false,
        }
    }

    fn go_on(moved: bool) -> Self {
        Self {
            moved,
            stop: None,
            again: false,
        }
    }
}

pub(crate) struct Check<'a, 'f> {
    point: &'a mut Iterate<'f>,
    monitor: &'a mut Monitor,
    rng: ChaCha8Rng,
    /// Whether the check may take steps that the run's own rule would get to.
    adaptive: bool,
}

impl<'a, 'f> Check<'a, 'f> {
    pub(crate) fn new(
        point: &'a mut Iterate<'f>,
        monitor: &'a mut Monitor,
        seed: u64,
        iteration: usize,
        adaptive: bool,
    ) -> Self {
        // A stream of its own, so that checks leave the sketches as they are.
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(1 + iteration as u64);
        Self {
            point,
            monitor,
            rng,
            adaptive,
        }
    }

    /// `full` is the model in the full space, if the iteration has it already.
    pub(crate) fn run(
        mut self,
        full: Option<&NewtonSystem>,
        budget: ThinIterations,
    ) -> Result<Verdict, Error> {
        let analysis = match full {
            Some(system) => Analysis::of_model(system, &mut self.rng),
            None => {
                self.point.refresh()?;
                let gradient = self.point.oracle.gradient()?;
                if let Some(stop) = failure::not_finite(self.point, &gradient) {
                    return Ok(Verdict::stop(stop));
                }
                self.analysis(gradient, budget)?
            }
        };
        self.judge(&analysis)
    }

    fn analysis(&mut self, gradient: Vec<f64>, budget: ThinIterations) -> Result<Analysis, Error> {
        let floor = self.point.oracle.curvature_floor()?;
        // Conjugate gradients are quick with a floor. Without, the matrix is worth more.
        let budget = if floor.as_deref().is_some_and(is_strict) {
            10.0
        } else {
            budget.max(500.0)
        };
        let costs = self.point.oracle.costs(budget)?;
        if costs.full > budget * costs.thin {
            let allowed = self.monitor.allowed_gap(self.point);
            return krylov::analysis(self.point, gradient, floor, allowed, &mut self.rng);
        }
        let system = NewtonSystem::new(self.point.model(&Basis::Full)?, Matrix::Hessian, true);
        Ok(Analysis::of_model(&system, &mut self.rng))
    }

    fn judge(&mut self, analysis: &Analysis) -> Result<Verdict, Error> {
        let (gap, allowed) = (analysis.gap, self.monitor.allowed_gap(self.point));
        let singular = !analysis.null_space.is_empty();
        if gap > allowed.max(self.monitor.noise(self.point.value))
            || singular
            || !analysis.idle.is_empty()
        {
            let noise = probe::noise(self.point, analysis, &mut self.rng)?;
            self.monitor.set_noise(noise, self.point.value);
        }
        let noise = self.monitor.noise(self.point.value);
        let step_error = self.step_error(analysis);
        let passes_in_f = gap <= allowed.max(8.0 * noise);
        let passes = passes_in_f || step_error <= self.monitor.tolerance;

        // Past the gap that was granted, a lower point disproves the minimum. Where only
        // x passed, f can always be lowered, and the point must also be a distance away.
        let significant = if passes {
            allowed + 4.0 * noise + 4.0 * gap
        } else {
            noise
        };
        let near = if passes && !passes_in_f {
            64.0 * self.accuracy(singular)
        } else {
            0.0
        };
        if passes || self.adaptive {
            let mut verdict = self.follow_newton(analysis, significant, near, passes)?;
            let mut search = DescentSearch {
                point: self.point,
                analysis,
                rng: &mut self.rng,
                significant,
                near,
            };
            if verdict.is_none()
                && (search.find_lower()?
                    || if passes {
                        search.find_lower_downhill()?
                    } else {
                        search.find_lower_unresolved()?
                    })
            {
                verdict = Some(Verdict::go_on(true));
            }
            if let Some(verdict) = verdict {
                (self.monitor.stalls, self.monitor.runaway.2) = (0, 0);
                return Ok(verdict);
            }
        }
        if !passes {
            self.monitor.stalls = if self.monitor.stuck {
                self.monitor.stalls + 1
            } else {
                0
            };
            return Ok(if self.monitor.stalls < MOST_STALLS {
                Verdict::go_on(false)
            } else if let Some(stop) = self.plateau(analysis)? {
                Verdict::stop(stop)
            } else {
                Verdict::stop(Stop::Stalled {
                    gap,
                    allowed: allowed.max(8.0 * noise),
                })
            });
        }
        if let Some(stop) = self.plateau(analysis)? {
            return Ok(Verdict::stop(stop));
        }

        let tolerance = self.monitor.tolerance;
        let gap_error = if gap == 0.0 {
            0.0
        } else {
            gap / self.point.value.abs().min(self.point.decrease())
        };
        let measured = gap_error.min(step_error);
        let stop = if measured <= tolerance {
            Stop::Converged {
                gap,
                measured,
                tolerance,
            }
        } else {
            Stop::RoundingLimit { gap, noise }
        };
        self.polish(analysis, stop)
    }

    /// The share of a variable's length within which a minimum at 0 counts as found.
    fn accuracy(&self, singular: bool) -> f64 {
        let regular = self.monitor.tolerance.powf(1.5);
        if singular {
            regular.max(SINGULAR_ACCURACY)
        } else {
            regular
        }
    }

    /// The largest Newton step of a variable, relative to it or to a share of its length.
    fn step_error(&self, analysis: &Analysis) -> f64 {
        let (point, singular) = (&*self.point, !analysis.null_space.is_empty());
        if !analysis.gap.is_finite()
            || (singular && analysis.gap > self.monitor.vanishing_gap(point))
        {
            return f64::INFINITY;
        }
        let floor = self.accuracy(singular) / self.monitor.tolerance.max(f64::MIN_POSITIVE);
        let errors = analysis.newton.iter().enumerate().map(|(i, step)| {
            let step = (step + analysis.unresolved.get(i).unwrap_or(&0.0)).abs();
            if step == 0.0 {
                0.0
            } else {
                step / point.x[i].abs().max(floor * point.magnitudes[i])
            }
        });
        let error = errors.fold(0.0, f64::max);
        // An analysis may bound the gap without working out a step.
        if error == 0.0 && analysis.gap > 0.0 {
            f64::INFINITY
        } else {
            error
        }
    }

    /// Tries the Newton step and its multiples, which finds the far side of an inflection.
    fn follow_newton(
        &mut self,
        analysis: &Analysis,
        significant: f64,
        near: f64,
        passes: bool,
    ) -> Result<Option<Verdict>, Error> {
        let (newton, size) = (
            &analysis.newton,
            relative_size(self.point, &analysis.newton),
        );
        if size == 0.0 {
            return Ok(None);
        }
        // The model first shows a significant change at about this multiple.
        let first = if passes {
            2.0 * (significant / analysis.gap)
                .sqrt()
                .min(1e-3 / size)
                .max(1.0)
        } else {
            1.0
        };
        let steps = (0..60)
            .map(|k| first * 2f64.powi(k))
            .take_while(|t| *t < 64.0 || t * size < 1e3);
        let mut scan = probe::scan(self.point, newton, steps, |t| {
            significant * (1.0 + t * size)
        })?;
        // A hinge is level within a few steps; an asymptote falls on, by less and less.
        let levels_off = !scan.rose && scan.t >= 16.0 && scan.drop <= 4.0 * analysis.gap;
        if !passes && levels_off && size > SETTLED {
            return Ok(Some(Verdict::stop(failure::runaway(self.point))));
        }
        if !passes && self.monitor.stuck {
            for t in (1..16).map(|k| 0.25f64.powi(k)) {
                if scan.drop == 0.0 {
                    scan = probe::scan(self.point, newton, [t].into_iter(), |_| significant)?;
                }
            }
        }
        // Where the model was right, the step has all but closed the gap.
        let again = (scan.drop / analysis.gap - 1.0).abs() < 0.1;
        let moved = scan.retry(self.point, newton, near / size)?;
        Ok(moved.then_some(Verdict {
            moved,
            stop: None,
            again,
        }))
    }

    /// Finds a variable that has run off already.
    fn plateau(&mut self, analysis: &Analysis) -> Result<Option<Stop>, Error> {
        // Far along a valley that leads to infinity, rounding hides both its slope and its
        // curvature. A true line of minima is straight, or has f at 0.
        let point = &mut *self.point;
        let far = max_abs(&point.x) / point.start_size.max(1.0);
        if let Some(flat) = analysis.null_space.first().filter(|_| far > FAR) {
            if point.value < 0.0 && far > FAR * FAR {
                return Ok(Some(Stop::Unbounded {
                    value: point.value,
                    distance: point.farthest,
                }));
            }
            let (value, t) = (point.value, 0.5 / relative_size(point, flat));
            let straight = point
                .try_along(t, flat)?
                .is_some_and(|there| there - value <= 1e-6 * analysis.bend(|i| t * flat[i]));
            if !straight && value.abs() > self.monitor.vanishing_gap(point) {
                return Ok(Some(failure::runaway(point)));
            }
        }
        // An idle variable may be one that f ignores, or one behind an underflow.
        if analysis.idle.is_empty() {
            return Ok(None);
        }
        let underflows = self.point.oracle.underflows()?;
        Ok(analysis
            .idle
            .iter()
            .find(|&&i| underflows[i] > 0.0)
            .map(|&index| self.runaway_stop(index)))
    }

    fn runaway_stop(&self, index: usize) -> Stop {
        Stop::Plateau {
            index,
            at: self.point.x[index],
        }
    }

    /// The variable that a step moves most against its length, and by what share. Changes
    /// at the rounding level of the largest variable do not count.
    fn fastest(&self, step: &[f64]) -> (usize, f64) {
        let share = |(i, step): (usize, &f64)| {
            (
                i,
                step.abs() / self.point.length(i).max(1e-8 * self.point.farthest),
            )
        };
        step.iter().enumerate().map(share).fold(
            (0, 0.0),
            |most, next| if next.1 > most.1 { next } else { most },
        )
    }

    /// Takes the last Newton step, which doubles the digits of x. If it is long though
    /// f has settled, further ones show whether they shrink.
    fn polish(&mut self, analysis: &Analysis, stop: Stop) -> Result<Verdict, Error> {
        let (index, share) = self.fastest(&analysis.newton);
        // In a large singular problem the step is mostly rounding error.
        let unreliable = !analysis.null_space.is_empty() && analysis.unresolved.is_empty();
        if unreliable && share > SETTLED {
            return Ok(Verdict::stop(stop));
        }
        let value = self.point.value;
        let ceiling =
            (value + allowed_rise(value, self.monitor.noise(value))).min(self.point.start_value);
        let moved = self
            .point
            .try_along(1.0, &analysis.newton)?
            .is_some_and(|value| value.is_finite() && value <= ceiling);
        let (watched, first, count) = self.monitor.runaway;
        let runs_on = if count == 0 {
            share > SETTLED
        } else {
            analysis.newton[watched] / first > 0.7
        };
        if !(moved && runs_on) {
            return Ok(Verdict {
                moved,
                stop: Some(stop),
                again: false,
            });
        }
        self.monitor.runaway = if count == 0 {
            (index, analysis.newton[index], 1)
        } else {
            (watched, first, count + 1)
        };
        let stop = (count >= RUNAWAY_STEPS).then(|| self.runaway_stop(watched));
        Ok(Verdict {
            moved,
            stop,
            again: true,
        })
    }
}
