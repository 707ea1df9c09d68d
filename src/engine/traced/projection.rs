//! SᵀHS for any basis by lanes of tangents, keeping what the next basis can use.

use super::carried::Carried;
use super::lanes::{self, MOST_LANES};
use super::program::Program;
use super::rows;
use super::sweep::Sweep;
use crate::linalg::Symmetric;
use crate::linalg::vector::{dots, finite_or_zero, make_finite, vectorized};
use crate::memory::{self, Buffer};
use crate::subspace::{Basis, Origin};
use crate::workers::Workers;

/// A swept program, and the threads to run on.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub(super) program: &'a Program,
    pub(super) sweep: &'a Sweep,
    pub(super) workers: &'a Workers,
}

/// Room for lanes, aligned so that no slot's lanes straddle a cache line.
struct Lanes {
    numbers: Buffer<f64>,
    width: usize,
}

impl Default for Lanes {
    fn default() -> Self {
        Self {
            numbers: memory::empty(),
            width: 0,
        }
    }
}

impl Lanes {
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
    tangents: Lanes,
    images: Lanes,
    pub(super) carried: Carried,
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
        self.carried.forget();
        self.seeded = false;
    }

    pub(super) fn hessian(&mut self, at: Context<'_>, basis: &Basis) -> Symmetric {
        let mut hessian = match basis.rank(at.program.variables) {
            1 => self.by_gram::<1>(at, basis),
            2..=4 => self.by_gram::<4>(at, basis),
            5..=MOST_LANES => self.by_gram::<MOST_LANES>(at, basis),
            _ => self.by_blocks(at, basis),
        };
        make_finite(&mut hessian.values);
        hessian
    }

    fn by_gram<const W: usize>(&mut self, at: Context<'_>, basis: &Basis) -> Symmetric {
        let Context {
            program,
            sweep,
            workers,
        } = at;
        let rest = match basis {
            Basis::Columns { columns, origins }
                if !origins.is_empty() && program.has_heavy_linear_layer() =>
            {
                self.seed_carried::<W>(at, columns, origins);
                program.layers().1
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
    fn seed_carried<const W: usize>(
        &mut self,
        at: Context<'_>,
        columns: &[Vec<f64>],
        origins: &[Origin],
    ) {
        let Context {
            program, workers, ..
        } = at;
        let layer = program.linear_slots();
        let seeded = std::mem::replace(&mut self.seeded, true) && self.tangents.width == W;
        let tangents = self.tangents.lanes::<W>(program.slots);
        let kept = self.carried.update(columns, origins, |column| {
            // The constant slot has no tangent.
            let extended = [column, &[0.0]].concat();
            let mut image = vec![0.0; layer.len()];
            for group in program.layers().0 {
                let own = &mut image[group.slots().start - layer.start..][..group.len as usize];
                rows::multiply(program.matrix(group), &extended, own, workers);
            }
            image
        });
        let changed: Vec<usize> = (0..columns.len())
            .filter(|&lane| !(kept[lane] && seeded))
            .collect();
        // Two lanes change in most iterations, and one pass writes both.
        for lanes in changed.chunks(2) {
            let (j, k) = (lanes[0], lanes[lanes.len() - 1]);
            for (start, columns) in [(0, columns), (layer.start, self.carried.images())] {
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
    fn by_blocks(&mut self, at: Context<'_>, basis: &Basis) -> Symmetric {
        let rank = basis.rank(at.program.variables);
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
    pub(super) fn product(&mut self, at: Context<'_>, v: &[f64]) -> Vec<f64> {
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
        at: Context<'_>,
        seed: impl FnOnce(&mut [[f64; W]]),
    ) -> &[[f64; W]] {
        self.forget();
        let Context {
            program,
            sweep,
            workers,
        } = at;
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

/// Sᵀg. A variable outside a column adds nothing, even if its slope is infinite.
pub(super) fn project_gradient(gradient: &[f64], basis: &Basis) -> Vec<f64> {
    let by_entries = |k: usize| {
        let mut sum = 0.0;
        basis.for_each_entry(k, |i, entry| sum += entry * gradient[i]);
        sum
    };
    match basis {
        Basis::Full => gradient.to_vec(),
        Basis::Coordinates(indices) => indices.iter().map(|&i| gradient[i]).collect(),
        Basis::Columns { columns, .. } => {
            let products = dots(columns, gradient).into_iter().enumerate();
            products
                .map(|(k, product)| {
                    if product.is_nan() {
                        by_entries(k)
                    } else {
                        product
                    }
                })
                .collect()
        }
    }
}
