//! The quasi-Newton direction of limited-memory BFGS (Nocedal, 1980).
//!
//! Along s = B⁻¹g, its matrix B has the curvature sᵀBs = sᵀg. So a sketch of that one
//! column has its model without a second-order pass, and an iteration costs one gradient.

use crate::checkpoint::Store;
use crate::linalg::vector::{add_scaled, dot, over};

/// A step along which the slope has flattened by less than this share, or has steepened, is taken
/// to have that much curvature (Powell's damping). B stays definite, and such steps grow.
const LEAST_CURVATURE: f64 = 0.2;

#[derive(Default)]
pub(super) struct Lbfgs {
    /// The most pairs to remember.
    pub(super) memory: usize,
    /// The last changes of x and of the gradient, oldest first, and their products.
    steps: Vec<Vec<f64>>,
    changes: Vec<Vec<f64>>,
    curvatures: Vec<f64>,
    /// The last point, and the gradient there.
    x: Vec<f64>,
    gradient: Vec<f64>,
}

impl Lbfgs {
    pub(super) fn new(memory: usize) -> Self {
        Self {
            memory,
            ..Self::default()
        }
    }

    /// Learns from the move to a new point. With bounds, only the variables that moved count.
    pub(super) fn update(&mut self, x: &[f64], gradient: &[f64], bounded: bool) {
        let difference = |new: &[f64], old: &[f64]| -> Vec<f64> {
            new.iter().zip(old).map(|(a, b)| a - b).collect()
        };
        let (step, mut change) = (difference(x, &self.x), difference(gradient, &self.gradient));
        let (slope, mut curvature) = (-dot(&step, &self.gradient), dot(&step, &change));
        if curvature < LEAST_CURVATURE * slope {
            // B itself takes a full step to the change −g.
            let own = (1.0 - LEAST_CURVATURE) * slope / (slope - curvature);
            change
                .iter_mut()
                .zip(&self.gradient)
                .for_each(|(y, g)| *y = own * *y - (1.0 - own) * g);
            curvature = LEAST_CURVATURE * slope;
        }
        if bounded {
            change
                .iter_mut()
                .zip(&step)
                .for_each(|(y, &s)| *y = if s == 0.0 { 0.0 } else { *y });
        }
        if curvature.is_normal() && curvature > 0.0 {
            if self.steps.len() >= self.memory {
                self.steps.remove(0);
                self.changes.remove(0);
                self.curvatures.remove(0);
            }
            self.steps.push(step);
            self.changes.push(change);
            self.curvatures.push(curvature);
        }
        x.clone_into(&mut self.x);
        gradient.clone_into(&mut self.gradient);
    }

    /// B⁻¹g by the two-loop recursion, from a multiple of `diagonal` or else of the identity.
    /// `None` before the first step.
    pub(super) fn direction(&self, gradient: &[f64], diagonal: Option<&[f64]>) -> Option<Vec<f64>> {
        let (last, curvature) = (self.changes.last()?, self.curvatures.last()?);
        let pairs = || self.steps.iter().zip(&self.changes).zip(&self.curvatures);
        let (mut direction, mut parts) = (gradient.to_vec(), Vec::with_capacity(self.steps.len()));
        for ((step, change), curvature) in pairs().rev() {
            parts.push(dot(step, &direction) / curvature);
            add_scaled(&mut direction, -parts[parts.len() - 1], change);
        }
        let scale =
            curvature / diagonal.map_or_else(|| dot(last, last), |d| dot(last, &over(last, d)));
        if let Some(diagonal) = diagonal {
            direction = over(&direction, diagonal);
        }
        direction.iter_mut().for_each(|entry| *entry *= scale);
        for (((step, change), curvature), part) in pairs().zip(parts.into_iter().rev()) {
            let known = dot(change, &direction) / curvature;
            add_scaled(&mut direction, part - known, step);
        }
        Some(direction)
    }

    pub(super) fn persist(&mut self, size: usize, store: &mut Store) {
        store.count("secant.memory", &mut self.memory);
        store.columns("secant.steps", &mut self.steps);
        store.columns("secant.changes", &mut self.changes);
        store.numbers("secant.curvatures", &mut self.curvatures);
        store.numbers("secant.x", &mut self.x);
        store.numbers("secant.gradient", &mut self.gradient);
        let mut vectors = self
            .steps
            .iter()
            .chain(&self.changes)
            .chain([&self.gradient]);
        let is_whole = [self.steps.len(), self.changes.len()] == [self.curvatures.len(); 2]
            && [0, size].contains(&self.x.len());
        store.require(
            "secant.steps",
            is_whole && vectors.all(|vector| vector.len() == self.x.len()),
        );
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector};

    use super::Lbfgs;

    #[test]
    fn the_direction_is_that_of_the_dense_bfgs_update() {
        let hessian =
            DMatrix::from_fn(5, 5, |i, j| 1.0 / (1 + i + j) as f64) + DMatrix::identity(5, 5);
        let points: Vec<_> = (1..6)
            .map(|k| DVector::from_fn(5, |i, _| ((i + 2) as f64 * f64::from(k)).sin()))
            .collect();
        let mut lbfgs = Lbfgs::new(3);
        for x in &points {
            lbfgs.update(x.as_slice(), (&hessian * x).as_slice(), false);
        }
        let steps: Vec<_> = points[1..]
            .windows(2)
            .map(|pair| &pair[1] - &pair[0])
            .collect();
        let (identity, last) = (DMatrix::identity(5, 5), &hessian * &steps[2]);
        let mut inverse = &identity * (steps[2].dot(&last) / last.norm_squared());
        for step in &steps {
            let change = &hessian * step;
            let left = &identity - step * change.transpose() / step.dot(&change);
            inverse =
                &left * inverse * left.transpose() + step * step.transpose() / step.dot(&change);
        }
        let found = lbfgs.direction(points[0].as_slice(), None).unwrap();
        assert!((DVector::from_vec(found) - inverse * &points[0]).amax() < 1e-12);
    }

    #[test]
    fn negative_curvature_lengthens_the_next_step_downhill() {
        let mut lbfgs = Lbfgs::new(3);
        // f = −x²/2.
        lbfgs.update(&[1.0], &[-1.0], false);
        lbfgs.update(&[2.0], &[-2.0], false);
        assert!(lbfgs.direction(&[-2.0], None).unwrap()[0] < -2.0);
    }
}
