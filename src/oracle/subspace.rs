//! The small types that pass between a sketch, an engine and a step rule.

use crate::linalg::Symmetric;
use crate::linalg::vector::dots;
use crate::runtime::memory::{self, Buffer};

/// The sketch S: the subspace of one iteration.
pub enum Basis {
    /// The identity.
    Full,
    /// Unit vectors, all different.
    Coordinates(Vec<usize>),
    /// Any columns, each of length d.
    Columns {
        columns: Vec<Vec<f64>>,
        /// How each column derives from the last basis, which lets an engine keep
        /// work. Empty if the sketch does not carry columns over.
        origins: Vec<Origin>,
    },
}

/// Where a column comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Fresh,
    /// The column in the same place of the last basis.
    Kept,
    /// The step S·h that was accepted in the last basis.
    LastStep,
}

impl Basis {
    pub(crate) fn fresh(columns: Vec<Vec<f64>>) -> Self {
        Self::Columns {
            columns,
            origins: Vec::new(),
        }
    }

    /// τ.
    pub(crate) fn rank(&self, dimension: usize) -> usize {
        match self {
            Self::Full => dimension,
            Self::Coordinates(indices) => indices.len(),
            Self::Columns { columns, .. } => columns.len(),
        }
    }

    /// The variable behind column `k`, where the columns are unit vectors.
    pub(crate) fn variable(&self, k: usize) -> Option<usize> {
        match self {
            Self::Full => Some(k),
            Self::Coordinates(indices) => Some(indices[k]),
            Self::Columns { .. } => None,
        }
    }

    /// Sᵀg. A variable outside a column adds nothing, even if its slope is infinite.
    pub(crate) fn project(&self, gradient: &[f64]) -> Buffer<f64> {
        let mut products = match self {
            Self::Full => return memory::copied(gradient),
            Self::Coordinates(indices) => {
                return memory::brief(indices.iter().map(|&i| gradient[i]));
            }
            Self::Columns { columns, .. } => memory::copied(&dots(columns, gradient)),
        };
        for (k, product) in products.iter_mut().enumerate().filter(|(_, p)| p.is_nan()) {
            *product = 0.0;
            self.for_each_entry(k, |i, entry| *product += entry * gradient[i]);
        }
        products
    }

    /// Visits the non-zero entries of column `k` as (row, value).
    #[inline]
    pub(crate) fn for_each_entry(&self, k: usize, mut visit: impl FnMut(usize, f64)) {
        match self {
            Self::Full => visit(k, 1.0),
            Self::Coordinates(indices) => visit(indices[k], 1.0),
            Self::Columns { columns, .. } => {
                let entries = columns[k].iter().enumerate();
                entries
                    .filter(|(_, s)| **s != 0.0)
                    .for_each(|(i, &s)| visit(i, s));
            }
        }
    }
}

/// Which matrix a model has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Matrix {
    Hessian,
    /// B, which stands in for an indefinite H. `engine/convexity` defines it.
    Semidefinite,
    /// The matrix of L-BFGS, which the last steps and gradients give. No engine forms it.
    Lbfgs,
}

/// The second-order model of f in a subspace: Sᵀg and SᵀHS.
pub struct Model {
    pub(crate) gradient: Buffer<f64>,
    pub(crate) hessian: Symmetric,
}

/// A point to try.
#[derive(Clone, Copy)]
pub enum Move<'a> {
    /// The current point with these entries replaced.
    Entries {
        indices: &'a [usize],
        values: &'a [f64],
    },
    /// Any point. `along` is h if the point is x + S·h in the last basis.
    Point {
        x: &'a [f64],
        along: Option<&'a [f64]>,
    },
}

impl Move<'_> {
    /// Visits the entries that the move sets, as (index, value).
    #[inline]
    pub(crate) fn for_each(&self, mut visit: impl FnMut(usize, f64)) {
        match *self {
            Self::Entries { indices, values } => {
                indices
                    .iter()
                    .zip(values)
                    .for_each(|(&i, &value)| visit(i, value));
            }
            Self::Point { x, .. } => x.iter().enumerate().for_each(|(i, &value)| visit(i, value)),
        }
    }
}
