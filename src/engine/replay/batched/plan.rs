//! Chooses how the loops of a recording are replayed.

use std::sync::Arc;

use super::branches;
use super::classes::classify;
use super::collector::Collector;
use super::labels::{self, Findings};
use super::recurrence::RecurrencePlan;
use super::split::{SplitBudget, split};
use super::sum::Batched;
use super::terms::Terms;
use crate::engine::record::loops::Loops;
use crate::engine::record::tape::Operand;
use crate::engine::replay::interface::Replay;
use crate::engine::replay::linear::LinearLayer;
use crate::error::size;
use crate::linalg::Pattern;
use crate::runtime::workers::Workers;

/// How many times dearer than the sweeps' a batch's way to a dense H may be.
const DENSE_HANDICAP: f64 = 2.0;

/// The loops of a recording as batches, whose codes are not yet made.
pub(crate) enum BatchPlan {
    /// Each term is computed from the variables alone.
    Sum(SumPlan),
    Recurrence(RecurrencePlan),
}

pub(crate) struct SumPlan {
    collectors: Vec<Collector>,
    offset: f64,
}

impl BatchPlan {
    /// `None` unless f is many small terms and steps in few shapes.
    pub(crate) fn new(loops: &mut Loops, output: Operand) -> Option<Self> {
        let budget = SplitBudget::of(loops);
        let found = classify(loops, output, budget.reading)?;
        let Some(collectors) = split((loops, None), found.classes.clone(), budget) else {
            return RecurrencePlan::new(loops, found, budget).map(Self::Recurrence);
        };
        let [by_entries, by_nodes] = [0, 1].map(|k| {
            let cost = |own: &Collector| own.columns.len() as f64 * own.template.dense_costs[k];
            collectors.iter().map(cost).sum::<f64>()
        });
        // Terms that couple several rows, as the units of a network do, are left to the sweeps
        // wherever a dense H could be formed.
        let is_dear =
            size::fits_a_run(loops.one as usize) && by_entries > DENSE_HANDICAP * by_nodes;
        let offset = found.offset;
        (!is_dear).then_some(Self::Sum(SumPlan { collectors, offset }))
    }

    /// Lets terms change sides at a branch, where they can.
    pub(crate) fn join_branches(&mut self, loops: &Loops) {
        if let Self::Sum(plan) = self {
            branches::join(&mut plan.collectors, loops);
        }
    }

    /// Labels the templates.
    pub(crate) fn analyse(&mut self, loops: &Loops, seeks_forms: bool) -> Findings {
        match self {
            Self::Sum(plan) => labels::analyse(&mut plan.collectors, &loops.pool, seeks_forms),
            Self::Recurrence(plan) => plan.analyse(&loops.pool, seeks_forms),
        }
    }

    pub(crate) fn replay(
        self,
        loops: Loops,
        x: &[f64],
        workers: Workers,
        previous: Option<Pattern>,
    ) -> Box<dyn Replay> {
        let Loops {
            rows,
            pool,
            bodies,
            runs,
            ..
        } = loops;
        drop((bodies, runs));
        let (pool, layer) = (Arc::new(pool), LinearLayer::whole(x.len(), rows));
        match self {
            Self::Sum(SumPlan { collectors, offset }) => {
                let batches = collectors
                    .into_iter()
                    .map(|own| own.into_batch(&pool, Some(x.len())));
                Box::new(Batched::new(
                    Terms::new(batches, offset, layer, workers),
                    x,
                    previous,
                ))
            }
            Self::Recurrence(plan) => Box::new(plan.replay((pool, layer), x, workers)),
        }
    }
}
