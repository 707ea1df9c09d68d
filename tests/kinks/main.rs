//! Minima on kinks, against published values and the conditions for optimality.

#[path = "../common/mod.rs"]
mod common;
mod constrained;
mod epigraphs;
mod fits;
mod verdicts;

use common::assert_close;
use common::data::data_dir;
use common::logistic::Logistic;
use common::models::table;
use nalgebra::{DMatrix, DVector, Vector2};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::math::{max, min, softplus};
use sgn::prelude::*;
use sgn::{
    Constraint, Direct, Loss, Number, Options, Real, Sketch, Solution, Stop, Traced, Tracer,
};

#[track_caller]
fn solve(f: impl Fn(&[Tracer]) -> Tracer, start: &[f64], options: Options) -> Solution {
    let solution = sgn::minimize(f, start, options).unwrap();
    assert!(solution.converged(), "{solution}");
    let values: Vec<f64> = solution
        .trace
        .records()
        .iter()
        .map(|record| record.value)
        .collect();
    assert!(
        values
            .windows(2)
            .all(|pair| pair[1] <= pair[0] + 1e-9 * (1.0 + pair[0].abs())),
        "{values:?}"
    );
    solution
}

fn score<D: Real>(w: &[D], row: &[f64]) -> D {
    w.iter().zip(row).map(|(&w, &a)| w * a).sum()
}

/// Rows of a design, and for each a noisy score under weights of which few are not 0.
fn regression(rows: usize, size: usize, seed: u64) -> Vec<(Vec<f64>, f64)> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let truth: Vec<f64> = (0..size)
        .map(|j| if j < 6 { (j as f64).cos() * 2.0 } else { 0.0 })
        .collect();
    let row = |_| {
        let row: Vec<f64> = (0..size).map(|_| rng.random_range(-1.0..1.0)).collect();
        let y = score(&truth, &row) + rng.random_range(-1.0..1.0);
        (row, y)
    };
    (0..rows).map(row).collect()
}

fn squares<D: Real>(w: &[D], data: &[(Vec<f64>, f64)]) -> D {
    data.iter()
        .map(|(row, y)| (score(w, row) - *y).powi(2) * 0.5)
        .sum()
}

fn score_squared<D: Real>(w: &[D]) -> D {
    w.iter().map(|&w| w * w).sum()
}

#[test]
fn soft_thresholds_within_bounds() {
    fn f<D: Real>(x: &[D]) -> D {
        x.iter()
            .zip([3.0, -3.0, 0.5, 1.0, -4.0, 4.0, 0.2])
            .map(|(&x, a)| (x - a).powi(2) * 0.5 + x.abs())
            .sum()
    }
    let options = Options::default().bounds(
        &[-9.0, -9.0, -9.0, -9.0, -2.0, -1.0, 0.5],
        &[9.0, 0.0, 9.0, 9.0, 9.0, 0.0, 1.0],
    );
    for start in [0.0, 1.0, -0.7] {
        let fit = solve(f, &[start; 7], options.clone());
        assert_close(&fit.x, &[2.0, -2.0, 0.0, 0.0, -2.0, 0.0, 0.5], 1e-12);
        assert!(
            [2, 3, 5].iter().all(|&i| fit.x[i].to_bits() == 0),
            "{:?}",
            fit.x
        );
        let refusal = fit
            .estimates(f, Loss::NegativeLogLikelihood, Traced)
            .unwrap_err();
        assert!(refusal.to_string().contains("kink"));
    }
    let nothing = solve(
        |x| f(x) + x.iter().map(|x| max(*x, -x)).sum::<Tracer>() * 9.0,
        &[1.0; 7],
        Options::default(),
    );
    assert_eq!(nothing.x, [0.0; 7]);
}

