//! The surface of least area over the unit square, with its edge held on a wavy frame.

use std::f64::consts::PI;

use sgn::Real;

use crate::case::{Case, Objective};

/// The variables are the heights at the inner points of a grid, row by row.
struct Surface {
    side: usize,
    /// The heights of the start on the whole grid, `side + 2` points a row. Its rim is the frame.
    frame: Vec<f64>,
}

/// The problem in `side × side` variables.
pub fn minimal_surface(side: usize) -> Case {
    let width = side + 2;
    let wave =
        |i: usize, half_periods: f64| (half_periods * PI * i as f64 / (side + 1) as f64).sin();
    let height = |k: usize| 0.25 * (wave(k / width, 2.0) + wave(k % width, 3.0));
    let frame: Vec<f64> = (0..width * width).map(height).collect();
    let inner_rows = frame.chunks(width).skip(1).take(side);
    let start = inner_rows.flat_map(|row| &row[1..=side]).copied().collect();
    Case::new(start, Surface { side, frame })
}

impl Surface {
    /// The heights on the whole grid.
    fn framed<D: Real>(&self, x: &[D]) -> Vec<D> {
        let mut grid: Vec<D> = self.frame.iter().map(|&v| D::from(v)).collect();
        for (row, inner) in grid
            .chunks_mut(self.side + 2)
            .skip(1)
            .zip(x.chunks(self.side))
        {
            row[1..=self.side].copy_from_slice(inner);
        }
        grid
    }
}

// Each cell is two right triangles. One whose legs, of length h, rise by p and q has the area
// (h/2)·√(h² + p² + q²).
impl Objective for Surface {
    fn value<D: Real>(&self, x: &[D]) -> D {
        let (width, h) = (self.side + 2, 1.0 / (self.side + 1) as f64);
        let u = self.framed(x);
        let triangle =
            |corner: D, a: D, b: D| ((a - corner).powi(2) + (b - corner).powi(2) + h * h).sqrt();
        let mut area = D::from(0.0);
        for i in 0..width - 1 {
            for k in i * width..(i + 1) * width - 1 {
                area += triangle(u[k], u[k + 1], u[k + width]);
                area += triangle(u[k + width + 1], u[k + 1], u[k + width]);
            }
        }
        area * (h / 2.0)
    }

    fn value_and_gradient(&self, x: &[f64], g: &mut [f64]) -> f64 {
        let (width, h) = (self.side + 2, 1.0 / (self.side + 1) as f64);
        let u = self.framed(x);
        let triangle = |corner: f64, a: f64, b: f64| {
            let (p, q) = (a - corner, b - corner);
            let root = (p * p + q * q + h * h).sqrt();
            let factor = h / 2.0 / root;
            (root, p * factor, q * factor)
        };
        // The slopes along the rows of points above and below one row of cells.
        let (mut above, mut below) = (vec![0.0; width], vec![0.0; width]);
        let mut area = 0.0;
        for i in 0..width - 1 {
            let (top, bottom) = (&u[i * width..][..width], &u[(i + 1) * width..][..width]);
            for j in 0..width - 1 {
                let (first, p, q) = triangle(top[j], top[j + 1], bottom[j]);
                let (second, r, s) = triangle(bottom[j + 1], top[j + 1], bottom[j]);
                area += first + second;
                above[j] -= p + q;
                above[j + 1] += p + r;
                below[j] += q + s;
                below[j + 1] -= r + s;
            }
            if i > 0 {
                g[(i - 1) * self.side..][..self.side].copy_from_slice(&above[1..=self.side]);
            }
            std::mem::swap(&mut above, &mut below);
            below.fill(0.0);
        }
        area * (h / 2.0)
    }
}
