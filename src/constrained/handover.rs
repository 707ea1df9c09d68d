//! A run under constraints, in which three methods hand over to each other.
//!
//! The `interior` method goes first, where the step is the default and full Hessians are affordable. The
//! method of `multipliers` does all else, and takes over where that can confirm no ending. Either
//! calls for a `restoration` when it cannot lower the violation.

use std::rc::Rc;

use super::augmented_lagrangian::{AugmentedLagrangian, Closing};
use super::interior::{Interior, Turn};
use super::restoration::{Restoration, Restored};
use crate::checkpoint::Store;
use crate::derivatives::MOST_VARIABLES;
use crate::engine::kinks::KinkedTape;
use crate::error::{Abort, Error};
use crate::linalg::vector::largest;
use crate::newton::{Run, Subproblem};
use crate::oracle::Kinks;
use crate::point::{BestPoint, Iterate};
use crate::problem::{ConstraintDerivatives, Functions, Probes, excess, is_feasible};
use crate::report::{Solution, StepKind, Stop};
use crate::step::Safeguards;
use crate::verdict::{fallen_into_rounding, plateau_or_unbounded};

/// A constraint lies on its limit within this share of its scale.
const TOUCHING: f64 = 1e-9;

/// An open variable may be a runaway from this many times the size of the start on. The largest few are followed.
const GROWN: f64 = 2.0;
const MOST_SUSPECTS: usize = 4;

/// The k-th restoration for the interior method leaves this share of the violation, to the power k.
const RESTORED_SHARE: f64 = 0.1;

/// The most restorations for that method, and in all.
const MOST_RESTORATIONS: [usize; 2] = [8, 11];

