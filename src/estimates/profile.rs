//! Profile-likelihood intervals: f minimized over all variables but one.

use super::covariance::Status;
use super::summary::{Estimates, refusal};
use crate::bounds::Bounds;
use crate::engine::Engine;
use crate::error::Error;
use crate::options::Options;
use crate::report::Stop;

/// The points on each side within the interval that the standard error gives, for the plot's sake.
const STEPS: f64 = 6.0;

/// Past those, steps double. A side on which f has not risen enough after so many is open.
const MOST_STEPS: usize = 80;

/// An end is found to this share of the interval's rise, in at most so many fits.
const ACCURACY: f64 = 1e-8;
const MOST_REFINEMENTS: usize = 60;

/// A fall of f by this share of the rise at one standard error is a better fit, and not rounding.
const BETTER: f64 = 1e-3;

/// The profile of f along one variable, from [`Estimates::profile`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Profile {
    /// The values that the data allow at the confidence level. Where f never rises enough, an end is
    /// the variable's bound, the edge of the domain of f, or infinite.
    pub interval: (f64, f64),
    /// Values of the variable in rising order, each with the rise of f there.
    pub points: Vec<(f64, f64)>,
    /// The rise of f at the ends of the interval.
    pub threshold: f64,
    name: String,
}

/// The fits along one side of a profile.
struct Walk<'e, 'a, E: Engine> {
    estimates: &'e Estimates<'a, E>,
    index: usize,
    bounds: Bounds,
    /// The last fit inside the interval, from which the next one starts.
    x: Vec<f64>,
    threshold: f64,
    points: Vec<(f64, f64)>,
}

impl<E: Engine> Estimates<'_, E> {
    /// The interval in which f, minimized over the other variables, stays within the rise that the
    /// confidence level allows. It follows a skewed likelihood and respects bounds, and costs some
    /// thirty fits. A variable on a bound, or one that runs off, has one too.
    ///
    /// # Errors
    /// [`Error::NoErrorBars`] if the variable is fixed, the fit had constraints, or one of those fits fails or is better than
    /// the first. [`Error::InvalidOption`] if there is no such variable.
    pub fn profile(&self, index: usize) -> Result<Profile, Error> {
        let (x, size) = (&self.fit.x, self.fit.x.len());
        match self.status().get(index) {
            None => {
                return Err(Error::option(
                    "index of the variable",
                    index,
                    format!("below {size}"),
                ));
            }
            Some(Status::Fixed) => {
                return Err(refusal(format!(
                    "{} is fixed; free it, and fit again",
                    self.names[index]
                )));
            }
            Some(_) if !self.fit.active.is_empty() => {
                return Err(refusal("a profile needs the constraints, which the fit has not kept; fix the variable by its bounds at several values, and call `minimize_subject_to` for each".into()));
            }
            Some(_) => (),
        }
        let bounds = self.fit.bounds.clone().unwrap_or(Bounds::open(size));
        let (limits, quantile) = ([bounds.lower[index], bounds.upper[index]], self.quantile());
        let threshold = self.unit_rise * quantile * quantile;
        let reach = self.standard_error(index).map_or(
            if x[index] == 0.0 {
                f64::EPSILON.sqrt()
            } else {
                0.5 * x[index].abs()
            },
            |error| quantile * error,
        );
        let mut walk = Walk {
            estimates: self,
            index,
            bounds,
            x: Vec::new(),
            threshold,
            points: vec![(x[index], 0.0)],
        };
        let interval = (
            walk.side(-reach / STEPS, limits[0])?,
            walk.side(reach / STEPS, limits[1])?,
        );
        walk.points.sort_by(|a, b| a.0.total_cmp(&b.0));
        walk.points.dedup_by_key(|point| point.0);
        Ok(Profile {
            interval,
            points: walk.points,
            threshold,
            name: self.names[index].clone(),
        })
    }
}

