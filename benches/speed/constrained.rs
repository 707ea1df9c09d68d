//! The constrained problems of CUTEst that IPOPT solves, each from its start to its own end; and the growth
//! of a collocated control problem.

use std::ffi::OsString;
use std::path::Path;

use crate::graph::Graph;
use crate::race::best_time;
use crate::report::{self, NOTHING, Ratios};
use crate::{Arguments, Result, catalog, collocation, python};

pub const GROUP: &str = "constrained";
pub const NAMES: [&str; 3] = ["cutest-small", "cutest-large", "collocation"];

/// From so many variables on, a problem is large, and has a row of its own.
const LARGE: usize = 800;

/// Prints the tables that are asked for.
pub fn run(arguments: &Arguments) -> Result<()> {
    let suites: Vec<&str> = NAMES[..2]
        .iter()
        .copied()
        .filter(|name| arguments.wants(GROUP, name))
        .collect();
    if let Some(data) = catalog::data_for(GROUP, &suites, arguments)? {
        cutest(&data.join("cutest"), &suites, arguments.ipopt)?;
    }
    if arguments.wants(GROUP, NAMES[2]) {
        growth()?;
    }
    Ok(())
}

fn cutest(folder: &Path, suites: &[&str], with_ipopt: bool) -> Result<()> {
    let text = std::fs::read_to_string(folder.join("reference.tsv"))?;
    let is_large = |row: &[&str]| row[1].parse().is_ok_and(|size: usize| size >= LARGE);
    let mut rows: Vec<Vec<&str>> = text
        .lines()
        .skip(1)
        .map(|line| line.split('\t').collect())
        .collect();
    rows.retain(|row| {
        row[2] != "0" && row[4] == "1" && suites.contains(&NAMES[usize::from(is_large(row))])
    });
    let paths: Vec<OsString> = rows
        .iter()
        .map(|row| folder.join(format!("{}.txt", row[0])).into())
        .collect();

    report::print_headings(
        "Constrained problems of CUTEst",
        &[
            "Problem",
            "d",
            "Constraints",
            "sgn",
            "Iterations",
            "IPOPT",
            "Ratio",
        ],
    );
    let (mut all, mut large, mut missed) = (Ratios::default(), Ratios::default(), Vec::new());
    // In turns, so that a change in the machine's speed falls on both sides.
    for (rows, paths) in rows.chunks(16).zip(paths.chunks(16)) {
        let peers = if with_ipopt {
            python::rows("ipopt.py", paths, "casadi", "--ipopt")?
        } else {
            Vec::new()
        };
        for (k, (row, path)) in rows.iter().zip(paths).enumerate() {
            let (graph, published) = (Graph::read(path.as_ref()), row[5].parse::<f64>()?);
            let (seconds, solution) = best_time(|| {
                sgn::minimize_subject_to(
                    |x| graph.value(x),
                    |x| graph.constraints(x),
                    &graph.start,
                    graph.options().threads(1),
                )
            })?;
            let arrives = |value: f64| value <= published + 1e-6 * published.abs().max(1.0);
            let own =
                (solution.converged() && solution.violation <= 1e-6 && arrives(solution.value))
                    .then_some(seconds);
            let peer = match peers.get(k).map(Vec::as_slice) {
                Some([seconds, value, success]) if success == "1" && arrives(value.parse()?) => {
                    Some(seconds.parse()?)
                }
                _ => None,
            };
            missed.extend(own.is_none().then_some(row[0]));
            all.add(row[0], own, peer);
            if is_large(row) {
                let [ours, theirs] =
                    [own, peer].map(|time| time.map_or(NOTHING.into(), report::duration));
                report::print_row(&[
                    row[0].into(),
                    row[1].into(),
                    row[2].into(),
                    ours,
                    solution.iterations.to_string(),
                    theirs,
                    large.add(row[0], own, peer),
                ]);
            }
        }
    }
    if with_ipopt {
        report::print_summary(&[large], 5);
        report::print_headings(
            &format!("All {} of them", rows.len()),
            &["", "IPOPT", "Ratio"],
        );
        report::print_summary(&[all], 1);
    }
    println!(
        "\nsgn reaches IPOPT's published f on {} of {}. It misses: {}",
        rows.len() - missed.len(),
        rows.len(),
        missed.join(", ")
    );
    Ok(())
}

fn growth() -> Result<()> {
    report::print_headings(
        "A collocated control problem",
        &["d", "sgn", "Iterations", "Against the first"],
    );
    let mut first = None;
    for nodes in [3_334, 33_334] {
        let (start, options) = (vec![0.0; 3 * nodes], collocation::options(nodes).threads(1));
        let (seconds, solution) = best_time(|| {
            sgn::minimize_subject_to(
                collocation::cost,
                collocation::dynamics,
                &start,
                options.clone(),
            )
        })?;
        if !solution.converged() {
            return Err(format!("collocation: {}", solution.stop).into());
        }
        let growth = format!("{:.1}×", seconds / *first.get_or_insert(seconds));
        report::print_row(&[
            start.len().to_string(),
            report::duration(seconds),
            solution.iterations.to_string(),
            growth,
        ]);
    }
    Ok(())
}
