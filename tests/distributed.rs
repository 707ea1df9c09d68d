//! Runs over MPI. Each test starts copies of this program under `mpirun`, in which the
//! same test runs as a rank; a job that outlasts its time-out fails.

mod common;

use std::cell::Cell;
use std::io::Read;
use std::ops::ControlFlow;
use std::process::{Command, Stdio};
use std::time::Duration;

use common::assert_close;
use common::data::data_dir;
use common::logistic::Logistic;
use common::nonconvex::Chain;
use sgn::distributed::mpi::topology::SimpleCommunicator;
use sgn::distributed::mpi::traits::{Communicator, CommunicatorCollectives};
use sgn::distributed::{minimize, mpi, solver};
use sgn::{Direct, Error, Options, Real, Sketch, Solution, Stop, Tracer};

const ARGUMENT: &str = "SGN_TEST_RANK_ARGUMENT";
const PASSED: &str = "this rank has passed";

/// Runs the calling test on `ranks` ranks. Returns whether all passed, and the output.
fn launch(ranks: usize, argument: &str) -> (bool, String) {
    // Jobs take turns: ranks wait by spinning.
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = TURN.lock();
    let mut command = Command::new("mpirun");
    if Command::new("id")
        .arg("-u")
        .output()
        .is_ok_and(|id| id.stdout == b"0\n")
    {
        command.arg("--allow-run-as-root");
    }
    let local = "--timeout 120 --oversubscribe --bind-to none --mca btl self,vader --mca oob_tcp_if_include lo --mca mpi_yield_when_idle 1";
    let (mut reader, writer) = std::io::pipe().unwrap();
    command
        .args(local.split(' '))
        .args(["-n", &ranks.to_string()])
        .arg(std::env::current_exe().unwrap());
    command
        .args([
            std::thread::current().name().unwrap(),
            "--exact",
            "--include-ignored",
            "--nocapture",
        ])
        .env(ARGUMENT, argument);
    let mut job = command
        .stdin(Stdio::null())
        .stdout(writer.try_clone().unwrap())
        .stderr(writer)
        .spawn()
        .expect("mpirun");
    drop(command);
    let mut output = String::new();
    reader.read_to_string(&mut output).unwrap();
    (
        job.wait().unwrap().success() && output.matches(PASSED).count() == ranks,
        output,
    )
}

/// In a rank, runs `body` and returns `true`.
fn as_rank(body: impl FnOnce(&SimpleCommunicator, &str)) -> bool {
    let Ok(argument) = std::env::var(ARGUMENT) else {
        return false;
    };
    let (universe, _) = mpi::initialize_with_threading(mpi::Threading::Funneled).unwrap();
    let world = universe.world();
    if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| body(&world, &argument))).is_err() {
        world.abort(1);
    }
    println!("{PASSED}");
    true
}

fn on_ranks(counts: &[usize], body: impl FnOnce(&SimpleCommunicator)) {
    if !as_rank(|world, _| body(world)) {
        for &ranks in counts {
            let (passed, output) = launch(ranks, "");
            assert!(passed, "on {ranks} ranks:\n{output}");
        }
    }
}

fn gather<T: mpi::traits::Equivalence + Default + Clone>(
    world: &SimpleCommunicator,
    own: &[T],
) -> Vec<T> {
    let mut all = vec![T::default(); own.len() * world.size() as usize];
    world.all_gather_into(own, &mut all[..]);
    all
}

#[track_caller]
fn assert_agree(world: &SimpleCommunicator, solution: &Solution) {
    let own = [
        &solution.x[..],
        &[solution.value, solution.iterations as f64],
    ]
    .concat();
    assert!(
        gather(world, &own)
            .chunks(own.len())
            .all(|other| other == own),
        "the ranks drifted apart"
    );
}

/// This rank's rows of a generated problem. Of three ranks or more, the last has none.
fn share(world: &SimpleCommunicator, rows: usize, features: usize) -> Logistic {
    let holders = (world.size() - i32::from(world.size() > 2)) as usize;
    let bound = |rank: usize| rows * rank.min(holders) / holders;
    Logistic::generate_part(
        bound(world.rank() as usize)..bound(world.rank() as usize + 1),
        rows,
        features,
        5,
        1,
    )
}

