//! H along some directions, without forming it.

use super::quantity::{Quantity, zeroing_if_needed};
use super::terms::{Inputs, Terms};
use crate::engine::replay::fused::{Pass, Places, Sinks, Sources};
use crate::engine::strips::IndexTable;
use crate::linalg::Symmetric;
use crate::linalg::vector::make_finite;
use crate::oracle::Matrix;
use crate::runtime::memory::{self, Buffer};

impl Terms {
    /// SᵀHS, given the columns of S with their images under the linear layer.
    pub(super) fn project(
        &self,
        at: &Inputs,
        columns: &[Sources<'_>],
        matrix: Matrix,
    ) -> Symmetric {
        let (rank, sources) = (columns.len(), [&[at.sources()], columns].concat());
        let row = |i: usize| (0..=i).map(move |j| (i * rank + j) as u32);
        let (own, mut shared) = (IndexTable::new(0), memory::empty());
        shared.extend((0..rank).flat_map(row));
        let places = Places { own, shared };
        let project = |non_finite| {
            let mut hessian = Symmetric::zeros(rank);
            let mut sinks = Sinks {
                vectors: [&mut [], &mut [], &mut hessian.values],
                places: &places,
            };
            for batch in &self.batches {
                let code = batch.compiled.code_in_subspace((rank, matrix, non_finite));
                let pass = Pass {
                    code: &code,
                    streams: &batch.streams,
                    sources: &sources,
                    cost: code.cost,
                    workers: &self.workers,
                };
                pass.run(&mut sinks, &mut |_, _| ());
            }
            hessian
        };
        zeroing_if_needed(project, |hessian| make_finite(&mut hessian.values))
    }

    /// H·v.
    pub(super) fn product(&self, at: &Inputs, v: &[f64], matrix: Matrix) -> Buffer<f64> {
        let image = self.layer.image(v, &self.workers);
        let sources = [at.sources(), [v, &image]];
        let product =
            |non_finite| self.pull(self.sums(&sources, Quantity::Product(matrix), non_finite));
        zeroing_if_needed(product, |product| make_finite(product))
    }
}
