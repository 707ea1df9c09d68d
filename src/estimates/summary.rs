//! The estimates of a fit, with their standard errors.

use std::rc::Rc;

use nalgebra::DMatrix;
use num_dual::DualStruct;

use super::allowance::Allowance;
use super::covariance::Covariance;
use super::neighbourhood::Neighbourhood;
use super::quantile;
use super::sandwich::Sandwich;
use super::status::{Status, refusal};
use super::surface::Surface;
use crate::derivatives::{check_size, finite_gradient, start};
use crate::engine::{Engine, Traced, Tracer};
use crate::error::{Abort, Error};
use crate::problem::Constraint;
use crate::report::{Solution, Stop, short_label};
use crate::runtime::workers::Workers;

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

impl Loss {
    /// The rise of f at one standard error, and the degrees of freedom if that is estimated from
    /// the `value` of f at a fit of `rank` parameters.
    fn unit_rise(self, value: f64, rank: usize) -> Result<(f64, Option<usize>), Error> {
        match self {
            Self::NegativeLogLikelihood => Ok((0.5, None)),
            Self::SumOfSquares(count) if count > rank && value >= 0.0 => {
                Ok((value / (count - rank) as f64, Some(count - rank)))
            }
            Self::SumOfSquares(count) => Err(refusal(format!(
                "f = {value:e} gives no variance as a sum of {count} squares in {rank} parameters; use more residuals than parameters, or pass ½χ² as a likelihood"
            ))),
        }
    }
}

type SharedLoss<'a, N> = Rc<dyn Fn(&[N]) -> N + 'a>;
type SharedLimits<'a, N> = Rc<dyn Fn(&[N]) -> Vec<Constraint<N>> + 'a>;

/// The estimates of a fit with their errors, from [`Solution::estimates`]. It prints as a table.
pub struct Estimates<'a, E: Engine = Traced> {
    pub(super) f: SharedLoss<'a, E::Number>,
    pub(super) limits: Option<SharedLimits<'a, E::Number>>,
    pub(super) engine: E,
    pub(super) fit: &'a Solution,
    pub(super) covariance: Rc<Covariance>,
    /// If the errors are robust ones.
    pub(super) sandwich: Option<Sandwich>,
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
    /// There may be at most 4,096 variables. The call keeps to the run's threads and stop flag, and to
    /// its time limit, which counts afresh.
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
    /// [`Error::NoErrorBars`] unless the run ended converged or on a plateau, on no kink; if `f` is another
    /// function, has too few residuals, or has values that contradict its Hessian; and at the time limit
    /// or the stop flag. Otherwise as for [`hessian`](crate::hessian).
    pub fn estimates<'a, E: Engine>(
        &'a self,
        f: impl Fn(&[E::Number]) -> E::Number + 'a,
        loss: Loss,
        engine: E,
    ) -> Result<Estimates<'a, E>, Error> {
        self.check_ending()?;
        let status = Status::of(self);
        let free: Vec<usize> = (0..status.len())
            .filter(|&i| !status[i].is_held())
            .collect();
        let (covariance, (unit_rise, freedom)) = Allowance::spend(&self.resources, |allowance| {
            let surface = Surface::new(self, &free);
            let near = (!free.is_empty())
                .then(|| Neighbourhood::new(&f, engine, (self, &free), surface, allowance));
            // The engine has f already. Only a doubt is worth a call.
            if !matches!(&near, Some(Ok(near)) if self.check_value(near.value).is_ok()) {
                let constants: Vec<E::Number> = self.x.iter().map(|&x| x.into()).collect();
                self.check_value(f(&constants).re())?;
            }
            let Some(mut near) = near.transpose()? else {
                return Ok((
                    Covariance::none_free(status),
                    loss.unit_rise(self.value, 0)?,
                ));
            };
            let mut covariance = Covariance::new(&mut near, status, &free)?;
            let scale = loss.unit_rise(self.value, covariance.inverse.rank())?;
            covariance.confirm(&mut near, scale.0)?;
            Ok((covariance, scale))
        })?;
        Ok(Estimates {
            f: Rc::new(f),
            limits: None,
            engine,
            fit: self,
            covariance: Rc::new(covariance),
            sandwich: None,
            unit_rise,
            freedom,
            names: (0..self.x.len()).map(|i| format!("x[{i}]")).collect(),
            level: 0.95,
        })
    }

    /// Refuses a run that did not end where a Hessian gives error bars.
    fn check_ending(&self) -> Result<(), Error> {
        if !(self.converged() || matches!(self.stop, Stop::Plateau { .. })) {
            let stop = &self.stop;
            return Err(refusal(format!("the run did not end at a minimum; {stop}")));
        } else if self.is_on_kink {
            return Err(refusal(
                "the minimum lies on a kink, where the Hessian says nothing of the errors; resample the data, or fit the chosen variables again without the kinks",
            ));
        }
        check_size(self.x.len())?;
        if !self.active.is_empty() && self.constraint_derivatives.is_none() {
            return Err(refusal(
                "the run had no time or room left for the derivatives of its constraints; start again from this x",
            ));
        }
        Ok(())
    }

    /// Refuses a function that has another `value` at the fit than the run's.
    fn check_value(&self, value: f64) -> Result<(), Error> {
        let start = self.trace.records().first();
        let scale = start.map_or(0.0, |start| f64::EPSILON.sqrt() * start.value.abs());
        if (value - self.value).abs() > SAME_VALUE * self.value.abs() + scale {
            return Err(refusal(format!(
                "f is {value:e} at the fit, where the run had {:e}; pass the function that was minimized",
                self.value
            )));
        }
        Ok(())
    }
}