pub(crate) struct Constrained<'a> {
    pub(crate) functions: Rc<dyn Functions + 'a>,
    /// The constraints at the run's point, their last multipliers, and at a regular minimum which are active.
    values: Vec<f64>,
    estimates: Vec<f64>,
    active: Option<Vec<bool>>,
    /// The point of least violation so far.
    closest: BestPoint,
    /// The feasible point of least f so far. Its merit is ∞ while there is none.
    lowest: BestPoint,
    /// The first of these that exists makes the next iteration.
    restoration: Option<Restoration<'a>>,
    multipliers: Option<AugmentedLagrangian<'a>>,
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
            closest: BestPoint {
                x: run.point.x.clone(),
                merit: f64::INFINITY,
            },
            lowest: BestPoint {
                x: run.point.x.clone(),
                merit: f64::INFINITY,
            },
            restoration: None,
            multipliers: None,
            interior: None,
            restorations: 0,
        })
    }

    pub(crate) fn inner(&mut self) -> Option<&mut Subproblem<'a>> {
        let restoring = self
            .restoration
            .as_mut()
            .map(|restoration| &mut restoration.inner);
        restoring.or(self
            .multipliers
            .as_mut()
            .and_then(|multipliers| multipliers.inner.as_mut()))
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
        if self.violation() <= TOUCHING && run.point.value < self.lowest.merit {
            self.lowest = BestPoint {
                x: run.point.x.clone(),
                merit: run.point.value,
            };
        }
        let (kind, stop) = self.iterate_method(run)?;
        // A method that starts afresh may fail at a worse point than the one before it had reached.
        if matches!(stop, Some(Stop::Stalled { .. } | Stop::Diverged { .. }))
            && self.lowest.merit.is_finite()
            && !(run.point.value <= self.lowest.merit && self.is_feasible(run)?)
        {
            self.go_to(run, self.lowest.x.clone())?;
        }
        Ok((kind, stop))
    }

    fn iterate_method(&mut self, run: &mut Run<'_>) -> Result<(StepKind, Option<Stop>), Abort> {
        if self.violation() <= self.closest.merit.max(TOUCHING) {
            self.closest = BestPoint {
                x: run.point.x.clone(),
                merit: self.violation(),
            };
        }
        if let Some(restoration) = &mut self.restoration {
            let restored = restoration.iterate(run, &mut self.values)?;
            let stop =
                restored.map_or(Ok(None), |restored| self.after_restoration(run, restored))?;
            return Ok((StepKind::Restoration, stop));
        } else if self.multipliers.is_none() && self.interior.is_none() {
            if run.settings.may_be_full()
                && run.settings.step.safeguards() == Safeguards::All
                && (matches!(run.point.oracle.kinks(), Kinks::None) || self.kinks(run)?.is_none())
            {
                self.interior = Some(Interior::new(self.functions.clone(), &run.point));
            } else {
                self.hand_over(run, None)?;
            }
        }
        match (&mut self.multipliers, &mut self.interior) {
            (None, Some(interior)) => {
                let (is_first, kind) = (!interior.has_begun(), interior.step_kind());
                let turn = interior.iterate(
                    &mut run.point,
                    run.settings.tolerance,
                    run.settings.warm_start.as_deref(),
                )?;
                // The tip of a norm is seldom met, so that is left until this method gives way.
                if is_first
                    && interior.suspects_kinks
                    && self.kinks(run)?.is_some_and(|tape| tape.has_seam())
                {
                    return Ok((StepKind::Interior, self.hand_over(run, None)?));
                }
                Ok((kind, self.after_interior(run, turn)?))
            }
            _ => Ok((
                StepKind::AugmentedLagrangian,
                self.iterate_multipliers(run)?,
            )),
        }
    }

    /// The recording at the run's point, if it has kinks that can be smoothed.
    fn kinks(&self, run: &Run<'_>) -> Result<Option<KinkedTape>, Error> {
        let record = || KinkedTape::at(&*self.functions, &run.point.x);
        Ok(self
            .functions
            .finds_kinks()
            .then(record)
            .transpose()?
            .filter(|tape| tape.shape()[0] > 0))
    }

    fn iterate_multipliers(&mut self, run: &mut Run<'_>) -> Result<Option<Stop>, Abort> {
        let Some(multipliers) = &mut self.multipliers else {
            return Ok(None);
        };
        let closing = multipliers.iterate(run, &mut self.values)?;
        multipliers.estimates().clone_into(&mut self.estimates);
        let is_smooth = !multipliers.is_on_kink;
        // Its multipliers carry the error of x, times the stiffness.
        if let (Some(interior), Some(Closing::Ended(stop))) = (&mut self.interior, &closing)
            && stop.converged()
            && is_smooth
            && !interior.refine(&mut run.point, &mut self.estimates)?
        {
            let allowed = run.settings.tolerance * run.point.value.abs();
            return Ok(Some(Stop::Stalled {
                gap: f64::INFINITY,
                allowed,
                smooth: !interior.suspects_kinks,
                at_edge: false,
            }));
        }
        match closing {
            Some(Closing::Stuck(stop)) if !self.is_feasible(run)? => {
                if self.closest.merit < self.violation() {
                    self.go_to(run, self.closest.x.clone())?;
                }
                if self.restorations < MOST_RESTORATIONS[1] {
                    Ok(self.restore(run, 0.0)?)
                } else {
                    Ok(Some(stop))
                }
            }
            Some(Closing::Ended(stop) | Closing::Stuck(stop)) => {
                let mut stop = self.runaway(run, &stop)?.unwrap_or(stop);
                if let Stop::Stalled { smooth, .. } = &mut stop {
                    *smooth &= !self
                        .interior
                        .as_ref()
                        .is_some_and(|interior| interior.suspects_kinks);
                }
                Ok(Some(stop))
            }
            None => Ok(None),
        }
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

    fn after_interior(&mut self, run: &mut Run<'_>, turn: Turn) -> Result<Option<Stop>, Error> {
        if let Some(estimate) = self.interior.as_ref().and_then(Interior::estimate) {
            (self.values, self.estimates) = (estimate.constraints, estimate.multipliers);
            run.point.set(estimate.x, estimate.value);
        }
        match (turn, fallen_into_rounding(&run.point)) {
            (Turn::Moved, _) => Ok(None),
            (Turn::Solved(solved), _) => {
                self.active = Some(solved.active);
                Ok(Some(solved.stop))
            }
            (Turn::Ended(stop), _) => Ok(Some(stop)),
            (_, Some(unbounded)) if self.is_feasible(run)? => Ok(Some(unbounded)),
            (Turn::Blocked, _) if self.restorations < MOST_RESTORATIONS[0] => {
                self.restore(run, RESTORED_SHARE.powi(self.restorations as i32 + 1))
            }
            (Turn::GaveWay { is_close: true }, _) => {
                self.hand_over(run, Some(self.estimates.clone()))
            }
            _ => self.hand_over(run, None),
        }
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
        // The interior method stays only to refine the multipliers.
        self.interior.take_if(|interior| !interior.has_begun());
        let is_smooth = self
            .interior
            .as_ref()
            .is_some_and(|interior| !interior.suspects_kinks);
        let has_kinks = !is_smooth && self.kinks(run)?.is_some();
        self.multipliers = Some(AugmentedLagrangian::new(
            self.functions.clone(),
            has_kinks,
            estimates,
        ));
        self.restorations = self.restorations.max(MOST_RESTORATIONS[0]);
        Ok(None)
    }

    fn restore(&mut self, run: &Run<'_>, share: f64) -> Result<Option<Stop>, Error> {
        self.restoration = Some(Restoration::new(self.functions.clone(), run, share)?);
        (self.multipliers, self.restorations) = (None, self.restorations + 1);
        Ok(None)
    }

    fn after_restoration(
        &mut self,
        run: &mut Run<'_>,
        restored: Restored,
    ) -> Result<Option<Stop>, Error> {
        self.restoration = None;
        match (
            restored,
            self.interior
                .as_mut()
                .filter(|_| self.restorations <= MOST_RESTORATIONS[0]),
        ) {
            // The first failure may be that of a stationary start, which the barrier then leaves.
            (restored, Some(interior))
                if matches!(restored, Restored::Yes) || self.restorations == 1 =>
            {
                interior.begin_again();
                Ok(None)
            }
            (Restored::Yes, None) => self.hand_over(run, Some(vec![0.0; self.values.len()])),
            // Other steps from the start may find a way round.
            (_, Some(_)) => self.hand_over(run, None),
            (Restored::No(stop), None) => Ok(Some(stop)),
        }
    }

    /// ∇f + Jᵀy at the minimum.
    pub(crate) fn slopes(&mut self, point: &mut Iterate<'_>) -> Result<Vec<f64>, Abort> {
        let interior = match (&mut self.multipliers, &mut self.interior) {
            (Some(multipliers), None) => return multipliers.slopes(point),
            (Some(multipliers), _) if multipliers.is_on_kink => return multipliers.slopes(point),
            (_, interior) => {
                interior.get_or_insert_with(|| Interior::new(self.functions.clone(), point))
            }
        };
        interior.slopes_at(point, &self.estimates)
    }

    /// Adds what the `solution` says of the constraints. Its x is the point of the `run`.
    pub(crate) fn describe(&mut self, run: &Run<'_>, solution: &mut Solution) -> Result<(), Error> {
        solution.is_on_kink = self
            .multipliers
            .as_ref()
            .is_some_and(|multipliers| multipliers.is_on_kink);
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

    pub(crate) fn persist(&mut self, run: &Run<'_>, store: &mut Store) {
        store.vector("constraints.values", &mut self.values);
        store.vector("constraints.estimates", &mut self.estimates);
        store.vector("constraints.closest", &mut self.closest.x);
        store.number("constraints.least_violation", &mut self.closest.merit);
        store.added_later("constraints.lowest", |store| {
            store.vector("constraints.lowest", &mut self.lowest.x);
            store.number("constraints.lowest_value", &mut self.lowest.merit);
        });
        store.count("constraints.restorations", &mut self.restorations);
        let exist = [
            self.restoration.is_some(),
            self.multipliers.is_some(),
            self.interior.is_some(),
        ];
        let (mut exist, functions) = (exist.map(f64::from).to_vec(), || self.functions.clone());
        store.vector("constraints.methods", &mut exist);
        if store.is_loading() && store.is_sound() {
            self.restoration = (exist[0] != 0.0)
                .then(|| Restoration::new(functions(), run, 0.0).ok())
                .flatten();
            self.multipliers =
                (exist[1] != 0.0).then(|| AugmentedLagrangian::new(functions(), false, None));
            self.interior = (exist[2] != 0.0).then(|| Interior::new(functions(), &run.point));
        }
        self.restoration
            .iter_mut()
            .for_each(|method| method.persist(run, store));
        self.multipliers
            .iter_mut()
            .for_each(|method| method.persist(run, store));
        self.interior
            .iter_mut()
            .for_each(|method| method.persist(&run.point, store));
    }
}
