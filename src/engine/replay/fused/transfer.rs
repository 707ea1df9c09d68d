//! Moves a strip's inputs to their registers, and adds its results to their targets.
//!
//! A run of indices is a load, a broadcast or a sum in registers. Irregular ones go lane by lane, and then the
//! fields of a record, such as the coordinates of a point, go together.

use pulp::{Simd, WithSimd};

use super::accumulator::{Accumulator, LANES, RUNNING, Strip};
use super::instruction::{Gather, MOST_FIELDS, Scatter};
use crate::engine::strips::{IndexRun, IndexTable};
use crate::linalg::width::{vectorized, with_simd};

#[inline(always)]
fn window(values: &[f64], start: u32) -> Option<&[f64; LANES]> {
    values.get(start as usize..)?.first_chunk()
}

#[inline(always)]
fn window_mut(values: &mut [f64], start: u32) -> Option<&mut [f64; LANES]> {
    values.get_mut(start as usize..)?.first_chunk_mut()
}

impl<S: Simd, const N: usize> Accumulator<S, N> {
    /// values[indices], unless they are irregular or end beside an end of the vector.
    #[inline(always)]
    fn gather_run(simd: S, run: &IndexRun, values: &[f64]) -> Option<Self> {
        Some(match *run {
            IndexRun::Same(index) => Self::splat(simd, values[index as usize]),
            IndexRun::Consecutive(start) => Self::load(simd, window(values, start)?),
            IndexRun::TwoSame(cut, first, second) => {
                let second = Self::splat(simd, values[second as usize]);
                Self::splat(simd, values[first as usize]).joined(cut.into(), second)
            }
            IndexRun::TwoConsecutive(cut, first, second) => {
                let (first, second) = (window(values, first)?, window(values, second)?);
                Self::load(simd, first).joined(cut.into(), Self::load(simd, second))
            }
            IndexRun::Strided { .. } | IndexRun::Listed(_) => return None,
        })
    }

    /// sums[indices] += factor · self, in the same cases. Returns whether it is done.
    #[inline(always)]
    fn scatter_run(self, run: &IndexRun, factor: f64, sums: &mut [f64]) -> bool {
        match *run {
            IndexRun::Same(index) => sums[index as usize] += factor * self.sum(),
            IndexRun::Consecutive(start) => match window_mut(sums, start) {
                Some(whole) => self.add_scaled_to(factor, whole),
                None => return false,
            },
            IndexRun::TwoSame(cut, first, second) => {
                sums[first as usize] += factor * self.ending_at(cut.into()).sum();
                sums[second as usize] += factor * self.starting_at(cut.into()).sum();
            }
            IndexRun::TwoConsecutive(cut, first, second) => {
                if window(sums, first.max(second)).is_none() {
                    return false;
                }
                if let Some(whole) = window_mut(sums, first) {
                    self.ending_at(cut.into()).add_scaled_to(factor, whole);
                }
                if let Some(whole) = window_mut(sums, second) {
                    self.starting_at(cut.into()).add_scaled_to(factor, whole);
                }
            }
            IndexRun::Strided { .. } | IndexRun::Listed(_) => return false,
        }
        true
    }
}

/// Calls `$function::<FIELDS>` for a number of fields that is known only now.
macro_rules! with_fields {
    ($fields:expr, $function:ident $arguments:tt) => {
        match $fields {
            1 => $function::<1> $arguments,
            2 => $function::<2> $arguments,
            3 => $function::<3> $arguments,
            4 => $function::<4> $arguments,
            5 => $function::<5> $arguments,
            _ => $function::<MOST_FIELDS> $arguments,
        }
    };
}

/// The indices of one strip.
#[derive(Clone, Copy)]
pub(super) struct StripIndices<'a> {
    table: &'a IndexTable,
    runs: &'a [IndexRun],
}

impl<'a> StripIndices<'a> {
    #[inline(always)]
    pub(super) fn new(table: &'a IndexTable, strip: usize) -> Self {
        let runs = table.strip(strip);
        Self { table, runs }
    }

