//! K = L·D·Lᵀ in the arithmetic of K's own numbers, which is slow, but exact to any order.

use num_dual::DualNum;

use super::triangle::Triangle;

/// The factors of a positive definite matrix.
pub(super) struct Elimination<N> {
    /// The rows of L, each with its pivot in place of the 1 on the diagonal.
    rows: Vec<Vec<N>>,
}

impl<N: DualNum<Primitive = f64>> Elimination<N> {
    pub(super) fn new(matrix: &Triangle<'_, N>) -> Self {
        let mut rows: Vec<Vec<N>> = Vec::new();
        for i in 0..matrix.size {
            let entry = |j: usize| matrix.entries[matrix.index(i, j)].clone();
            let scaled = forward(&rows, (0..i).map(entry));
            let mut row = over_pivots(&rows, &scaled);
            row.push(entry(i) - inner(&row, &scaled));
            rows.push(row);
        }
        Self { rows }
    }

    pub(super) fn ln_determinant(&self) -> N {
        self.rows
            .iter()
            .enumerate()
            .map(|(i, row)| row[i].ln())
            .sum()
    }

    /// K⁻¹·b.
    pub(super) fn solve(&self, b: &[N]) -> Vec<N> {
        let mut x = over_pivots(&self.rows, &forward(&self.rows, b.iter().cloned()));
        for (i, row) in self.rows.iter().enumerate().rev() {
            for j in 0..i {
                let part = row[j].clone() * &x[i];
                x[j] -= part;
            }
        }
        x
    }
}

fn inner<N: DualNum>(a: &[N], b: &[N]) -> N {
    a.iter().zip(b).map(|(a, b)| a.clone() * b).sum()
}

/// L⁻¹·b.
fn forward<N: DualNum>(rows: &[Vec<N>], b: impl Iterator<Item = N>) -> Vec<N> {
    let mut y = Vec::new();
    for (row, b) in rows.iter().zip(b) {
        y.push(b - inner(row, &y));
    }
    y
}

/// D⁻¹·y.
fn over_pivots<N: DualNum>(rows: &[Vec<N>], y: &[N]) -> Vec<N> {
    (0..y.len()).map(|i| y[i].clone() / &rows[i][i]).collect()
}
