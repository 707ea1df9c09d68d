//! The square systems of equations among the problems, and Bratu's.

use sgn::Real;

use super::{any_size, fixed_size};

/// The multiples of the standard start that the paper tries.
pub const FACTORS: [f64; 3] = [1.0, 10.0, 100.0];

/// A point is a root of one of these if no residual is larger.
const ROOT: f64 = 1e-8;

/// Each has a name, its number in the paper, and its sizes.
const SYSTEMS: [(&str, usize, &[usize]); 17] = [
    ("Rosenbrock", 1, &[2]),
    ("Freudenstein-Roth", 2, &[2]),
    ("Powell badly scaled", 3, &[2]),
    ("Helical valley", 7, &[3]),
    ("Powell singular", 13, &[4]),
    ("Wood", 14, &[4]),
    ("Watson", 20, &[6, 9]),
    ("Extended Rosenbrock", 21, &[10]),
    ("Extended Powell singular", 22, &[12]),
    ("Variably dimensioned", 25, &[10]),
    ("Trigonometric", 26, &[10]),
    ("Brown almost-linear", 27, &[10, 30, 40]),
    ("Discrete boundary value", 28, &[10]),
    ("Discrete integral equation", 29, &[10]),
    ("Broyden tridiagonal", 30, &[10]),
    ("Broyden banded", 31, &[10]),
    // With 8 or 10 unknowns it has no root.
    ("Chebyquad", 35, &[5, 6, 7, 8, 9, 10]),
];

pub struct System {
    pub name: String,
    number: usize,
    size: usize,
}

pub fn all() -> Vec<System> {
    let sized = |(name, number, sizes): (&'static str, usize, &'static [usize])| {
        sizes.iter().map(move |&size| System {
            name: format!("{name}/{size}"),
            number,
            size,
        })
    };
    SYSTEMS.into_iter().flat_map(sized).collect()
}

impl System {
    /// The standard start times a `factor`. One of zeros becomes that factor.
    pub fn start(&self, factor: f64) -> Vec<f64> {
        let standard = match self.number {
            1 => vec![-1.2, 1.0],
            2 => vec![0.5, -2.0],
            3 => vec![0.0, 1.0],
            7 => vec![-1.0, 0.0, 0.0],
            13 => vec![3.0, -1.0, 0.0, 1.0],
            14 => vec![-3.0, -1.0, -3.0, -1.0],
            20 if factor != 1.0 => vec![1.0; self.size],
            number => any_size::start(number, self.size),
        };
        standard.iter().map(|x| x * factor).collect()
    }

    /// Wood's, Watson's and the variably dimensioned problem have more residuals than unknowns. Their equations set the gradient to 0.
    pub fn residuals<D: Real>(&self, x: &[D]) -> Vec<D> {
        match self.number {
            14 => wood(x),
            20 => watson(x),
            25 => {
                let sum: D = (1..).zip(x).map(|(j, &x)| (x - 1.0) * f64::from(j)).sum();
                let shared = sum + sum.powi(3) * 2.0;
                (1..)
                    .zip(x)
                    .map(|(j, &x)| x - 1.0 + shared * f64::from(j))
                    .collect()
            }
            ..20 => fixed_size::residuals(self.number, x, self.size, &[]),
            number => any_size::residuals(number, x, self.size),
        }
    }

    pub fn is_root(&self, x: &[f64]) -> bool {
        self.residuals(x)
            .iter()
            .all(|residual| residual.abs() <= ROOT)
    }
}

fn wood<D: Real>(x: &[D]) -> Vec<D> {
    let pair = |[a, b, other]: [D; 3], weight: f64| {
        let bend = (b - a * a) * weight;
        [
            a - 1.0 - a * bend,
            bend + (b - 1.0) * 20.2 + (other - 1.0) * 19.8,
        ]
    };
    [
        pair([x[0], x[1], x[3]], 200.0),
        pair([x[2], x[3], x[1]], 180.0),
    ]
    .concat()
}

fn watson<D: Real>(x: &[D]) -> Vec<D> {
    let residuals = any_size::residuals(20, x, 31);
    let mut gradient = vec![D::from(0.0); x.len()];
    for (i, &defect) in (1..=29).zip(&residuals) {
        let t = f64::from(i) / 29.0;
        let p: D = (0..).zip(x).map(|(j, &c)| c * t.powi(j)).sum();
        for (j, slope) in (0..).zip(&mut gradient) {
            *slope += defect * (p * (-2.0 * t) + f64::from(j)) * t.powi(j - 1);
        }
    }
    gradient[0] += residuals[29] - residuals[30] * x[0] * 2.0;
    gradient[1] += residuals[30];
    gradient
}

/// −u″ = λeᵘ on [0, 1] with u = 0 at both ends, by central differences at the inner points.
pub fn bratu<D: Real>(u: &[D], lambda: f64) -> Vec<D> {
    let square = ((u.len() + 1) as f64).powi(2);
    let at = |i: usize| u.get(i).copied().unwrap_or(0.0.into());
    let residual =
        |i: usize| (at(i.wrapping_sub(1)) - u[i] * 2.0 + at(i + 1)) * square + u[i].exp() * lambda;
    (0..u.len()).map(residual).collect()
}
