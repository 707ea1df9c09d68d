//! The interior method on a problem with kinks, each of which has a variable of its own.
//!
//! The lifted problem holds the user's, as the points where each such variable equals its kink. So a minimum of it is
//! the user's too, if the user's own functions have the same values there. That is checked, since a sign on the way from
//! a kink to f may have been only a guess.

use std::rc::Rc;

use super::interior::{Confirmed, Interior, Turn};
use super::surrogate::pinned;
use crate::checkpoint::Store;
use crate::engine::kinks::{KinkedTape, LiftedTape, Signs};
use crate::error::{Abort, Error};
use crate::linalg::vector::largest;
use crate::newton::Run;
use crate::point::noise::FEW_ROUNDINGS;
use crate::point::{Bounds, Iterate};
use crate::problem::{Functions, Lifted, Probes, excess, is_feasible};
use crate::report::{StepKind, Stop};
use crate::verdict::if_credible;

/// The two values of f may differ by the gap, by this share, and by the multiple below of what a nudge of x does.
const AGREEMENT: f64 = 1e-11;
const NUDGES: f64 = 10.0;

/// The name in a checkpoint of the x at which the kinks were found.
const START: &str = "epigraph.start";

pub(crate) struct Epigraph<'a> {
    functions: Rc<dyn Functions + 'a>,
    lifted: Rc<Lifted>,
    /// In the lifted variables.
    point: Iterate<'a>,
    interior: Interior<'a>,
    /// Those of the user's constraints, and then of the added rows.
    multipliers: Vec<f64>,
    pub(crate) is_on_kink: bool,
}

impl<'a> Epigraph<'a> {
    /// From `x`, if the functions have kinks there, and take the same branches everywhere.
    pub(crate) fn new(
        functions: &Rc<dyn Functions + 'a>,
        run: &Run<'_>,
        x: &[f64],
    ) -> Result<Option<Self>, Error> {
        if !(functions.finds_kinks() && run.settings.allows_interior()) {
            return Ok(None);
        }
        let kinked = KinkedTape::at(&**functions, x, Signs::Guessed)?;
        if kinked.shape()[0] == 0 || kinked.may_change() {
            return Ok(None);
        }
        let lifted = Lifted::new(LiftedTape::new(kinked, x), &**functions);
        let (problem, start) = (lifted.problem(Vec::new())?, &lifted.tape.start);
        let bounds = run.point.bounds.as_ref().map(|own| {
            let open = Bounds::open(start.len() - x.len());
            Bounds {
                lower: [&own.lower[..], &open.lower].concat(),
                upper: [&own.upper[..], &open.upper].concat(),
            }
        });
        let mut point = Iterate::new(problem.clone().objective(), start, bounds);
        point.oracle.forgo_semidefinite();
        match point.start() {
            Err(Error::ValueNotFinite { .. }) => return Ok(None),
            started => started?,
        }
        Ok(Some(Self {
            functions: functions.clone(),
            multipliers: vec![0.0; problem.ranges().lower.len()],
            interior: Interior::new(problem, Some(lifted.clone()), &point),
            lifted,
            point,
            is_on_kink: false,
        }))
    }

    /// Those of the user's constraints.
    pub(crate) fn estimates(&self) -> &[f64] {
        &self.multipliers[..self.functions.ranges().lower.len()]
    }

    /// The gradient of the Lagrangian at the end, with the right slope on each kink.
    pub(crate) fn slopes(&mut self) -> Result<Vec<f64>, Abort> {
        self.interior.slopes_at(&mut self.point, &self.multipliers)
    }

