//! The cubically regularised step (Nesterov and Polyak, 2006; in a subspace, SSCN of
//! Hanzely, Doikov, Richtárik and Nesterov, 2020). It is also the safeguard of the
//! other rules, in a scaled norm, wherever curvature is not positive.

use super::proposal::Proposal;
use super::system::NewtonSystem;
use crate::linalg::vector::norm;
use crate::linalg::{EXACT_SPECTRUM_LIMIT, Spectrum};
use crate::runtime::memory;

/// The Ritz vectors that stand in for a large model, beyond the gradient. This rule iterates
/// on its shift, and with more of them it needs fewer factorisations.
const DEPTH: usize = 3;

/// The safeguard takes one shift as it comes, and more would not save it any iterations.
pub(super) const SAFEGUARD_DEPTH: usize = 1;

/// The shift of a reduced model is iterated to this relative change, in at most so many
/// factorisations.
const SHIFT_TOLERANCE: f64 = 1e-9;
const MOST_SHIFTS: usize = 12;

/// The secular equation is solved to rounding. Newton's method gets there long before this limit.
const SECULAR_TOLERANCE: f64 = 1e-15;
const MOST_SECULAR_STEPS: usize = 100;

/// A shift must be positive to be multiplied up.
const TINY_SHIFT: f64 = 1e-300;

/// The minimiser of gᵀh + ½hᵀHh + (L/6)‖h‖³ in the Euclidean norm.
pub(super) fn propose(system: &NewtonSystem, l: f64) -> Option<Proposal> {
    let metric = vec![1.0; system.gradient().len()];
    // A reduced model is exact at its own shift, so the shift is iterated to L‖h‖/2.
    let mut shift = (0.5 * l * norm(system.gradient())).sqrt();
    for round in 0.. {
        let (model, used) = Eigenmodel::new(system, &metric, shift, DEPTH)?;
        let proposal = model.minimize(l);
        shift = 0.5 * l * proposal.length?;
        if metric.len() <= EXACT_SPECTRUM_LIMIT
            || (shift - used).abs() <= SHIFT_TOLERANCE * used
            || round == MOST_SHIFTS
        {
            return Some(proposal);
        }
    }
    None
}

/// The quadratic model in the eigenvectors of H under a diagonal metric.
pub(super) struct Eigenmodel {
    spectrum: Spectrum,
    gradient: Vec<f64>,
}

impl Eigenmodel {
    /// A large model is reduced around H + σ·metric, for the first σ from `shift`
    /// up at which that is positive definite. Returns σ too.
    pub(super) fn new(
        system: &NewtonSystem,
        metric: &[f64],
        shift: f64,
        depth: usize,
    ) -> Option<(Self, f64)> {
        let (spectrum, shift) = if metric.len() <= EXACT_SPECTRUM_LIMIT {
            (Spectrum::exact(system.hessian(), metric)?, shift)
        } else {
            let (shift, factor) =
                Spectrum::definite_shift(system.hessian(), metric, shift.max(TINY_SHIFT))?;
            (
                Spectrum::reduced(system.hessian(), metric, &factor, system.gradient(), depth)?,
                shift,
            )
        };
        let gradient = spectrum.coordinates(system.gradient());
        Some((Self { spectrum, gradient }, shift))
    }

    pub(super) fn gradient_norm(&self) -> f64 {
        norm(&self.gradient)
    }

    /// The minimiser is yₖ = −gₖ/(λₖ + μ), where μ = M‖y‖/2 ≥ max(0, −λ₀).
    pub(super) fn minimize(&self, m: f64) -> Proposal {
        let (eigenvalues, g) = (&self.spectrum.values, &self.gradient);
        let lift = (-eigenvalues[0]).max(0.0);
        let terms = || eigenvalues.iter().map(|lambda| lambda + lift).zip(g);
        let solution = |s: f64| -> Vec<f64> {
            terms()
                .map(|(lambda, g)| if *g == 0.0 { 0.0 } else { -g / (lambda + s) })
                .collect()
        };
        // With μ = lift + s, each term alone bounds s from below. From there Newton's
        // method rises to the root of the concave 1/‖y‖ − M/2μ.
        let lower_bound = |(lambda, g): (f64, &f64)| {
            let c = 0.5 * m * g.abs();
            2.0 * (c - lambda * lift) / (lambda + lift + (lambda - lift).hypot(2.0 * c.sqrt()))
        };
        let mut s = terms().map(lower_bound).fold(0.0, f64::max);
        let mut y = solution(s);
        for _ in 0..MOST_SECULAR_STEPS {
            let (length, mu) = (norm(&y), lift + s);
            let excess = 0.5 * m * length / mu;
            let bends = terms().zip(&y).filter(|(_, y)| **y != 0.0);
            let bend: f64 = bends
                .map(|((lambda, _), y)| (y / length).powi(2) / (lambda + s))
                .sum();
            let rise = (excess - 1.0) / (bend + excess / mu);
            if rise.is_nan() || rise <= SECULAR_TOLERANCE * s {
                break;
            }
            s += rise;
            y = solution(s);
        }
        // At a saddle g has no part along the lowest eigenvector, and the step must.
        let (length, least) = (norm(&y), 2.0 * lift / m);
        if s == 0.0 && length < least {
            y[0] = least * (1.0 - (length / least).powi(2)).sqrt();
        }
        let length = norm(&y);
        let quadratic: f64 = y
            .iter()
            .zip(eigenvalues)
            .zip(g)
            .map(|((y, lambda), g)| y * (g + 0.5 * lambda * y))
            .sum();
        let promised = -quadratic - m * length / 6.0 * length * length;
        Proposal {
            h: memory::copied(&self.spectrum.combine(&y)),
            stepsize: 1.0,
            promised,
            length: Some(length),
        }
    }
}
