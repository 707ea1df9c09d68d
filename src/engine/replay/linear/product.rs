//! Products of some rows with a vector, and of its transpose.

use super::rows::{RowShape, RowSlice};
use super::shifted::ShiftedRows;
use crate::linalg::vector::{SUM_BLOCK, add_scaled, add_scaled_inline, dot_inline, vectorized};
use crate::runtime::memory;
use crate::runtime::workers::{MOST_PARTIAL_SUMS, MOST_TASKS, Workers};

/// Rows with fewer terms in all, as at one depth of a recurrence, are not worth a call.
const FEW_TERMS: usize = 16;

/// The terms that are worth one thread's task.
const TASK_TERMS: usize = 100_000;

/// Every task of a transposed product but the first sums into a vector of its own. With this many
/// terms for each entry of that vector, adding it up stays a small part of the work.
const TERMS_PER_SUM: usize = 32;

/// The terms that a transposed product reads forwards before it steps back: a second cache full.
const STRIDE_TERMS: usize = 50_000;

/// Whether the rows are work for more than one task.
#[inline(always)]
pub(crate) fn is_large(matrix: RowSlice<'_>) -> bool {
    matrix.terms >= 2 * TASK_TERMS
}

/// The rows of each task, when they are computed on threads.
pub(crate) fn rows_per_task(matrix: RowSlice<'_>) -> usize {
    (matrix.rows.len()).div_ceil((matrix.terms / TASK_TERMS).clamp(1, MOST_TASKS))
}

#[inline(always)]
pub(crate) fn row_value(
    shape: RowShape,
    (sources, coefficients): (&[u32], &[f64]),
    values: &[f64],
) -> f64 {
    match shape {
        RowShape::Ordered => {
            let terms = sources.iter().zip(coefficients);
            terms.fold(-0.0, |sum, (&source, c)| sum + c * values[source as usize])
        }
        RowShape::Dense => dot_inline(
            coefficients,
            &values[sources[0] as usize..][..sources.len()],
        ),
        RowShape::Scattered if sources.len() <= SUM_BLOCK => gather(sources, coefficients, values),
        RowShape::Scattered => {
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

fn multiply_rows(matrix: RowSlice<'_>, values: &[f64], out: &mut [f64]) {
    vectorized(
        #[inline(always)]
        || multiply_any(matrix, values, out),
    );
}

#[inline(always)]
fn multiply_any(matrix: RowSlice<'_>, values: &[f64], out: &mut [f64]) {
    let mut k = 0;
    while let Some(row) = matrix.rows.get(k) {
        if let Some(block) = ShiftedRows::at(matrix, k) {
            k += block.multiply((matrix, k), values, &mut out[k..]);
        } else {
            out[k] = row_value(row.shape, matrix.terms(row), values);
            k += 1;
        }
    }
}

/// out = matrix · values.
#[inline(always)]
pub(crate) fn multiply(matrix: RowSlice<'_>, values: &[f64], out: &mut [f64], workers: &Workers) {
    if matrix.terms < FEW_TERMS {
        for (row, out) in matrix.rows.iter().zip(out) {
            *out = row_value(RowShape::Ordered, matrix.terms(row), values);
        }
    } else if !is_large(matrix) {
        multiply_rows(matrix, values, out);
    } else {
        let size = rows_per_task(matrix);
        let tasks = matrix.parts(size).zip(out.chunks_mut(size));
        workers.map_briefly(tasks, |(part, out)| multiply_rows(part, values, out));
    }
}

fn scatter(matrix: RowSlice<'_>, adjoints: &[f64], sums: &mut [f64]) {
    // Last rows first: a product has just left those in the cache, and the next one will find the
    // first ones there.
    let size = (matrix.rows.len() as u64 * STRIDE_TERMS as u64)
        .div_ceil(matrix.terms.max(1) as u64)
        .clamp(1, matrix.rows.len().max(1) as u64) as usize;
    for (part, adjoints) in matrix.parts(size).zip(adjoints.chunks(size)).rev() {
        vectorized(
            #[inline(always)]
            || scatter_any(part, adjoints, sums),
        );
    }
}

#[inline(always)]
fn scatter_any(matrix: RowSlice<'_>, adjoints: &[f64], sums: &mut [f64]) {
    let mut k = 0;
    while let Some(row) = matrix.rows.get(k) {
        if let Some(block) = ShiftedRows::at(matrix, k) {
            k += block.scatter((matrix, k), &adjoints[k..], sums);
            continue;
        }
        let ((sources, coefficients), adjoint) = (matrix.terms(row), adjoints[k]);
        k += 1;
        if row.shape == RowShape::Dense {
            add_scaled_inline(
                &mut sums[sources[0] as usize..][..sources.len()],
                adjoint,
                coefficients,
            );
            continue;
        }
        let (sources, last_sources) = sources.as_chunks::<4>();
        let (coefficients, last_coefficients) = coefficients.as_chunks::<4>();
        for (sources, coefficients) in sources.iter().zip(coefficients) {
            for k in 0..4 {
                sums[sources[k] as usize] += adjoint * coefficients[k];
            }
        }
        for (&source, c) in last_sources.iter().zip(last_coefficients) {
            sums[source as usize] += adjoint * c;
        }
    }
}

/// sums += matrixᵀ · adjoints, where `sums` covers every source.
#[inline(always)]
pub(crate) fn multiply_transposed(
    matrix: RowSlice<'_>,
    adjoints: &[f64],
    sums: &mut [f64],
    workers: &Workers,
) {
    if matrix.terms >= FEW_TERMS {
        return scatter_in_tasks(matrix, adjoints, sums, workers);
    }
    for (row, adjoint) in matrix.rows.iter().zip(adjoints) {
        let (sources, coefficients) = matrix.terms(row);
        (sources.iter().zip(coefficients))
            .for_each(|(&source, c)| sums[source as usize] += adjoint * c);
    }
}

fn scatter_in_tasks(matrix: RowSlice<'_>, adjoints: &[f64], sums: &mut [f64], workers: &Workers) {
    let (terms, width) = (matrix.terms, sums.len());
    if !is_large(matrix) || 2 * terms < TERMS_PER_SUM * width {
        return scatter(matrix, adjoints, sums);
    }

    let tasks = 1
        << (terms / TASK_TERMS.max(TERMS_PER_SUM * width))
            .clamp(2, MOST_PARTIAL_SUMS)
            .ilog2();
    let size = matrix.rows.len().div_ceil(tasks);
    let mut first_target = Some(&mut *sums);
    let tasks = (matrix.parts(size).zip(adjoints.chunks(size)).rev())
        .map(|task| (task, first_target.take()));
    let parts = workers.map_briefly(tasks, |((part, adjoints), target)| {
        let mut own = memory::brief((0..if target.is_some() { 0 } else { width }).map(|_| 0.0));
        scatter(part, adjoints, target.unwrap_or(&mut own));
        own
    });
    for part in &parts[1..] {
        add_scaled(sums, 1.0, part);
    }
}
