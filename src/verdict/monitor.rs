//! Decides when the steps look finished enough for a check in the full space.

use crate::checkpoint::Store;
use crate::options::DEFAULT_TOLERANCE;
use crate::point::Iterate;

/// One small step can be chance. Two that hold the gradient are not, nor a pass of random ones.
const AUTO_WINDOW: usize = 2;
const LEAST_RANDOM_WINDOW: usize = 3;

/// After a check that fails, the next waits for this part of the iterations so far.
const WAIT_PART: usize = 8;

/// Newton's method is done long before this many iterations, unless it crawls along a valley.
const FIRST_REVIEW: usize = 64;

/// The iterations between reviews, while they pay.
const REVIEW_INTERVAL: usize = 8;

/// The relative rounding error of f until it is measured: that of a few operations.
const LEAST_NOISE: f64 = 4.0 * f64::EPSILON;

/// A long sum has up to this many times as much.
const LONG_SUM: f64 = 8.0;

fn least_noise(value: f64) -> f64 {
    (LEAST_NOISE * value.abs()).max(f64::MIN_POSITIVE)
}

/// The way along which f was last seen to fall by less and less, and the point at its end.
pub(super) struct Receding {
    way: Vec<f64>,
    end: Vec<f64>,
    /// Below this f, the way did not lead to where the run is.
    floor: f64,
}

impl Default for Receding {
    fn default() -> Self {
        Self {
            way: Vec::new(),
            end: Vec::new(),
            floor: f64::NEG_INFINITY,
        }
    }
}

impl Receding {
    pub(super) fn note(&mut self, way: &[f64], end: &[f64], value: f64) {
        (self.way, self.end) = (way.to_vec(), end.to_vec());
        // The foot of a wall looks like an asymptote too, but beyond it f falls by more than its own size.
        self.floor = value - value.abs();
    }

    /// The way, unless there is none, x has come back along it, or f has not levelled off after all.
    pub(super) fn way(&self, point: &Iterate<'_>) -> Option<&[f64]> {
        let x = &point.x;
        let is_whole = self.way.len() == x.len() && self.end.len() == x.len();
        // Variables that have more than doubled on it are those that run off.
        let runs =
            |i: &usize| self.way[*i].abs() >= 0.5 * self.end[*i].abs() && self.way[*i] != 0.0;
        // A curved valley may take one of them back, while the rest go on.
        let vote = |i: usize| {
            if (x[i] - self.end[i]) / self.way[i] > -0.125 {
                1
            } else {
                -1
            }
        };
        let stays = || (0..x.len()).filter(runs).map(vote).sum::<i64>() >= 0;
        (is_whole && point.value >= self.floor && stays()).then_some(&self.way)
    }
}

pub(crate) struct Monitor {
    pub(crate) tolerance: f64,
    /// The iterations that together see about the whole space.
    window: usize,
    /// In the current window: iterations, expected decrease, achieved decrease.
    seen: usize,
    expected: f64,
    achieved: f64,
    /// The first iteration at which another check may be made.
    pub(crate) next_check: usize,
    pub(crate) check_due: bool,
    /// Whether the last window lowered f no further.
    pub(crate) stuck: bool,
    /// The checks in a row that found the run stuck.
    pub(crate) stalls: usize,
    /// The rounding error of f, as last measured, and the |f| at which it was.
    measured_noise: (f64, f64),
    /// Whether that was no rounding, but a slope which the derivatives do not have.
    pub(super) is_noisy: bool,
    /// The iterations in the full space so far, and at which the run next has its valley followed.
    pub(crate) full_iterations: usize,
    pub(crate) next_review: usize,
    pub(super) receding: Receding,
    /// The moves that surveys have made.
    pub(crate) surveys: usize,
}

