//! The stepper, the callback, the trace's exports, and threads.

mod common;

use std::ops::ControlFlow;

use common::logistic::Logistic;
use common::phases::Phase;
use sgn::{Direct, Options, Plot, Real, Sketch, Solution, Solver, StepKind, Stop, Tracer};

const START: [f64; 2] = [-1.2, 1.0];

fn rosenbrock<D: Real>(x: &[D]) -> D {
    (x[1] - x[0] * x[0]).powi(2) * 100.0 + (x[0] - 1.0).powi(2)
}

fn solved() -> Solution {
    sgn::minimize(rosenbrock, START, Options::default()).unwrap()
}

#[test]
fn stepping_visits_the_iterates_of_minimize() {
    let (whole, mut solver) = (
        solved(),
        Solver::new(rosenbrock, START, Options::default()).unwrap(),
    );
    let mut values = vec![solver.value()];
    while solver.step() {
        common::assert_close(&[rosenbrock(solver.x())], &[solver.value()], 1e-14);
        values.push(solver.value());
    }
    assert!(!solver.step());
    assert!(
        whole
            .trace
            .records()
            .iter()
            .map(|record| record.value)
            .eq(values)
    );
    let stepped = solver.finish();
    assert_eq!((stepped.x, stepped.stop), (whole.x, whole.stop));
}

