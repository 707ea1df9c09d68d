//! Multidimensional scaling: points in the plane that minimize Σ (‖xᵢ − xⱼ‖ − dᵢⱼ)² over all pairs.

use sgn::Real;

use super::digits::PIXELS;
use crate::case::{Case, Objective};

struct Stress {
    /// Row i holds dᵢⱼ for each j < i.
    distances: Vec<Vec<f64>>,
}

/// For the Euclidean distances between `images`, from a random layout.
pub fn embedding(images: &[[f64; PIXELS]], seed: u64) -> Case {
    let distance = |a: &[f64; PIXELS], b: &[f64; PIXELS]| {
        a.iter()
            .zip(b)
            .map(|(a, b)| (a - b).powi(2))
            .sum::<f64>()
            .sqrt()
    };
    let row = |i: usize| {
        images[..i]
            .iter()
            .map(|other| distance(&images[i], other))
            .collect()
    };
    let distances = (0..images.len()).map(row).collect();
    Case::new(
        super::normal_start(2 * images.len(), 1.0, seed),
        Stress { distances },
    )
}

impl Objective for Stress {
    fn value<D: Real>(&self, x: &[D]) -> D {
        let points = x.as_chunks::<2>().0;
        let mut stress = D::from(0.0);
        for (a, distances) in points.iter().zip(&self.distances) {
            for (b, &wanted) in points.iter().zip(distances) {
                let distance = ((a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)).sqrt();
                stress += (distance - wanted).powi(2);
            }
        }
        stress
    }

    fn value_and_gradient(&self, x: &[f64], g: &mut [f64]) -> f64 {
        super::pairs::sum::<2>(x, g, |i, squared, terms| {
            for ((squared, term), wanted) in squared.iter_mut().zip(terms).zip(&self.distances[i]) {
                let distance = squared.sqrt();
                let excess = distance - wanted;
                *term = excess * excess;
                *squared = 2.0 * excess / distance;
            }
        })
    }
}
