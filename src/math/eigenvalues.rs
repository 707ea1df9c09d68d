//! The eigenvalues of a symmetric matrix, from faer's decomposition of its values.

use nalgebra::{Dim, Matrix, RawStorage};
use num_dual::DualNum;

use super::argument::Argument;
use super::triangle::{Triangle, combination, places};
use crate::engine::expansion::unknown_remainder;
use crate::linalg::dense::eigendecomposition;

/// Eigenvalues are kept this share of their size apart. It is the error of the gradient of Σ φ(λ), and
/// ε over it that of the Hessian.
const LEAST_GAP: f64 = 1e-10;

/// The eigenvalues of a symmetric matrix in rising order. Only its lower triangle is read. They are
/// all NaN if it is not square or not finite.
///
/// A repeated eigenvalue has no derivative, but a function that treats all alike, such as Σ ln λ, has.
/// To carry that, numbers with derivatives are kept a relative 1e-10 apart. Such a function then has its
/// value to rounding, about ten digits of its gradient, and five of its Hessian. Repeated zeros are spread to
/// both sides by 1e-10 of the largest eigenvalue, so f must be defined there.
///
/// The derivatives take work in n³. Under [`Traced`](crate::Traced), n may be up to 490.
pub fn symmetric_eigenvalues<D: Argument, R: Dim, C: Dim, S: RawStorage<D, R, C>>(
    matrix: &Matrix<D, R, C, S>,
) -> Vec<D> {
    let values = Triangle::of(matrix, matrix.nrows()).and_then(|matrix| eigenvalues(&matrix));
    let values = values.unwrap_or_else(|| vec![f64::NAN.into(); matrix.nrows()]);
    values.into_iter().map(D::of_dual).collect()
}

/// With E = Vᵀ·δK·V, λᵢ grows by Eᵢᵢ + Σ Eᵢⱼ²/(λᵢ − λⱼ) over the others.
fn eigenvalues<N: DualNum<Primitive = f64>>(matrix: &Triangle<'_, N>) -> Option<Vec<N>> {
    if matrix.size == 0 {
        return None;
    }
    let (values, vectors) = eigendecomposition(matrix.values()?)?;
    let mut values: Vec<f64> = values.column_vector().iter().copied().collect();
    if !matrix.varies {
        return Some(values.into_iter().map(N::from).collect());
    }
    let largest = values[0].abs().max(values[matrix.size - 1].abs());
    let scale = if largest > 0.0 { largest } else { 1.0 };
    separate(&mut values, scale);
    // E is taken in units of the scale, so that its squares neither overflow nor underflow.
    let rotated = matrix.congruence((vectors / scale.sqrt()).transpose())?;
    let term = |(entry, (i, j)): (N, _)| if i == j { entry } else { entry.powi(2) };
    let terms: Vec<N> = rotated
        .into_iter()
        .zip(places(matrix.size))
        .map(term)
        .collect();
    let weight = |i: usize, j: usize| {
        if i == j {
            1.0
        } else {
            scale / (values[i] - values[j])
        }
    };
    let change = |i: usize| {
        combination((0..matrix.size).map(|j| (weight(i, j), &terms[matrix.index(i, j)])))
    };
    let remainder = unknown_remainder(matrix.entries.iter().copied());
    Some(
        (0..matrix.size)
            .map(|i| change(i) * scale + &remainder + values[i])
            .collect(),
    )
}

/// Spreads each cluster of rising `values` evenly about its mean, and short of its neighbours.
fn separate(values: &mut [f64], scale: f64) {
    let zero = values.len() as f64 * f64::EPSILON * scale;
    // One that cannot be told from 0 has no size of its own.
    let gap = |value: f64| {
        LEAST_GAP
            * if value.abs() > zero {
                value.abs()
            } else {
                scale
            }
    };
    let (exact, mut end) = (values.to_vec(), 0);
    for cluster in values.chunk_by_mut(|a, b| b - a < gap(*a).min(gap(*b))) {
        let (start, count) = (end, cluster.len() as f64);
        end += cluster.len();
        let mean = cluster[0] + cluster.iter().map(|value| value - cluster[0]).sum::<f64>() / count;
        let neighbours = exact[..start].last().into_iter().chain(exact.get(end));
        let step = neighbours.fold(gap(mean), |step, other| {
            step.min((other - mean).abs() / count)
        });
        for (k, value) in cluster.iter_mut().enumerate() {
            *value = mean + (k as f64 - 0.5 * (count - 1.0)) * step;
        }
    }
}
