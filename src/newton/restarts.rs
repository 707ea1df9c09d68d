//! The other ways that a run tries before it reports a runaway.
//!
//! An asymptote is often the fault of the first steps, which threw a variable onto level ground. So
//! the run goes back and takes other steps. Until one of these detours is below the first result,
//! the run goes on showing that result, so that f is never seen to rise.

use crate::checkpoint::Store;
use crate::point::Iterate;
use crate::report::{Runaway, Stop};

/// A detour must be lower by this share of |f| to count as another result.
const BETTER: f64 = 1e-6;

/// A detour that is still higher is given up after this many iterations, or as many as the first
/// way took.
const LEAST_BUDGET: usize = 300;

/// A variable that has shrunk to this share of its start has gone to 0 as the others ran off.
const VANISHED: f64 = 1e-3;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Way {
    /// From the start, by damped steps on the semidefinite matrix.
    Semidefinite,
    /// From the start, by the cubic safeguard on H.
    Safeguard,
    /// From the runaway's mirror image. A valley that leaves through +∞ often comes back from −∞,
    /// as that of a·e^(−bx) + c does where b passes 0.
    Mirror,
}

const WAYS: [Way; 3] = [Way::Semidefinite, Way::Mirror, Way::Safeguard];

/// The lowest runaway so far.
#[derive(Default)]
pub(crate) struct Detours {
    /// Its point, which is empty before the first, and f there.
    x: Vec<f64>,
    value: f64,
    /// How much lower another result must be.
    margin: f64,
    /// For each variable, 1 or −1 if it runs off and else 0; and the one that runs fastest.
    ways_off: Vec<f64>,
    fastest: usize,
    /// The detours begun, the iterations allowed to each, and the end of the present one's.
    begun: usize,
    budget: usize,
    until: usize,
}

impl Detours {
    /// The runaway and its f, unless a point with this `value` is as low.
    pub(crate) fn lower_than(&self, value: f64) -> Option<(&[f64], f64)> {
        (!self.x.is_empty() && self.value < value).then_some((&self.x, self.value))
    }

    /// Whether a point with this `value` is a better result than the runaway, if there is one.
    pub(super) fn is_improved_by(&self, value: f64) -> bool {
        self.x.is_empty() || value < self.value - self.margin
    }

    /// Whether a run that has ended at `point` is a better result. One that leaves a variable open far
    /// along the runaway's own way has only followed that into rounding, and one that is unbounded has
    /// left the model's domain through a pole.
    pub(super) fn is_beaten_by(&self, point: &Iterate<'_>, stop: &Stop) -> bool {
        let follows = |&i: &usize| {
            self.ways_off
                .get(i)
                .is_some_and(|way| way * (point.x[i] - self.x[i]) > 0.0)
        };
        self.is_improved_by(point.value)
            && (self.x.is_empty() || !matches!(stop, Stop::Unbounded { .. }))
            && !stop.undetermined().iter().any(follows)
    }

    pub(super) fn has_begun(&self) -> bool {
        self.begun > 0
    }

    pub(super) fn is_overdue(&self, iteration: usize, value: f64) -> bool {
        iteration >= self.until && !self.is_improved_by(value)
    }

    /// Keeps a run that has ended at `x`, if it is the lowest runaway.
    pub(super) fn keep(&mut self, point: &Iterate<'_>, stop: &Stop) {
        let (x, value) = (&point.x, point.value);
        if let Stop::Plateau {
            index, runaways, ..
        } = stop
            && (self.x.is_empty() || value < self.value)
        {
            (self.x, self.value, self.fastest) = (x.to_vec(), value, *index);
            self.margin = BETTER
                * value
                    .abs()
                    .max(f64::EPSILON * point.start_value.abs().min(1.0));
            self.ways_off = vec![0.0; x.len()];
            for runaway in runaways {
                self.ways_off[runaway.index] = if runaway.rises { 1.0 } else { -1.0 };
            }
        }
    }

    /// The next of at most so many `ways`, and where it starts.
    pub(super) fn next(
        &mut self,
        ways: usize,
        origin: &[f64],
        iteration: usize,
    ) -> Option<(Way, Vec<f64>)> {
        let way = *WAYS.get(self.begun).filter(|_| self.begun < ways)?;
        if self.begun == 0 {
            self.budget = iteration.max(LEAST_BUDGET);
        }
        (self.begun, self.until) = (self.begun + 1, iteration.saturating_add(self.budget));
        let mirrored = |(i, &x): (usize, &f64)| {
            let length = if origin[i] == 0.0 {
                1.0
            } else {
                origin[i].abs()
            };
            let is_extreme = self.ways_off[i] != 0.0 || x.abs() < VANISHED * length;
            if is_extreme { length.copysign(-x) } else { x }
        };
        let start = match way {
            Way::Mirror => self.x.iter().enumerate().map(mirrored).collect(),
            _ => origin.to_vec(),
        };
        Some((way, start))
    }

    /// The runaway's point and ending.
    pub(super) fn take(&mut self) -> (Vec<f64>, Stop) {
        let running = self
            .ways_off
            .iter()
            .enumerate()
            .filter(|(_, way)| **way != 0.0);
        let runaways = running
            .map(|(index, &way)| Runaway {
                index,
                rises: way > 0.0,
            })
            .collect();
        let (index, x) = (self.fastest, std::mem::take(&mut self.x));
        let at = x[index];
        (
            x,
            Stop::Plateau {
                index,
                at,
                runaways,
            },
        )
    }

    pub(super) fn persist(&mut self, size: usize, store: &mut Store) {
        store.added_later("detour.x", |store| {
            store.numbers("detour.x", &mut self.x);
            store.number("detour.value", &mut self.value);
            store.number("detour.margin", &mut self.margin);
            store.numbers("detour.ways_off", &mut self.ways_off);
            store.count("detour.fastest", &mut self.fastest);
            store.count("detour.begun", &mut self.begun);
            store.count("detour.budget", &mut self.budget);
            store.count("detour.until", &mut self.until);
        });
        let is_whole = [self.x.len(), self.ways_off.len()] == [size; 2] && self.fastest < size;
        store.require("detour.x", self.x.is_empty() || is_whole);
    }
}
