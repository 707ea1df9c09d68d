//! A run under constraints: which method makes the next iteration.
//!
//! The interior method goes first, where the step is the default and full Hessians are affordable. With kinks it works
//! on their epigraphs. The method of multipliers does all else, and takes over where that can confirm no ending.

mod saved;

use std::rc::Rc;

use super::augmented_lagrangian::{AugmentedLagrangian, Closing};
use super::best::BestCompromise;
use super::epigraph::Epigraph;
use super::interior::{Interior, Turn};
use super::restoration::{Restoration, Restored};
use crate::derivatives::MOST_VARIABLES;
use crate::engine::kinks::{KinkedTape, Signs};
use crate::error::{Abort, Error};
use crate::linalg::vector::{largest, max_abs};
use crate::newton::{Run, Subproblem};
use crate::point::Iterate;
use crate::problem::{ConstraintDerivatives, Functions, Probes, excess, is_feasible};
use crate::report::{Solution, StepKind, Stop};
use crate::verdict::{
    fallen_into_rounding, if_credible, plateau_or_unbounded, stalled_by_rounding,
};

/// A constraint lies on its limit within this share of its scale.
const TOUCHING: f64 = 1e-9;

/// An open variable may be a runaway from this many times the size of the start on. The largest few are followed.
const GROWN: f64 = 2.0;
const MOST_SUSPECTS: usize = 4;

/// An x of this many times the size of the start has run off.
const RUN_OFF: f64 = 1e15;

/// The most restorations for the method of multipliers.
const MOST_RESTORATIONS: usize = 3;

