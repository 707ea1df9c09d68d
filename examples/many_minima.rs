//! Fits a sinusoid to samples at random times, where nearly every start leads to a wrong frequency.

use std::error::Error;
use std::f64::consts::PI;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;
use plotters::prelude::*;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use sgn::{Loss, Minima, Options, Real, Traced};

const NAMES: [&str; 4] = ["amplitude", "frequency", "phase", "offset"];
const TRUTH: [f64; 4] = [2.0, 3.7, 0.5, 1.0];
const LOWER: [f64; 4] = [0.0, 0.1, -PI, -5.0];
const UPPER: [f64; 4] = [5.0, 10.0, PI, 5.0];

/// Finds the minima of a sinusoid's fit, and draws them against the frequency.
#[derive(Parser)]
struct Arguments {
    /// The seed of the starts
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Write the plot to this SVG file
    #[arg(long, value_name = "FILE", default_value = "many_minima.svg")]
    plot: PathBuf,
}

fn model<D: Real>(p: &[D], t: f64) -> D {
    p[0] * (p[1] * t + p[2]).sin() + p[3]
}

fn squares<D: Real>(p: &[D], samples: &[(f64, f64)]) -> D {
    samples
        .iter()
        .map(|&(t, y)| (model(p, t) - y).powi(2))
        .sum()
}

fn main() -> ExitCode {
    run(&Arguments::parse()).map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(arguments: &Arguments) -> Result<(), Box<dyn Error>> {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let samples = Vec::from_iter((0..100).map(|_| {
        let t = rng.random_range(0.0..100.0);
        (
            t,
            model(&TRUTH, t) + 0.5 * rng.sample::<f64, _>(StandardNormal),
        )
    }));

    let one = sgn::minimize(
        |p| squares(p, &samples),
        [1.0, 3.0, 0.0, 0.0],
        Options::default(),
    )?;
    println!(
        "One run from a frequency of 3 ends at {:.3}, with f = {:.1}.\n",
        one.x[1], one.value
    );

    let found = sgn::multistart(
        |p| squares(p, &samples),
        LOWER,
        UPPER,
        Options::default().seed(arguments.seed),
    )?;
    let estimates = found.best.estimates(
        |p| squares(p, &samples),
        Loss::SumOfSquares(samples.len()),
        Traced,
    )?;
    println!(
        "{found}\n\n{}\n\nThe samples were drawn with {TRUTH:?}.",
        estimates.named(NAMES)?
    );

    let path = arguments.plot.display();
    draw(&found, &arguments.plot)
        .map_err(|error| format!("cannot write {path} ({error}); give another --plot"))?;
    println!("The plot is in {path}.");
    Ok(())
}

/// Each minimum is a disc, whose area grows with the starts that reached it.
fn draw(found: &Minima, path: &Path) -> Result<(), Box<dyn Error>> {
    let area = SVGBackend::new(path, (900, 520)).into_drawing_area();
    area.fill(&WHITE)?;
    let highest = found.minima.last().map_or(1.0, |minimum| minimum.value);
    let mut chart = ChartBuilder::on(&area)
        .caption(
            format!(
                "The {} lowest minima from {} starts",
                found.minima.len(),
                found.starts
            ),
            ("sans-serif", 22),
        )
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(60)
        .build_cartesian_2d(0.0..UPPER[1], 0.0..1.1 * highest)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .x_desc("frequency")
        .y_desc("sum of squares")
        .draw()?;
    chart.draw_series(found.minima.iter().enumerate().map(|(rank, minimum)| {
        let colour = if rank == 0 { RED } else { BLUE };
        Circle::new(
            (minimum.x[1], minimum.value),
            3.0 * (minimum.hits as f64).sqrt(),
            colour.mix(0.6).filled(),
        )
    }))?;
    Ok(area.present()?)
}
