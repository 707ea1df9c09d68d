//! A sum that carries its rounding errors along.
//!
//! Batches add the terms in another order than f did. This keeps whatever f's order let
//! cancel, as in a large term that the next one takes back.

use crate::linalg::vector::vectorized;

const WIDTH: usize = 8;

#[derive(Clone, Copy, Default)]
pub(super) struct CompensatedSum {
    sums: [f64; WIDTH],
    errors: [f64; WIDTH],
}

/// The rounded sum, and exactly what the rounding lost (Knuth's two-sum).
#[inline(always)]
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let part = sum - a;
    (sum, (a - (sum - part)) + (b - part))
}

impl CompensatedSum {
    #[inline(always)]
    fn add_row(&mut self, terms: &[f64; WIDTH]) {
        for (k, &term) in terms.iter().enumerate() {
            let (sum, error) = two_sum(self.sums[k], term);
            self.sums[k] = sum;
            self.errors[k] += error;
        }
    }

    pub(super) fn add(&mut self, terms: &[f64]) {
        let ((rows, rest), mut last, mut total) = (terms.as_chunks(), [0.0; WIDTH], *self);
        last[..rest.len()].copy_from_slice(rest);
        *self = vectorized(
            #[inline(always)]
            || {
                for row in rows {
                    total.add_row(row);
                }
                total.add_row(&last);
                total
            },
        );
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.add_row(&other.sums);
        (self.errors.iter_mut().zip(other.errors)).for_each(|(own, other)| *own += other);
    }

    pub(super) fn value(&self) -> f64 {
        let lanes = self.sums.iter().zip(&self.errors);
        let (sum, error) = lanes.fold((0.0, 0.0), |(sum, errors), (&lane, carried)| {
            let (sum, error) = two_sum(sum, lane);
            (sum, errors + (error + carried))
        });
        if error.is_finite() { sum + error } else { sum }
    }
}
