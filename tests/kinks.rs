//! Minima on kinks, against published values and the conditions for optimality.

mod common;

use common::assert_close;
use common::data::data_dir;
use common::logistic::Logistic;
use common::models::table;
use nalgebra::{DMatrix, DVector, Vector2};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::math::{max, min, softplus};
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

/// Fails unless −`force` is a mix of the `rows`, with weights in `range`.
#[track_caller]
fn assert_balanced(
    force: DVector<f64>,
    rows: &[DVector<f64>],
    range: std::ops::RangeInclusive<f64>,
) {
    let rows = DMatrix::from_columns(rows);
    let weights = rows.clone().svd(true, true).solve(&-&force, 1e-12).unwrap();
    assert!(
        (rows * &weights + force).amax() < 1e-7
            && weights.iter().all(|weight| range.contains(weight)),
        "{weights}"
    );
}

#[test]
#[ignore = "needs SGN_DATA"]
fn the_lasso_and_a_quantile_regression_match_their_references() {
    let text = std::fs::read_to_string(data_dir().join("models/reference.tsv")).unwrap();
    let reference = |name: &str| {
        let fields: Vec<&str> = text
            .lines()
            .find(|line| line.starts_with(name))
            .unwrap()
            .split('\t')
            .collect();
        (
            fields[1].parse::<f64>().unwrap(),
            fields[2]
                .split(',')
                .map(|x| x.parse().unwrap())
                .collect::<Vec<f64>>(),
        )
    };
    let (rows, (least, expected)) = (table(&data_dir(), "cancer").unwrap(), reference("lasso"));
    let lasso = |w: &[Tracer]| {
        let loss: Tracer = rows
            .iter()
            .map(|row| softplus(score(w, &row[1..]) * if row[0] > 0.0 { -1.0 } else { 1.0 }))
            .sum();
        loss + w[1..].iter().map(|w| max(*w, -w)).sum::<Tracer>() * 5.0
    };
    let with_abs = |w: &[Tracer]| lasso_of(w, &rows);
    for fit in [
        solve(with_abs, &[0.0; 31], Options::default()),
        solve(lasso, &[0.1; 31], Options::default()),
    ] {
        assert_close(&[fit.value], &[least], 1e-11);
        assert_close(&fit.x, &expected, 1e-5);
        assert!(
            fit.x
                .iter()
                .zip(&expected)
                .all(|(x, expected)| (*x == 0.0) == (*expected == 0.0)),
            "{:?}",
            fit.x
        );
    }

    let (rows, (least, expected)) = (table(&data_dir(), "engel").unwrap(), reference("quantile"));
    let losses: [fn(Tracer) -> Tracer; 3] = [
        |r| max(r * 0.75, r * -0.25),
        |r| nalgebra::ComplexField::abs(r) * 0.5 + r * 0.25,
        |r| max(r, 0.0.into()) * 0.75 - min(r, 0.0.into()) * 0.25,
    ];
    for loss in losses {
        let fit = solve(
            |w| {
                rows.iter()
                    .map(|row| loss(-score(w, &row[1..]) + row[0]))
                    .sum()
            },
            &[0.0; 2],
            Options::default(),
        );
        assert!(
            fit.value <= least && fit.value > least * (1.0 - 1e-8),
            "{fit}"
        );
        assert_close(&fit.x, &expected, 1e-5);
    }
}

fn lasso_of<D: Real>(w: &[D], rows: &[Vec<f64>]) -> D {
    let loss: D = rows
        .iter()
        .map(|row| softplus(score(w, &row[1..]) * if row[0] > 0.0 { -1.0 } else { 1.0 }))
        .sum();
    loss + w[1..].iter().map(|w| w.abs()).sum::<D>() * 5.0
}

