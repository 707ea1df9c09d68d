//! Problems with constraints, against closed forms, planted solutions and the other engine.

#[path = "../common/mod.rs"]
mod common;
mod endings;
mod planted;
mod programs;
mod warm_starts;

use std::cell::Cell;
use std::ops::ControlFlow;

use common::{assert_close, collocation};
use nalgebra::{DMatrix, DVector};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::prelude::*;
use sgn::{
    Constant, Constraint, Direct, Error, Loss, Options, Real, Sketch, Solution, Solver, Status,
    Step, Stop, Traced, Tracer, minimize_subject_to,
};

const INFINITY: f64 = f64::INFINITY;

/// Hock and Schittkowski's problem 71, whose solution is published.
fn cost<D: Real>(x: &[D]) -> D {
    x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
}

fn limits<D: Real>(x: &[D]) -> Vec<Constraint<D>> {
    vec![
        Constraint::at_least(x[0] * x[1] * x[2] * x[3], 25.0),
        Constraint::equal(x.iter().map(|&x| x * x).sum(), 40.0),
        Constraint::between(x[0] - x[1], -9.0, 1.0),
    ]
}

const START: [f64; 4] = [1.0, 5.0, 5.0, 1.0];

fn boxed() -> Options {
    Options::default().bounds(&[1.0; 4], &[5.0; 4])
}

#[track_caller]
fn assert_published(solution: &Solution) {
    assert!(
        solution.converged() && solution.violation < 1e-9 && solution.x[0] == 1.0,
        "{solution}"
    );
    assert_close(
        &solution.x,
        &[1.0, 4.742_999_6, 3.821_150_0, 1.379_408_3],
        1e-6,
    );
    assert_close(
        &solution.multipliers,
        &[-0.552_293_66, 0.161_468_56, 0.0],
        1e-6,
    );
    assert_eq!(solution.active, [true, true, false]);
}

/// Solves a problem in two variables.
fn plane(
    f: fn(Tracer, Tracer) -> Tracer,
    limits: impl Fn(Tracer, Tracer) -> Vec<Constraint<Tracer>>,
    start: [f64; 2],
) -> Vec<Solution> {
    // The second has no primal–dual steps.
    let ways = [
        Options::default(),
        Options::default().step(Step::Cubic(Constant::Adaptive)),
    ];
    ways.map(|options| {
        minimize_subject_to(|x| f(x[0], x[1]), |x| limits(x[0], x[1]), start, options).unwrap()
    })
    .into()
}

#[test]
fn every_sketch_and_both_engines_find_the_published_solution() {
    let custom = Sketch::custom(3, |seed, _, s| {
        (0..3).for_each(|k| s[((seed as usize % 4 + k) % 4, k)] = 1.0)
    });
    for sketch in [
        Sketch::Auto,
        Sketch::Full,
        Sketch::Coordinates(2),
        Sketch::Gaussian(2),
        Sketch::Importance(2),
        Sketch::Weighted(2, vec![1.0, 2.0, 2.0, 1.0]),
        Sketch::SparseSign(2),
        Sketch::Whitened(2),
        custom,
    ] {
        println!("{sketch:?}");
        let options = boxed().sketch(sketch);
        assert_published(&minimize_subject_to(cost, limits, START, options.clone()).unwrap());
        assert_published(
            &minimize_subject_to(cost, limits, START, options.engine(Direct)).unwrap(),
        );
    }
}

