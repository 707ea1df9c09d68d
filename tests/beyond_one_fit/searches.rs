//! Searches from many starts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use sgn::prelude::*;
use sgn::{Minima, SearchStop, Tracer, multistart};

use crate::assert_refused;
use crate::common::assert_close;
use crate::common::many_minima::{self, ManyMinima};

fn himmelblau<D: Real>(x: &[D]) -> D {
    (x[0] * x[0] + x[1] - 11.0).powi(2) + (x[0] + x[1] * x[1] - 7.0).powi(2)
}

fn six_hump_camel<D: Real>(x: &[D]) -> D {
    let [a, b] = [x[0] * x[0], x[1] * x[1]];
    (a * a / 3.0 - a * 2.1 + 4.0) * a + x[0] * x[1] + (b - 1.0) * b * 4.0
}

fn rastrigin<D: Real>(x: &[D]) -> D {
    x.iter()
        .map(|&x| x * x + 10.0 - (x * std::f64::consts::TAU).cos() * 10.0)
        .sum()
}

fn sorted_points(found: &Minima) -> Vec<f64> {
    let mut points = Vec::from_iter(found.minima.iter().map(|minimum| minimum.x.clone()));
    points.sort_by(|a, b| a[0].total_cmp(&b[0]));
    points.concat()
}

#[test]
fn the_least_f_is_found_from_19_of_20_seeds() {
    for name in many_minima::NAMES {
        let problem = ManyMinima::new(name);
        let finds = |seed: &u64| {
            let found = problem.search(Options::default().seed(*seed)).unwrap();
            assert!(found.minima.iter().all(|minimum| minimum.converged()));
            found.best.value <= problem.target
        };
        assert!((0..20).filter(finds).count() >= 19, "{name}");
    }
}

#[test]
fn published_minima_are_each_listed_once() {
    let published = [
        -3.779310, -3.283186, -2.805118, 3.131312, 3.0, 2.0, 3.584428, -1.848126,
    ];
    let traced = multistart(himmelblau, [-5.0; 2], [5.0; 2], Options::default());
    let direct = multistart(
        himmelblau,
        [-5.0; 2],
        [5.0; 2],
        Options::default().engine(Direct),
    );
    for found in [traced.unwrap(), direct.unwrap()] {
        assert_close(&sorted_points(&found), &published, 1e-6);
        assert_eq!(
            (found.stop, found.starts, found.failed),
            (SearchStop::BestRepeated, 100, 0)
        );
        assert_eq!(
            found
                .minima
                .iter()
                .map(|minimum| minimum.hits)
                .sum::<usize>(),
            100
        );
    }

    let options = Options::default().target(f64::NEG_INFINITY);
    let camel = multistart(six_hump_camel, [-3.0, -2.0], [3.0, 2.0], options).unwrap();
    let values = Vec::from_iter(camel.minima.iter().map(|minimum| minimum.value));
    assert_close(
        &values[..4],
        &[-1.0316285, -1.0316285, -0.2154638, -0.2154638],
        1e-7,
    );
    assert!(
        values[4..]
            .iter()
            .all(|value| (value - 2.1042503).abs() < 1e-7),
        "{camel}"
    );
    assert_eq!(camel.best.x, camel.minima[0].x);
    let table = camel.to_string();
    assert!(
        table.contains("-1.031628453e0") && table.contains("and 1 more with this f"),
        "{table}"
    );
    assert!(table.contains("A lower minimum may exist") && !table.contains("global"));
}

#[test]
fn the_number_of_threads_changes_no_bit() {
    let summary = |found: Minima| {
        let minima = found
            .minima
            .iter()
            .map(|own| (own.x.clone(), own.value, own.hits));
        (
            Vec::from_iter(minima),
            found.starts,
            found.failed,
            found.stop,
        )
    };
    for name in many_minima::NAMES {
        let problem = ManyMinima::new(name);
        let on = |threads| {
            summary(
                problem
                    .search(Options::default().max_starts(60).threads(threads))
                    .unwrap(),
            )
        };
        assert!(on(1) == on(2) && on(1) == on(5), "{name}");
    }
    let branching = |x: &[Tracer]| {
        if x[0] > x[1] {
            rastrigin(x)
        } else {
            rastrigin(x) + (x[0] - x[1]).powi(2)
        }
    };
    let on = |threads| {
        summary(
            multistart(
                branching,
                [-3.0; 2],
                [3.0; 2],
                Options::default().threads(threads),
            )
            .unwrap(),
        )
    };
    assert!(on(1) == on(3));
}

#[test]
fn f_is_called_only_to_record_it_and_to_confirm_the_listed_minima() {
    let calls = AtomicUsize::new(0);
    let counted = |x: &[Tracer]| {
        calls.fetch_add(1, Ordering::Relaxed);
        himmelblau(x)
    };
    let found = multistart(counted, [-5.0; 2], [5.0; 2], Options::default().threads(1)).unwrap();
    assert!(calls.into_inner() <= 2 + 3 * found.minima.len());
}

