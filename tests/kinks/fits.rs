//! Statistical fits, against references and their conditions for optimality.

use super::*;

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
    let (rows, (least, expected, _)) = (
        table(&data_dir(), "cancer").unwrap(),
        common::reference("lasso"),
    );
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

    let (rows, (least, expected, _)) = (
        table(&data_dir(), "engel").unwrap(),
        common::reference("quantile"),
    );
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
