//! Products of a group of rows with a vector, and of its transpose.

use super::program::{Group, Program, Row, Shape};
use crate::linalg::vector::{SUM_BLOCK, add_scaled, dot};
use crate::workers::Workers;

/// The terms that are worth one thread's task.
const TASK_TERMS: usize = 100_000;

/// Whether a group's rows are work for more than one task.
#[inline(always)]
pub(super) fn is_large(group: &Group) -> bool {
    group.terms as usize >= 2 * TASK_TERMS
}

/// The rows of each task, when a group's rows are computed on threads.
pub(super) fn rows_per_task(group: &Group) -> usize {
    (group.len as usize).div_ceil((group.terms as usize / TASK_TERMS).clamp(1, 64))
}

#[inline(always)]
pub(super) fn row_value(program: &Program, row: &Row, values: &[f64]) -> f64 {
    let (sources, coefficients) = program.terms(row);
    match row.shape {
        Shape::Ordered => {
            let terms = sources.iter().zip(coefficients);
            terms.fold(-0.0, |sum, (&source, c)| sum + c * values[source as usize])
        }
        Shape::Dense => dot(
            coefficients,
            &values[sources[0] as usize..][..sources.len()],
        ),
        Shape::Scattered if sources.len() <= SUM_BLOCK => gather(sources, coefficients, values),
        Shape::Scattered => {
            let blocks = sources
                .chunks(SUM_BLOCK)
                .zip(coefficients.chunks(SUM_BLOCK));
            blocks
                .map(|(sources, coefficients)| gather(sources, coefficients, values))
                .sum()
        }
    }
}

/// Four running sums hide the latency of an addition.
#[inline(always)]
fn gather(sources: &[u32], coefficients: &[f64], values: &[f64]) -> f64 {
    let (sources, last_sources) = sources.as_chunks::<4>();
    let (coefficients, last_coefficients) = coefficients.as_chunks::<4>();
    let mut sums = [0.0; 4];
    for (sources, coefficients) in sources.iter().zip(coefficients) {
        for k in 0..4 {
            sums[k] += coefficients[k] * values[sources[k] as usize];
        }
    }
    let last = last_sources.iter().zip(last_coefficients);
    last.fold(
        (sums[0] + sums[1]) + (sums[2] + sums[3]),
        |sum, (&source, c)| sum + c * values[source as usize],
    )
}

#[inline(always)]
fn multiply_rows(program: &Program, width: u8, rows: &[Row], values: &[f64], out: &mut [f64]) {
    #[inline(always)]
    fn packed<const N: usize>(program: &Program, rows: &[Row], values: &[f64], out: &mut [f64]) {
        for ((sources, coefficients), out) in program.packed::<N>(rows).zip(out) {
            let term = |k: usize| coefficients[k] * values[sources[k] as usize];
            *out = (1..N).fold(term(0), |sum, k| sum + term(k));
        }
    }
    #[inline(never)]
    fn any(program: &Program, rows: &[Row], values: &[f64], out: &mut [f64]) {
        for (row, out) in rows.iter().zip(out) {
            *out = row_value(program, row, values);
        }
    }
    match width {
        2 => packed::<2>(program, rows, values, out),
        3 => packed::<3>(program, rows, values, out),
        4 => packed::<4>(program, rows, values, out),
        5 => packed::<5>(program, rows, values, out),
        _ => any(program, rows, values, out),
    }
}

/// out = rows · values.
#[inline(always)]
pub(super) fn multiply(
    program: &Program,
    group: &Group,
    values: &[f64],
    out: &mut [f64],
    workers: &Workers,
) {
    let rows = &program.rows[group.items()];
    if !is_large(group) {
        multiply_rows(program, group.width, rows, values, out);
    } else {
        let size = rows_per_task(group);
        let tasks = rows.chunks(size).zip(out.chunks_mut(size)).collect();
        workers.map(tasks, |(rows, out)| {
            multiply_rows(program, group.width, rows, values, out)
        });
    }
}

#[inline(always)]
fn scatter(program: &Program, width: u8, rows: &[Row], weights: &[f64], sums: &mut [f64]) {
    #[inline(always)]
    fn packed<const N: usize>(program: &Program, rows: &[Row], weights: &[f64], sums: &mut [f64]) {
        for ((sources, coefficients), weight) in program.packed::<N>(rows).zip(weights) {
            for k in 0..N {
                sums[sources[k] as usize] += weight * coefficients[k];
            }
        }
    }
    match width {
        2 => packed::<2>(program, rows, weights, sums),
        3 => packed::<3>(program, rows, weights, sums),
        4 => packed::<4>(program, rows, weights, sums),
        5 => packed::<5>(program, rows, weights, sums),
        _ => scatter_any(program, rows, weights, sums),
    }
}

#[inline(never)]
fn scatter_any(program: &Program, rows: &[Row], weights: &[f64], sums: &mut [f64]) {
    for (row, &weight) in rows.iter().zip(weights) {
        let (sources, coefficients) = program.terms(row);
        if row.shape == Shape::Dense {
            add_scaled(
                &mut sums[sources[0] as usize..][..sources.len()],
                weight,
                coefficients,
            );
            continue;
        }
        let (sources, last_sources) = sources.as_chunks::<4>();
        let (coefficients, last_coefficients) = coefficients.as_chunks::<4>();
        for (sources, coefficients) in sources.iter().zip(coefficients) {
            for k in 0..4 {
                sums[sources[k] as usize] += weight * coefficients[k];
            }
        }
        for (&source, c) in last_sources.iter().zip(last_coefficients) {
            sums[source as usize] += weight * c;
        }
    }
}

/// sums += rowsᵀ · weights, where `sums` covers every source of the group.
#[inline(always)]
pub(super) fn multiply_transposed(
    program: &Program,
    group: &Group,
    weights: &[f64],
    sums: &mut [f64],
    workers: &Workers,
) {
    let (rows, terms, width) = (
        &program.rows[group.items()],
        group.terms as usize,
        sums.len(),
    );
    if !is_large(group) || terms < 16 * width {
        return scatter(program, group.width, rows, weights, sums);
    }
    // Every task but the first sums into a vector of its own, which must stay a
    // small part of its work.
    let tasks = 1 << (terms / TASK_TERMS.max(32 * width)).clamp(2, 16).ilog2();
    let size = rows.len().div_ceil(tasks);
    let targets = std::iter::once(Some(&mut *sums)).chain(std::iter::repeat_with(|| None));
    let tasks = rows
        .chunks(size)
        .zip(weights.chunks(size))
        .zip(targets)
        .collect();
    let parts = workers.map(tasks, |((rows, weights), target)| {
        let mut own = vec![0.0; if target.is_some() { 0 } else { width }];
        scatter(
            program,
            group.width,
            rows,
            weights,
            target.unwrap_or(&mut own),
        );
        own
    });
    for part in &parts[1..] {
        add_scaled(sums, 1.0, part);
    }
}
