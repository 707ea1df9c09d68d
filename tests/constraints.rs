//! Problems with constraints, against closed forms, planted solutions and the other engine.

mod common;

use std::cell::Cell;
use std::ops::ControlFlow;

use common::{assert_close, collocation};
use nalgebra::{DMatrix, DVector};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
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
    let endings = plane(decay, |x, y| vec![Constraint::equal(x - y, 1.0)], [0.0; 2]);
    assert!(
        matches!(endings[0].stop, Stop::Plateau { .. }) && !endings[1].converged(),
        "{endings:?}"
    );
    for solution in plane(
        |_, y| y,
        |x, y| vec![Constraint::equal(x * y, 1.0), Constraint::at_least(x, 0.1)],
        [1.0; 2],
    ) {
        assert!(!solution.converged(), "{solution}");
    }
    let leaking = |x: Tracer, y: Tracer| x * x + y * y - 3.0 * num_dual::DualStruct::re(&x);
    for solution in plane(
        leaking,
        |x, y| vec![Constraint::equal(x + y, 1.0)],
        [0.0; 2],
    ) {
        assert!(!solution.converged(), "{solution}");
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

/// A strictly convex problem whose solution and multipliers were chosen first.
struct Planted {
    x: DVector<f64>,
    hessian: DMatrix<f64>,
    slope: DVector<f64>,
    /// Each constraint's gradient at the solution, its curvature, its limits about its value there, and its multiplier.
    rows: Vec<(DVector<f64>, f64, [f64; 2], f64)>,
    /// Whether the gradients of the active constraints are independent, so that the multipliers are unique.
    is_regular: bool,
}

impl Planted {
    fn new(seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let (size, count) = (rng.random_range(1..12), rng.random_range(1..14));
        let vector =
            |rng: &mut ChaCha8Rng| DVector::from_fn(size, |_, _| rng.random_range(-1.0..1.0));
        let root = DMatrix::from_columns(&(0..size).map(|_| vector(&mut rng)).collect::<Vec<_>>());
        let mut rows: Vec<(DVector<f64>, f64, [f64; 2], f64)> = Vec::new();
        for _ in 0..count {
            let scale = 10f64.powi(rng.random_range(-4..5));
            let (strength, bend) = (
                rng.random_range(0.1..2.0) / scale,
                scale * f64::from(rng.random_range(0..2)),
            );
            let normal = vector(&mut rng) * scale;
            rows.push(match rng.random_range(0..7) {
                0 => (normal, 0.0, [0.0, 0.0], -strength),
                1 => (normal, bend, [-INFINITY, 0.0], strength),
                2 => (normal, -bend, [0.0, INFINITY], -strength),
                // Active, with no force.
                3 => (normal, bend, [-INFINITY, 0.0], 0.0),
                4 if !rows.is_empty() => rows[0].clone(),
                _ => (normal, 0.0, [-0.3 * scale, scale], 0.0),
            });
        }
        let active: Vec<_> = rows
            .iter()
            .filter(|row| row.2.contains(&0.0))
            .map(|row| row.0.normalize())
            .collect();
        Self {
            x: vector(&mut rng) * 3.0,
            hessian: &root * root.transpose() + DMatrix::identity(size, size) * 0.1,
            slope: rows
                .iter()
                .fold(DVector::zeros(size), |slope, row| slope - &row.0 * row.3),
            is_regular: active.is_empty()
                || DMatrix::from_columns(&active).rank(1e-2) == active.len(),
            rows,
        }
    }

    /// aᵀ(x − x*).
    fn along<D: Real>(&self, a: impl Iterator<Item = f64>, x: &[D]) -> D {
        a.zip(x)
            .zip(&self.x)
            .map(|((a, &x), &centre)| (x - centre) * a)
            .sum()
    }

    fn value<D: Real>(&self, x: &[D]) -> D {
        let half = |i: usize| {
            self.along(self.hessian.row(i).iter().copied(), x) * (x[i] - self.x[i]) * 0.5
        };
        (0..x.len()).map(half).sum::<D>() + self.along(self.slope.iter().copied(), x) + 1.0
    }

    fn limits<D: Real>(&self, x: &[D]) -> Vec<Constraint<D>> {
        let distance: D = x
            .iter()
            .zip(&self.x)
            .map(|(&x, &centre)| (x - centre).powi(2))
            .sum();
        self.rows
            .iter()
            .map(|(normal, bend, [lower, upper], _)| {
                Constraint::between(
                    self.along(normal.iter().copied(), x) + distance * *bend,
                    *lower,
                    *upper,
                )
            })
            .collect()
    }
}

#[test]
fn planted_solutions_and_multipliers_are_found_again() {
    let mut failures = Vec::new();
    for seed in 0..common::draws(600) {
        let problem = Planted::new(seed);
        let (start, options) = (vec![0.0; problem.x.len()], Options::default());
        let solution = match seed % 6 {
            0 => minimize_subject_to(
                |x| problem.value(x),
                |x| problem.limits(x),
                start,
                options.engine(Direct),
            ),
            1 => minimize_subject_to(
                |x| problem.value(x),
                |x| problem.limits(x),
                start,
                options.step(Step::Cubic(Constant::Adaptive)),
            ),
            _ => minimize_subject_to(|x| problem.value(x), |x| problem.limits(x), start, options),
        };
        let solution = solution.unwrap();
        let pairs = || problem.rows.iter().zip(&solution.multipliers);
        let miss = (DVector::from_column_slice(&solution.x) - &problem.x).amax();
        let force = pairs()
            .fold(problem.slope.clone(), |force, (row, y)| force + &row.0 * *y)
            .amax();
        let most = pairs().fold(1.0, |most, (row, y)| (row.0.norm() * y.abs()).max(most));
        let is_planted =
            !problem.is_regular || pairs().all(|(row, y)| (y - row.3).abs() * row.0.norm() < 1e-4);
        let is_signed =
            pairs().all(|(row, &y)| (y <= 0.0 || row.2[1] == 0.0) && (y >= 0.0 || row.2[0] == 0.0));
        if !(solution.converged() && miss < 1e-6 && force < 1e-5 * most && is_planted && is_signed)
        {
            failures.push(format!(
                "seed {seed}: x misses by {miss:e}, the forces by {force:e}; {}",
                solution.stop
            ));
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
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
        if solution.converged() || matches!(solution.stop, Stop::Infeasible { .. }) {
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
