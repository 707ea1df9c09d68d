//! Problems whose Hessians a shared sum makes dense, against their forms with a variable for each sum.
//!
//! Each side is a whole run with default options on one thread. The peak memory is that of one more run, in a process of its own.

use std::env;
use std::process::Command;

use sgn::{Options, Sketch, Solution};

use crate::problems::control;
use crate::race::best_time;
use crate::report::{self, NOTHING, Ratios};
use crate::sums::{self, SharedSum};
use crate::{Arguments, Result, memory};

pub const GROUP: &str = "sums";
pub const SHOOTING: &str = "shooting";

const SIZES: [usize; 2] = [10_000, 100_000];
const HORIZONS: [usize; 3] = [1000, 10_000, 100_000];

/// The full steps that are timed, after the first.
const STEPS: usize = 5;

/// The two forms must agree on f to this share, or this closely near 0.
const AGREEMENT: f64 = 1e-8;

fn options() -> Options {
    Options::default().threads(1)
}

fn converged(solution: std::result::Result<Solution, sgn::Error>) -> Result<Solution> {
    match solution? {
        solution if solution.converged() => Ok(solution),
        solution => Err(solution.stop.to_string().into()),
    }
}

/// Solves one problem, and prints the peak memory in bytes, if the system tells it.
pub fn serve(names: &[String], size: usize) -> Result<()> {
    let name = (sums::NAMES.into_iter().find(|name| names == [*name]))
        .ok_or("name one problem with shared sums")?;
    converged(SharedSum::new(name, size).solve(options()))?;
    memory::peak_bytes().inspect(|bytes| println!("{bytes}"));
    Ok(())
}

fn peak_memory(name: &str, size: usize) -> Result<String> {
    let output = Command::new(env::current_exe()?)
        .args([name, "--peak-at", &size.to_string()])
        .output()?;
    let bytes = String::from_utf8(output.stdout)?.trim().parse::<f64>();
    Ok(bytes.map_or(NOTHING.into(), |bytes| format!("{:.0} MB", bytes / 1e6)))
}

fn compare(names: &[&'static str]) -> Result<()> {
    let headings = [
        "Problem",
        "n",
        "sgn",
        "Iterations",
        "Peak memory",
        "Rewritten",
        "Ratio",
    ];
    report::print_headings("Shared sums", &headings);
    let mut ratios = Ratios::default();
    for (&name, size) in names.iter().flat_map(|name| SIZES.map(|size| (name, size))) {
        let problem = SharedSum::new(name, size);
        let (seconds, own) = best_time(|| converged(problem.solve(options())))?;
        let (theirs, rewritten) = best_time(|| converged(problem.solve_rewritten(options())))?;
        if (own.value - rewritten.value).abs() > AGREEMENT * own.value.max(AGREEMENT) {
            return Err(format!(
                "the two forms of {name} have f = {} and {}",
                own.value, rewritten.value
            )
            .into());
        }
        report::print_row(&[
            name.into(),
            size.to_string(),
            report::duration(seconds),
            own.iterations.to_string(),
            peak_memory(name, size)?,
            report::duration(theirs),
            ratios.add(name, Some(seconds), Some(theirs)),
        ]);
    }
    report::print_summary(&[ratios], 5);
    Ok(())
}

fn shoot() -> Result<()> {
    let headings = [
        "Time steps",
        "To the first step",
        "Each later one",
        "For each time step",
    ];
    report::print_headings("Full Newton steps on control by single shooting", &headings);
    for horizon in HORIZONS {
        let (case, mut least) = (control::pendulum(horizon, 1), [f64::INFINITY; 2]);
        best_time(|| -> Result<()> {
            let options = options().sketch(Sketch::Full).max_iterations(1 + STEPS);
            let run = case.objective.minimize(&case.start, options)?;
            let [first, last] = [1, 1 + STEPS].map(|k| run.trace.records()[k].seconds);
            least = [
                least[0].min(first),
                least[1].min((last - first) / STEPS as f64),
            ];
            Ok(())
        })?;
        let times = [least[0], least[1], least[1] / horizon as f64].map(report::duration);
        report::print_row(&[&[horizon.to_string()][..], &times].concat());
    }
    Ok(())
}

/// Prints the tables of the problems that are asked for.
pub fn run(arguments: &Arguments) -> Result<()> {
    let names =
        Vec::from_iter((sums::NAMES.into_iter()).filter(|name| arguments.wants(GROUP, name)));
    if !names.is_empty() {
        compare(&names)?;
    }
    if arguments.wants(GROUP, SHOOTING) {
        shoot()?;
    }
    Ok(())
}
