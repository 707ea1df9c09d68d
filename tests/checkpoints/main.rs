//! A resumed run continues exactly as the unbroken one.

#[path = "../common/mod.rs"]
mod common;
mod released;

use std::ops::ControlFlow;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use common::collocation;
use common::logistic::Logistic;
use common::mesh::Mesh;
use common::nonconvex::{Chain, Springs};
use common::phases::Phase;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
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

const CHILD_PATH: &str = "SGN_TEST_CHECKPOINT";

fn long_run(options: Options) -> Solution {
    let problem = Logistic::generate(2000, 40, 8, 2);
    let options = options
        .sketch(Sketch::Coordinates(1))
        .max_iterations(3000)
        .tolerance(0.0);
    let solver = Solver::new(|w| objective(&problem, w), [0.0; 40], options).unwrap();
    let is_child = std::env::var_os(CHILD_PATH).is_some();
    solver.run_with(|_| {
        // A child is slowed, so that it is still at work when it is killed.
        std::thread::sleep(Duration::from_micros(if is_child { 300 } else { 0 }));
        ControlFlow::Continue(())
    })
}

#[test]
fn a_run_killed_at_twenty_random_moments_resumes_to_the_same_bits() {
    if let Some(path) = std::env::var_os(CHILD_PATH) {
        long_run(Options::default().checkpoint(path, Duration::ZERO));
        return;
    }
    let (folder, unbroken) = (tempfile::tempdir().unwrap(), long_run(Options::default()));
    let (path, copy) = (folder.path().join("run"), folder.path().join("copy"));
    let rng = &mut ChaCha8Rng::seed_from_u64(0);
    for _ in 0..20 {
        let before = std::fs::read(&path).ok();
        let mut child = Command::new(std::env::current_exe().unwrap());
        let mut child = child
            .arg("a_run_killed")
            .env(CHILD_PATH, &path)
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let clock = Instant::now();
        while std::fs::read(&path).ok() == before && clock.elapsed() < Duration::from_secs(20) {
            std::thread::sleep(Duration::from_millis(1));
        }
        std::thread::sleep(Duration::from_micros(rng.random_range(0..25_000)));
        child.kill().unwrap();
        child.wait().unwrap();
        std::fs::copy(&path, &copy).unwrap();
        assert!(same_run(
            &long_run(Options::default().checkpoint(&copy, Duration::MAX)),
            &unbroken
        ));
    }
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
fn a_file_that_does_not_fit_is_refused_and_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("run");
    let refusal = |bytes: &[u8], dimension, options| {
        std::fs::write(&path, bytes).unwrap();
        let message = resume(&path, dimension, options).unwrap_err().to_string();
        assert_eq!(std::fs::read(&path).unwrap(), bytes);
        message
    };
    for length in 0..VERSION_1.len() {
        assert!(refusal(&VERSION_1[..length], 4, Options::default()).contains("cut off"));
        let mut flipped = VERSION_1.to_vec();
        flipped[length] ^= 0x10;
        let expected = if length < 8 {
            "not an sgn checkpoint"
        } else if length < 12 {
            "newer"
        } else {
            "corrupt"
        };
        assert!(refusal(&flipped, 4, Options::default()).contains(expected));
    }
    assert!(
        refusal(VERSION_1, 5, Options::default()).contains("4 variables and this problem has 5")
    );
    assert!(refusal(VERSION_1, 4, Options::default().seed(1)).contains("seed 1"));

    let other = sgn::minimize(
        |x| chain(x) * 1.001,
        [0.0; 4],
        Options::default().checkpoint(&path, Duration::ZERO),
    );
    assert!(other.unwrap_err().to_string().contains("another objective"));
    let nowhere = resume(&folder.path().join("no/run"), 4, Options::default());
    assert!(nowhere.unwrap_err().to_string().contains("cannot write"));
}

#[test]
fn a_run_on_a_detour_resumes_to_the_same_bits() {
    let (f, start) = (|x: &[Tracer]| Phase::Restart.value(x), [1.0, -1.0, 1.0]);
    check_stops_of(&f, &start, Options::default(), Duration::ZERO);
}

#[test]
#[cfg(unix)]
fn a_write_keeps_permissions_and_links() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let folder = tempfile::tempdir().unwrap();
    let [link, target, plain] = ["link", "target", "plain"].map(|name| folder.path().join(name));
    let mode = |path: &Path| std::fs::metadata(path).unwrap().permissions().mode() & 0o777;
    symlink("target", &link).unwrap();
    std::fs::write(&plain, "").unwrap();
    resume(&link, 4, Options::default().max_iterations(2))
        .unwrap()
        .run();
    assert_eq!(mode(&target), mode(&plain));
    std::fs::set_permissions(&target, PermissionsExt::from_mode(0o640)).unwrap();
    resume(&link, 4, Options::default().max_iterations(5))
        .unwrap()
        .run();
    assert!(link.is_symlink() && mode(&target) == 0o640);
    assert_eq!(
        resume(&target, 4, Options::default()).unwrap().iterations(),
        5
    );
}

