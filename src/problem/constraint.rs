//! One constraint, as the user writes it.

/// A function of x with the range that it must lie in, for [`minimize_subject_to`](crate::minimize_subject_to).
///
/// The limits are plain numbers, and must be the same at every x.
#[derive(Clone, Copy, Debug)]
pub struct Constraint<D> {
    pub(crate) value: D,
    pub(crate) lower: f64,
    pub(crate) upper: f64,
}

impl<D> Constraint<D> {
    /// `value` = `target`.
    pub fn equal(value: D, target: f64) -> Self {
        Self::between(value, target, target)
    }

    /// `value` ≥ `lower`.
    pub fn at_least(value: D, lower: f64) -> Self {
        Self::between(value, lower, f64::INFINITY)
    }

    /// `value` ≤ `upper`.
    pub fn at_most(value: D, upper: f64) -> Self {
        Self::between(value, f64::NEG_INFINITY, upper)
    }

    /// `lower` ≤ `value` ≤ `upper`. The ends may be infinite, or equal.
    pub fn between(value: D, lower: f64, upper: f64) -> Self {
        Self {
            value,
            lower,
            upper,
        }
    }
}
