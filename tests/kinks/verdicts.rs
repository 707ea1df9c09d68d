//! Awkward problems with kinks, on which a lifted or a smoothed problem could mislead.

use super::*;

const INFINITY: f64 = f64::INFINITY;

fn options() -> Options {
    Options::default().max_iterations(2000)
}

fn length(x: &[Tracer]) -> Tracer {
    score_squared(x).sqrt()
}

fn distance(x: &[Tracer], centre: &[f64]) -> Tracer {
    x.iter().zip(centre).map(|(&x, &a)| (x - a).powi(2)).sum()
}

#[track_caller]
fn assert_least(fit: Result<Solution, sgn::Error>, least: f64) -> Solution {
    let fit = fit.unwrap();
    assert!(
        fit.converged() && (fit.value - least).abs() <= 1e-8 * least.abs().max(1.0),
        "{fit}"
    );
    fit
}

#[test]
fn bounds_that_stand_for_infinity_change_nothing() {
    let bowl = |x: &[Tracer]| {
        x[0] * 2.0 - x[1] - 2.0 + score_squared(&[x[1] * 2.0 - x[0] * 3.0 - 1.0, x[0] + 1.0]) * 3.0
    };
    let slack = |x: &[Tracer]| {
        vec![Constraint::at_most(
            max((x[0] * 2.0 + 2.0).powi(2), x[1].abs()),
            2.5,
        )]
    };
    let data = regression(40, 6, 3);
    let groups = |w: &[Tracer]| squares(w, &data) + w.chunks(3).map(length).sum::<Tracer>();
    let budget = |w: &[Tracer]| vec![Constraint::at_most(w.iter().map(|w| w.abs()).sum(), 2.0)];
    let free = sgn::minimize_subject_to(groups, budget, [0.0; 6], options()).unwrap();
    for digits in 3..=20 {
        let within = |size: usize| {
            options().bounds(
                &vec![-10f64.powi(digits); size],
                &vec![10f64.powi(digits); size],
            )
        };
        assert_least(
            sgn::minimize_subject_to(bowl, slack, [1.0, 0.0], within(2)),
            -73.0 / 24.0,
        );
        assert_least(
            sgn::minimize_subject_to(groups, budget, [0.0; 6], within(6)),
            free.value,
        );
    }
}

#[test]
fn a_far_start_does_not_blunt_the_test_of_a_minimum() {
    let square = |x: &[Tracer]| {
        vec![Constraint::at_most(
            max((x[0] * 2.0 + 2.0).powi(2), (x[1] - 2.0).powi(2)),
            1.5,
        )]
    };
    let fit = sgn::minimize_subject_to(|x| (x[0] - 3.0).powi(2), square, [0.0, 3e5], options());
    assert_least(fit, (4.0 - 0.5 * 1.5_f64.sqrt()).powi(2));
}

#[test]
fn a_function_that_is_never_negative_is_not_unbounded() {
    let ray_of_minima = |x: &[Tracer]| (x[2] - x[0] - x[1]).abs() + x[1].powi(2) * 0.5;
    let bounded = options().bounds(&[0.0, 0.0, -INFINITY], &[INFINITY; 3]);
    assert_least(sgn::minimize(ray_of_minima, [0.0; 3], bounded), 0.0);

    let far_kink = |x: &[Tracer]| max(x[0] - 1e15, -x[0] + 1e15) + x[1].abs();
    let fading = |x: &[Tracer]| max(x[1] + 3.0, 0.0.into()) + (x[1].exp() + 1.0).ln() * 3.0;
    for fit in [
        sgn::minimize(far_kink, [0.0, 1.0], options()),
        sgn::minimize(fading, [2.0, -2.0], options()),
    ] {
        let fit = fit.unwrap();
        assert!(
            !matches!(fit.stop, Stop::Unbounded { .. }) && fit.value < 1e-6,
            "{fit}"
        );
    }
}

#[test]
fn the_rounding_of_a_runaway_excuses_no_violation() {
    // The infimum is 0, as x[0] and x[1] grow together.
    let cone = |x: &[Tracer]| {
        vec![
            Constraint::at_most(length(&x[1..]) - x[0], 0.0),
            Constraint::equal(x[2], 1.0),
        ]
    };
    let fit = sgn::minimize_subject_to(|x| x[0] - x[1], cone, [0.0; 3], options()).unwrap();
    assert!(
        !fit.converged() || fit.value.abs().max(fit.violation) < 1e-6,
        "{fit}"
    );
}

/// The convex kinks hold x on the concave one, where the derivatives show only the side on which f rises.
#[test]
fn a_concave_kink_is_tried_on_both_sides() {
    for sign in [1.0, -1.0] {
        let f = |x: &[Tracer]| {
            x[0].abs() * 5.0 + (x[1] - x[0]).powi(2) + (x[1] * sign - (x[0] + x[1]).abs()) * 0.5
        };
        let fit = sgn::minimize_subject_to(
            f,
            |x| vec![Constraint::at_most(x[1].abs(), 9.0)],
            [0.0, sign],
            options(),
        );
        assert_least(fit, -0.25);
    }
}

#[test]
fn a_two_sided_constraint_may_be_written_either_way_round() {
    for sign in [1.0, -1.0] {
        let vee = |x: &[Tracer]| vec![Constraint::equal((x[0].abs() - x[1]) * sign, 0.0)];
        let fit = assert_least(
            sgn::minimize_subject_to(|x| distance(x, &[0.0, -1.0]), vee, [1.0, 0.0], options()),
            1.0,
        );
        assert_eq!(fit.x, [0.0; 2]);
    }
}

#[test]
fn zeros_are_exact_within_a_maximum_and_under_a_square() {
    let largest = |x: &[Tracer]| {
        distance(x, &[0.3, -0.2, 0.1]) + max(max(x[0].abs(), x[1].abs()), x[2].abs()) * 2.0
    };
    assert_eq!(
        assert_least(sgn::minimize(largest, [1.0, 2.0, 3.0], options()), 0.14).x,
        [0.0; 3]
    );

    let squared = |x: &[Tracer]| (x[0].abs() + x[1].abs()).powi(2) + distance(x, &[3.0, 0.5]);
    assert_eq!(
        assert_least(sgn::minimize(squared, [1.0, 1.0], options()), 4.75).x[1],
        0.0
    );
}

/// Such a bound may set the units, and the run may then fail. It must not be misled.
#[test]
fn far_bounds_that_are_not_round_give_no_false_minimum() {
    let data = regression(40, 6, 3);
    let groups = |w: &[Tracer]| squares(w, &data) + w.chunks(3).map(length).sum::<Tracer>();
    let curved = |w: &[Tracer]| groups(w) + softplus(w[0]);
    let budget = |w: &[Tracer]| vec![Constraint::at_most(w.iter().map(|w| w.abs()).sum(), 2.0)];
    for f in [&groups as &dyn Fn(&[Tracer]) -> Tracer, &curved] {
        let free = sgn::minimize_subject_to(f, budget, [0.0; 6], options()).unwrap();
        for far in (3..19).map(|digits| 7.0 * 10f64.powi(digits)) {
            let fit = sgn::minimize_subject_to(
                f,
                budget,
                [0.0; 6],
                options().bounds(&[-far; 6], &[far; 6]),
            )
            .unwrap();
            assert!(
                !fit.converged() || (fit.value / free.value - 1.0).abs() < 1e-8,
                "{far:e}: {fit}"
            );
        }
    }
}
