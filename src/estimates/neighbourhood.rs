//! f near a fit, as a function of the variables that no bound holds.

use nalgebra::{DMatrix, DVector};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::allowance::Allowance;
use super::surface::Surface;
use crate::derivatives::{Start, full_model, start};
use crate::engine::Engine;
use crate::error::{Abort, Error};
use crate::linalg::Symmetric;
use crate::oracle::{Move, Oracle};
use crate::point::Bounds;
use crate::point::noise::FEW_ROUNDINGS;
use crate::report::{Solution, Stop};
use crate::runtime::deadline::Deadline;

/// The noise of f, if that is what limited the run.
pub(super) fn measured_noise(fit: &Solution) -> f64 {
    match fit.stop {
        Stop::RoundingLimit { noise, .. } => noise,
        _ => 0.0,
    }
}

/// Numbers of either sign and of a size from ½ to 1, the same for each `seed`.
pub(super) fn scatter(count: usize, seed: u64) -> DVector<f64> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    DVector::from_fn(count, |_, _| {
        let draw: f64 = rng.random_range(-0.5..0.5);
        draw + 0.5f64.copysign(draw)
    })
}

pub(super) struct Neighbourhood<'a> {
    oracle: Box<dyn Oracle + 'a>,
    /// The point at which the oracle is ready for products, if any.
    started_at: Option<DVector<f64>>,
    bounds: Bounds,
    pub(super) x: DVector<f64>,
    pub(super) value: f64,
    pub(super) gradient: DVector<f64>,
    pub(super) hessian: Symmetric,
    pub(super) surface: Surface,
    /// A length or a curvature is *scaled* if each variable is measured in its unit here.
    pub(super) units: DVector<f64>,
    pub(super) measured_noise: f64,
    pub(super) deadline: Deadline,
}

impl<'a> Neighbourhood<'a> {
    /// All but the `free` variables enter f as constants, so that an infinite slope there does no harm.
    pub(super) fn new<E: Engine>(
        f: &'a dyn Fn(&[E::Number]) -> E::Number,
        engine: E,
        (fit, free): (&Solution, &'a [usize]),
        surface: Surface,
        allowance: &Allowance<'_>,
    ) -> Result<Self, Abort> {
        let constants: Vec<E::Number> = fit.x.iter().map(|&x| x.into()).collect();
        let reduced = move |values: &[E::Number]| {
            let mut x = constants.clone();
            free.iter()
                .zip(values)
                .for_each(|(&i, &value)| x[i] = value);
            f(&x)
        };
        let pick = |all: &[f64]| free.iter().map(|&i| all[i]).collect::<Vec<_>>();
        let (x, deadline) = (pick(&fit.x), allowance.deadline.clone());
        let Start { mut oracle, value } = start(reduced, &x, engine, allowance.workers())?;
        oracle.stop_at(deadline.clone());
        deadline.check()?;
        let model = full_model(&mut *oracle).map_err(|error| match error {
            Abort::Failed(Error::DerivativeNotFinite { index }) => {
                Error::DerivativeNotFinite { index: free[index] }.into()
            }
            error => error,
        })?;
        let bounds = fit.bounds.as_ref().map(|bounds| Bounds {
            lower: pick(&bounds.lower),
            upper: pick(&bounds.upper),
        });
        Ok(Self {
            oracle,
            started_at: None,
            bounds: bounds.unwrap_or_else(|| Bounds::open(free.len())),
            x: x.into(),
            value,
            gradient: DVector::from_column_slice(&model.gradient),
            units: surface.units(&model.hessian),
            hessian: model.hessian,
            surface,
            measured_noise: measured_noise(fit),
            deadline,
        })
    }

    /// The scaled length of `v`.
    pub(super) fn length(&self, v: &DVector<f64>) -> f64 {
        v.component_div(&self.units).norm()
    }

    /// About the rounding error of f where it has risen by `rise`. The parts that cancel within a
    /// residual are as large as the scaled x, and the residuals as large as √f.
    pub(super) fn rounding(&self, rise: f64) -> f64 {
        let (size, blur) = (
            self.value.abs() + rise,
            FEW_ROUNDINGS * self.length(&self.x),
        );
        FEW_ROUNDINGS * size + blur * (size.sqrt() + blur)
    }

    /// f at x + `step`; NaN outside the bounds.
    pub(super) fn value_at(&mut self, step: &DVector<f64>) -> Result<f64, Abort> {
        self.deadline.check()?;
        let x = &self.x + step;
        if self.clamped(x.clone()) != x || x.iter().any(|x| x.is_infinite()) {
            return Ok(f64::NAN);
        }
        Ok(self.oracle.trial(Move::Point {
            x: x.as_slice(),
            along: None,
        })?)
    }

    pub(super) fn clamped(&self, x: DVector<f64>) -> DVector<f64> {
        x.map_with_location(|i, _, x| self.bounds.clamp(i, x))
    }

    /// The Lagrangian's Hessian at a `point`, times the `columns`; 0 outside the domain of f.
    ///
    /// A product goes through f, where a column that nearly cancels does so before it is squared.
    /// So it resolves a scaled curvature down to about ε², where the entries of H resolve ε.
    pub(super) fn products(
        &mut self,
        point: &DVector<f64>,
        columns: &DMatrix<f64>,
    ) -> Result<DMatrix<f64>, Abort> {
        let mut products = DMatrix::zeros(columns.nrows(), columns.ncols());
        if !columns.is_empty() && self.started_at.as_ref() != Some(point) {
            self.started_at = None;
            let is_finite = point.iter().all(|x| x.is_finite());
            if !(is_finite && self.oracle.start(point.as_slice())?.is_finite()) {
                return Ok(products);
            }
            self.started_at = Some(point.clone());
        }
        for (k, column) in columns.column_iter().enumerate() {
            self.deadline.check()?;
            let of_f = DVector::from(self.oracle.product(column.as_slice())?);
            products.set_column(k, &(of_f + self.surface.multiply(column.as_slice())));
        }
        Ok(products)
    }
}
