//! Ordinary problems that get a false verdict or an early stop from a careless solver.

mod common;

use common::assert_close;
use common::data::data_dir;
use nalgebra::{Matrix3, RealField, Rotation3, Vector3};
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
fn a_table_with_an_empty_cell_is_a_plateau() {
    for link in [Link::Logit, Link::Probit, Link::Poisson] {
        let cells = if matches!(link, Link::Poisson) {
            &[1, 3][..]
        } else {
            &[0, 1, 2, 3]
        };
        for (&empty, counts) in cells
            .iter()
            .flat_map(|cell| (0..27).map(move |counts| (cell, counts)))
        {
            // Cell k has x = k/2 and y = k mod 2.
            let size = |k: usize| {
                usize::from(k != empty)
                    * [1, 2, 40][counts / 3usize.pow((k - usize::from(k > empty)) as u32 % 3) % 3]
            };
            let data: Vec<_> = (0..4)
                .flat_map(|k| vec![((k / 2) as f64, (k % 2) as f64); size(k)])
                .collect();
            let rises = empty % 2 == 0;
            let expected = if empty < 2 {
                vec![(0, rises), (1, !rises)]
            } else {
                vec![(1, rises)]
            };
            for solution in on_both!(|w| link.regression(w, &data), [0.0; 2]) {
                assert_eq!(
                    runaways(&solution),
                    Some(expected.clone()),
                    "{link:?}, {empty}, {counts}: {solution}"
                );
            }
        }
    }
}

#[test]
fn a_separated_table_is_a_plateau_under_every_sketch() {
    let data = [(0.0, 0.0), (1.0, 0.0), (1.0, 1.0)];
    let sketches = [
        Sketch::Full,
        Sketch::Coordinates(1),
        Sketch::Gaussian(1),
        Sketch::Importance(1),
        Sketch::SparseSign(1),
        Sketch::Whitened(1),
    ];
    for sketch in sketches {
        for solution in on_both!(
            |w| Link::Logit.regression(w, &data),
            [0.0; 2],
            Options::default().sketch(sketch.clone())
        ) {
            assert_eq!(
                runaways(&solution),
                Some(vec![(0, false), (1, true)]),
                "{sketch:?}: {solution}"
            );
        }
    }
}

#[test]
fn a_plateau_is_found_where_no_hessian_fits() {
    // The square of the sum makes H dense.
    fn f<D: Real>(x: &[D]) -> D {
        let rest: D = x[2..].iter().map(|&x| (x - 1.0).powi(2)).sum();
        softplus(x[0] - x[1])
            + (x[0] + x[1]).powi(2)
            + rest
            + x[2..].iter().copied().sum::<D>().powi(2)
    }
    let solution = sgn::minimize(f, vec![0.0; 20_000], Options::default()).unwrap();
    assert_eq!(
        runaways(&solution),
        Some(vec![(0, false), (1, true)]),
        "{solution}"
    );
}

#[test]
fn tails_are_plateaus_at_any_tolerance() {
    for tolerance in [0.0, 1e-12, 1e-6, 1e-3] {
        let options = || Options::default().tolerance(tolerance);
        let powers = [0.5, 1.0, 2.0, 3.0, 5.5].into_iter().flat_map(|p| {
            on_both!(
                |x| DualNum::powf(&DualNum::powi(&x[0], 2), -0.5 * p) + 1.0,
                [1.0],
                options()
            )
        });
        for solution in powers.chain(on_both!(|x| softplus(-x[0]) + 1.0, [0.0], options())) {
            assert_eq!(
                runaways(&solution),
                Some(vec![(0, true)]),
                "{tolerance}: {solution}"
            );
        }
        // Beyond its pole this f is unbounded, which is no better result.
        for solution in on_both!(|x| DualNum::recip(&x[0]) + 1.0, [1.0], options()) {
            assert_eq!(
                runaways(&solution),
                Some(vec![(0, true)]),
                "{tolerance}: {solution}"
            );
        }
        // A shallow minimum beside level ground.
        for solution in on_both!(
            |x| DualNum::powi(&(DualNum::exp(&x[0]) - 1e-4), 2) + 1000.0,
            [0.0],
            options()
        ) {
            assert!(solution.converged(), "{tolerance}: {solution}");
        }
    }
}

