//! The rounding error of f. `verdict/noise.rs` measures it; until then it is taken to be the least possible.

use crate::checkpoint::Store;

/// The relative error of a number that has been through a few operations.
pub(crate) const FEW_ROUNDINGS: f64 = 4.0 * f64::EPSILON;

/// A long sum has up to this many times as much, even where nothing cancels.
const LONG_SUM: f64 = 8.0;

/// The largest relative rise of f that rounding excuses in a step.
const MOST_RISE: f64 = 64.0 * f64::EPSILON;

/// The least rounding error that an f of this `value` can have.
pub(crate) fn least(value: f64) -> f64 {
    (FEW_ROUNDINGS * value.abs()).max(f64::MIN_POSITIVE)
}

/// The most that f may rise in a step whose effect is lost in its `noise`.
pub(crate) fn allowed_rise(value: f64, noise: f64) -> f64 {
    noise.min(MOST_RISE * value.abs())
}

/// The last measurement of the noise in f.
#[derive(Default)]
pub(crate) struct Noise {
    measured: f64,
    /// |f| where it was measured.
    size: f64,
    /// Whether f has a slope that its derivatives lack, as it does with an adaptive solver inside.
    pub(crate) exceeds_rounding: bool,
}

impl Noise {
    /// The error to allow in a `value` of f. It shrinks in proportion as |f| does.
    pub(crate) fn at(&self, value: f64) -> f64 {
        let measured = if value.abs() < self.size {
            self.measured * (value.abs() / self.size)
        } else {
            self.measured
        };
        measured.max(least(value))
    }

    /// The part of that which only cancellation within f can explain.
    pub(crate) fn cancellation(&self, value: f64) -> f64 {
        (self.at(value) - LONG_SUM * least(value)).max(0.0)
    }

    pub(crate) fn set(&mut self, noise: f64, value: f64) {
        (self.measured, self.size) = (noise, value.abs());
    }

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.number("monitor.noise", &mut self.measured);
        store.number("monitor.noise_at", &mut self.size);
        store.added_later("monitor.is_noisy", |store| {
            store.flag("monitor.is_noisy", &mut self.exceeds_rounding)
        });
    }
}
