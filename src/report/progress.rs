//! The progress line of a long run.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::trace::Trace;
use crate::runtime::workers::can_start_threads;

/// Seconds between changes of the text, and before the first: a short run shows nothing.
const INTERVAL: f64 = 0.1;

pub(crate) struct Progress {
    bar: ProgressBar,
    shown_at: f64,
    /// Whether a thread may keep the line moving during a long iteration.
    may_tick: bool,
}

impl Progress {
    /// A line that counts in this `unit`. `None` unless standard error is a terminal.
    pub(crate) fn start(unit: &str, may_tick: bool) -> Option<Self> {
        let template = format!("{{spinner}} {{elapsed:>3}}  {unit} {{human_pos}}  {{msg}}");
        let style = ProgressStyle::with_template(&template).ok()?;
        let bar = ProgressBar::new_spinner()
            .with_style(style)
            .with_finish(ProgressFinish::AndClear);
        (!bar.is_hidden()).then_some(Self {
            bar,
            shown_at: 0.0,
            may_tick,
        })
    }

    /// Shows a `count` and a `message`, if the line is due for a change after so many `seconds`.
    pub(crate) fn update(&mut self, seconds: f64, count: usize, message: impl FnOnce() -> String) {
        if seconds < self.shown_at + INTERVAL {
            return;
        }
        if self.shown_at == 0.0 && self.may_tick && can_start_threads() {
            self.bar
                .enable_steady_tick(Duration::from_secs_f64(INTERVAL));
        }
        self.shown_at = seconds;
        self.bar.set_position(count as u64);
        self.bar.set_message(message());
    }

    /// Shows the last iteration of a run.
    pub(crate) fn show(&mut self, trace: &Trace, violation: impl FnOnce() -> Option<f64>) {
        let Some(last) = trace.records().last() else {
            return;
        };
        self.update(last.seconds, last.iteration, || {
            let decrement = if last.decrement.is_nan() {
                String::new()
            } else {
                format!("  δ {:.1e}", last.decrement)
            };
            let violation = violation().map_or(String::new(), |violation| {
                format!("  violation {violation:.1e}")
            });
            format!("{}  f {:.11e}{decrement}{violation}", last.kind, last.value)
        });
    }
}
