//! The directions in which f may fall though its derivatives show a minimum.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::analysis::{Analysis, FLAT};
use super::probe::{self, relative_size};
use crate::error::Error;
use crate::iterate::Iterate;
use crate::linalg::vector::{add_scaled, dot, max_abs, scaled, times};

/// The steps along a direction, in units of the variables' lengths. They crowd below 1,
/// where a variable that has run off comes back towards 0.
const STEPS: [f64; 19] = [
    1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.05, 0.2, 0.5, 0.75, 0.9, 0.97, 0.995, 1.0,
    3.0, 30.0, 1000.0,
];

/// The most variables that are probed one by one.
const MOST_ALONE: usize = 256;

/// The most products spent on negative curvature that leads into the box.
const INWARD_PRODUCTS: usize = 200;

/// Looks for a lower point. One that is found is left as the last trial.
pub(super) struct DescentSearch<'a, 'f> {
    pub(super) point: &'a mut Iterate<'f>,
    pub(super) analysis: &'a Analysis,
    pub(super) rng: &'a mut ChaCha8Rng,
    /// The least fall of f that counts, and the least distance, in lengths.
    pub(super) significant: f64,
    pub(super) near: f64,
}

impl DescentSearch<'_, '_> {
    /// Along flat or negative curvature, and along the variables that show none.
    pub(super) fn find_lower(&mut self) -> Result<bool, Error> {
        for flat in &self.analysis.null_space {
            if self.down_negative_curvature(flat)? || self.both_ways(flat)? {
                return Ok(true);
            }
        }
        if let Some(inward) = self.inward_negative_curvature()?
            && self.one_way(&inward, &STEPS)?
        {
            return Ok(true);
        }
        Ok(self.along_faint_variables()? || self.along_curved_valleys()?)
    }