impl<'a, E: Engine> Estimates<'a, E> {
    /// Gives the variables the names that the table and the plots show. A very long one is cut
    /// short, and control characters become spaces.
    ///
    /// # Errors
    /// Unless there is one name for each variable.
    pub fn named(
        mut self,
        names: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Self, Error> {
        let names = names.into_iter();
        self.names = names.map(|name| short_label(&name.into())).collect();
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

    /// Hands over the constraints of the run, which a [`profile`](Self::profile) needs and a
    /// [`Solution`] does not keep. The other error bars respect them without this.
    ///
    /// # Errors
    /// Unless there are as many as the run had.
    pub fn subject_to(
        mut self,
        limits: impl Fn(&[E::Number]) -> Vec<Constraint<E::Number>> + 'a,
    ) -> Result<Self, Error> {
        let constants: Vec<E::Number> = self.fit.x.iter().map(|&x| x.into()).collect();
        let (count, expected) = (limits(&constants).len(), self.fit.active.len());
        if count != expected {
            let expected = format!("{expected}, those that the run had");
            return Err(Error::option("number of constraints", count, expected));
        }
        self.limits = Some(Rc::new(limits));
        Ok(self)
    }

    /// The same estimates with sandwich errors, which hold where the model has the wrong variance or
    /// distribution. `terms` gives f's part for each independent unit: an observation, or a cluster of them.
    ///
    /// The covariance is H⁻¹(Σ gᵢgᵢᵀ)H⁻¹ for the gradients gᵢ of the terms, with no correction for a small
    /// sample. For a sum of squares that is White's HC0. Intervals use the normal quantile.
    ///
    /// ```
    /// use sgn::{Loss, Options, Real, Traced};
    ///
    /// fn terms<D: Real>(x: &[D]) -> Vec<D> {
    ///     [1.0, 2.0, 4.0, 5.0].iter().map(|&y| (x[0] - y).powi(2)).collect()
    /// }
    /// fn f<D: Real>(x: &[D]) -> D {
    ///     terms(x).into_iter().sum()
    /// }
    ///
    /// let fit = sgn::minimize(f, [0.0], Options::default())?;
    /// let robust = fit.estimates(f, Loss::SumOfSquares(4), Traced)?.robust(terms)?;
    /// assert!((robust.standard_error(0).unwrap() - 10f64.sqrt() / 4.0).abs() < 1e-12);
    /// # Ok::<(), sgn::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::NoErrorBars`] if the terms are fewer than two or do not add up to f, and at the run's
    /// time limit or stop flag. Otherwise as for [`hessian`](crate::hessian).
    pub fn robust(&self, terms: impl Fn(&[E::Number]) -> Vec<E::Number>) -> Result<Self, Error> {
        let sandwich = Allowance::spend(&self.fit.resources, |allowance| {
            Sandwich::new(terms, self.engine, (self.fit, &self.covariance), allowance)
        })?;
        Ok(Self {
            f: self.f.clone(),
            limits: self.limits.clone(),
            covariance: self.covariance.clone(),
            sandwich: Some(sandwich),
            freedom: None,
            names: self.names.clone(),
            ..*self
        })
    }

    /// Whether each variable has an error bar, and if not, why not.
    pub fn status(&self) -> &[Status] {
        &self.covariance.status
    }

    /// The standard error of variable `index`, if there is such a variable and it is estimated.
    pub fn standard_error(&self, index: usize) -> Option<f64> {
        let k = self.covariance.free.binary_search(&index).ok()?;
        let variance = match &self.sandwich {
            Some(sandwich) => sandwich.variances[k],
            None => 2.0 * self.unit_rise * self.covariance.variances[k],
        };
        (self.status()[index] == Status::Estimated).then(|| variance.sqrt())
    }

    /// The estimate less and plus a multiple of its standard error: the normal quantile for a
    /// likelihood or a robust error, and Student's for a sum of squares. It may reach past a bound; a
    /// [`profile`](Self::profile) does not.
    pub fn interval(&self, index: usize) -> Option<(f64, f64)> {
        let reach = self.standard_error(index)? * self.quantile();
        Some((self.fit.x[index] - reach, self.fit.x[index] + reach))
    }

    /// The covariance of the estimates. The row and the column of a variable that counts as known
    /// are 0, and those of one that is undetermined or runs off are NaN.
    pub fn covariance(&self) -> DMatrix<f64> {
        let Covariance {
            status,
            free,
            inverse,
            ..
        } = &*self.covariance;
        let identity = DMatrix::identity(free.len(), free.len());
        let of_free = match &self.sandwich {
            Some(sandwich) => sandwich.covariance(inverse, &identity),
            None => inverse.solve(&identity) * (2.0 * self.unit_rise),
        };
        let places: Vec<_> = (0..status.len()).map(|i| free.binary_search(&i)).collect();
        DMatrix::from_fn(status.len(), status.len(), |i, j| {
            match (places[i.max(j)], places[i.min(j)]) {
                _ if status[i].is_open() || status[j].is_open() => f64::NAN,
                (Ok(i), Ok(j)) => of_free[(i, j)],
                _ => 0.0,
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
        let workers = Workers::new(self.fit.resources.threads);
        let mut quantity = start(quantity, &self.fit.x, Traced, workers)?;
        let gradient = finite_gradient(quantity.oracle.gradient().map_err(Abort::into_error)?)?;
        let gradient = self.covariance.determined(&gradient).ok_or_else(|| {
            refusal("the quantity changes along a direction that the data leave open; fix one of the variables in it, or add data")
        })?;
        let inverse = &self.covariance.inverse;
        let variance = match &self.sandwich {
            Some(sandwich) => {
                let column = DMatrix::from_column_slice(gradient.len(), 1, gradient.as_slice());
                sandwich.covariance(inverse, &column)[0].max(0.0)
            }
            None => 2.0 * self.unit_rise * inverse.variance(&gradient),
        };
        Ok((quantity.value, variance.sqrt()))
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
