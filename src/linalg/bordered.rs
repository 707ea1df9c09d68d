//! The factor of an indefinite matrix with a few dense rows, as a fit to dense data has one for each coefficient.
//!
//! A sparse factor would take the rest one small column at a time. With the dense rows last, the matrix is [A, B; Bᵀ, C],
//! and their part is the Schur complement C − BᵀA⁻¹B, which takes one dense product.

use std::sync::Arc;

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, Mat, Par};

use super::indefinite::IndefiniteFactor;
use super::sparse::CompressedRows;
use super::vector::{add_scaled, dot};
use crate::runtime::cost::MultiplyAdds;

/// A row is dense if it has an entry in one of so many columns.
const DENSE_SPACING: usize = 8;

/// There must be at least the first number of such rows, and the second times as many others.
const LEAST_DENSE: usize = 8;
const LEAST_OTHERS: usize = 8;

/// A or C, with its entries and its factor.
struct DiagonalBlock {
    /// Its rows in the whole matrix.
    rows: Vec<usize>,
    pattern: Arc<CompressedRows>,
    factor: IndefiniteFactor,
}

impl DiagonalBlock {
    fn new(rows: Vec<usize>, [i, j]: [Vec<u32>; 2]) -> Option<Self> {
        let pattern = Arc::new(CompressedRows::gather(rows.len(), &|visit| visit(&i, &j)));
        let factor = IndefiniteFactor::new(&pattern)?;
        Some(Self {
            rows,
            pattern,
            factor,
        })
    }

    fn part_of(&self, x: &[f64]) -> Vec<f64> {
        self.rows.iter().map(|&i| x[i]).collect()
    }
}

pub(super) struct Border {
    /// For each row, whether it is dense, and its number within its block.
    places: Vec<(bool, usize)>,
    sparse: DiagonalBlock,
    dense: DiagonalBlock,
    /// B, and A⁻¹B.
    coupling: Mat<f64>,
    solved: Mat<f64>,
}

/// A factor that sets dense rows apart, if the matrix has them.
pub(super) enum SaddleFactor {
    Whole(IndefiniteFactor),
    Bordered(Box<Border>),
}

impl Border {
    fn new(pattern: &CompressedRows) -> Option<Self> {
        let size = pattern.starts.len() - 1;
        let mut counts = vec![0; size];
        pattern.for_each(|i, j, _| [i, j].into_iter().for_each(|k| counts[k] += 1));
        let (dense, sparse): (Vec<usize>, Vec<usize>) =
            (0..size).partition(|&i| DENSE_SPACING * counts[i] >= size);
        if dense.len() < LEAST_DENSE
            || sparse.len() < LEAST_OTHERS * dense.len()
            || !crate::error::size::fits(size, 2 * dense.len())
        {
            return None;
        }
        let (mut places, mut entries) = (vec![(false, 0); size], [Vec::new(), Vec::new()]);
        (dense.iter().enumerate()).for_each(|(k, &i)| places[i] = (true, k));
        (sparse.iter().enumerate()).for_each(|(k, &i)| places[i] = (false, k));
        pattern.for_each(|i, j, _| {
            if let ((false, i), (false, j)) = (places[i], places[j]) {
                entries[0].push(i as u32);
                entries[1].push(j as u32);
            }
        });
        let triangle = (0..dense.len() as u32).flat_map(|i| (0..i).map(move |j| (i, j)));
        let (rows, columns) = triangle.unzip();
        Some(Self {
            places,
            coupling: Mat::zeros(sparse.len(), dense.len()),
            solved: Mat::zeros(sparse.len(), dense.len()),
            sparse: DiagonalBlock::new(sparse, entries)?,
            dense: DiagonalBlock::new(dense, [rows, columns])?,
        })
    }

