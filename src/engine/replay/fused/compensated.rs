//! A sum that carries its rounding errors along.
//!
//! Batches add the terms in another order than f did. This keeps whatever f's order let
//! cancel, as in a large term that the next one takes back.

use super::accumulator::RUNNING;

#[derive(Clone, Copy, Default)]
pub(crate) struct CompensatedSum {
    sum: f64,
    error: f64,
}

impl CompensatedSum {
    /// The sum of some running `sums`, each with its error.
    pub(super) fn of_lanes([sums, errors]: &[[f64; RUNNING]; 2]) -> Self {
        let lane = |k: usize| Self {
            sum: sums[k],
            error: errors[k],
        };
        let (a, b) = (lane(0).merged(lane(4)), lane(1).merged(lane(5)));
        let (c, d) = (lane(2).merged(lane(6)), lane(3).merged(lane(7)));
        a.merged(c).merged(b.merged(d))
    }

    pub(crate) fn plus(self, sum: f64) -> Self {
        self.merged(Self { sum, error: 0.0 })
    }

    /// Knuth's two-sum gives exactly what the rounding of the sum loses.
    #[inline(always)]
    pub(crate) fn merged(self, other: Self) -> Self {
        let sum = self.sum + other.sum;
        let part = sum - self.sum;
        let lost = (self.sum - (sum - part)) + (other.sum - part);
        let error = (self.error + other.error) + lost;
        Self { sum, error }
    }

    pub(crate) fn value(self) -> f64 {
        if self.error.is_finite() {
            self.sum + self.error
        } else {
            self.sum
        }
    }
}