    /// Makes the `gathers` from `values`, each to one of the `registers`.
    #[inline(always)]
    pub(super) fn gather<S: Simd, const N: usize>(
        self,
        simd: S,
        (gathers, registers): (&[Gather], &mut [Strip]),
        values: &[f64],
    ) {
        let (registers, mut k) = (&mut registers[..gathers.len()], 0);
        while let Some(gather) = gathers.get(k) {
            let run = &self.runs[usize::from(gather.column)];
            k += match Accumulator::<S, N>::gather_run(simd, run, values) {
                Some(gathered) => {
                    gathered.store(&mut registers[k].0);
                    1
                }
                None => {
                    let (strips, table) = (&mut registers[k..], self.table);
                    with_fields!(gather.fields, gather_records(table, run, values, strips))
                }
            };
        }
    }

    /// Makes the `scatters` from the `registers` to `sums`.
    #[inline(always)]
    pub(super) fn scatter<S: Simd, const N: usize>(
        self,
        simd: S,
        (scatters, registers): (&[Scatter], &[Strip]),
        sums: &mut [f64],
    ) {
        let mut k = 0;
        while let Some(scatter) = scatters.get(k) {
            let run = &self.runs[scatter.column as usize];
            let values = Accumulator::<S, N>::load(simd, &registers[scatter.from.0 as usize].0);
            k += if values.scatter_run(run, scatter.factor, sums) {
                1
            } else {
                let (fields, table) = ((&scatters[k..], registers), self.table);
                with_fields!(scatter.fields, scatter_records(table, run, fields, sums))
            };
        }
    }
}

/// Fills `FIELDS` strips from the records that begin at the indices of `run`. Returns how many that is.
#[inline(never)]
fn gather_records<const FIELDS: usize>(
    table: &IndexTable,
    run: &IndexRun,
    values: &[f64],
    strips: &mut [Strip],
) -> usize {
    let mut room = None;
    let indices = table.indices(run, &mut room);
    with_simd(RecordGather::<FIELDS>(indices, values, strips));
    FIELDS
}

struct RecordGather<'a, const FIELDS: usize>(&'a [u32; LANES], &'a [f64], &'a mut [Strip]);

impl<const FIELDS: usize> WithSimd for RecordGather<'_, FIELDS> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self(indices, values, strips) = self;
        let (strips, width) = (&mut strips[..FIELDS], S::F64_LANES);
        // Adding this makes the compiler build each vector in a register. Stored lane by lane, it
        // could not be forwarded to the load that follows.
        let zero = simd.splat_f64s(std::hint::black_box(-0.0));
        for (vector, indices) in indices.chunks_exact(width).enumerate() {
            let mut records = [values; RUNNING];
            for (record, &index) in records.iter_mut().zip(indices) {
                *record = &values[index as usize..index as usize + FIELDS];
            }
            for (k, strip) in strips.iter_mut().enumerate() {
                let mut lanes = [0.0; RUNNING];
                (0..width).for_each(|lane| lanes[lane] = records[lane][k]);
                let field = simd.add_f64s(S::as_simd_f64s(&lanes).0[0], zero);
                S::as_mut_simd_f64s(&mut strip.0).0[vector] = field;
            }
        }
    }
}

/// Makes the first `FIELDS` scatters, to the records that begin at the indices of `run`.
#[inline(never)]
fn scatter_records<const FIELDS: usize>(
    table: &IndexTable,
    run: &IndexRun,
    (scatters, registers): (&[Scatter], &[Strip]),
    sums: &mut [f64],
) -> usize {
    let mut room = None;
    let indices = table.indices(run, &mut room);
    let strips: [&Strip; FIELDS] = std::array::from_fn(|k| &registers[scatters[k].from.0 as usize]);
    let factors: [f64; FIELDS] = std::array::from_fn(|k| scatters[k].factor);
    vectorized(
        #[inline(always)]
        move || {
            for (lane, &index) in indices.iter().enumerate() {
                let record = &mut sums[index as usize..index as usize + FIELDS];
                let mut fields = [0.0; FIELDS];
                for k in 0..FIELDS {
                    fields[k] = record[k] + factors[k] * strips[k].0[lane];
                }
                record.copy_from_slice(&fields);
            }
        },
    );
    FIELDS
}