#[test]
fn flat_directions_are_searched_into_the_box_and_along_curves() {
    fn product<D: Real>(x: &[D]) -> D {
        (x.iter().copied().product::<D>() - 1.0).powi(2)
    }
    fn tilted_ring<D: Real>(x: &[D]) -> D {
        (x[0] * x[0] + x[1] * x[1] - 1.0).powi(2) + x[0] * 1e-4 + 1e9
    }
    for seed in 0..10 {
        let options = || {
            Options::default()
                .seed(seed)
                .bounds(&[0.0; 8], &[f64::INFINITY; 8])
        };
        on_both!(product, [0.0; 8], options())
            .iter()
            .for_each(|solution| assert_minimum(solution, 0.0, 1e-20));
    }
    on_both!(tilted_ring, [2.0, 0.3])
        .iter()
        .for_each(|solution| assert_minimum(solution, 1e9 - 1e-4, 2e-5));
}

#[test]
fn a_fit_with_a_spare_term_converges() {
    fn two_decays<D: Real>(p: &[D]) -> D {
        let data: Vec<_> = (0..12)
            .map(|k| 0.4 * f64::from(k))
            .map(|t| (t, 2.0 * (-t).exp()))
            .collect();
        misfit(&data, |t| {
            p[0] * (-p[1] * t).exp() + p[2] * (-p[3] * t).exp()
        })
    }
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    for _ in 0..40 {
        let start = [(); 4].map(|()| rng.random_range(0.2..3.0));
        assert_minimum(
            &sgn::minimize(two_decays, start, Options::default()).unwrap(),
            0.0,
            1e-18,
        );
    }
}

#[test]
fn a_bound_ends_an_asymptote() {
    let data = [(0.0, 0.0), (1.0, 0.0), (1.0, 1.0)];
    let options = || Options::default().bounds(&[-100.0; 2], &[200.0; 2]);
    for solution in on_both!(|w| Link::Logit.regression(w, &data), [0.0; 2], options()) {
        assert_minimum(&solution, 4f64.ln(), 1e-12);
        assert_close(&solution.x, &[-100.0, 100.0], 1e-6);
    }
}

/// Whether some w gives every row a margin of at least 0, and some row more. Then so does one that
/// gives three rows a margin of 0, and it is their cross product. The rows are whole numbers.
fn is_separable(rows: &[[i128; 4]]) -> bool {
    let cross = |[a, b, c]: [&[i128; 4]; 3], k: usize| {
        let [p, q, r] = [1, 2, 3].map(|j| (k + j) % 4);
        let minor = a[p] * (b[q] * c[r] - b[r] * c[q]) - a[q] * (b[p] * c[r] - b[r] * c[p])
            + a[r] * (b[p] * c[q] - b[q] * c[p]);
        if k.is_multiple_of(2) { minor } else { -minor }
    };
    let triples =
        (0..rows.len()).flat_map(|i| (0..i).flat_map(move |j| (0..j).map(move |k| [i, j, k])));
    triples.into_iter().any(|triple| {
        let w = [0, 1, 2, 3].map(|k| cross(triple.map(|i| &rows[i]), k));
        let signs = || {
            rows.iter()
                .map(|row| (0..4).map(|k| row[k] * w[k]).sum::<i128>().signum())
        };
        signs()
            .find(|&sign| sign != 0)
            .is_some_and(|first| signs().all(|sign| sign != -first))
    })
}

