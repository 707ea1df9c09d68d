//! When a run asks for a verdict, and what it does with one.

use super::run::{Ending, Run, SMALL, end_on};
use super::watchdog::look_ahead;
use crate::oracle::{Basis, Matrix, Structure};
use crate::step::{NewtonSystem, Step};
use crate::verdict::{self, Check, Verdict};

/// Steps that raise f on their way must end below this share of it.
const WORTH_A_LEAP: f64 = 0.5;

/// On a wall, f falls to this share of itself within so many iterations.
const STEEP_FALL: (f64, usize) = (0.25, 8);

impl<'a> Run<'a> {
    pub(super) fn looks_finished(&self, basis: &Basis, system: &NewtonSystem) -> bool {
        let is_small =
            |decrement: f64| 0.5 * decrement.powi(2) <= self.monitor.small_gap(&self.point);
        matches!(basis, Basis::Full)
            && system.matrix == Matrix::Hessian
            && system.newton().is_some_and(|step| is_small(step.decrement))
    }

    fn check(&mut self) -> Check<'_, 'a> {
        let (seed, adaptive) = (self.settings.seed, self.settings.step.is_adaptive());
        Check::new(
            &mut self.point,
            &mut self.monitor,
            seed,
            self.iterations,
            adaptive,
        )
    }

    /// Checks for convergence, with the `full` model if there is one. Returns whether x moved.
    pub(super) fn check_and_move(&mut self, full: Option<&NewtonSystem>) -> Result<bool, Ending> {
        let budget = self.iterations as f64;
        let verdict = self.check().run(full, budget)?;
        self.monitor.postpone(self.iterations);
        self.monitor.check_due = verdict.again;
        self.follow(verdict)
    }

    pub(super) fn review_is_due(&self, basis: &Basis, system: &NewtonSystem) -> bool {
        self.monitor.full_iterations >= self.monitor.next_review
            && matches!(basis, Basis::Full)
            && system.matrix == Matrix::Hessian
            && self.settings.step == Step::default()
            && !self.is_descending_a_wall()
    }

    /// A run that is long only because f started high does not crawl. Seen from a wall, every valley is
    /// lower, however far it throws the variables that have no part in the wall.
    fn is_descending_a_wall(&self) -> bool {
        let earlier = self.trace.records().iter().rev().nth(STEEP_FALL.1);
        let value = self.point.value;
        earlier.is_some_and(|earlier| value > 0.0 && value < STEEP_FALL.0 * earlier.value)
    }

    /// Looks ahead of a long run, or follows the valley that it is in, at a share of its cost. Returns whether x moved.
    pub(super) fn review(&mut self, system: &NewtonSystem) -> Result<bool, Ending> {
        let models = self.monitor.full_iterations / 4;
        let (value, formed) = (self.point.value, self.point.evaluations.models);
        let is_fit = self.point.oracle.structure() == Structure::Residuals;
        let verdict = if is_fit && value > 0.0 && look_ahead(&mut self.point, WORTH_A_LEAP * value)?
        {
            Verdict {
                moved: true,
                ..Verdict::default()
            }
        } else {
            self.check().review(system, models)?
        };
        let moved = self.follow(verdict)?;
        // Where models are dear, each of them should gain what an iteration would have.
        let spent =
            (self.point.evaluations.models - formed) * usize::from(self.point.x.len() > SMALL);
        self.monitor
            .reviewed(value - self.point.value > 0.5 * self.expected * spent as f64);
        Ok(moved)
    }

    /// Does what a check has decided. Returns whether x moved.
    pub(super) fn follow(&mut self, verdict: Verdict) -> Result<bool, Ending> {
        if verdict.moved {
            self.move_to_trial()?;
            self.count_iteration();
        }
        end_on(verdict.stop)?;
        if verdict.moved {
            end_on(verdict::unbounded(&mut self.point)?)?;
        }
        Ok(verdict.moved)
    }
}
