//! The full Hessian of a swept program: from sparse gradients, unless lanes are the better way.

use std::cell::OnceCell;

use super::jacobian::{Jacobian, LongGradients};
use super::lanes::MOST_LANES;
use super::program::Program;
use super::projection::SweptPoint;
use crate::engine::replay::hessian::{
    EntryCount, HessianPlan, HessianTerms, ProductEntries, Prospect,
};
use crate::error::size::MATRIX_ENTRIES;
use crate::linalg::vector::make_finite;
use crate::linalg::{Pattern, Symmetric};
use crate::runtime::cost::{Costs, MultiplyAdds, SweepSize, ThinIterations, assembly};
use crate::runtime::memory;

/// The quick bound counts repeated entries, and is taken to be up to this many times too high.
const BOUND_SLACK: f64 = 4.0;

/// With this budget, the sparsity is analysed though its bound looks hopeless.
const AMPLE_BUDGET: ThinIterations = 150.0;

/// Gradients that fill in, as in a long recurrence, are better left to lanes. Each of their
/// updates takes as long as this many operations there, and they may take so many sweeps.
const UPDATE_COST: MultiplyAdds = 8.0;
const MOST_SWEEPS: f64 = 8.0;

/// An upper bound from one quick pass: no index is taken to repeat in a sum.
fn bound(program: &Program) -> EntryCount {
    let (size, mut lengths) = (program.variables, memory::zeros(program.slots));
    lengths[..size].fill(1u32);
    for (linear, group) in program.tangent_groups() {
        for slot in group.slots() {
            let mut length = 0;
            if linear {
                length = program.row(group.item_of(slot)).range().len();
            } else {
                let add = |source: usize, _| length += lengths[source] as usize;
                program.for_each_edge(group, slot, |_| 0.0, add);
            }
            lengths[slot] = length.min(size) as u32;
        }
    }
    let mut count = EntryCount::new(size, 0.0);
    program.for_each_second_partial(|j, k| {
        let [a, b] = [j, k].map(|k| lengths[program.operands[k].source as usize] as usize);
        count.add(a, b, j == k);
    });
    count
}

/// The cost of forming H from its products with the unit vectors.
fn lanes_cost(program: &Program) -> MultiplyAdds {
    let blocks = program.variables.div_ceil(MOST_LANES);
    let sweeps = if blocks <= 1 { 1 } else { 2 * blocks };
    sweeps as f64 * program.size().lane_sweep()
}

/// The sparse gradients with the exact count of their products, unless they fill in.
fn analyse(program: &Program, long: LongGradients) -> Option<(Jacobian, EntryCount)> {
    if program.variables <= MOST_LANES {
        return None;
    }
    let most = (lanes_cost(program) / UPDATE_COST).min(MOST_SWEEPS * program.size().lane_sweep());
    let jacobian = Jacobian::analyse(program, (most as usize).min(MATRIX_ENTRIES / 4), long)?;
    let mut count = EntryCount::of(program.variables, &(&jacobian, program));
    count.dense_cost += assembly::UPDATE * jacobian.steps() as f64;
    Some((jacobian, count))
}

impl HessianTerms for (&Jacobian, &Program, &EntryCount) {
    fn count(&self) -> &EntryCount {
        self.2
    }

    fn product_entries(&self) -> ProductEntries {
        ProductEntries::of(&(self.0, self.1))
    }
}

/// The analyses of one program, each made when it is first needed.
pub(super) struct SweptHessian {
    pub(super) plan: HessianPlan,
    bound: OnceCell<EntryCount>,
    jacobian: OnceCell<Option<(Jacobian, EntryCount)>>,
}

impl SweptHessian {
    pub(super) fn new(previous: Option<Pattern>) -> Self {
        Self {
            plan: HessianPlan::new(previous),
            bound: OnceCell::new(),
            jacobian: OnceCell::new(),
        }
    }

    pub(super) fn costs(&self, program: &Program, budget: ThinIterations) -> Costs {
        let mut costs = program.size().thin(program.layer.is_heavy());
        // In so few variables, one sweep of lanes gives all of H.
        if program.variables > MOST_LANES {
            let (size, by_lanes) = (program.variables, lanes_cost(program));
            let bound = self.bound.get_or_init(|| bound(program));
            let hopeful =
                bound.looks_sparse() && bound.analysis_cost() <= BOUND_SLACK * budget * costs.thin;
            costs = if !hopeful && budget < AMPLE_BUDGET {
                costs.with_dense_hessian(size, bound.dense_cost.min(by_lanes))
            } else if let Some((jacobian, count)) = self
                .jacobian
                .get_or_init(|| analyse(program, LongGradients::Kept))
            {
                let dense = count.dense_cost.min(by_lanes);
                self.plan
                    .costs(&(jacobian, program, count), costs, dense, budget)
            } else {
                costs.with_dense_hessian(size, by_lanes)
            };
        }
        costs.with_recording(!program.guards.is_empty(), SweepSize::RECORDING)
    }

    pub(super) fn prospect(&self, program: &Program) -> Option<Prospect> {
        let (layer, by_lanes) = (&program.layer, lanes_cost(program));
        let bound = self.bound.get_or_init(|| bound(program));
        bound.prospect(by_lanes, layer)
    }

    /// The same from the exact count, unless that would take long.
    pub(super) fn exact_prospect(&self, program: &Program) -> Option<Prospect> {
        let Some(found) = analyse(program, LongGradients::Refused) else {
            return self.prospect(program);
        };
        let prospect = found.1.prospect(lanes_cost(program), &program.layer);
        self.jacobian.get_or_init(|| Some(found));
        prospect
    }

    /// H from sparse gradients, or `None` if lanes are the better or the only way.
    pub(super) fn assemble(
        &mut self,
        (program, sweep, workers): SweptPoint<'_>,
    ) -> Option<Symmetric> {
        self.jacobian
            .get_or_init(|| analyse(program, LongGradients::Kept));
        let (size, (jacobian, count)) = (program.variables, self.jacobian.get_mut()?.as_mut()?);
        let mut hessian = match self.plan.sparse(&(&*jacobian, program, &*count)) {
            Some(pattern) => pattern.zeros(),
            None if count.dense_cost > lanes_cost(program)
                || workers.check_hessian(size).is_err() =>
            {
                return None;
            }
            None => Symmetric::zeros(size),
        };
        jacobian.update(program, sweep);
        self.plan
            .add_products(&(&*jacobian, program), count, workers, &mut hessian);
        make_finite(&mut hessian.values);
        Some(hessian)
    }
}
