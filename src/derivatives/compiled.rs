//! One recording of f, for the derivatives at many points.

use std::fmt;

use nalgebra::DMatrix;

use super::evaluate::{dense_hessian, finite_gradient, start};
use crate::engine::{Traced, Tracer};
use crate::error::{Abort, Error, check_dense};
use crate::oracle::{Move, Oracle, QuickGradient};
use crate::runtime::memory;
use crate::runtime::workers::Workers;

/// After so many gradients, all the buffers that one needs exist.
const WARM_UPS: usize = 2;

/// After so many gradients in a row that the quick way could not give, it is made anew.
const MOST_MISSES: usize = 32;

/// f, recorded and compiled once, for a sampler or any other code that needs its derivatives at many points.
///
/// ```
/// use sgn::prelude::*;
///
/// let mut compiled = sgn::Compiled::new(|x| x[0] * x[1].exp(), [1.0, 0.0])?;
/// let mut gradient = [0.0; 2];
/// assert_eq!(compiled.value_and_gradient(&[3.0, 0.0], &mut gradient)?, 3.0);
/// assert_eq!(gradient, [1.0, 3.0]);
/// # Ok::<(), sgn::Error>(())
/// ```
///
/// Where a branch of f goes another way, f is recorded again, so the results are right at every x. Otherwise
/// a value or a gradient allocates no memory. It works on the thread that made it and cannot be sent to
/// another, so give each thread its own.
pub struct Compiled<'a> {
    oracle: Box<dyn Oracle + 'a>,
    quick: Option<QuickGradient>,
    misses: usize,
    /// The last point, and f there if the oracle has moved to it.
    point: Vec<f64>,
    value: Option<f64>,
}

impl<'a> Compiled<'a> {
    /// Records `f` at `x0`, which may be any point of its domain.
    ///
    /// # Errors
    /// If `x0` is empty or not finite, f is not finite there, or its recording passes the limit of size.
    pub fn new(f: impl Fn(&[Tracer]) -> Tracer + 'a, x0: impl AsRef<[f64]>) -> Result<Self, Error> {
        let x0 = x0.as_ref();
        let oracle = start(f, x0, Traced, Workers::new(1))?.oracle;
        let mut compiled = Self {
            oracle,
            quick: None,
            misses: 0,
            point: x0.to_vec(),
            value: None,
        };
        let mut gradient = vec![0.0; x0.len()];
        for _ in 0..WARM_UPS {
            compiled.value = None;
            compiled.differentiate(x0, &mut gradient)?;
        }
        compiled.quick = compiled.oracle.quick_gradient()?;
        Ok(compiled)
    }

    /// f at `x`. Outside the domain of f that is NaN or infinite, and no error.
    ///
    /// # Errors
    /// If `x` is not finite or has another length than x0, or a new recording fails.
    pub fn value(&mut self, x: &[f64]) -> Result<f64, Error> {
        self.check_vector("x", x)?;
        memory::keeping_all(|| self.move_to(x, false))
    }

    /// f at `x`, with its `gradient` there. Where f is not finite, the gradient is all NaN.
    ///
    /// # Errors
    /// As for [`Compiled::value`], if `gradient` has another length, and if f is finite but a derivative is not.
    pub fn value_and_gradient(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<f64, Error> {
        self.check_length("gradient", gradient)?;
        self.check_vector("x", x)?;
        if let Some(value) = self.quick.as_mut().and_then(|quick| quick(x, gradient)) {
            self.misses = 0;
            return Ok(value);
        }
        let value = self.differentiate(x, gradient)?;
        if value.is_finite() {
            finite_gradient(&*gradient)?;
            self.misses += usize::from(self.quick.is_some());
            if self.misses == MOST_MISSES {
                (self.quick, self.misses) = (self.oracle.quick_gradient()?, 0);
            }
        }
        Ok(value)
    }

    /// Writes H·`v` at `x` to `product`, without forming H. More products at the same `x` reuse the work on f.
    /// A second derivative that is not finite counts as 0.
    ///
    /// # Errors
    /// As for [`Compiled::value`], if a length is wrong, and if `v` or f is not finite.
    pub fn hessian_product(
        &mut self,
        x: &[f64],
        v: &[f64],
        product: &mut [f64],
    ) -> Result<(), Error> {
        self.check_vector("v", v)?;
        self.check_length("product", product)?;
        self.move_inside(x)?;
        product.copy_from_slice(&self.oracle.product(v).map_err(Abort::into_error)?);
        Ok(())
    }

    /// The Hessian at `x`, for at most 16,384 variables.
    ///
    /// # Errors
    /// As for [`Compiled::value`], and if f or one of its first two derivatives is not finite.
    pub fn hessian(&mut self, x: &[f64]) -> Result<DMatrix<f64>, Error> {
        check_dense("the Hessian", self.point.len(), self.point.len())?;
        self.move_inside(x)?;
        dense_hessian(&mut *self.oracle, x.len())
    }

    fn differentiate(&mut self, x: &[f64], gradient: &mut [f64]) -> Result<f64, Error> {
        memory::keeping_all(|| {
            let value = self.move_to(x, true)?;
            match value.is_finite() {
                true => self
                    .oracle
                    .write_gradient(gradient)
                    .map_err(Abort::into_error)?,
                false => gradient.fill(f64::NAN),
            }
            Ok(value)
        })
    }

    /// Returns f. The oracle moves only if that is finite.
    fn move_to(&mut self, x: &[f64], expects_gradient: bool) -> Result<f64, Error> {
        let is_same = || {
            x.iter()
                .zip(&self.point)
                .all(|(a, b)| a.to_bits() == b.to_bits())
        };
        if let Some(value) = self.value.filter(|_| is_same()) {
            return Ok(value);
        }
        self.oracle.expect_gradients(expects_gradient);
        self.value = None;
        let mut value = self.oracle.trial(Move::Point { x, along: None })?;
        if !value.is_finite() {
            value = self.oracle.trial_at_edge(value)?;
        }
        if value.is_finite() {
            value = self.oracle.accept()?;
            self.point.copy_from_slice(x);
            self.value = Some(value);
        }
        Ok(value)
    }

    fn move_inside(&mut self, x: &[f64]) -> Result<(), Error> {
        match self.value(x)? {
            value if value.is_finite() => Ok(()),
            value => Err(Error::option(
                "value of f at x",
                value,
                "finite, for f to have a Hessian there",
            )),
        }
    }

    #[inline(always)]
    fn check_length(&self, name: &str, vector: &[f64]) -> Result<(), Error> {
        #[cold]
        fn error(name: &str, length: usize, expected: usize) -> Error {
            Error::option(
                format!("length of `{name}`"),
                length,
                format!("{expected}, as that of x0"),
            )
        }
        match vector.len() == self.point.len() {
            true => Ok(()),
            false => Err(error(name, vector.len(), self.point.len())),
        }
    }

    #[inline(always)]
    fn check_vector(&self, name: &str, vector: &[f64]) -> Result<(), Error> {
        self.check_length(name, vector)?;
        #[cold]
        fn error(name: &str, vector: &[f64]) -> Error {
            let i = vector.iter().take_while(|entry| entry.is_finite()).count();
            Error::option(format!("entry {name}[{i}]"), vector[i], "finite")
        }
        match vector
            .iter()
            .fold(true, |all, entry| all & entry.is_finite())
        {
            true => Ok(()),
            false => Err(error(name, vector)),
        }
    }
}

impl fmt::Debug for Compiled<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Compiled")
            .field("variables", &self.point.len())
            .finish_non_exhaustive()
    }
}
