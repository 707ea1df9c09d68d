//! Long moves for a run that crawls along a narrow, curved valley.
//!
//! A fit first tries the `watchdog`. Failing that, the run follows the profile of f along the valley.

use super::run::Run;
use super::watchdog::look_ahead;
use crate::error::Abort;
use crate::oracle::Structure;
use crate::step::{NewtonSystem, Safeguards};
use crate::verdict::Verdict;

/// A search may form one model for so many full iterations of the run.
const ITERATIONS_PER_MODEL: usize = 4;

/// It has paid if each of its models gained this share of what the last step expected.
const PAYING_SHARE: f64 = 0.5;

/// Watchdog steps raise f on their way, and count only if they end below this share of it.
const WATCHDOG_GOAL: f64 = 0.5;

/// A run does not crawl while f falls to this share of itself within the iterations below.
const STEEP_FALL: f64 = 0.25;
const STEEP_FALL_ITERATIONS: usize = 8;

impl Run<'_> {
    /// `system` has the full Hessian. `None` if the run goes on from where it is.
    pub(super) fn search_valley_if_due(
        &mut self,
        system: &NewtonSystem,
    ) -> Result<Option<Verdict>, Abort> {
        let Some(full_iterations) = self.learnt.valleys.due() else {
            return Ok(None);
        };
        if self.settings.step.safeguards() != Safeguards::All || self.falls_steeply() {
            return Ok(None);
        }
        let (value, models) = (self.point.value, self.point.evaluations.models);
        let is_fit = self.point.oracle.structure() == Structure::Residuals && value > 0.0;
        let verdict = if is_fit && look_ahead(&mut self.point, WATCHDOG_GOAL * value)? {
            Some(Verdict::Move)
        } else {
            (self.check()).descend_valley(system, full_iterations / ITERATIONS_PER_MODEL)?
        };
        // In a small problem models cost next to nothing, and any gain pays.
        let spent =
            (self.point.evaluations.models - models) * usize::from(!self.has_few_variables());
        let moves = verdict.as_ref().is_some_and(Verdict::moves);
        let gain = if moves {
            value - self.point.tried_value()
        } else {
            0.0
        };
        (self.learnt.valleys).postpone(gain > PAYING_SHARE * self.linear_decrease * spent as f64);
        Ok(verdict)
    }

    /// A run that is long only because f started high does not crawl. From high up every valley is lower,
    /// however far it throws the variables that have no part in that height.
    fn falls_steeply(&self) -> bool {
        let earlier = self.trace.records().iter().rev().nth(STEEP_FALL_ITERATIONS);
        let value = self.point.value;
        earlier.is_some_and(|earlier| value > 0.0 && value < STEEP_FALL * earlier.value)
    }
}
