//! Sandwich errors. The reference numbers are from statsmodels 0.15, with `cov_type="HC0"`, or with
//! `cov_type="cluster"` and `use_correction=False`.

use nalgebra::{DMatrix, DVector};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use sgn::math::normal_log_cdf;
use sgn::{Constraint, Direct, Engine, Loss, Options, Real, Status, Traced, Tracer};

use crate::common::data::data_dir;
use crate::common::models::table;
use crate::{LIKELIHOOD, assert_refused, assert_relative, errors, normal};

const SQUARES: Loss = Loss::SumOfSquares(60);
const OLS_HC0: [f64; 3] = [0.0909997237105, 0.152664414848, 0.129904768162];

/// 60 rows of y and the design, with unequal variances and an effect that each five rows share.
fn rows() -> Vec<Vec<f64>> {
    let row = |i: u32| {
        let (i, cluster) = (f64::from(i), f64::from(i / 5));
        let (x, z) = ((i * i).sin(), (3.0 * i).cos());
        let noise = (0.5 + x * x) * (7.0 * i * i + 1.0).sin() + (11.0 * cluster * cluster).cos();
        vec![1.0 + 2.0 * x - z + noise, 1.0, x, z]
    };
    (0..60).map(row).collect()
}

fn score<D: Real>(p: &[D], row: &[f64]) -> D {
    p.iter().zip(&row[1..]).map(|(&p, &x)| p * x).sum()
}

fn square<D: Real>(p: &[D], row: &[f64]) -> D {
    (score(p, row) - row[0]).powi(2)
}

fn poisson<D: Real>(p: &[D], row: &[f64]) -> D {
    score(p, row).exp() - score(p, row) * (0.5 * row[0]).exp().floor()
}

/// The robust errors of a regression whose rows come in clusters of this `size`.
fn robust_errors<E: Engine>(
    term: fn(&[E::Number], &[f64]) -> E::Number,
    (rows, size): (&[Vec<f64>], usize),
    loss: Loss,
    engine: E,
) -> Vec<f64> {
    let sum = |p: &[E::Number], rows: &[Vec<f64>]| rows.iter().map(|row| term(p, row)).sum();
    let (f, start) = (|p: &[E::Number]| sum(p, rows), vec![0.0; rows[0].len() - 1]);
    let fit = sgn::minimize(f, &start, Options::default().engine(engine)).unwrap();
    let estimates = fit.estimates(f, loss, engine).unwrap();
    let robust = estimates.robust(|p| rows.chunks(size).map(|rows| sum(p, rows)).collect());
    errors(&robust.unwrap(), start.len())
}

#[test]
fn errors_match_statsmodels() {
    let rows = rows();
    for (size, of_squares, of_counts) in [
        (
            1,
            OLS_HC0,
            [0.0678264694298, 0.0919762301764, 0.0956474286805],
        ),
        (
            5,
            [0.097881182786, 0.117521129531, 0.11326178043],
            [0.0792912767906, 0.0930829845993, 0.0737402052376],
        ),
    ] {
        let data = (&rows[..], size);
        assert_relative(
            &robust_errors(square, data, SQUARES, Traced),
            &of_squares,
            1e-9,
        );
        assert_relative(
            &robust_errors(square, data, LIKELIHOOD, Direct),
            &of_squares,
            1e-9,
        );
        assert_relative(
            &robust_errors(poisson, data, LIKELIHOOD, Traced),
            &of_counts,
            1e-6,
        );
    }
}

#[test]
#[ignore = "needs SGN_DATA"]
fn errors_on_public_data_match_statsmodels() {
    let [engel, spector] = ["engel", "spector"].map(|name| table(&data_dir(), name).unwrap());
    let found = robust_errors(square, (&engel, 1), Loss::SumOfSquares(engel.len()), Traced);
    assert_relative(&found, &[46.4488344894, 0.0517724124726], 1e-9);
    let probit = |p: &[Tracer], row: &[f64]| -normal_log_cdf(score(p, row) * (2.0 * row[0] - 1.0));
    let expected = [
        2.54427136231,
        0.651510486433,
        0.0691327081118,
        0.532765406733,
    ];
    assert_relative(
        &robust_errors(probit, (&spector, 1), LIKELIHOOD, Traced),
        &expected,
        1e-6,
    );
}

#[test]
fn robust_estimates_answer_as_plain_ones_do() {
    let rows = rows();
    let terms = |p: &[Tracer]| rows.iter().map(|row| square(p, row)).collect::<Vec<_>>();
    let f = |p: &[Tracer]| terms(p).into_iter().sum();
    let fit = sgn::minimize(f, [0.0; 3], Options::default()).unwrap();
    let plain = fit.estimates(f, SQUARES, Traced).unwrap();
    let plain = plain.named(["one", "x", "z"]).unwrap();
    let robust = plain.robust(terms).unwrap();
    let ends = [1.9757193403003213, 2.574152849945775];
    assert_relative(&<[f64; 2]>::from(robust.interval(1).unwrap()), &ends, 1e-9);
    assert_relative(
        &<[f64; 2]>::from(robust.profile(1).unwrap().interval),
        &ends,
        1e-7,
    );
    let found = [
        robust.derived(|p| p[1] + p[2]).unwrap().1,
        robust.covariance()[(0, 1)],
    ];
    assert_relative(&found, &[0.18133594897674118, -0.0019257075291603577], 1e-9);
    let table = robust.to_string();
    assert!(
        table.contains("robust error") && table.contains("\nx       2.275         0.153"),
        "{table}"
    );

    assert_refused(
        plain.robust(|p| terms(p)[1..].to_vec()),
        "the 59 terms add up to",
    );
    assert_refused(
        plain.robust(|p| vec![f(p), f64::NAN.into()]),
        "add up to NaN",
    );
    assert_refused(plain.robust(|p| vec![f(p)]), "many independent units");
    assert_refused(plain.robust(|_| Vec::new()), "many independent units");
}

