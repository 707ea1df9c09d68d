//! Fletcher and Leyffer's filter: a step must lower the violation θ or the barrier function φ, against
//! the last point and against some earlier ones. The constants are Wächter and Biegler's.

use crate::checkpoint::Store;

/// The share of θ by which θ or φ must fall, and the share of the promised fall of φ.
const MARGINS: [f64; 2] = [1e-5, 1e-8];
const ARMIJO: f64 = 1e-8;

/// θ may rise to this many times its start, and is small below the inverse.
const RANGE: f64 = 1e4;

/// A step aims at φ if its slope, to the first of these powers, outweighs θ to the second.
const POWERS: [f64; 2] = [2.3, 1.1];

/// A search ends at this share of the shortest step that could pass.
const SAFETY: f64 = 0.05;

/// θ and φ.
pub(super) type Measures = [f64; 2];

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
            violation.powf(POWERS[1]) / (-slope).powf(POWERS[0])
        } else {
            f64::INFINITY
        }
    }

    pub(super) fn shortest_step(&self, violation: f64, slope: f64) -> f64 {
        let for_value = if slope < 0.0 {
            MARGINS[1] * violation / -slope
        } else {
            1.0
        };
        (SAFETY
            * MARGINS[0]
                .min(for_value)
                .min(self.switching_length(violation, slope)))
        .max(f64::EPSILON)
    }

    /// Whether a step of this `length` may go `from` one point `to` another. If so, the filter takes it in.
    pub(super) fn admits(&mut self, from: Measures, to: Measures, length: f64, slope: f64) -> bool {
        let rounding = 10.0 * f64::EPSILON * from[1].abs();
        let beats = |corner: &Measures| to[0] <= corner[0] || to[1] <= corner[1] + rounding;
        if !(to[0] <= RANGE * self.unit
            && to[1].is_finite()
            && self.corners.as_chunks().0.iter().all(beats))
        {
            return false;
        } else if length > self.switching_length(from[0], slope) {
            return to[1] - from[1] <= ARMIJO * length * slope + rounding;
        }
        let corner = [(1.0 - MARGINS[0]) * from[0], from[1] - MARGINS[1] * from[0]];
        beats(&corner)
            .then(|| self.corners.extend(corner))
            .is_some()
    }

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.number("interior.filter_unit", &mut self.unit);
        store.numbers("interior.filter", &mut self.corners);
    }
}