#[test]
#[ignore = "needs SGN_DATA"]
fn bootstrap_samples_are_plateaus_exactly_where_they_are_separable() {
    let text = std::fs::read_to_string(data_dir().join("models/spector.csv")).unwrap();
    let signed = |line: &str| {
        let numbers: Vec<f64> = line
            .split(',')
            .map(|field| field.parse().unwrap())
            .collect();
        [1, 2, 3, 4].map(|k| numbers[k] * (2.0 * numbers[0] - 1.0))
    };
    let (table, mut rng): (Vec<[f64; 4]>, _) = (
        text.lines().map(signed).collect(),
        ChaCha8Rng::seed_from_u64(1),
    );
    let mut separable = 0;
    for _ in 0..1000 {
        let rows: Vec<[f64; 4]> = table
            .iter()
            .map(|_| table[rng.random_range(0..table.len())])
            .collect();
        let loss = |w: &[Tracer]| {
            rows.iter()
                .map(|row| softplus(-(0..4).map(|k| w[k] * row[k]).sum::<Tracer>()))
                .sum()
        };
        let solution = sgn::minimize(loss, [0.0; 4], Options::default()).unwrap();
        let whole: Vec<[i128; 4]> = rows
            .iter()
            .map(|row| row.map(|a| (100.0 * a).round() as i128))
            .collect();
        let truth = is_separable(&whole);
        separable += usize::from(truth);
        assert_eq!(
            (runaways(&solution).is_some(), solution.converged()),
            (truth, !truth),
            "{solution}"
        );
    }
    assert!(separable > 30);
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
fn a_point_with_spoiled_derivatives_is_left() {
    fn pole<D: Real>(x: &[D]) -> D {
        ((x[0].recip() + 1.0).recip() - 0.5).powi(2) + x[0] / 10.0
    }
    fn ramp<D: Real>(x: &[D]) -> D {
        (if x[0] > 0.0 { x[0] } else { D::zero() } - 1.0).powi(2) + x[0] * x[0] / 10.0
    }
    fn rotation<D: RealField + Copy>(v: &[D]) -> D {
        let (v, target) = (
            Vector3::from_column_slice(v),
            Vector3::new(0.1, 0.2, 0.3).map(nalgebra::convert),
        );
        (Rotation3::new(v).matrix() - Rotation3::new(target).matrix()).norm_squared()
            + v.norm_squared() / nalgebra::convert(100.0)
    }
    fn squared_norm<D: Real>(x: &[D]) -> D {
        (x[0] * x[0] + x[1] * x[1]).sqrt().powi(2) + 1.0
    }
    for solution in on_both!(pole, [5.0], Options::default().bounds(&[0.0], &[10.0])) {
        assert_minimum(&solution, 0.075_618_6, 1e-7);
        assert_close(&solution.x, &[0.594_562], 1e-6);
    }
    on_both!(ramp, [0.0])
        .iter()
        .for_each(|solution| assert_minimum(solution, 1.0 / 11.0, 1e-14));
    on_both!(squared_norm, [0.0; 2])
        .iter()
        .for_each(|solution| assert_minimum(solution, 1.0, 0.0));
    assert_minimum(
        &sgn::minimize(rotation, [0.0; 3], Options::default()).unwrap(),
        0.001_39,
        5e-6,
    );
}

#[test]
fn special_cases_at_the_start_do_not_change_the_minimum() {
    fn box_cox<D: Real>(p: &[D]) -> D {
        let data = [0.3, 0.8, 1.1, 1.9, 2.4, 3.3, 4.0, 6.5, 9.1f64];
        let transform = |y: f64| {
            if p[0] == 0.0 {
                D::from(y.ln())
            } else {
                ((p[0] * y.ln()).exp() - 1.0) / p[0]
            }
        };
        let term = |&y: &f64| {
            ((transform(y) - p[1]) * (-p[2]).exp()).powi(2) * 0.5 + p[2] - (p[0] - 1.0) * y.ln()
        };
        data.iter().map(term).sum()
    }
    fn nuclear(a: &[Tracer]) -> Tracer {
        let b = Matrix3::new(3.0, 1.0, 0.5, -1.0, 2.0, 0.3, 0.2, -0.4, 4.0).map(Tracer::from);
        let a = Matrix3::from_column_slice(a);
        (a - b).norm_squared() + a.singular_values().sum()
    }
    let least = sgn::minimize(box_cox, [1.0; 3], Options::default())
        .unwrap()
        .value;
    on_both!(box_cox, [0.0; 3])
        .iter()
        .for_each(|solution| assert_minimum(solution, least, 1e-10));
    // Each singular value s of B shrinks by ½, at a cost of s − ¼.
    let least = Matrix3::new(3.0, 1.0, 0.5, -1.0, 2.0, 0.3, 0.2, -0.4, 4.0)
        .singular_values()
        .sum()
        - 0.75;
    let solution =
        sgn::minimize(nuclear, Matrix3::identity().as_slice(), Options::default()).unwrap();
    assert_minimum(&solution, least, 1e-10);
}

#[test]
fn a_number_that_leaves_through_re_is_reported() {
    fn leaks<D: Real>(x: &[D]) -> D {
        (x[0] - 2.0).powi(2) + (x[1] - 1.0).powi(2) + (x[1].re() - 3.0).powi(2)
    }
    for solution in on_both!(leaks, [0.0; 2]) {
        assert!(
            matches!(solution.stop, Stop::Inconsistent { index: 1, .. }),
            "{solution}"
        );
        let message = solution.stop.to_string();
        assert!(message.contains("disagree") && message.contains("re()"));
    }
}

#[test]
fn an_f_that_changes_between_calls_does_not_converge() {
    let calls = std::cell::Cell::new(0.0);
    let drifts = |x: &[Tracer]| (x[0] - calls.replace(calls.get() + 1.0)).powi(2) + 1.0;
    let solution = sgn::minimize(drifts, [3.0], Options::default()).unwrap();
    assert!(
        matches!(solution.stop, Stop::Failed(Error::ObjectiveChanged { .. })),
        "{solution}"
    );
}

#[test]
fn a_chaotic_inner_iteration_is_no_rounding_limit() {
    fn velocity<D: Real>(p: &[D], t: f64) -> D {
        let (mean, e) = (p[2] + t, p[1]);
        let anomaly = (0..30).fold(mean, |a, _| {
            a - (a - e * a.sin() - mean) / (-e * a.cos() + 1.0)
        });
        p[0] * anomaly.cos() / (-e * anomaly.cos() + 1.0)
    }
    let truth = [5.0, 0.6, 0.4];
    let data: Vec<_> = (0..24)
        .map(|k| 0.37 * f64::from(k))
        .map(|t| (t, velocity(&truth, t)))
        .collect();
    for (e, phase) in (0..48).map(|k| (0.19 * f64::from(k % 8), f64::from(k / 8))) {
        let f = |p: &[Tracer]| misfit(&data, |t| velocity(p, t));
        let solution =
            sgn::minimize(f, [1.0, e, phase], Options::default().max_iterations(200)).unwrap();
        // What is called a minimum has no lower point and no wild one beside it.
        let beside = |k: usize| {
            let mut p = solution.x.clone();
            p[k % 3] *= 1.0 + [1e-14, -1e-14][k / 3];
            misfit(&data, |t| velocity(&p, t))
        };
        let is_calm =
            (0..6).all(|k| (beside(k) - solution.value).abs() < 1e-6 * (1.0 + solution.value));
        assert!(!solution.converged() || is_calm, "{solution}");
    }
}

#[test]
fn a_zero_in_the_data_has_no_slope() {
    let data = [(0.0, 0.0), (1.0, 2.0), (4.0, 4.1)];
    let solve = |f: &dyn Fn(&[Tracer]) -> Tracer, start: &[f64]| {
        sgn::minimize(f, start, Options::default()).unwrap()
    };
    assert_minimum(
        &solve(&|p| misfit(&data, |x| DualNum::sqrt(&(p[0] * x))), &[1.0]),
        0.002,
        1e-14,
    );
    assert_minimum(
        &solve(&|p| misfit(&data, |x| (x / p[0]).powd(p[1])), &[1.0, 0.5]),
        0.0,
        1e-20,
    );
    let growth =
        |p: &[Tracer], x: f64| DualNum::powf(&(1.0 - DualNum::exp(&(-p[1] * x))), 0.7) * p[0];
    assert_minimum(
        &solve(&|p| misfit(&data, |x| growth(p, x)), &[1.0; 2]),
        0.0,
        1e-20,
    );
    // The distances of three points, each to itself too.
    let stress = |p: &[Tracer]| {
        let distance = |i: usize, j: usize| {
            DualNum::sqrt(
                &(0..2)
                    .map(|k| DualNum::powi(&(p[2 * i + k] - p[2 * j + k]), 2))
                    .sum::<Tracer>(),
            )
        };
        (0..9)
            .map(|k| DualNum::powi(&(distance(k / 3, k % 3) - f64::from(k / 3 != k % 3)), 2))
            .sum()
    };
    assert!(sgn::gradient(stress, [0.0, 0.1, 2.0, 0.0, 0.5, 3.0], Traced).is_ok());
    assert_minimum(&solve(&stress, &[0.0, 0.1, 2.0, 0.0, 0.5, 3.0]), 0.0, 1e-20);
    let hessian = sgn::hessian(|x| Tracer::from(0.0).powd(x[0]), [1.5], Traced).unwrap();
    assert_eq!(hessian[(0, 0)], 0.0);
}

#[test]
fn a_replay_keeps_to_the_domain_of_the_users_arithmetic() {
    fn root<D: Real>(x: &[D], c: f64, sign: f64) -> D {
        ((x[0] / c - 1.0) * sign).sqrt()
    }
    for c in (3..120).map(f64::from) {
        for (sign, lower, upper) in [(1.0, c, 200.0), (-1.0, 0.0, c)] {
            for start in [c, 0.5 * (lower + upper)] {
                let options = Options::default().bounds(&[lower], &[upper]);
                let solution = sgn::minimize(|x| root(x, c, sign), [start], options).unwrap();
                assert!(solution.converged() && solution.x == [c], "{c}: {solution}");
            }
        }
        let solution = sgn::minimize(|x| root(x, c, 1.0), [200.0], Options::default()).unwrap();
        assert!(root(&solution.x, c, 1.0).is_finite(), "{c}: {solution}");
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
fn messages_give_the_true_cause() {
    fn line<D: Real>(p: &[D]) -> D {
        (0..20)
            .map(|k| (p[0] + p[1] * (1.7e9 + f64::from(k)) - f64::from(k * k % 7)).powi(2))
            .sum()
    }
    fn redundant<D: Real>(p: &[D]) -> D {
        misfit(&[(1.0, 3.0), (2.0, 5.0), (3.0, 7.5)], |x| {
            p[0] * p[2] * x + p[1]
        })
    }
    fn variance<D: Real>(p: &[D]) -> D {
        let variance = p[1].exp() + 1.0;
        [0.1, 0.5, 0.9]
            .iter()
            .map(|&y| (p[0] - y).powi(2) / variance + variance.ln())
            .sum()
    }
    fn kink<D: Real>(x: &[D]) -> D {
        sgn::math::select(x[0] - x[1], x[0] - x[1], x[1] - x[0]) * 10.0
            + (x[0] + x[1] - 20.0).powi(2) / 100.0
    }
    let message = |options: Options| {
        sgn::minimize(redundant, [1.0; 3], options.max_iterations(1))
            .unwrap()
            .stop
            .to_string()
    };
    assert!(!message(Options::default()).contains("Auto"));
    assert!(message(Options::default().sketch(Sketch::Gaussian(1))).contains("Auto"));
    let refusal = sgn::covariance(line, [0.0; 2], Traced).unwrap_err();
    assert!(refusal.to_string().contains("centre"), "{refusal}");
    for solution in on_both!(redundant, [1.0; 3]) {
        assert!(
            solution.converged()
                && solution
                    .stop
                    .to_string()
                    .contains("singular, and f leaves x[0], x[2] open"),
            "{solution}"
        );
    }
    for solution in on_both!(variance, [1.0; 2]) {
        assert!(
            solution
                .stop
                .to_string()
                .contains("while x[1] falls without end"),
            "{solution}"
        );
        assert_close(&[solution.x[0], solution.value], &[0.5, 0.32], 1e-9);
    }
    for solution in on_both!(kink, [1.0, 0.0]) {
        assert!(
            matches!(solution.stop, Stop::Stalled { smooth: false, .. }),
            "{solution}"
        );
    }
}

#[test]
fn the_recording_number_agrees_with_f64_at_the_edges() {
    fn edges<D: RealField + Copy>(x: &[D]) -> [D; 7] {
        let (zero, constant) = (x[0], nalgebra::convert::<f64, D>);
        let nan = zero / zero;
        [
            x[1].hypot(x[1]),
            (x[2] * constant(3.0)).hypot(x[2] * constant(4.0)),
            x[1].hypot(constant(1.0)),
            (x[1] * x[1]).round().recip(),
            nan.max(zero),
            zero.min(nan),
            (-zero + constant(0.0)).atan2(constant(-1.0)),
        ]
    }
    let x = [0.0, 1e200, 1e-200];
    for (k, expected) in edges(&x).into_iter().enumerate() {
        let solver = sgn::Solver::new(|x| edges(x)[k], x, Options::default()).unwrap();
        assert_eq!(solver.value(), expected, "{k}");
    }
    assert_eq!(
        <Tracer as num_traits::FloatConst>::SQRT_2(),
        std::f64::consts::SQRT_2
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
