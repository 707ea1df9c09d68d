//! A resumed run continues exactly as the unbroken one.

#[path = "../common/mod.rs"]
mod common;
mod constrained;
mod files;
mod killed;
mod released;

use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use common::collocation;
use common::logistic::Logistic;
use common::mesh::Mesh;
use common::nonconvex::{Chain, Springs};
use common::phases::Phase;
use sgn::prelude::*;
use sgn::{
    Constant, Constraint, Direct, Engine, Error, Options, Real, Sketch, Solution, Solver, Step,
    Stop, Tracer,
};

/// A logistic loss, with a branch and a concave part.
fn objective<D: Real>(problem: &Logistic, w: &[D]) -> D {
    let hinge = if w[0] > 0.2 {
        (w[0] - 0.2).powi(3)
    } else {
        D::from(0.0)
    };
    problem.loss(w) + hinge + w[1].cos() * 0.05
}

fn same_run(a: &Solution, b: &Solution) -> bool {
    let bits = |solution: &Solution| -> Vec<u64> {
        let records = solution.trace.records().iter().flat_map(|r| {
            [
                r.value,
                r.decrement,
                r.stepsize,
                r.constant,
                r.kind as u8 as f64,
            ]
        });
        records
            .chain(solution.x.iter().copied())
            .chain(solution.multipliers.iter().copied())
            .chain([solution.value])
            .map(f64::to_bits)
            .collect()
    };
    bits(a) == bits(b) && (a.iterations, &a.stop) == (b.iterations, &b.stop)
}

fn check_stops<E: Engine>(problem: &Logistic, options: Options<E>, interval: Duration) {
    let start = vec![0.0; problem.features];
    check_stops_of(&|w| objective(problem, w), &start, options, interval);
}

/// Stops again and again, and compares the end with that of one run.
fn check_stops_of<E: Engine>(
    f: &dyn Fn(&[E::Number]) -> E::Number,
    start: &[f64],
    options: Options<E>,
    interval: Duration,
) {
    check_stops_under(f, &|_| Vec::new(), start, options, interval);
}

type Limits<'a, N> = &'a dyn Fn(&[N]) -> Vec<Constraint<N>>;

fn check_stops_under<E: Engine>(
    f: &dyn Fn(&[E::Number]) -> E::Number,
    limits: Limits<'_, E::Number>,
    start: &[f64],
    options: Options<E>,
    interval: Duration,
) {
    let folder = tempfile::tempdir().unwrap();
    let unbroken = sgn::minimize_subject_to(f, limits, start, options.clone()).unwrap();
    let saving = options
        .clone()
        .checkpoint(folder.path().join("run"), interval);
    let mut reached = 0;
    loop {
        let solver = Solver::subject_to(f, limits, start, saving.clone()).unwrap();
        assert_eq!(solver.iterations(), reached, "{options:?}");
        reached += 1 + unbroken.iterations / 7;
        let solution = solver.run_with(|solver| {
            if solver.iterations() < reached {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        });
        if solution.stop != Stop::Cancelled {
            assert!(
                same_run(&solution, &unbroken),
                "{options:?}\n{solution}\n{unbroken}"
            );
            break;
        }
    }
    // A finished run gives its result again.
    assert!(
        same_run(
            &sgn::minimize_subject_to(f, limits, start, saving).unwrap(),
            &unbroken
        ),
        "{options:?}"
    );
}

fn chain<D: Real>(x: &[D]) -> D {
    x.windows(2)
        .map(|x| (x[1] - x[0] * x[0]).powi(2) * 100.0 + (x[0] - 1.0).powi(2))
        .sum()
}

fn resume(path: &Path, dimension: usize, options: Options) -> Result<Solver<'static>, Error> {
    Solver::new(
        chain,
        vec![0.0; dimension],
        options.checkpoint(path, Duration::ZERO),
    )
}

/// Ten iterations on `chain` in four variables, with the default options.
const VERSION_1: &[u8] = include_bytes!("../fixtures/checkpoint-v1");

