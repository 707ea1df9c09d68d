//! Times sgn, which is given only f, against other solvers, most with hand-written gradients.
//!
//! A time is that to a relative gap (f − f*)/(f(x0) − f*) of 1e-9 on one thread, with recording
//! and compiling counted. Set `SGN_DATA` to a folder that holds `libsvm/` to use the real sets.

#[path = "../../tests/common/bounded.rs"]
mod bounded;
#[allow(dead_code)]
#[path = "../../examples/common/logistic.rs"]
mod logistic;
#[path = "../../tests/common/scalable.rs"]
mod scalable;

mod case;
mod catalog;
mod peers;
mod problems;
mod race;
mod report;
mod sklearn;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;

use catalog::Group;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Times sgn and other solvers to a relative gap of 1e-9, and prints Markdown tables.
#[derive(Parser)]
struct Arguments {
    /// Problems or groups (libsvm, other, overhead, bounded) to run [default: all]
    names: Vec<String>,
    /// Skip the other solvers, for profiling
    #[arg(long, conflicts_with = "sklearn")]
    sgn_only: bool,
    /// Also time scikit-learn on the LIBSVM sets; needs python3 with that package
    #[arg(long)]
    sklearn: bool,
    /// The seconds after which a peer is stopped, and listed as not having arrived
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..))]
    limit: u64,
    /// Cargo passes this under `cargo bench`; under `cargo test` only the gradients are checked
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> Result<()> {
    catalog::check_gradients()?;
    if !arguments.bench {
        println!("The hand-written gradients match num-dual's. `cargo bench` does the timing.");
        return Ok(());
    }
    let (mut failed, limit) = (Vec::new(), Duration::from_secs(arguments.limit));
    for group in select(catalog::groups(), &arguments.names)? {
        let peers = if arguments.sgn_only { &[] } else { group.peers };
        let with_sklearn = arguments.sklearn && group.is_logistic;
        let mut columns: Vec<_> = peers.iter().map(|peer| peer.name()).collect();
        columns.extend(with_sklearn.then_some("scikit-learn"));
        let mut table = report::Table::begin(group.title, &columns);
        for entry in &group.entries {
            let case = (entry.build)()?;
            let target = race::target(&case, peers.first().copied())?;
            let (sgn, mut others) = race::run(&case, target, peers, limit)?;
            if let (true, Some(problem)) = (with_sklearn, case.objective.as_logistic()) {
                others.push(sklearn::fastest(problem, target, limit)?);
            }
            if sgn.seconds.is_none() {
                failed.push(entry.name.clone());
            }
            table.add_row(&entry.name, case.start.len(), &sgn, &others);
        }
        table.finish();
    }
    report::print_legend(limit);
    if !failed.is_empty() {
        return Err(format!("sgn did not reach the target on {}", failed.join(", ")).into());
    }
    Ok(())
}

/// Keeps the problems that `names` asks for, by their own name or their group's.
fn select(mut groups: Vec<Group>, names: &[String]) -> Result<Vec<Group>> {
    let known: Vec<&str> = groups
        .iter()
        .flat_map(|group| {
            group
                .entries
                .iter()
                .map(|entry| &*entry.name)
                .chain([group.name])
        })
        .collect();
    if let Some(name) = names
        .iter()
        .find(|n| !known.iter().any(|k| k.eq_ignore_ascii_case(n)))
    {
        return Err(format!("no problem or group `{name}`; try {}", known.join(", ")).into());
    }
    let is_wanted = |k: &str| names.is_empty() || names.iter().any(|n| n.eq_ignore_ascii_case(k));
    for group in groups.iter_mut().filter(|group| !is_wanted(group.name)) {
        group.entries.retain(|entry| is_wanted(&entry.name));
    }
    groups.retain(|group| !group.entries.is_empty());
    Ok(groups)
}
