//! H times some directions, a few at a time.
//!
//! With T for the tangents of all states, H·S is the sum over all instances of their own Hessians times T,
//! passed back through the chain. A step's Hessian is that of its states, weighted by their adjoints.

use super::chain::add_multiple;
use super::replay::{Recurrent, lanes_for};
use crate::engine::replay::batched::batch::Batch;
use crate::engine::replay::batched::quantity::{NonFinite, Quantity, zeroing_if_needed};
use crate::engine::replay::fused::{LANES, Places, Sinks, Strip};
use crate::engine::strips::{IndexTable, LINE};
use crate::linalg::vector::{finite_or_zero, make_finite, vectorized};
use crate::oracle::{Basis, Matrix};
use crate::runtime::deadline;
use crate::runtime::memory::{self, Buffer};

/// Adds a strip of entries, for the inputs with these indices, times the tangents to the sums. The first
/// input `is_uniform` if either is.
#[inline(always)]
fn add_entries<const W: usize>(
    entries: &[f64],
    ([first, second], is_mixed, is_uniform): ([&[u32; LANES]; 2], bool, bool),
    tangents: &[[f64; W]],
    sums: &mut [[f64; W]],
) {
    if is_uniform {
        let (shared, mut sum) = (tangents[first[0] as usize], [0.0; W]);
        for (&entry, &k) in entries.iter().zip(second) {
            add_multiple(&mut sum, entry, tangents[k as usize]);
            add_multiple(&mut sums[k as usize], entry, shared);
        }
        return add_multiple(&mut sums[first[0] as usize], 1.0, sum);
    }
    for ((&entry, &j), &k) in entries.iter().zip(first).zip(second) {
        add_multiple(&mut sums[j as usize], entry, tangents[k as usize]);
        if is_mixed {
            add_multiple(&mut sums[k as usize], entry, tangents[j as usize]);
        }
    }
}

impl Recurrent {
    /// Adds the Hessians of a batch's instances, times the tangents, to the sums.
    fn add_batch<const W: usize>(
        &self,
        (batch, adjoints): (&Batch, &[f64]),
        (matrix, non_finite): (Matrix, NonFinite),
        tangents: &[[f64; W]],
        sums: &mut [[f64; W]],
    ) {
        let (inputs, is_uniform) = (&batch.streams.inputs, &batch.compiled.binding.is_uniform);
        let (shared, own): (Vec<_>, Vec<_>) = batch
            .template()
            .entries
            .iter()
            .partition(|own| is_uniform[own.1]);
        let places = Places {
            own: IndexTable::new(0),
            shared: memory::collect(0..shared.len() as u32),
        };
        let (mut totals, mut columns) = (vec![0.0; shared.len()], Vec::new());
        let mut sinks = Sinks {
            vectors: [&mut [], &mut [], &mut totals],
            places: &places,
        };
        let sources = [self.point.sources(), [adjoints, &[]]];
        let pass = batch.pass(
            (Quantity::Entries(matrix), non_finite),
            &sources,
            &self.terms.workers,
        );
        pass.run(&mut sinks, &mut |strip, kept| {
            columns.clear();
            columns.extend((0..is_uniform.len()).map(|column| inputs.expand(strip, column)));
            vectorized(
                #[inline(always)]
                || {
                    for (&(j, k), Strip(entries)) in own.iter().zip(kept) {
                        let entries = &entries[..batch.streams.strip_len(strip)];
                        add_entries(
                            entries,
                            ([&columns[j], &columns[k]], j != k, is_uniform[j]),
                            tangents,
                            sums,
                        );
                    }
                },
            )
        });
        for ((j, k), total) in shared.into_iter().zip(totals) {
            let [first, second] = [j, k].map(|column| inputs.expand(0, column));
            add_entries(&[total], ([&first, &second], j != k, false), tangents, sums);
        }
    }

    /// A matrix times the columns of a basis, one after another.
    fn products_in_lanes<const W: usize>(
        &self,
        [tangents, sums]: &mut [Buffer<f64>; 2],
        basis: &Basis,
        what: (Matrix, NonFinite),
    ) -> Vec<f64> {
        let (layer, workers) = (&self.chain.layer, &self.terms.workers);
        let (size, len) = (layer.variables, self.terms.variables);
        let (rank, rows) = (basis.rank(size), size + 1..size + 1 + layer.len());
        let finite: Option<Vec<Buffer<f64>>> = (what.1 == NonFinite::Zero).then(|| {
            let mut slopes = Vec::new();
            self.chain
                .linearize((&self.point.x, NonFinite::Zero), workers, &mut slopes);
            slopes
                .iter_mut()
                .flatten()
                .for_each(|slope| *slope = finite_or_zero(*slope));
            slopes
        });
        let slopes = finite.as_ref().unwrap_or(&self.known.slopes);
        let [tangents, sums] = [tangents, sums].map(|room| {
            room.resize(room.len().max((len + 1) * W + LINE), 0.0);
            let margin = room
                .as_ptr()
                .align_offset(LINE * size_of::<f64>())
                .min(LINE);
            &mut room[margin..].as_chunks_mut::<W>().0[..len]
        });
        let mut products = Vec::with_capacity(size * rank);
        for first in (0..rank).step_by(W) {
            deadline::poll();
            let lanes = 0..W.min(rank - first);
            tangents[..rows.end].fill([0.0; W]);
            sums.fill([0.0; W]);
            for lane in lanes.clone() {
                basis.for_each_entry(first + lane, |i, entry| tangents[i][lane] = entry);
                if !rows.is_empty() {
                    let direction: Vec<f64> =
                        tangents[..size].iter().map(|own| own[lane]).collect();
                    let image = layer.image(&direction, workers);
                    (tangents[rows.clone()].iter_mut().zip(image))
                        .for_each(|(own, image)| own[lane] = image);
                }
            }
            self.chain.push_forward(slopes, tangents);
            for batch in self
                .batches()
                .filter(|batch| batch.template().second_partials(what.0).next().is_some())
            {
                self.add_batch((batch, &self.known.adjoints), what, tangents, sums);
            }
            self.chain.pull_back(slopes, sums, |slope| slope);
            for lane in lanes {
                let own: Vec<f64> = sums[..rows.end].iter().map(|own| own[lane]).collect();
                products.extend(self.by_variable(&own));
            }
        }
        products
    }

    /// The same, once the point is linearized.
    pub(super) fn products(&mut self, basis: &Basis, matrix: Matrix) -> Vec<f64> {
        let mut lanes = std::mem::replace(&mut self.lanes, [memory::empty(), memory::empty()]);
        let compute = |non_finite| {
            self.has_zeroed |= non_finite == NonFinite::Zero;
            let multiply = match lanes_for(basis.rank(self.chain.layer.variables)) {
                1 => Self::products_in_lanes::<1>,
                4 => Self::products_in_lanes::<4>,
                8 => Self::products_in_lanes::<8>,
                12 => Self::products_in_lanes::<12>,
                _ => Self::products_in_lanes::<16>,
            };
            multiply(self, &mut lanes, basis, (matrix, non_finite))
        };
        let products = zeroing_if_needed(compute, |products| make_finite(products));
        self.lanes = lanes;
        products
    }
}
