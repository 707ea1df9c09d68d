//! The estimates of a fit, with their standard errors.

use nalgebra::DMatrix;

use super::covariance::{Covariance, Status};
use super::quantile;
use crate::derivatives::{MOST_VARIABLES, Start, differentiate, full_hessian};
use crate::engine::{Engine, Traced, Tracer};
use crate::error::Error;
use crate::report::{Solution, Stop};

/// f is another function than the run's if its value differs by more than this share.
const SAME_VALUE: f64 = 1e-6;

/// What f is, which sets the scale of its error bars.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Loss {
    /// A negative log-likelihood, summed over the data and not averaged. So is ½χ².
    NegativeLogLikelihood,
    /// A sum of so many squared residuals, whose common variance is estimated from f.
    SumOfSquares(usize),
}

type LossFunction<'a, N> = Box<dyn Fn(&[N]) -> N + 'a>;

/// The estimates of a fit with their errors, from [`Solution::estimates`]. It prints as a table.
pub struct Estimates<'a, E: Engine = Traced> {
    pub(super) f: LossFunction<'a, E::Number>,
    pub(super) engine: E,
    pub(super) fit: &'a Solution,
    covariance: Covariance,
    /// The rise of f at one standard error, and the degrees of freedom if that is estimated.
    pub(super) unit_rise: f64,
    freedom: Option<usize>,
    pub(super) names: Vec<String>,
    pub(super) level: f64,
}

impl Solution {
    /// Error bars for the `f` that this run minimized, from its Hessian by `engine`.
    ///
    /// A variable that is fixed or on a bound counts as known. One that is undetermined or runs off
    /// has no error, and the others have theirs. Active constraints count as exact.
    /// There may be at most 4,096 variables.
    ///
    /// ```
    /// use sgn::{Loss, Options, Real, Traced};
    ///
    /// // The mean of four observations of variance 1.
    /// fn f<D: Real>(x: &[D]) -> D {
    ///     [1.0, 2.0, 4.0, 5.0].iter().map(|&y| (x[0] - y).powi(2) * 0.5).sum()
    /// }
    ///
    /// let fit = sgn::minimize(f, [0.0], Options::default())?;
    /// let estimates = fit.estimates(f, Loss::NegativeLogLikelihood, Traced)?.named(["mean"])?;
    /// assert!((estimates.standard_error(0).unwrap() - 0.5).abs() < 1e-12);
    /// println!("{estimates}");
    /// # Ok::<(), sgn::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::NoErrorBars`] unless the run ended converged or on a plateau, on no kink, and if `f` is another
    /// function or has too few residuals. Otherwise as for [`hessian`](crate::hessian).
    pub fn estimates<'a, E: Engine>(
        &'a self,
        f: impl Fn(&[E::Number]) -> E::Number + 'a,
        loss: Loss,
        engine: E,
    ) -> Result<Estimates<'a, E>, Error> {
        let size = self.x.len();
        if !(self.converged() || matches!(self.stop, Stop::Plateau { .. })) {
            return Err(refusal(format!(
                "the run did not end at a minimum; {}",
                self.stop
            )));
        } else if self.is_on_kink {
            return Err(refusal("the minimum lies on a kink, where the Hessian says nothing of the errors; resample the data, or fit the chosen variables again without the kinks".into()));
        } else if size > MOST_VARIABLES {
            return Err(Error::option(
                "number of variables of a covariance",
                size,
                format!("at most {MOST_VARIABLES}"),
            ));
        }
        if !self.active.is_empty() && self.constraint_derivatives.is_none() {
            return Err(refusal("the run had no time or room left for the derivatives of its constraints; start again from this x".into()));
        }
        let covariance = self.covariance_of(&f, engine)?;
        let (unit_rise, freedom) = match loss {
            Loss::NegativeLogLikelihood => (0.5, None),
            Loss::SumOfSquares(count) if count > covariance.rank && self.value >= 0.0 => {
                let freedom = count - covariance.rank;
                (self.value / freedom as f64, Some(freedom))
            }
            Loss::SumOfSquares(count) => {
                return Err(refusal(format!(
                    "f = {:e} gives no variance as a sum of {count} squares in {} parameters; use more residuals than parameters, or pass ½χ² as a likelihood",
                    self.value, covariance.rank
                )));
            }
        };
        let names = (0..size).map(|i| format!("x[{i}]")).collect();
        Ok(Estimates {
            f: Box::new(f),
            engine,
            fit: self,
            covariance,
            unit_rise,
            freedom,
            names,
            level: 0.95,
        })
    }

    /// Variables that bounds hold enter f as constants, so that an infinite slope there does no harm.
    fn covariance_of<E: Engine>(
        &self,
        f: &impl Fn(&[E::Number]) -> E::Number,
        engine: E,
    ) -> Result<Covariance, Error> {
        let status = Status::of(self);
        let free: Vec<usize> = (0..status.len())
            .filter(|&i| !status[i].is_held())
            .collect();
        let constants: Vec<E::Number> = self.x.iter().map(|&x| x.into()).collect();
        let reduced = |values: &[E::Number]| {
            let mut x = constants.clone();
            free.iter()
                .zip(values)
                .for_each(|(&i, &value)| x[i] = value);
            f(&x)
        };
        let x: Vec<f64> = free.iter().map(|&i| self.x[i]).collect();
        let started = (!free.is_empty()).then(|| differentiate(reduced, &x, engine));
        let plain = || num_dual::DualStruct::re(&f(&constants));
        let scale = self
            .trace
            .records()
            .first()
            .map_or(0.0, |start| f64::EPSILON.sqrt() * start.value.abs());
        let differs =
            |value: f64| (value - self.value).abs() > SAME_VALUE * self.value.abs() + scale;
        // The engine has f already. Only a doubt is worth a call.
        if !matches!(&started, Some(Ok(start)) if !differs(start.value))
            && let value = plain()
            && differs(value)
        {
            return Err(refusal(format!(
                "f is {value:e} at the fit, where the run had {:e}; pass the function that was minimized",
                self.value
            )));
        }
        let Some(started) = started else {
            return Covariance::new(self, status, None);
        };
        let Start { mut oracle, .. } = started.map_err(|error| match error {
            Error::DerivativeNotFinite { index } => {
                Error::DerivativeNotFinite { index: free[index] }
            }
            error => error,
        })?;
        let hessian = full_hessian(&mut *oracle)?;
        Covariance::new(self, status, Some(&hessian))
    }
}