fn options() -> Options {
    Options::default().threads(1)
}

#[test]
#[ignore = "needs SGN_DATA"]
fn libsvm_sets_reach_their_optima_on_1_2_and_4_ranks() {
    let dir = data_dir().join("libsvm");
    on_ranks(&[1, 2, 4], |world| {
        let table = std::fs::read_to_string(dir.join("optima.tsv")).unwrap();
        for name in ["a9a", "news20-halves"] {
            // A set's last line is the one for λ = 1/n.
            let line = table.lines().rfind(|line| line.starts_with(name)).unwrap();
            let least: f64 = line.split('\t').nth(5).unwrap().parse().unwrap();
            let reader = sgn::libsvm::Reader::default().shard(
                world.rank() as usize,
                world.size() as usize,
                |own| gather(world, own),
            );
            let part = Logistic::from_dataset(&reader.read(dir.join(name)).unwrap()).unwrap();
            let solution =
                minimize(world, |w| part.loss(w), vec![0.0; part.features], options()).unwrap();
            assert!(
                solution.converged()
                    && (solution.value - least).abs() <= 1e-9 * (2f64.ln() - least),
                "{name}: {solution}"
            );
            assert_agree(world, &solution);
        }
    });
}

#[test]
fn every_sketch_and_engine_finds_the_single_machine_minimum() {
    on_ranks(&[3], |world| {
        let (whole, part) = (Logistic::generate(300, 12, 5, 1), share(world, 300, 12));
        for options in [options(), options().bounds(&[-0.3; 12], &[0.4; 12])] {
            let expected = sgn::minimize(|w| whole.loss(w), [0.0; 12], options.clone()).unwrap();
            for sketch in [
                Sketch::Auto,
                Sketch::Full,
                Sketch::Coordinates(3),
                Sketch::Gaussian(3),
                Sketch::Importance(3),
                Sketch::Whitened(3),
            ] {
                let options = options.clone().sketch(sketch);
                let traced = minimize(world, |w| part.loss(w), [0.0; 12], options.clone()).unwrap();
                let direct =
                    minimize(world, |w| part.loss(w), [0.0; 12], options.engine(Direct)).unwrap();
                for solution in [traced, direct] {
                    assert!(solution.converged(), "{solution}");
                    assert_close(&solution.x, &expected.x, 1e-6);
                    assert_agree(world, &solution);
                }
            }
        }
    });
}

#[test]
fn the_verdict_is_that_of_the_sum() {
    // Alone, each rank's part has an asymptote or leaves a variable open.
    fn part<D: Real>(rank: i32, x: &[D], is_separable: bool) -> D {
        let score = x[0] + x[1] * f64::from(rank.min(1));
        let loss = sgn::math::softplus(if rank == 2 { -score } else { score });
        let root = (x[2] / 49.0 - 1.0).sqrt() + (x[3] * x[4] - 2.0).powi(2);
        if rank == 0 && !is_separable {
            loss + (x[0] - 1.0).powi(2) + root
        } else {
            loss
        }
    }
    on_ranks(&[3], |world| {
        let options = options().bounds(
            &[f64::NEG_INFINITY, f64::NEG_INFINITY, 49.0, 0.0, 0.0],
            &[f64::INFINITY; 5],
        );
        let solve = |is_separable: bool| {
            let f = |x: &[Tracer]| part(world.rank(), x, is_separable);
            minimize(world, f, [0.0, 0.0, 60.0, 1.0, 1.0], options.clone()).unwrap()
        };
        let (minimum, plateau) = (solve(false), solve(true));
        assert!(minimum.converged() && minimum.x[2] == 49.0, "{minimum}");
        assert!(
            minimum.stop.to_string().contains("x[3], x[4] open"),
            "{minimum}"
        );
        assert!(matches!(plateau.stop, Stop::Plateau { .. }), "{plateau}");
        assert_agree(world, &minimum);
        assert_agree(world, &plateau);
    });
}

