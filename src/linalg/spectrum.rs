//! Eigenpairs of H·v = λ·D·v for a positive diagonal D, the metric: all of them
//! for a small matrix, and for a large one Ritz pairs from one factorisation.

use faer::Mat;

use super::dense::eigendecomposition;
use super::shift::rising;
use super::symmetric::{Factor, Symmetric};
use super::vector::{
    all_finite, combine, dots, extend_orthonormal, largest, over, times, vectorized,
};

/// The largest matrix that is decomposed in full when an approximation would do.
pub(crate) const EXACT_SPECTRUM_LIMIT: usize = 64;

/// A shift starts this far past the one that would make a negative diagonal entry 0.
const DIAGONAL_MARGIN: f64 = 1.1;

/// A shift grows gently while it is likely to be near the right one, and then fast enough to cross the
/// range of `f64`. Each stage has so many attempts.
const GENTLE_GROWTH: f64 = 5.0;
const FAST_GROWTH: f64 = 1e10;
const ATTEMPTS: usize = 20;

/// Eigenvalues in rising order, with D-orthonormal eigenvectors.
pub(crate) struct Spectrum {
    pub(crate) values: Vec<f64>,
    /// In the coordinates of `span`, if there is one.
    pub(crate) vectors: Vec<Vec<f64>>,
    span: Vec<Vec<f64>>,
}

impl Spectrum {
    /// The whole decomposition. `None` if the scaled matrix overflows.
    pub(crate) fn exact(matrix: &Symmetric, metric: &[f64]) -> Option<Self> {
        let size = matrix.size();
        let unit: Vec<f64> = metric.iter().map(|d| d.sqrt().recip()).collect();
        if size == 1 {
            let value = matrix.diagonal_entry(0) / metric[0];
            return value.is_finite().then(|| Self {
                values: vec![value],
                vectors: vec![unit],
                span: Vec::new(),
            });
        }
        let mut scaled = Mat::zeros(size, size);
        let mut largest = f64::MIN_POSITIVE;
        matrix.for_each(|i, j, value| {
            scaled[(i, j)] = value * unit[i] * unit[j];
            largest = largest.max(scaled[(i, j)].abs());
        });
        // An entry that has overflowed becomes NaN here.
        matrix.for_each(|i, j, _| scaled[(i, j)] /= largest);
        if !scaled.is_all_finite() {
            return None;
        }
        let (eigenvalues, eigenvectors) = eigendecomposition(scaled)?;
        let values: Vec<f64> = (0..size).map(|k| eigenvalues[k] * largest).collect();
        let vector = |k| (0..size).map(|i| eigenvectors[(i, k)] * unit[i]).collect();
        all_finite(&values).then(|| Self {
            values,
            vectors: (0..size).map(vector).collect(),
            span: Vec::new(),
        })
    }

    /// Ritz pairs in the span of D⁻¹b and `depth` powers of (H + σD)⁻¹D applied to
    /// it. That span holds (H + σD)⁻¹b, is close to (H + μD)⁻¹b for other μ, and
    /// leans towards the lowest eigenvectors. `factor` is that of H + σD.
    pub(crate) fn reduced(
        matrix: &Symmetric,
        metric: &[f64],
        factor: &Factor,
        b: &[f64],
        depth: usize,
    ) -> Option<Self> {
        let root: Vec<f64> = vectorized(
            #[inline(always)]
            || metric.iter().map(|d| d.sqrt()).collect(),
        );
        let mut span = Vec::new();
        let mut independent = extend_orthonormal(&mut span, over(b, &root));
        while independent && span.len() <= depth {
            let mut solved = factor.solve(&times(&span[span.len() - 1], &root));
            solved
                .iter_mut()
                .zip(&root)
                .for_each(|(x, root)| *x *= root);
            independent = extend_orthonormal(&mut span, solved);
        }
        let mut products = Vec::new();
        for k in 0..span.len() {
            vectorized(
                #[inline(always)]
                || {
                    span[k]
                        .iter_mut()
                        .zip(&root)
                        .for_each(|(x, root)| *x /= root)
                },
            );
            products.push(dots(&span[..=k], &matrix.multiply(&span[k])));
        }
        let projected = Symmetric::from_fn(span.len(), |i, j| products[i][j]);
        let small =
            (!span.is_empty()).then(|| Self::exact(&projected, &vec![1.0; span.len()]))??;
        Some(Self { span, ..small })
    }

    /// Raises σ from `shift` until H + σD factors. Returns σ and the factor.
    pub(crate) fn definite_shift(
        matrix: &Symmetric,
        metric: &[f64],
        shift: f64,
    ) -> Option<(f64, Factor)> {
        let diagonal = matrix.diagonal();
        let need = |(entry, d): (&f64, &f64)| {
            if *entry < 0.0 {
                -DIAGONAL_MARGIN * entry / d
            } else {
                0.0
            }
        };
        let first = shift.max(vectorized(
            #[inline(always)]
            || largest(diagonal.iter().zip(metric).map(need)),
        ));
        let gentle = || rising(first, |_| GENTLE_GROWTH);
        let fast = (gentle().skip(ATTEMPTS).take(1)).flat_map(|from| rising(from, |_| FAST_GROWTH));
        matrix.factor_shifted(
            gentle().take(ATTEMPTS).chain(fast.take(ATTEMPTS)),
            metric,
            None,
        )
    }

    /// The size below which an eigenvalue cannot be told from zero.
    pub(crate) fn resolution(&self) -> f64 {
        let largest = self.values[0]
            .abs()
            .max(self.values[self.values.len() - 1].abs());
        2.0 * f64::EPSILON * largest * (self.values.len() as f64).sqrt()
    }

    /// The size from which an eigenvalue counts towards the rank, with a margin on the resolution.
    pub(crate) fn rank_cutoff(&self) -> f64 {
        4.0 * self.resolution()
    }

    /// The products of `b` with the eigenvectors.
    pub(crate) fn coordinates(&self, b: &[f64]) -> Vec<f64> {
        if self.span.is_empty() {
            dots(&self.vectors, b)
        } else {
            dots(&self.vectors, &dots(&self.span, b))
        }
    }

    /// H⁻¹b, within the span of the eigenvectors.
    pub(crate) fn solve(&self, b: &[f64]) -> Vec<f64> {
        self.combine(&over(&self.coordinates(b), &self.values))
    }

    /// Σ weightₖ · vₖ.
    pub(crate) fn combine(&self, weights: &[f64]) -> Vec<f64> {
        let sum = combine(&self.vectors, weights, self.vectors[0].len());
        match self.span.first() {
            Some(first) => combine(&self.span, &sum, first.len()),
            None => sum,
        }
    }
}