    /// The model says how far to go before the fall shows, whatever the lengths are.
    fn down_negative_curvature(&mut self, direction: &[f64]) -> Result<bool, Error> {
        let curvature = dot(direction, &self.point.oracle.product(direction)?);
        if curvature.is_nan() || curvature >= -FLAT * self.analysis.bend(|i| direction[i]) {
            return Ok(false);
        }
        let first = (8.0 * self.significant / -curvature).sqrt();
        for direction in [direction, &scaled(-1.0, direction)] {
            let steps = (0..40).map(|k| first * 3f64.powi(k));
            let near = self.near / relative_size(self.point, direction);
            if probe::scan(self.point, direction, steps, |_| self.significant)?
                .retry(self.point, direction, near)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// f can rise along every ray and still fall along a curve, as 2(y − x²)² − x⁴ does.
    /// Newton steps across the flat directions lead from a ray back to the valley's floor.
    fn along_curved_valleys(&mut self) -> Result<bool, Error> {
        let Some(across) = self.analysis.across.as_ref().filter(|_| self.near == 0.0) else {
            return Ok(false);
        };
        for flat in self.analysis.null_space.iter().take(2) {
            let unit = 1.0 / relative_size(self.point, flat);
            for t in [0.02, -0.02, 0.3, -0.3] {
                let mut change = scaled(t * unit, flat);
                for _ in 0..3 {
                    let Some(gradient) = self.point.gradient_at(&change)? else {
                        break;
                    };
                    add_scaled(&mut change, -1.0, &across.solve(&gradient));
                }
                let lower = self.point.value - 2.0 * self.significant;
                if self
                    .point
                    .try_along(1.0, &change)?
                    .is_some_and(|value| value.is_finite() && value < lower)
                {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Along the gradient. Huge curvature, like that of x·ln x near 0, makes the gap tiny
    /// under a slope that is not.
    pub(super) fn find_lower_downhill(&mut self) -> Result<bool, Error> {
        let slopes = self.analysis.gradient.iter().enumerate();
        let slopes: Vec<f64> = slopes
            .map(|(i, slope)| slope * self.point.length(i))
            .collect();
        let steepest = max_abs(&slopes);
        let downhill = |(i, slope): (usize, &f64)| -slope / steepest * self.point.length(i);
        let downhill: Vec<f64> = slopes.iter().enumerate().map(downhill).collect();
        // Shorter steps cannot lower f by enough, whatever its curvature.
        let fall = -dot(&self.analysis.gradient, &downhill);
        let first = STEPS.partition_point(|t| t * fall <= self.significant);
        Ok((fall > 0.0 && self.one_way(&downhill, &STEPS[first..])?)
            || self.along_growing_variables()?)
    }

    /// A variable that the Newton step would more than double has no length to go by yet.
    fn along_growing_variables(&mut self) -> Result<bool, Error> {
        let growth = |(&step, &x): (&f64, &f64)| {
            if step / x > 1.0 && x != 0.0 {
                step
            } else {
                0.0
            }
        };
        let growing: Vec<f64> = self
            .analysis
            .newton
            .iter()
            .zip(&self.point.x)
            .map(growth)
            .collect();
        let (size, limit) = (max_abs(&growing), self.point.farthest.max(1.0));
        let steps = (1..300)
            .map(|k| 10f64.powi(k))
            .take_while(|t| size > 0.0 && t * size <= limit);
        let scan = probe::scan(self.point, &growing, steps, |_| self.significant)?;
        scan.retry(
            self.point,
            &growing,
            self.near / relative_size(self.point, &growing),
        )
    }

    fn one_way(&mut self, direction: &[f64], steps: &[f64]) -> Result<bool, Error> {
        let direction = scaled(1.0 / relative_size(self.point, direction), direction);
        // Variables that have only ever been rounding error have no length to go by.
        let limit = self.point.farthest.max(1.0) / max_abs(&direction);
        let further = (4..300).map(|k| 10f64.powi(k)).take_while(|t| *t <= limit);
        // Far from x, f rounds more coarsely.
        let significant = |t: f64| self.significant * (1.0 + 4.0 * t.min(1e3).powi(2));
        let scan = probe::scan(
            self.point,
            &direction,
            steps.iter().copied().chain(further),
            significant,
        )?;
        scan.retry(self.point, &direction, self.near)
    }

    /// Along the part of the Newton step whose length rounding has hidden.
    pub(super) fn find_lower_unresolved(&mut self) -> Result<bool, Error> {
        let direction = &self.analysis.unresolved;
        let steps = (-6..12)
            .map(|k| 2f64.powi(k))
            .filter(|_| !direction.is_empty());
        probe::scan(self.point, direction, steps, |_| 4.0 * self.significant)?
            .retry(self.point, direction, 0.0)
    }

    fn both_ways(&mut self, direction: &[f64]) -> Result<bool, Error> {
        Ok(self.one_way(direction, &STEPS)? || self.one_way(&scaled(-1.0, direction), &STEPS)?)
    }

    /// The variables whose curvature would not change f over their whole length.
    fn along_faint_variables(&mut self) -> Result<bool, Error> {
        let (dimension, curvatures) = (self.point.x.len(), &self.analysis.curvatures);
        let is_faint =
            |&i: &usize| curvatures[i] * self.point.length(i).powi(2) <= self.significant;
        let faint: Vec<usize> = (0..dimension).filter(is_faint).collect();
        let direction =
            |point: &Iterate<'_>, indices: &[usize], weight: &mut dyn FnMut(usize) -> f64| {
                let mut direction = vec![0.0; dimension];
                indices
                    .iter()
                    .for_each(|&i| direction[i] = weight(i) * point.length(i));
                direction
            };
        let mut ignored = faint.len() > 1;
        for round in (0..3).filter(|_| faint.len() > 1) {
            // All towards 0, and then at random.
            let (point, rng) = (&*self.point, &mut *self.rng);
            let together = direction(point, &faint, &mut |i| {
                if round == 0 {
                    point.x[i].signum()
                } else {
                    rng.random_range(-1.0..1.0)
                }
            });
            if self.both_ways(&together)? {
                return Ok(true);
            }
            for t in [-0.99, 0.99] {
                ignored &= self
                    .point
                    .try_along(t, &together)?
                    .is_none_or(|value| value == self.point.value);
            }
        }
        for alone in faint.chunks(1).take(if ignored { 0 } else { MOST_ALONE }) {
            if self.both_ways(&direction(self.point, alone, &mut |_| 1.0))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Where free variables lie on bounds, the lowest curvature may lead out of the box
    /// and hide some that leads in. Projected descent on vᵀHv/vᵀDv looks for that.
    fn inward_negative_curvature(&mut self) -> Result<Option<Vec<f64>>, Error> {
        let Iterate {
            bounds: Some(bounds),
            oracle,
            x,
            ..
        } = &mut *self.point
        else {
            return Ok(None);
        };
        if self.analysis.null_space.is_empty() {
            return Ok(None);
        }
        let metric: Vec<f64> = self
            .analysis
            .curvatures
            .iter()
            .map(|&d| if d.is_normal() { d } else { 1.0 })
            .collect();
        let holds = bounds.holds(x, &oracle.gradient()?, &metric);
        let inward =
            |i: usize| f64::from(x[i] == bounds.lower[i]) - f64::from(x[i] == bounds.upper[i]);
        if (0..x.len()).all(|i| holds[i].is_some() || inward(i) == 0.0) {
            return Ok(None);
        }
        let feasible = |i: usize, v: f64| {
            if holds[i].is_some() || v * inward(i) < 0.0 {
                0.0
            } else {
                v
            }
        };
        let start = |i: usize| {
            let weight: f64 = self.rng.random_range(-1.0..1.0);
            feasible(
                i,
                if inward(i) == 0.0 {
                    weight
                } else {
                    inward(i) * weight.abs()
                } / metric[i].sqrt(),
            )
        };
        let mut next: Vec<f64> = (0..x.len()).map(start).collect();
        let (mut v, mut image, mut lowest, mut stepsize) =
            (next.clone(), next.clone(), f64::INFINITY, 0.25);
        for _ in 0..INWARD_PRODUCTS {
            let unit = scaled(1.0 / dot(&next, &times(&next, &metric)).sqrt(), &next);
            let product = oracle.product(&unit)?;
            let curvature = dot(&unit, &product);
            if curvature < -FLAT {
                return Ok(Some(unit));
            } else if curvature < lowest {
                (v, image, lowest, stepsize) = (unit, product, curvature, 2.0 * stepsize);
            } else if stepsize > 1e-9 {
                stepsize /= 4.0;
            } else {
                break;
            }
            next = (0..x.len())
                .map(|i| feasible(i, v[i] - stepsize * (image[i] / metric[i] - lowest * v[i])))
                .collect();
        }
        Ok(None)
    }
}