impl Monitor {
    /// `rank` is that of a random sketch.
    pub(crate) fn new(tolerance: f64, dimension: usize, rank: Option<usize>) -> Self {
        let window = rank.map_or(AUTO_WINDOW, |rank| {
            dimension.div_ceil(rank).max(LEAST_RANDOM_WINDOW)
        });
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
            is_noisy: false,
            full_iterations: 0,
            next_review: FIRST_REVIEW,
            receding: Receding::default(),
            surveys: 0,
        }
    }

    /// Forgets the run so far, which goes on from another point.
    pub(crate) fn restart(&mut self) {
        *self = Self {
            window: self.window,

            ..Self::new(self.tolerance, 1, None)
        };
    }

    /// The rounding error to allow in a value of f.
    pub(crate) fn noise(&self, value: f64) -> f64 {
        let (noise, at) = self.measured_noise;
        let measured = if value.abs() < at {
            noise * (value.abs() / at)
        } else {
            noise
        };
        measured.max(least_noise(value))
    }

    pub(crate) fn set_noise(&mut self, noise: f64, value: f64) {
        self.measured_noise = (noise, value.abs());
    }

    /// The gap that the tolerance allows. Measuring against the decrease too keeps a
    /// large constant in f from loosening it.
    pub(crate) fn allowed_gap(&self, point: &Iterate<'_>) -> f64 {
        self.tolerance * point.value.abs().min(point.decrease())
    }

    /// The least fall of f that is worth a step, whatever its rounding error may be. A loose tolerance
    /// does not raise it: that serves only where f follows its model.
    pub(crate) fn least_gain(&self, point: &Iterate<'_>) -> f64 {
        let share = (DEFAULT_TOLERANCE / self.tolerance).min(1.0);
        (share * self.allowed_gap(point)).max(least_noise(point.value))
    }

    /// The rounding error of f beyond that of a long sum.
    pub(crate) fn cancellation(&self, value: f64) -> f64 {
        (self.noise(value) - LONG_SUM * least_noise(value)).max(0.0)
    }

    /// A gap so small against the decrease that the minimum may be 0. It calls for a check, and
    /// decides nothing.
    pub(crate) fn vanishing_gap(&self, point: &Iterate<'_>) -> f64 {
        self.tolerance * self.tolerance * point.decrease()
    }

    /// The gap below which a check is worth its cost.
    pub(crate) fn small_gap(&self, point: &Iterate<'_>) -> f64 {
        self.allowed_gap(point)
            .max(self.vanishing_gap(point))
            .max(self.noise(point.value))
    }

    /// Takes in an iteration. One in the full space is a window of its own.
    pub(crate) fn observe(
        &mut self,
        point: &Iterate<'_>,
        iteration: usize,
        full: bool,
        expected: f64,
        achieved: f64,
    ) {
        if full {
            self.full_iterations += 1;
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
    pub(crate) fn postpone(&mut self, iteration: usize) {
        self.check_due = false;
        self.next_check = iteration + iteration / WAIT_PART;
    }

    /// Notes a review, which `has_paid` for itself or not.
    pub(crate) fn reviewed(&mut self, has_paid: bool) {
        let iteration = self.full_iterations;
        self.next_review = iteration
            + if has_paid {
                REVIEW_INTERVAL
            } else {
                iteration / 2
            };
    }

    pub(crate) fn persist(&mut self, store: &mut Store) {
        store.count("monitor.seen", &mut self.seen);
        store.number("monitor.expected", &mut self.expected);
        store.number("monitor.achieved", &mut self.achieved);
        store.count("monitor.next_check", &mut self.next_check);
        store.flag("monitor.check_due", &mut self.check_due);
        store.flag("monitor.stuck", &mut self.stuck);
        store.count("monitor.stalls", &mut self.stalls);
        store.number("monitor.noise", &mut self.measured_noise.0);
        store.number("monitor.noise_at", &mut self.measured_noise.1);
        store.added_later("monitor.is_noisy", |store| {
            store.flag("monitor.is_noisy", &mut self.is_noisy)
        });
        store.added_later("monitor.next_review", |store| {
            store.count("monitor.next_review", &mut self.next_review);
            store.count("monitor.full_iterations", &mut self.full_iterations);
            store.numbers("monitor.receding", &mut self.receding.way);
            store.numbers("monitor.receded_to", &mut self.receding.end);
            store.count("monitor.surveys", &mut self.surveys);
        });
        store.added_later("monitor.receding_floor", |store| {
            store.number("monitor.receding_floor", &mut self.receding.floor)
        });
    }
}
