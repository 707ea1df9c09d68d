//! Logistic regression with a ridge penalty, on a LIBSVM file or on generated data.

use std::ops::Range;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use sgn::Real;
use sgn::libsvm::{self, Dataset};
use sgn::math::{sigmoid, softplus};

/// The standard deviation of a·w under the planted weights. About one label in six is then noise.
const PLANTED_SPREAD: f64 = 3.0;

/// f(w) = (1/n) Σ ln(1 + exp(−yᵢ aᵢ·w)) + (λ/2)‖w‖², with no intercept.
///
/// One that holds only some of the n rows takes their terms and a like share of the penalty, so
/// that the parts add up to f.
#[derive(Clone, Debug)]
pub struct Logistic {
    /// The weight λ of the penalty; 1/n to begin with.
    pub lambda: f64,
    /// The length of w.
    pub features: usize,
    /// The label yᵢ of each row held, as ±1.
    pub signs: Vec<f64>,
    /// n, the number of rows in all parts together.
    pub total_rows: usize,
    offsets: Vec<usize>,
    indices: Vec<u32>,
    values: Vec<f64>,
}

impl Logistic {
    /// The problem on a two-class file, or the part of it on one shard.
    pub fn from_dataset(data: &Dataset) -> Result<Self, libsvm::Error> {
        let mut problem = Self::with_room(data.total_len(), data.features(), data.nonzeros());
        problem.signs = data.signs()?;
        for (indices, values) in data.rows() {
            problem.indices.extend(indices);
            problem.values.extend(values);
            problem.offsets.push(problem.values.len());
        }
        Ok(problem)
    }

    /// Random rows, with labels drawn from a logistic model with random weights.
    pub fn generate(rows: usize, features: usize, nonzeros_per_row: usize, seed: u64) -> Self {
        Self::generate_part(0..rows, rows, features, nonzeros_per_row, seed)
    }

    /// The rows in `part` of what [`generate`](Self::generate) gives for the other arguments.
    pub fn generate_part(
        part: Range<usize>,
        rows: usize,
        features: usize,
        nonzeros_per_row: usize,
        seed: u64,
    ) -> Self {
        let fields = nonzeros_per_row.min(features);
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let normal = |rng: &mut ChaCha8Rng| rng.sample::<f64, _>(StandardNormal);
        let spread = PLANTED_SPREAD / (fields as f64).sqrt();
        let planted: Vec<f64> = (0..features).map(|_| spread * normal(&mut rng)).collect();

        let mut problem = Self::with_room(rows, features, part.len() * fields);
        for row in part {
            // A stream for each row makes it the same whichever part it is in.
            let mut rng = ChaCha8Rng::seed_from_u64(seed);
            rng.set_stream(row as u64 + 1);
            let mut margin = 0.0;
            // As in real data, a row has one feature of each field, some features are far more
            // common than others, and the columns are not centred.
            for field in 0..fields {
                let [first, end] = [field, field + 1].map(|k| k * features / fields);
                let index = first + (rng.random::<f64>().powi(3) * (end - first) as f64) as usize;
                let value = 0.5 + normal(&mut rng);
                margin += planted[index] * value;
                problem.indices.push(index as u32);
                problem.values.push(value);
            }
            problem.offsets.push(problem.values.len());
            problem
                .signs
                .push(if rng.random::<f64>() < sigmoid(margin) {
                    1.0
                } else {
                    -1.0
                });
        }
        problem
    }

    fn with_room(total_rows: usize, features: usize, nonzeros: usize) -> Self {
        Self {
            lambda: 1.0 / total_rows as f64,
            features,
            signs: Vec::new(),
            total_rows,
            offsets: vec![0],
            indices: Vec::with_capacity(nonzeros),
            values: Vec::with_capacity(nonzeros),
        }
    }

    /// The number of entries held.
    pub fn nonzeros(&self) -> usize {
        self.values.len()
    }

    /// Each row held, with its sign.
    pub fn rows(&self) -> impl Iterator<Item = (Row<'_>, f64)> {
        let row = |ends: &[usize]| Row {
            indices: &self.indices[ends[0]..ends[1]],
            values: &self.values[ends[0]..ends[1]],
        };
        self.offsets
            .windows(2)
            .map(row)
            .zip(self.signs.iter().copied())
    }

    /// f(w). This is all that `sgn::minimize` needs.
    pub fn loss<D: Real>(&self, w: &[D]) -> D {
        let misfit = self.misfit(w);
        let squares: D = w.iter().map(|&v| v * v).sum();
        misfit + squares * (self.penalty() / 2.0)
    }

    /// The same with the penalty λ‖w‖₁, which puts many weights at exactly 0.
    pub fn lasso_loss<D: Real>(&self, w: &[D]) -> D {
        self.misfit(w) + w.iter().map(|v| v.abs()).sum::<D>() * self.penalty()
    }

    fn misfit<D: Real>(&self, w: &[D]) -> D {
        self.rows().map(|(a, y)| softplus(a.dot(w) * -y)).sum::<D>() / self.total_rows as f64
    }

    /// Returns f(w) and overwrites `g` with its gradient, as other solvers need it written.
    pub fn value_and_gradient(&self, w: &[f64], g: &mut [f64]) -> f64 {
        let (weight, penalty) = (1.0 / self.total_rows as f64, self.penalty());
        let (mut misfit, mut squares) = (0.0, 0.0);
        for (slope, &v) in g.iter_mut().zip(w) {
            *slope = penalty * v;
            squares += v * v;
        }
        for (a, y) in self.rows() {
            let z = -y * a.dot(w);
            let small = (-z.abs()).exp();
            misfit += z.max(0.0) + small.ln_1p();
            let sigmoid = if z >= 0.0 { 1.0 } else { small } / (1.0 + small);
            a.add_to(g, -y * weight * sigmoid);
        }
        misfit * weight + squares * (penalty / 2.0)
    }

    /// The fraction of the rows held that `w` labels rightly; 0 if there are none.
    pub fn accuracy(&self, w: &[f64]) -> f64 {
        let right = self
            .rows()
            .filter(|(a, y)| (a.dot(w) > 0.0) == (*y > 0.0))
            .count();
        right as f64 / self.signs.len().max(1) as f64
    }

    /// This part's share of λ.
    fn penalty(&self) -> f64 {
        self.lambda * (self.signs.len() as f64 / self.total_rows as f64)
    }
}

/// One sparse row a.
#[derive(Clone, Copy, Debug)]
pub struct Row<'a> {
    /// The columns of the entries, increasing.
    pub indices: &'a [u32],
    /// The entries.
    pub values: &'a [f64],
}

impl Row<'_> {
    /// Each column and its entry.
    pub fn entries(self) -> impl Iterator<Item = (usize, f64)> {
        self.indices
            .iter()
            .zip(self.values)
            .map(|(&j, &a)| (j as usize, a))
    }

    /// a·w.
    pub fn dot<D: Real>(self, w: &[D]) -> D {
        self.entries().map(|(j, a)| w[j] * a).sum()
    }

    /// Adds `factor` times a to `g`.
    pub fn add_to(self, g: &mut [f64], factor: f64) {
        self.entries().for_each(|(j, a)| g[j] += factor * a);
    }
}