#[test]
fn every_kind_of_run_resumes_to_the_same_bits() {
    let (small, wide) = (
        Logistic::generate(200, 10, 4, 1),
        Logistic::generate(1500, 20_000, 30, 1),
    );
    let medium = Logistic::generate(3000, 300, 40, 1);
    let default = Options::default;
    for interval in [Duration::ZERO, Duration::MAX] {
        for sketch in [
            Sketch::Auto,
            Sketch::Coordinates(2),
            Sketch::Gaussian(3),
            Sketch::Importance(2),
            Sketch::SparseSign(4),
        ] {
            check_stops(
                &small,
                default().sketch(sketch).max_iterations(150),
                interval,
            );
        }
        check_stops(&small, default().sketch(Sketch::Coordinates(5)), interval);
        check_stops(
            &small,
            default()
                .sketch(Sketch::Coordinates(1))
                .step(Step::Rsn(Constant::Fixed(0.45)))
                .max_iterations(100),
            interval,
        );
        check_stops(&small, default().engine(Direct), interval);
        check_stops(&medium, default(), interval);
        check_stops(
            &medium,
            default().bounds(&[-0.3; 300], &[0.3; 300]),
            interval,
        );
        check_stops(&wide, default().tolerance(0.0), interval);
    }
}

#[test]
fn non_convex_runs_resume_to_the_same_bits() {
    let (chain, mesh, springs) = (
        Chain::generate(100),
        Mesh::finger(300),
        Springs::generate(150),
    );
    for interval in [Duration::ZERO, Duration::MAX] {
        check_stops_of(
            &|x| chain.value(x),
            &chain.start,
            Options::default(),
            interval,
        );
        check_stops_of(
            &|x| mesh.value(x),
            &mesh.start,
            Options::default(),
            interval,
        );
        check_stops_of(
            &|x| springs.value(x),
            &springs.start,
            Options::default(),
            interval,
        );
    }
}

#[test]
fn a_loop_with_a_branch_resumes_to_the_same_bits() {
    let f = |p: &[Tracer]| {
        let loss = |k: u32| {
            let t = f64::from(k);
            let r = p[0] + p[1] * t.sin() - (3.0 * (t * t).cos() + 2.0 * t.sin() + 1.0);
            if r > 0.0 { r * r * r * r } else { r * r }
        };
        (0..500).map(loss).sum()
    };
    let folder = tempfile::tempdir().unwrap();
    let run = |name: &str, iterations: usize| {
        let options = Options::default().checkpoint(folder.path().join(name), Duration::ZERO);
        sgn::minimize(f, [0.0; 2], options.max_iterations(iterations)).unwrap()
    };
    assert!(!run("broken", 2).converged());
    let [resumed, unbroken] = ["broken", "whole"].map(|name| run(name, 100));
    assert!(unbroken.converged() && same_run(&resumed, &unbroken));
}

#[test]
fn a_run_on_a_detour_resumes_to_the_same_bits() {
    let (f, start) = (|x: &[Tracer]| Phase::Restart.value(x), [1.0, -1.0, 1.0]);
    check_stops_of(&f, &start, Options::default(), Duration::ZERO);
}

#[test]
fn runs_with_shared_sums_resume_to_the_same_bits() {
    fn levels(x: &[Tracer]) -> impl Iterator<Item = Tracer> {
        x.iter().scan(Tracer::from(0.0), |level, &x| {
            *level += x;
            Some(*level)
        })
    }
    let misses = |x: &[Tracer]| {
        x.iter()
            .zip(0..)
            .map(|(&x, i)| (x - f64::from(i).sin()).cosh())
            .sum::<Tracer>()
    };
    let with_levels =
        |x: &[Tracer]| misses(x) + levels(x).map(|level| (level * 0.1).cosh()).sum::<Tracer>();
    let with_total = |x: &[Tracer]| {
        let steps = x.windows(2).map(|pair| (pair[1] - pair[0]).powi(2) * 1e4);
        misses(x) + steps.sum::<Tracer>() + x.iter().copied().sum::<Tracer>().powi(2)
    };
    let limits = |x: &[Tracer]| {
        levels(x)
            .map(|level| Constraint::between(level, 0.0, 1.0))
            .collect()
    };
    let start = vec![0.01; 500];
    check_stops_of(&with_levels, &start, Options::default(), Duration::MAX);
    check_stops_of(&with_total, &start, Options::default(), Duration::MAX);
    check_stops_under(&misses, &limits, &start, Options::default(), Duration::MAX);
}
