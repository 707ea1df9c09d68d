//! S = H^(−1/2)·M, for which the projection onto S has the mean (τ/d)·I in the norm of H.

use super::gaussian::normal_vector;
use super::sampler::{DrawContext, Sampler};
use crate::error::{Abort, Error};
use crate::linalg::Spectrum;
use crate::linalg::vector::times;
use crate::oracle::Basis;

/// One decomposition takes seconds at this size.
const MOST_VARIABLES: usize = 4096;

pub(super) struct Whitened {
    rank: usize,
}

impl Whitened {
    pub(super) fn new(dimension: usize, rank: usize) -> Result<Self, Error> {
        if dimension > MOST_VARIABLES {
            let expected = format!(
                "at most {MOST_VARIABLES}, since it decomposes the full Hessian; use `Sketch::Auto`"
            );
            return Err(Error::option(
                "number of variables under `Sketch::Whitened`",
                dimension,
                expected,
            ));
        }
        Ok(Self { rank })
    }
}

impl Sampler for Whitened {
    fn draw(&mut self, at: DrawContext<'_>) -> Result<Basis, Abort> {
        // Every W with WᵀHW = I is H^(−1/2) times a rotation, which a Gaussian M does
        // not notice. The one from the scaled matrix is the accurate one.
        let hessian = at.oracle.model(&Basis::Full)?.hessian;
        let metric = hessian.own_metric();
        let spectrum = Spectrum::exact(&hessian, &metric);
        let roots: Vec<f64> = metric.iter().map(|d| d.sqrt()).collect();
        let column = |_| {
            let m = normal_vector(at.rng, at.x.len());
            let Some(spectrum) = &spectrum else { return m };
            // Through the eigenvectors and back, so that their signs do not matter.
            let mut m = spectrum.coordinates(&times(&m, &roots));
            for (m, lambda) in m.iter_mut().zip(&spectrum.values) {
                if lambda.abs() > spectrum.rank_cutoff() {
                    *m /= lambda.abs().sqrt();
                }
            }
            spectrum.combine(&m)
        };
        Ok(Basis::fresh((0..self.rank).map(column).collect()))
    }
}
