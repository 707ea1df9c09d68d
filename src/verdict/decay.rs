//! Remembers a direction along which f was seen to fall by less and less.
//!
//! Further out along it, rounding hides both the slope and the curvature, and the point would pass for a minimum.

use crate::checkpoint::Store;
use crate::point::Iterate;

/// A variable runs away if the displacement is this share of its value at the end, so that it has doubled.
const DOUBLED: f64 = 0.5;

/// It has turned back once it has undone this share of the displacement.
const TURNED_BACK: f64 = 0.125;

pub(super) struct Decay {
    displacement: Vec<f64>,
    /// The point that it led to.
    end: Vec<f64>,
    /// Below this, f has not levelled off after all.
    least_value: f64,
}

impl Decay {
    /// From a point where f was `value`.
    pub(super) fn new(displacement: &[f64], end: &[f64], value: f64) -> Self {
        Self {
            displacement: displacement.to_vec(),
            end: end.to_vec(),
            // The end of a steep descent looks like an asymptote too, but beyond it f falls by more than its own size.
            least_value: value - value.abs(),
        }
    }

    /// The direction, unless x has come back along it, or f has gone on falling.
    pub(super) fn direction(&self, point: &Iterate<'_>) -> Option<&[f64]> {
        let Self {
            displacement, end, ..
        } = self;
        let x = &point.x;
        let is_whole = displacement.len() == x.len() && end.len() == x.len();
        let runs =
            |&i: &usize| displacement[i].abs() >= DOUBLED * end[i].abs() && displacement[i] != 0.0;
        // A curved valley may take one of them back while the rest go on, so they vote.
        let vote = |i: usize| {
            if (x[i] - end[i]) / displacement[i] > -TURNED_BACK {
                1
            } else {
                -1
            }
        };
        let stays = || (0..x.len()).filter(runs).map(vote).sum::<i64>() >= 0;
        (is_whole && point.value >= self.least_value && stays()).then_some(displacement)
    }

    /// The file has empty lists where there is none.
    pub(super) fn persist(decay: &mut Option<Self>, store: &mut Store) {
        let mut own = decay.take().unwrap_or(Self {
            displacement: Vec::new(),
            end: Vec::new(),
            least_value: f64::NEG_INFINITY,
        });
        store.added_later("monitor.receding", |store| {
            store.numbers("monitor.receding", &mut own.displacement);
            store.numbers("monitor.receded_to", &mut own.end);
        });
        store.added_later("monitor.receding_floor", |store| {
            store.number("monitor.receding_floor", &mut own.least_value)
        });
        *decay = Some(own).filter(|own| !own.displacement.is_empty());
    }
}