#[test]
fn a_run_can_be_stepped_watched_and_limited() {
    let inside = |x: &[Tracer]| {
        assert!(
            x.iter()
                .all(|x| (Tracer::from(1.0)..=5.0.into()).contains(x))
        );
        cost(x)
    };
    let (mut solver, mut path) = (
        Solver::subject_to(inside, limits, START, boxed()).unwrap(),
        String::new(),
    );
    assert_eq!(solver.violation(), 12.0);
    while solver.step() {
        assert_close(&[solver.value()], &[cost(solver.x())], 1e-12);
        path += &format!(
            "{} {:.4} {:.4}\n",
            solver.iterations(),
            solver.value(),
            solver.violation()
        );
    }
    insta::assert_snapshot!(path);
    assert_published(&solver.finish());

    let solver = Solver::subject_to(cost, limits, START, boxed()).unwrap();
    let cut = solver.run_with(|solver| {
        if solver.iterations() < 2 {
            ControlFlow::Continue(())
        } else {
            ControlFlow::Break(())
        }
    });
    assert!(
        cut.stop == Stop::Cancelled && cut.iterations == 2 && cut.violation > 0.0,
        "{cut}"
    );
    let limited = minimize_subject_to(cost, limits, START, boxed().max_iterations(3)).unwrap();
    assert!(matches!(limited.stop, Stop::IterationLimit { .. }) && limited.iterations == 3);
    // f is below this at the start, which is not feasible.
    let reached = minimize_subject_to(cost, limits, START, boxed().target(16.5)).unwrap();
    assert_published(&reached);
}

#[test]
fn repeated_dependent_and_badly_scaled_constraints_are_ordinary() {
    for scale in [1.0, 1e-9, 1e9] {
        let limits = |x: Tracer, y: Tracer| {
            let circle = (x * x + y * y) * scale;
            vec![
                Constraint::at_most(circle, 2.0 * scale),
                Constraint::at_most(circle, 2.0 * scale),
                Constraint::equal(x - y, 0.0),
                Constraint::equal((y - x) * (3.0 / scale), 0.0),
                Constraint::at_least(x + y, -2.0),
                Constraint::between(x, -INFINITY, INFINITY),
                Constraint::at_most(0.0.into(), 1.0),
            ]
        };
        let objectives: [fn(Tracer, Tracer) -> Tracer; 3] = [
            |x, y| x + y * 2.0,
            |x, y| (x + y * 2.0) * 1e-9,
            |x, y| (x + y * 2.0) * 1e9,
        ];
        for solution in objectives
            .into_iter()
            .flat_map(|f| plane(f, limits, [3.0, 0.5]))
        {
            assert!(solution.converged(), "{scale}: {solution}");
            assert_close(&solution.x, &[-1.0, -1.0], 1e-8);
            assert_eq!(
                solution.active,
                [true, true, true, true, true, false, false]
            );
        }
    }
}

#[test]
fn a_small_disc_far_from_the_start_is_met_to_rounding() {
    for centre in [1e3, 1e6, 1e8, 1e10] {
        let disc = |x: &[Tracer]| {
            vec![Constraint::at_most(
                x.iter().map(|&x| (x - centre) * (x - centre)).sum(),
                1.0,
            )]
        };
        let solution = minimize_subject_to(
            |x| (x[0] - centre) + (x[1] - centre),
            disc,
            [0.0; 2],
            Options::default(),
        )
        .unwrap();
        let error = (solution.value + 2f64.sqrt()).abs().max(solution.violation);
        assert!(
            solution.converged() && error < 1e-15 * centre,
            "{centre:e}: {solution}"
        );
    }
}

#[test]
fn bad_constraints_get_clear_errors() {
    let error = |limits: &dyn Fn(&[Tracer]) -> Vec<Constraint<Tracer>>| {
        minimize_subject_to(cost, limits, START, boxed()).unwrap_err()
    };
    for (lower, upper) in [
        (2.0, 1.0),
        (f64::NAN, 1.0),
        (0.0, f64::NAN),
        (INFINITY, INFINITY),
    ] {
        let found = error(&|x| {
            vec![
                Constraint::at_most(x[0], 9.0),
                Constraint::between(x[1], lower, upper),
            ]
        });
        assert!(
            matches!(found, Error::EmptyConstraint { index: 1, .. }),
            "{found}"
        );
    }
    assert!(matches!(
        error(&|x| vec![Constraint::equal(x[0] * f64::NAN, 0.0)]),
        Error::ConstraintNotFinite { index: 0, .. }
    ));
    let changing = error(&|x| {
        limits(x)
            .into_iter()
            .take(if x[3] > 1.2 { 3 } else { 2 })
            .collect()
    });
    assert_eq!(
        changing.to_string(),
        "the number of constraints changed from 2 to 3 between calls; return every constraint at every x, whether it holds or not"
    );
    let calls = Cell::new(0.0);
    assert!(matches!(
        error(&|x| vec![Constraint::at_least(x[0], calls.replace(calls.get() + 1.0))]),
        Error::LimitsChanged { index: 0, .. }
    ));
    let plain = minimize_subject_to(cost, |_| Vec::new(), START, boxed()).unwrap();
    assert_eq!(plain.x, sgn::minimize(cost, START, boxed()).unwrap().x);
}