    /// Makes one iteration, and shows its point in `run`, with the `values` of the constraints.
    pub(crate) fn iterate(
        &mut self,
        run: &mut Run<'_>,
        values: &mut Vec<f64>,
    ) -> Result<(StepKind, Turn), Abort> {
        let (size, count, kind) = (run.point.x.len(), values.len(), self.interior.step_kind());
        self.point.stop_at(run.point.deadline.clone());
        let turn = (self.interior).iterate(&mut self.point, run.settings.tolerance, None)?;
        let work = std::mem::take(&mut self.point.evaluations);
        run.point.evaluations.values += work.values;
        run.point.evaluations.models += work.models;
        if let Some(estimate) = self.interior.estimate() {
            self.multipliers = estimate.multipliers;
        }
        let x = &self.point.x[..size];
        let value = run.point.evaluate(x)?;
        // Without constraints, the run shows its lowest point.
        if value <= run.point.value || (count > 0 && value.is_finite()) {
            *values = self.functions.constraints(x)?;
            run.point.set(x.to_vec(), value);
        }
        let turn = match turn {
            Turn::Solved(minimum) => self.confirm(run, values, minimum)?,
            Turn::Ended(Stop::Infeasible {
                mut constraints, ..
            }) => {
                constraints.retain(|&i| i < count);
                let violation = largest(excess(self.functions.ranges(), values));
                (!constraints.is_empty()).then_some(Turn::Ended(Stop::Infeasible {
                    violation,
                    constraints,
                }))
            }
            Turn::Ended(Stop::Unbounded { mut runaways, .. }) => {
                runaways.retain(|runaway| runaway.index < size);
                let (value, distance) = (run.point.value, run.point.farthest);
                (self.lifted.tape.is_exact()).then_some(Turn::Ended(Stop::Unbounded {
                    value,
                    distance,
                    runaways,
                }))
            }
            turn => Some(turn),
        };
        Ok((kind, turn.unwrap_or(Turn::GaveWay { is_close: false })))
    }

    /// Takes the run exactly onto the kinks of the lifted problem's `minimum`, if that is one of the user's.
    fn confirm(
        &mut self,
        run: &mut Run<'_>,
        values: &mut Vec<f64>,
        mut minimum: Confirmed,
    ) -> Result<Option<Turn>, Error> {
        let (functions, size) = (&*self.functions, run.point.x.len());
        let (x, least) = (self.point.x[..size].to_vec(), self.point.value);
        let (Stop::Converged {
            gap, undetermined, ..
        }
        | Stop::RoundingLimit {
            gap, undetermined, ..
        }) = &mut minimum.stop
        else {
            return Ok(None);
        };
        undetermined.retain(|&j| j < size);
        let pins = self
            .lifted
            .tape
            .pins(&minimum.active.split_off(values.len()));
        let (value, scales) = (functions.value(&x), self.interior.scales(&self.point));
        let noise = Probes::along(&self.point, &self.point.x, &scales)
            .changes(&[value], |x| Ok(vec![functions.value(&x[..size])]))?[0];
        let allowed = 2.0 * *gap + AGREEMENT * least.abs() + NUDGES * noise;
        // A variable that rounding alone keeps from 0 is held there by a chain of kinks.
        let is_noise = |&j: &usize| !pins.is_empty() && x[j].abs() <= FEW_ROUNDINGS * scales[j];
        let zeros = (0..size).filter(is_noise).map(|j| (j, 0.0));
        let all: Vec<_> = zeros.chain(pins.concat()).collect();
        let x = pinned(functions, &run.point, x, &all, least + allowed, None)?;
        let (value, there) = (functions.value(&x), functions.constraints(&x)?);
        let lifted_x = [&x, &self.point.x[size..]].concat();
        if !((value - least).abs() <= allowed
            && if_credible(minimum.stop.clone(), &run.point, (value - least).abs()).converged()
            && !self.lifted.tape.is_on_other_kink(&lifted_x)
            && (!there.is_empty() || value <= run.point.value + allowed)
            && is_feasible(&run.point, functions, (&x, &there), None)?)
        {
            return Ok(None);
        }
        (*values, self.is_on_kink) = (there, !pins.is_empty());
        run.point.evaluate_and_set(&x)?;
        Ok(Some(Turn::Solved(minimum)))
    }

    /// The method as it began, for a checkpoint that is being loaded.
    pub(crate) fn load(
        functions: &Rc<dyn Functions + 'a>,
        run: &Run<'_>,
        store: &mut Store,
    ) -> Option<Box<Self>> {
        let mut start = run.point.x.clone();
        store.vector(START, &mut start);
        let method = Self::new(functions, run, &start).unwrap_or(None);
        store.require(START, method.is_some());
        method.map(Box::new)
    }

    pub(crate) fn persist(&mut self, run: &Run<'_>, store: &mut Store) {
        if !store.is_loading() {
            store.vector(
                START,
                &mut self.lifted.tape.start[..run.point.x.len()].to_vec(),
            );
        }
        store.vector("epigraph.multipliers", &mut self.multipliers);
        store.inner(|store| {
            self.point.persist(store);
            self.interior.persist(&self.point, store);
        });
    }
}
