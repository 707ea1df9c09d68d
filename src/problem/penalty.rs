//! The augmented Lagrangian.

use num_dual::DualNum;

use crate::math::max;
use crate::point::Bounds;

/// How far each of the `values` lies outside its range.
pub(crate) fn excess<'a>(ranges: &'a Bounds, values: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
    let outside =
        |(i, &value): (usize, &f64)| (value - ranges.clamp(i, value)).abs().min(f64::INFINITY);
    values.iter().enumerate().map(outside)
}

/// Σ (ρᵢ/2)·dist(cᵢ + yᵢ/ρᵢ, rangeᵢ)² − yᵢ²/2ρᵢ. It is at most 0 at every feasible point, so a feasible
/// minimum of f with it, at which it is 0, is a minimum of the constrained problem.
#[derive(Clone, Default)]
pub(crate) struct Penalty {
    /// y and ρ.
    pub(crate) multipliers: Vec<f64>,
    pub(crate) weights: Vec<f64>,
    /// Whether f only marks the domain, and adds nothing.
    pub(crate) stands_alone: bool,
}

impl Penalty {
    /// The sum of the squared violations alone, each over its entry of `scales`.
    pub(crate) fn squares_over(scales: &[f64]) -> Self {
        Self {
            multipliers: vec![0.0; scales.len()],
            weights: scales.iter().map(|scale| 2.0 / scale / scale).collect(),
            stands_alone: true,
        }
    }

    /// The `outputs` are f and then c.
    pub(super) fn added_to<N: DualNum<Primitive = f64> + Copy>(
        &self,
        outputs: &[N],
        ranges: &Bounds,
    ) -> N {
        let parameters = || self.multipliers.iter().zip(&self.weights);
        let term = |(i, (&y, &weight)): (usize, (&f64, &f64))| {
            let (value, lower, upper) = (outputs[i + 1], ranges.lower[i], ranges.upper[i]);
            let past = |end: f64| value - (end - y / weight);
            let square = |part: N| max(N::zero(), part).powi(2);
            let distance = match (lower.is_finite(), upper.is_finite()) {
                _ if lower == upper => past(lower).powi(2),
                (true, true) => square(-past(lower)) + square(past(upper)),
                (true, false) => square(-past(lower)),
                (false, true) => square(past(upper)),
                (false, false) => return N::zero(),
            };
            // A NaN would give way to the 0 of `max`, and pass for a constraint that holds.
            let guard = if lower == upper {
                N::zero()
            } else {
                value * 0.0
            };
            distance * (0.5 * weight) + guard
        };
        let constant: f64 = parameters().map(|(y, weight)| 0.5 * y * y / weight).sum();
        let sum: N = parameters().enumerate().map(term).sum();
        sum + outputs[0] * f64::from(!self.stands_alone) - constant
    }

    /// The next multipliers: the slopes of the penalty at these `values` of c. With each comes its
    /// residual, the way from the value to where that multiplier holds it.
    pub(crate) fn update(&self, ranges: &Bounds, values: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let next = |(i, &value): (usize, &f64)| {
            let (y, weight) = (self.multipliers[i], self.weights[i]);
            let shifted = value + y / weight;
            let held = ranges.clamp(i, shifted);
            let multiplier = if held == shifted && ranges.lower[i] < ranges.upper[i] {
                0.0
            } else {
                y + weight * (value - held)
            };
            (multiplier, value - held)
        };
        values.iter().enumerate().map(next).unzip()
    }
}
