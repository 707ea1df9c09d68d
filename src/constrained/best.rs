//! The best point of a run under constraints, whose iterates need lower neither f nor the violation.

use crate::checkpoint::Store;
use crate::point::Iterate;

/// A smaller violation counts as none.
const FEASIBLE: f64 = 1e-9;

/// The feasible point of least f, or until there is one, the point of least violation.
pub(super) struct BestCompromise {
    pub(super) x: Vec<f64>,
    pub(super) value: f64,
    pub(super) violation: f64,
}

impl BestCompromise {
    /// Any point is better.
    pub(super) fn new(x: &[f64]) -> Self {
        Self {
            x: x.to_vec(),
            value: f64::INFINITY,
            violation: f64::INFINITY,
        }
    }

    pub(super) fn note(&mut self, point: &Iterate<'_>, violation: f64) {
        if (violation.max(FEASIBLE), point.value) < (self.violation.max(FEASIBLE), self.value) {
            self.x.clone_from(&point.x);
            (self.value, self.violation) = (point.value, violation);
        }
    }

    pub(super) fn is_feasible(&self) -> bool {
        self.violation <= FEASIBLE && self.value.is_finite()
    }

    /// Whether it is lower than another point, and no less feasible.
    pub(super) fn dominates(&self, value: f64, violation: f64) -> bool {
        self.value < value && self.violation <= violation.max(FEASIBLE)
    }

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.vector("constraints.closest", &mut self.x);
        store.number("constraints.least_violation", &mut self.violation);
        store.added_later("constraints.closest_value", |store| {
            store.number("constraints.closest_value", &mut self.value)
        });
    }
}
