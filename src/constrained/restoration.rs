//! Lowers the violation alone, as a sum of squares. Where that has a minimum above 0, the constraints
//! cannot be met nearby.

use std::rc::Rc;

use super::surrogate::kink_scales;
use crate::checkpoint::Store;
use crate::engine::kinks::{KinkedTape, Signs, Smoothed, Smoothing};
use crate::error::{Abort, Error};
use crate::linalg::vector::{largest, over, scaled};
use crate::newton::{Run, Subproblem};
use crate::problem::{Functions, Penalty, Probes, excess};
use crate::report::Stop;
use crate::verdict::infeasible;

/// A violation below this share of its scale is no proof of infeasibility.
const NEGLIGIBLE: f64 = 1e-10;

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
    /// That of each kink.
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
    /// From the run's point.
    pub(super) fn new(functions: Rc<dyn Functions + 'a>, run: &Run<'_>) -> Result<Self, Error> {
        let (x, probes) = (&run.point.x, Probes::around(&run.point, &run.point.x));
        let scales = probes.row_scales(&*functions, &functions.constraints(x)?)?;
        let mut widths = Vec::new();
        if functions.finds_kinks() {
            let tape = KinkedTape::at(&*functions, x, Signs::Proved)?;
            widths = scaled(KINK_WIDTH, &kink_scales(&tape, &probes, x)?.1);
        }
        let inner = Self::inner(&functions, [&scales, &widths], run)?;
        Ok(Self {
            functions,
            scales,
            widths,
            inner,
        })
    }

    fn inner(
        functions: &Rc<dyn Functions + 'a>,
        [scales, widths]: [&[f64]; 2],
        run: &Run<'_>,
    ) -> Result<Subproblem<'a>, Error> {
        let penalty = Penalty::squares_over(scales);
        let mut substitute = None;
        if !widths.is_empty() && functions.finds_kinks() {
            let tape = Rc::new(KinkedTape::at(&**functions, &run.point.x, Signs::Proved)?);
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
        let is_reached = left <= NEGLIGIBLE * NEGLIGIBLE;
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
        store.numbers("restoration.widths", &mut self.widths);
        if store.is_loading() {
            let built = Self::inner(&self.functions, [&self.scales, &self.widths], run)
                .map(|inner| self.inner = inner);
            store.require("restoration.scales", built.is_ok());
        }
        self.inner.persist(store);
    }
}
