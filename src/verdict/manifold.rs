//! Minima that are not isolated. A symmetry of f, or a variable to spare, makes a curve or a surface
//! of equal ones. The tests here are quick, and leave every doubtful case to `explore`.

use super::analysis::{Analysis, NEARLY_FLAT};
use super::check::Check;
use super::nearby::shifted;
use super::path::Path;
use crate::error::{Abort, size};
use crate::linalg::vector::{dot, finite_or_zero, largest, norm, scaled};
use crate::linalg::{EXACT_SPECTRUM_LIMIT, Spectrum};
use crate::options::DEFAULT_TOLERANCE;

/// The curve is followed for this share of a scale to each side. A fall as x¹⁶ still shows there.
const SIDE_STEP: f64 = 0.25;

/// Variables are alike while their curvatures, each over its scale, are within this factor of each other. Past
/// it, one has run away or vanished.
const EVEN: f64 = 1e8;

/// The most that x may have outgrown its start. On a power's tail it does so by far more.
const GROWTH: f64 = 1e2;

/// The models for all points of the curve, where models are cheap.
const MODELS: usize = 80;

/// The most stages of the way back.
const MOST_STAGES: f64 = 8.0;

/// A variable is fast if a displacement moves it by this share of the most, each against its scale.
const FAST: f64 = 0.5;

/// A direction is along x if the rest of it is no more than this share.
const RADIAL: f64 = 1e-3;

/// x is shrunk by these powers of two, which round nothing. The last is as near to 0 as any scan comes.
const SHRINKINGS: [i32; 5] = [3, 10, 20, 33, 48];

impl Check<'_, '_> {
    /// Whether `direction` is along x, and f ignores the scale of x. A scan that just misses that line rises near 0, as it would behind an asymptote.
    pub(super) fn only_rescales(&mut self, direction: &[f64]) -> Result<bool, Abort> {
        let significant = self.least_above_noise();
        let (x, value) = (self.point.x.clone(), self.point.value);
        let rest = shifted(direction, -dot(direction, &x) / dot(&x, &x), &x);
        let mut is_level = norm(&rest) <= RADIAL * norm(direction);
        for power in SHRINKINGS {
            let is_same = |there: f64| (there - value).abs() <= significant;
            is_level = is_level
                && self
                    .point
                    .try_point(&scaled(0.5_f64.powi(power), &x))?
                    .is_some_and(is_same);
        }
        Ok(is_level)
    }

    /// Whether f is a sum of m squares that is 0 at x, with a Hessian of rank m. No point is lower,
    /// and the residuals are independent, so their zeros form a surface through x.
    pub(super) fn is_root(&mut self, analysis: &Analysis) -> Result<bool, Abort> {
        let size = self.point.x.len();
        let scales: Vec<f64> = self.point.local_scales();
        let is_zero = self.point.value.abs()
            <= analysis.diagonal_curvature(&scaled(DEFAULT_TOLERANCE, &scales))
            && self.point.relative_size(&analysis.newton) <= DEFAULT_TOLERANCE
            && analysis.gap.is_finite();
        let Some(hessian) = analysis.system.map(|system| system.hessian()) else {
            return Ok(false);
        };
        if !(is_zero
            && analysis.is_singular()
            && (size <= EXACT_SPECTRUM_LIMIT || (!hessian.is_sparse() && size::fits_a_run(size))))
        {
            return Ok(false);
        }
        let Some(squares) = self.point.oracle.count_squares()?.filter(|&m| m < size) else {
            return Ok(false);
        };
        let spectrum = Spectrum::exact(hessian, &analysis.metric());
        Ok(spectrum.is_some_and(|spectrum| {
            spectrum
                .values
                .iter()
                .filter(|&&value| value > NEARLY_FLAT)
                .count()
                == squares
        }))
    }

    /// Whether f follows its model across a curve, and is level along it: to both sides, and all the
    /// way back that the run has come. Then f did not fall along it, as it does on an asymptote.
    pub(super) fn is_on_level_curve(&mut self, analysis: &Analysis) -> Result<bool, Abort> {
        let (point, size) = (&*self.point, self.point.x.len());
        let curvatures = (0..size)
            .map(|i| analysis.curvatures[i] * point.local_scale(i).powi(2))
            .collect::<Vec<f64>>();
        let (significant, cancellation) = (self.least_change(analysis), self.cancellation());
        let least = (largest(curvatures.iter().copied()) / EVEN).max(significant / NEARLY_FLAT);
        let is_plain = analysis.least_curvature.abs() < NEARLY_FLAT
            && analysis.is_singular()
            && (0..size).all(|i| curvatures[i] > least && point.inward(i) == 0.0)
            && point.farthest <= GROWTH * point.start_size.max(1.0)
            && self.monitor.decay_direction(point).is_none();
        if !is_plain {
            return Ok(false);
        }
        let (across, Some(travelled)) = (
            analysis.random_direction(&mut self.rng.clone()),
            analysis.flat_displacement(self.point, significant),
        ) else {
            return Ok(false);
        };
        if self.departs(analysis, &across)? {
            return Ok(false);
        }
        let side = SIDE_STEP / self.point.relative_size(&analysis.lowest_eigenvector);
        let back = self.steps_back(&travelled);
        let mut models = MODELS * usize::from(size <= EXACT_SPECTRUM_LIMIT);
        for (direction, steps) in [
            (&travelled, &back[..]),
            (&analysis.lowest_eigenvector, &[side, -side]),
        ] {
            let mut curve = Path::ray(self.point, direction, significant)
                .with_rounding(analysis, cancellation)
                .profile(analysis, &mut models);
            curve.needs_contraction = true;
            for &t in steps {
                if !curve.is_level(t)? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// The multiples of the displacement `travelled` that lead back to the start. It is a projection, and may fall short
    /// or even point outwards, so they go on until each of its fast variables is back. The curve may bend, so
    /// they come in short stages.
    fn steps_back(&self, travelled: &[f64]) -> Vec<f64> {
        let (point, size) = (&*self.point, self.point.relative_size(travelled));
        let is_fast = |&i: &usize| travelled[i].abs() >= FAST * size * point.local_scale(i);
        let end = |i: usize| finite_or_zero((point.origin[i] - point.x[i]) / travelled[i]);
        let ends = || (0..travelled.len()).filter(is_fast).map(end);
        let stages = |end: f64| {
            let count = (end.abs() * size / SIDE_STEP).ceil().min(MOST_STAGES);
            (1..=count as u32).map(move |k| end * f64::from(k) / count)
        };
        stages(ends().fold(-1.0, f64::min))
            .chain(stages(ends().fold(0.0, f64::max)))
            .collect()
    }
}
