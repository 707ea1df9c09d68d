//! Pushes W tangents through a swept program side by side, one lane a column of S.

use super::program::{Group, Program};
use super::sweep::Sweep;
use crate::engine::ops::Op;
use crate::engine::record::tape::Operand;
use crate::engine::replay::linear::RowSlice;
use crate::engine::replay::linear::product::{is_large, rows_per_task};
use crate::linalg::vector::vectorized;
use crate::runtime::workers::Workers;

/// The widest set of lanes: one cache line for each slot.
pub(super) const MOST_LANES: usize = 8;

#[inline(always)]
fn add_scaled<const W: usize>(sum: &mut [f64; W], c: f64, t: &[f64; W]) {
    for lane in 0..W {
        sum[lane] += c * t[lane];
    }
}

#[inline(always)]
fn push_rows<const W: usize>(matrix: RowSlice<'_>, before: &[[f64; W]], own: &mut [[f64; W]]) {
    for (row, own) in matrix.rows.iter().zip(own) {
        let (sources, coefficients) = matrix.terms(row);
        let mut sum = [0.0; W];
        for (&source, &c) in sources.iter().zip(coefficients) {
            add_scaled(&mut sum, c, &before[source as usize]);
        }
        *own = sum;
    }
}

#[inline(always)]
fn push_nodes<const W: usize, const ARITY: usize, const VARYING: usize>(
    operands: &[Operand],
    partials: &[f64],
    before: &[[f64; W]],
    own: &mut [[f64; W]],
) {
    for ((operands, partials), own) in operands
        .as_chunks::<ARITY>()
        .0
        .iter()
        .zip(partials.as_chunks::<ARITY>().0)
        .zip(own)
    {
        let mut sum = [0.0; W];
        for k in 0..VARYING {
            add_scaled(&mut sum, partials[k], &before[operands[k].source as usize]);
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
                    let matrix = program.rows(group);
                    if !is_large(matrix) {
                        push_rows(matrix, before, own);
                    } else {
                        push_rows_on_threads(matrix, before, own, workers);
                    }
                    continue;
                }
                let (operands, partials) = (
                    &program.operands[group.items()],
                    &sweep.partials[group.items()],
                );
                match (group.op.arity(), group.op.varying()) {
                    (1, _) => push_nodes::<W, 1, 1>(operands, partials, before, own),
                    (_, 1) => push_nodes::<W, 2, 1>(operands, partials, before, own),
                    (_, 2) => push_nodes::<W, 2, 2>(operands, partials, before, own),
                    // Its tangents are never written, and stay zero.
                    _ => (),
                }
            }
        },
    );
}

fn push_rows_on_threads<const W: usize>(
    matrix: RowSlice<'_>,
    before: &[[f64; W]],
    own: &mut [[f64; W]],
    workers: &Workers,
) {
    let size = rows_per_task(matrix);
    let tasks = matrix.parts(size).zip(own.chunks_mut(size)).collect();
    workers.map(tasks, |(matrix, own)| {
        vectorized(
            #[inline(always)]
            || push_rows(matrix, before, own),
        );
    });
}

/// A term c·left·rightᵀ of SᵀHS, by the slots of its tangents.
type OuterTerm = (f64, u32, u32);

/// Adds the terms to the blocks of `sum` that hold its lower triangle. Twelve vector
/// registers hold those for eight lanes.
#[inline(never)]
fn add_outers<const W: usize>(sum: &mut [[f64; W]; W], terms: &[OuterTerm], tangents: &[[f64; W]]) {
    vectorized(
        #[inline(always)]
        || {
            let mut part = [[0.0; W]; W];
            for &(c, left, right) in terms {
                let (left, right) = (&tangents[left as usize], &tangents[right as usize]);
                let mut scaled = [0.0; W];
                for j in 0..W {
                    scaled[j] = c * right[j];
                }
                for i in 0..W {
                    for j in 0..W {
                        if j / 4 <= i / 4 {
                            part[i][j] += left[i] * scaled[j];
                        }
                    }
                }
            }
            for i in 0..W {
                add_scaled(&mut sum[i], 1.0, &part[i]);
            }
        },
    );
}

/// The lower triangle of SᵀHS = Σ adjoint · φ″ · t·tᵀ over the nonlinear nodes.
pub(super) fn gram<const W: usize>(
    program: &Program,
    sweep: &Sweep,
    tangents: &[[f64; W]],
) -> [[f64; W]; W] {
    // The terms that are summed while the partial sums stay in registers.
    const BATCH: usize = 128;
    let (mut sum, mut terms, mut len) = ([[0.0; W]; W], [(0.0, 0, 0); BATCH + 1], 0);
    program.for_each_second_partial(|j, k| {
        let (a, b) = (program.operands[j].source, program.operands[k].source);
        if j == k {
            terms[len] = (sweep.second_partials[j], a, a);
            len += 1;
        } else {
            (terms[len], terms[len + 1]) = (
                (sweep.mixed_partials[j], a, b),
                (sweep.mixed_partials[j], b, a),
            );
            len += 2;
        }
        if len >= BATCH {
            add_outers(&mut sum, &terms[..std::mem::take(&mut len)], tangents);
        }
    });
    add_outers(&mut sum, &terms[..len], tangents);
    sum
}

/// Differentiates the backward sweep along the tangents, which leaves H·S in the
/// first d entries of `images`. Past [`MOST_LANES`] columns this beats [`gram`]:
/// its cost grows with τ, not τ².
pub(super) fn pull<const W: usize>(
    program: &Program,
    sweep: &Sweep,
    tangents: &[[f64; W]],
    images: &mut [[f64; W]],
) {
    images.fill([0.0; W]);
    vectorized(
        #[inline(always)]
        || {
            let source = |k: usize| program.operands[k].source as usize;
            for group in program.groups.iter().rev().filter(|group| group.active) {
                let (before, own) = images[..group.slots().end].split_at_mut(group.slots().start);
                if group.op == Op::Sum {
                    for (row, own) in group.items().zip(&*own).filter(|_| group.tangent) {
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
                        add_scaled(&mut image, sweep.partials[k], own);
                        add_scaled(&mut image, sweep.second_partials[k], &tangents[source(k)]);
                        if varying == 2 {
                            let other = 2 * item + 1 - k;
                            add_scaled(
                                &mut image,
                                sweep.mixed_partials[item],
                                &tangents[source(other)],
                            );
                        }
                        before[source(k)] = image;
                    }
                }
            }
        },
    );
}