enum ConstrainedPhase<'a> {
    Unchosen,
    Interior,
    Epigraph(Box<Epigraph<'a>>),
    Multipliers(Box<AugmentedLagrangian<'a>>),
    Restoration(Box<Restoration<'a>>),
}

pub(crate) struct Constrained<'a> {
    pub(crate) functions: Rc<dyn Functions + 'a>,
    /// The constraints at the run's point, their last multipliers, and at a regular minimum which are active.
    values: Vec<f64>,
    estimates: Vec<f64>,
    active: Option<Vec<bool>>,
    best: BestCompromise,
    phase: ConstrainedPhase<'a>,
    /// The interior method on the user's own problem. Once it has given way, it stays to refine the multipliers.
    interior: Option<Interior<'a>>,
    restorations: usize,
}

impl<'a> Constrained<'a> {
    /// The constraints have these `values` at the start of the `run`.
    pub(crate) fn new(
        functions: Rc<dyn Functions + 'a>,
        run: &Run<'_>,
        values: Vec<f64>,
    ) -> Result<Self, Error> {
        if let Some(index) = values.iter().position(|value| !value.is_finite()) {
            return Err(Error::ConstraintNotFinite {
                index,
                value: values[index],
            });
        }
        Ok(Self {
            functions,
            estimates: vec![0.0; values.len()],
            values,
            active: None,
            best: BestCompromise::new(&run.point.x),
            phase: ConstrainedPhase::Unchosen,
            interior: None,
            restorations: 0,
        })
    }

    pub(crate) fn inner(&mut self) -> Option<&mut Subproblem<'a>> {
        match &mut self.phase {
            ConstrainedPhase::Multipliers(method) => method.inner.as_mut(),
            ConstrainedPhase::Restoration(method) => Some(&mut method.inner),
            _ => None,
        }
    }

    pub(crate) fn violation(&self) -> f64 {
        largest(excess(self.functions.ranges(), &self.values))
    }

    pub(crate) fn is_feasible(&self, run: &Run<'_>) -> Result<bool, Error> {
        is_feasible(
            &run.point,
            &*self.functions,
            (&run.point.x, &self.values),
            None,
        )
    }

    /// After a checkpoint was loaded: a constraint whose value is not the saved one.
    #[allow(dead_code, reason = "only checkpoints use it")]
    pub(crate) fn changed_constraint(&self, run: &Run<'_>) -> Result<Option<usize>, Error> {
        let values = self.functions.constraints(&run.point.x)?;
        let scales =
            Probes::around(&run.point, &run.point.x).row_scales(&*self.functions, &values)?;
        Ok((0..values.len()).find(|&i| {
            (values[i] - self.values[i]).abs() > TOUCHING * scales[i].max(values[i].abs())
        }))
    }

    /// Makes one iteration. Returns its kind, and the ending if it is the last.
    pub(crate) fn iterate(&mut self, run: &mut Run<'_>) -> Result<(StepKind, Option<Stop>), Abort> {
        self.best.note(&run.point, self.violation());
        let (kind, stop) = self.iterate_phase(run)?;
        Ok((
            kind,
            stop.map(|stop| if_credible(stop, &run.point, self.doubt(&run.point))),
        ))
    }

    /// What the misses of the constraints are worth in f. Where x has run off, its rounding could hide a miss of any worth.
    fn doubt(&self, point: &Iterate<'_>) -> f64 {
        let has_run_off = max_abs(&point.x) > RUN_OFF * point.start_size.max(1.0);
        let worth = |((miss, y), value): ((f64, &f64), &f64)| match has_run_off
            && miss > TOUCHING * value.abs().max(1.0)
        {
            true => f64::INFINITY,
            false => miss * y.abs(),
        };
        let misses = excess(self.functions.ranges(), &self.values);
        misses
            .zip(&self.estimates)
            .zip(&self.values)
            .map(worth)
            .sum()
    }

    fn iterate_phase(&mut self, run: &mut Run<'_>) -> Result<(StepKind, Option<Stop>), Abort> {
        Ok(match (&mut self.phase, &mut self.interior) {
            (ConstrainedPhase::Interior, Some(interior)) => {
                let (kind, warm) = (interior.step_kind(), run.settings.warm_start.as_deref());
                let turn = interior.iterate(&mut run.point, run.settings.tolerance, warm)?;
                if let Some(estimate) = interior.estimate() {
                    (self.values, self.estimates) = (estimate.constraints, estimate.multipliers);
                }
                (kind, self.after_interior(run, turn)?)
            }
            (ConstrainedPhase::Epigraph(method), _) => {
                let (kind, turn) = method.iterate(run, &mut self.values)?;
                method.estimates().clone_into(&mut self.estimates);
                (kind, self.after_interior(run, turn)?)
            }
            (ConstrainedPhase::Multipliers(method), _) => {
                let closing = method.iterate(run, &mut self.values)?;
                method.estimates().clone_into(&mut self.estimates);
                let stop = closing.map(|closing| self.after_multipliers(run, closing));
                (StepKind::AugmentedLagrangian, stop.transpose()?.flatten())
            }
            (ConstrainedPhase::Restoration(method), _) => {
                match method.iterate(run, &mut self.values)? {
                    Some(Restored::Yes) => (
                        StepKind::Restoration,
                        self.hand_over(run, Some(vec![0.0; self.values.len()]))?,
                    ),
                    Some(Restored::No(stop)) => (StepKind::Restoration, Some(stop)),
                    None => (StepKind::Restoration, None),
                }
            }
            _ => {
                self.choose(run)?;
                return self.iterate_phase(run);
            }
        })
    }

    fn choose(&mut self, run: &mut Run<'_>) -> Result<(), Error> {
        if !run.settings.allows_interior() {
            return self.hand_over(run, None).map(drop);
        }
        let mut interior = Interior::new(self.functions.clone(), None, &run.point);
        if !interior.looks_kinked(&run.point)? {
            (self.phase, self.interior) = (ConstrainedPhase::Interior, Some(interior));
        } else if let Some(method) = Epigraph::new(&self.functions, run, &run.point.x)? {
            self.phase = ConstrainedPhase::Epigraph(Box::new(method));
        } else {
            self.leave_kinks_in(run, None)?;
        }
        Ok(())
    }

    /// Goes on where the kinks cannot be lifted: by smoothing those that are convex, or as if there were none.
    fn leave_kinks_in(
        &mut self,
        run: &mut Run<'_>,
        estimates: Option<Vec<f64>>,
    ) -> Result<Option<Stop>, Error> {
        if self.has_kinks(run)? {
            return self.hand_over(run, estimates);
        }
        self.go_to(run, run.point.origin.clone())?;
        self.interior = Some(Interior::new(self.functions.clone(), None, &run.point));
        self.phase = ConstrainedPhase::Interior;
        Ok(None)
    }

    /// Whether the recording at the run's point has kinks that can be smoothed.
    fn has_kinks(&self, run: &Run<'_>) -> Result<bool, Error> {
        let record = || KinkedTape::at(&*self.functions, &run.point.x, Signs::Proved);
        Ok(self.functions.finds_kinks() && record()?.shape()[0] > 0)
    }

    fn after_interior(&mut self, run: &mut Run<'_>, turn: Turn) -> Result<Option<Stop>, Error> {
        match (turn, fallen_into_rounding(&run.point)) {
            (Turn::Moved, _) => Ok(None),
            (Turn::Solved(solved), _) => {
                self.active = Some(solved.active);
                Ok(Some(solved.stop))
            }
            (Turn::Ended(stop), _) => Ok(Some(stop)),
            (_, Some(unbounded)) if self.is_feasible(run)? => Ok(Some(unbounded)),
            (Turn::Blocked, _) => self.restore(run),
            (Turn::GaveWay { is_close }, _) => {
                let estimates = is_close.then(|| self.estimates.clone());
                match self.phase {
                    ConstrainedPhase::Epigraph(_) => self.leave_kinks_in(run, estimates),
                    _ => self.hand_over(run, estimates),
                }
            }
        }
    }

    fn after_multipliers(
        &mut self,
        run: &mut Run<'_>,
        closing: Closing,
    ) -> Result<Option<Stop>, Abort> {
        let is_smooth = !self.is_on_kink();
        let mut stop = match (closing, &mut self.interior) {
            // Its multipliers carry the error of x, times the penalty parameter.
            (Closing::Ended(stop), Some(interior)) if stop.converged() && is_smooth => {
                match interior.refine(&mut run.point, &mut self.estimates)? {
                    true => stop,
                    false => stalled_by_rounding(run.settings.tolerance * run.point.value.abs()),
                }
            }
            (Closing::Stuck(stop), _) if self.restorations < MOST_RESTORATIONS => {
                if !self.is_feasible(run)? {
                    return Ok(self.restore(run)?);
                }
                stop
            }
            (Closing::Ended(stop) | Closing::Stuck(stop), _) => stop,
        };
        if let (Stop::Stalled { smooth, .. }, Some(interior)) = (&mut stop, &self.interior) {
            *smooth &= !interior.suspects_kinks;
        }
        Ok(Some(self.runaway(run, &stop)?.unwrap_or(stop)))
    }

    /// The ending in place of a minimum that leaves variables open on their way out. A penalty fits a curved
    /// constraint only nearby, so the check could not follow it to see where f goes.
    fn runaway(&mut self, run: &mut Run<'_>, stop: &Stop) -> Result<Option<Stop>, Abort> {
        let Some(interior) = &mut self.interior else {
            return Ok(None);
        };
        let (x, mut grown) = (run.point.x.clone(), stop.undetermined().to_vec());
        grown.retain(|&i| x[i].abs() > GROWN * run.point.start_size && run.point.inward(i) == 0.0);
        grown.sort_by(|&i, &j| x[j].abs().total_cmp(&x[i].abs()));
        let mut way = vec![0.0; x.len()];
        for &i in grown.iter().take(MOST_SUSPECTS) {
            way[i] = x[i] * f64::from(interior.runs_off(&mut run.point, &self.estimates, i)?);
        }
        Ok(way
            .iter()
            .any(|&way| way != 0.0)
            .then(|| plateau_or_unbounded(&run.point, &way)))
    }

    fn go_to(&mut self, run: &mut Run<'_>, x: Vec<f64>) -> Result<(), Error> {
        self.values = self.functions.constraints(&x)?;
        run.point.evaluate_and_set(&x)
    }

    /// Goes on by the method of multipliers: from here with these `estimates`, or else from the start.
    fn hand_over(
        &mut self,
        run: &mut Run<'_>,
        estimates: Option<Vec<f64>>,
    ) -> Result<Option<Stop>, Error> {
        if estimates.is_none() {
            self.go_to(run, run.point.origin.clone())?;
        }
        self.interior.take_if(|interior| !interior.has_begun());
        let is_smooth = self
            .interior
            .as_ref()
            .is_some_and(|interior| !interior.suspects_kinks);
        let has_kinks = !is_smooth && self.has_kinks(run)?;
        let method = AugmentedLagrangian::new(self.functions.clone(), has_kinks, estimates);
        self.phase = ConstrainedPhase::Multipliers(Box::new(method));
        Ok(None)
    }

    /// Goes on to minimize the violation alone, from where it was least.
    fn restore(&mut self, run: &mut Run<'_>) -> Result<Option<Stop>, Error> {
        if self.best.violation < self.violation() {
            self.go_to(run, self.best.x.clone())?;
        }
        self.phase =
            ConstrainedPhase::Restoration(Box::new(Restoration::new(self.functions.clone(), run)?));
        self.restorations += 1;
        Ok(None)
    }

    /// Goes back to an earlier point, if that was better than the one where the run has come to this `stop`.
    pub(crate) fn return_to_best(&mut self, run: &mut Run<'_>, stop: &Stop) -> Result<(), Error> {
        let is_worse = match stop {
            // A method that starts afresh may fail far from where the one before it had got.
            Stop::Stalled { .. } | Stop::Diverged { .. } if self.best.is_feasible() => {
                !(run.point.value <= self.best.value && self.is_feasible(run)?)
            }
            Stop::Stalled { .. }
            | Stop::IterationLimit { .. }
            | Stop::TimeLimit { .. }
            | Stop::Cancelled => self.best.dominates(run.point.value, self.violation()),
            _ => false,
        };
        if is_worse {
            self.go_to(run, self.best.x.clone())?;
        }
        Ok(())
    }

    fn is_on_kink(&self) -> bool {
        match &self.phase {
            ConstrainedPhase::Epigraph(method) => method.is_on_kink,
            ConstrainedPhase::Multipliers(method) => method.is_on_kink,
            _ => false,
        }
    }

    /// ∇f + Jᵀy at the minimum.
    pub(crate) fn slopes(&mut self, point: &mut Iterate<'_>) -> Result<Vec<f64>, Abort> {
        match (&mut self.phase, &mut self.interior) {
            (ConstrainedPhase::Epigraph(method), _) => method.slopes(),
            (ConstrainedPhase::Multipliers(method), interior)
                if method.is_on_kink || interior.is_none() =>
            {
                method.slopes(point)
            }
            (_, Some(interior)) => interior.slopes_at(point, &self.estimates),
            (_, None) => point.oracle.gradient(),
        }
    }

    /// Adds what the `solution` says of the constraints. Its x is the point of the `run`.
    pub(crate) fn describe(&mut self, run: &Run<'_>, solution: &mut Solution) -> Result<(), Error> {
        solution.is_on_kink = self.is_on_kink();
        (solution.multipliers, solution.violation) = (self.estimates.clone(), self.violation());
        solution.active = self
            .active
            .clone()
            .unwrap_or(vec![false; self.values.len()]);
        if matches!(solution.stop, Stop::Failed(_)) {
            return Ok(());
        }
        // The interior method has these only as scaled.
        self.values = self.functions.constraints(&solution.x)?;
        solution.violation = self.violation();
        if self.active.is_none() {
            let scales = Probes::around(&run.point, &solution.x)
                .row_scales(&*self.functions, &self.values)?;
            let ranges = self.functions.ranges();
            let room =
                |i: usize| (self.values[i] - ranges.lower[i]).min(ranges.upper[i] - self.values[i]);
            let is_held = |i: usize| solution.stop.converged() && self.estimates[i] != 0.0;
            solution.active = (0..scales.len())
                .map(|i| room(i) <= TOUCHING * scales[i] || is_held(i))
                .collect();
        }
        let has_error_bars = solution.converged() || matches!(solution.stop, Stop::Plateau { .. });
        if has_error_bars && solution.x.len() <= MOST_VARIABLES && !solution.is_on_kink {
            let fresh = || ConstraintDerivatives::new(self.functions.clone());
            let mut derivatives = self
                .interior
                .take()
                .map_or_else(fresh, Interior::into_derivatives);
            solution.constraint_derivatives =
                derivatives.at(&solution.x, &solution.multipliers).ok();
        }
        Ok(())
    }
}
