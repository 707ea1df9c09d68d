//! Decides when the steps look finished enough for a check in the full space.

use super::point::Point;

pub(super) struct Monitor {
    pub(super) tolerance: f64,
    /// The iterations that together see about the whole space.
    window: usize,
    /// In the current window: iterations, expected decrease, achieved decrease.
    seen: usize,
    expected: f64,
    achieved: f64,
    /// The first iteration at which another check may be made.
    pub(super) next_check: usize,
    pub(super) check_due: bool,
    /// Whether the last window lowered f no further.
    pub(super) stuck: bool,
    /// The checks in a row that found the run stuck.
    pub(super) stalls: usize,
    /// The rounding error of f, as last measured, and the |f| at which it was.
    measured_noise: (f64, f64),
    /// The variable that the checks' steps keep moving, the first of those steps, and
    /// how many there have been.
    pub(super) runaway: (usize, f64, usize),
}

impl Monitor {
    pub(super) fn new(tolerance: f64, window: usize) -> Self {
        Self {
            tolerance,
            window,
            seen: 0,
            expected: 0.0,
            achieved: 0.0,
            next_check: 0,
            check_due: false,
            stuck: false,
            stalls: 0,
            measured_noise: (0.0, 0.0),
            runaway: (0, 0.0, 0),
        }
    }

    /// The rounding error to allow in a value of f.
    pub(super) fn noise(&self, value: f64) -> f64 {
        let (noise, at) = self.measured_noise;
        let measured = if value.abs() < at {
            noise * (value.abs() / at)
        } else {
            noise
        };
        measured.max(4.0 * f64::EPSILON * value.abs())
    }

    pub(super) fn set_noise(&mut self, noise: f64, value: f64) {
        self.measured_noise = (noise, value.abs());
    }

    /// The gap that the tolerance allows. Measuring against the decrease too keeps a
    /// large constant in f from loosening it.
    pub(super) fn allowed_gap(&self, point: &Point<'_>) -> f64 {
        self.tolerance * point.value.abs().min(point.decrease())
    }

    /// A gap so small against the decrease that the minimum may be 0, which no
    /// relative test on f can reach.
    pub(super) fn vanishing_gap(&self, point: &Point<'_>) -> f64 {
        self.tolerance * self.tolerance * point.decrease()
    }

    /// The gap below which a check is worth its cost.
    pub(super) fn small_gap(&self, point: &Point<'_>) -> f64 {
        self.allowed_gap(point)
            .max(self.vanishing_gap(point))
            .max(self.noise(point.value))
    }

    /// Takes in an iteration. One in the full space is a window of its own.
    pub(super) fn observe(
        &mut self,
        point: &Point<'_>,
        iteration: usize,
        full: bool,
        expected: f64,
        achieved: f64,
    ) {
        if full {
            (self.seen, self.expected, self.achieved) = (self.window, expected, achieved);
        } else {
            (self.seen, self.expected, self.achieved) = (
                self.seen + 1,
                self.expected + expected,
                self.achieved + achieved,
            );
        }
        if self.seen >= self.window {
            let small = 0.5 * self.expected <= self.small_gap(point);
            self.stuck = small && self.achieved <= 0.0;
            self.check_due = small && (full || iteration >= self.next_check);
            (self.seen, self.expected, self.achieved) = (0, 0.0, 0.0);
        }
    }

    /// Notes a check that did not end the run. The wait grows with the run, so that
    /// checks stay a small part of it.
    pub(super) fn postpone(&mut self, iteration: usize) {
        self.check_due = false;
        self.next_check = iteration + iteration / 8;
    }

    #[cfg(feature = "checkpoint")]
    pub(super) fn persist(&mut self, store: &mut crate::checkpoint::Store) {
        store.count("monitor.seen", &mut self.seen);
        store.number("monitor.expected", &mut self.expected);
        store.number("monitor.achieved", &mut self.achieved);
        store.count("monitor.next_check", &mut self.next_check);
        store.flag("monitor.check_due", &mut self.check_due);
        store.flag("monitor.stuck", &mut self.stuck);
        store.count("monitor.stalls", &mut self.stalls);
        store.number("monitor.noise", &mut self.measured_noise.0);
        store.number("monitor.noise_at", &mut self.measured_noise.1);
        store.count("monitor.runaway_index", &mut self.runaway.0);
        store.number("monitor.runaway_step", &mut self.runaway.1);
        store.count("monitor.runaway_count", &mut self.runaway.2);
    }
}
