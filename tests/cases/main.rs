//! Ordinary problems that get a false verdict or an early stop from a careless solver.

#[path = "../common/mod.rs"]
mod common;

use common::assert_close;
use common::data::data_dir;
use nalgebra::{DMatrix, Matrix3, RealField, Rotation3, Vector3};
use num_dual::DualNum;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::math::{normal_log_cdf, softplus};
use sgn::{Direct, Error, Options, Real, Sketch, Solution, Stop, Traced, Tracer};

/// The solutions of both engines.
macro_rules! on_both {
    ($f:expr, $start:expr) => {
        on_both!($f, $start, Options::default())
    };
    ($f:expr, $start:expr, $options:expr) => {
        [
            sgn::minimize($f, $start, $options).unwrap(),
            sgn::minimize($f, $start, $options.engine(Direct)).unwrap(),
        ]
    };
}

// These come after the macro, so that they see it.
mod confirmation;
mod derivatives;
mod messages;
mod noise;
mod plateaus;
mod poles;
mod symmetries;
mod trust;

#[track_caller]
fn assert_minimum(solution: &Solution, least: f64, tolerance: f64) {
    assert!(
        solution.converged() && (solution.value - least).abs() <= tolerance,
        "{solution}"
    );
}

/// The variables that run off, each with whether it rises.
fn runaways(solution: &Solution) -> Option<Vec<(usize, bool)>> {
    let Stop::Plateau { runaways, .. } = &solution.stop else {
        return None;
    };
    Some(
        runaways
            .iter()
            .map(|runaway| (runaway.index, runaway.rises))
            .collect(),
    )
}

fn uniform(rng: &mut ChaCha8Rng, size: usize, range: std::ops::Range<f64>) -> Vec<f64> {
    (0..size).map(|_| rng.random_range(range.clone())).collect()
}

fn misfit<D: Real>(data: &[(f64, f64)], model: impl Fn(f64) -> D) -> D {
    data.iter().map(|&(x, y)| (model(x) - y).powi(2)).sum()
}

#[derive(Clone, Copy, Debug)]
enum Link {
    Logit,
    Probit,
    Poisson,
}

impl Link {
    fn loss<D: Real>(self, z: D, y: f64) -> D {
        match self {
            Self::Logit => softplus(z) - z * y,
            Self::Probit => -normal_log_cdf(z * (2.0 * y - 1.0)),
            Self::Poisson => z.exp() - z * y,
        }
    }

    fn regression<D: Real>(self, w: &[D], data: &[(f64, f64)]) -> D {
        data.iter()
            .map(|&(x, y)| self.loss(w[0] + w[1] * x, y))
            .sum()
    }
}

#[test]
fn exponential_fits_from_ones_reach_zero() {
    fn growth<D: Real>(p: &[D]) -> D {
        misfit(&[(0.0, 1.0), (35.0, 3.0), (70.0, 9.0)], |x| {
            p[0] * (p[1] * x).exp()
        })
    }
    fn saturation<D: Real>(p: &[D]) -> D {
        misfit(&[(0.0, 1.0), (1.0, 5.0), (2.0, 7.0), (3.0, 8.0)], |x| {
            p[0] * (-p[1] * x).exp() + p[2]
        })
    }
    for solution in on_both!(growth, [1.0; 2])
        .into_iter()
        .chain(on_both!(saturation, [1.0; 3]))
    {
        assert_minimum(&solution, 0.0, 1e-20);
        let values = solution.trace.records().windows(2);
        assert!(
            values
                .into_iter()
                .all(|pair| pair[1].value <= pair[0].value * (1.0 + 1e-13)),
            "f has risen"
        );
    }
}

#[test]
fn a_peak_is_found_from_beside_it() {
    fn peak<D: Real>(p: &[D], x: f64) -> D {
        p[0] * (-((p[1] - x) / p[2]).powi(2) * 0.5).exp()
    }
    for seed in 0..20 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut noisy = |x: f64| {
            (
                x,
                peak(&[3.0, 50.0, 12.0], x)
                    + 0.03 * rng.sample::<f64, _>(rand_distr::StandardNormal),
            )
        };
        let data: Vec<_> = (0..=100).map(|x| noisy(x.into())).collect();
        let solution = sgn::minimize(
            |p| misfit(&data, |x| peak(p, x)),
            [3.0, 20.0, 3.0],
            Options::default(),
        )
        .unwrap();
        assert!(solution.converged(), "{solution}");
        assert_close(
            &[solution.x[0], solution.x[1], solution.x[2].abs()],
            &[3.0, 50.0, 12.0],
            0.02,
        );
    }
}

#[test]
fn a_wall_is_descended_in_long_steps() {
    let data = [(0.0, 1.0), (50.0, 2.0), (100.0, 4.0)];
    for solution in on_both!(|w| Link::Poisson.regression(w, &data), [1.0; 2]) {
        assert_minimum(&solution, 7.0 - 10.0 * 2f64.ln(), 1e-12);
        assert!(solution.iterations < 40, "{solution}");
    }
}

#[test]
fn the_check_costs_a_few_iterations_at_any_size() {
    fn f<D: Real>(x: &[D]) -> D {
        x.iter().copied().sum::<D>().cosh() + x.iter().map(|&x| (x - 1e-7).powi(2)).sum::<D>()
    }
    let solution = sgn::minimize(f, vec![0.0; 1_000_000], Options::default()).unwrap();
    assert!(
        solution.converged() && solution.evaluations.values < 40,
        "{solution}\n{:?}",
        solution.evaluations
    );
}

#[test]
fn faers_global_parallelism_is_not_read() {
    fn rosenbrock<D: Real>(x: &[D]) -> D {
        (x[1] - x[0] * x[0]).powi(2) * 100.0 + (x[0] - 1.0).powi(2)
    }
    faer::disable_global_parallelism();
    on_both!(rosenbrock, [0.0, 1.0])
        .iter()
        .for_each(|solution| assert_minimum(solution, 0.0, 1e-20));
}
