//! A distribution that the user brings.

use std::fmt;
use std::sync::Arc;

use nalgebra::DMatrix;
use rand::RngExt;

use super::sampler::{DrawContext, Sampler};
use crate::error::{Abort, Error};
use crate::linalg::vector::all_finite;
use crate::oracle::Basis;

type Draw = dyn Fn(u64, &[f64], &mut DMatrix<f64>) + Send + Sync;

/// The contents of [`Sketch::Custom`](crate::Sketch::Custom).
#[derive(Clone)]
pub struct CustomSketch {
    pub(super) rank: usize,
    draw: Arc<Draw>,
}

impl CustomSketch {
    pub(super) fn new(
        rank: usize,
        draw: impl Fn(u64, &[f64], &mut DMatrix<f64>) + Send + Sync + 'static,
    ) -> Self {
        Self {
            rank,
            draw: Arc::new(draw),
        }
    }

    pub(super) fn with_rank(&self, rank: usize) -> Self {
        Self {
            rank,
            ..self.clone()
        }
    }
}

impl fmt::Debug for CustomSketch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.rank)
    }
}

impl PartialEq for CustomSketch {
    fn eq(&self, other: &Self) -> bool {
        self.rank == other.rank && Arc::ptr_eq(&self.draw, &other.draw)
    }
}

impl Sampler for CustomSketch {
    fn draw(&mut self, at: DrawContext<'_>) -> Result<Basis, Abort> {
        let (dimension, mut s) = (at.x.len(), DMatrix::zeros(at.x.len(), self.rank));
        (self.draw)(at.rng.random(), at.x, &mut s);
        if s.shape() != (dimension, self.rank) {
            let (found, expected) = (
                format!("{} × {}", s.nrows(), s.ncols()),
                format!("{dimension} × {}", self.rank),
            );
            return Err(Error::option("custom sketch's shape", found, expected).into());
        }
        if !all_finite(s.as_slice()) {
            return Err(Error::option("custom sketch", "not finite", "free of NaN and ∞").into());
        }
        Ok(Basis::fresh(
            s.as_slice()
                .chunks(dimension)
                .map(<[f64]>::to_vec)
                .collect(),
        ))
    }
}
