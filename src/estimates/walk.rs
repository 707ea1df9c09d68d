//! Follows a profile away from the fit on one side, to the end of its interval.
//!
//! It is a continuation: each fit starts from the last one inside the interval. A start outside the
//! domain of f, or a fit that fails, says nothing of the profile, and only shortens the step.

use num_dual::DualStruct;

use super::allowance::Allowance;
use super::neighbourhood::measured_noise;
use super::status::refusal;
use super::stepper::{ProfilePoint, Stepper};
use super::summary::Estimates;
use crate::engine::Engine;
use crate::error::{Abort, Error};
use crate::point::Bounds;
use crate::report::{Solution, Stop};

/// Enough fits for doubling steps to cross the range of `f64`.
const MOST_FITS: usize = 2000;

/// An end is found to this share of the interval's rise.
const ACCURACY: f64 = 1e-8;

/// A change of f by this share of the interval's rise is real, and not rounding.
const SIGNIFICANT: f64 = 1e-3;

/// A side is open once the profile has stayed level while the distance grew by this factor. Rounding
/// takes over at some distance, so the second factor is enough if the fits then lose their accuracy.
const OPEN_AFTER: f64 = 1e6;
const OPEN_BEFORE_ROUNDING: f64 = 64.0;

/// The factor between the distances that are tried for a variable with no standard error.
const SCALE_FACTOR: f64 = 16.0;

/// What a fit shows of the profile at one value of the variable.
enum Probe {
    /// The rise of f at a feasible point: that of the profile, or at least no lower.
    Rise(f64, Box<Solution>),
    /// No start was in the domain of f, or the constraints cannot hold.
    Outside,
    Failed(Stop),
}

impl Probe {
    /// Whether the fit may be off by a `significant` amount.
    fn is_inaccurate(&self, significant: f64) -> bool {
        match self {
            Self::Rise(_, fit) => !has_settled(fit) || measured_noise(fit) > significant,
            Self::Outside => false,
            Self::Failed(_) => true,
        }
    }
}

pub(super) struct Walk<'w, 'a, E: Engine> {
    estimates: &'w Estimates<'a, E>,
    allowance: &'w Allowance<'w>,
    index: usize,
    threshold: f64,
    bounds: Bounds,
    /// The last fit inside the interval, and how x changes there with the variable.
    x: Vec<f64>,
    tangent: Vec<f64>,
}

fn has_settled(fit: &Solution) -> bool {
    fit.converged() || matches!(fit.stop, Stop::Plateau { .. })
}

impl<'w, 'a, E: Engine> Walk<'w, 'a, E> {
    pub(super) fn new(
        estimates: &'w Estimates<'a, E>,
        index: usize,
        threshold: f64,
        allowance: &'w Allowance<'w>,
    ) -> Self {
        let (fit, covariance) = (estimates.fit, &estimates.covariance);
        let mut tangent = vec![0.0; fit.x.len()];
        if let (Some(_), Ok(k)) = (
            estimates.standard_error(index),
            covariance.free.binary_search(&index),
        ) {
            let column = covariance.inverse.column(k);
            let entries = covariance.free.iter().zip(&column);
            entries.for_each(|(&i, entry)| tangent[i] = entry / column[k]);
        }
        Self {
            estimates,
            allowance,
            index,
            threshold,
            bounds: fit.bounds.clone().unwrap_or(Bounds::open(fit.x.len())),
            x: fit.x.clone(),
            tangent,
        }
    }

    /// The end of the interval on the side of `sign`. It adds the `points` that it finds.
    pub(super) fn end(mut self, sign: f64, points: &mut Vec<(f64, f64)>) -> Result<f64, Abort> {
        let (index, threshold) = (self.index, self.threshold);
        let (centre, limit) = (
            self.x[index],
            self.bounds.clamp(index, sign * f64::INFINITY),
        );
        let noise = measured_noise(self.estimates.fit);
        let significant = SIGNIFICANT * threshold + 4.0 * noise;
        let reach = self.reach(sign, (limit - centre).abs())?;
        let mut stepper = Stepper::new(centre, sign * reach, threshold);
        // The distance from which the profile has been level, and its rise there.
        let (mut level, mut failure) = ((reach, 0.0), None);
        for _ in 0..MOST_FITS {
            let Some(at) = stepper.propose().map(|at| self.bounds.clamp(index, at)) else {
                let failure = failure.filter(|_| !stepper.is_at_edge());
                return failure.map_or(Ok(stepper.inside.at), Err);
            };
            let level_for = stepper.distance() / level.0;
            if stepper.inside.at == limit || at.is_infinite() || level_for > OPEN_AFTER {
                return Ok(limit);
            }
            let probe = self.probe(at)?;
            if level_for > OPEN_BEFORE_ROUNDING && probe.is_inaccurate(significant) {
                return Ok(limit);
            }
            failure = None;
            match probe {
                Probe::Rise(rise, fit) => {
                    self.check_not_better(rise, significant, &fit)?;
                    points.push((at, rise));
                    if (rise - threshold).abs() <= ACCURACY * threshold + noise {
                        return Ok(at);
                    } else if stepper.found(ProfilePoint { at, rise }) {
                        self.advance(fit.x);
                    }
                    if (rise - level.1).abs() > significant {
                        level = (stepper.distance(), rise);
                    }
                }
                Probe::Outside => stepper.blocked(at, true),
                Probe::Failed(stop) => {
                    stepper.blocked(at, false);
                    failure = Some(self.failure(at, &stop).into());
                }
            }
        }
        Err(refusal(format!(
            "the profile of {} found no end in {MOST_FITS} fits; give the variables bounds",
            self.estimates.names[index]
        ))
        .into())
    }

