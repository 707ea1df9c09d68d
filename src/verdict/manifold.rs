//! Minima that are not isolated: a symmetry of f, or a variable to spare, makes a curve or a surface
//! of equal ones. The two tests here are quick, and leave every doubtful case to `explore`.

use super::analysis::{Analysis, FADED};
use super::check::Check;
use super::path::{Path, relative_size};
use crate::error::Error;
use crate::linalg::vector::{finite_or_zero, largest, scaled};
use crate::linalg::{EXACT_SPECTRUM_LIMIT, Spectrum};
use crate::options::DEFAULT_TOLERANCE;

/// The curve is followed for this share of a length to each side. A fall as x¹⁶ still shows there.
const SIDE_STEP: f64 = 0.25;

/// Variables are alike while they bend f within this factor of each other, each over its length. Past
/// it, one has run off or vanished.
const EVEN: f64 = 1e8;

/// The most that x may have outgrown its start. On a power's tail it does so by far more.
const GROWTH: f64 = 1e2;

/// The models for all points of the curve, where models are cheap.
const MODELS: usize = 80;

/// The most stages of the way back.
const MOST_STAGES: f64 = 8.0;

/// A variable is fast if a way moves it by this share of the most, each against its length.
const FAST: f64 = 0.5;

impl Check<'_, '_> {
    /// Whether f is a sum of m squares that is 0 at x, with a Hessian of rank m. No point is lower,
    /// and the residuals are independent, so their zeros form a surface through x.
    pub(super) fn is_root(&mut self, analysis: &Analysis) -> Result<bool, Error> {
        let size = self.point.x.len();
        let lengths: Vec<f64> = (0..size).map(|i| self.point.local_length(i)).collect();
        let is_zero = self.point.value.abs() <= analysis.bend(&scaled(DEFAULT_TOLERANCE, &lengths))
            && relative_size(self.point, &analysis.newton) <= DEFAULT_TOLERANCE
            && analysis.gap.is_finite();
        let Some(hessian) = analysis.system.map(|system| system.hessian()) else {
            return Ok(false);
        };
        if !(is_zero
            && analysis.is_singular()
            && (size <= EXACT_SPECTRUM_LIMIT || hessian.is_dense()))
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
                .filter(|&&value| value > FADED)
                .count()
                == squares
        }))
    }

    /// Whether f follows its model across a curve, and is level along it: to both sides, and all the
    /// way back that the run has come. Then f did not fall along it, as it does on an asymptote.
    pub(super) fn is_on_level_curve(&mut self, analysis: &Analysis) -> Result<bool, Error> {
        let (point, size) = (&*self.point, self.point.x.len());
        let bends = (0..size)
            .map(|i| analysis.curvatures[i] * point.local_length(i).powi(2))
            .collect::<Vec<f64>>();
        let (significant, cancellation) = (self.significant(analysis), self.cancellation());
        let least = (largest(bends.iter().copied()) / EVEN).max(significant / FADED);
        let is_plain = analysis.least_curvature.abs() < FADED
            && analysis.is_singular()
            && (0..size).all(|i| bends[i] > least && point.inward(i) == 0.0)
            && point.farthest <= GROWTH * point.start_size.max(1.0)
            && self.monitor.receding.way(point).is_none();
        if !is_plain {
            return Ok(false);
        }
        let (across, Some(travelled)) = (
            analysis.random_direction(&mut self.rng.clone()),
            analysis.faded_way(self.point, significant),
        ) else {
            return Ok(false);
        };
        if self.departs(analysis, &across)? {
            return Ok(false);
        }
        let side = SIDE_STEP / relative_size(self.point, &analysis.softest);
        let back = self.way_back(&travelled);
        let mut models = MODELS * usize::from(size <= EXACT_SPECTRUM_LIMIT);
        for (way, steps) in [(&travelled, &back[..]), (&analysis.softest, &[side, -side])] {
            let mut curve = Path::ray(self.point, way, significant)
                .with_rounding(analysis, cancellation)
                .valley(analysis, &mut models);
            curve.needs_contraction = true;
            for &t in steps {
                if !curve.is_level(t)? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// The multiples of the way `travelled` that lead back to the start. It is a projection, and may fall short
    /// or even point outwards, so they go on until each of its fast variables is back. The curve may bend, so
    /// they come in short stages.
    fn way_back(&self, travelled: &[f64]) -> Vec<f64> {
        let (point, size) = (&*self.point, relative_size(self.point, travelled));
        let is_fast = |&i: &usize| travelled[i].abs() >= FAST * size * point.local_length(i);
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