#[test]
fn a_continuum_of_minima_is_one_entry() {
    let ring = |x: &[Tracer]| (x[0] * x[0] + x[1] * x[1] - 1.0).powi(2);
    let found = multistart(ring, [-2.0; 2], [2.0; 2], Options::default()).unwrap();
    assert_eq!(found.minima.len(), 1, "{found}");
    assert!(found.to_string().contains("singular"));
}

#[test]
fn minima_on_the_edge_and_on_kinks_are_found() {
    let found = multistart(
        |x| x[0] * 0.1 - x[0] * x[0],
        [-1.0],
        [1.0],
        Options::default(),
    )
    .unwrap();
    assert_eq!(sorted_points(&found), [-1.0, 1.0]);
    assert!(found.to_string().contains("on the edge of the box"));

    let wells = |x: &[Tracer]| (x[0] * x[0] - 1.0).powi(2) + x[0] * 0.1 + (x[1] - x[0]).abs();
    let found = multistart(wells, [-2.0; 2], [2.0; 2], Options::default()).unwrap();
    assert_close(
        &sorted_points(&found),
        &[-1.012273, -1.012273, 0.987257, 0.987257],
        1e-6,
    );
}

#[test]
fn starts_outside_the_domain_are_counted() {
    let found = multistart(|x| x[0] - x[0].ln(), [-9.0], [3.0], Options::default()).unwrap();
    assert_close(&found.best.x, &[1.0], 1e-9);
    assert!(
        found.failed > 0 && found.failed + found.minima[0].hits == found.starts,
        "{found}"
    );
    assert_refused(
        multistart(|x| x[0].ln(), [-2.0], [-1.0], Options::default()),
        "domain of f",
    );
}

#[test]
fn a_pole_is_no_minimum_and_is_reported() {
    let f = |x: &[Tracer]| (x[0] - 3.0).powi(2) - (x[0] - 0.3).powi(-2) * 0.01;
    let found = multistart(f, [-1.0], [5.0], Options::default()).unwrap();
    assert_eq!(found.minima.len(), 1, "{found}");
    assert!((found.best.x[0] - 3.0).abs() < 0.01);
    assert!(
        found
            .lower_unconverged
            .is_some_and(|run| (run.x[0] - 0.3).abs() < 1e-3)
    );
}

#[test]
fn each_budget_ends_the_search_and_is_named() {
    let search = |options| multistart(rastrigin, [-5.12; 20], [5.12; 20], options).unwrap();
    let short = search(Options::default().max_starts(7));
    assert_eq!((short.stop, short.starts), (SearchStop::StartLimit, 7));
    let reached = search(Options::default().target(120.0));
    assert!(
        reached.stop == SearchStop::TargetReached
            && reached.best.converged()
            && reached.best.value <= 120.0
    );
    let endless = || Options::default().max_starts(usize::MAX);
    assert_eq!(
        search(endless().time_limit(Duration::from_millis(50))).stop,
        SearchStop::TimeLimit
    );
    let cancelled = search(endless().stop_flag(Arc::new(AtomicBool::new(true))));
    assert!(cancelled.stop == SearchStop::Cancelled && !cancelled.best.converged());
}

#[test]
fn a_bad_box_is_refused() {
    let search =
        |lower: &[f64], upper: &[f64]| multistart(rastrigin, lower, upper, Options::default());
    assert_refused(search(&[0.0, 0.0], &[1.0, f64::INFINITY]), "open box");
    assert_refused(search(&[0.0, 0.0], &[1.0]), "number of upper ends");
    assert_refused(search(&[], &[]), "number of variables");
    assert!(search(&[1.0], &[0.0]).is_err() && search(&[f64::NAN], &[0.0]).is_err());
    assert_refused(
        multistart(rastrigin, [0.0], [1.0], Options::default().max_starts(0)),
        "budget of starts",
    );
    let saved = Options::default().checkpoint("unused", Duration::ZERO);
    assert_refused(multistart(rastrigin, [0.0], [1.0], saved), "`multistart`");
}

#[test]
fn a_lower_minimum_is_kept_however_close_it_is() {
    let wells = |x: &[Tracer]| ((x[0] * 1e6).powi(2) - 1.0).powi(2) + x[0] * 3e5;
    for seed in 0..10 {
        let found = multistart(wells, [-1.0], [1.0], Options::default().seed(seed)).unwrap();
        assert!((found.best.value + 0.305428484).abs() < 1e-8, "{found}");
    }
}

#[test]
fn starts_on_a_plateau_do_not_end_the_search() {
    let well = |x: &[Tracer]| -(((x[0] - 3.0).powi(2) + x[1] * x[1]) * -50.0).exp();
    for seed in 0..5 {
        let options = Options::default().seed(seed);
        let found = multistart(well, [-500.0; 2], [500.0; 2], options).unwrap();
        assert!(found.best.value < -0.999, "{found}");
    }
}

#[test]
fn the_table_tells_minima_apart_in_a_narrow_box() {
    let dips = |x: &[Tracer]| {
        ((x[0] - 2460000.25) * 4.0 * std::f64::consts::PI).cos() * -(x[0] - 2459999.0)
    };
    let found = multistart(dips, [2460000.0], [2460001.0], Options::default()).unwrap();
    assert!(
        ["2.4600007", "2.4600002"]
            .iter()
            .all(|digits| found.to_string().contains(digits)),
        "{found}"
    );
}
