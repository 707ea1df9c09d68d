//! The multipliers of the bounds: what is left of the Lagrangian's gradient in the variables that they hold.

use crate::error::Abort;
use crate::linalg::vector::scaled;
use crate::point::Iterate;

/// An interior method may leave a variable this share of its scale from the bound that holds it.
const NEAR: f64 = 1e-7;

/// z at the minimum `x`. It asks for the Lagrangian's `slopes` only if a variable is at a bound.
pub(super) fn bound_multipliers(
    point: &mut Iterate<'_>,
    x: &[f64],
    is_interior: bool,
    slopes: impl FnOnce(&mut Iterate<'_>) -> Result<Vec<f64>, Abort>,
) -> Result<Vec<f64>, Abort> {
    let mut multipliers = vec![0.0; x.len()];
    let Some(bounds) = &point.bounds else {
        return Ok(multipliers);
    };
    let margins = match is_interior {
        true => scaled(NEAR, &point.scales_at(x)),
        false => vec![0.0; x.len()],
    };
    let sides = |(j, margin): (usize, f64)| {
        [
            x[j] - bounds.lower[j] <= margin,
            bounds.upper[j] - x[j] <= margin,
        ]
    };
    let sides: Vec<[bool; 2]> = margins.into_iter().enumerate().map(sides).collect();
    if sides.as_flattened().contains(&true) {
        for ((z, slope), [at_lower, at_upper]) in
            multipliers.iter_mut().zip(slopes(point)?).zip(sides)
        {
            if (at_lower && slope > 0.0) || (at_upper && slope < 0.0) {
                *z = -slope;
            }
        }
    }
    Ok(multipliers)
}
