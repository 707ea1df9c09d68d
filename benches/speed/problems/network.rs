//! A classifier with one hidden layer of tanh units: mean cross-entropy, with weight decay.
//!
//! The variables are the hidden layer's weights, unit by unit, and its biases; then the same for
//! the output layer.

use std::cell::RefCell;

use faer::linalg::matmul::matmul;
use faer::{Accum, MatMut, MatRef, Par};
use sgn::Real;
use sgn::math::log_sum_exp;

use super::digits::{CLASSES, Digits, PIXELS};
use crate::case::{Case, Objective};

/// The factor of ‖w‖², biases included.
const DECAY: f64 = 5e-4;
/// About 1/√(a unit's inputs), so that no unit starts saturated.
const START_SPREAD: f64 = 0.125;

struct Network {
    digits: Digits,
    hidden: usize,
    /// The activations, the scores and the activations' adjoints: a row for each image.
    workspace: RefCell<[Vec<f64>; 3]>,
}

/// The network with this many `hidden` units, from random weights.
pub fn classifier(digits: Digits, hidden: usize, seed: u64) -> Case {
    let dimension = hidden * (PIXELS + 1) + CLASSES * (hidden + 1);
    let workspace = [hidden, CLASSES, hidden].map(|width| vec![0.0; width * digits.labels.len()]);
    let network = Network {
        digits,
        hidden,
        workspace: workspace.into(),
    };
    Case::new(super::normal_start(dimension, START_SPREAD, seed), network)
}

impl Objective for Network {
    fn value<D: Real>(&self, w: &[D]) -> D {
        let (first, second) = w.split_at(self.hidden * (PIXELS + 1));
        let (w1, b1) = first.split_at(self.hidden * PIXELS);
        let (w2, b2) = second.split_at(CLASSES * self.hidden);
        let cross_entropy = |(image, &label): (&[f64; PIXELS], &usize)| {
            let unit = |(row, &bias): (&[D], &D)| {
                (row.iter()
                    .zip(image)
                    .map(|(&w, &pixel)| w * pixel)
                    .sum::<D>()
                    + bias)
                    .tanh()
            };
            let activations: Vec<D> = w1.chunks(PIXELS).zip(b1).map(unit).collect();
            let score = |(row, &bias): (&[D], &D)| {
                row.iter()
                    .zip(&activations)
                    .map(|(&w, &a)| w * a)
                    .sum::<D>()
                    + bias
            };
            let scores: Vec<D> = w2.chunks(self.hidden).zip(b2).map(score).collect();
            log_sum_exp(&scores) - scores[label]
        };
        let Digits { images, labels } = &self.digits;
        let loss: D = images.iter().zip(labels).map(cross_entropy).sum();
        loss / labels.len() as f64 + w.iter().map(|&w| w * w).sum::<D>() * DECAY
    }

    /// Backpropagation on all images at once, in five matrix products.
    fn value_and_gradient(&self, w: &[f64], g: &mut [f64]) -> f64 {
        let (hidden, labels) = (self.hidden, &self.digits.labels);
        let (first, second) = w.split_at(hidden * (PIXELS + 1));
        let (w1, b1) = first.split_at(hidden * PIXELS);
        let (w2, b2) = second.split_at(CLASSES * hidden);
        let images = matrix(self.digits.images.as_flattened(), PIXELS);
        let [activations, scores, adjoints] = &mut *self.workspace.borrow_mut();

        multiply(activations, images, matrix(w1, PIXELS).transpose());
        for row in activations.chunks_mut(hidden) {
            // tanh by exp, which is the faster of the two in libm.
            row.iter_mut()
                .zip(b1)
                .for_each(|(z, b)| *z = 1.0 - 2.0 / ((2.0 * (*z + b)).exp() + 1.0));
        }
        multiply(
            scores,
            matrix(activations, hidden),
            matrix(w2, hidden).transpose(),
        );
        let mut loss = 0.0;
        for (row, &label) in scores.chunks_mut(CLASSES).zip(labels) {
            row.iter_mut().zip(b2).for_each(|(z, b)| *z += b);
            loss += cross_entropy_in_place(row, label);
        }

        multiply(adjoints, matrix(scores, CLASSES), matrix(w2, hidden));
        adjoints
            .iter_mut()
            .zip(&*activations)
            .for_each(|(adjoint, a)| *adjoint *= 1.0 - a * a);
        let (g1, g2) = g.split_at_mut(first.len());
        layer_gradient(g1, adjoints, images);
        layer_gradient(g2, scores, matrix(activations, hidden));
        let weight = 1.0 / labels.len() as f64;
        g.iter_mut()
            .zip(w)
            .for_each(|(g, w)| *g = *g * weight + 2.0 * DECAY * w);
        loss * weight + DECAY * w.iter().map(|w| w * w).sum::<f64>()
    }
}

/// Returns the loss, and replaces the scores by its derivatives in them.
fn cross_entropy_in_place(scores: &mut [f64], label: usize) -> f64 {
    let largest = scores.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let shortfall = largest - scores[label];
    scores.iter_mut().for_each(|z| *z = (*z - largest).exp());
    let total: f64 = scores.iter().sum();
    scores.iter_mut().for_each(|z| *z /= total);
    scores[label] -= 1.0;
    total.ln() + shortfall
}

/// The gradient in a layer's weights and biases, from the adjoints of its outputs.
fn layer_gradient(g: &mut [f64], adjoints: &[f64], inputs: MatRef<f64>) {
    let units = adjoints.len() / inputs.nrows();
    let (weights, biases) = g.split_at_mut(units * inputs.ncols());
    multiply(weights, matrix(adjoints, units).transpose(), inputs);
    biases.fill(0.0);
    for row in adjoints.chunks(units) {
        biases
            .iter_mut()
            .zip(row)
            .for_each(|(g, adjoint)| *g += adjoint);
    }
}

fn matrix(rows: &[f64], width: usize) -> MatRef<'_, f64> {
    MatRef::from_row_major_slice(rows, rows.len() / width, width)
}

fn multiply(product: &mut [f64], a: MatRef<f64>, b: MatRef<f64>) {
    let product = MatMut::from_row_major_slice_mut(product, a.nrows(), b.ncols());
    matmul(product, Accum::Replace, a, b, 1.0, Par::Seq);
    // faer's AVX2 kernels leave the upper halves of the registers in use, and libm's exp then runs many times slower.
    #[cfg(target_arch = "x86_64")]
    if let Some(simd) = pulp::x86::V3::try_new() {
        simd.avx._mm256_zeroupper();
    }
}
