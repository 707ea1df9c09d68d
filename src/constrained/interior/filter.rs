//! Fletcher and Leyffer's filter: a step must lower the violation θ or the barrier function φ, against
//! the last point and against some earlier ones. The constants are Wächter and Biegler's.

use crate::checkpoint::Store;

/// A step must lower θ by the first share of θ, or φ by the second. One that aims at φ must gain the third of its promise.
const VIOLATION_MARGIN: f64 = 1e-5;
const VALUE_MARGIN: f64 = 1e-8;
const ARMIJO: f64 = 1e-8;

/// θ may rise to this many times its start, and is small below the inverse. A step may raise φ by as much.
const RANGE: f64 = 1e4;

/// A step aims at φ if its slope, to the first of these powers, outweighs θ to the second.
const SLOPE_POWER: f64 = 2.3;
const VIOLATION_POWER: f64 = 1.1;

/// A search ends at this share of the shortest step that could pass.
const SAFETY: f64 = 0.05;

/// θ and φ.
#[derive(Clone, Copy)]
pub(super) struct Measures {
    pub(super) violation: f64,
    pub(super) value: f64,
}

#[derive(Default)]
pub(super) struct Filter {
    /// θ at the start, or 1.
    unit: f64,
    /// Pairs that no later point may be worse than in both.
    corners: Vec<f64>,
}

impl Filter {
    pub(super) fn new(violation: f64) -> Self {
        Self {
            unit: violation.max(1.0),
            corners: Vec::new(),
        }
    }

    pub(super) fn clear(&mut self) {
        self.corners.clear();
    }

    /// The length past which a step with this `slope` of φ aims at φ alone.
    fn switching_length(&self, violation: f64, slope: f64) -> f64 {
        if slope < 0.0 && violation <= self.unit / RANGE {
            violation.powf(VIOLATION_POWER) / (-slope).powf(SLOPE_POWER)
        } else {
            f64::INFINITY
        }
    }

    pub(super) fn shortest_step(&self, violation: f64, slope: f64) -> f64 {
        let for_value = if slope < 0.0 {
            VALUE_MARGIN * violation / -slope
        } else {
            1.0
        };
        (SAFETY
            * VIOLATION_MARGIN
                .min(for_value)
                .min(self.switching_length(violation, slope)))
        .max(f64::EPSILON)
    }

    /// Whether a step of this `length` may go `from` one point `to` another. If so, the filter takes it in.
    pub(super) fn admits(&mut self, from: Measures, to: Measures, length: f64, slope: f64) -> bool {
        let rounding = 10.0 * f64::EPSILON * from.value.abs();
        let beats =
            |corner: &[f64; 2]| to.violation <= corner[0] || to.value <= corner[1] + rounding;
        if !(to.violation <= RANGE * self.unit
            && to.value.is_finite()
            && to.value - from.value <= RANGE * from.value.abs().max(10.0)
            && self.corners.as_chunks().0.iter().all(beats))
        {
            return false;
        } else if length > self.switching_length(from.violation, slope) {
            return to.value - from.value <= ARMIJO * length * slope + rounding;
        }
        let corner = [
            (1.0 - VIOLATION_MARGIN) * from.violation,
            from.value - VALUE_MARGIN * from.violation,
        ];
        beats(&corner)
            .then(|| self.corners.extend(corner))
            .is_some()
    }

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.number("interior.filter_unit", &mut self.unit);
        store.numbers("interior.filter", &mut self.corners);
    }
}
