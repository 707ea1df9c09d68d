//! Four problems whose Hessians a shared sum makes dense. Each is written as a user would, and again as an expert
//! would, with a variable and an equation for each sum.

use sgn::{Constraint, Error, Options, Real, Solution};

pub const NAMES: [&str; 4] = ["denserow", "running", "store", "factor"];

/// The most that the store holds.
const CAPACITY: f64 = 5.0;

/// The factors of the portfolio's risk.
const FACTORS: usize = 3;

/// Irregular numbers in [−1, 1].
fn scatter(i: usize) -> f64 {
    (i as f64).powi(2).sin()
}

fn squares<D: Real>(terms: impl Iterator<Item = D>) -> D {
    terms.map(|term| term * term).sum()
}

fn less<D: Real>(x: &[D], targets: &[f64]) -> Vec<D> {
    x.iter()
        .zip(targets)
        .map(|(&x, &target)| x - target)
        .collect()
}

fn roughness<D: Real>(errors: &[D]) -> D {
    squares(errors.windows(2).map(|pair| pair[1] - pair[0]))
}

fn running_sums<D: Real>(terms: &[D]) -> impl Iterator<Item = D> {
    terms.iter().scan(D::from(0.0), |sum, &term| {
        *sum += term;
        Some(*sum)
    })
}

/// The equations that make `sums` the running sums of the `terms`.
fn chain<D: Real>(terms: &[D], sums: &[D]) -> Vec<Constraint<D>> {
    let before = |k: usize| if k == 0 { D::from(0.0) } else { sums[k - 1] };
    (0..terms.len())
        .map(|k| Constraint::equal(before(k) + terms[k] - sums[k], 0.0))
        .collect()
}

fn weighted<D: Real>(x: &[D], weights: &[f64]) -> D {
    x.iter().zip(weights).map(|(&x, &weight)| x * weight).sum()
}

fn total<D: Real>(x: &[D]) -> D {
    x.iter().copied().sum()
}

/// A problem in n variables, with its data.
pub struct SharedSum {
    name: &'static str,
    n: usize,
    /// The targets of the variables, or their own risks.
    data: Vec<f64>,
    loadings: Vec<Vec<f64>>,
}

impl SharedSum {
    pub fn new(name: &'static str, n: usize) -> Self {
        let datum = |i: usize| match name {
            "denserow" => i as f64 / n as f64 + scatter(i),
            "running" => scatter(i),
            "store" => (i as f64 / 10.0).sin(),
            _ => 2.0 + scatter(i),
        };
        let loadings = |j: usize| (1..=n).map(|i| 1.0 + scatter(FACTORS * i + j)).collect();
        Self {
            name,
            n,
            data: (1..=n).map(datum).collect(),
            loadings: (0..FACTORS).map(loadings).collect(),
        }
    }

    fn own_risk<D: Real>(&self, w: &[D]) -> D {
        w.iter()
            .zip(&self.data)
            .map(|(&w, &risk)| w * w * risk)
            .sum()
    }

    fn exposures<D: Real>(&self, w: &[D]) -> impl Iterator<Item = D> {
        self.loadings.iter().map(|own| weighted(w, own))
    }

    /// As a user would write it.
    pub fn solve(&self, options: Options) -> Result<Solution, Error> {
        let (n, data, zeros) = (self.n, &self.data, vec![0.0; self.n]);
        match self.name {
            "denserow" => sgn::minimize(
                |x| {
                    let errors = less(x, data);
                    roughness(&errors) + squares([total(&errors)].into_iter())
                },
                zeros,
                options,
            ),
            "running" => sgn::minimize(
                |x| {
                    let errors = less(x, data);
                    squares(running_sums(&errors)) + squares(errors.into_iter())
                },
                zeros,
                options,
            ),
            "store" => sgn::minimize_subject_to(
                |x| squares(less(x, data).into_iter()),
                |x| {
                    running_sums(x)
                        .map(|level| Constraint::between(level, 0.0, CAPACITY))
                        .collect()
                },
                zeros,
                options,
            ),
            _ => sgn::minimize_subject_to(
                |w| self.own_risk(w) + squares(self.exposures(w)),
                |w| vec![Constraint::equal(total(w), 1.0)],
                vec![1.0 / n as f64; n],
                options.bounds(&zeros, &vec![1.0; n]),
            ),
        }
    }

    /// With the sums as further variables, after the n of the problem.
    pub fn solve_rewritten(&self, options: Options) -> Result<Solution, Error> {
        let (n, data) = (self.n, &self.data);
        let joined =
            |own: f64, added: f64, count: usize| [vec![own; n], vec![added; count]].concat();
        match self.name {
            "denserow" => sgn::minimize_subject_to(
                |x| roughness(&less(x, data)) + squares(x[n..].iter().copied()),
                |x| vec![Constraint::equal(total(&less(x, data)) - x[n], 0.0)],
                vec![0.0; n + 1],
                options,
            ),
            "running" => sgn::minimize_subject_to(
                |x| squares(x[n..].iter().copied()) + squares(less(x, data).into_iter()),
                |x| chain(&less(x, data), &x[n..]),
                vec![0.0; 2 * n],
                options,
            ),
            "store" => sgn::minimize_subject_to(
                |x| squares(less(x, data).into_iter()),
                |x| chain(&x[..n], &x[n..]),
                vec![0.0; 2 * n],
                options.bounds(
                    &joined(f64::NEG_INFINITY, 0.0, n),
                    &joined(f64::INFINITY, CAPACITY, n),
                ),
            ),
            _ => sgn::minimize_subject_to(
                |w| self.own_risk(w) + squares(w[n..].iter().copied()),
                |w| {
                    let defined = (self.exposures(w).zip(&w[n..]))
                        .map(|(sum, &own)| Constraint::equal(sum - own, 0.0));
                    defined
                        .chain([Constraint::equal(total(&w[..n]), 1.0)])
                        .collect()
                },
                joined(1.0 / n as f64, 1.0, FACTORS),
                options.bounds(
                    &joined(0.0, f64::NEG_INFINITY, FACTORS),
                    &joined(1.0, f64::INFINITY, FACTORS),
                ),
            ),
        }
    }
}

/// (Σx)², written so that only a dense Hessian can hold it: as running sums from both ends, which meet at every place.
pub fn dense_square_of_sum<D: Real>(x: &[D]) -> D {
    let reversed: Vec<D> = x.iter().rev().copied().collect();
    let from_end: Vec<D> = running_sums(&reversed).collect();
    let totals = running_sums(x).zip(from_end.into_iter().rev().skip(1));
    squares(totals.map(|(before, after)| before + after)) / (x.len() - 1) as f64
}
