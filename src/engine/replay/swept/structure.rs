//! What one pass over a swept program tells about H without forming it.

use super::program::Program;
use super::sweep::Sweep;
use crate::engine::ops::Op;
use crate::engine::replay::structure::{FloorPart, Map};
use crate::linalg::vector::finite_or_zero;
use crate::runtime::memory::{self, Buffer};

/// Passes a number for each slot back to the variables. An edge with derivative p
/// multiplies it by `along(p)`, and each operand adds `own(op, operand)`.
#[inline(always)]
fn pass_back(
    program: &Program,
    sweep: &Sweep,
    along: impl Fn(f64) -> f64,
    own: impl Fn(Op, usize) -> f64,
) -> Vec<f64> {
    let mut sums: Buffer<f64> = memory::zeros(program.slots);
    for group in program
        .deep_groups()
        .iter()
        .rev()
        .filter(|group| group.active)
    {
        for slot in group.slots() {
            let above = sums[slot];
            if above != 0.0 {
                let slope = |k: usize| sweep.partials[k];
                program.for_each_edge(group, slot, slope, |source, p| {
                    sums[source] += along(p) * above
                });
            }
            if group.op != Op::Sum {
                for k in (group.item_of(slot)..).take(group.op.varying()) {
                    sums[program.operands[k].source as usize] += own(group.op, k);
                }
            }
        }
    }
    let (variables, rows) = sums.split_at_mut(program.variables + 1);
    program.layer.pull_along(rows, variables, along);
    sums[..program.variables].to_vec()
}

pub(super) fn diagonal(program: &Program, sweep: &Sweep) -> Vec<f64> {
    let own = |op, k: usize| Map::in_diagonal(op).apply(sweep.second_partials[k]);
    let sums = pass_back(program, sweep, |p| p * p, own).into_iter();
    sums.map(|sum| finite_or_zero(sum.abs())).collect()
}

pub(super) fn underflows(program: &Program, sweep: &Sweep) -> Vec<f64> {
    let own = |op, k: usize| {
        let map = Map::in_underflows(op).filter(|_| { program.operands[k].scale } != 0.0);
        map.map_or(0.0, |map| map.apply(sweep.partials[k]))
    };
    pass_back(program, sweep, |_| 1.0, own)
}

pub(super) fn curvature_floor(program: &Program, sweep: &Sweep) -> Option<Vec<f64>> {
    let mut floor = vec![0.0; program.variables];
    for group in program.groups.iter().filter(|group| group.active) {
        let adds = match FloorPart::of(group.op) {
            FloorPart::Indefinite => return None,
            FloorPart::Nothing => continue,
            FloorPart::Convex { adds } => adds,
        };
        for k in group.items().step_by(group.op.arity()) {
            let second = Some(sweep.second_partials[k]).filter(|&second| second >= 0.0)?;
            if let Some(entry) = floor
                .get_mut(program.operands[k].source as usize)
                .filter(|_| adds)
            {
                *entry += second;
            }
        }
    }
    Some(floor)
}
