//! Large non-convex problems, each against the tool of its own field.
//!
//! Two solvers may end in different minima, and GTSAM's residuals differ a little from these. So
//! each side first runs to its end, untimed, and is then timed to within [`GAP`] of its own minimum.

mod catalog;
mod full_run;
mod timing;

use std::collections::BTreeMap;
use std::time::Duration;

use crate::report::{self, NO_ARRIVAL, NOTHING, Ratios};
use crate::{Arguments, Result};

pub use catalog::PROBLEMS;
use catalog::{Goal, Problem, Specialist};
use full_run::FullRun;

/// Selects all of these on the command line.
pub const GROUP: &str = "nonconvex";
/// The distance from a minimum, against its size, at which a solver has arrived.
const GAP: f64 = 1e-6;
/// A common value of f is this far above the lowest that L-BFGS finds from the same start: wide
/// enough to take in the local minima next to that one.
const COMMON_GAP: f64 = 1e-2;

/// Prints the tables of the problems that `arguments` asks for.
pub fn run(arguments: &Arguments, limit: Duration) -> Result<()> {
    let mut problems = Vec::new();
    for problem in PROBLEMS
        .iter()
        .filter(|problem| arguments.wants(GROUP, problem.name))
    {
        match problem.path() {
            Ok(_) => problems.push(problem),
            Err(reason) => println!("\nSkipped: {reason}."),
        }
    }
    if problems.is_empty() {
        return Ok(());
    }
    if arguments.sgn_only {
        return profile(&problems, arguments.starts, limit);
    }
    for alike in problems.chunk_by(|a, b| a.specialist == b.specialist) {
        compare(alike, arguments, limit)?;
    }
    println!(
        "\nOn a non-convex problem each side is timed to within a relative {GAP:e} of its own minimum."
    );
    println!(
        "The ending and sgn's f are those of a run with no target. Over several starts, figures are means."
    );
    if problems
        .iter()
        .any(|problem| problem.goal == Goal::CommonValue)
    {
        println!(
            "* Both are timed to {}% above the peer's f, from each start.",
            100.0 * COMMON_GAP
        );
    }
    Ok(())
}

/// The work of the hidden flag `--full-run`.
pub fn serve_full_run(names: &[String], seed: u64, limit: Duration) -> Result<()> {
    let problem = PROBLEMS.iter().find(|problem| names == [problem.name]);
    let problem = problem.ok_or("--full-run takes the name of one non-convex problem")?;
    full_run::serve(&problem.instance(seed)?, limit)
}

/// One table, of problems that have the same specialist.
fn compare(problems: &[&Problem], arguments: &Arguments, limit: Duration) -> Result<()> {
    let specialist = problems[0]
        .specialist
        .filter(|&peer| peer != Specialist::Gtsam || arguments.gtsam);
    let title = match problems[0].specialist {
        Some(Specialist::Gtsam) => "Non-convex: pose graphs and bundle adjustment",
        Some(Specialist::Lbfgs) => "Non-convex: problems for L-BFGS",
        None => "Non-convex: problems with no peer",
    };
    let mut headings = vec![
        "Problem",
        "d",
        "Starts",
        "sgn",
        "Iterations",
        "Ending",
        "sgn's f",
    ];
    match specialist {
        Some(Specialist::Gtsam) => headings.extend(["GTSAM's f", "GTSAM", "Ratio"]),
        Some(Specialist::Lbfgs) => headings.extend(["L-BFGS's f", "L-BFGS", "Ratio"]),
        None => {}
    }
    report::print_headings(title, &headings);

    let mut ratios = Ratios::default();
    for problem in problems {
        let instances = problem.instances(arguments.starts)?;
        let runs = (0..instances.len()).map(|seed| FullRun::spawn(problem.name, seed, limit));
        let runs = runs.collect::<Result<Vec<_>>>()?;
        let (sgn, peer) = match specialist {
            Some(Specialist::Lbfgs) => {
                let (sgn, peer) = timing::against_lbfgs(&instances, &runs, problem.goal, limit)?;
                (sgn, Some(peer))
            }
            Some(Specialist::Gtsam) => {
                let peer = timing::gtsam(&instances[0], &problem.path()?, limit)?;
                (timing::alone(&instances, &runs, limit)?, Some(peer))
            }
            None => (timing::alone(&instances, &runs, limit)?, None),
        };
        let mark = if problem.goal == Goal::CommonValue {
            " *"
        } else {
            ""
        };
        let mut cells = vec![
            format!("{}{mark}", problem.name),
            instances[0].start().len().to_string(),
            instances.len().to_string(),
            sgn.seconds.map_or(NO_ARRIVAL.into(), report::duration),
            if sgn.detail.is_empty() {
                NOTHING.into()
            } else {
                sgn.detail
            },
            endings(&runs),
            eight_digits(mean(runs.iter().map(FullRun::lowest))),
        ];
        if let Some(peer) = peer {
            cells.push(peer.minimum.map_or(NOTHING.into(), eight_digits));
            cells.push(report::peer_cell(&peer));
            cells.push(ratios.add(problem.name, sgn.seconds, peer.seconds));
        }
        report::print_row(&cells);
    }
    if specialist.is_some() {
        report::print_summary(&[ratios], headings.len() - 2);
    }
    Ok(())
}