pub(super) fn refusal(reason: String) -> Error {
    Error::NoErrorBars { reason }
}

impl<E: Engine> Estimates<'_, E> {
    /// Gives the variables the names that the table and the plots show.
    ///
    /// # Errors
    /// Unless there is one name for each variable.
    pub fn named(
        mut self,
        names: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Self, Error> {
        self.names = names.into_iter().map(Into::into).collect();
        match (self.names.len(), self.fit.x.len()) {
            (count, size) if count == size => Ok(self),
            (count, size) => Err(Error::option(
                "number of names",
                count,
                format!("{size}, one for each variable"),
            )),
        }
    }

    /// Sets the confidence level of the intervals. The default is 0.95.
    ///
    /// # Errors
    /// Unless it is between 0 and 1.
    pub fn level(self, level: f64) -> Result<Self, Error> {
        match level > 0.0 && level < 1.0 {
            true => Ok(Self { level, ..self }),
            false => Err(Error::option(
                "confidence level",
                level,
                "between 0 and 1, such as 0.95",
            )),
        }
    }

    /// Whether each variable has an error bar, and if not, why not.
    pub fn status(&self) -> &[Status] {
        &self.covariance.status
    }

    /// The standard error of variable `index`, if there is such a variable and it is estimated.
    pub fn standard_error(&self, index: usize) -> Option<f64> {
        let is_estimated = self.status().get(index) == Some(&Status::Estimated);
        is_estimated
            .then(|| (2.0 * self.unit_rise).sqrt() * self.covariance.roots.row(index).norm())
    }

    /// The estimate less and plus a multiple of its standard error: the normal quantile for a
    /// likelihood, and Student's for a sum of squares. It may reach past a bound; a
    /// [`profile`](Self::profile) does not.
    pub fn interval(&self, index: usize) -> Option<(f64, f64)> {
        let reach = self.standard_error(index)? * self.quantile();
        Some((self.fit.x[index] - reach, self.fit.x[index] + reach))
    }

    /// The covariance of the estimates. The row and the column of a variable that counts as known
    /// are 0, and those of one that is undetermined or runs off are NaN.
    pub fn covariance(&self) -> DMatrix<f64> {
        let roots = &self.covariance.roots;
        let is_open = |i: usize| matches!(self.status()[i], Status::Undetermined | Status::RunsOff);
        let covariance = roots * roots.transpose() * (2.0 * self.unit_rise);
        covariance.map_with_location(|i, j, entry| {
            if is_open(i) || is_open(j) {
                f64::NAN
            } else {
                entry
            }
        })
    }

    /// The correlations of the estimates; NaN for a variable that has no standard error.
    pub fn correlation(&self) -> DMatrix<f64> {
        let covariance = self.covariance();
        covariance.map_with_location(|i, j, entry| {
            entry / covariance[(i, i)].sqrt() / covariance[(j, j)].sqrt()
        })
    }

    /// A function of the variables at the fit, and its standard error by the delta method. The data
    /// may determine it where they do not determine the variables, as with a product of two.
    ///
    /// # Errors
    /// [`Error::NoErrorBars`] if they do not, and otherwise as for [`gradient`](crate::gradient).
    pub fn derived(&self, quantity: impl Fn(&[Tracer]) -> Tracer) -> Result<(f64, f64), Error> {
        let Start {
            value, gradient, ..
        } = differentiate(quantity, &self.fit.x, Traced)?;
        let spread = self.covariance.spread(&gradient).ok_or_else(|| {
            refusal("the quantity changes along a direction that the data leave open; fix one of the variables in it, or add data".into())
        })?;
        Ok((value, (2.0 * self.unit_rise).sqrt() * spread))
    }

    /// The standard errors that an interval reaches on each side.
    pub(super) fn quantile(&self) -> f64 {
        quantile::two_sided(self.level, self.freedom)
    }
}

impl<E: Engine> std::fmt::Debug for Estimates<'_, E> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let errors: Vec<_> = (0..self.names.len())
            .map(|i| self.standard_error(i))
            .collect();
        f.debug_struct("Estimates")
            .field("x", &self.fit.x)
            .field("standard_errors", &errors)
            .finish_non_exhaustive()
    }
}
