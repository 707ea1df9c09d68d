//! `find_root` on the square systems of Moré, Garbow and Hillstrom against MINPACK's hybrid method, and on Bratu's equation.
//!
//! MINPACK runs in SciPy, and asks this program for the residuals, so both sides solve the same systems. It gets three
//! set-ups, and the one that finds the most roots counts. Its own verdict is ignored: a root is judged by its residuals.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use sgn::Options;
use sgn::num_dual::Dual64;

use crate::mgh::systems::{self, FACTORS, System, bratu};
use crate::race::best_time;
use crate::report::{self, NOTHING};
use crate::{Arguments, Result, python};

pub const GROUP: &str = "roots";
pub const NAMES: [&str; 2] = ["systems", "bratu"];

const SET_UPS: [&str; 3] = ["differences", "exact", "unscaled"];

/// Where MINPACK ends from each start of each system.
fn minpack(systems: &[System], set_up: &str) -> Result<Vec<Vec<f64>>> {
    let mut child = python::start("scipy_hybr.py", &[set_up.into()], "--scipy", Stdio::piped())?;
    let pipes = child.stdin.take().zip(child.stdout.take());
    let (mut input, output) = pipes.ok_or("no pipe to python3")?;
    let (mut lines, mut ends) = (BufReader::new(output).lines(), Vec::new());
    for (system, factor) in systems
        .iter()
        .flat_map(|system| FACTORS.map(|factor| (system, factor)))
    {
        let mut answer = system.start(factor);
        loop {
            let line = writeln!(input, "{}", python::list(&answer))
                .ok()
                .and_then(|()| lines.next());
            let line =
                line.ok_or("scipy_hybr.py failed; try `pip install scipy`, or drop --scipy")??;
            let (request, x) = line
                .split_once(' ')
                .ok_or("scipy_hybr.py printed no point")?;
            let x = x
                .split(',')
                .map(str::parse)
                .collect::<std::result::Result<Vec<f64>, _>>()?;
            let column = |j: usize| {
                let seeded = Vec::from_iter(
                    (x.iter().enumerate()).map(|(k, &x)| Dual64::new(x, f64::from(k == j))),
                );
                system
                    .residuals(&seeded)
                    .into_iter()
                    .map(|residual| residual.eps)
            };
            answer = match request {
                "residuals" => system.residuals(&x),
                "columns" => (0..x.len()).flat_map(column).collect(),
                _ => break ends.push(x),
            };
        }
    }
    drop(input);
    child.wait()?;
    Ok(ends)
}

fn compare(with_peer: bool) -> Result<()> {
    let (systems, mut best) = (systems::all(), (Vec::new(), ""));
    let count = |found: &[bool]| found.iter().filter(|&&is_root| is_root).count();
    for set_up in SET_UPS.into_iter().filter(|_| with_peer) {
        let ends = minpack(&systems, set_up)?;
        let found = Vec::from_iter(
            (ends.iter().enumerate()).map(|(k, x)| systems[k / FACTORS.len()].is_root(x)),
        );
        if count(&found) >= count(&best.0) {
            best = (found, set_up);
        }
    }
    report::print_headings(
        "Square systems: the roots from 1, 10 and 100 times the start",
        &["System", "sgn", "MINPACK"],
    );
    let marks = |found: &[bool]| {
        Vec::from_iter(
            found
                .iter()
                .map(|&is_root| if is_root { "yes" } else { "no" }),
        )
        .join(", ")
    };
    let (mut own, mut peer) = (Vec::new(), best.0.chunks(FACTORS.len()));
    for system in &systems {
        for factor in FACTORS {
            let end = sgn::find_root(
                |x| system.residuals(x),
                system.start(factor),
                Options::default().threads(1),
            )?;
            if end.converged() && !system.is_root(&end.x) {
                return Err(format!("sgn claims a false root of {}", system.name).into());
            }
            own.push(end.converged());
        }
        let last = &own[own.len() - FACTORS.len()..];
        report::print_row(&[
            system.name.clone(),
            marks(last),
            peer.next().map_or(NOTHING.into(), marks),
        ]);
    }
    let theirs = with_peer.then(|| format!("{} ({})", count(&best.0), best.1));
    report::print_row(&[
        format!("**Roots of {}**", own.len()),
        count(&own).to_string(),
        theirs.unwrap_or(NOTHING.into()),
    ]);
    Ok(())
}

fn grow() -> Result<()> {
    report::print_headings(
        "Bratu's equation",
        &["Unknowns", "sgn", "Iterations", "u(½)"],
    );
    for size in [1000, 10_000, 100_000] {
        let solve = || {
            sgn::find_root(
                |u| bratu(u, 1.0),
                vec![0.0; size],
                Options::default().threads(1),
            )
        };
        let (seconds, root) = best_time(solve)?;
        if !root.converged() {
            return Err(root.stop.to_string().into());
        }
        report::print_row(&[
            size.to_string(),
            report::duration(seconds),
            root.iterations.to_string(),
            format!("{:.7}", root.x[size / 2]),
        ]);
    }
    Ok(())
}

/// Prints the tables that are asked for.
pub fn run(arguments: &Arguments) -> Result<()> {
    if arguments.wants(GROUP, NAMES[0]) {
        compare(arguments.scipy)?;
    }
    if arguments.wants(GROUP, NAMES[1]) {
        grow()?;
    }
    Ok(())
}
