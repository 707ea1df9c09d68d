//! AC optimal power flow: thousands of nonlinear constraints, whose multipliers are the prices of power.

#[path = "common/grid.rs"]
mod grid;

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;

use grid::{Branch, Bus, Generator, Grid};

const FORMAT: &str = "\
A file has a line of numbers for each item. Lines that begin with # are comments.

  the sizes       buses, generators, branches, the reference bus, the base in MVA
  each bus        Pd, Qd, Gs, Bs, Vmin, Vmax
  each generator  bus, Pmin, Pmax, Qmin, Qmax, c2, c1, c0 (the cost is c2·P² + c1·P + c0)
  each branch     from, to, r, x, charging, rating, tap, phase shift, least and greatest angle difference

The names are MATPOWER's, but buses count from 0, a plain line has the tap 1, and every branch needs a rating.
Powers are in MW, MVAr and MVA, angles in degrees, and the rest per unit.";

/// Finds the cheapest generation that a power grid can deliver, and the price of power at each bus.
#[derive(Parser)]
#[command(after_help = FORMAT)]
struct Arguments {
    /// The grid [default: a generated one]
    file: Option<PathBuf>,
    /// The generated grid is a square with so many buses on a side
    #[arg(long, default_value_t = 20, conflicts_with = "file", value_parser = clap::value_parser!(u16).range(2..=100))]
    side: u16,
}

/// Every bus has a load, and every seventh a generator. Those are cheap in the west, but the lines cannot carry it all.
fn square_grid(side: usize) -> Grid {
    let bus = |k: usize| Bus {
        demand: [0.3, 0.08].map(|mean| mean * (1.0 + 0.5 * (k as f64).sin())),
        shunt: [0.0; 2],
        voltages: [0.94, 1.06],
    };
    let generator = |bus: usize| Generator {
        bus,
        real: [0.0, 4.0],
        reactive: [-2.0, 2.0],
        cost: [
            100.0,
            2000.0 + 3000.0 * (bus % side) as f64 / side as f64,
            0.0,
        ],
    };
    let line = |ends: [usize; 2]| Branch {
        ends,
        resistance: 0.005,
        reactance: 0.04,
        charging: 0.02,
        rating: 1.0,
        tap: 1.0,
        shift: 0.0,
        angles: [-0.5, 0.5],
    };
    let count = side * side;
    let across = (0..count)
        .filter(|k| (k + 1) % side != 0)
        .map(|k| [k, k + 1]);
    let down = (side..count).map(|k| [k - side, k]);
    let has_generator = |k: &usize| (k % side + 3 * (k / side)).is_multiple_of(7);
    Grid {
        buses: (0..count).map(bus).collect(),
        generators: (0..count).filter(has_generator).map(generator).collect(),
        branches: across.chain(down).map(line).collect(),
        reference: 0,
        base: 100.0,
    }
}

fn main() -> ExitCode {
    run(&Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::FAILURE
    })
}

fn run(arguments: &Arguments) -> Result<ExitCode, Box<dyn Error>> {
    let grid = match &arguments.file {
        Some(path) => (std::fs::read_to_string(path).map_err(|error| error.to_string()))
            .and_then(|text| Grid::parse(&text))
            .map_err(|error| format!("{}: {error}; --help describes the format", path.display()))?,
        None => square_grid(arguments.side.into()),
    };
    let clock = Instant::now();
    let solution = sgn::minimize_subject_to(
        |x| grid.cost(x),
        |x| grid.constraints(x),
        grid.flat_start(),
        grid.options(),
    )?;
    println!("{solution}\ntime        {:.1?}", clock.elapsed());
    if !solution.converged() {
        return Ok(ExitCode::from(3));
    }

    let buses = grid.buses.len();
    let generated: f64 = grid.split(&solution.x)[2].iter().sum();
    let demand: f64 = grid.buses.iter().map(|bus| bus.demand[0]).sum();
    println!(
        "generation  {:.1} MW, of which {:.1} are lost",
        generated * grid.base,
        (generated - demand) * grid.base
    );
    // The multiplier of a bus's balance of real power is the cost of one more unit of demand there.
    let prices = solution.multipliers[..buses].iter().map(|y| y / grid.base);
    let (least, most) = prices.fold(
        (f64::INFINITY, f64::NEG_INFINITY),
        |(least, most), price| (least.min(price), most.max(price)),
    );
    println!("prices      {least:.2} to {most:.2} for a MWh");
    let full = solution.active[2 * buses..]
        .chunks(3)
        .filter(|own| own.contains(&true))
        .count();
    println!(
        "congestion  {full} of {} branches are at a limit",
        grid.branches.len()
    );
    Ok(ExitCode::SUCCESS)
}
