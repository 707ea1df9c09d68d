//! What the full Hessian says about a point that may be a minimum.
//!
//! Everything is measured after scaling H to a unit diagonal, so that it does not
//! change when a variable is rescaled.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use crate::linalg::vector::{add_scaled, dot, max_abs, norm, scaled, times};
use crate::linalg::{EXACT_SPECTRUM_LIMIT, Factor, Spectrum, Symmetric};
use crate::step::NewtonSystem;

/// Below this scaled curvature, only values of f can tell whether it rises.
pub(super) const FLAT: f64 = 1e-11;

/// The shift that keeps the rounding of g out of the step of a large singular problem.
const RESOLVED: f64 = 1e-9;

/// The most flat directions that are probed one by one.
const MOST_FLAT: usize = 4;

#[derive(Default)]
pub(super) struct Analysis {
    /// The gradient, without the variables that bounds block.
    pub(super) gradient: Vec<f64>,
    /// The Newton step, with negative curvature taken as positive.
    pub(super) newton: Vec<f64>,
    /// Its part along curvature too small to resolve, if that is split off.
    pub(super) unresolved: Vec<f64>,
    /// The estimate of f − f*.
    pub(super) gap: f64,
    /// Directions in the null space, and any of negative curvature.
    pub(super) null_space: Vec<Vec<f64>>,
    /// The eigenpairs beyond the flat ones, where all have been found.
    pub(super) across: Option<Spectrum>,
    /// The size of the curvature along each variable.
    pub(super) curvatures: Vec<f64>,
    /// The variables along which f neither slopes nor curves.
    pub(super) idle: Vec<usize>,
}

/// Random signs over the roots of a metric: a direction that favours no variable.
pub(super) fn random_direction(metric: &[f64], rng: &mut ChaCha8Rng) -> Vec<f64> {
    metric
        .iter()
        .map(|d| if rng.random() { 1.0 } else { -1.0 } / d.sqrt())
        .collect()
}

impl Analysis {
    /// An analysis that shows nothing, with the idle variables noted.
    pub(super) fn blank(gradient: &[f64], curvature: impl Fn(usize) -> f64) -> Self {
        let idle = (0..gradient.len())
            .filter(|&i| !curvature(i).is_normal())
            .collect();
        Self {
            gradient: gradient.to_vec(),
            newton: vec![0.0; gradient.len()],
            gap: f64::INFINITY,
            idle,
            curvatures: (0..gradient.len()).map(|i| curvature(i).abs()).collect(),
            ..Self::default()
        }
    }

    /// Σ |Hᵢᵢ|·vᵢ²: how much f would bend along v if the variables were not coupled.
    pub(super) fn bend(&self, v: impl Fn(usize) -> f64) -> f64 {
        self.curvatures
            .iter()
            .enumerate()
            .map(|(i, curvature)| curvature * v(i) * v(i))
            .sum()
    }

    /// A slope without curvature has no Newton step, so the gap is unknown.
    pub(super) fn finish(mut self) -> Self {
        if self.gap.is_nan() || self.idle.iter().any(|&i| self.gradient[i] != 0.0) {
            self.gap = f64::INFINITY;
        }
        self.gap = self.gap.abs();
        self
    }

    pub(super) fn of_model(system: &NewtonSystem, rng: &mut ChaCha8Rng) -> Self {
        let (g, hessian) = (system.gradient(), system.hessian());
        let mut analysis = Self::blank(g, |i| hessian.diagonal_entry(i));
        let metric = hessian.own_metric();
        let factor = system.newton().and_then(|newton| newton.factor.as_ref());
        if let Some(factor) = factor {
            analysis.use_factor(hessian, &metric, factor, 2, rng);
        }
        let small = g.len() <= EXACT_SPECTRUM_LIMIT;
        if factor.is_none()
            || !analysis.null_space.is_empty()
            || (small && !analysis.idle.is_empty())
        {
            if small {
                if let Some(spectrum) = Spectrum::exact(hessian, &metric) {
                    analysis.use_spectrum(spectrum, rng);
                }
            } else if let Some((_, shifted)) = Spectrum::definite_shift(
                hessian,
                &metric,
                if factor.is_some() { RESOLVED } else { 1e-12 },
            ) {
                if factor.is_none() {
                    analysis.use_factor(hessian, &metric, &shifted, 24, rng);
                } else {
                    let resolved = scaled(-1.0, &shifted.solve(g));
                    analysis.unresolved = std::mem::replace(&mut analysis.newton, resolved);
                    add_scaled(&mut analysis.unresolved, -1.0, &analysis.newton);
                }
            }
        }
        analysis.finish()
    }

    /// Finds the lowest curvature by inverse iteration from a random direction.
    fn use_factor(
        &mut self,
        hessian: &Symmetric,
        metric: &[f64],
        factor: &Factor,
        rounds: usize,
        rng: &mut ChaCha8Rng,
    ) {
        self.newton = scaled(-1.0, &factor.solve(&self.gradient));
        self.gap = -0.5 * dot(&self.gradient, &self.newton);
        let root: Vec<f64> = metric.iter().map(|d| d.sqrt()).collect();
        let mut lowest = random_direction(metric, rng);
        for round in 0..rounds {
            // Variables that are wholly idle are probed apart, and would swamp the rest.
            if round == 0 && rounds <= 2 {
                self.idle.iter().for_each(|&i| lowest[i] = 0.0);
            }
            lowest = factor.solve(&times(&lowest, metric));
            lowest = scaled(1.0 / norm(&times(&lowest, &root)), &lowest);
        }
        if dot(&lowest, &hessian.multiply(&lowest)) < FLAT && max_abs(&lowest) > 0.0 {
            self.null_space.push(lowest);
        }
    }

    fn use_spectrum(&mut self, mut spectrum: Spectrum, rng: &mut ChaCha8Rng) {
        let resolution = spectrum.resolution().max(f64::EPSILON);
        let slopes = spectrum.coordinates(&self.gradient);
        let step = |resolved: bool| -> Vec<f64> {
            let parts = slopes.iter().zip(&spectrum.values);
            let part = |(slope, lambda): (&f64, &f64)| {
                if (lambda.abs() > 16.0 * resolution) == resolved {
                    -slope / lambda.abs().max(resolution)
                } else {
                    0.0
                }
            };
            parts.map(part).collect()
        };
        let (resolved, unresolved) = (step(true), step(false));
        self.gap = -0.5 * (dot(&slopes, &resolved) + dot(&slopes, &unresolved));
        (self.newton, self.unresolved) =
            (spectrum.combine(&resolved), spectrum.combine(&unresolved));

        let flat = spectrum.values.partition_point(|&lambda| lambda < FLAT);
        self.null_space = spectrum.vectors[..flat.min(MOST_FLAT)].to_vec();
        if flat > 1 {
            // A saddle of higher order, such as xyz, may fall along no eigenvector.
            let mix: Vec<f64> = (0..flat).map(|_| rng.random_range(-1.0..1.0)).collect();
            self.null_space.push(spectrum.combine(&mix));
        }
        spectrum.values.drain(..flat);
        spectrum.vectors.drain(..flat);
        self.across = Some(spectrum).filter(|across| !across.values.is_empty());
    }
}
