//! The inverse of the Hessian, within the directions that the data determine.

use nalgebra::{DMatrix, DVector};

use super::surface;
use crate::derivatives::LEAST_EIGENVALUE;
use crate::error::Error;
use crate::linalg::Symmetric;
use crate::linalg::vector::dot;
use crate::report::{Solution, Stop};

/// Below this scaled curvature, a direction among the variables that the run found open is flat.
/// A point that misses a curved line of minima by √ε has about so much.
const FADED: f64 = 1e-5;

/// A variable or a quantity with more than this share of its length in flat directions is open.
const OPEN: f64 = 1e-3;

/// Whether a variable of a fit has an error bar, and if not, why not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// It has one.
    Estimated,
    /// Its two bounds are equal.
    Fixed,
    /// It lies on a bound.
    AtBound,
    /// The data leave it open, alone or together with others.
    Undetermined,
    /// It has no finite best value.
    RunsOff,
    /// The active constraints alone determine it.
    Constrained,
}

impl Status {
    /// As far as the run knows.
    pub(super) fn of(fit: &Solution) -> Vec<Self> {
        let mut status = vec![Self::Estimated; fit.x.len()];
        let mut mark = |i: usize, new: Self| {
            status
                .get_mut(i)
                .into_iter()
                .for_each(|status| *status = new)
        };
        fit.stop
            .undetermined()
            .iter()
            .for_each(|&i| mark(i, Self::Undetermined));
        if let Stop::Plateau { runaways, .. } = &fit.stop {
            runaways
                .iter()
                .for_each(|runaway| mark(runaway.index, Self::RunsOff));
        }
        let ends = fit
            .bounds
            .iter()
            .flat_map(|bounds| bounds.lower.iter().zip(&bounds.upper));
        for (i, (x, (lower, upper))) in fit.x.iter().zip(ends).enumerate() {
            if x == lower || x == upper {
                mark(
                    i,
                    if lower == upper {
                        Self::Fixed
                    } else {
                        Self::AtBound
                    },
                );
            }
        }
        status
    }

    pub(super) fn is_held(self) -> bool {
        matches!(self, Self::Fixed | Self::AtBound)
    }
}

pub(super) struct Covariance {
    pub(super) status: Vec<Status>,
    /// R, with a row for each variable, such that RRᵀ is a generalised inverse of H.
    pub(super) roots: DMatrix<f64>,
    /// The directions that count as parameters.
    pub(super) rank: usize,
    /// The directions that are left out, and the unit of each variable in which they are orthonormal.
    flat: Vec<Vec<f64>>,
    units: Vec<f64>,
}

impl Covariance {
    /// `hessian` is in the variables that no bound holds, if there are any.
    pub(super) fn new(
        fit: &Solution,
        mut status: Vec<Status>,
        hessian: Option<&Symmetric>,
    ) -> Result<Self, Error> {
        let size = status.len();
        let free: Vec<usize> = (0..size).filter(|&i| !status[i].is_held()).collect();
        let (mut kept, mut flat, mut units) = (Vec::new(), Vec::new(), vec![0.0; size]);
        if let Some(hessian) = hessian {
            let (spectrum, metric) =
                surface::spectrum(fit, &free, hessian).ok_or(Error::CurvatureNotFinite)?;
            free.iter()
                .zip(&metric)
                .for_each(|(&i, weight)| units[i] = weight.sqrt().recip());
            for (&value, vector) in spectrum.values.iter().zip(&spectrum.vectors) {
                let mut whole = vec![0.0; size];
                free.iter()
                    .zip(vector)
                    .for_each(|(&i, &entry)| whole[i] = entry);
                let estimated = free.iter().filter(|&&i| status[i] == Status::Estimated);
                let weight: f64 = estimated.map(|&i| (whole[i] / units[i]).powi(2)).sum();
                if value < -FADED && weight > OPEN {
                    let reason = format!(
                        "f curves downwards at the fit, by {value:.1e} when scaled; start again from this x"
                    );
                    return Err(Error::NoErrorBars { reason });
                } else if value < LEAST_EIGENVALUE || (value < FADED && weight < OPEN) {
                    flat.push(whole);
                } else {
                    kept.push(DVector::from_vec(whole) / value.sqrt());
                }
            }
        }
        for &i in &free {
            let part: f64 = flat.iter().map(|v| (v[i] / units[i]).powi(2)).sum();
            if status[i] == Status::Estimated && part > OPEN * OPEN {
                status[i] = Status::Undetermined;
            } else if status[i] == Status::Estimated && kept.iter().all(|root| root[i] == 0.0) {
                status[i] = Status::Constrained;
            }
        }
        let roots = DMatrix::from_fn(size, kept.len(), |i, k| kept[k][i]);
        Ok(Self {
            status,
            roots,
            rank: kept.len(),
            flat,
            units,
        })
    }

    /// √(gᵀH⁻¹g) for the gradient g of a quantity, unless the data leave that open.
    pub(super) fn spread(&self, gradient: &[f64]) -> Option<f64> {
        let length = gradient
            .iter()
            .zip(&self.units)
            .fold(0.0, |length: f64, (g, unit)| length.hypot(g * unit));
        // A variable can be open with no flat direction, where its own curvature has faded.
        let is_lost = |i: usize| {
            let is_open = matches!(self.status[i], Status::Undetermined | Status::RunsOff);
            is_open
                && gradient[i] != 0.0
                && self.flat.iter().all(|v| v[i].abs() < OPEN * self.units[i])
        };
        let is_determined = self
            .flat
            .iter()
            .all(|v| dot(v, gradient).abs() <= OPEN * length)
            && !(0..gradient.len()).any(is_lost);
        is_determined
            .then(|| (self.roots.transpose() * DVector::from_column_slice(gradient)).norm())
    }
}
