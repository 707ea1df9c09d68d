//! Times sgn, which is given only f, against other solvers, most with hand-written gradients.
//!
//! A time is that to a relative gap (f − f*)/(f(x0) − f*) of 1e-9 on one thread, with recording
//! and compiling counted. Set `SGN_DATA` to a folder that holds `libsvm/` to use the real sets;
//! Cargo runs this in `benches/`, so give an absolute path. The groups [`pixels`], [`nonconvex`],
//! [`likelihoods`], [`lasso`], [`constrained`], [`suites`], [`applications`], [`shared_sums`], [`searches`], [`roots`]
//! and [`compiled`] have terms of their own.

#[path = "../../tests/common/bounded.rs"]
mod bounded;
#[path = "../../tests/common/bundle.rs"]
mod bundle;
#[path = "../../examples/common/collocation.rs"]
mod collocation;
#[allow(dead_code)]
#[path = "../../tests/common/graph.rs"]
mod graph;
#[path = "../../examples/common/grid.rs"]
mod grid;
#[allow(dead_code)]
#[path = "../../examples/common/logistic.rs"]
mod logistic;
#[path = "../../tests/common/many_minima.rs"]
mod many_minima;
#[path = "../../examples/common/memory.rs"]
mod memory;
#[path = "../../tests/common/mesh.rs"]
mod mesh;
#[allow(dead_code)]
#[path = "../../tests/common/mgh/mod.rs"]
mod mgh;
#[path = "../../tests/common/models.rs"]
mod models;
#[allow(dead_code)]
#[path = "../../tests/common/nist.rs"]
mod nist;
#[path = "../../tests/common/norms.rs"]
mod norms;
#[allow(dead_code)]
#[path = "../../examples/common/pose_graph/mod.rs"]
mod pose_graph;
#[path = "../../tests/common/quadratic.rs"]
mod quadratic;
#[path = "../../tests/common/quadrotor.rs"]
mod quadrotor;
#[path = "../../tests/common/scalable.rs"]
mod scalable;
#[allow(dead_code)]
#[path = "../../tests/common/sums.rs"]
mod sums;

mod applications;
mod case;
mod catalog;
mod compiled;
mod constrained;
mod lasso;
mod likelihoods;
mod nonconvex;
mod peers;
mod pixels;
mod problems;
mod python;
mod race;
mod report;
mod roots;
mod searches;
mod shared_sums;
mod simulated;
mod sklearn;
mod suites;

use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use sgn::math;

use catalog::Group;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Times sgn and other solvers, and prints Markdown tables.
#[derive(Parser)]
struct Arguments {
    /// Problems or groups (libsvm, other, overhead, bounded, pixels, nonconvex, models, large, lasso, constrained, grids, programs, applications, sums, searches, roots, compiled) to run [default: all]
    names: Vec<String>,
    /// Skip the other solvers, for profiling
    #[arg(long, conflicts_with_all = ["sklearn", "gtsam", "packages", "ipopt", "clarabel", "scipy"])]
    sgn_only: bool,
    /// Also time scikit-learn on the LIBSVM sets; needs python3 with that package
    #[arg(long)]
    sklearn: bool,
    /// Also time GTSAM on the pose graphs and the bundle; needs python3 with gtsam 4.3 or later
    #[arg(long)]
    gtsam: bool,
    /// Also time the statistical packages; needs python3 with statsmodels, arch, scikit-learn, iminuit and hmmlearn
    #[arg(long)]
    packages: bool,
    /// Also time IPOPT on the constrained problems, the grids and the quadrotor; needs python3 with casadi
    #[arg(long)]
    ipopt: bool,
    /// Also time Clarabel on the quadratic, linear and cone programs; needs python3 with clarabel
    #[arg(long)]
    clarabel: bool,
    /// Also run SciPy's global methods and MINPACK's hybrid method; needs python3 with scipy
    #[arg(long)]
    scipy: bool,
    /// The seconds after which a peer, or sgn on a non-convex problem, has not arrived
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..=86_400))]
    limit: u64,
    /// The seeded starts to average over, where a non-convex problem's minimum depends on the start
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=100))]
    starts: u64,
    /// Make sgn's full run of one non-convex problem from this start, and print it for the parent
    #[arg(long, hide = true, value_name = "SEED")]
    full_run: Option<u64>,
    /// Fit one statistical model, and print the result for the parent
    #[arg(long, hide = true, value_name = "MODEL")]
    fit: Option<String>,
    /// Solve one problem with shared sums at this size, and print the peak memory for the parent
    #[arg(long, hide = true, value_name = "N")]
    peak_at: Option<usize>,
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
    let limit = Duration::from_secs(arguments.limit);
    if let Some(seed) = arguments.full_run {
        return nonconvex::serve_full_run(&arguments.names, seed, limit);
    } else if let Some(name) = &arguments.fit {
        return likelihoods::serve(name);
    } else if let Some(size) = arguments.peak_at {
        return shared_sums::serve(&arguments.names, size);
    }
    catalog::check_gradients()?;
    if !arguments.bench {
        println!("The hand-written gradients match num-dual's. `cargo bench` does the timing.");
        return Ok(());
    }
    let groups = catalog::groups();
    check_names(&arguments.names, &groups)?;
    let mut failed = Vec::new();
    for mut group in groups {
        group
            .entries
            .retain(|entry| arguments.wants(group.name, &entry.name));
        if !group.entries.is_empty() {
            failed.extend(run_group(&group, arguments, limit)?);
        }
    }
    pixels::run(arguments)?;
    nonconvex::run(arguments, limit)?;
    likelihoods::run(arguments)?;
    lasso::run(arguments, limit)?;
    constrained::run(arguments)?;
    suites::run(arguments, limit)?;
    applications::run(arguments)?;
    shared_sums::run(arguments)?;
    searches::run(arguments, limit)?;
    roots::run(arguments)?;
    compiled::run(arguments)?;
    if !arguments.sgn_only {
        report::print_legend(limit);
    }
    if !failed.is_empty() {
        return Err(format!("sgn did not reach the target on {}", failed.join(", ")).into());
    }
    Ok(())
}