#[test]
fn collocation_converges_at_second_order_in_its_step() {
    let least = [201, 401, 801].map(|nodes| {
        let solution = minimize_subject_to(
            collocation::cost,
            collocation::dynamics,
            vec![0.0; 3 * nodes],
            collocation::options(nodes),
        )
        .unwrap();
        assert!(
            solution.converged() && solution.violation < 1e-10 && solution.x.contains(&-0.25),
            "{solution}"
        );
        solution.value
    });
    assert!(
        (3.0..5.0).contains(&((least[0] - least[1]) / (least[1] - least[2]))),
        "{least:?}"
    );
}

#[test]
fn error_bars_respect_active_constraints() {
    // Multinomial shares, whose errors are √(p(1 − p)/n). The last variable is pinned by a constraint.
    fn counts<D: Real>(p: &[D]) -> D {
        p.iter()
            .zip([20.0, 30.0, 50.0])
            .map(|(p, count)| -p.ln() * count)
            .sum::<D>()
            + p[3] * p[3]
    }
    fn simplex<D: Real>(p: &[D]) -> Vec<Constraint<D>> {
        let total = p[0] + p[1] + p[2];
        vec![
            Constraint::equal(total, 1.0),
            Constraint::equal(total * 2.0, 2.0),
            Constraint::at_most(p[0], 0.9),
            Constraint::at_least(p[3], 2.0),
        ]
    }
    let fit = minimize_subject_to(counts, simplex, [1.0; 4], Options::default()).unwrap();
    let estimates = fit
        .estimates(counts, Loss::NegativeLogLikelihood, Traced)
        .unwrap();
    assert_close(
        &[0, 1, 2].map(|i| estimates.standard_error(i).unwrap()),
        &[0.2, 0.3, 0.5].map(|p: f64| (p * (1.0 - p) / 100.0).sqrt()),
        1e-9,
    );
    assert_eq!(estimates.status()[3], Status::Constrained);
    assert!(estimates.derived(|p| p[0] + p[1] + p[2]).unwrap().1 < 1e-12);
    assert!(
        estimates
            .profile(0)
            .unwrap_err()
            .to_string()
            .contains("constraints")
    );

    // On a circle, all the curvature is the constraint's: the angle has the variance 1/25.
    fn direction<D: Real>(u: &[D]) -> D {
        -u[0] * 15.0 - u[1] * 20.0
    }
    let fit = minimize_subject_to(
        direction,
        |u| vec![Constraint::equal(u[0] * u[0] + u[1] * u[1], 1.0)],
        [1.0, 0.0],
        Options::default(),
    )
    .unwrap();
    let estimates = fit
        .estimates(direction, Loss::NegativeLogLikelihood, Direct)
        .unwrap();
    assert_close(
        &[0, 1].map(|i| estimates.standard_error(i).unwrap()),
        &[0.8 / 5.0, 0.6 / 5.0],
        1e-9,
    );
}

#[test]
#[ignore = "needs SGN_DATA"]
fn the_portfolio_of_least_variance_matches_its_reference() {
    let covariance = common::models::table(&common::data::data_dir(), "firms").unwrap();
    let size = covariance.len();
    let variance = |w: &[Tracer]| {
        (0..size * size)
            .map(|k| w[k / size] * w[k % size] * covariance[k / size][k % size])
            .sum()
    };
    let options = Options::default().bounds(&vec![0.0; size], &vec![INFINITY; size]);
    let fit = minimize_subject_to(
        variance,
        |w| vec![Constraint::equal(w.iter().sum(), 1.0)],
        vec![0.0; size],
        options,
    )
    .unwrap();
    assert!(
        fit.converged()
            && (fit.value / 0.009_567_319_075_763_95 - 1.0).abs() < 1e-9
            && fit.x.contains(&0.0),
        "{fit}"
    );
}
