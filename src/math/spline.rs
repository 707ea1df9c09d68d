//! A table look-up with two continuous derivatives.

use super::argument::Argument;
use crate::engine::expansion::peek;
use crate::error::Error;

/// The natural cubic spline through a table. Beyond its ends it goes on as a straight line.
///
/// ```
/// let table = sgn::math::Spline::new(&[0.0, 1.0, 2.0], &[0.0, 1.0, 0.0])?;
/// assert_eq!(table.at(0.5), 0.6875);
/// # Ok::<(), sgn::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Spline {
    knots: Vec<f64>,
    /// From each knot on, the coefficients of the powers of the distance from it.
    pieces: Vec<[f64; 4]>,
}

impl Spline {
    /// The spline that takes these `values` at these `knots`.
    ///
    /// # Errors
    /// Unless there are two or more rising knots, each with a value, and all are finite.
    pub fn new(knots: &[f64], values: &[f64]) -> Result<Self, Error> {
        let count = knots.len();
        if count < 2 {
            return Err(Error::option("number of knots", count, "at least 2"));
        } else if values.len() != count {
            return Err(Error::option(
                "number of values",
                values.len(),
                format!("that of the knots, {count}"),
            ));
        } else if let Some(k) =
            (0..count).find(|&k| !knots[k].is_finite() || (k > 0 && knots[k] <= knots[k - 1]))
        {
            return Err(Error::option(
                format!("knot at index {k}"),
                knots[k],
                "finite, and above the one before",
            ));
        } else if let Some(k) = values.iter().position(|value| !value.is_finite()) {
            return Err(Error::option(
                format!("value at index {k}"),
                values[k],
                "finite",
            ));
        }
        let width = |k: usize| knots[k + 1] - knots[k];
        let chord = |k: usize| (values[k + 1] - values[k]) / width(k);
        // Half the curvature at each inner knot, from a tridiagonal system.
        let (mut c, mut ratios) = (vec![0.0; count], vec![0.0; count]);
        for k in 1..count - 1 {
            let pivot = 2.0 * (width(k - 1) + width(k)) - width(k - 1) * ratios[k - 1];
            ratios[k] = width(k) / pivot;
            c[k] = (3.0 * (chord(k) - chord(k - 1)) - width(k - 1) * c[k - 1]) / pivot;
        }
        for k in (1..count - 1).rev() {
            c[k] -= ratios[k] * c[k + 1];
        }
        let piece = |k: usize| {
            let slope = chord(k) - width(k) * (2.0 * c[k] + c[k + 1]) / 3.0;
            [values[k], slope, c[k], (c[k + 1] - c[k]) / (3.0 * width(k))]
        };
        let last = count - 2;
        let line = [
            values[last + 1],
            chord(last) + width(last) * c[last] / 3.0,
            0.0,
            0.0,
        ];
        Ok(Self {
            knots: knots.to_vec(),
            pieces: (0..=last).map(piece).chain([line]).collect(),
        })
    }

    /// Its value at `z`.
    pub fn at<D: Argument>(&self, z: D) -> D {
        let z = D::to_dual(z);
        let passed = self.knots.partition_point(|&knot| knot <= peek(&z));
        let k = passed.saturating_sub(1);
        // The search is not recorded, so a recording holds for as long as these two comparisons do.
        let is_inside = z >= self.knots[k] && self.knots.get(passed).is_some_and(|&next| z < next);
        let ([a, b, c, d], h) = (self.pieces[k], z - self.knots[k]);
        D::of_dual(if is_inside {
            ((h.clone() * d + c) * h.clone() + b) * h + a
        } else {
            h * b + a
        })
    }
}