#[test]
fn a_callback_borrows_state_and_stops_the_run_at_its_best_point() {
    let mut seen = Vec::new();
    let solution = Solver::new(rosenbrock, START, Options::default())
        .unwrap()
        .run_with(|solver| {
            seen.push((solver.iterations(), solver.x().to_vec()));
            if seen.len() == 5 {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
    assert_eq!(
        (solution.stop, &seen[4]),
        (Stop::Cancelled, &(solution.iterations, solution.x))
    );
    assert!(seen.iter().map(|seen| seen.0).eq(1..=5));
}

#[test]
fn the_csv_holds_every_record_exactly() {
    let (trace, mut bytes) = (solved().trace, Vec::new());
    trace.write_csv(&mut bytes).unwrap();
    let text = String::from_utf8(bytes).unwrap();
    let rows: Vec<Vec<&str>> = text.lines().map(|line| line.split(',').collect()).collect();
    assert_eq!(
        rows[0],
        [
            "iteration",
            "value",
            "decrement",
            "stepsize",
            "constant",
            "seconds",
            "kind"
        ]
    );
    assert_eq!((rows.len(), rows[1][2]), (trace.records().len() + 1, ""));
    assert!(
        rows[1..]
            .iter()
            .zip(trace.records())
            .all(|(row, record)| row.len() == 7 && row[1].parse() == Ok(record.value))
    );
}

#[test]
fn plots_keep_labels_as_text_and_survive_any_points() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("plot.svg");
    let label = "<script>a & b</script>\u{1}";
    solved()
        .trace
        .plot(label)
        .curve(label, [(1.0, 1.0), (2.0, 0.1)])
        .save(&path)
        .unwrap();
    let svg = std::fs::read_to_string(&path).unwrap();
    assert!(svg.contains("<polyline") && !svg.contains("<script") && !svg.contains('\u{1}'));
    assert_eq!(svg.matches("&lt;script&gt;a &amp; b").count(), 2);

    let odd: [&[(f64, f64)]; 5] = [
        &[],
        &[(1.0, 1.0)],
        &[(f64::NAN, 1.0), (0.0, -1.0), (1.0, f64::INFINITY)],
        &[(-1e299, 1e-320), (1e299, 1e308)],
        &[(1e20, 2.0); 2],
    ];
    for points in odd {
        Plot::new("", "", "")
            .curve("", points.iter().copied())
            .save(&path)
            .unwrap();
    }
    assert!(
        Plot::new("", "", "")
            .save(folder.path().join("no/plot.svg"))
            .unwrap_err()
            .to_string()
            .contains("plot.svg")
    );
}

#[test]
fn the_thread_count_changes_no_bit() {
    let problem = Logistic::generate(50_000, 100, 12, 3);
    for sketch in [Sketch::Auto, Sketch::Full, Sketch::Gaussian(6)] {
        let options = Options::default().sketch(sketch).max_iterations(6);
        let run = |threads| {
            sgn::minimize(
                |w| problem.loss(w),
                [0.0; 100],
                options.clone().threads(threads),
            )
            .unwrap()
            .x
        };
        assert!([0, 2, 5].into_iter().all(|threads| run(threads) == run(1)));
    }
    let problem = Logistic::generate(2000, 12, 6, 3);
    let options = |threads| Options::default().engine(Direct).threads(threads);
    let run = |threads| {
        Solver::parallel(|w| problem.loss(w), [0.0; 12], options(threads))
            .unwrap()
            .run()
            .x
    };
    assert_eq!(
        run(3),
        sgn::minimize(|w| problem.loss(w), [0.0; 12], options(1))
            .unwrap()
            .x
    );
}

#[test]
fn f_is_recorded_once_unless_a_branch_changes() {
    let problem = Logistic::generate(300, 20, 5, 1);
    let with_math = |w: &[Tracer]| problem.loss(w) + sgn::math::log_sum_exp(w) / 100.0;
    assert_eq!(
        sgn::minimize(with_math, [0.0; 20], Options::default())
            .unwrap()
            .evaluations
            .calls,
        2,
        "one recording, and one call that confirms the minimum"
    );
    let branching = |x: &[Tracer]| {
        if x[0] < 0.0 {
            rosenbrock(x) - x[0] * x[0] * x[0]
        } else {
            rosenbrock(x)
        }
    };
    let solution = sgn::minimize(branching, START, Options::default()).unwrap();
    assert!(solution.converged() && (3..6).contains(&solution.evaluations.calls));
}

#[test]
fn deep_chains_and_running_sums_take_linear_time() {
    fn deep<D: Real>(x: &[D]) -> D {
        ((0..500_000).fold(x[0], |y, _| y.sin() * 0.5 + x[0]) - 1.0).powi(2)
    }
    let solution = sgn::minimize(deep, [0.0], Options::default()).unwrap();
    common::assert_close(&solution.x, &[1.0 - 0.5 * 1f64.sin()], 1e-12);

    // Every partial sum is used, after the whole sum has been formed.
    fn partial_sums<D: Real>(x: &[D]) -> D {
        let sums = (0..200_000).scan(D::from(0.0), |sum, k| {
            *sum += x[k % 2] / 1e5;
            Some(*sum)
        });
        sums.collect::<Vec<D>>()
            .into_iter()
            .zip(1..)
            .map(|(sum, k)| (sum - f64::from(k) / 1e5).powi(2))
            .sum()
    }
    let solution = sgn::minimize(partial_sums, [0.0, 0.0], Options::default()).unwrap();
    assert!(
        solution.value < 1e-12 && (solution.x[0] + solution.x[1] - 2.0).abs() < 1e-8,
        "{solution}"
    );
}

#[test]
fn a_stop_flag_ends_an_iteration_that_is_under_way() {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering};
    let (flag, calls) = (Arc::new(AtomicBool::new(false)), std::cell::Cell::new(0));
    // One full Hessian takes 80,000 calls.
    let options = Options::default()
        .engine(sgn::Direct)
        .sketch(sgn::Sketch::Full)
        .stop_flag(flag.clone());
    let solution = sgn::minimize(
        |x| {
            flag.store(calls.replace(calls.get() + 1) >= 10, Ordering::Relaxed);
            x.iter().map(|&x| x * x).sum()
        },
        vec![1.0; 800],
        options,
    )
    .unwrap();
    assert_eq!(
        (solution.stop, solution.iterations, solution.value),
        (Stop::Cancelled, 0, 800.0)
    );
    assert!(calls.get() < 10_000);
}

#[test]
fn the_trace_names_the_method_of_each_phase() {
    for (phase, kind, word) in [
        (Phase::Thin, StepKind::Sketch, "sketch"),
        (Phase::Lbfgs, StepKind::Lbfgs, "l-bfgs"),
        (Phase::Full, StepKind::FullSpace, "full"),
        (Phase::Restart, StepKind::Valley, "valley"),
        (Phase::Interior, StepKind::Interior, "interior"),
        (
            Phase::Multipliers,
            StepKind::AugmentedLagrangian,
            "lagrangian",
        ),
        (Phase::L1, StepKind::ActiveSet, "active-set"),
        (Phase::SmoothedKinks, StepKind::Interior, "interior"),
    ] {
        let (trace, mut csv) = (
            phase.solver(Options::default()).unwrap().run().trace,
            Vec::new(),
        );
        let kinds: Vec<StepKind> = trace.records().iter().map(|record| record.kind).collect();
        assert!(
            kinds[0] == StepKind::Start && kinds.contains(&kind),
            "{phase:?}: {kinds:?}"
        );
        assert!(!kinds[1..].contains(&StepKind::Start) && !kinds.contains(&StepKind::Unknown));
        trace.write_csv(&mut csv).unwrap();
        assert!(
            String::from_utf8(csv)
                .unwrap()
                .contains(&format!(",{word}\n"))
        );
    }
}