#[test]
fn a_lasso_meets_its_conditions_with_more_features_than_rows() {
    for (rows, size, sketch) in [
        (300, 40, Sketch::Auto),
        (40, 600, Sketch::Auto),
        (100, 12, Sketch::Coordinates(3)),
        (100, 12, Sketch::Gaussian(4)),
    ] {
        let mut problem = Logistic::generate(rows, size, size, 3);
        problem.lambda = 0.05;
        let fit = solve(
            |w| problem.lasso_loss(w),
            &vec![0.0; size],
            Options::default().sketch(sketch),
        );
        let mut gradient = vec![0.0; size];
        Logistic::value_and_gradient(
            &{
                let mut plain = problem.clone();
                plain.lambda = 0.0;
                plain
            },
            &fit.x,
            &mut gradient,
        );
        for (&w, slope) in fit.x.iter().zip(gradient) {
            assert!(
                if w == 0.0 {
                    slope.abs() <= 0.05
                } else {
                    (slope + 0.05 * w.signum()).abs() < 1e-7
                },
                "{w:e} with the slope {slope:e}"
            );
        }
        assert!(fit.x.contains(&0.0) && fit.x.iter().any(|&w| w != 0.0));
    }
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
fn a_group_lasso_meets_its_conditions() {
    fn penalty<D: Number>(w: &[D]) -> D {
        let norm = |(k, group): (usize, &[D])| match k % 2 {
            0 => DVector::from_column_slice(group).norm(),
            _ => group.iter().map(|&w| w * w).sum::<D>().sqrt(),
        };
        w.chunks(3).enumerate().map(norm).sum::<D>() * 8.0
    }
    let data = regression(80, 30, 1);
    for start in [0.0, 1.0] {
        let fit = solve(
            |w| squares(w, &data) + penalty(w),
            &[start; 30],
            Options::default(),
        );
        let gradient = sgn::gradient(|w| squares(w, &data), &fit.x, Direct).unwrap();
        for (w, slope) in fit.x.chunks(3).zip(gradient.chunks(3)) {
            let [w, slope] = [w, slope].map(DVector::from_column_slice);
            assert!(
                if w.norm() == 0.0 {
                    slope.norm() <= 8.0
                } else {
                    (&slope + w.normalize() * 8.0).norm() < 1e-7
                },
                "{w} {slope}"
            );
        }
        assert!(fit.x[0] != 0.0 && fit.x.iter().filter(|&&w| w == 0.0).count() >= 15);
    }
}

#[test]
fn a_hinge_loss_classifier_meets_its_conditions() {
    fn hinge<D: Number>(margin: D) -> D {
        (-margin + 1.0).max(D::zero())
    }
    let rows: Vec<DVector<f64>> = regression(400, 20, 2)
        .into_iter()
        .map(|(row, y)| DVector::from_vec(row) * y.signum())
        .collect();
    let f = |w: &[Tracer]| {
        rows.iter()
            .map(|row| hinge(score(w, row.as_slice())))
            .sum::<Tracer>()
            + score_squared(w) * 0.5
    };
    let w = DVector::from_vec(solve(f, &[0.0; 20], Options::default()).x);
    let inside = rows.iter().filter(|row| row.dot(&w) < 1.0 - 1e-9);
    let support: Vec<_> = rows
        .iter()
        .filter(|row| (row.dot(&w) - 1.0).abs() <= 1e-9)
        .map(|row| -row)
        .collect();
    assert_balanced(
        inside.fold(w.clone(), |force, row| force - row),
        &support,
        0.0..=1.0,
    );
}

fn score_squared<D: Real>(w: &[D]) -> D {
    w.iter().map(|&w| w * w).sum()
}

#[test]
fn a_total_variation_fit_meets_its_conditions() {
    let mut rng = ChaCha8Rng::seed_from_u64(5);
    let signal: Vec<f64> = (0..2000)
        .map(|k| f64::from(k / 250 % 3) + rng.random_range(-0.5..0.5))
        .collect();
    fn f<D: Real>(x: &[D], signal: &[f64]) -> D {
        x.iter()
            .zip(signal)
            .map(|(&x, &y)| (x - y).powi(2) * 0.5)
            .sum::<D>()
            + x.windows(2)
                .map(|pair| (pair[1] - pair[0]).abs())
                .sum::<D>()
                * 2.0
    }
    let x = solve(|x| f(x, &signal), &signal, Options::default()).x;
    // The running sum of the residuals is the slope of each kink in turn.
    let mut slope = 0.0;
    for k in 0..x.len() - 1 {
        slope += (x[k] - signal[k]) / 2.0;
        let jump = x[k + 1] - x[k];
        assert!(
            if jump.abs() < 1e-9 {
                slope.abs() <= 1.0 + 1e-6
            } else {
                (slope - jump.signum()).abs() < 1e-6
            },
            "{k}: {slope} at {jump:e}"
        );
    }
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
fn kinks_under_constraints() {
    fn turnover<D: Real>(w: &[D]) -> D {
        w.iter()
            .zip([0.9, 0.5, 0.1, -0.2])
            .map(|(&w, a)| (w - a).powi(2) * 0.5 + w.abs() * 0.3)
            .sum()
    }
    let fit = sgn::minimize_subject_to(
        turnover,
        |w| vec![Constraint::equal(w.iter().sum(), 1.0)],
        [0.25; 4],
        Options::default(),
    )
    .unwrap();
    assert!(fit.converged() && fit.x[2..] == [0.0; 2], "{fit}");
    assert_close(
        &[fit.x[0], fit.x[1], fit.multipliers[0]],
        &[0.7, 0.3, -0.1],
        1e-9,
    );
}

/// The nearest point to `a` within a ball of each of three norms has a closed form.
#[test]
fn kinks_within_constraints() {
    let a = [0.9, -0.5, 0.1, -0.2];
    let nearest = |limits: fn(&[Tracer]) -> Vec<Constraint<Tracer>>| {
        let distance = |w: &[Tracer]| w.iter().zip(a).map(|(&w, a)| (w - a) * (w - a) * 0.5).sum();
        sgn::minimize_subject_to(distance, limits, [0.3, 1.0, -0.4, 0.0], Options::default())
            .unwrap()
    };
    fn magnitudes<D: Real>(w: &[D]) -> D {
        w.iter().map(|w| w.abs()).sum()
    }
    fn length<D: Real>(w: &[D]) -> D {
        w.iter().map(|&w| w * w).sum::<D>().sqrt()
    }

    let fit = nearest(|w| vec![Constraint::at_most(magnitudes(w), 0.8)]);
    assert!(
        fit.converged() && fit.active[0] && fit.x[2..] == [0.0; 2],
        "{fit}"
    );
    assert_close(
        &[fit.x[0], fit.x[1], fit.multipliers[0]],
        &[0.6, -0.2, 0.3],
        1e-9,
    );

    let fit = nearest(|w| {
        vec![Constraint::at_least(
            -w.iter().fold(w[0], |most, &w| max(most, max(w, -w))),
            -0.4,
        )]
    });
    assert!(fit.converged(), "{fit}");
    assert_close(&fit.x, &[0.4, -0.4, 0.1, -0.2], 1e-9);
    assert_close(&fit.multipliers, &[-0.6], 1e-9);

    // The cone ‖(w₂, w₃)‖ ≤ w₁ is nearest at its tip.
    let fit = nearest(|w| vec![Constraint::at_most(length(&w[2..]) - w[1], 0.0)]);
    assert!(fit.converged(), "{fit}");
    assert_close(&fit.x, &[0.9, 0.0, 0.0, 0.0], 1e-9);

    let fit = nearest(|w| vec![Constraint::at_most(magnitudes(w), 2.0)]);
    assert!(fit.converged() && !fit.active[0], "{fit}");
    assert_close(&fit.x, &a, 1e-9);

    let fit = nearest(|w| {
        vec![
            Constraint::at_most(magnitudes(w), 0.5),
            Constraint::equal(w[0] - w[1] * 0.5, 1.0),
        ]
    });
    assert!(
        matches!(&fit.stop, Stop::Infeasible { constraints, .. } if *constraints == [0, 1]),
        "{fit}"
    );
}

/// The lasso's minimum is also that of its squares, among the points of no larger ‖w‖₁.
#[test]
fn a_budget_on_magnitudes_agrees_with_the_lasso() {
    fn magnitudes<D: Real>(w: &[D]) -> D {
        w.iter().map(|w| w.abs()).sum()
    }
    for seed in 0..common::draws(20) {
        let (size, weight) = (3 + seed as usize % 30, 0.02 * (1 + seed % 7) as f64);
        let (data, start) = (regression(2 * size, size, seed), vec![0.0; size]);
        let lasso = solve(
            |w| squares(w, &data) + magnitudes(w) * weight,
            &start,
            Options::default(),
        );
        let budget = magnitudes(&lasso.x);
        let limits = |w: &[Tracer]| vec![Constraint::at_most(magnitudes(w), budget)];
        let fit =
            sgn::minimize_subject_to(|w| squares(w, &data), limits, &start, Options::default())
                .unwrap();
        assert!(fit.converged(), "seed {seed}: {fit}");
        assert_close(&fit.x, &lasso.x, 1e-6);
        assert_close(&fit.multipliers, &[weight], 1e-6);
    }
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
    assert!(
        fit.value < 0.0 && (!fit.converged() || fit.value < -0.2499),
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
        1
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

/// Each |r| can be written as a variable t with −t ≤ r ≤ t, which another method then solves.
#[test]
fn sums_of_magnitudes_agree_with_their_constrained_forms() {
    let mut failures = Vec::new();
    for seed in 0..common::draws(200) {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (size, count) = (rng.random_range(1..8), rng.random_range(1..20));
        let (ridge, unit) = (
            [0.0, 0.5][rng.random_range(0..2)],
            10f64.powi(rng.random_range(-4..5)),
        );
        // Small integers make ties, repeated rows and minima that are not unique.
        let is_coarse: bool = rng.random();
        let mut number = || {
            if is_coarse {
                f64::from(rng.random_range(-2..3))
            } else {
                rng.random_range(-2.0..2.0)
            }
        };
        let mut rows: Vec<(Vec<f64>, f64)> = (0..count)
            .map(|_| ((0..size).map(|_| number() / unit).collect(), number()))
            .collect();
        rows.extend(
            (0..size * (seed as usize % 2))
                .map(|i| ((0..size).map(|j| f64::from(i == j) / unit).collect(), 0.0)),
        );
        let smooth = |x: &[Tracer]| {
            x[..size]
                .iter()
                .map(|&x| score_squared(&[x / unit - 1.0]))
                .sum::<Tracer>()
                * ridge
        };
        let residuals = |x: &[Tracer]| {
            rows.iter()
                .map(|(row, y)| score(&x[..size], row) - *y)
                .collect::<Vec<_>>()
        };
        let kinked = |x: &[Tracer]| {
            smooth(x)
                + residuals(x)
                    .into_iter()
                    .map(nalgebra::ComplexField::abs)
                    .sum::<Tracer>()
        };
        let limits = |x: &[Tracer]| {
            let pairs = residuals(x).into_iter().zip(&x[size..]);
            pairs
                .flat_map(|(r, &t)| [t - r, t + r].map(|room| Constraint::at_least(room, 0.0)))
                .collect()
        };
        let direct = sgn::minimize(kinked, vec![0.0; size], Options::default()).unwrap();
        let lifted = sgn::minimize_subject_to(
            |x| smooth(x) + x[size..].iter().sum::<Tracer>(),
            limits,
            vec![0.0; size + rows.len()],
            Options::default(),
        )
        .unwrap();
        if !(direct.converged()
            && lifted.converged()
            && (direct.value - lifted.value).abs() <= 1e-9 * (1.0 + lifted.value))
        {
            failures.push(format!(
                "seed {seed}: {:e}, {:.40}; {:e}, {:.40}",
                direct.value,
                direct.stop.to_string(),
                lifted.value,
                lifted.stop.to_string()
            ));
        }
    }
    assert!(failures.is_empty(), "{}: {failures:#?}", failures.len());
}
