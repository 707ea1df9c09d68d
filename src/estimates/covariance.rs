//! Which variables and quantities the data determine, and their variances in units of H⁻¹.

use nalgebra::DVector;

use super::agreement::{self, Candidate};
use super::inverse::Inverse;
use super::neighbourhood::Neighbourhood;
use super::status::{Status, refusal};
use super::weak::{self, CENTRE, FADED, FlatDirection, PART};
use crate::error::Abort;

/// The least scaled curvature that the entries of H give to about six digits.
const PRECISE: f64 = 1e-10;

/// A fit may miss the minimum by this many standard errors, or by this share of x, as an exact fit does.
const MOST_MISS: f64 = 0.1;
const MOST_RELATIVE_MISS: f64 = 1e-10;

pub(super) struct Covariance {
    pub(super) status: Vec<Status>,
    /// The variables that no bound holds. All that follows is in those.
    pub(super) free: Vec<usize>,
    pub(super) inverse: Inverse,
    /// Its diagonal.
    pub(super) variances: Vec<f64>,
    /// About the rounding error of f.
    pub(super) rounding: f64,
    /// Whether the run has reported each variable as undetermined.
    is_doubted: Vec<bool>,
    flat: Vec<FlatDirection>,
    units: DVector<f64>,
}

impl Covariance {
    /// That of a fit whose variables are all held by bounds.
    pub(super) fn none_free(status: Vec<Status>) -> Self {
        Self {
            status,
            free: Vec::new(),
            inverse: Inverse::empty(),
            variances: Vec::new(),
            rounding: 0.0,
            is_doubted: Vec::new(),
            flat: Vec::new(),
            units: DVector::zeros(0),
        }
    }

    /// `status` is what the run knows.
    pub(super) fn new(
        near: &mut Neighbourhood<'_>,
        mut status: Vec<Status>,
        free: &[usize],
    ) -> Result<Self, Abort> {
        let is_open: Vec<bool> = free.iter().map(|&i| status[i].is_open()).collect();
        let least = match is_open.contains(&true) {
            true => FADED,
            false => PRECISE,
        };
        let (mut inverse, rest) = Inverse::new(near, least)?;
        let flat = weak::resolve(near, &mut inverse, rest, &is_open)?;
        let variances = (0..free.len())
            .map(|k| near.deadline.check().map(|()| inverse.diagonal_entry(k)))
            .collect::<Result<Vec<_>, _>>()?;
        // The run takes every weak direction for a flat one, so its doubts are examined afresh.
        let doubts = free.iter().map(|&i| status[i] == Status::Undetermined);
        let is_doubted: Vec<bool> = doubts.collect();
        (status
            .iter_mut()
            .filter(|status| **status == Status::Undetermined))
        .for_each(|status| *status = Status::Estimated);
        let mut covariance = Self {
            status,
            free: free.to_vec(),
            inverse,
            variances,
            rounding: near.rounding(0.0),
            is_doubted,
            flat,
            units: near.units.clone(),
        };
        covariance.mark();
        Ok(covariance)
    }

    /// Marks the variables that the flat directions leave open, or that the constraints fix.
    fn mark(&mut self) {
        for variable in self.estimated() {
            let (k, i) = (variable.place, variable.index);
            let (unit, variance) = (self.units[k], self.variances[k]);
            if (self.flat.iter()).any(|flat| flat.opens(flat.vector[k], unit, variance)) {
                self.status[i] = Status::Undetermined;
            } else if variance == 0.0 {
                self.status[i] = Status::Constrained;
            }
        }
    }

    /// The variables that have an error bar so far.
    fn estimated(&self) -> Vec<Candidate> {
        let all = self
            .free
            .iter()
            .enumerate()
            .map(|(place, &index)| Candidate {
                place,
                index,
                is_doubted: self.is_doubted[place],
            });
        all.filter(|variable| self.status[variable.index] == Status::Estimated)
            .collect()
    }

    /// Checks that x and H are what the error bars assume, given the rise of f at one standard error.
    pub(super) fn confirm(
        &mut self,
        near: &mut Neighbourhood<'_>,
        unit_rise: f64,
    ) -> Result<(), Abort> {
        // The run could not see how far it was from the minimum along the weak directions.
        let slopes = self.inverse.weak.tr_mul(&near.gradient);
        let (gap, step) = (0.5 * slopes.norm_squared(), &self.inverse.weak * slopes);
        if gap > MOST_MISS * MOST_MISS * unit_rise + 4.0 * near.measured_noise
            && near.length(&step) > MOST_RELATIVE_MISS * near.length(&near.x)
        {
            return Err(refusal(format!(
                "f can still fall by {gap:.1e}, along a valley that was too narrow for the run; {CENTRE}"
            )).into());
        }
        let unconfirmed = agreement::check(near, &self.inverse, &self.estimated(), unit_rise)?;
        if !unconfirmed.is_empty() {
            let flat = weak::unstable(near, &self.inverse, unconfirmed)?;
            self.flat.extend(flat);
            self.mark();
        }
        Ok(())
    }

    /// The `gradient` of a quantity by the free variables, unless the data leave that quantity open.
    pub(super) fn determined(&self, gradient: &[f64]) -> Option<DVector<f64>> {
        let gradient = DVector::from_fn(self.free.len(), |k, _| gradient[self.free[k]]);
        let length = gradient.component_mul(&self.units).norm();
        let variance = self.inverse.variance(&gradient);
        let opens = |flat: &FlatDirection| flat.opens(flat.vector.dot(&gradient), length, variance);
        // A variable can be open with no flat direction, where its own curvature has faded.
        let is_lost = |k: usize| {
            self.status[self.free[k]].is_open()
                && gradient[k] != 0.0
                && (self.flat.iter()).all(|flat| flat.vector[k].abs() < PART * self.units[k])
        };
        let is_open = self.flat.iter().any(opens) || (0..gradient.len()).any(is_lost);
        (!is_open).then_some(gradient)
    }
}
