//! The Hessian along the surface on which the active constraints hold.

use nalgebra::{DMatrix, DVector};

use crate::linalg::vector::{dot, norm, times};
use crate::linalg::{Spectrum, Symmetric};
use crate::report::Solution;

/// A constraint whose normal has less than this part outside those of the others repeats them.
const DEPENDENT: f64 = 1e-8;

/// The eigenpairs of the Lagrangian's Hessian within the tangent space, and the metric that they are in.
/// `hessian` is that of f in the `free` variables.
pub(super) fn spectrum(
    fit: &Solution,
    free: &[usize],
    hessian: &Symmetric,
) -> Option<(Spectrum, Vec<f64>)> {
    let Some(derivatives) = &fit.constraint_derivatives else {
        let metric = hessian.own_metric();
        return Some((Spectrum::exact(hessian, &metric)?, metric));
    };
    let (size, count) = (fit.x.len(), free.len());
    let (mut lagrangian, mut rows) = (
        DMatrix::zeros(count, count),
        vec![Vec::new(); fit.active.len()],
    );
    hessian.for_each(|i, j, entry| lagrangian[(i, j)] = entry);
    let place = |i: usize| free.binary_search(&i).ok();
    for (i, j, entry) in derivatives.iter() {
        match (i.checked_sub(size), place(i), place(j)) {
            (Some(row), _, Some(j)) if fit.active[row] => rows[row].push((j, entry)),
            (None, Some(i), Some(j)) => lagrangian[(i, j)] += entry,
            _ => (),
        }
    }
    lagrangian.fill_upper_triangle_with_lower_triangle();
    let metric = Symmetric::from_fn(count, |i, j| lagrangian[(i, j)]).own_metric();
    let units: Vec<f64> = metric.iter().map(|weight| weight.sqrt().recip()).collect();

    let mut normals: Vec<Vec<f64>> = Vec::new();
    for row in rows.iter().filter(|row| !row.is_empty()) {
        let mut normal = vec![0.0; count];
        row.iter()
            .for_each(|&(j, slope)| normal[j] += slope * units[j]);
        let whole = normal.clone();
        if crate::linalg::vector::extend_orthonormal(&mut normals, normal) {
            normals.pop_if(|last| dot(last, &whole).abs() < DEPENDENT * norm(&whole));
        }
    }
    // P·H·P for the projection P on the tangent space. The normals get an eigenvalue below all others.
    let basis = DMatrix::from_fn(count, normals.len(), |i, k| normals[k][i]);
    let scaled = lagrangian.map_with_location(|i, j, entry| entry * units[i] * units[j]);
    let (across, least) = (&basis * basis.transpose(), -2.0 * scaled.norm() - 1.0);
    let along = DMatrix::identity(count, count) - &across;
    let projected = &along * scaled * &along + across * least;
    let mut spectrum = Spectrum::exact(
        &Symmetric::from_fn(count, |i, j| projected[(i, j)]),
        &vec![1.0; count],
    )?;
    spectrum.values.drain(..normals.len());
    spectrum.vectors.drain(..normals.len());
    for vector in &mut spectrum.vectors {
        let tangent = &along * DVector::from_column_slice(vector);
        // A variable that the constraints alone determine gets exact zeros.
        let part = |i: usize| {
            if along[(i, i)] < DEPENDENT.powf(1.5) {
                0.0
            } else {
                tangent[i]
            }
        };
        *vector = times(&(0..count).map(part).collect::<Vec<_>>(), &units);
    }
    Some((spectrum, metric))
}
