//! Lengthens a good step, where values of f show that its model was too cautious.

use super::backtrack::Backtrack;
use super::line::AcceptedStep;
use crate::error::Abort;
use crate::linalg::vector::multiple;
use crate::point::Trial;

/// A step grows at most a thousandfold.
const MOST_DOUBLINGS: usize = 10;

/// Where a step achieves this share of what its slope gives, a parabola is lower at twice the step.
const NEARLY_LINEAR: f64 = 0.7;

/// The root of a high power is at least so many Newton steps away. It is 1 on a parabola, and 3 on a quartic.
const LEAST_ROOT: f64 = 2.5;

/// The first step must find f within this share of the power law, and later ones within the factor below.
const FIRST_AGREEMENT: f64 = 0.01;
const LATER_AGREEMENT: f64 = 4.0;

/// Each trial leaves at least this share of the distance to the root.
const TOWARDS_ROOT: f64 = 1.0 / 16.0;

impl Backtrack<'_> {
    /// Doubles a full step for as long as f falls by more than its model can account for. That is
    /// the step on half the matrix: damping and projection both overstate curvature.
    pub(super) fn extend(&mut self, mut best: AcceptedStep) -> Result<AcceptedStep, Abort> {
        for _ in 0..MOST_DOUBLINGS {
            let decrease = self.value - best.value - self.noise;
            if best.constant != 0.0 || decrease < NEARLY_LINEAR * best.linear_decrease {
                break;
            }
            let h = multiple(2.0, &best.h);
            if self.line.overreach(&h).is_some() {
                break;
            }
            match self.line.try_step(&h)? {
                Trial::Moved { value, .. } if value.is_finite() && value < best.value => {
                    best = AcceptedStep {
                        h,
                        value,
                        linear_decrease: 2.0 * best.linear_decrease,
                        ..best
                    };
                }
                _ => {
                    self.line.restore_trial(&best.h)?;
                    break;
                }
            }
        }
        Ok(best)
    }

    /// Lengthens a step where f falls like a high power, as (1 − t/(p − 1))ᵖ along t Newton steps; an
    /// exponential is the limit of large p. It goes on only while f keeps to that law, since f is often flat
    /// beyond the power's root.
    pub(super) fn follow_power_law(
        &mut self,
        mut best: AcceptedStep,
        decrement: f64,
    ) -> Result<AcceptedStep, Abort> {
        // δ²/f = p/(p − 1).
        let root = (decrement * decrement / self.value - 1.0)
            .max(f64::EPSILON.sqrt())
            .recip();
        let law = |t: f64| self.value * ((root + 1.0) * (-t / root).ln_1p()).exp();
        let mut t = best.stepsize;
        if !(root > LEAST_ROOT
            && self.value > 0.0
            && (best.value / law(t) - 1.0).abs() < FIRST_AGREEMENT * t)
        {
            return Ok(best);
        }
        for _ in 0..MOST_DOUBLINGS {
            let longer = (2.0 * t).min(root - TOWARDS_ROOT * (root - t));
            let (h, most) = (multiple(longer / t, &best.h), LATER_AGREEMENT * law(longer));
            match self.line.try_step(&h)?.value() {
                Some(value) if value.is_finite() && value < best.value.min(most) => {
                    (best, t) = (AcceptedStep { h, value, ..best }, longer);
                }
                _ => {
                    self.line.restore_trial(&best.h)?;
                    break;
                }
            }
        }
        Ok(best)
    }
}
