//! How much a function changes when every variable moves by its own length, from values alone.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::functions::Functions;
use super::penalty::excess;
use crate::error::Error;
use crate::linalg::vector::finite_or_zero;
use crate::point::Iterate;

/// The probes' shares of the lengths. The short one serves where the others leave the domain.
const STEPS: [f64; 3] = [1e-2, -1e-2, 1e-6];

/// A constraint holds if it misses by no more than this, in its own units and against its scale.
const FEASIBLE: f64 = 1e-9;

/// A relative change of x that is some hundreds of roundings, and too small for any curvature to show.
pub(crate) const NUDGE: f64 = 1e-13;
const NUDGES: [f64; 3] = [NUDGE, -NUDGE, NUDGE];

/// A constraint also holds if it misses by this share of what those do to it: a large one can come no nearer.
const SHARE_OF_NUDGE: f64 = 0.1;

/// Whether the constraints hold at `x`, where they have these `values`. Their `scales` are found if not given.
pub(crate) fn is_feasible(
    point: &Iterate<'_>,
    functions: &dyn Functions,
    (x, values): (&[f64], &[f64]),
    scales: Option<&[f64]>,
) -> Result<bool, Error> {
    let misses: Vec<f64> = excess(functions.ranges(), values).collect();
    if misses.iter().all(|&miss| miss == 0.0) {
        return Ok(true);
    }
    let scales = scales.map_or_else(
        || Probes::around(point, x).row_scales(functions, values),
        |scales| Ok(scales.to_vec()),
    )?;
    let is_small = |i: usize| misses[i] <= FEASIBLE * scales[i].min(1.0);
    if (0..misses.len()).all(is_small) {
        return Ok(true);
    } else if (0..misses.len()).any(|i| misses[i] > FEASIBLE * scales[i]) {
        return Ok(false);
    }
    let noise = Probes::along(point, x, x).changes(values, |x| functions.constraints(x))?;
    Ok((0..misses.len()).all(|i| {
        is_small(i) || misses[i] <= SHARE_OF_NUDGE * noise[i] + 4.0 * f64::EPSILON * values[i].abs()
    }))
}

/// Each of the `changes`, or where there is none its entry of `sizes`, or else 1.
fn settled(changes: Vec<f64>, sizes: impl Iterator<Item = f64>) -> Vec<f64> {
    let first =
        |(change, size): (f64, f64)| [change, size.abs()].into_iter().find(|own| own.is_normal());
    changes
        .into_iter()
        .zip(sizes)
        .map(|pair| first(pair).unwrap_or(1.0))
        .collect()
}

/// Points around one point, within the bounds. Their directions are the same every time.
pub(crate) struct Probes([Vec<f64>; 3]);

impl Probes {
    pub(crate) fn around(point: &Iterate<'_>, x: &[f64]) -> Self {
        Self::new(point, x, &point.scales_at(x), STEPS)
    }

    /// So near that they show what the rounding of x does to a function, a few hundred times over.
    pub(crate) fn beside(point: &Iterate<'_>, x: &[f64]) -> Self {
        Self::along(point, x, &point.scales_at(x))
    }

    /// The same for variables of these `lengths`.
    pub(crate) fn along(point: &Iterate<'_>, x: &[f64], lengths: &[f64]) -> Self {
        Self::new(point, x, lengths, NUDGES)
    }

    fn new(point: &Iterate<'_>, x: &[f64], lengths: &[f64], shares: [f64; 3]) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        let inside =
            |i: usize, x: f64| point.bounds.as_ref().map_or(x, |bounds| bounds.clamp(i, x));
        Self(shares.map(|share| {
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

    /// The largest change of each output of `function`, from their `values` at the centre.
    pub(crate) fn changes(
        &self,
        values: &[f64],
        function: impl Fn(&[f64]) -> Result<Vec<f64>, Error>,
    ) -> Result<Vec<f64>, Error> {
        self.changes_over([1.0; 3], values, function)
    }

    fn changes_over(
        &self,
        units: [f64; 3],
        values: &[f64],
        function: impl Fn(&[f64]) -> Result<Vec<f64>, Error>,
    ) -> Result<Vec<f64>, Error> {
        let mut changes = vec![0.0; values.len()];
        for (probe, unit) in self.0.iter().zip(units) {
            for ((change, value), there) in changes.iter_mut().zip(values).zip(function(probe)?) {
                *change = finite_or_zero((there - value) / unit).abs().max(*change);
            }
        }
        Ok(changes)
    }

    /// The scale of each output of `function`, given their `values` at the centre. One that shows no change
    /// has the scale of its value, or 1.
    pub(crate) fn scales(
        &self,
        values: &[f64],
        function: impl Fn(&[f64]) -> Result<Vec<f64>, Error>,
    ) -> Result<Vec<f64>, Error> {
        Ok(settled(
            self.changes_over(STEPS, values, function)?,
            values.iter().copied(),
        ))
    }

    /// The same for the constraints. One whose value has underflowed has the scale of the limit that it misses.
    pub(crate) fn row_scales(
        &self,
        functions: &dyn Functions,
        values: &[f64],
    ) -> Result<Vec<f64>, Error> {
        let changes = self.changes_over(STEPS, values, |x| functions.constraints(x))?;
        let size = |(i, &value): (usize, &f64)| match value.is_normal() {
            true => value,
            false => functions.ranges().clamp(i, value),
        };
        Ok(settled(changes, values.iter().enumerate().map(size)))
    }

    /// The same for one output.
    pub(crate) fn scale(&self, value: f64, function: &dyn Fn(&[f64]) -> f64) -> Result<f64, Error> {
        Ok(self.scales(&[value], |x| Ok(vec![function(x)]))?[0])
    }
}
