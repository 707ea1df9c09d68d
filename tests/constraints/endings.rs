//! Infeasible problems, and stationary points that are no strict minima.

use super::*;

#[test]
fn infeasibility_names_the_constraints_at_fault() {
    let apart = |x: Tracer, y: Tracer| {
        vec![
            Constraint::at_most(x * x + y * y, 1.0),
            Constraint::at_least(y, -5.0),
            Constraint::at_least(x + y, 3.0),
        ]
    };
    let parallel = |x: Tracer, y: Tracer| {
        vec![
            Constraint::equal(x + y, 1.0),
            Constraint::at_most(x, 9.0),
            Constraint::equal(x + y, 1.001),
        ]
    };
    for solution in [
        plane(|x, y| x - y, apart, [0.0; 2]),
        plane(|x, y| x * x + y * y, parallel, [4.0, 1.0]),
    ]
    .concat()
    {
        assert!(
            matches!(&solution.stop, Stop::Infeasible { constraints, violation, .. } if *constraints == [0, 2] && *violation == solution.violation),
            "{solution}"
        );
    }
    let solution = minimize_subject_to(
        cost,
        |x| vec![Constraint::at_least(x[0] + x[1], 11.0)],
        START,
        boxed(),
    )
    .unwrap();
    assert!(
        solution.stop.to_string().starts_with(
            "infeasible: no point near this one meets constraint 0, missed by up to 1.0e0"
        ),
        "{solution}"
    );
}

#[test]
fn stationary_points_that_are_no_minima_are_left() {
    // The start is the highest point of the circle.
    for solution in plane(
        |_, y| y,
        |x, y| vec![Constraint::equal(x * x + y * y, 1.0)],
        [0.0, 1.0],
    ) {
        assert!(
            solution.converged() && (solution.value + 1.0).abs() < 1e-9,
            "{solution}"
        );
    }
    // An inflection along the constraint, and a saddle on a limit whose multiplier is 0.
    for solution in plane(
        |x, y| x * x * x + y,
        |x, y| vec![Constraint::equal(y - x * x * x * x, 0.0)],
        [1e-9, 0.0],
    ) {
        assert!(
            solution.converged() && (solution.x[0] + 0.75).abs() < 1e-5,
            "{solution}"
        );
    }
    for solution in plane(
        |x, y| y * y - x * x + x * x * x * x,
        |x, _| vec![Constraint::at_least(x, 0.0)],
        [0.0; 2],
    ) {
        assert!(
            solution.converged() && (solution.value + 0.25).abs() < 1e-9,
            "{solution}"
        );
    }
    // A start at which the constraint has no slope.
    for solution in plane(
        |x, y| x * x + y * y * 2.0,
        |x, y| vec![Constraint::equal(x * x + y * y, 1.0)],
        [0.0; 2],
    ) {
        assert!(
            solution.converged() && (solution.value - 1.0).abs() < 1e-9,
            "{solution}"
        );
    }
}

/// Whether a run has followed a curved constraint down to the `infimum` of f, and called that no
/// minimum. Rounding or an overflow may stop it before it can tell that f levels off.
fn is_on_asymptote(solution: &Solution, infimum: f64) -> bool {
    let is_open = matches!(
        solution.stop,
        Stop::Plateau { .. }
            | Stop::Stalled { .. }
            | Stop::IterationLimit { .. }
            | Stop::Diverged { .. }
    );
    is_open && (solution.value - infimum).abs() < 1e-4
}

#[test]
fn runaways_and_wrong_derivatives_are_no_minima() {
    for solution in plane(
        |x, y| -x - y,
        |x, y| vec![Constraint::equal(x - y, 1.0)],
        [0.0; 2],
    ) {
        assert!(
            matches!(solution.stop, Stop::Unbounded { .. }),
            "{solution}"
        );
    }
    let decay = |x: Tracer, _| num_dual::DualNum::exp(&-x);
    for solution in plane(decay, |x, y| vec![Constraint::equal(x - y, 1.0)], [0.0; 2]) {
        assert!(matches!(solution.stop, Stop::Plateau { .. }), "{solution}");
    }
    for solution in plane(
        |_, y| y,
        |x, y| vec![Constraint::equal(x * y, 1.0), Constraint::at_least(x, 0.1)],
        [1.0; 2],
    ) {
        assert!(is_on_asymptote(&solution, 0.0), "{solution}");
    }
    let leaking = |x: Tracer, y: Tracer| x * x + y * y - 3.0 * num_dual::DualStruct::re(&x);
    for solution in plane(
        leaking,
        |x, y| vec![Constraint::equal(x + y, 1.0)],
        [0.0; 2],
    ) {
        // Its values lead to the least f, −2⅛, where its derivatives promise more.
        let is_stuck = matches!(solution.stop, Stop::Stalled { .. });
        assert!(
            is_stuck && (solution.value + 2.125).abs() < 1e-6,
            "{solution}"
        );
    }
}

#[test]
fn a_line_of_minima_is_named() {
    for solution in plane(
        |x, y| x + y,
        |x, y| vec![Constraint::at_least(x + y, 1.0)],
        [2.0, 0.0],
    ) {
        assert!(
            matches!(&solution.stop, Stop::Converged { undetermined, .. } | Stop::RoundingLimit { undetermined, .. } if *undetermined == [0, 1]),
            "{solution}"
        );
        assert_close(
            &[solution.value, solution.multipliers[0]],
            &[1.0, -1.0],
            1e-9,
        );
    }
}