/// Prints the group's table, and returns the problems on which sgn failed.
fn run_group(group: &Group, arguments: &Arguments, limit: Duration) -> Result<Vec<String>> {
    let peers = if arguments.sgn_only { &[] } else { group.peers };
    let with_sklearn = arguments.sklearn && group.is_logistic;
    let mut columns: Vec<_> = peers.iter().map(|peer| peer.name()).collect();
    columns.extend(with_sklearn.then_some("scikit-learn"));
    let (mut table, mut failed) = (report::Table::begin(group.title, &columns), Vec::new());
    for entry in &group.entries {
        let case = (entry.build)()?;
        let target = race::target(&case, peers.first().copied())?;
        let (sgn, mut others) = race::run(&case, target, peers, limit)?;
        if let (true, Some(problem)) = (with_sklearn, case.objective.as_logistic()) {
            others.push(sklearn::fastest(problem, false, target, limit)?);
        }
        if sgn.seconds.is_none() {
            failed.push(entry.name.clone());
        }
        table.add_row(&entry.name, case.start.len(), &sgn, &others);
    }
    table.finish();
    Ok(failed)
}

impl Arguments {
    /// Whether a problem is asked for, by its own name or its group's.
    fn wants(&self, group: &str, problem: &str) -> bool {
        let is_named = |known: &str| {
            self.names
                .iter()
                .any(|name| name.eq_ignore_ascii_case(known))
        };
        self.names.is_empty() || is_named(group) || is_named(problem)
    }
}

fn check_names(names: &[String], groups: &[Group]) -> Result<()> {
    let mut known = Vec::new();
    for group in groups {
        known.extend(group.entries.iter().map(|entry| &*entry.name));
        known.push(group.name);
    }
    known.extend(nonconvex::PROBLEMS.iter().map(|problem| problem.name));
    for (group, names) in likelihoods::GROUPS {
        known.extend(names.iter().chain([&group]));
    }
    known.extend(
        lasso::NAMES
            .into_iter()
            .chain(constrained::NAMES)
            .chain(suites::NAMES)
            .chain(applications::NAMES)
            .chain(sums::NAMES)
            .chain(many_minima::NAMES)
            .chain(roots::NAMES),
    );
    known.extend([
        pixels::NAME,
        nonconvex::GROUP,
        lasso::GROUP,
        constrained::GROUP,
        applications::GROUP,
        shared_sums::GROUP,
        shared_sums::SHOOTING,
        searches::GROUP,
        roots::GROUP,
        compiled::GROUP,
    ]);
    let is_known = |name: &&String| known.iter().any(|known| known.eq_ignore_ascii_case(name));
    match names.iter().find(|name| !is_known(name)) {
        Some(name) => Err(format!("no problem or group `{name}`; try {}", known.join(", ")).into()),
        None => Ok(()),
    }
}
