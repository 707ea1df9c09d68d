//! The sandwich covariance H⁻¹MH⁻¹, where M = Σ gᵢgᵢᵀ over the gradients of independent terms of f.

use nalgebra::{DMatrix, DVector};
use num_dual::DualStruct;

use super::allowance::Allowance;
use super::covariance::Covariance;
use super::inverse::Inverse;
use super::neighbourhood::Neighbourhood;
use super::status::refusal;
use super::surface::Surface;
use crate::engine::Engine;
use crate::engine::expansion::increment;
use crate::error::Abort;
use crate::linalg::Symmetric;
use crate::report::Solution;

/// The terms add up to f if they miss it by less than this share of their sizes, beside its rounding.
const SAME_SUM: f64 = 1e-8;

/// The variances are found for so many variables at a time.
const VARIABLES_AT_ONCE: usize = 64;

pub(super) struct Sandwich {
    /// M, in the free variables.
    meat: Symmetric,
    /// M·W for the weak directions W, which its entries would not resolve.
    weak_products: DMatrix<f64>,
    /// The diagonal of the covariance.
    pub(super) variances: Vec<f64>,
}

impl Sandwich {
    pub(super) fn new<E: Engine>(
        terms: impl Fn(&[E::Number]) -> Vec<E::Number>,
        engine: E,
        (fit, covariance): (&Solution, &Covariance),
        allowance: &Allowance<'_>,
    ) -> Result<Self, Abort> {
        let constants: Vec<E::Number> = fit.x.iter().map(|&x| x.into()).collect();
        let values: Vec<f64> = terms(&constants).iter().map(|term| term.re()).collect();
        check_terms(&values, fit.value, covariance.rounding)?;
        let (free, inverse) = (&covariance.free[..], &covariance.inverse);
        let mut sandwich = Self {
            meat: Symmetric::zeros(0),
            weak_products: DMatrix::zeros(0, 0),
            variances: Vec::new(),
        };
        if free.is_empty() {
            return Ok(sandwich);
        }
        // M is the Hessian of ½ Σ (tᵢ(x) − tᵢ(fit))², so no gradient of a term is ever stored.
        let squares = |x: &[E::Number]| {
            let changes = terms(x).into_iter().map(increment);
            changes.map(|change| change * change).sum::<E::Number>() * 0.5
        };
        let mut near =
            Neighbourhood::new(&squares, engine, (fit, free), Surface::default(), allowance)?;
        sandwich.weak_products = near.products(&near.x.clone(), &inverse.weak)?;
        sandwich.meat = near.hessian;
        for first in (0..free.len()).step_by(VARIABLES_AT_ONCE) {
            allowance.deadline.check()?;
            let count = VARIABLES_AT_ONCE.min(free.len() - first);
            let columns = DMatrix::from_fn(free.len(), count, |i, k| f64::from(i == first + k));
            let block = sandwich.covariance(inverse, &columns).diagonal();
            (sandwich.variances).extend(block.iter().map(|variance| variance.max(0.0)));
        }
        Ok(sandwich)
    }

    /// The covariance of the quantities that have these `gradients` as columns.
    pub(super) fn covariance(&self, inverse: &Inverse, gradients: &DMatrix<f64>) -> DMatrix<f64> {
        // H⁻¹G = B + W·C. The parts stay apart, since the rounding of the second would drown the first.
        let bulk = inverse.solve_bulk(gradients);
        let weights = inverse.weak.transpose() * gradients;
        let mut products = bulk.clone();
        for (k, column) in bulk.column_iter().enumerate() {
            products.set_column(k, &DVector::from(self.meat.multiply(column.as_slice())));
        }
        let mixed = bulk.transpose() * &self.weak_products * &weights;
        let weak = weights.transpose() * inverse.weak.tr_mul(&self.weak_products) * &weights;
        bulk.transpose() * products + mixed.transpose() + mixed + weak
    }
}

fn check_terms(terms: &[f64], value: f64, rounding: f64) -> Result<(), Abort> {
    let (count, sum) = (terms.len(), terms.iter().sum::<f64>());
    let size: f64 = terms.iter().map(|term| term.abs()).sum();
    if count < 2 {
        // The gradient of f is 0 at the fit, so one term would give errors of 0.
        Err(refusal(format!(
            "robust errors need many independent units, and there are {count}; return one term for each observation, or for each cluster"
        )).into())
    } else if sum.is_finite() && (sum - value).abs() <= SAME_SUM * size + rounding {
        Ok(())
    } else {
        Err(refusal(format!(
            "the {count} terms add up to {sum:e} at the fit, where f is {value:e}; return f's whole part for each independent unit, with its constants and factors"
        )).into())
    }
}
