//! The algebra of a second-order cone, s₀ ≥ ‖s̄‖, with Nesterov and Todd's scaling.
//!
//! A cone is its own dual, and s∘z = (sᵀz, s₀z̄ + z₀s̄) takes the place of the product of a distance and its multiplier.
//! The barrier's curvature is diagonal in a frame that turns with the iterates. Newton's system is posed in that frame,
//! so a cone costs it no accuracy, and adds only diagonal entries as a bound does.

use std::f64::consts::FRAC_1_SQRT_2;

use crate::engine::kinks::MOST_CONE_ROWS;
use crate::linalg::vector::dot;
use crate::problem::Place;

/// A vector of one cone, with zeros after its entries.
pub(super) type Short = [f64; MOST_CONE_ROWS];

pub(super) fn short(x: &[f64]) -> Short {
    let mut short = Short::default();
    short[..x.len()].copy_from_slice(x);
    short
}

/// ‖x̄‖.
pub(super) fn radius(x: &[f64]) -> f64 {
    dot(&x[1..], &x[1..]).sqrt()
}

/// x₀ − ‖x̄‖ and x₀ + ‖x̄‖. Both are positive inside the cone.
pub(super) fn eigenvalues(x: &[f64]) -> [f64; 2] {
    let radius = radius(x);
    [x[0] - radius, x[0] + radius]
}

pub(super) fn determinant(x: &[f64]) -> f64 {
    eigenvalues(x).iter().product()
}

/// Raises x₀ until the lesser eigenvalue is at least `least`.
pub(super) fn raise(x: &mut [f64], least: f64) {
    x[0] = x[0].max(radius(x) * (1.0 + 4.0 * f64::EPSILON) + least);
}

/// x⁻¹, which is minus the gradient of the barrier −½ ln det x.
pub(super) fn inverse(x: &[f64]) -> Short {
    let factor = determinant(x).recip();
    let mut inverse = short(x).map(|entry| -factor * entry);
    inverse[0] = factor * x[0];
    inverse
}

/// a∘b.
pub(super) fn product(a: &[f64], b: &[f64]) -> Short {
    let (a, b) = (short(a), short(b));
    let mut product: Short = std::array::from_fn(|i| a[0] * b[i] + b[0] * a[i]);
    product[0] = dot(&a, &b);
    product
}

/// The x with a∘x = b.
fn quotient(b: &Short, a: &Short) -> Short {
    let head = (a[0] * b[0] - dot(&a[1..], &b[1..])) / determinant(a);
    let mut quotient: Short = std::array::from_fn(|i| (b[i] - head * a[i]) / a[0]);
    quotient[0] = head;
    quotient
}

/// One over the length at which a `change` takes x out of the cone. It is not positive if that never happens.
pub(super) fn approach(x: &[f64], change: &[f64]) -> f64 {
    let root = determinant(x).sqrt();
    let along = (x[0] * change[0] - dot(&x[1..], &change[1..])) / root;
    let factor = (along + change[0]) / (x[0] + root);
    let across = (change.iter().zip(x).skip(1)).map(|(change, x)| (change - factor * x).powi(2));
    (across.sum::<f64>().sqrt() - along) / root
}

/// As with a bound, an eigenvalue of s is taken for 0 where that of z which goes with it is larger.
pub(super) fn guess_place(s: &[f64], z: &[f64]) -> Place {
    match (eigenvalues(s), eigenvalues(z)) {
        ([_, s], [z, _]) if z > s => Place::Tip,
        ([s, _], [_, z]) if s > z => Place::Inside,
        _ => Place::Surface,
    }
}

/// An orthogonal frame whose first two axes are (1, ±u)/√2, for a unit vector u. It holds the vector of Householder's
/// reflection of u onto the first axis, of length √2.
#[derive(Clone, Copy)]
pub(super) struct ConeFrame(Short);

impl ConeFrame {
    /// It reflects nothing.
    pub(super) const UPRIGHT: Self = Self([0.0; MOST_CONE_ROWS]);

    fn reflect(&self, x: &mut [f64]) {
        let overlap = dot(&self.0, x);
        (x.iter_mut().zip(self.0)).for_each(|(x, entry)| *x -= overlap * entry);
    }

