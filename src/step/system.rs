//! A model, with its Newton direction worked out once for all trials.

use std::cell::OnceCell;

use crate::linalg::vector::{dot, norm, vectorized};
use crate::linalg::{EXACT_SPECTRUM_LIMIT, Factor, Spectrum, Symmetric};
use crate::oracle::{Matrix, Model};
use crate::runtime::memory::{self, Buffer};

/// Below this pivot, relative to its diagonal entry, a matrix is taken to be singular.
const LEAST_PIVOT: f64 = 1e-11;

/// The relative shift that lets a large semidefinite matrix factor.
const SEMIDEFINITE_SHIFT: f64 = 1e-13;

/// A matrix that does not factor with this relative shift has more than rounding against it.
const CLEARLY_DEFINITE_SHIFT: f64 = 1e-9;

/// The largest singular matrix whose Moore–Penrose inverse is worth computing.
const PSEUDO_INVERSE_LIMIT: usize = 2000;

/// The pivot of a variable that f does not depend on here. Its step is 0 whatever this is.
const IDLE_PIVOT: f64 = 1e-200;

/// In units of a spectrum's resolution, the eigenvalues that are surely negative.
const NEGATIVE_RESOLUTIONS: f64 = -8.0;

/// The share of the gradient in the null space that rounding can explain: about √ε.
const NULL_SPACE_SHARE: f64 = 1e-7;

pub(crate) struct Newton {
    /// H†g.
    pub(crate) direction: Buffer<f64>,
    /// δ = √(gᵀH†g).
    pub(crate) decrement: f64,
    /// The factor of H, or of H with a shift at the level of rounding.
    pub(crate) factor: Option<Factor>,
    regular: bool,
}

pub(crate) struct NewtonSystem {
    model: Model,
    pub(crate) matrix: Matrix,
    /// Whether there is a Newton direction only where curvature is positive.
    safeguarded: bool,
    newton: OnceCell<Option<Newton>>,
}

impl NewtonSystem {
    pub(crate) fn new(model: Model, matrix: Matrix, safeguarded: bool) -> Self {
        Self {
            model,
            matrix,
            safeguarded,
            newton: OnceCell::new(),
        }
    }

    pub(crate) fn gradient(&self) -> &[f64] {
        &self.model.gradient
    }

    pub(crate) fn hessian(&self) -> &Symmetric {
        &self.model.hessian
    }

    pub(crate) fn newton(&self) -> Option<&Newton> {
        self.newton.get_or_init(|| self.solve()).as_ref()
    }

    /// The same with the matrix (1 − θ)·H + θ·B, if the two are stored alike.
    pub(crate) fn blend(&self, other: &Self, theta: f64) -> Option<Self> {
        let hessian = self.hessian().blend(other.hessian(), theta)?;
        let model = Model {
            gradient: memory::copied(self.gradient()),
            hessian,
        };
        Some(Self::new(model, other.matrix, self.safeguarded))
    }

    /// Adds `shifts` to the diagonal.
    pub(crate) fn damp(&mut self, shifts: &[f64]) {
        self.model.hessian.add_to_diagonal(shifts);
        self.newton.take();
    }

    /// δ, if it has been computed and exists.
    pub(crate) fn known_decrement(&self) -> Option<f64> {
        Some(self.newton.get()?.as_ref()?.decrement)
    }

    /// The factor of a regular H. That of a singular one would magnify rounding errors
    /// into long moves along the directions that f ignores.
    pub(crate) fn into_factor(self) -> Option<Factor> {
        self.newton
            .into_inner()?
            .filter(|newton| newton.regular && self.matrix == Matrix::Hessian)?
            .factor
    }

    fn solve(&self) -> Option<Newton> {
        let (g, hessian) = (self.gradient(), self.hessian());
        // A variable that f does not depend on here must not fail the factorisation.
        let add_idle_pivots = |first: usize, entries: &mut [f64]| {
            vectorized(
                #[inline(always)]
                || {
                    for (entry, &slope) in entries.iter_mut().zip(&g[first..]) {
                        *entry += if (slope == 0.0) & (*entry == 0.0) {
                            IDLE_PIVOT
                        } else {
                            0.0
                        };
                    }
                },
            );
        };
        let shifted = |relative: f64| {
            let diagonal = hessian.diagonal();
            let pivot = |(&entry, &slope): (&f64, &f64)| {
                IDLE_PIVOT * f64::from(entry == 0.0 && slope == 0.0)
            };
            let pivots = memory::brief(diagonal.iter().zip(g).map(pivot));
            Some(
                hessian
                    .factor_shifted([relative], &diagonal, Some(&pivots))?
                    .1,
            )
        };
        let large = g.len() > EXACT_SPECTRUM_LIMIT;
        let exact = !self.safeguarded && g.len() <= PSEUDO_INVERSE_LIMIT;
        let mut factor = hessian.factor(&add_idle_pivots, LEAST_PIVOT);
        let regular = factor.is_some();
        if factor.is_none()
            && large
            && !exact
            && hessian.diagonal().iter().all(|&entry| entry >= 0.0)
        {
            factor = shifted(SEMIDEFINITE_SHIFT);
        }
        let direction = match &factor {
            Some(factor) => factor.solved(g),
            None if exact => memory::copied(&self.pseudo_inverse()?),
            // A second factorisation shows negative curvature for far less than the spectrum costs.
            None if large || shifted(CLEARLY_DEFINITE_SHIFT).is_none() => return None,
            None => memory::copied(&self.semidefinite_inverse()?),
        };
        let decrement = dot(g, &direction).abs().sqrt();
        // It is not finite if any entry of the direction is not.
        decrement.is_finite().then_some(Newton {
            direction,
            decrement,
            factor,
            regular,
        })
    }

    /// The Moore–Penrose inverse, whatever the signs of the eigenvalues.
    fn pseudo_inverse(&self) -> Option<Vec<f64>> {
        let spectrum = Spectrum::exact(self.hessian(), &vec![1.0; self.gradient().len()])?;
        let cutoff = spectrum.rank_cutoff();
        let parts = spectrum
            .coordinates(self.gradient())
            .into_iter()
            .zip(&spectrum.values);
        let parts: Vec<f64> = parts
            .map(|(g, lambda)| {
                if lambda.abs() > cutoff {
                    g / lambda
                } else {
                    0.0
                }
            })
            .collect();
        Some(spectrum.combine(&parts))
    }

    /// The pseudo-inverse after scaling to a unit diagonal, unless it would hide
    /// negative curvature or drop a real part of the gradient.
    fn semidefinite_inverse(&self) -> Option<Vec<f64>> {
        let (g, hessian) = (self.gradient(), self.hessian());
        if (0..g.len()).any(|i| {
            hessian.diagonal_entry(i) < 0.0 || (hessian.diagonal_entry(i) == 0.0 && g[i] != 0.0)
        }) {
            return None;
        }
        let spectrum = Spectrum::exact(hessian, &hessian.own_metric())?;
        let (cutoff, mut parts) = (spectrum.resolution(), spectrum.coordinates(g));
        let negligible = NULL_SPACE_SHARE * norm(&parts);
        for (part, &lambda) in parts.iter_mut().zip(&spectrum.values) {
            if lambda < NEGATIVE_RESOLUTIONS * cutoff
                || (lambda <= cutoff && part.abs() > negligible)
            {
                return None;
            }
            *part = if lambda > cutoff { *part / lambda } else { 0.0 };
        }
        Some(spectrum.combine(&parts))
    }
}