    /// A first guess of the distance to the end. Without a standard error it is how far the variable
    /// can go alone, within this much `room`, before the Lagrangian changes by the threshold.
    fn reach(&self, sign: f64, room: f64) -> Result<f64, Abort> {
        let (estimates, centre) = (self.estimates, self.x[self.index]);
        if let Some(error) = estimates.standard_error(self.index) {
            return Ok(estimates.quantile() * error);
        }
        let least = self.lagrangian(&self.x);
        let is_near = |distance: f64| {
            self.allowance.deadline.check()?;
            let mut x = self.x.clone();
            x[self.index] = self.bounds.clamp(self.index, centre + sign * distance);
            Ok::<_, Abort>((self.lagrangian(&x) - least).abs() <= self.threshold)
        };
        let own = if centre == 0.0 { 1.0 } else { centre.abs() }.min(room);
        let mut distance = own;
        while distance > 0.0 && !is_near(distance)? {
            distance /= SCALE_FACTOR;
        }
        while distance > 0.0 && is_near(distance * SCALE_FACTOR)? {
            distance *= SCALE_FACTOR;
            if distance >= room.min(f64::MAX / SCALE_FACTOR / SCALE_FACTOR) {
                return Ok(own);
            }
        }
        Ok(distance)
    }

    /// f + Σ yᵢcᵢ with the fit's multipliers, by a plain call.
    fn lagrangian(&self, x: &[f64]) -> f64 {
        let Estimates { f, limits, fit, .. } = self.estimates;
        let x: Vec<E::Number> = x.iter().map(|&x| x.into()).collect();
        let constraints = limits.iter().flat_map(|limits| limits(&x));
        let terms = constraints.zip(&fit.multipliers);
        f(&x).re() + terms.map(|(c, y)| y * c.value.re()).sum::<f64>()
    }

    /// Moves on to a fit inside the interval.
    fn advance(&mut self, x: Vec<f64>) {
        let step = x[self.index] - self.x[self.index];
        let pairs = x.iter().zip(&self.x);
        self.tangent = pairs.map(|(new, old)| (new - old) / step).collect();
        self.x = x;
    }

    /// The better start for the variable at `at`: the others follow the tangent, or they stay.
    fn start(&self, at: f64) -> Option<Vec<f64>> {
        let candidates = [at - self.x[self.index], 0.0].map(|step| {
            let entry = |i: usize| self.bounds.clamp(i, self.x[i] + step * self.tangent[i]);
            let mut x: Vec<f64> = (0..self.x.len()).map(entry).collect();
            x[self.index] = at;
            x
        });
        let finite = candidates
            .into_iter()
            .filter(|x| x.iter().all(|x| x.is_finite()));
        let values = finite.map(|x| (self.lagrangian(&x), x));
        let best = values
            .filter(|(value, _)| value.is_finite())
            .min_by(|a, b| a.0.total_cmp(&b.0));
        best.map(|(_, x)| x)
    }

    /// Fits the other variables, with this one at `at`.
    fn probe(&self, at: f64) -> Result<Probe, Abort> {
        self.allowance.deadline.check()?;
        let Some(start) = self.start(at) else {
            return Ok(Probe::Outside);
        };
        let (estimates, mut bounds) = (self.estimates, self.bounds.clone());
        (bounds.lower[self.index], bounds.upper[self.index]) = (at, at);
        let options = self.allowance.options(estimates.engine);
        let options = options.bounds(&bounds.lower, &bounds.upper);
        let fit = match &estimates.limits {
            Some(limits) => crate::minimize_subject_to(&*estimates.f, &**limits, start, options),
            None => crate::minimize(&*estimates.f, start, options),
        };
        let fit = match fit {
            Err(Error::ValueNotFinite { .. } | Error::ConstraintNotFinite { .. }) => {
                return Ok(Probe::Outside);
            }
            fit => fit?,
        };
        let rise = fit.value - estimates.fit.value;
        // A fit that has not finished still shows that the profile is no higher.
        let is_inside = rise <= self.threshold && fit.violation <= estimates.fit.violation;
        match fit.stop {
            Stop::TimeLimit { .. } | Stop::Cancelled => Err(Abort::Deadline),
            Stop::Infeasible { .. } => Ok(Probe::Outside),
            _ if has_settled(&fit) || is_inside => Ok(Probe::Rise(rise, Box::new(fit))),
            stop => Ok(Probe::Failed(stop)),
        }
    }

    /// Refuses a `fit` that is better than the first, whose profile would then mean nothing.
    fn check_not_better(&self, rise: f64, significant: f64, fit: &Solution) -> Result<(), Abort> {
        let rounding = self.estimates.covariance.rounding + measured_noise(fit);
        if rise >= -significant - rounding - f64::EPSILON.sqrt() * fit.value.abs() {
            return Ok(());
        }
        Err(refusal(format!(
            "f is lower by {:.1e} with {} at {:e}; fit again from {:?}",
            -rise, self.estimates.names[self.index], fit.x[self.index], fit.x
        ))
        .into())
    }

    fn failure(&self, at: f64, stop: &Stop) -> Error {
        let name = &self.estimates.names[self.index];
        refusal(format!("the fit with {name} at {at:e} failed; {stop}"))
    }
}