#[test]
fn quadratic_programs_resume_to_the_same_bits() {
    let bowl = |x: &[Tracer]| (x[0] - x[1] * 3.0) * (x[0] - x[1] * 3.0) - x[2] * 40.0 + x[1];
    // These have a minimum, no feasible point, and a ray of descent.
    for (slope, least) in [(20.0, -4.0), (20.0, 9.0), (0.0, -4.0)] {
        let limits = |x: &[Tracer]| {
            vec![
                Constraint::at_most(x[0] + x[1] + x[2] * slope, 2.0),
                Constraint::at_least(x[0] + x[1], least),
                Constraint::between(x[0] - x[1], 0.5, 7.0),
            ]
        };
        let options = Options::default().bounds(&[-9.0, -9.0, 0.0], &[f64::INFINITY; 3]);
        check_stops_under(&bowl, &limits, &[0.0; 3], options, Duration::MAX);
    }
}

#[test]
fn cones_and_recoveries_resume_to_the_same_bits() {
    fn length<D: Real>(x: &[D]) -> D {
        x.iter().map(|&x| x * x).sum::<D>().sqrt()
    }
    let groups =
        |x: &[Tracer]| length(&x[..2]) * 3.0 + length(&x[2..]) + (x[0] + x[2] * 2.0 - 3.0).powi(2);
    let budget = |x: &[Tracer]| vec![Constraint::at_most(length(&x[1..]), 0.5)];
    check_stops_of(&groups, &[0.0; 4], Options::default(), Duration::MAX);
    check_stops_under(
        &groups,
        &budget,
        &[0.0; 4],
        Options::default(),
        Duration::MAX,
    );

    // These start on a maximum, need a new scaling, and end in the restoration.
    type Limits = fn(&[Tracer]) -> Vec<Constraint<Tracer>>;
    let limits: [Limits; 3] = [
        |x| vec![Constraint::equal(x[0] * x[0] + x[1] * x[1], 2.0)],
        |x| {
            x.iter()
                .map(|x| Constraint::at_least(x.exp(), 1e-12))
                .collect()
        },
        |x| {
            vec![
                Constraint::at_most(x[0] * x[0] + x[1] * x[1], 1.0),
                Constraint::at_least(x[0] * x[1], 3.0),
            ]
        },
    ];
    for limits in limits {
        check_stops_under(
            &|x| x[0] + x[1],
            &limits,
            &[1.0; 2],
            Options::default(),
            Duration::MAX,
        );
    }
}

#[test]
fn runs_with_constraints_or_kinks_resume_to_the_same_bits() {
    let (problem, start) = (Logistic::generate(200, 10, 4, 1), [0.0; 10]);
    let ball = |w: &[Tracer], most: f64| {
        vec![
            Constraint::at_most(w.iter().map(|&w| w * w).sum(), 1.0),
            Constraint::at_least(w[0] + w[1], most),
        ]
    };
    let fused = |w: &[Tracer]| {
        problem.loss(w)
            + w.windows(2)
                .map(|w| sgn::math::max(w[0] - w[1], w[1] - w[0]))
                .sum::<Tracer>()
                * 0.02
    };
    for interval in [Duration::ZERO, Duration::MAX] {
        for sketch in [Sketch::Auto, Sketch::Coordinates(5)] {
            let options = || {
                Options::default()
                    .sketch(sketch.clone())
                    .max_iterations(400)
            };
            check_stops_of(&|w| problem.lasso_loss(w), &start, options(), interval);
            check_stops_of(&fused, &start, options(), interval);
            check_stops_under(&fused, &|w| ball(w, 0.5), &start, options(), interval);
            // The second cannot be met.
            for most in [0.5, 5.0] {
                check_stops_under(
                    &|w| objective(&problem, w),
                    &|w| ball(w, most),
                    &start,
                    options(),
                    interval,
                );
            }
        }
        for most in [0.5, 5.0] {
            let budget = |w: &[Tracer]| {
                let magnitudes = w.iter().map(|&w| sgn::math::max(w, -w)).sum();
                vec![
                    Constraint::at_most(magnitudes, 1.0),
                    Constraint::at_least(w[0] + w[1], most),
                ]
            };
            check_stops_under(
                &|w| objective(&problem, w),
                &budget,
                &start,
                Options::default(),
                interval,
            );
        }
        check_stops_under(
            &collocation::cost,
            &collocation::dynamics,
            &[0.0; 150],
            collocation::options(50),
            interval,
        );
    }

    let folder = tempfile::tempdir().unwrap();
    let saving = || Options::default().checkpoint(folder.path().join("run"), Duration::ZERO);
    let resume = |limits: Limits<'_, Tracer>| {
        sgn::minimize_subject_to(|w| problem.loss(w), limits, start, saving())
    };
    resume(&|w| ball(w, 0.5)).unwrap();
    assert!(
        resume(&|w| ball(w, 0.6))
            .unwrap_err()
            .to_string()
            .contains("2 constraints")
    );
    assert!(
        resume(&|w| ball(&w[1..], 0.5))
            .unwrap_err()
            .to_string()
            .contains("other constraints")
    );
    assert!(resume(&|_| Vec::new()).is_err());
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