impl<E: Engine> Walk<'_, '_, E> {
    /// The rise of f with the variable at `at`; infinite outside the domain of f.
    fn rise(&mut self, at: f64) -> Result<f64, Error> {
        let Estimates {
            f,
            engine,
            fit,
            names,
            unit_rise,
            ..
        } = self.estimates;
        (self.bounds.lower[self.index], self.bounds.upper[self.index]) = (at, at);
        let options = Options::default()
            .engine(*engine)
            .bounds(&self.bounds.lower, &self.bounds.upper);
        let solution = match crate::minimize(f, &self.x, options) {
            Err(Error::ValueNotFinite { .. }) => return Ok(f64::INFINITY),
            solution => solution?,
        };
        let (rise, name) = (solution.value - fit.value, &names[self.index]);
        if rise < -BETTER * unit_rise - f64::EPSILON.sqrt() * fit.value.abs() {
            return Err(refusal(format!(
                "f is lower by {:.1e} with {name} at {at:e}; fit again from {:?}",
                -rise, solution.x
            )));
        }
        // A fit that has not finished still shows that the profile is no higher.
        let has_settled = solution.converged() || matches!(solution.stop, Stop::Plateau { .. });
        if rise > self.threshold && !has_settled {
            return Err(refusal(format!(
                "the fit with {name} at {at:e} failed; {}",
                solution.stop
            )));
        } else if rise <= self.threshold {
            self.x = solution.x;
        }
        self.points.push((at, rise));
        Ok(rise)
    }

    /// The end of the interval on the side of `step`, which is at most `limit` away.
    fn side(&mut self, mut step: f64, limit: f64) -> Result<f64, Error> {
        self.x.clone_from(&self.estimates.fit.x);
        let mut inside = (self.x[self.index], 0.0);
        for k in 0..MOST_STEPS {
            let at = if (limit - inside.0) / step > 1.0 {
                inside.0 + step
            } else {
                limit
            };
            if inside.0 == limit || !at.is_finite() {
                break;
            }
            let rise = self.rise(at)?;
            if rise > self.threshold {
                return self.crossing(inside, (at, rise));
            }
            inside = (at, rise);
            step *= if k as f64 >= STEPS { 2.0 } else { 1.0 };
        }
        Ok(limit)
    }

    /// Where the rise meets the threshold, between two points. Its root is nearly linear, so false
    /// position is quick; every third step halves, so that it is sure.
    fn crossing(&mut self, mut inside: (f64, f64), mut outside: (f64, f64)) -> Result<f64, Error> {
        let root = |rise: f64| rise.max(0.0).sqrt();
        for k in 0..MOST_REFINEMENTS {
            let share =
                (root(self.threshold) - root(inside.1)) / (root(outside.1) - root(inside.1));
            let at = inside.0
                + (outside.0 - inside.0) * if share > 0.0 && k % 3 < 2 { share } else { 0.5 };
            if at == inside.0 || at == outside.0 {
                break;
            }
            let rise = self.rise(at)?;
            if (rise - self.threshold).abs() <= ACCURACY * self.threshold {
                return Ok(at);
            }
            *(if rise < self.threshold {
                &mut inside
            } else {
                &mut outside
            }) = (at, rise);
        }
        Ok(inside.0)
    }
}

#[cfg(feature = "plot")]
impl Profile {
    /// A plot of the profile, with the interval drawn at its threshold.
    pub fn plot(&self) -> crate::report::Plot {
        let shown = || {
            self.points
                .iter()
                .copied()
                .filter(|point| point.1 <= 4.0 * self.threshold)
        };
        let extent = shown().fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), (x, _)| {
            (low.min(x), high.max(x))
        });
        let ends = [self.interval.0.max(extent.0), self.interval.1.min(extent.1)];
        crate::report::Plot::linear(
            &format!("Profile of {}", self.name),
            &self.name,
            "rise of f",
        )
        .curve("profile", shown())
        .curve("interval", ends.map(|end| (end, self.threshold)))
    }
}
