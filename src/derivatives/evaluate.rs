//! The gradient and the Hessian at a point.

use std::ops::Deref;

use nalgebra::DMatrix;

use crate::engine::interface::{Engine, Objective};
use crate::error::{Abort, Error, check_dense};
use crate::options::check_point;
use crate::oracle::{Basis, Model, Oracle};
use crate::runtime::workers::Workers;

/// An oracle at a point, with f there.
pub(crate) struct Start<'a> {
    pub(crate) oracle: Box<dyn Oracle + 'a>,
    pub(crate) value: f64,
}

pub(crate) fn start<'a, E: Engine>(
    f: impl Fn(&[E::Number]) -> E::Number + 'a,
    x: &[f64],
    engine: E,
    workers: Workers,
) -> Result<Start<'a>, Error> {
    check_point(x)?;
    let mut oracle = engine.oracle(Objective::Local(Box::new(f)), workers);
    oracle.forgo_structure();
    match oracle.start(x)? {
        value if value.is_finite() => Ok(Start { oracle, value }),
        value => Err(Error::ValueNotFinite { value }),
    }
}

pub(crate) fn finite_gradient<G: Deref<Target = [f64]>>(gradient: G) -> Result<G, Error> {
    match gradient.iter().position(|slope| !slope.is_finite()) {
        Some(index) => Err(Error::DerivativeNotFinite { index }),
        None => Ok(gradient),
    }
}

/// The gradient and the Hessian, if both are finite.
pub(crate) fn full_model(oracle: &mut dyn Oracle) -> Result<Model, Abort> {
    let Model { gradient, hessian } = oracle.model(&Basis::Full)?;
    let gradient = finite_gradient(gradient)?;
    if oracle.dropped_curvature() {
        Err(Error::CurvatureNotFinite.into())
    } else {
        Ok(Model { gradient, hessian })
    }
}

/// The gradient of f at `x`, by `engine`: [`Traced`](crate::Traced) or [`Direct`](crate::Direct).
///
/// It records f on every call. For many points, [`Compiled`](crate::Compiled) is far faster.
///
/// # Errors
/// If `x`, f or the gradient is not finite, or the engine refuses f.
pub fn gradient<E: Engine>(
    f: impl Fn(&[E::Number]) -> E::Number,
    x: impl AsRef<[f64]>,
    engine: E,
) -> Result<Vec<f64>, Error> {
    let mut oracle = start(f, x.as_ref(), engine, Workers::new(0))?.oracle;
    finite_gradient(oracle.gradient().map_err(Abort::into_error)?)
}

/// The Hessian of f at `x`, for at most 16,384 variables.
///
/// # Errors
/// As for [`gradient`], and if a second derivative is not finite.
pub fn hessian<E: Engine>(
    f: impl Fn(&[E::Number]) -> E::Number,
    x: impl AsRef<[f64]>,
    engine: E,
) -> Result<DMatrix<f64>, Error> {
    let x = x.as_ref();
    check_dense("the Hessian", x.len(), x.len())?;
    let mut oracle = start(f, x, engine, Workers::new(0))?.oracle;
    dense_hessian(&mut *oracle, x.len())
}

/// H at the current point, in a `size` that is known to fit.
pub(super) fn dense_hessian(oracle: &mut dyn Oracle, size: usize) -> Result<DMatrix<f64>, Error> {
    let mut dense = DMatrix::zeros(size, size);
    full_model(oracle)
        .map_err(Abort::into_error)?
        .hessian
        .for_each(|i, j, entry| (dense[(i, j)], dense[(j, i)]) = (entry, entry));
    Ok(dense)
}