#[test]
fn closed_forms() {
    fn minimax<D: Real>(c: &[D]) -> D {
        let error = |k: i32| {
            let t = f64::from(k) / 10.0;
            (c[0] + c[1] * t - t * t).abs()
        };
        (-10..=10).map(error).fold(f64::NEG_INFINITY.into(), max)
    }
    // A town that outweighs the others is itself the best site.
    fn depot<D: Number>(x: &[D]) -> D {
        let distance = |a: f64, b: f64| Vector2::new(x[0] - a, x[1] - b).norm();
        distance(1.0, 2.0) * 3.0 + distance(5.0, 1.0) + (x[0] + 2.0).hypot(x[1])
    }
    // The Laplace likelihood: the median, and the mean distance from it.
    fn laplace<D: Real>(p: &[D]) -> D {
        [1.0, 2.5, 3.0, 7.0, 11.5]
            .iter()
            .map(|&y| (p[0] - y).abs() / p[1] + p[1].ln())
            .sum()
    }
    fn valley<D: Real>(x: &[D]) -> D {
        (x[1] - x[0] * x[0]).abs() * 8.0 + (x[0] - 1.0).powi(2)
    }
    fn branching<D: Real>(x: &[D]) -> D {
        (x[0] - x[1]).abs() * 10.0
            + if x[0] > 2.0 {
                (x[0] - 3.0).powi(2)
            } else {
                -x[0] * 2.0 + 5.0
            }
    }
    assert_close(
        &solve(minimax, &[1.0, 1.0], Options::default()).x,
        &[0.5, 0.0],
        1e-10,
    );
    assert_eq!(solve(depot, &[0.0, 0.0], Options::default()).x, [1.0, 2.0]);
    assert_close(
        &solve(laplace, &[0.0, 1.0], Options::default()).x,
        &[3.0, 3.0],
        1e-9,
    );
    assert_close(
        &solve(valley, &[-1.2, 1.0], Options::default()).x,
        &[1.0, 1.0],
        1e-7,
    );
    assert_close(
        &solve(branching, &[0.0, 1.0], Options::default()).x,
        &[3.0, 3.0],
        1e-7,
    );
    assert_eq!(
        solve(
            |x| num_dual::DualNum::sqrt(&score_squared(x)),
            &[3.0, -4.0],
            Options::default()
        )
        .x,
        [0.0; 2]
    );
}

#[test]
fn kinks_far_from_zero_are_found() {
    fn deviations<D: Real>(x: &[D], epoch: f64) -> D {
        [0.0, 1.0, 4.0]
            .iter()
            .map(|y| (x[0] - (epoch + y)).abs())
            .sum()
    }
    for epoch in [1e3, 1e6, 1.7e9] {
        let median = solve(|x| deviations(x, epoch), &[0.0], Options::default());
        assert!(median.converged() && median.x == [epoch + 1.0], "{median}");
    }
}

#[test]
fn a_concave_kink_beside_a_convex_one_is_left() {
    fn f<D: Real>(x: &[D]) -> D {
        x[0] * x[0] + x[1] * x[1] - x[0].abs() + x[1].abs()
    }
    let fit = solve(f, &[0.0; 2], Options::default());
    assert!(fit.converged() && fit.x[1] == 0.0, "{fit}");
    assert_close(&[fit.value], &[-0.25], 1e-12);
    let fit = sgn::minimize(f, [0.0; 2], Options::default().engine(sgn::Direct)).unwrap();
    // `Direct` finds no kinks, and stops on the convex one.
    assert!(
        fit.value < -0.2 && matches!(fit.stop, sgn::Stop::Stalled { smooth: false, .. }),
        "{fit}"
    );
}

#[test]
fn other_kinks_end_truthfully() {
    fn by_hand<D: Real>(x: &[D]) -> D {
        (if x[0] > x[1] {
            x[0] - x[1]
        } else {
            x[1] - x[0]
        }) * 10.0
            + (x[0] + x[1] - 20.0).powi(2) / 100.0
    }
    fn falling<D: Real>(x: &[D]) -> D {
        x[0].abs() + (x[1] - x[0]).abs() - x[0] * 3.0
    }
    let fit = sgn::minimize(by_hand, [1.0, 0.0], Options::default()).unwrap();
    assert!(
        matches!(fit.stop, Stop::Stalled { smooth: false, .. }),
        "{fit}"
    );
    let fit = sgn::minimize(falling, [1.0, 0.0], Options::default()).unwrap();
    assert!(matches!(fit.stop, Stop::Unbounded { .. }), "{fit}");
    // A concave kink is left, to either side.
    let fit = solve(
        |x| x[0] * x[0] - max(x[0], -x[0]),
        &[0.0],
        Options::default(),
    );
    assert_close(&[fit.value], &[-0.25], 1e-12);
}

#[test]
fn a_smooth_function_with_a_maximum_in_it_is_recorded_once() {
    let data = regression(200, 10, 4);
    let f = |w: &[Tracer]| {
        let squared_hinge = |(row, y): &(Vec<f64>, f64)| {
            score_squared(&[max(-score(w, row) * y.signum() + 1.0, 0.0.into())])
        };
        data.iter().map(squared_hinge).sum()
    };
    assert_eq!(
        solve(f, &[0.0; 10], Options::default()).evaluations.calls,
        2,
        "one recording, and one call that confirms the minimum"
    );
}

#[test]
fn a_norm_is_found_however_many_squares_it_sums() {
    for size in 1..12 {
        let f = |x: &[Tracer]| {
            num_dual::DualNum::sqrt(&score_squared(x)) * 4.0 + x.iter().sum::<Tracer>()
        };
        assert_eq!(
            solve(f, &vec![1.0; size], Options::default()).x,
            vec![0.0; size]
        );
    }
}
