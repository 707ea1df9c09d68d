//! How the cost of an iteration, and the memory, grow with the problem.

use std::process::Command;

use sgn::{Options, Real, Sketch, Solver};

use crate::logistic::Logistic;
use crate::{race, report, resident};

/// With this flag and a number of rows, the program reports its memory and exits.
pub const MEMORY_FLAG: &str = "--memory-of";

const PER_ROW: usize = 50;

fn chain<D: Real>(x: &[D]) -> D {
    x.windows(2)
        .map(|x| (x[1] - x[0] * x[0]).powi(2) * 100.0 + (x[0] - 1.0).powi(2))
        .sum()
}

/// The time of one of `steps` iterations, for each solver.
fn iteration_times(mut solvers: [Solver<'_>; 2], rounds: usize, steps: usize) -> [f64; 2] {
    let advance =
        |solver: &mut Solver<'_>| assert!((0..steps).all(|_| solver.step()), "the run ended early");
    let [first, second] = &mut solvers;
    race(rounds, [&mut || advance(first), &mut || advance(second)])
        .map(|seconds| seconds / steps as f64)
}

pub fn coordinate_iteration() {
    // A million iterations take in one refresh at the larger size.
    let options = Options::default()
        .sketch(Sketch::Coordinates(1))
        .tolerance(0.0)
        .threads(1);
    let solvers = [1_000_000, 10_000]
        .map(|size| Solver::new(chain, vec![-1.2; size], options.clone()).unwrap());
    report(
        "A rank-1 iteration on a chain: d = 1e6, d = 1e4",
        iteration_times(solvers, 3, 1_000_000),
    );
}

fn problem(rows: usize) -> Logistic {
    Logistic::generate(rows, 5000, PER_ROW, 1)
}

fn solver(problem: &Logistic) -> Solver<'_> {
    Solver::new(
        |w| problem.loss(w),
        vec![0.0; problem.features],
        Options::default().threads(1),
    )
    .unwrap()
}

/// Prints the resident bytes of the compiled trace, and of the whole run at its peak.
pub fn print_memory(rows: usize) {
    let problem = problem(rows);
    let now = || resident::status_bytes("VmRSS:").unwrap_or(0);
    let before = now();
    let solver = solver(&problem);
    let compiled = now() - before;
    solver.run();
    println!(
        "{compiled} {}",
        resident::peak_bytes().unwrap_or(0) - before
    );
}

pub fn data() {
    let problems = [200_000, 20_000].map(problem);
    report(
        "An iteration: 1e7 non-zeros, 1e6",
        iteration_times(problems.each_ref().map(solver), 8, 1),
    );

    // A process of its own for each, since freed memory stays resident.
    let [large, small] = [200_000, 20_000].map(|rows: usize| -> Vec<f64> {
        let output = Command::new(std::env::current_exe().unwrap())
            .args([MEMORY_FLAG, &rows.to_string()])
            .output()
            .unwrap();
        String::from_utf8_lossy(&output.stdout)
            .split_whitespace()
            .map(|bytes| bytes.parse().unwrap())
            .collect()
    });
    if small[1] > 0.0 {
        println!(
            "| Peak memory: 1e7 non-zeros, 1e6 | {:.0} MB | {:.0} MB | {:.2} |",
            large[1] / 1e6,
            small[1] / 1e6,
            large[1] / small[1]
        );
        println!(
            "| The compiled trace in bytes, its non-zeros | {:.0} MB | 1e7 | {:.1} |",
            large[0] / 1e6,
            large[0] / 1e7
        );
    }
}
