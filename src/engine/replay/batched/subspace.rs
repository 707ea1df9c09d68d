//! H along some directions, without forming it.

use super::derive::{Quantity, zeroing_if_needed};
use super::machine::Sources;
use super::pass::Pass;

use super::terms::{Inputs, Terms};
use crate::linalg::Symmetric;
use crate::linalg::vector::{add_scaled, make_finite, vectorized};
use crate::subspace::Matrix;

/// Adds Σ c·left·rightⱼ over the lanes to each of N sums.
#[inline(always)]
fn add_row<const N: usize>(c: &[f64], left: &[f64], right: &[&[f64]], sums: &mut [f64]) {
    let whole = c.len() / 4;
    let quads = |lanes| -> &[[f64; 4]] { &<[f64]>::as_chunks(lanes).0[..whole] };
    let (c_quads, left_quads) = (quads(c), quads(left));
    let mut right_quads = [c_quads; N];
    for (quads_of, right) in right_quads.iter_mut().zip(&right[..N]) {
        *quads_of = quads(right);
    }
    let mut parts = [[0.0; 4]; N];
    for k in 0..whole {
        for j in 0..N {
            for i in 0..4 {
                parts[j][i] += c_quads[k][i] * left_quads[k][i] * right_quads[j][k][i];
            }
        }
    }
    // Kept from the optimiser, which would vectorise across the sums to suit what follows.
    let parts = std::hint::black_box(parts);
    for ((sum, part), right) in sums.iter_mut().zip(parts).zip(right) {
        let rest = (4 * whole..c.len()).map(|k| c[k] * left[k] * right[k]);
        *sum += rest.fold((part[0] + part[2]) + (part[1] + part[3]), |a, b| a + b);
    }
}

/// Adds Σ c·left·rightᵀ over the lanes to the lower triangle of `sums`.
fn add_outer(c: &[f64], left: &[&[f64]], right: &[&[f64]], sums: &mut [f64]) {
    vectorized(
        #[inline(always)]
        || {
            for (i, (left, sums)) in left.iter().zip(sums.chunks_mut(right.len())).enumerate() {
                for (right, sums) in right[..=i].chunks(8).zip(sums.chunks_mut(8)) {
                    match right.len() {
                        1 => add_row::<1>(c, left, right, sums),
                        2 => add_row::<2>(c, left, right, sums),
                        3 => add_row::<3>(c, left, right, sums),
                        4 => add_row::<4>(c, left, right, sums),
                        5 => add_row::<5>(c, left, right, sums),
                        6 => add_row::<6>(c, left, right, sums),
                        7 => add_row::<7>(c, left, right, sums),
                        _ => add_row::<8>(c, left, right, sums),
                    }
                }
            }
        },
    );
}

impl Terms {
    /// SᵀHS, given the columns of S with their images under the linear layer.
    pub(super) fn project(
        &self,
        at: &Inputs,
        columns: &[Sources<'_>],
        matrix: Matrix,
    ) -> Symmetric {
        let (rank, sources) = (columns.len(), [&[at.sources()], columns].concat());
        let project = |non_finite| {
            let mut hessian = Symmetric::zeros(rank);
            for batch in self
                .batches
                .iter()
                .filter(|b| b.template.second_partials(matrix).next().is_some())
            {
                let pass = Pass {
                    batch,
                    code: &batch.derivation(non_finite).code_along(rank, matrix),
                    sources: &sources,
                    workers: &self.workers,
                };
                let second_partials = batch.template.second_partials(matrix);
                let mixed: Vec<bool> = second_partials.map(|(j, k)| j != k).collect();
                let parts = pass.fold(&vec![0.0; rank * rank], |sums, outputs| {
                    for (&mixed, outputs) in mixed.iter().zip(outputs.chunks(1 + 2 * rank)) {
                        let (left, right) = outputs[1..].split_at(rank);
                        add_outer(outputs[0], left, right, sums);
                        if mixed {
                            add_outer(outputs[0], right, left, sums);
                        }
                    }
                });
                for part in parts {
                    add_scaled(&mut hessian.values, 1.0, &part);
                }
            }
            hessian
        };
        zeroing_if_needed(project, |hessian| make_finite(&mut hessian.values))
    }

    /// H·v.
    pub(super) fn product(&self, at: &Inputs, v: &[f64], matrix: Matrix) -> Vec<f64> {
        let image = self.layer.image(v, &self.workers);
        let sources = [at.sources(), [v, &image]];
        let product =
            |non_finite| self.pull(self.sums(&sources, Quantity::Product(matrix), non_finite));
        zeroing_if_needed(product, |product| make_finite(product))
    }
}
