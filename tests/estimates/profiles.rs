//! Profiles at domains, bounds and open ends, in any units, and under constraints.

use sgn::math::max;
use sgn::num_dual::DualNum;
use sgn::{Constraint, Direct, Loss, Options, Real, Traced, Tracer, minimize_subject_to};

use crate::common::assert_close;
use crate::{LIKELIHOOD, assert_refused, assert_relative, squares};

const INF: f64 = f64::INFINITY;

/// The normal quantile of 95%, and the rise of a negative log-likelihood that goes with it.
const Z: f64 = 1.959_963_984_540_054;
const RISE: f64 = 0.5 * Z * Z;

#[track_caller]
fn interval(
    f: &dyn Fn(&[Tracer]) -> Tracer,
    start: &[f64],
    options: Options,
    loss: Loss,
) -> [f64; 2] {
    let fit = sgn::minimize(f, start, options).unwrap();
    let estimates = fit.estimates(f, loss, Traced).unwrap();
    estimates.profile(0).unwrap().interval.into()
}

/// Checks the ends of the profile of a share that had so many `hits` in `trials`: it is the binomial's.
#[track_caller]
fn assert_binomial(ends: [f64; 2], hits: f64, trials: f64) {
    let loss = |p: f64| -hits * p.ln() - (trials - hits) * (1.0 - p).ln();
    assert_relative(
        &ends.map(|p| loss(p) - loss(hits / trials)),
        &[RISE; 2],
        1e-6,
    );
    assert!(ends[0] < hits / trials && hits / trials < ends[1]);
}

#[test]
fn a_start_outside_the_domain_is_not_a_rise() {
    let f = |p: &[Tracer]| -p[0].ln() * 500.0 - p[1].ln() * 497.0 - (-p[0] - p[1] + 1.0).ln() * 3.0;
    let ends = interval(&f, &[0.3; 2], Options::default(), LIKELIHOOD);
    assert_close(&ends, &[0.46904, 0.53096], 1e-5);
    assert_binomial(ends, 500.0, 1000.0);
}

#[test]
fn an_interval_ends_at_the_edge_of_the_domain() {
    let f = |p: &[Tracer]| (p[0].sqrt() - 1.0).powi(2) * 0.5 + (p[1] - p[0]).powi(2);
    let ends = interval(&f, &[2.0; 2], Options::default(), LIKELIHOOD);
    assert_close(&ends, &[0.0, (1.0 + Z).powi(2)], 1e-7);
}

#[test]
fn a_profile_that_levels_off_has_an_open_end() {
    for unit in [1.0, 1e-20, 1e20] {
        let f = |p: &[Tracer]| {
            let points = (1..).zip([1.1, 1.9, 3.2, 3.7, 4.9, 5.5]);
            let residual =
                |(x, y): (u32, f64)| p[0] / unit * (-(-p[1] * f64::from(x)).exp() + 1.0) - y;
            points.map(|point| residual(point).powi(2)).sum()
        };
        let ends = interval(
            &f,
            &[10.0 * unit, 0.1],
            Options::default(),
            Loss::SumOfSquares(6),
        );
        assert_relative(&ends, &[8.75719 * unit, INF], 1e-6);
    }
}

#[test]
fn an_undetermined_variable_goes_as_far_as_anything_allows() {
    let (free, loss) = (Options::default, Loss::SumOfSquares(6));
    let sum = |p: &[Tracer]| squares(p[2], p[0] + p[1]);
    let product = |p: &[Tracer]| squares(p[2], p[0] * p[1]);
    let ignored = |p: &[Tracer]| squares(p[2], p[1]);
    assert_eq!(interval(&sum, &[1.0; 3], free(), loss), [-INF, INF]);
    assert_eq!(interval(&product, &[1.0; 3], free(), loss), [-INF, INF]);
    assert_eq!(interval(&ignored, &[0.0; 3], free(), loss), [-INF, INF]);
    // With its partner at least −100, it ends 100 above the slope's own interval.
    let slope = interval(&|p| squares(p[1], p[0]), &[0.0; 2], free(), loss);
    let bounded = free().bounds(&[-INF, -100.0, -INF], &[INF; 3]);
    assert_relative(
        &interval(&sum, &[1.0; 3], bounded, loss),
        &[-INF, slope[1] + 100.0],
        1e-8,
    );
    // A flat bottom between two walls.
    let walls = |p: &[Tracer]| max(p[0] * p[0] - 1e18, 0.0.into()).powi(2) + p[1] * p[1];
    assert_relative(
        &interval(&walls, &[0.0, 1.0], free(), LIKELIHOOD),
        &[-1e9, 1e9],
        1e-8,
    );
}

