//! The surface on which the active constraints hold, and the Hessian along it.

use nalgebra::{DMatrix, DVector};

use crate::linalg::vector::{dot, extend_orthonormal, norm, times};
use crate::linalg::{Spectrum, Symmetric};
use crate::report::Solution;

/// A constraint whose normal has less than this part outside those of the others repeats them.
const DEPENDENT: f64 = 1e-8;

/// The derivatives of the active constraints by the free variables. The default has none.
#[derive(Default)]
pub(super) struct Surface {
    /// The gradient of each, as (variable, slope).
    normals: Vec<Vec<(usize, f64)>>,
    /// The lower triangle of Σ yᵢ∇²cᵢ, which the Lagrangian's Hessian has beside that of f.
    curvature: Vec<(usize, usize, f64)>,
}

impl Surface {
    pub(super) fn new(fit: &Solution, free: &[usize]) -> Self {
        let (mut normals, mut curvature) = (vec![Vec::new(); fit.active.len()], Vec::new());
        let place = |i: usize| free.binary_search(&i).ok();
        for (i, j, entry) in fit
            .constraint_derivatives
            .iter()
            .flat_map(|all| all.in_columns(fit.x.len() + fit.active.len(), free))
        {
            match (i.checked_sub(fit.x.len()), place(i), place(j)) {
                (Some(row), _, Some(j)) if fit.active[row] => normals[row].push((j, entry)),
                (None, Some(i), Some(j)) => curvature.push((i, j, entry)),
                _ => (),
            }
        }
        normals.retain(|normal| !normal.is_empty());
        if !fit.active.contains(&true) {
            curvature.clear();
        }
        Self { normals, curvature }
    }

    pub(super) fn is_curved(&self) -> bool {
        !self.curvature.is_empty()
    }

    pub(super) fn is_whole_space(&self) -> bool {
        self.normals.is_empty() && !self.is_curved()
    }

    /// Σ yᵢ∇²cᵢ·v.
    pub(super) fn multiply(&self, v: &[f64]) -> DVector<f64> {
        let mut product = DVector::zeros(v.len());
        for &(i, j, entry) in &self.curvature {
            product[i] += entry * v[j];
            if i != j {
                product[j] += entry * v[i];
            }
        }
        product
    }

    /// The unit of each variable in which the Lagrangian's Hessian has ±1 on its diagonal, or else 0.
    pub(super) fn units(&self, hessian: &Symmetric) -> DVector<f64> {
        let mut diagonal = DVector::from_column_slice(&hessian.diagonal());
        for &(i, _, entry) in self.curvature.iter().filter(|(i, j, _)| i == j) {
            diagonal[i] += entry;
        }
        diagonal.map(|entry| match entry.is_normal() {
            true => entry.abs().sqrt().recip(),
            false => 1.0,
        })
    }

    /// The eigenpairs of the Lagrangian's Hessian within the tangent space, scaled by the `units`.
    /// `hessian` is that of f.
    pub(super) fn spectrum(&self, hessian: &Symmetric, units: &[f64]) -> Option<Spectrum> {
        if self.is_whole_space() {
            return Spectrum::exact(hessian, &hessian.own_metric());
        }
        let count = units.len();
        let mut scaled = DMatrix::zeros(count, count);
        let mut add =
            |i: usize, j: usize, entry: f64| scaled[(i, j)] += entry * units[i] * units[j];
        hessian.for_each(&mut add);
        (self.curvature.iter()).for_each(|&(i, j, entry)| add(i, j, entry));
        scaled.fill_upper_triangle_with_lower_triangle();

        // P·H·P for the projection P on the tangent space. The normals get an eigenvalue below all others.
        let basis = self.orthonormal_normals(units);
        let (across, least) = (&basis * basis.transpose(), -2.0 * scaled.norm() - 1.0);
        let along = DMatrix::identity(count, count) - &across;
        let projected = &along * scaled * &along + across * least;
        let mut spectrum = Spectrum::exact(
            &Symmetric::from_fn(count, |i, j| projected[(i, j)]),
            &vec![1.0; count],
        )?;
        spectrum.values.drain(..basis.ncols());
        spectrum.vectors.drain(..basis.ncols());
        for vector in &mut spectrum.vectors {
            let mut tangent = &along * DVector::from_column_slice(vector);
            // A variable that the constraints alone determine gets exact zeros.
            (0..count)
                .filter(|&i| along[(i, i)] < DEPENDENT.powf(1.5))
                .for_each(|i| tangent[i] = 0.0);
            *vector = times(tangent.as_slice(), units);
        }
        Some(spectrum)
    }

    fn orthonormal_normals(&self, units: &[f64]) -> DMatrix<f64> {
        let mut basis: Vec<Vec<f64>> = Vec::new();
        for row in &self.normals {
            let mut normal = vec![0.0; units.len()];
            row.iter()
                .for_each(|&(j, slope)| normal[j] += slope * units[j]);
            if extend_orthonormal(&mut basis, normal.clone()) {
                basis.pop_if(|last| dot(last, &normal).abs() < DEPENDENT * norm(&normal));
            }
        }
        DMatrix::from_fn(units.len(), basis.len(), |i, k| basis[k][i])
    }
}
