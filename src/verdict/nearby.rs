//! Points and directions around x, in the scales of its variables.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use crate::point::Iterate;

/// A point nearby differs by this share of each scale: clear of a kink, a pole or a special case.
pub(super) const NEARBY: f64 = 1e-4;

/// It moves each variable that is not fixed by about its scale, and off its bound.
pub(super) fn random_direction(point: &Iterate<'_>, rng: &mut ChaCha8Rng) -> Vec<f64> {
    let entry = |i: usize| {
        let weight =
            rng.random_range(0.5..1.0) * point.local_scale(i) * f64::from(!point.is_fixed(i));
        let inward = point.inward(i);
        if inward == 0.0 && rng.random() {
            -weight
        } else {
            weight.copysign(inward)
        }
    };
    (0..point.x.len()).map(entry).collect()
}

/// x + t·`direction`.
pub(super) fn shifted(x: &[f64], t: f64, direction: &[f64]) -> Vec<f64> {
    x.iter()
        .zip(direction)
        .map(|(x, entry)| x + t * entry)
        .collect()
}

/// The direction of steepest descent, with each variable measured in its scale.
pub(super) fn downhill(point: &Iterate<'_>, gradient: impl Iterator<Item = f64>) -> Vec<f64> {
    gradient
        .enumerate()
        .map(|(i, slope)| -slope * point.local_scale(i).powi(2))
        .collect()
}
