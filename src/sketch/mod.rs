//! Which subspace: one file for each distribution of the sketch S.
//!
//! To add one, write a file with a [`Sampler`]; `gaussian.rs` is the shortest. Then give it a variant of
//! [`Sketch`] below, and the compiler names each `match` that must know it.

mod auto;
mod coordinates;
mod custom;
mod gaussian;
mod importance;
mod lbfgs;
mod sampler;
mod sparse_sign;
mod whitened;

use nalgebra::DMatrix;

use crate::error::{Abort, Error, check_dense};
use crate::oracle::Basis;

pub use custom::CustomSketch;
pub(crate) use sampler::{DrawContext, Outcome, Pause, Sampler};

/// The distribution of the d × τ sketch S. A τ above d means d.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Sketch {
    /// The full space where that is cheap. Elsewhere the preconditioned gradient and the last steps, or
    /// the one direction of L-BFGS, with a full step when progress is slow. It never draws at random.
    #[default]
    Auto,
    /// τ different coordinates, drawn uniformly. Under [`Traced`](crate::Traced) an
    /// iteration touches only what depends on them.
    Coordinates(usize),
    /// τ columns of independent standard normal entries.
    Gaussian(usize),
    /// The identity. A sparse Hessian is stored and factored as sparse.
    Full,
    /// τ different coordinates, drawn in proportion to the curvature along each.
    Importance(usize),
    /// τ different coordinates, drawn in proportion to these d positive weights.
    Weighted(usize, Vec<f64>),
    /// τ columns. Each row has ±1 in τ/4 of them, at least one and at most eight.
    SparseSign(usize),
    /// H^(−1/2)·M for τ Gaussian columns M, which satisfies the paper's Assumption 1.
    /// Each iteration forms and decomposes the full Hessian, at O(d³), so it serves
    /// to study the theory, for d ≤ 4096.
    Whitened(usize),
    /// A distribution of your own, from [`Sketch::custom`].
    Custom(CustomSketch),
}

impl Sketch {
    /// A sketch of rank τ that `draw(seed, x, s)` writes into the d × τ zeros `s`.
    ///
    /// The seed is new in each iteration and follows from the run's own. Take all
    /// randomness from it, and runs repeat and resume exactly.
    ///
    /// ```
    /// // Two neighbouring coordinates.
    /// let sketch = sgn::Sketch::custom(2, |seed, x, s| {
    ///     let first = seed as usize % x.len();
    ///     s[(first, 0)] = 1.0;
    ///     s[((first + 1) % x.len(), 1)] = 1.0;
    /// });
    /// ```
    pub fn custom(
        rank: usize,
        draw: impl Fn(u64, &[f64], &mut DMatrix<f64>) + Send + Sync + 'static,
    ) -> Self {
        Self::Custom(CustomSketch::new(rank, draw))
    }

    /// τ, for a random sketch.
    pub(crate) fn rank(&self, dimension: usize) -> Option<usize> {
        let rank = match self {
            Self::Auto | Self::Full => return None,
            Self::Coordinates(rank)
            | Self::Gaussian(rank)
            | Self::Importance(rank)
            | Self::Weighted(rank, _)
            | Self::SparseSign(rank)
            | Self::Whitened(rank) => rank,
            Self::Custom(custom) => &custom.rank,
        };
        Some(dimension.min(*rank))
    }

    pub(crate) fn sampler(&self, dimension: usize) -> Result<Box<dyn Sampler>, Error> {
        let rank = self.rank(dimension).unwrap_or(1);
        if rank == 0 {
            return Err(Error::option("sketch's rank τ", 0, "at least 1"));
        }
        check_dense("the sketched Hessian", rank, rank)?;
        match self {
            Self::Gaussian(_) | Self::SparseSign(_) | Self::Whitened(_) | Self::Custom(_) => {
                check_dense("the sketch", dimension, rank)?
            }
            Self::Auto
            | Self::Full
            | Self::Coordinates(_)
            | Self::Importance(_)
            | Self::Weighted(..) => (),
        }
        Ok(match self {
            Self::Auto => Box::new(auto::Auto::new(dimension)),
            Self::Full => Box::new(Identity),
            Self::Coordinates(_) => Box::new(coordinates::Coordinates::new(dimension, rank)),
            Self::Gaussian(_) => Box::new(gaussian::Gaussian { rank }),
            Self::Importance(_) => Box::new(importance::Importance::new(dimension, rank, None)?),
            Self::Weighted(_, weights) => {
                Box::new(importance::Importance::new(dimension, rank, Some(weights))?)
            }
            Self::SparseSign(_) => Box::new(sparse_sign::SparseSign { rank }),
            Self::Whitened(_) => Box::new(whitened::Whitened::new(dimension, rank)?),
            Self::Custom(custom) => Box::new(custom.with_rank(rank)),
        })
    }
}

struct Identity;

impl Sampler for Identity {
    fn draw(&mut self, _: DrawContext<'_>) -> Result<Basis, Abort> {
        Ok(Basis::Full)
    }
}
