//! What one pass over a swept program tells about H without forming it.

use super::op::Op;
use super::program::Program;
use super::sweep::Sweep;
use crate::linalg::vector::finite_or_zero;
use crate::memory::{self, Buffer};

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
    for group in program.groups.iter().rev().filter(|group| group.active) {
        for slot in group.slots() {
            let above = sums[slot];
            if above != 0.0 {
                let slope = |k: usize| sweep.slopes[k];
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
    sums[..program.variables].to_vec()
}

/// Σ |curve|·tᵢ² for each variable i, with each tᵢ² summed path by path.
pub(super) fn diagonal(program: &Program, sweep: &Sweep) -> Vec<f64> {
    let curve = |op, k: usize| {
        if op == Op::LnTotal {
            sweep.curves[k]
        } else {
            sweep.curves[k].abs()
        }
    };
    let mut diagonal = pass_back(program, sweep, |p| p * p, curve);
    diagonal
        .iter_mut()
        .for_each(|entry| *entry = finite_or_zero(entry.abs()));
    diagonal
}

/// Counts, for each variable, the paths to a node whose slope has underflowed.
pub(super) fn underflows(program: &Program, sweep: &Sweep) -> Vec<f64> {
    pass_back(
        program,
        sweep,
        |_| 1.0,
        |op, k| f64::from(op.saturates() && !sweep.slopes[k].is_normal()),
    )
}

/// If every term of H is positive semidefinite, the sum of those on one variable.
pub(super) fn curvature_floor(program: &Program, sweep: &Sweep) -> Option<Vec<f64>> {
    let mut floor = vec![0.0; program.variables];
    for group in program.groups.iter().filter(|group| group.active) {
        if group.op.couples() {
            return None;
        }
        if !group.op.bends(0) || group.op == Op::LnTotal {
            continue;
        }
        for k in group.items().step_by(group.op.arity()) {
            if sweep.curves[k] < 0.0 {
                return None;
            }
            // A log-sum-exp takes back part of the curvature of its terms.
            if let Some(entry) = floor.get_mut(program.operands[k].source as usize)
                && group.op != Op::ExpBelow
            {
                *entry += sweep.curves[k];
            }
        }
    }
    Some(floor)
}
