//! Asymptotes, and the minima that look like them.

use super::*;
use crate::common::sums::dense_square_of_sum;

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
        softplus(x[0] - x[1]) + (x[0] + x[1]).powi(2) + rest + dense_square_of_sum(&x[2..])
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
