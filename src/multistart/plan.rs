//! What all the runs of a search share: the box, the clock and their settings.

use std::time::Duration;

use super::report::SearchStop;
use crate::error::Error;
use crate::options::Settings;
use crate::point::Bounds;
use crate::runtime::deadline::{Deadline, Instant, is_raised};

/// The share of a time limit in which runs are started. The rest is for the checks of their minima.
const SEARCH_SHARE: f64 = 0.9;

/// A run that has not come to rest after so many iterations, and the multiple below of d, goes on only if it is among the best.
const DESCENT_ITERATIONS: usize = 1000;
const DESCENT_ITERATIONS_PER_VARIABLE: usize = 2;

pub(super) struct SearchPlan {
    pub(super) settings: Settings,
    pub(super) bounds: Bounds,
    pub(super) clock: Instant,
    /// It ends the starts, and not the checks.
    pub(super) deadline: Deadline,
}

impl SearchPlan {
    pub(super) fn new(lower: &[f64], upper: &[f64], settings: Settings) -> Result<Self, Error> {
        let mut bounds = Bounds {
            lower: lower.to_vec(),
            upper: upper.to_vec(),
        };
        let size = lower.len().max(upper.len());
        if size == 0 {
            return Err(Error::option(
                "number of variables",
                0,
                "at least 1; give the box a lower and an upper end for each",
            ));
        } else if lower.len() != upper.len() {
            return Err(Error::option(
                "number of upper ends",
                upper.len(),
                format!("{}, as that of the lower ones", lower.len()),
            ));
        }
        bounds.check(size)?;
        settings.check(&vec![0.0; size])?;
        settings.refuse_checkpoint("`multistart`")?;
        if settings.max_starts == 0 {
            return Err(Error::option("budget of starts", 0, "at least 1"));
        }
        if let Some(own) = &settings.bounds {
            for i in 0..size {
                (bounds.lower[i], bounds.upper[i]) =
                    (lower[i].max(own.lower[i]), upper[i].min(own.upper[i]));
                if bounds.lower[i] > bounds.upper[i] {
                    return Err(Error::option(
                        format!("range of variable {i}"),
                        format!("[{:e}, {:e}]", lower[i], upper[i]),
                        format!(
                            "one that meets its bounds in the options, [{:e}, {:e}]",
                            own.lower[i], own.upper[i]
                        ),
                    ));
                }
            }
        }
        if let Some(i) = (0..size).find(|&i| !(bounds.upper[i] - bounds.lower[i]).is_finite()) {
            return Err(Error::option(
                format!("range of variable {i}"),
                format!("[{:e}, {:e}]", bounds.lower[i], bounds.upper[i]),
                "finite, since starts cannot be spread over an open box; give the range in which you expect the minimum",
            ));
        }
        let (clock, limit) = (Instant::now(), search_time(&settings));
        Ok(Self {
            deadline: Deadline::new(clock, limit, settings.stop_flag.clone()),
            settings,
            bounds,
            clock,
        })
    }

    fn settings_until(&self, limit: Option<Duration>) -> Settings {
        Settings {
            bounds: Some(self.bounds.clone()),
            time_limit: limit.map(|limit| limit.saturating_sub(self.clock.elapsed())),
            target: f64::NEG_INFINITY,
            warm_start: None,
            progress: false,
            ..self.settings.clone()
        }
    }

    /// Those of a run from a start.
    pub(super) fn for_descent(&self) -> Settings {
        let (size, mut settings) = (
            self.bounds.lower.len(),
            self.settings_until(search_time(&self.settings)),
        );
        if settings.may_be_full() {
            settings
                .max_iterations
                .get_or_insert(DESCENT_ITERATIONS + DESCENT_ITERATIONS_PER_VARIABLE * size);
        }
        settings
    }

    /// Those of a run that checks where another has come to rest.
    pub(super) fn for_check(&self) -> Settings {
        self.settings_until(self.settings.time_limit)
    }

    /// Why the deadline has come.
    pub(super) fn interruption(&self) -> SearchStop {
        match self.settings.time_limit {
            Some(_) if !is_raised(self.settings.stop_flag.as_deref()) => SearchStop::TimeLimit,
            _ => SearchStop::Cancelled,
        }
    }
}

fn search_time(settings: &Settings) -> Option<Duration> {
    settings.time_limit.map(|limit| limit.mul_f64(SEARCH_SHARE))
}
