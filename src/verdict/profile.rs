//! The corrections that lead from a guess to the profile of f: Newton steps in all variables but one.

use super::analysis::{SHIFT_GROWTH, pin, shifts_from};
use super::krylov;
use super::path::{LEAST_SHIFT, Path, PathShape, Sample};
use crate::error::Abort;
use crate::linalg::EXACT_SPECTRUM_LIMIT;
use crate::linalg::vector::{add_scaled, dot, max_abs, scaled};
use crate::oracle::Matrix;

/// The most corrections of one guess.
const MOST_CORRECTIONS: usize = 12;

/// The corrections that may undo a rise along a ray. On an asymptote each lowers it by a factor of e at most.
const MOST_RELAXATIONS: usize = 2;

/// Such a step mends an error of the ray only up to this share of a scale.
const SLIGHT: f64 = 1e-3;

/// Towards a true minimum, each correction promises less than this share of the last. Down an asymptote
/// it promises 1/e or more.
const CONTRACTION: f64 = 0.25;

/// The profile is reached once a correction promises less than this share of the change of f along the path.
const ON_THE_PROFILE: f64 = 1e-3;

/// A correction that does not lower f is tried at these sizes.
const STEPSIZES: [f64; 4] = [1.0, 0.25, 0.06, 0.01];

impl Path<'_, '_> {
    /// How low f gets from the ray's point at t, by a few Newton steps in all variables but `held`.
    /// They stop once it is low `enough`. Without a Hessian, conjugate gradients find them.
    pub(super) fn relaxed(&mut self, t: f64, held: usize, enough: f64) -> Result<f64, Abort> {
        let Some((mut x, mut value)) = self.sample(t).map(|s| (self.place(s), s.value)) else {
            return Ok(f64::INFINITY);
        };
        for _ in 0..MOST_RELAXATIONS {
            let step = match self.has_hessian {
                true => self.correction(&x, held)?.map(|(step, _)| step),
                false => krylov::correction(self.point, &x, held)?,
            };
            let is_slight = |step: &Vec<f64>| self.point.relative_size(step) <= SLIGHT;
            let Some(step) = step.filter(is_slight) else {
                break;
            };
            add_scaled(&mut x, 1.0, &step);
            let Some(lower) = self.lowest_of(vec![x], value)? else {
                break;
            };
            (value, x) = lower;
            if value <= enough {
                break;
            }
        }
        self.point.come_back()?;
        Ok(value)
    }

    /// Where the nearest two samples put the profile at t: on a power law, an exponential and a line.
    fn guesses(&self, t: f64, leader: usize) -> (Vec<Vec<f64>>, f64) {
        let mut near: Vec<&Sample> = self.samples.iter().collect();
        near.sort_by(|a, b| (a.t - t).abs().total_cmp(&(b.t - t).abs()));
        let (last, mut linear) = (near[0], near[0].x.clone());
        let Some(other) = near.get(1) else {
            add_scaled(&mut linear, t, self.direction);
            return (vec![linear], last.value);
        };
        let share = (t - last.t) / (other.t - last.t);
        linear
            .iter_mut()
            .zip(&other.x)
            .for_each(|(x, other)| *x += share * (other - *x));
        let ratio = |x: &[f64], i: usize| x[i] / last.x[i];
        let exponent = ratio(&linear, leader).ln() / ratio(&other.x, leader).ln();
        let power = |exponent: f64| {
            let entry = |i: usize| last.x[i] * ratio(&other.x, i).powf(exponent);
            let follows = |i: usize| i != leader && entry(i).is_normal();
            (0..linear.len())
                .map(|i| if follows(i) { entry(i) } else { linear[i] })
                .collect()
        };
        (vec![power(exponent), power(share), linear], last.value)
    }

    /// The lowest of some points, if f is below `ceiling` there.
    fn lowest_of(
        &mut self,
        points: Vec<Vec<f64>>,
        mut ceiling: f64,
    ) -> Result<Option<(f64, Vec<f64>)>, Abort> {
        let mut lowest = None;
        for x in points {
            if let Some(value) = self
                .point
                .try_point(&x)?
                .filter(|value| value.is_finite() && *value < ceiling)
            {
                (ceiling, lowest) = (value, Some((value, self.point.tried_point().to_vec())));
            }
        }
        Ok(lowest)
    }

    pub(super) fn profile_at(&mut self, t: f64, leader: usize) -> Result<Option<Sample>, Abort> {
        let (guesses, before) = self.guesses(t, leader);
        let Some((mut value, mut x)) = self.lowest_of(guesses, f64::INFINITY)? else {
            return Ok(None);
        };
        let mut last_promised = f64::INFINITY;
        for _ in 0..MOST_CORRECTIONS {
            match &mut self.shape {
                PathShape::Profile { budget, .. } if **budget > 0 => **budget -= 1,
                _ => break,
            }
            let Some((step, promised)) = self.correction(&x, leader)? else {
                break;
            };
            let change = (value - before).abs().min((value - self.point.value).abs());
            let enough = (ON_THE_PROFILE * change).max(0.25 * self.significant_at(value));
            let is_slow = promised > enough.max(CONTRACTION * last_promised);
            if is_slow && self.needs_contraction {
                return Ok(None);
            }
            last_promised = promised;
            let mut moved = false;
            for stepsize in STEPSIZES
                .into_iter()
                .filter(|&size| size == 1.0 || promised > enough)
            {
                // A variable that must change by orders of magnitude takes the step in its logarithm.
                let changes = || x.iter().zip(&step).map(|(x, step)| (x, stepsize * step));
                let linear = changes().map(|(x, change)| x + change).collect();
                let geometric = changes().map(|(x, change)| {
                    if *x == 0.0 {
                        change
                    } else {
                        x * (change / x).exp()
                    }
                });
                let mut points: Vec<Vec<f64>> = vec![geometric.collect(), linear];
                let reach = self.reach * max_abs(&x).max(self.point.farthest);
                points.retain(|point| max_abs(point) <= reach);
                if let Some(lower) = self.lowest_of(points, value)? {
                    ((value, x), moved) = (lower, true);
                    break;
                }
            }
            if promised <= enough {
                return Ok(Some(Sample { t, value, x }));
            } else if !moved {
                break;
            }
        }
        // A point above the profile still shows that the profile has not risen.
        Ok(
            (value <= before.min(self.point.value) + self.significant_at(value))
                .then_some(Sample { t, value, x }),
        )
    }

    /// The Newton step from `x` that leaves the leading variable alone, and the fall that it promises.
    fn correction(&mut self, x: &[f64], leader: usize) -> Result<Option<(Vec<f64>, f64)>, Abort> {
        let Some(mut model) = self.point.model_at(x, Matrix::Hessian)? else {
            return Ok(None);
        };
        let (metric, mut pins) = (model.hessian.own_metric(), vec![0.0; x.len()]);
        (pins[leader], model.gradient[leader]) = (pin(metric[leader]), 0.0);
        let factor = model
            .hessian
            .factor_shifted(shifts_from(self.shift), &metric, Some(&pins));
        Ok(factor.map(|(shift, factor)| {
            // Where a factor is dear, the search does not begin from the bottom each time.
            if x.len() > EXACT_SPECTRUM_LIMIT {
                self.shift = (shift / SHIFT_GROWTH).max(LEAST_SHIFT);
            }
            let mut step = scaled(-1.0, &factor.solve(&model.gradient));
            step[leader] = 0.0;
            let promised = -0.5 * dot(&step, &model.gradient);
            (step, promised)
        }))
    }
}
