//! Convex quadratics with many active bounds. The benchmark includes this file too.

use rand::seq::index;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use sgn::Real;

/// The force that presses the membrane onto the obstacle.
const LOAD: f64 = 10.0;

/// An objective and its box.
#[derive(Clone, Debug)]
pub struct Problem {
    /// A start inside the box.
    pub start: Vec<f64>,
    /// The lower bounds.
    pub lower: Vec<f64>,
    /// The upper bounds, all infinite.
    pub upper: Vec<f64>,
    kind: Kind,
}

#[derive(Clone, Debug)]
enum Kind {
    /// `entries` holds the rows of A one after another, `per_row` pairs of column and value each.
    LeastSquares {
        entries: Vec<(usize, f64)>,
        per_row: usize,
        targets: Vec<f64>,
    },
    Obstacle {
        side: usize,
    },
}

/// ‖Ax − b‖²/2 over x ≥ 0. A is sparse and positive, and b is a noisy image of an x that is three
/// quarters zeros. `per_row` is from 1 to `columns`.
pub fn nonnegative_least_squares(rows: usize, columns: usize, per_row: usize) -> Problem {
    let rng = &mut ChaCha8Rng::seed_from_u64(4);
    let planted: Vec<f64> = (0..columns)
        .map(|_| {
            if rng.random_bool(0.25) {
                rng.random()
            } else {
                0.0
            }
        })
        .collect();
    let (mut entries, mut targets) = (Vec::new(), Vec::new());
    for _ in 0..rows {
        let mut picked = index::sample(rng, columns, per_row).into_vec();
        picked.sort_unstable();
        let row: Vec<(usize, f64)> = picked.into_iter().map(|j| (j, rng.random())).collect();
        targets.push(dot(&row, &planted) + 0.1 * rng.sample::<f64, _>(StandardNormal));
        entries.extend(row);
    }
    Problem::above(
        vec![0.0; columns],
        Kind::LeastSquares {
            entries,
            per_row,
            targets,
        },
    )
}

/// The energy ∫ |∇u|²/2 + LOAD·u of a membrane on the unit square that is held at 0 on the edge
/// and rests on a dome, at `side × side` inner grid points.
pub fn obstacle(side: usize) -> Problem {
    let from_centre = |i: usize| (i + 1) as f64 / (side + 1) as f64 - 0.5;
    let dome =
        |k: usize| 0.1 - 2.0 * (from_centre(k / side).powi(2) + from_centre(k % side).powi(2));
    Problem::above(
        (0..side * side).map(dome).collect(),
        Kind::Obstacle { side },
    )
}

impl Problem {
    fn above(lower: Vec<f64>, kind: Kind) -> Self {
        let start = lower.iter().map(|bound| bound.max(0.0)).collect();
        Self {
            start,
            upper: vec![f64::INFINITY; lower.len()],
            lower,
            kind,
        }
    }

    /// f(x).
    pub fn value<D: Real>(&self, x: &[D]) -> D {
        match &self.kind {
            Kind::LeastSquares {
                entries,
                per_row,
                targets,
            } => {
                let rows = entries.chunks(*per_row).zip(targets);
                rows.map(|(row, &b)| (dot(row, x) - b).powi(2)).sum::<D>() / 2.0
            }
            &Kind::Obstacle { side } => {
                let is_inside = |i: usize| (1..=side).contains(&i);
                let u = |i: usize, j: usize| match is_inside(i) && is_inside(j) {
                    true => x[(i - 1) * side + j - 1],
                    false => D::from(0.0),
                };
                let mut stretch = D::from(0.0);
                for i in 0..=side {
                    for j in 0..=side {
                        stretch +=
                            (u(i + 1, j) - u(i, j)).powi(2) + (u(i, j + 1) - u(i, j)).powi(2);
                    }
                }
                stretch / 2.0 + x.iter().copied().sum::<D>() * load_on_point(side)
            }
        }
    }

    /// Returns f(x) and overwrites `g` with its gradient.
    pub fn value_and_gradient(&self, x: &[f64], g: &mut [f64]) -> f64 {
        let mut twice_f = 0.0;
        match &self.kind {
            Kind::LeastSquares {
                entries,
                per_row,
                targets,
            } => {
                g.fill(0.0);
                for (row, b) in entries.chunks(*per_row).zip(targets) {
                    let r = dot(row, x) - b;
                    twice_f += r * r;
                    row.iter().for_each(|&(j, a)| g[j] += r * a);
                }
            }
            // With K the five-point Laplacian and c the load, g = Kx + c and 2f = x·(g + c).
            &Kind::Obstacle { side } => {
                let load = load_on_point(side);
                for i in 0..side {
                    for j in 0..side {
                        let k = i * side + j;
                        let neighbours = if i > 0 { x[k - side] } else { 0.0 }
                            + if i + 1 < side { x[k + side] } else { 0.0 }
                            + if j > 0 { x[k - 1] } else { 0.0 }
                            + if j + 1 < side { x[k + 1] } else { 0.0 };
                        g[k] = 4.0 * x[k] - neighbours + load;
                        twice_f += x[k] * (g[k] + load);
                    }
                }
            }
        }
        twice_f / 2.0
    }
}

fn dot<D: Real>(row: &[(usize, f64)], x: &[D]) -> D {
    row.iter().map(|&(j, a)| x[j] * a).sum()
}

fn load_on_point(side: usize) -> f64 {
    LOAD / ((side + 1) * (side + 1)) as f64
}
