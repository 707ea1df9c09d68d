//! The time limit and the stop flag hold inside long orderings and factorisations.

use crate::common::sums::dense_square_of_sum;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sgn::{Constraint, Options, Real, Sketch, Solution, Solver, Stop};

/// A run is back well within this after its limit, even on a busy machine. Its whole first
/// iteration would take several times as long.
const GRACE: Duration = Duration::from_secs(6);

/// Wages as the sum of a worker's effect and a firm's. Workers move between firms at random, so
/// the factor is dense in the firms.
pub struct Wages {
    size: usize,
    /// A worker's variable, a firm's, and the wage.
    jobs: Vec<(usize, usize, f64)>,
}

impl Wages {
    pub fn new(workers: usize, firms: usize) -> Self {
        let (size, mut rng) = (workers + firms, ChaCha8Rng::seed_from_u64(0));
        let job = |k: usize| (k / 5, rng.random_range(workers..size), rng.random());
        Self {
            size,
            jobs: (0..5 * workers).map(job).collect(),
        }
    }

    fn misfit<D: Real>(&self, x: &[D]) -> D {
        let squares = self
            .jobs
            .iter()
            .map(|&(i, j, wage)| (x[i] + x[j] - wage).powi(2));
        squares.sum::<D>() + x[0] * x[0]
    }

    fn solver(&self, options: Options) -> Solver<'_> {
        Solver::new(
            |x| self.misfit(x),
            vec![0.0; self.size],
            options.sketch(Sketch::Full),
        )
        .unwrap()
    }
}

pub fn a_distant_limit_changes_no_bit_of(wages: &Wages) {
    let free = wages.solver(Options::default()).run();
    let limited = wages
        .solver(Options::default().time_limit(Duration::MAX))
        .run();
    assert!(free.converged(), "{free}");
    assert_eq!((limited.x, limited.stop), (free.x, free.stop));
}

/// Runs a solver whose `flag` is raised after a `delay`. Returns how long after that it was back.
fn cancel(solver: Solver<'_>, flag: &AtomicBool, delay: Duration) -> (Solution, Duration) {
    std::thread::scope(|scope| {
        let raiser = scope.spawn(|| {
            std::thread::sleep(delay);
            flag.store(true, Ordering::Relaxed);
            Instant::now()
        });
        (solver.run(), raiser.join().unwrap().elapsed())
    })
}

#[test]
fn a_distant_limit_changes_no_bit() {
    a_distant_limit_changes_no_bit_of(&Wages::new(20_000, 2_000));
}

#[test]
fn a_time_limit_cuts_a_sparse_factor_short() {
    let (wages, limit) = (Wages::new(100_000, 10_000), Duration::from_secs(4));
    let begun = Instant::now();
    let solution = wages.solver(Options::default().time_limit(limit)).run();
    println!("back after {:?}", begun.elapsed());
    assert!(begun.elapsed() < limit + GRACE);
    assert!(
        matches!(solution.stop, Stop::TimeLimit { .. }),
        "{solution}"
    );
    crate::common::assert_close(&[solution.value], &[wages.misfit(&solution.x)], 1e-9);
}

#[test]
fn a_stop_flag_cuts_the_ordering_of_a_transport_problem_short() {
    const SIDE: usize = 1000;
    fn cost<D: Real>(x: &[D]) -> D {
        let price = |k: usize| 1.5 + (k as f64).powi(2).sin();
        x.iter().enumerate().map(|(k, &x)| x * price(k)).sum()
    }
    fn balances<D: Real>(x: &[D]) -> Vec<Constraint<D>> {
        let sent = x.chunks(SIDE).map(|row| row.iter().copied().sum());
        let received = (0..SIDE).map(|j| x[j..].iter().step_by(SIDE).copied().sum());
        sent.chain(received)
            .map(|total: D| Constraint::equal(total, 1.0))
            .collect()
    }
    let (flag, zeros) = (Arc::new(AtomicBool::new(false)), vec![0.0; SIDE * SIDE]);
    let options = Options::default().bounds(&zeros, &vec![f64::INFINITY; SIDE * SIDE]);
    let solver = Solver::subject_to(cost, balances, &zeros, options.stop_flag(flag.clone()));
    let (solution, late) = cancel(solver.unwrap(), &flag, Duration::from_secs(2));
    println!("back {late:?} after the flag");
    assert!(
        late < GRACE && solution.stop == Stop::Cancelled,
        "{solution}"
    );
}

/// Wherever the flag finds a run, it gives no verdict of its own, and its checkpoint resumes to the
/// same bits.
#[test]
fn an_abandoned_factor_leaves_no_mark() {
    fn f<D: Real>(x: &[D]) -> D {
        let terms = x
            .iter()
            .enumerate()
            .map(|(i, &x)| (x - (i as f64).sin()).cosh());
        terms.sum::<D>() + dense_square_of_sum(x)
    }
    let solver =
        |options: Options| Solver::new(f, vec![0.0; 1700], options.sketch(Sketch::Full)).unwrap();
    let begun = Instant::now();
    let (whole, duration) = (solver(Options::default()).run(), begun.elapsed());
    assert!(whole.converged(), "{whole}");
    for share in [0.3, 0.6, 0.9] {
        let (folder, flag) = (
            tempfile::tempdir().unwrap(),
            Arc::new(AtomicBool::new(false)),
        );
        let options = Options::default().checkpoint(folder.path().join("run"), Duration::ZERO);
        let first = solver(options.clone().stop_flag(flag.clone()));
        let (cut, _) = cancel(first, &flag, duration.mul_f64(share));
        assert!(
            cut.stop == Stop::Cancelled || cut.stop == whole.stop,
            "{cut}"
        );
        let resumed = solver(options).run();
        assert_eq!((&resumed.x, &resumed.stop), (&whole.x, &whole.stop));
    }
}