#[test]
fn a_profile_from_a_bound_ends_in_any_units() {
    for unit in [1e-100, 1e-20, 1.0, 1e20, 1e100] {
        let f = |p: &[Tracer]| p[0] * (10.0 / unit) + (p[1] - p[0] / unit).powi(2);
        let options = Options::default().bounds(&[0.0, -INF], &[INF; 2]);
        let ends = interval(&f, &[0.0, 1.0], options, LIKELIHOOD);
        assert_relative(&ends, &[0.0, RISE / 10.0 * unit], 1e-7);
    }
}

#[test]
fn a_profile_keeps_to_the_constraints() {
    fn counts<D: Real>(p: &[D]) -> D {
        -p[0].ln() * 20.0 - p[1].ln() * 30.0 - p[2].ln() * 50.0
    }
    fn limits<D: Real>(p: &[D], most: f64) -> Vec<Constraint<D>> {
        vec![
            Constraint::equal(p[0] + p[1] + p[2], 1.0),
            Constraint::at_most(p[0] * 2.0, 2.0 * most),
        ]
    }
    let ends = |most: f64| {
        let fit =
            minimize_subject_to(counts, |p| limits(p, most), [0.1; 3], Options::default()).unwrap();
        let estimates = || fit.estimates(counts, LIKELIHOOD, Traced).unwrap();
        assert_refused(estimates().profile(0), "subject_to");
        assert_refused(
            estimates().subject_to(|_| Vec::new()),
            "number of constraints is 0",
        );
        let estimates = estimates().subject_to(|p| limits(p, most)).unwrap();
        <[f64; 2]>::from(estimates.profile(0).unwrap().interval)
    };
    let wide = ends(0.9);
    assert_binomial(wide, 20.0, 100.0);
    // An inequality that the fit does not touch still ends the interval.
    assert_close(&ends(0.25), &[wide[0], 0.25], 1e-6);
    assert_close(&ends(0.15)[1..], &[0.15], 1e-6);
}

#[test]
fn a_profile_follows_a_curved_constraint() {
    fn circle<D: Real>(u: &[D]) -> Vec<Constraint<D>> {
        vec![Constraint::equal(u[0] * u[0] + u[1] * u[1], 1.0)]
    }
    // f = −25·cos(θ − best). With the second angle, the interval reaches the end of the circle.
    for best in [0.9f64, 0.2] {
        let f =
            |u: &[sgn::num_dual::Dual2SVec64<4>]| (u[0] * best.cos() + u[1] * best.sin()) * -25.0;
        let fit =
            minimize_subject_to(f, circle, [0.6, 0.6], Options::default().engine(Direct)).unwrap();
        let estimates = fit.estimates(f, LIKELIHOOD, Direct).unwrap();
        let found = estimates.subject_to(circle).unwrap().profile(0).unwrap();
        let turn = (1.0 - RISE / 25.0).acos();
        let expected = [(best + turn).cos(), (best - turn).max(0.0).cos()];
        assert_close(&<[f64; 2]>::from(found.interval), &expected, 1e-6);
    }
}

#[test]
fn a_variable_that_cannot_move_has_a_point_for_its_interval() {
    let f = |p: &[Tracer]| squares(p[1], p[0]);
    let limits = |p: &[Tracer]| vec![Constraint::equal(p[0], 2.0)];
    let fit = minimize_subject_to(f, limits, [0.0; 2], Options::default()).unwrap();
    let estimates = fit.estimates(f, LIKELIHOOD, Traced).unwrap();
    let found = estimates.subject_to(limits).unwrap().profile(0).unwrap();
    assert_close(&<[f64; 2]>::from(found.interval), &[2.0; 2], 1e-6);
    // So has one of an exact fit.
    let exact = |p: &[Tracer]| {
        (0..5)
            .map(f64::from)
            .map(|x| (p[1] + p[0] * x - 0.3 - 0.7 * x).powi(2))
            .sum()
    };
    let ends = interval(&exact, &[0.0; 2], Options::default(), Loss::SumOfSquares(5));
    assert_close(&ends, &[0.7; 2], 1e-9);
}

#[test]
fn a_better_minimum_is_reported() {
    let f = |p: &[Tracer]| (p[0] * p[0] - 1.0).powi(2) * 0.3 + p[0] * 0.2;
    let fit = sgn::minimize(f, [1.0], Options::default()).unwrap();
    assert_refused(
        fit.estimates(f, LIKELIHOOD, Traced).unwrap().profile(0),
        "fit again from",
    );
}
