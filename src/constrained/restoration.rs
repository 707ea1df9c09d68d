//! Lowers the violation alone, as a sum of squares. Where that has a minimum above 0, the constraints
//! cannot be met nearby.

use std::rc::Rc;

use super::surrogate::kink_scales;
use crate::checkpoint::Store;
use crate::engine::kinks::{KinkedTape, Smoothed, Smoothing};
use crate::error::{Abort, Error};
use crate::linalg::vector::{finite_or_zero, largest, over, scaled};
use crate::newton::{Run, Subproblem};
use crate::problem::{Functions, Penalty, Probes, excess};
use crate::report::Stop;
use crate::verdict::infeasible;

/// A violation below this share of its scale is no proof of infeasibility.
const NEGLIGIBLE: f64 = 1e-10;

/// Short of the end, moving a variable by its length costs this share of the goal. Where the constraints
/// hold, nothing else would keep it from flying off.
const TETHER: f64 = 1e-3;

/// One that ends short of its goal has still helped if it leaves only this share of the squares.
const ENOUGH: f64 = 0.8;

/// A kink is rounded off within this share of its scale. That only loosens its constraint, so what cannot be met
/// with it cannot be met without.
const KINK_WIDTH: f64 = 1e-5;

/// How a restoration ended.
pub(super) enum Restored {
    Yes,
    No(Stop),
}

pub(super) struct Restoration<'a> {
    functions: Rc<dyn Functions + 'a>,
    scales: Vec<f64>,
    /// It ends once the sum of squares is down to this.
    goal: f64,
    /// Or, where it can go no further, to this.
    enough: f64,
    /// The centre and the weight of each variable's tether.
    tethers: Vec<f64>,
    /// That of each kink, in a restoration that goes to the end.
    widths: Vec<f64>,
    pub(super) inner: Subproblem<'a>,
}

fn squares(functions: &dyn Functions, values: &[f64], scales: &[f64]) -> f64 {
    excess(functions.ranges(), values)
        .zip(scales)
        .map(|(excess, scale)| (excess / scale).powi(2))
        .sum()
}

impl<'a> Restoration<'a> {
    /// From the run's point, until this `share` of the violation is left.
    pub(super) fn new(
        functions: Rc<dyn Functions + 'a>,
        run: &Run<'_>,
        share: f64,
    ) -> Result<Self, Error> {
        let (x, values) = (&run.point.x, functions.constraints(&run.point.x)?);
        let scales = Probes::around(&run.point, x).row_scales(&*functions, &values)?;
        let first = squares(&*functions, &values, &scales);
        let (goal, enough) = (
            share * share * first,
            ENOUGH * first * f64::from(share > 0.0),
        );
        let tether =
            |(&x, length): (&f64, f64)| [x, finite_or_zero(TETHER * goal / length / length)];
        let tethers: Vec<f64> = x
            .iter()
            .zip(run.point.scales_at(x))
            .filter(|_| share > 0.0)
            .flat_map(tether)
            .collect();
        let mut widths = Vec::new();
        if share == 0.0 && functions.finds_kinks() {
            let tape = KinkedTape::at(&*functions, x)?;
            widths = scaled(
                KINK_WIDTH,
                &kink_scales(&tape, &Probes::around(&run.point, x), x)?.1,
            );
        }
        let inner = Self::inner(&functions, [&scales, &tethers, &widths], run)?;
        Ok(Self {
            functions,
            scales,
            goal: goal.max(NEGLIGIBLE * NEGLIGIBLE),
            enough,
            tethers,
            widths,
            inner,
        })
    }

    fn inner(
        functions: &Rc<dyn Functions + 'a>,
        [scales, tethers, widths]: [&[f64]; 3],
        run: &Run<'_>,
    ) -> Result<Subproblem<'a>, Error> {
        let weights = scales.iter().map(|scale| 2.0 / scale / scale).collect();
        let penalty = Penalty {
            multipliers: vec![0.0; scales.len()],
            weights,
            stands_alone: true,
            tethers: tethers.as_chunks().0.to_vec(),
        };
        let mut substitute = None;
        if !widths.is_empty() && functions.finds_kinks() {
            let tape = Rc::new(KinkedTape::at(&**functions, &run.point.x)?);
            let smoothing = Smoothing {
                slopes: vec![0.0; tape.shape()[1]],
                widths: widths.to_vec(),
            };
            substitute = Some(Smoothed {
                functions: functions.clone(),
                tape,
                smoothing,
            });
        }
        Subproblem::with_outer_bounds(
            functions.clone().penalised(penalty, substitute),
            &run.point.x,
            run,
            0,
        )
    }

    /// Makes one iteration, and shows its point in `run`, with the `values` of the constraints.
    pub(super) fn iterate(
        &mut self,
        run: &mut Run<'_>,
        values: &mut Vec<f64>,
    ) -> Result<Option<Restored>, Abort> {
        let stop = self.inner.iterate(&mut run.point)?;
        if stop.is_some() || self.inner.is_worth_showing() {
            *values = self.functions.constraints(self.inner.x())?;
            run.point.evaluate_and_set(self.inner.x())?;
        }
        let left = if self.widths.is_empty() {
            squares(&*self.functions, values, &self.scales)
        } else {
            self.inner.value()
        };
        let is_reached = left <= self.goal.max(self.enough * f64::from(stop.is_some()));
        let Some(stop) = stop.filter(|_| !is_reached) else {
            return Ok(is_reached.then_some(Restored::Yes));
        };
        if !(stop.converged() || matches!(stop, Stop::Plateau { .. })) {
            return Ok(Some(Restored::No(stop)));
        }
        let misses: Vec<f64> = excess(self.functions.ranges(), values).collect();
        let shares = over(&misses, &self.scales);
        Ok(Some(Restored::No(infeasible(
            largest(misses.into_iter()),
            &shares,
        ))))
    }

    pub(super) fn persist(&mut self, run: &Run<'_>, store: &mut Store) {
        store.vector("restoration.scales", &mut self.scales);
        store.numbers("restoration.tethers", &mut self.tethers);
        store.numbers("restoration.widths", &mut self.widths);
        store.number("restoration.enough", &mut self.enough);
        store.number("restoration.goal", &mut self.goal);
        if store.is_loading() {
            let built = Self::inner(
                &self.functions,
                [&self.scales, &self.tethers, &self.widths],
                run,
            )
            .map(|inner| self.inner = inner);
            store.require("restoration.scales", built.is_ok());
        }
        self.inner.persist(store);
    }
}
