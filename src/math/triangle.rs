//! A symmetric matrix of numbers, as the matrix functions read it.

use faer::{Mat, MatRef};
use nalgebra::{DMatrix, Dim, Matrix, RawStorage};
use num_dual::DualNum;

use super::argument::Argument;
use crate::engine::expansion::{increment, localize, peek, refuse};
use crate::engine::record::tape::TapeFault;
use crate::error::size::RECORDING_BYTES;

/// What a congruence records, over the cube of the size: 1.5 terms of 12 bytes.
const CONGRUENCE_BYTES: usize = 18;

/// The columns that are mirrored together.
const STRIP: usize = 16;

/// The symmetric matrix with the given entries. `entry(i, j)` is called only for j ≤ i, which halves the work.
pub fn symmetric_matrix<D: Argument>(
    size: usize,
    mut entry: impl FnMut(usize, usize) -> D,
) -> DMatrix<D> {
    let mut entries: Vec<D> = Vec::with_capacity(size * size);
    for j in 0..size {
        let diagonal = entry(j, j);
        entries.extend(std::iter::repeat_n(diagonal, j + 1));
        entries.extend((j + 1..size).map(|i| entry(i, j)));
    }
    // Mirrored by strips, since reading along a whole row would miss the cache at every entry.
    for first in (0..size).step_by(STRIP) {
        for j in first..size {
            for i in first..j.min(first + STRIP) {
                entries[j * size + i] = entries[i * size + j].clone();
            }
        }
    }
    DMatrix::from_vec(size, size, entries)
}

/// The places (i, j) with j ≤ i, column by column.
pub(super) fn places(size: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..size).flat_map(move |j| (j..size).map(move |i| (i, j)))
}

/// Σ coefficient · number.
pub(super) fn combination<'a, N: DualNum<Primitive = f64>>(
    terms: impl Iterator<Item = (f64, &'a N)>,
) -> N {
    let terms = terms.filter(|(coefficient, _)| *coefficient != 0.0);
    terms
        .map(|(coefficient, number)| number.clone() * coefficient)
        .sum()
}

/// The same for numbers that are nodes already. `+` records them as one row, where `sum` would split it.
fn row<'a, N: DualNum<Primitive = f64>>(terms: impl Iterator<Item = (f64, &'a N)>) -> N {
    let terms = terms.filter(|(coefficient, _)| *coefficient != 0.0);
    terms.fold(N::zero(), |sum, (coefficient, number)| {
        sum + number.clone() * coefficient
    })
}

/// The lower triangle of a symmetric matrix K.
pub(super) struct Triangle<'a, N> {
    pub(super) size: usize,
    /// In the order of [`places`].
    pub(super) entries: Vec<&'a N>,
    /// Whether some entry carries derivatives.
    pub(super) varies: bool,
}

impl<'a, N: DualNum<Primitive = f64>> Triangle<'a, N> {
    /// `None` unless the matrix is `size` × `size`.
    pub(super) fn of<D: Argument<AsDual = N>, R: Dim, C: Dim, S: RawStorage<D, R, C>>(
        matrix: &'a Matrix<D, R, C, S>,
        size: usize,
    ) -> Option<Self> {
        let (rows, columns) = matrix.shape();
        if (rows, columns) != (size, size) {
            refuse::<N>(TapeFault::MatrixShape {
                rows,
                columns,
                size,
            });
            return None;
        }
        let mut entries = Vec::with_capacity(size * (size + 1) / 2);
        places(size).for_each(|place| entries.push(D::as_dual(&matrix[place])));
        let varies = size > 0 && localize(entries.iter().copied());
        Some(Self {
            size,
            entries,
            varies,
        })
    }

    /// Where the entry (i, j) stands, on either side of the diagonal.
    pub(super) fn index(&self, i: usize, j: usize) -> usize {
        let (row, column) = (i.max(j), i.min(j));
        column * self.size - column * (column + 1) / 2 + row
    }

    /// The lower triangle of its values, if all are finite.
    pub(super) fn values(&self) -> Option<Mat<f64>> {
        let (mut values, mut is_finite) = (Mat::zeros(self.size, self.size), true);
        for j in 0..self.size {
            let entries = &self.entries[self.index(j, j)..];
            for (value, entry) in values.col_as_slice_mut(j)[j..].iter_mut().zip(entries) {
                *value = peek(*entry);
                is_finite &= value.is_finite();
            }
        }
        is_finite.then_some(values)
    }

    /// The lower triangle of A·δK·Aᵀ, where δK is K less its value. `None` if it is too large to record.
    pub(super) fn congruence(&self, a: MatRef<'_, f64>) -> Option<Vec<N>> {
        let size = self.size;
        if size.saturating_pow(3) > RECORDING_BYTES / CONGRUENCE_BYTES
            && refuse::<N>(TapeFault::TooLarge)
        {
            return None;
        }
        // The product with 1 records each increment as a node. Otherwise each of its uses would.
        let change = |&entry: &&N| increment(entry.clone()) * 1.0;
        let change: Vec<N> = self.entries.iter().map(change).collect();
        let left =
            |i: usize, j: usize| row((0..size).map(|k| (a[(i, k)], &change[self.index(k, j)])));
        let left: Vec<N> = (0..size * size).map(|k| left(k / size, k % size)).collect();
        let entry = |(i, j)| row((0..size).map(|k| (a[(j, k)], &left[i * size + k])));
        Some(places(size).map(entry).collect())
    }
}
