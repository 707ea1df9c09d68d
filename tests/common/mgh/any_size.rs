//! Problems 20 to 35, which are defined for any number of variables.

use sgn::Real;

use super::fixed_size::{powell_singular, rosenbrock};

/// The weight of the small residuals in the two penalty functions.
const PENALTY: f64 = 1e-5;

/// The standard start of problem `number` in `n` variables.
pub fn start(number: usize, n: usize) -> Vec<f64> {
    let coordinate = |j: usize| {
        let t = grid_point(j, n);
        match number {
            20 => 0.0,
            21 => [-1.2, 1.0][j % 2],
            22 => [3.0, -1.0, 0.0, 1.0][j % 4],
            23 => ordinal(j),
            24 | 27 => 0.5,
            25 => 1.0 - ordinal(j) / n as f64,
            26 => 1.0 / n as f64,
            28 | 29 => t * (t - 1.0),
            30 | 31 => -1.0,
            32..=34 => 1.0,
            35 => t,
            _ => panic!("there is no problem {number} of any size"),
        }
    };
    (0..n).map(coordinate).collect()
}

/// The `m` residuals of problem `number`.
pub fn residuals<D: Real>(number: usize, x: &[D], m: usize) -> Vec<D> {
    let n = x.len();
    let each = |residual: &dyn Fn(usize) -> D| (0..m).map(residual).collect();
    let sum = |term: &dyn Fn(usize) -> D| (0..n).map(term).sum::<D>();
    let zero = D::from(0.0);
    let before = |i: usize| if i > 0 { x[i - 1] } else { zero };
    let after = |i: usize| if i + 1 < n { x[i + 1] } else { zero };
    let h = grid_point(0, n);
    let source = |i: usize| (x[i] + grid_point(i, n) + 1.0).powi(3);
    match number {
        20 => watson(x),
        21 => x.chunks(2).flat_map(rosenbrock).collect(),
        22 => x.chunks(4).flat_map(powell_singular).collect(),
        // Penalty I
        23 => {
            let small = x.iter().map(|&v| (v - 1.0) * PENALTY.sqrt());
            small.chain([sum(&|j| x[j].powi(2)) - 0.25]).collect()
        }
        24 => penalty_2(x),
        // Variably dimensioned
        25 => {
            let weighted = sum(&|j| (x[j] - 1.0) * ordinal(j));
            x.iter()
                .map(|&v| v - 1.0)
                .chain([weighted, weighted.powi(2)])
                .collect()
        }
        // Trigonometric
        26 => {
            let shared = -sum(&|j| x[j].cos()) + n as f64;
            each(&|i| shared + (-x[i].cos() + 1.0) * ordinal(i) - x[i].sin())
        }
        // Brown almost-linear
        27 => {
            let shared = sum(&|j| x[j]) - ordinal(n);
            let product = x.iter().copied().product::<D>();
            x[..n - 1]
                .iter()
                .map(|&v| v + shared)
                .chain([product - 1.0])
                .collect()
        }
        // Discrete boundary value
        28 => each(&|i| x[i] * 2.0 - before(i) - after(i) + source(i) * (h * h / 2.0)),
        // Discrete integral equation
        29 => each(&|i| {
            let kernel = |j: usize| grid_point(i.min(j), n) * (1.0 - grid_point(i.max(j), n));
            x[i] + sum(&|j| source(j) * kernel(j)) * (h / 2.0)
        }),
        // Broyden tridiagonal
        30 => each(&|i| (-x[i] * 2.0 + 3.0) * x[i] - before(i) - after(i) * 2.0 + 1.0),
        // Broyden banded
        31 => each(&|i| {
            let band = (i.saturating_sub(5)..n.min(i + 2)).filter(|&j| j != i);
            let coupling = band.map(|j| x[j] * (x[j] + 1.0)).sum::<D>();
            x[i] * (x[i].powi(2) * 5.0 + 2.0) + 1.0 - coupling
        }),
        // Linear, full rank
        32 => {
            let shared = sum(&|j| x[j]) * (2.0 / m as f64) + 1.0;
            each(&|i| if i < n { x[i] - shared } else { -shared })
        }
        // Linear, rank 1
        33 => {
            let weighted = sum(&|j| x[j] * ordinal(j));
            each(&|i| weighted * ordinal(i) - 1.0)
        }
        // Linear, rank 1, with zero columns and rows
        34 => {
            let weighted = (1..n - 1).map(|j| x[j] * ordinal(j)).sum::<D>();
            each(&|i| {
                if i == 0 || i == m - 1 {
                    D::from(-1.0)
                } else {
                    weighted * i as f64 - 1.0
                }
            })
        }
        // Chebyquad
        35 => each(&|i| {
            let degree = i + 1;
            let integral = if degree % 2 == 0 {
                1.0 / (1.0 - ordinal(i).powi(2))
            } else {
                0.0
            };
            sum(&|j| chebyshev(degree, x[j] * 2.0 - 1.0)) / n as f64 - integral
        }),
        _ => panic!("there is no problem {number} of any size"),
    }
}

/// The paper counts from 1.
fn ordinal(index: usize) -> f64 {
    (index + 1) as f64
}

/// One of `n` evenly spaced points inside (0, 1).
fn grid_point(index: usize, n: usize) -> f64 {
    ordinal(index) / ordinal(n)
}

/// How far the polynomial p with coefficients `x` is from p′ − p² = 1, p(0) = 0.
fn watson<D: Real>(x: &[D]) -> Vec<D> {
    let defect = |i: i32| {
        let t = f64::from(i) / 29.0;
        let terms = || (0..).zip(x);
        let p: D = terms().map(|(j, &c)| c * t.powi(j)).sum();
        let slope: D = terms()
            .skip(1)
            .map(|(j, &c)| c * (f64::from(j) * t.powi(j - 1)))
            .sum();
        slope - p.powi(2) - 1.0
    };
    (1..=29)
        .map(defect)
        .chain([x[0], x[1] - x[0].powi(2) - 1.0])
        .collect()
}

fn penalty_2<D: Real>(x: &[D]) -> Vec<D> {
    let n = x.len();
    let grown = |j: usize| (x[j] / 10.0).exp();
    let wanted = |j: usize| (ordinal(j) / 10.0).exp();
    let pairs = (1..n).map(|j| grown(j) + grown(j - 1) - (wanted(j) + wanted(j - 1)));
    let singles = (1..n).map(|j| grown(j) - (-0.1_f64).exp());
    let weighted: D = (0..n).map(|j| x[j].powi(2) * (n - j) as f64).sum();
    let small = pairs.chain(singles).map(|r| r * PENALTY.sqrt());
    small.chain([x[0] - 0.2, weighted - 1.0]).collect()
}

/// By the recurrence, which unlike cos(k·acos z) also holds outside [−1, 1].
fn chebyshev<D: Real>(degree: usize, z: D) -> D {
    let (mut previous, mut current) = (D::from(1.0), z);
    for _ in 1..degree {
        (previous, current) = (current, z * current * 2.0 - previous);
    }
    current
}