#[test]
fn different_sparse_hessians_are_summed_as_sparse() {
    // Rank r links each variable to the one 1, 7 or 100 places on. Dense, H would not fit.
    fn part<D: Real>(rank: i32, x: &[D]) -> D {
        let links: D = x
            .iter()
            .zip(&x[[1, 7, 100][rank as usize]..])
            .map(|(&a, &b)| (a - b).cosh())
            .sum();
        links + (x[0] - 2.0).powi(2)
    }
    on_ranks(&[3], |world| {
        for sketch in [Sketch::Full, Sketch::Auto] {
            let solution = minimize(
                world,
                |x| part(world.rank(), x),
                vec![0.0; 20_000],
                options().sketch(sketch),
            )
            .unwrap();
            assert!(
                solution.converged() && solution.iterations < 200,
                "{solution}"
            );
            assert_close(&solution.x, &[2.0; 20_000], 1e-6);
        }
    });
}

#[test]
fn gauss_newton_matrices_are_summed_over_ranks() {
    on_ranks(&[3], |world| {
        let (chain, rank) = (Chain::generate(300), world.rank() as usize);
        let part = |x: &[Tracer]| (rank..300).step_by(3).map(|k| chain.link(x, k)).sum();
        for options in [options(), options().sketch(Sketch::Full)] {
            let solution = minimize(world, part, &chain.start, options.clone()).unwrap();
            assert!(solution.converged(), "{solution}");
            assert_close(&solution.x, &chain.truth, 1e-8);
            assert_agree(world, &solution);
        }
        let full = options().sketch(Sketch::Full).max_iterations(2);
        let alone = sgn::minimize(|x| chain.value(x), &chain.start, full.clone()).unwrap();
        assert_close(
            &minimize(world, part, &chain.start, full).unwrap().x,
            &alone.x,
            1e-3,
        );
    });
}

#[test]
fn the_bytes_of_an_iteration_do_not_grow_with_the_dimension() {
    on_ranks(&[2], |world| {
        for sketch in [Sketch::Coordinates(4), Sketch::Gaussian(4)] {
            let bytes = [100, 100_000].map(|dimension| {
                let f = |x: &[Tracer]| {
                    x.iter()
                        .map(|&x| sgn::math::softplus(x + f64::from(world.rank())) + x * x)
                        .sum()
                };
                let options = options()
                    .sketch(sketch.clone())
                    .step(sgn::Step::Sgn(sgn::Constant::Fixed(1.0)))
                    .max_iterations(20);
                minimize(world, f, vec![1.0; dimension], options)
                    .unwrap()
                    .evaluations
                    .bytes_summed
            });
            // τ + τ(τ + 1)/2 numbers, up to three values of f, and a flag with each.
            assert!(
                bytes[0] == bytes[1] && bytes[0] <= 21 * 8 * (14 + 3 + 4),
                "{bytes:?}"
            );
        }
    });
}

