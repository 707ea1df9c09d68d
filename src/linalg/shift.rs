//! Inertia correction: raises a shift on the diagonal until a matrix factors.

use super::symmetric::{Factor, Symmetric};
use super::vector::add_scaled;

/// `first`, and then `growth` times as much each time, for as long as that is finite.
pub(crate) fn rising(first: f64, growth: impl Fn(f64) -> f64) -> impl Iterator<Item = f64> {
    std::iter::successors(Some(first), move |&shift| Some(shift * growth(shift)))
        .take_while(|shift| shift.is_finite())
}

/// The first of the `shifts` at which an `attempt` succeeds, and its result.
pub(crate) fn least_that_serves<T>(
    shifts: impl IntoIterator<Item = f64>,
    mut attempt: impl FnMut(f64) -> Option<T>,
) -> Option<(f64, T)> {
    (shifts.into_iter()).find_map(|shift| Some((shift, attempt(shift)?)))
}

impl Symmetric {
    /// The first σ among the `shifts` for which H + σ·`metric` + `fixed` is positive definite, and the factor of
    /// that. The metric and the fixed part are diagonals.
    pub(crate) fn factor_shifted(
        &self,
        shifts: impl IntoIterator<Item = f64>,
        metric: &[f64],
        fixed: Option<&[f64]>,
    ) -> Option<(f64, Factor)> {
        least_that_serves(shifts, |shift| {
            let add = |first: usize, entries: &mut [f64]| {
                add_scaled(entries, shift, &metric[first..]);
                fixed.inspect(|fixed| add_scaled(entries, 1.0, &fixed[first..]));
            };
            self.factor(&add, 0.0)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shift_is_the_first_past_the_least_eigenvalue() {
        // The eigenvalues are −2 and 4.
        let matrix = Symmetric::from_fn(2, |i, j| if i == j { 1.0 } else { 3.0 });
        let shifts = || rising(0.1, |_| 5.0);
        let (shift, factor) = matrix.factor_shifted(shifts(), &[1.0; 2], None).unwrap();
        assert_eq!(shift, 2.5);
        assert!((factor.solve(&[1.0, -1.0])[0] - 2.0).abs() < 1e-12);
        let helped = matrix.factor_shifted(shifts(), &[1.0; 2], Some(&[1.7; 2]));
        assert_eq!(helped.unwrap().0, 0.5);
        assert!(matrix.factor_shifted(shifts(), &[0.0; 2], None).is_none());
    }
}
