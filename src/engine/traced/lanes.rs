//! Pushes W tangents through a swept program side by side, one lane a column of S.

use super::op::Op;
use super::program::{Group, Program, Row};
use super::rows::rows_per_task;
use super::sweep::Sweep;
use crate::linalg::vector::vectorized;
use crate::workers::Workers;

/// The widest set of lanes: one cache line for each slot.
pub(super) const MOST_LANES: usize = 8;

#[inline(always)]
fn add_scaled<const W: usize>(sum: &mut [f64; W], c: f64, t: &[f64; W]) {
    for lane in 0..W {
        sum[lane] += c * t[lane];
    }
}

#[inline(always)]
fn add_outer<const W: usize>(sum: &mut [[f64; W]; W], c: f64, left: &[f64; W], right: &[f64; W]) {
    let mut scaled = [0.0; W];
    for lane in 0..W {
        scaled[lane] = c * right[lane];
    }
    for lane in 0..W {
        add_scaled(&mut sum[lane], left[lane], &scaled);
    }
}

#[inline(always)]
fn push_rows<const W: usize>(program: &Program, rows: &[Row], before: &[[f64; W]], own: &mut [[f64; W]]) {
    for (row, own) in rows.iter().zip(own) {
        let (sources, coefficients) = program.terms(row);
        let mut sum = [0.0; W];
        for (&source, &c) in sources.iter().zip(coefficients) {
            add_scaled(&mut sum, c, &before[source as usize]);
        }
        *own = sum;
    }
}

/// Computes the tangents of the given groups from those of the slots before them.
pub(super) fn push<const W: usize>(
    program: &Program,
    sweep: &Sweep,
    groups: &[Group],
    tangents: &mut [[f64; W]],
    workers: &Workers,
) {
    vectorized(
        #[inline(always)]
        || {
            for group in groups.iter().filter(|group| group.tangent) {
                let (before, own) = tangents[..group.slots().end].split_at_mut(group.slots().start);
                if group.op == Op::Sum {
                    let rows = &program.rows[group.items()];
                    if group.len < 2 || rows_per_task(group) == rows.len() {
                        push_rows(program, rows, before, own);
                    } else {
                        push_rows_on_threads(program, group, before, own, workers);
                    }
                    continue;
                }
                let (arity, varying) = (group.op.arity(), group.op.varying());
                for (own, item) in own.iter_mut().zip(group.items().step_by(arity)) {
                    let mut sum = [0.0; W];
                    for k in item..item + varying {
                        add_scaled(&mut sum, sweep.slopes[k], &before[program.operands[k].source as usize]);
                    }
                    *own = sum;
                }
            }
        },
    );
}

fn push_rows_on_threads<const W: usize>(
    program: &Program,
    group: &Group,
    before: &[[f64; W]],
    own: &mut [[f64; W]],
    workers: &Workers,
) {
    let size = rows_per_task(group);
    let tasks = program.rows[group.items()].chunks(size).zip(own.chunks_mut(size)).collect();
    workers.map(tasks, |(rows, own)| {
        vectorized(
            #[inline(always)]
            || push_rows(program, rows, before, own),
        );
    });
}

/// SᵀHS = Σ curve · t·tᵀ over the nonlinear nodes.
pub(super) fn gram<const W: usize>(program: &Program, sweep: &Sweep, tangents: &[[f64; W]]) -> [[f64; W]; W] {
    let sum = vectorized(
        #[inline(always)]
        || {
            let mut sum = [[0.0; W]; W];
            let tangent = |k: usize| &tangents[program.operands[k].source as usize];
            for group in program.groups.iter().filter(|group| group.active && group.op != Op::Sum) {
                let arity = group.op.arity();
                for side in (0..arity).filter(|&side| group.op.bends(side)) {
                    for k in group.items().skip(side).step_by(arity) {
                        add_outer(&mut sum, sweep.curves[k], tangent(k), tangent(k));
                    }
                }
                if group.op.couples() {
                    // Half of this moves across the diagonal below.
                    for k in group.items().step_by(2) {
                        add_outer(&mut sum, 2.0 * sweep.crosses[k], tangent(k), tangent(k + 1));
                    }
                }
            }
            sum
        },
    );
    std::array::from_fn(|i| std::array::from_fn(|j| 0.5 * sum[i][j] + 0.5 * sum[j][i]))
}

/// Differentiates the backward sweep along the tangents, which leaves H·S in the
/// first d entries of `images`. Past [`MOST_LANES`] columns this beats [`gram`]:
/// its cost grows with τ, not τ².
pub(super) fn pull<const W: usize>(program: &Program, sweep: &Sweep, tangents: &[[f64; W]], images: &mut [[f64; W]]) {
    images.fill([0.0; W]);
    vectorized(
        #[inline(always)]
        || {
            let source = |k: usize| program.operands[k].source as usize;
            for group in program.groups.iter().rev().filter(|group| group.active) {
                let (before, own) = images[..group.slots().end].split_at_mut(group.slots().start);
                if group.op == Op::Sum {
                    for (row, own) in program.rows[group.items()].iter().zip(&*own).filter(|_| group.tangent) {
                        let (sources, coefficients) = program.terms(row);
                        for (&source, &c) in sources.iter().zip(coefficients) {
                            add_scaled(&mut before[source as usize], c, own);
                        }
                    }
                    continue;
                }
                let varying = group.op.varying();
                for (own, item) in own.iter().zip(group.items().step_by(group.op.arity())) {
                    for k in item..item + varying {
                        let mut image = before[source(k)];
                        add_scaled(&mut image, sweep.slopes[k], own);
                        add_scaled(&mut image, sweep.curves[k], &tangents[source(k)]);
                        if varying == 2 {
                            let other = 2 * item + 1 - k;
                            add_scaled(&mut image, sweep.crosses[item], &tangents[source(other)]);
                        }
                        before[source(k)] = image;
                    }
                }
            }
        },
    );
}
