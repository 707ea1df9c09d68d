//! Tells the directions that the data determine weakly from those that they leave open.
//!
//! A line in Julian dates has a scaled curvature of 1e-11, and it is real. A fit of a·b has as much
//! along its curve of minima, only because x misses that curve a little. So the size of a curvature
//! decides nothing. It counts if it is the same wherever the exact minimum may be.

use nalgebra::{DMatrix, DVector};

use super::inverse::{Inverse, side_by_side};
use super::neighbourhood::{Neighbourhood, scatter};
use super::status::refusal;
use crate::derivatives::LEAST_EIGENVALUE;
use crate::error::{Abort, Error};
use crate::linalg::{Spectrum, Symmetric};

/// A point that misses a curved line of minima by √ε has about this much scaled curvature along it.
pub(super) const FADED: f64 = 1e-5;

/// A variable or a quantity with more than this share of its scaled length in a direction is part of it.
pub(super) const PART: f64 = 1e-3;

/// The least scaled curvature that products with H give to about three digits.
const RESOLUTION: f64 = LEAST_EIGENVALUE * LEAST_EIGENVALUE;

/// One round trusts eigenvalues down to this share of the largest, and leaves the rest to the next.
const ROUND_DEPTH: f64 = 1e-6;

/// Each pass of conjugation against the bulk gains at least six digits.
const CONJUGATIONS: usize = 3;

/// x is moved by this share of itself, so that the move outweighs its rounding errors.
const NUDGE: f64 = 1e3 * f64::EPSILON;

/// A curvature is stable if it changes by less than this share.
const STABLE: f64 = 0.05;

/// A direction may be left out of a standard error if its own part would be less than this share
/// of it. That changes the error by 0.5%.
const NEGLIGIBLE: f64 = 0.1;

/// The margin on a measured drift of a flat direction, which is one sample of its error.
const DRIFT_MARGIN: f64 = 10.0;

/// What to try where the scaled H is too nearly singular.
pub(super) const CENTRE: &str = "centre any data that lie far from 0, such as dates, and fit again";

/// A direction that the data leave open.
pub(super) struct FlatDirection {
    /// Of scaled length 1.
    pub(super) vector: DVector<f64>,
    /// The slope along it that a quantity with gᵀH⁻¹g = 1 can have and still be determined.
    tolerance: f64,
}

impl FlatDirection {
    /// The direction `v`, along which H showed this `curvature`, vᵀHv.
    fn new(near: &Neighbourhood<'_>, v: DVector<f64>, curvature: f64) -> Self {
        let length = near.length(&v);
        Self {
            vector: v / length,
            tolerance: NEGLIGIBLE * curvature.abs().sqrt() / length,
        }
    }

    /// Whether it leaves a quantity open, given its `slope` along it, the scaled `length` of its
    /// gradient g, and gᵀH⁻¹g. A small slope s still adds s²/λ to the variance.
    pub(super) fn opens(&self, slope: f64, length: f64, variance: f64) -> bool {
        let rounding = NEGLIGIBLE * RESOLUTION.sqrt() * length;
        slope.abs() > (self.tolerance * variance.sqrt() + rounding).min(PART * length)
    }
}

/// Adds to the `inverse` those directions in the span of `rest` whose curvature is stable, and returns
/// the others. `is_open` marks the variables that the run has reported as open.
pub(super) fn resolve(
    near: &mut Neighbourhood<'_>,
    inverse: &mut Inverse,
    mut rest: DMatrix<f64>,
    is_open: &[bool],
) -> Result<Vec<FlatDirection>, Abort> {
    let (x, mut flat) = (near.x.clone(), Vec::new());
    while !rest.is_empty() {
        for _ in 0..CONJUGATIONS {
            rest -= inverse.solve(&near.products(&x, &rest)?);
        }
        for mut column in rest.column_iter_mut() {
            column /= near.length(&column.clone_owned());
        }
        let pairs = diagonalise(near, &x, &rest)?;
        let largest = pairs.iter().fold(0.0, |most, pair| pair.0.abs().max(most));
        let (mut roots, mut later) = (Vec::new(), Vec::new());
        for (curvature, v) in pairs {
            let estimated = v.map_with_location(|i, _, v| if is_open[i] { 0.0 } else { v });
            if curvature < -FADED && near.length(&estimated).powi(2) > PART {
                return Err(refusal(format!(
                    "f curves downwards at the fit, by {curvature:.1e} when scaled; start again from this x"
                )).into());
            } else if near.surface.is_curved() {
                // The run has kept the constraints' curvature at x alone, and as entries.
                let curvature = curvature.abs().max(LEAST_EIGENVALUE);
                flat.push(FlatDirection::new(near, v, curvature));
            } else if largest < RESOLUTION {
                check_gap(near, inverse, &v)?;
                flat.push(FlatDirection::new(near, v, RESOLUTION));
            } else if curvature.abs() < (ROUND_DEPTH * largest).max(RESOLUTION) {
                later.push(v);
            } else if curvature < 0.0 {
                flat.push(FlatDirection::new(near, v, curvature));
            } else {
                roots.push(v / curvature.sqrt());
            }
        }
        let stable = keep_stable(near, inverse, roots, &mut flat)?;
        let known = inverse.weak.column_iter().map(Into::into);
        inverse.weak = side_by_side(x.len(), &known.chain(stable).collect::<Vec<_>>());
        rest = side_by_side(x.len(), &later);
    }
    allow_for_drift(near, inverse, &mut flat)?;
    Ok(flat)
}

