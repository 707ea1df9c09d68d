//! Profile-likelihood intervals: f minimized over all variables but one.

use super::allowance::Allowance;
use super::status::{Status, refusal};
use super::summary::Estimates;
use super::walk::Walk;
use crate::engine::Engine;
use crate::error::Error;

/// The profile of f along one variable, from [`Estimates::profile`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Profile {
    /// The values that the data allow at the confidence level. Where f never rises enough, an end is
    /// the variable's bound, the edge of the domain of f or of the feasible set, or infinite.
    pub interval: (f64, f64),
    /// Values of the variable in rising order, each with the rise of f there.
    pub points: Vec<(f64, f64)>,
    /// The rise of f at the ends of the interval.
    pub threshold: f64,
    name: String,
}

impl<E: Engine> Estimates<'_, E> {
    /// The interval in which f, minimized over the other variables, stays within the rise that the
    /// confidence level allows. It follows a skewed likelihood and respects bounds, and costs some
    /// thirty fits. A variable on a bound, an undetermined one, and one that runs off have one too.
    ///
    /// A fit with constraints needs them again, from [`subject_to`](Self::subject_to). After
    /// [`robust`](Self::robust), the rise is scaled by the ratio of the robust variance to the plain one.
    /// The fits keep to the run's threads and stop flag, and together to its time limit.
    ///
    /// # Errors
    /// [`Error::NoErrorBars`] if the variable is fixed, the constraints are missing, those fits fail or one is
    /// better than the first, and at the time limit or the stop flag. [`Error::InvalidOption`] if there is no such variable.
    pub fn profile(&self, index: usize) -> Result<Profile, Error> {
        let Some(name) = self.names.get(index) else {
            let expected = format!("below {}", self.names.len());
            return Err(Error::option("index of the variable", index, expected));
        };
        if self.status()[index] == Status::Fixed {
            return Err(refusal(format!("{name} is fixed; free it, and fit again")));
        } else if !self.fit.active.is_empty() && self.limits.is_none() {
            return Err(refusal(
                "a profile needs the constraints, which the fit has not kept; pass them with `estimates.subject_to(constraints)?`",
            ));
        }
        let threshold = self.rise_at_one_error(index)? * self.quantile().powi(2);
        let mut points = vec![(self.fit.x[index], 0.0)];
        let interval = Allowance::spend(&self.fit.resources, |allowance| {
            let mut end =
                |sign| Walk::new(self, index, threshold, allowance).end(sign, &mut points);
            Ok((end(-1.0)?, end(1.0)?))
        })?;
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        points.dedup_by_key(|point| point.0);
        Ok(Profile {
            interval,
            points,
            threshold,
            name: name.clone(),
        })
    }

    /// The rise of the profile of a variable at one standard error.
    fn rise_at_one_error(&self, index: usize) -> Result<f64, Error> {
        let place = self.covariance.free.binary_search(&index);
        match (&self.sandwich, self.standard_error(index), place) {
            (None, ..) => Ok(self.unit_rise),
            (_, Some(error), Ok(k)) => Ok(0.5 * error * error / self.covariance.variances[k]),
            _ => Err(refusal(format!(
                "{} has no robust error to scale a profile by; take its profile from the plain estimates",
                self.names[index]
            ))),
        }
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