#[test]
fn a_limit_or_a_callback_on_one_rank_stops_all() {
    on_ranks(&[3], |world| {
        let part = share(world, 300, 12);
        let slow = options().sketch(Sketch::Coordinates(1));
        let stop_at = if world.rank() == 1 { 7 } else { usize::MAX };
        let watched = solver(world, |w| part.loss(w), [0.0; 12], slow.clone()).unwrap();
        let solution = watched.run_with(|solver| {
            if solver.iterations() == stop_at {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
        assert_eq!((&solution.stop, solution.iterations), (&Stop::Cancelled, 7));
        assert_agree(world, &solution);

        let limited = if world.rank() == 2 {
            slow.time_limit(Duration::from_millis(50))
        } else {
            slow
        };
        let solution = solver(world, |w| part.loss(w), [0.0; 12], limited)
            .unwrap()
            .run_with(|_| {
                std::thread::sleep(Duration::from_millis(10));
                ControlFlow::Continue(())
            });
        assert!(
            matches!(solution.stop, Stop::TimeLimit { .. }),
            "{solution}"
        );
        assert_agree(world, &solution);
    });
}

#[test]
fn a_failure_on_one_rank_is_an_error_on_all() {
    on_ranks(&[3], |world| {
        let (part, odd) = (share(world, 300, 12), world.rank() == 1);
        let expect = |result: Result<Solution, Error>, words: &str| {
            let error = result.unwrap_err();
            assert!(
                matches!(error, Error::Rank { rank: 1, .. }) && error.to_string().contains(words),
                "{error}"
            );
        };
        // In the first call, in a model, and in a trial.
        for fatal in [0, 3, 7, 20] {
            let calls = Cell::new(0);
            let fails = || assert!(!odd || calls.replace(calls.get() + 1) != fatal, "bad shard");
            expect(
                minimize(
                    world,
                    |w| (fails(), part.loss(w)).1,
                    [0.0; 12],
                    options().engine(Direct),
                ),
                "bad shard",
            );
        }
        let late = |w: &[Tracer]| {
            if odd && w[0] != 0.0 {
                panic!("bad branch")
            } else {
                part.loss(w)
            }
        };
        expect(minimize(world, late, [0.0; 12], options()), "bad branch");
        let threaded = |w: &[Tracer]| {
            if odd {
                std::thread::scope(|scope| scope.spawn(|| part.loss(w)).join().unwrap())
            } else {
                part.loss(w)
            }
        };
        expect(
            minimize(world, threaded, [0.0; 12], options()),
            "another thread",
        );
        let watched = solver(world, |w| part.loss(w), [0.0; 12], options()).unwrap();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            watched
                .run_with(|_| {
                    if odd {
                        panic!("bad callback")
                    } else {
                        ControlFlow::Continue(())
                    }
                })
                .stop
        }));
        assert_eq!(outcome.ok(), (!odd).then_some(Stop::Cancelled));

        let run = |start: &[f64], options| minimize(world, |w| part.loss(w), start, options);
        expect(
            run(&[if odd { f64::NAN } else { 0.0 }; 12], options()),
            "x0",
        );
        expect(run(&vec![0.0; 12 + usize::from(odd)], options()), "x0");
        expect(run(&[0.0; 12], options().seed(odd.into())), "seed");
        expect(
            run(
                &[0.0; 12],
                options().sketch(Sketch::Gaussian(usize::from(!odd))),
            ),
            "sketch",
        );
        let not_finite = minimize(
            world,
            |w| part.loss(w) + if odd { f64::NAN } else { 0.0 },
            [0.0; 12],
            options(),
        );
        assert!(matches!(not_finite, Err(Error::ValueNotFinite { .. })));
        assert!(run(&[0.0; 12], options()).unwrap().converged());
    });
}

#[test]
fn after_a_lost_rank_the_job_restarts_on_other_ranks() {
    let options = options().sketch(Sketch::Gaussian(4));
    let is_rank = as_rank(|world, path| {
        let part = share(world, 300, 12);
        let run = solver(
            world,
            |w| part.loss(w),
            [0.0; 12],
            options.clone().checkpoint(path, Duration::ZERO),
        )
        .unwrap();
        let first_job = world.size() == 2;
        assert!(first_job || run.iterations() >= 19);
        let solution = run.run_with(|solver| {
            if first_job && world.rank() == 1 && solver.iterations() == 20 {
                std::process::exit(9);
            }
            ControlFlow::Continue(())
        });
        let whole = Logistic::generate(300, 12, 5, 1);
        assert!(solution.converged(), "{solution}");
        assert_close(
            &solution.x,
            &sgn::minimize(|w| whole.loss(w), [0.0; 12], options.clone())
                .unwrap()
                .x,
            1e-6,
        );
    });
    if !is_rank {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("run").display().to_string();
        assert!(!launch(2, &path).0);
        let (passed, output) = launch(3, &path);
        assert!(passed, "{output}");
    }
}

#[test]
fn a_solver_may_outlive_mpi_and_starts_no_thread_at_its_lowest_level() {
    if std::env::var(ARGUMENT).is_err() {
        let (passed, output) = launch(2, "");
        return assert!(passed, "{output}");
    }
    let threads = || std::fs::read_dir("/proc/self/task").map_or(0, Iterator::count);
    let (universe, level) = mpi::initialize_with_threading(mpi::Threading::Single).unwrap();
    let (world, before) = (universe.world(), threads());
    let part = share(&world, 20_000, 200);
    let start = || {
        let options = Options::default().progress(true);
        solver(&world, |w| part.loss(w), [0.0; 200], options).unwrap()
    };
    let (mut dropped, mut stepped) = (start(), start());
    assert!(dropped.step() && stepped.step());
    assert!(level != mpi::Threading::Single || threads() == before);
    drop(universe);
    drop(dropped);
    let stop = stepped.run().stop;
    assert!(stop.to_string().contains("MPI has ended"), "{stop}");
    println!("{PASSED}");
}