    fn mix(x: &mut [f64]) {
        (x[0], x[1]) = (FRAC_1_SQRT_2 * (x[0] + x[1]), FRAC_1_SQRT_2 * (x[0] - x[1]));
    }

    pub(super) fn enter(&self, x: &mut [f64]) {
        self.reflect(x);
        Self::mix(x);
    }

    pub(super) fn leave(&self, x: &mut [f64]) {
        Self::mix(x);
        self.reflect(x);
    }
}

/// The symmetric W with Wz = W⁻¹s. The barrier's primal–dual curvature is W⁻².
#[derive(Clone, Copy)]
pub(super) struct ConeScaling {
    pub(super) frame: ConeFrame,
    /// The eigenvalues of W: along the first two axes of the frame, and along all others.
    stretches: [f64; 3],
}

impl ConeScaling {
    pub(super) fn new(s: &[f64], z: &[f64]) -> Self {
        let [of_s, of_z] = [s, z].map(|x| determinant(x).sqrt());
        let factor = (2.0 + 2.0 * dot(s, z) / of_s / of_z).sqrt().recip();
        let [a, b] = [of_s, of_z].map(|root| factor / root);
        let mut w = short(s);
        (w.iter_mut().zip(z)).for_each(|(w, z)| *w = a * *w - b * z);
        let (radius, size) = (radius(&w), (of_s / of_z).sqrt());
        if !radius.is_normal() {
            return Self {
                frame: ConeFrame::UPRIGHT,
                stretches: [size; 3],
            };
        }
        let (ratio, sign) = (radius + (1.0 + radius * radius).sqrt(), w[1].signum());
        (w[0], w[1]) = (0.0, w[1] + sign * radius);
        let factor = (radius * w[1].abs()).sqrt().recip();
        // The reflection takes u to −sign times the first axis.
        let ratio = if sign < 0.0 { ratio } else { ratio.recip() };
        Self {
            frame: ConeFrame(w.map(|entry| factor * entry)),
            stretches: [size * ratio, size / ratio, size],
        }
    }

    /// Entry `i` of W⁻², in the frame.
    pub(super) fn curvature(&self, i: usize) -> f64 {
        (self.stretches[i.min(2)] * self.stretches[i.min(2)]).recip()
    }

    /// W to this `power`, times x.
    #[inline(always)]
    pub(super) fn apply(&self, power: i32, x: &[f64]) -> Short {
        let (mut x, factors) = (short(x), self.stretches.map(|own| own.powi(power)));
        self.frame.enter(&mut x);
        (x.iter_mut().enumerate()).for_each(|(i, x)| *x *= factors[i.min(2)]);
        self.frame.leave(&mut x);
        x
    }

    /// The part of Δz that cancels the product of a `step` of s and a `change` of `z`, which Newton's step leaves out.
    pub(super) fn second_order(&self, z: &[f64], step: &[f64], change: &[f64]) -> Short {
        let left_out = product(&self.apply(-1, step), &self.apply(1, change));
        self.apply(-1, &quotient(&left_out, &self.apply(1, z)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const S: [f64; 4] = [3.0, 1.0, -2.0, 0.5];

    #[test]
    fn the_scaling_takes_s_and_z_to_one_point() {
        for z in [
            [2.0, -1.5, 0.3, 1.0],
            [2.0, 1.9, 0.0, 0.1],
            [3.0, 1.0, -2.0, 0.5],
        ] {
            let scaling = ConeScaling::new(&S, &z);
            for (a, b) in scaling.apply(1, &z).iter().zip(scaling.apply(-1, &S)) {
                assert!((a - b).abs() < 1e-14, "{a} {b}");
            }
        }
    }

    #[test]
    fn the_longest_step_ends_on_the_surface() {
        let change = [-0.2, 1.0, 0.4, -3.0];
        let length = approach(&S, &change).recip();
        let end: Vec<f64> = S.iter().zip(change).map(|(s, d)| s + length * d).collect();
        assert!(length > 0.0 && eigenvalues(&end)[0].abs() < 1e-14);
        assert!(approach(&S, &[1.0, 0.5, 0.0, 0.5]) < 0.0);
    }
}
