//! Decides when the steps look finished enough for a check, and keeps what one check passes on to the next.

use super::decay::Decay;
use super::outcome::Verdict;
use super::tolerance::Tolerance;
use crate::checkpoint::Store;
use crate::point::Iterate;
use crate::report::StepKind;
use crate::step::NewtonSystem;

/// The small steps in a row that call for a check under `Auto`. One could be chance.
const AUTO_WINDOW: usize = 2;

/// A random sketch needs d/τ of them, and at least so many.
const LEAST_RANDOM_WINDOW: usize = 3;

/// After a check that does not end the run, thin steps go on for this part of the iterations so far.
const WAIT_PART: usize = 8;

/// Some iterations that together see about the whole space. One in the full space is a window of its own.
#[derive(Default)]
struct StepWindow {
    iterations: usize,
    /// Their decrease −gᵀh to first order, and that of f.
    linear_decrease: f64,
    achieved: f64,
}

pub(crate) struct Monitor {
    pub(crate) tolerance: Tolerance,
    window: StepWindow,
    window_length: usize,
    is_check_due: bool,
    /// The first iteration at which thin steps may call for another check.
    next_check: usize,
    /// Whether the last window expected little, and lowered f no further.
    pub(super) is_stuck: bool,
    /// The checks in a row that found the run stuck.
    pub(super) stalls: usize,
    /// The moves that line scans have made.
    pub(super) scan_moves: usize,
    pub(super) decay: Option<Decay>,
}

impl Monitor {
    /// `rank` is that of a random sketch.
    pub(crate) fn new(tolerance: f64, dimension: usize, rank: Option<usize>) -> Self {
        let pass = |rank: usize| dimension.div_ceil(rank).max(LEAST_RANDOM_WINDOW);
        Self {
            tolerance: Tolerance(tolerance),
            window: StepWindow::default(),
            window_length: rank.map_or(AUTO_WINDOW, pass),
            is_check_due: false,
            next_check: 0,
            is_stuck: false,
            stalls: 0,
            scan_moves: 0,
            decay: None,
        }
    }

    pub(crate) fn is_check_due(&self) -> bool {
        self.is_check_due
    }

    /// Whether the full model calls for a check in place of its step.
    pub(crate) fn looks_finished(&self, point: &Iterate<'_>, full: &NewtonSystem) -> bool {
        (full.newton())
            .is_some_and(|step| 0.5 * step.decrement.powi(2) <= self.tolerance.small_gap(point))
    }

    /// Takes in an iteration.
    pub(crate) fn observe(
        &mut self,
        point: &Iterate<'_>,
        iteration: usize,
        kind: StepKind,
        linear_decrease: f64,
        achieved: f64,
    ) {
        let is_full = kind == StepKind::FullSpace;
        if is_full {
            self.window = StepWindow::default();
        }
        self.window.iterations += 1;
        self.window.linear_decrease += linear_decrease;
        self.window.achieved += achieved;
        if is_full || self.window.iterations >= self.window_length {
            let window = std::mem::take(&mut self.window);
            // A Newton step gains half of its first-order decrease.
            let is_small = 0.5 * window.linear_decrease <= self.tolerance.small_gap(point);
            self.is_stuck = is_small && window.achieved <= 0.0;
            self.is_check_due = is_small && (is_full || iteration >= self.next_check);
        }
    }

    /// Plans the next check, after one with this `verdict`. The wait grows with the run, so that checks stay
    /// a small part of it.
    pub(crate) fn schedule(&mut self, iteration: usize, verdict: Option<&Verdict>) {
        self.is_check_due = matches!(verdict, Some(Verdict::MoveAndCheck));
        self.next_check = iteration + iteration / WAIT_PART;
    }

    /// The direction along which f was last seen to level off, if the run is still out along it.
    pub(super) fn decay_direction(&self, point: &Iterate<'_>) -> Option<&[f64]> {
        self.decay.as_ref()?.direction(point)
    }

    pub(crate) fn persist(&mut self, store: &mut Store) {
        store.count("monitor.seen", &mut self.window.iterations);
        store.number("monitor.expected", &mut self.window.linear_decrease);
        store.number("monitor.achieved", &mut self.window.achieved);
        store.count("monitor.next_check", &mut self.next_check);
        store.flag("monitor.check_due", &mut self.is_check_due);
        store.flag("monitor.stuck", &mut self.is_stuck);
        store.count("monitor.stalls", &mut self.stalls);
        store.added_later("monitor.surveys", |store| {
            store.count("monitor.surveys", &mut self.scan_moves)
        });
        Decay::persist(&mut self.decay, store);
    }
}
