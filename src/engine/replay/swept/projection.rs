//! SᵀHS for any basis by lanes of tangents, keeping what the next basis can use.

use super::lanes::{self, MOST_LANES};
use super::program::Program;
use super::sweep::Sweep;
use crate::engine::replay::linear::LayerCache;
use crate::linalg::Symmetric;
use crate::linalg::vector::{finite_or_zero, make_finite, vectorized};
use crate::oracle::{Basis, Origin};
use crate::runtime::memory::{self, Buffer};
use crate::runtime::workers::Workers;

/// A swept program, and the threads to run on.
pub(super) type SweptPoint<'a> = (&'a Program, &'a Sweep, &'a Workers);

/// Room for lanes, aligned so that no slot's lanes straddle a cache line.
struct LaneBuffer {
    numbers: Buffer<f64>,
    width: usize,
}

impl Default for LaneBuffer {
    fn default() -> Self {
        Self {
            numbers: memory::empty(),
            width: 0,
        }
    }
}

impl LaneBuffer {
    /// Zeros after a change of width, and otherwise as last left.
    fn lanes<const W: usize>(&mut self, slots: usize) -> &mut [[f64; W]] {
        if self.width != W {
            *self = Self {
                numbers: memory::zeros(slots * W + MOST_LANES),
                width: W,
            };
        }
        let skip = self.numbers.as_ptr().align_offset(64).min(MOST_LANES);
        self.numbers[skip..][..slots * W].as_chunks_mut().0
    }
}

#[derive(Default)]
pub(super) struct Projection {
    tangents: LaneBuffer,
    images: LaneBuffer,
    pub(super) cache: LayerCache,
    /// Whether the tangents of the variables and the layer are of the last basis.
    seeded: bool,
}

/// Seeds the variables with W columns, from column `first` on.
fn seed_block<const W: usize>(variables: &mut [[f64; W]], basis: &Basis, first: usize) {
    variables.fill([0.0; W]);
    for (lane, k) in (first..basis.rank(variables.len())).take(W).enumerate() {
        basis.for_each_entry(k, |i, entry| variables[i][lane] = entry);
    }
}

impl Projection {
    /// Drops what was kept of the last basis.
    pub(super) fn forget(&mut self) {
        self.cache.forget_basis();
        self.seeded = false;
    }

    pub(super) fn hessian(&mut self, at: SweptPoint<'_>, basis: &Basis) -> Symmetric {
        let (program, ..) = at;
        let mut hessian = match basis.rank(program.variables) {
            1 => self.by_gram::<1>(at, basis),
            2..=4 => self.by_gram::<4>(at, basis),
            5..=MOST_LANES => self.by_gram::<MOST_LANES>(at, basis),
            _ => self.by_blocks(at, basis),
        };
        make_finite(&mut hessian.values);
        hessian
    }

    fn by_gram<const W: usize>(&mut self, at: SweptPoint<'_>, basis: &Basis) -> Symmetric {
        let (program, sweep, workers) = at;
        let rest = match basis {
            Basis::Columns { columns, origins }
                if !origins.is_empty() && program.layer.is_heavy() =>
            {
                self.seed_from_cache::<W>(at, columns, origins);
                program.deep_groups()
            }
            _ => {
                self.forget();
                seed_block(
                    &mut self.tangents.lanes::<W>(program.slots)[..program.variables],
                    basis,
                    0,
                );
                &program.groups
            }
        };
        let tangents = self.tangents.lanes::<W>(program.slots);
        lanes::push(program, sweep, rest, tangents, workers);
        let gram = lanes::gram(program, sweep, tangents);
        Symmetric::from_fn(basis.rank(program.variables), |i, j| gram[i][j])
    }

    /// Applies the linear layer to the new columns alone.
    fn seed_from_cache<const W: usize>(
        &mut self,
        at: SweptPoint<'_>,
        columns: &[Vec<f64>],
        origins: &[Origin],
    ) {
        let (program, _, workers) = at;
        let layer = program.linear_slots();
        let seeded = std::mem::replace(&mut self.seeded, true) && self.tangents.width == W;
        let tangents = self.tangents.lanes::<W>(program.slots);
        let kept = self
            .cache
            .set_basis(&program.layer, columns, origins, workers);
        let changed: Vec<usize> = (0..columns.len())
            .filter(|&lane| !(kept[lane] && seeded))
            .collect();
        // Two lanes change in most iterations, and one pass writes both.
        for lanes in changed.chunks(2) {
            let (j, k) = (lanes[0], lanes[lanes.len() - 1]);
            for (start, columns) in [(0, columns), (layer.start, &self.cache.images)] {
                for (tangent, (&a, &b)) in tangents[start..]
                    .iter_mut()
                    .zip(columns[j].iter().zip(&columns[k]))
                {
                    (tangent[j], tangent[k]) = (a, b);
                }
            }
        }
    }

    /// Sᵀ(HS), a block of columns at a time.
    fn by_blocks(&mut self, at: SweptPoint<'_>, basis: &Basis) -> Symmetric {
        let (program, ..) = at;
        let rank = basis.rank(program.variables);
        let mut hessian = Symmetric::zeros(rank);
        for first in (0..rank).step_by(MOST_LANES) {
            let images =
                self.images::<MOST_LANES>(at, |variables| seed_block(variables, basis, first));
            for row in first..rank {
                let mut entries = [0.0; MOST_LANES];
                vectorized(
                    #[inline(always)]
                    || {
                        basis.for_each_entry(row, |i, s| {
                            (0..MOST_LANES).for_each(|lane| entries[lane] += s * images[i][lane]);
                        });
                    },
                );
                let count = MOST_LANES.min(row + 1 - first);
                hessian.values[row * rank + first..][..count].copy_from_slice(&entries[..count]);
            }
        }
        hessian
    }

    /// H·v.
    pub(super) fn product(&mut self, at: SweptPoint<'_>, v: &[f64]) -> Vec<f64> {
        let images = self.images::<1>(at, |variables| {
            variables.as_flattened_mut().copy_from_slice(v)
        });
        images
            .iter()
            .map(|image| finite_or_zero(image[0]))
            .collect()
    }

    fn images<const W: usize>(
        &mut self,
        at: SweptPoint<'_>,
        seed: impl FnOnce(&mut [[f64; W]]),
    ) -> &[[f64; W]] {
        self.forget();
        let (program, sweep, workers) = at;
        let (tangents, images) = (
            self.tangents.lanes(program.slots),
            self.images.lanes(program.slots),
        );
        seed(&mut tangents[..program.variables]);
        lanes::push(program, sweep, &program.groups, tangents, workers);
        lanes::pull(program, sweep, tangents, images);
        &images[..program.variables]
    }
}