/// The eigenpairs of CᵀHC for the `columns` C at a `point`, with each vector as a combination of them.
fn diagonalise(
    near: &mut Neighbourhood<'_>,
    point: &DVector<f64>,
    columns: &DMatrix<f64>,
) -> Result<Vec<(f64, DVector<f64>)>, Abort> {
    let count = columns.ncols();
    if count == 0 {
        return Ok(Vec::new());
    }
    let block = columns.transpose() * near.products(point, columns)?;
    let block = Symmetric::from_fn(count, |i, j| block[(i, j)]);
    let spectrum = Spectrum::exact(&block, &vec![1.0; count]);
    near.deadline.check()?;
    let spectrum = spectrum.ok_or(Error::CurvatureNotFinite)?;
    let rotated = columns * DMatrix::from_fn(count, count, |i, k| spectrum.vectors[k][i]);
    let vectors = rotated.column_iter().map(Into::into);
    Ok(spectrum.values.iter().copied().zip(vectors).collect())
}

/// A point at which the exact minimum may be: x + `step`, and a nudge with this `sign`.
fn nudged(near: &Neighbourhood<'_>, step: DVector<f64>, sign: f64) -> DVector<f64> {
    let sizes = near.x.abs() + &near.units * near.value.abs().sqrt();
    let nudge = sizes.component_mul(&scatter(sizes.len(), 0)) * (sign * NUDGE);
    near.clamped(&near.x + step + nudge)
}

/// Returns the stable part of the span of `roots`, for which RᵀHR = I, and adds the rest to `flat`.
fn keep_stable(
    near: &mut Neighbourhood<'_>,
    inverse: &Inverse,
    mut roots: Vec<DVector<f64>>,
    flat: &mut Vec<FlatDirection>,
) -> Result<Vec<DVector<f64>>, Abort> {
    // The first Newton step leaves the roots out, since that along a false one could go anywhere.
    for (sign, own_share) in [(1.0, 0.0), (-1.0, 1.0)] {
        let columns = side_by_side(near.x.len(), &roots);
        let own = &columns * columns.tr_mul(&near.gradient) * own_share;
        let point = nudged(near, -inverse.solve_one(&near.gradient) - own, sign);
        roots.clear();
        for (curvature, root) in diagonalise(near, &point, &columns)? {
            match (curvature - 1.0).abs() < STABLE {
                true => roots.push(root),
                false => flat.push(FlatDirection::new(near, root, 1.0)),
            }
        }
    }
    Ok(roots)
}

/// Those of some `directions` within the `inverse`, each with uᵀHu = 1, whose curvature is not stable.
pub(super) fn unstable(
    near: &mut Neighbourhood<'_>,
    inverse: &Inverse,
    directions: Vec<DVector<f64>>,
) -> Result<Vec<FlatDirection>, Abort> {
    let point = nudged(near, -inverse.solve_one(&near.gradient), 1.0);
    let products = near.products(&point, &side_by_side(point.len(), &directions))?;
    let pairs = directions.into_iter().zip(products.column_iter());
    Ok(pairs
        .filter(|(u, product)| (u.dot(product) - 1.0).abs() >= STABLE)
        .map(|(u, _)| FlatDirection::new(near, u, 1.0))
        .collect())
}

/// A rank needs a gap in the spectrum. Where curvatures fall by steps to below the resolution, as those
/// of a polynomial in raw dates do, the direction `v` may be as real as those before it.
fn check_gap(near: &Neighbourhood<'_>, inverse: &Inverse, v: &DVector<f64>) -> Result<(), Abort> {
    let parts = |v: &DVector<f64>| v.component_div(&near.units).abs().normalize();
    let precedes = |root: DVector<f64>| {
        near.length(&root).powi(-2) < LEAST_EIGENVALUE && parts(&root).dot(&parts(v)) > PART
    };
    match inverse.weak.column_iter().map(Into::into).any(precedes) {
        true => Err(refusal(format!(
            "some variables are too nearly dependent for `f64` to tell whether the data determine them; {CENTRE}"
        )).into()),
        false => Ok(()),
    }
}

/// A flat direction turns as x moves, by H⁻¹ times the change of its product with H. So much of a
/// quantity's slope along it may come from the error of x.
fn allow_for_drift(
    near: &mut Neighbourhood<'_>,
    inverse: &Inverse,
    flat: &mut [FlatDirection],
) -> Result<(), Abort> {
    let point = nudged(near, -inverse.solve_one(&near.gradient), 1.0);
    let columns = DMatrix::from_fn(point.len(), flat.len(), |i, k| flat[k].vector[i]);
    let products = near.products(&point, &columns)?;
    for (direction, product) in flat.iter_mut().zip(products.column_iter()) {
        let drift = inverse.variance(&product.into()).sqrt();
        direction.tolerance = direction.tolerance.max(DRIFT_MARGIN * drift);
    }
    Ok(())
}