#[test]
fn asymptotes_along_constraints_are_no_minima() {
    type Curve = fn(Tracer, Tracer) -> Tracer;
    let curves: [Curve; 7] = [
        |x, y| y * (x * x * x * x + 1.0) - 1.0,
        |x, y| y * num_dual::DualNum::powi(&x, 8) - 1.0,
        |x, y| y * num_dual::DualNum::exp(&x) - 1.0,
        |x, y| x * y - 1.0,
        |x, y| y - num_dual::DualNum::exp(&-x),
        |x, y| y * (x * x + 1.0) - 1.0,
        |x, y| y - sgn::math::softplus(-x),
    ];
    let mut failures = Vec::new();
    for seed in 0..common::draws(800) / 10 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (curve, upper, constant) = (
            curves[seed as usize % curves.len()],
            [0.0, INFINITY][rng.random_range(0..2)],
            [0.0, 5.0][rng.random_range(0..2)],
        );
        let limits = |x: &[Tracer]| {
            vec![
                Constraint::between(curve(x[0], x[1]), 0.0, upper),
                Constraint::at_least(x[0], 0.1),
            ]
        };
        let start = [(); 2].map(|()| rng.random_range(0.2..4.0));
        let solution =
            minimize_subject_to(|x| x[1] + constant, limits, start, Options::default()).unwrap();
        if !is_on_asymptote(&solution, constant) {
            failures.push(format!(
                "seed {seed}: {:?} {} {:.50}",
                solution.x,
                solution.iterations,
                solution.stop.to_string()
            ));
        }
    }
    assert!(failures.is_empty(), "{}: {failures:#?}", failures.len());
}

/// Hock and Schittkowski's problem 13 has its minimum of 1 at a cusp, where no multipliers exist.
#[test]
fn a_run_that_fails_returns_the_best_feasible_point_that_it_had() {
    let cusp = |x: &[Tracer]| vec![Constraint::at_least((-x[0] + 1.0).powi(3) - x[1], 0.0)];
    let options = Options::default().bounds(&[0.0; 2], &[INFINITY; 2]);
    let solution = minimize_subject_to(
        |x| (x[0] - 2.0).powi(2) + x[1] * x[1],
        cusp,
        [-2.0; 2],
        options,
    )
    .unwrap();
    assert!(
        (solution.value - 1.0).abs() < 1e-2 && solution.violation <= 1e-9,
        "{solution}"
    );
}

#[test]
fn a_tiny_limit_is_not_taken_for_zero() {
    let from = |least: f64| Options::default().bounds(&[least; 2], &[INFINITY; 2]);
    let exponential = |x: &[Tracer]| {
        x.iter()
            .map(|x| Constraint::at_least(x.exp(), 1e-12))
            .collect()
    };
    let product = |x: &[Tracer]| vec![Constraint::at_least(x[0] * x[1], 1e-12)];
    for (solution, least) in [
        (
            minimize_subject_to(|x| x[0] + x[1], exponential, [0.0; 2], from(-1000.0)),
            2.0 * 1e-12_f64.ln(),
        ),
        (
            minimize_subject_to(|x| x[0] + x[1], product, [1.0; 2], from(0.0)),
            2e-6,
        ),
    ] {
        let solution = solution.unwrap();
        assert!(
            solution.converged() && (solution.value / least - 1.0).abs() < 1e-9,
            "{solution}"
        );
    }
}

#[test]
fn a_limit_far_up_an_exponential_is_not_overshot() {
    let limit = |x: &[Tracer]| vec![Constraint::at_least(x[0].exp(), 1e3)];
    let solution = minimize_subject_to(|x| x[0], limit, [0.0], Options::default()).unwrap();
    assert!(solution.converged(), "{solution}");
    assert_close(&solution.x, &[1e3_f64.ln()], 1e-12);
}

#[test]
fn thousands_of_maxima_are_left_at_once() {
    let circles = |x: &[Tracer]| {
        let circle =
            |pair: &[Tracer]| Constraint::equal(pair[0] * pair[0] + pair[1] * pair[1], 2.0);
        x.chunks(2).map(circle).collect()
    };
    let solution = minimize_subject_to(
        |x| x.iter().sum(),
        circles,
        vec![1.0; 6000],
        Options::default(),
    )
    .unwrap();
    assert!(
        solution.converged() && solution.iterations < 60,
        "{solution}"
    );
    assert_close(&[solution.value], &[-6000.0], 1e-12);
}

#[test]
fn curved_constraints_that_cannot_hold_are_found_out_quickly() {
    let apart = |x: &[Tracer]| {
        let disc = |centre: f64| x.iter().map(|&x| (x - centre).powi(2)).sum();
        vec![
            Constraint::at_most(disc(0.0), 1.0),
            Constraint::at_most(x[0], 9.0),
            Constraint::at_most(disc(1.0), 1.0),
        ]
    };
    let solution = minimize_subject_to(|x| x[0], apart, vec![0.0; 50], Options::default()).unwrap();
    assert!(
        matches!(&solution.stop, Stop::Infeasible { constraints, .. } if *constraints == [0, 2])
            && solution.iterations < 60,
        "{solution}"
    );
}

#[test]
fn a_run_that_is_cut_short_returns_no_point_that_an_earlier_one_beats() {
    for limit in 0..8 {
        let (mut seen, options) = (Vec::new(), boxed().max_iterations(limit));
        let solution = Solver::subject_to(cost, limits, [1.0, 4.7, 3.9, 1.4], options)
            .unwrap()
            .run_with(|solver| {
                seen.push((solver.value(), solver.violation()));
                ControlFlow::Continue(())
            });
        let least = seen.iter().map(|own| own.1).fold(INFINITY, f64::min);
        let beats = |&(value, violation): &(f64, f64)| {
            violation == least && value < solution.value - 1e-9 && violation < solution.violation
        };
        assert!(!seen.iter().any(beats), "{seen:?}\n{solution}");
    }
}
