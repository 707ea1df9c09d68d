//! Minimizes a convex quadratic within a box, where its matrix may be singular.
//!
//! Coordinate descent finds most of the bounds that hold. A Newton step on the other variables then does
//! what that is slow at, and goes as far as the first bound in its way.

use faer::Mat;

use super::dense::Cholesky;
use super::symmetric::Symmetric;
use super::vector::{add_scaled, dot};

const MOST_ROUNDS: usize = 24;
const MOST_SWEEPS: usize = 16;

/// Sweeps, and rounds, end at one that gains less than this share of the whole.
const SETTLED: f64 = 1e-4;

/// The share of the diagonal that makes a singular matrix definite.
const RIDGE: f64 = 1e-11;

struct Descent<'a> {
    /// Both triangles.
    matrix: Vec<f64>,
    lower: &'a [f64],
    upper: &'a [f64],
    step: Vec<f64>,
    /// The gradient at the step, and how far the quadratic has fallen there.
    slopes: Vec<f64>,
    gain: f64,
}

impl Descent<'_> {
    fn entry(&self, i: usize, j: usize) -> f64 {
        self.matrix[i * self.step.len() + j]
    }

    fn shift(&mut self, i: usize, by: f64) {
        let (size, to) = (
            self.step.len(),
            (self.step[i] + by).max(self.lower[i]).min(self.upper[i]),
        );
        let change = to - self.step[i];
        if change != 0.0 && by.is_finite() {
            self.gain -= change * (self.slopes[i] + 0.5 * change * self.entry(i, i));
            add_scaled(&mut self.slopes, change, &self.matrix[i * size..][..size]);
            self.step[i] = to;
        }
    }

    /// Returns whether a bound cut it short.
    fn newton(&mut self) -> bool {
        let is_free = |&i: &usize| {
            self.lower[i] < self.step[i] && self.step[i] < self.upper[i] && self.entry(i, i) > 0.0
        };
        let free: Vec<usize> = (0..self.step.len()).filter(is_free).collect();
        let entry =
            |a: usize, b: usize| self.entry(free[b], free[a]) * (1.0 + RIDGE * f64::from(a == b));
        let Some(factor) = Cholesky::new(Mat::from_fn(free.len(), free.len(), entry)) else {
            return false;
        };
        let direction = factor.solve(free.iter().map(|&i| -self.slopes[i]).collect());
        let room = |(&i, &way): (&usize, &f64)| {
            ((if way < 0.0 {
                self.lower[i]
            } else {
                self.upper[i]
            }) - self.step[i])
                / way
        };
        let length = free
            .iter()
            .zip(&direction)
            .map(room)
            .map(f64::abs)
            .fold(1.0, f64::min);
        // A hair further, so that the variable lands on its bound.
        free.iter()
            .zip(direction)
            .for_each(|(&i, way)| self.shift(i, way * length * (1.0 + 4.0 * f64::EPSILON)));
        length < 1.0
    }
}

/// The step d between `lower` and `upper` that minimizes gᵀd + dᵀHd/2, nearly; and the fall of that.
pub(crate) fn minimize_in_box(
    gradient: &[f64],
    hessian: &Symmetric,
    [lower, upper]: [&[f64]; 2],
) -> (Vec<f64>, f64) {
    let size = gradient.len();
    let mut matrix = vec![0.0; size * size];
    hessian.for_each(|i, j, entry| (matrix[i * size + j], matrix[j * size + i]) = (entry, entry));
    let mut descent = Descent {
        matrix,
        lower,
        upper,
        step: vec![0.0; size],
        slopes: gradient.to_vec(),
        gain: 0.0,
    };
    for _ in 0..MOST_ROUNDS {
        let before = descent.gain;
        for _ in 0..MOST_SWEEPS {
            let before = descent.gain;
            (0..size)
                .for_each(|i| descent.shift(i, -descent.slopes[i] / descent.entry(i, i).abs()));
            if descent.gain - before <= SETTLED * descent.gain {
                break;
            }
        }
        if !descent.newton() && descent.gain - before <= SETTLED * descent.gain {
            break;
        }
    }
    let fall = -0.5 * (dot(gradient, &descent.step) + dot(&descent.slopes, &descent.step));
    (descent.step, fall)
}