/// One table with a row for each of sgn's full runs, and nothing else run.
fn profile(problems: &[&Problem], starts: u64, limit: Duration) -> Result<()> {
    let headings = [
        "Problem",
        "d",
        "Start",
        "f(x0)",
        "f",
        "Arrival (iteration)",
        "Whole run",
        "Iterations",
        "Ending",
        "Models / values / calls",
        "Peak memory",
    ];
    report::print_headings("Non-convex: sgn's full runs", &headings);
    for problem in problems {
        for (seed, instance) in problem.instances(starts)?.iter().enumerate() {
            let run = FullRun::spawn(problem.name, seed, limit)?;
            let arrival = run
                .minimum()
                .and_then(|minimum| run.arrival(timing::above(minimum, GAP)));
            let arrival = arrival
                .map(|(iteration, seconds)| format!("{} ({iteration})", report::duration(seconds)));
            report::print_row(&[
                problem.name.into(),
                instance.start().len().to_string(),
                seed.to_string(),
                eight_digits(instance.value(instance.start())),
                eight_digits(run.lowest()),
                arrival.unwrap_or(NO_ARRIVAL.into()),
                run.seconds.map_or(NOTHING.into(), report::duration),
                run.iterations().to_string(),
                run.ending,
                run.work,
                run.peak_bytes.map_or(NOTHING.into(), |bytes| {
                    format!("{:.0} MB", bytes as f64 / 1e6)
                }),
            ]);
        }
    }
    println!("\nThe arrival is that within a relative {GAP:e} of the run's own minimum.");
    Ok(())
}

/// How the runs ended, and after how many iterations. All but convergence is in bold.
fn endings(runs: &[FullRun]) -> String {
    let mut alike: BTreeMap<&str, Vec<&FullRun>> = BTreeMap::new();
    for run in runs {
        alike.entry(&run.ending).or_default().push(run);
    }
    let describe = |(ending, these): (&str, Vec<&FullRun>)| {
        let count = if these.len() < runs.len() {
            format!("{} × ", these.len())
        } else {
            String::new()
        };
        let bold = if these[0].converged() { "" } else { "**" };
        let iterations = mean(these.iter().map(|run| run.iterations() as f64));
        format!("{count}{bold}{ending}{bold} after {iterations:.0}")
    };
    alike
        .into_iter()
        .map(describe)
        .collect::<Vec<_>>()
        .join(", ")
}

fn mean(numbers: impl IntoIterator<Item = f64, IntoIter: ExactSizeIterator>) -> f64 {
    let numbers = numbers.into_iter();
    let count = numbers.len();
    numbers.sum::<f64>() / count as f64
}

/// Enough to show a difference of [`GAP`].
fn eight_digits(value: f64) -> String {
    match value.abs().log10().floor() {
        exponent @ -3.0..8.0 => format!("{value:.*}", (7.0 - exponent) as usize),
        _ => format!("{value:.7e}"),
    }
}
