//! How much a function changes when every variable moves by its own length, from values alone.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::functions::Functions;
use super::penalty::is_feasible;
use crate::error::Error;
use crate::iterate::Iterate;
use crate::linalg::vector::{finite_or_zero, max_abs};

/// The probes' shares of the lengths. The short one serves where the others leave the domain.
const STEPS: [f64; 3] = [1e-2, -1e-2, 1e-6];

/// A length for each variable at `x`, in the run of `point`: its size, or that of its start.
pub(crate) fn lengths(point: &Iterate<'_>, x: &[f64]) -> Vec<f64> {
    let common = Some(max_abs(x).max(max_abs(&point.origin)))
        .filter(|size| size.is_normal())
        .unwrap_or(1.0);
    let length = |(i, (x, &start)): (usize, (&f64, &f64))| {
        let least = if start.is_normal() {
            start.abs()
        } else {
            common
        };
        let width = point
            .bounds
            .as_ref()
            .map_or(f64::INFINITY, |bounds| bounds.upper[i] - bounds.lower[i]);
        x.abs().max(least.min(1.0).min(width))
    };
    x.iter()
        .zip(&point.origin)
        .enumerate()
        .map(length)
        .collect()
}

/// Points around one point, within the bounds. Their directions are the same every time.
pub(crate) struct Probes([Vec<f64>; 3]);

impl Probes {
    pub(crate) fn around(point: &Iterate<'_>, x: &[f64]) -> Self {
        let (lengths, mut rng) = (lengths(point, x), ChaCha8Rng::seed_from_u64(0));
        let inside =
            |i: usize, x: f64| point.bounds.as_ref().map_or(x, |bounds| bounds.clamp(i, x));
        Self(STEPS.map(|share| {
            let mut moved = |i: usize| {
                let draw: f64 = rng.random_range(-0.5..0.5);
                let step = share * lengths[i] * (draw + 0.5f64.copysign(draw));
                let ahead = x[i] + step;
                inside(
                    i,
                    if inside(i, ahead) == ahead {
                        ahead
                    } else {
                        x[i] - step
                    },
                )
            };
            (0..x.len()).map(&mut moved).collect()
        }))
    }

    /// The scale of each output of `function`, given their `values` at the centre. One that shows no change
    /// has the scale of its value, or 1.
    pub(crate) fn scales(
        &self,
        values: &[f64],
        function: &mut dyn FnMut(&[f64]) -> Result<Vec<f64>, Error>,
    ) -> Result<Vec<f64>, Error> {
        let mut scales = vec![0.0; values.len()];
        for (probe, share) in self.0.iter().zip(STEPS) {
            for ((scale, value), there) in scales.iter_mut().zip(values).zip(function(probe)?) {
                *scale = finite_or_zero((there - value) / share).abs().max(*scale);
            }
        }
        let settled = |(scale, value): (f64, &f64)| {
            [scale, value.abs()]
                .into_iter()
                .find(|size| size.is_normal())
                .unwrap_or(1.0)
        };
        Ok(scales.into_iter().zip(values).map(settled).collect())
    }

    /// The same for the constraints.
    pub(crate) fn row_scales(
        &self,
        functions: &dyn Functions,
        values: &[f64],
    ) -> Result<Vec<f64>, Error> {
        self.scales(values, &mut |x| functions.constraints(x))
    }

    /// Whether the constraints hold, given their `values` at the centre.
    pub(crate) fn are_feasible(
        &self,
        functions: &dyn Functions,
        values: &[f64],
    ) -> Result<bool, Error> {
        Ok(is_feasible(
            functions.ranges(),
            values,
            &self.row_scales(functions, values)?,
        ))
    }

    /// The same for one output.
    pub(crate) fn scale(&self, value: f64, function: &dyn Fn(&[f64]) -> f64) -> Result<f64, Error> {
        Ok(self.scales(&[value], &mut |x| Ok(vec![function(x)]))?[0])
    }
}
