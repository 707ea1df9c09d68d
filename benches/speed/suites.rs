//! Power grids against IPOPT, and quadratic and linear programs against Clarabel, each from its start to its own end.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use sgn::{Options, Solution, Stop};

use crate::grid::Grid;
use crate::quadratic::Program;
use crate::race::best_time;
use crate::report::{self, NO_ARRIVAL, NOTHING, Ratios};
use crate::{Arguments, Result, catalog, python};

/// Reads a file, and returns a function that solves its problem.
type Reader =
    fn(&Path, Duration) -> Result<Box<dyn Fn() -> std::result::Result<Solution, sgn::Error>>>;

struct Suite {
    name: &'static str,
    title: &'static str,
    folder: &'static str,
    read: Reader,
    /// Its name, its script, the package that this needs, and its flag.
    peer: [&'static str; 4],
}

const GRIDS: Suite = Suite {
    name: "grids",
    title: "AC optimal power flow",
    folder: "opf",
    read: |path, limit| {
        let grid = Grid::parse(&std::fs::read_to_string(path)?)?;
        Ok(Box::new(move || {
            let options = grid.options().threads(1).time_limit(limit);
            sgn::minimize_subject_to(
                |x| grid.cost(x),
                |x| grid.constraints(x),
                grid.flat_start(),
                options,
            )
        }))
    },
    peer: ["IPOPT", "ipopt_grid.py", "casadi", "--ipopt"],
};

const PROGRAMS: Suite = Suite {
    name: "programs",
    title: "Quadratic and linear programs",
    folder: "qp",
    read: |path, limit| {
        let program = Program::read(path);
        Ok(Box::new(move || {
            program.solve(Options::default().threads(1).time_limit(limit), 1.0)
        }))
    },
    peer: ["Clarabel", "clarabel_peer.py", "clarabel", "--clarabel"],
};

pub const NAMES: [&str; 2] = [GRIDS.name, PROGRAMS.name];

/// Prints the tables that are asked for.
pub fn run(arguments: &Arguments, limit: Duration) -> Result<()> {
    for (suite, with_peer) in [(GRIDS, arguments.ipopt), (PROGRAMS, arguments.clarabel)] {
        if arguments.wants(suite.name, suite.name)
            && let Some(data) = catalog::data_for(suite.name, &[suite.name], arguments)?
        {
            suite.run(&data.join(suite.folder), with_peer, limit)?;
        }
    }
    Ok(())
}

impl Suite {
    fn run(&self, folder: &Path, with_peer: bool, limit: Duration) -> Result<()> {
        let text = std::fs::read_to_string(folder.join("reference.tsv"))?;
        let [peer, script, package, flag] = self.peer;
        report::print_headings(
            self.title,
            &["Problem", "d", "sgn", "Iterations", peer, "Ratio"],
        );
        let (mut ratios, mut arrivals) = (Ratios::default(), [0, 0, 0]);
        for line in text.lines().skip(1) {
            let row: Vec<&str> = line.split('\t').collect();
            let (path, best) = (
                folder.join(format!("{}.txt", row[0])),
                row[3].parse::<f64>()?,
            );
            // An infeasible problem has the value ∞, and a solver arrives by saying so.
            let arrives = |value: f64| {
                value == best || (best.is_finite() && value <= best + 1e-6 * best.abs().max(1.0))
            };
            let (seconds, solution) = best_time((self.read)(&path, limit)?)?;
            let value = match solution.stop {
                Stop::Infeasible { .. } => f64::INFINITY,
                _ if solution.converged() => solution.value,
                _ => f64::NAN,
            };
            let (own, mut theirs) = (arrives(value).then_some(seconds), None);
            if with_peer
                && let Some([seconds, value]) =
                    python::first_row(script, &[OsString::from(path)], package, flag)?.as_deref()
                && arrives(value.parse()?)
            {
                theirs = Some(seconds.parse()?);
            }
            for (count, has_arrived) in
                arrivals
                    .iter_mut()
                    .zip([true, own.is_some(), theirs.is_some()])
            {
                *count += usize::from(has_arrived);
            }
            let cell = |time: Option<f64>| time.map_or(NO_ARRIVAL.into(), report::duration);
            report::print_row(&[
                row[0].into(),
                row[1].into(),
                cell(own),
                solution.iterations.to_string(),
                if with_peer {
                    cell(theirs)
                } else {
                    NOTHING.into()
                },
                ratios.add(row[0], own, theirs),
            ]);
        }
        let [all, own, theirs] = arrivals;
        if with_peer {
            report::print_summary(&[ratios], 4);
            println!("\n{peer} solves {theirs} of {all}.");
        }
        println!("\nsgn solves {own} of {all}.");
        Ok(())
    }
}
