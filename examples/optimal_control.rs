//! An optimal control problem, with its dynamics as constraints.

#[path = "common/collocation.rs"]
mod collocation;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;

use collocation::{DURATION, cost, dynamics, options};

/// Brings a Van der Pol oscillator to rest with a limited force, and draws the result.
#[derive(Parser)]
struct Arguments {
    /// The nodes in time; each has three variables
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(10..=1_000_000))]
    nodes: u32,
    /// Write the plot to this SVG file
    #[arg(long, value_name = "FILE", default_value = "optimal_control.svg")]
    plot: PathBuf,
}

fn main() -> ExitCode {
    run(&Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::FAILURE
    })
}

fn run(arguments: &Arguments) -> Result<ExitCode, sgn::Error> {
    let (nodes, clock) = (arguments.nodes as usize, Instant::now());
    let solution = sgn::minimize_subject_to(cost, dynamics, vec![0.0; 3 * nodes], options(nodes))?;
    println!("{solution}\ntime        {:.1?}", clock.elapsed());

    let mut plot = sgn::Plot::linear("A Van der Pol oscillator, brought to rest", "time", "");
    for (i, name) in ["position", "velocity", "force"].into_iter().enumerate() {
        let point = |k: usize| {
            (
                DURATION * k as f64 / (nodes - 1) as f64,
                solution.x[3 * k + i],
            )
        };
        plot = plot.curve(name, (0..nodes).step_by(nodes.div_ceil(1000)).map(point));
    }
    plot.save(&arguments.plot)?;
    println!("plot        {}", arguments.plot.display());
    Ok(ExitCode::from(if solution.converged() { 0 } else { 3 }))
}