#[test]
fn bounds_constraints_and_open_variables_leave_the_errors_of_the_reduced_model() {
    let rows = rows();
    // The last slope is a sum of two, and the last variable ends on a bound, or a constraint ties it to x[1].
    for is_tied in [false, true] {
        let terms = |p: &[Tracer]| {
            let slope = if is_tied { (p[1] + p[4]) * 0.5 } else { p[1] };
            let term = |row: &Vec<f64>| {
                square(&[p[0], slope, p[2] + p[3]], row) + p[4] * f64::from(!is_tied)
            };
            rows.iter().map(term).collect::<Vec<_>>()
        };
        let f = |p: &[Tracer]| terms(p).into_iter().sum();
        let options = Options::default().bounds(&[-9.0, -9.0, -9.0, -9.0, 0.0], &[9.0; 5]);
        let tie = |p: &[Tracer]| vec![Constraint::equal(p[1] - p[4], 0.0)];
        let fit = match is_tied {
            true => sgn::minimize_subject_to(f, tie, [1.0; 5], options).unwrap(),
            false => sgn::minimize(f, [1.0; 5], options).unwrap(),
        };
        let robust = fit
            .estimates(f, SQUARES, Traced)
            .unwrap()
            .robust(terms)
            .unwrap();
        let mut found = errors(&robust, 2);
        found.push(robust.derived(|p| p[2] + p[3]).unwrap().1);
        assert_relative(&found, &OLS_HC0, 1e-7);
        assert_eq!(robust.status()[2..4], [Status::Undetermined; 2]);
        assert_eq!(robust.standard_error(4).is_some(), is_tied);
        assert_refused(
            robust
                .subject_to(|p| if is_tied { tie(p) } else { Vec::new() })
                .unwrap()
                .profile(2),
            "plain estimates",
        );
    }
}

#[test]
fn a_sparse_fit_has_the_errors_of_its_group_means() {
    const GROUPS: usize = 500;
    let y = |i: usize| ((i * i) as f64).sin();
    // Only the sum of the last two variables counts.
    let mean = |p: &[Tracer], k: usize| {
        if k + 1 < GROUPS {
            p[k]
        } else {
            p[k] + p[GROUPS]
        }
    };
    let terms = |p: &[Tracer]| {
        let residuals = (0..4 * GROUPS).map(|i| mean(p, i / 4) - y(i));
        residuals.map(|r| r * r).collect::<Vec<_>>()
    };
    let f = |p: &[Tracer]| terms(p).into_iter().sum();
    let fit = sgn::minimize(f, [0.0; GROUPS + 1], Options::default()).unwrap();
    let plain = fit
        .estimates(f, Loss::SumOfSquares(4 * GROUPS), Traced)
        .unwrap();
    let robust = plain.robust(terms).unwrap();
    let mut found = errors(&robust, GROUPS - 1);
    found.push(robust.derived(|p| mean(p, GROUPS - 1)).unwrap().1);
    let error = |k: usize| DVector::from_fn(4, |i, _| y(4 * k + i)).variance().sqrt() / 2.0;
    assert_relative(&found, &(0..GROUPS).map(error).collect::<Vec<_>>(), 1e-9);
    let pooled = (fit.value / (3 * GROUPS) as f64).sqrt() / 2.0;
    assert_relative(&errors(&plain, GROUPS - 1), &[pooled; GROUPS - 1], 1e-9);
}

#[test]
fn many_units_match_the_textbook_formula() {
    const SHAPE: (usize, usize) = (100_000, 20);
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let row = |_| (0..=SHAPE.1).map(|_| normal(&mut rng)).collect();
    let rows: Vec<Vec<f64>> = (0..SHAPE.0).map(row).collect();
    let design = DMatrix::from_fn(SHAPE.0, SHAPE.1, |i, k| rows[i][k + 1]);
    let y = DVector::from_fn(SHAPE.0, |i, _| rows[i][0]);
    let influence = design.tr_mul(&design).try_inverse().unwrap() * design.transpose();
    let residuals = &y - &design * (&influence * &y);
    for size in [1, 100] {
        let error = |k: usize| {
            let parts = influence.row(k).transpose().component_mul(&residuals);
            let sums = parts
                .as_slice()
                .chunks(size)
                .map(|part| part.iter().sum::<f64>());
            sums.map(|sum| sum * sum).sum::<f64>().sqrt()
        };
        let found = robust_errors(square, (&rows, size), Loss::SumOfSquares(SHAPE.0), Traced);
        assert_relative(&found, &(0..SHAPE.1).map(error).collect::<Vec<_>>(), 1e-9);
    }
}