    fn compute(&mut self, pattern: &CompressedRows, entries: &[f64]) -> Option<usize> {
        let count = self.dense.rows.len();
        // The entries of A come in the order of its own pattern.
        let (mut own, mut corner) = (Vec::new(), Mat::<f64>::zeros(count, count));
        pattern.for_each(|i, j, position| match (self.places[i], self.places[j]) {
            ((false, _), (false, _)) => own.push(entries[position]),
            ((true, i), (true, j)) => corner[(i, j)] = entries[position],
            ((false, i), (true, j)) | ((true, j), (false, i)) => {
                self.coupling[(i, j)] = entries[position]
            }
        });
        let negative = self.sparse.factor.compute(&self.sparse.pattern, &own)?;
        self.solved.copy_from(&self.coupling);
        (0..count).for_each(|k| self.sparse.factor.solve(self.solved.col_as_slice_mut(k)));
        matmul(
            corner.as_mut(),
            BlockStructure::TriangularLower,
            Accum::Add,
            self.coupling.transpose(),
            BlockStructure::Rectangular,
            &self.solved,
            BlockStructure::Rectangular,
            -1.0,
            Par::Seq,
        );
        own.clear();
        (self.dense.pattern).for_each(|i, j, _| own.push(corner[(i, j)]));
        Some(negative + self.dense.factor.compute(&self.dense.pattern, &own)?)
    }

    fn solve(&mut self, x: &mut [f64]) {
        let (mut first, mut last) = (self.sparse.part_of(x), self.dense.part_of(x));
        for (k, entry) in last.iter_mut().enumerate() {
            *entry -= dot(self.solved.col_as_slice(k), &first);
        }
        self.dense.factor.solve(&mut last);
        self.sparse.factor.solve(&mut first);
        for (k, &entry) in last.iter().enumerate() {
            add_scaled(&mut first, -entry, self.solved.col_as_slice(k));
        }
        for (x, &(is_dense, k)) in x.iter_mut().zip(&self.places) {
            *x = if is_dense { last[k] } else { first[k] };
        }
    }
}

impl SaddleFactor {
    /// Room for a matrix of this pattern, unless the factor would be too large.
    pub(super) fn new(pattern: &Arc<CompressedRows>) -> Option<Self> {
        let bordered = Border::new(pattern).map(|border| Self::Bordered(Box::new(border)));
        bordered.or_else(|| IndefiniteFactor::new(pattern).map(Self::Whole))
    }

    /// A bound on the work of [`Self::compute`].
    pub(super) fn cost(&self) -> MultiplyAdds {
        match self {
            Self::Whole(factor) => factor.cost(),
            Self::Bordered(own) => {
                own.sparse.factor.cost()
                    + own.places.len() as f64 * (own.dense.rows.len() as f64).powi(2)
            }
        }
    }

    /// Factors the matrix with these `entries`. Returns the number of its negative eigenvalues, unless it is singular.
    pub(super) fn compute(&mut self, pattern: &CompressedRows, entries: &[f64]) -> Option<usize> {
        match self {
            Self::Whole(factor) => factor.compute(pattern, entries),
            Self::Bordered(border) => border.compute(pattern, entries),
        }
    }

    pub(super) fn solve(&mut self, x: &mut [f64]) {
        match self {
            Self::Whole(factor) => factor.solve(x),
            Self::Bordered(border) => border.solve(x),
        }
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector};

    use super::*;

    #[test]
    fn a_border_gives_the_solution_and_the_inertia_of_the_whole() {
        let (size, is_dense) = (200, |i: usize| i % 20 == 7);
        let entry = |i: usize, j: usize| match i.abs_diff(j) {
            0 => [3.0, -4.0, 5.0][i % 3],
            gap => {
                f64::from(gap == 2 || is_dense(i) || is_dense(j)) * ((i * j + i + j) as f64).sin()
            }
        };
        let places = (0..size)
            .flat_map(|i| (0..i).map(move |j| (i, j)))
            .filter(|&(i, j)| entry(i, j) != 0.0);
        let (rows, columns): (Vec<u32>, Vec<u32>) =
            places.map(|(i, j)| (i as u32, j as u32)).unzip();
        let (pattern, mut entries) = (
            Arc::new(CompressedRows::gather(size, &|visit| {
                visit(&rows, &columns)
            })),
            Vec::new(),
        );
        pattern.for_each(|i, j, _| entries.push(entry(i, j)));

        let (mut factor, whole) = (
            SaddleFactor::new(&pattern).unwrap(),
            DMatrix::from_fn(size, size, entry),
        );
        let negative = (whole.symmetric_eigenvalues().iter())
            .filter(|&&value| value < 0.0)
            .count();
        assert!(matches!(factor, SaddleFactor::Bordered(_)));
        assert_eq!(factor.compute(&pattern, &entries), Some(negative));
        let right = DVector::from_fn(size, |i, _| (i as f64).cos());
        let mut x = right.clone();
        factor.solve(x.as_mut_slice());
        assert!((whole * x - right).amax() < 1e-11);
    }
}
