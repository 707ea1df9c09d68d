//! Redoes the experiment of Hanzely's paper: rank-one methods on logistic regression.

mod curve;
mod experiment;
mod first_order;
#[allow(dead_code)]
#[path = "../common/logistic.rs"]
mod logistic;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Parser, value_parser};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use sgn::{Method, Plot};

use curve::{Curve, Sample};
use experiment::{CONTENDERS, Contender, Experiment, GRID};
use logistic::Logistic;

const RANKS: [usize; 3] = [4, 16, 64];
const GAP_LABEL: &str = "(f − f*)/(f(0) − f*), mean over seeds";
/// The gap at which the table compares the methods.
const MILESTONE: f64 = 1e-2;

/// Runs SGN, SSCN, CD and ACD at rank 1 on logistic regression, each with its best
/// constant of one grid. Writes three SVG plots for each data set, and prints a table.
#[derive(Parser)]
struct Arguments {
    /// LIBSVM files with two classes [default: generated data]
    files: Vec<PathBuf>,
    /// The folder for the plots
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The weight of the penalty (λ/2)‖w‖²
    #[arg(long, default_value_t = 1e-3, allow_negative_numbers = true)]
    lambda: f64,
    /// The length of a run, in multiples of d iterations
    #[arg(long, default_value_t = 30, value_parser = value_parser!(u32).range(1..))]
    epochs: u32,
    /// The runs that each curve is the mean of
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    seeds: u32,
}

fn main() -> ExitCode {
    if let Err(error) = run(&Arguments::parse()) {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn run(arguments: &Arguments) -> Result<(), Box<dyn Error>> {
    if !(arguments.lambda > 0.0 && arguments.lambda.is_finite()) {
        return Err(format!(
            "--lambda is {}; ACD needs a finite number above 0",
            arguments.lambda
        )
        .into());
    }
    let mut problems: Vec<(String, Logistic)> = Vec::new();
    for path in &arguments.files {
        let mut name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        if problems.iter().any(|known| known.0 == name) {
            name = format!("{name}-{}", problems.len() + 1);
        }
        problems.push((name, Logistic::from_dataset(&sgn::libsvm::read(path)?)?));
    }
    if problems.is_empty() {
        problems.push(("generated".into(), Logistic::generate(2000, 100, 15, 1)));
    }
    std::fs::create_dir_all(&arguments.out)
        .map_err(|error| format!("cannot make {}: {error}", arguments.out.display()))?;

    println!(
        "| Data | Method | Constant | Iterations to {MILESTONE:e} | Seconds to {MILESTONE:e} | Last gap | µs an iteration |"
    );
    println!("| --- | --- | ---: | ---: | ---: | ---: | ---: |");
    for (name, problem) in &mut problems {
        problem.lambda = arguments.lambda;
        compare(name, problem, arguments)?;
    }
    Ok(())
}

fn compare(name: &str, problem: &Logistic, arguments: &Arguments) -> Result<(), Box<dyn Error>> {
    let seeds = u64::from(arguments.seeds);
    let ranks: Vec<usize> = RANKS
        .into_iter()
        .filter(|&rank| rank <= problem.features)
        .collect();
    let runs = CONTENDERS.len() as u64 * (GRID.len() as u64 + seeds) + ranks.len() as u64 * seeds;
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} runs, {elapsed}  {msg}")?;
    let bar = ProgressBar::new(runs)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    let experiment = Experiment::new(problem, arguments.epochs as usize, seeds, &bar)?;

    let (mut by_method, mut constants) = (Vec::new(), Vec::new());
    for (label, contender) in CONTENDERS {
        bar.set_message(format!("{name}: {label}"));
        let constant = experiment.tune(contender)?;
        let curve = experiment.mean_curve(contender, constant)?;
        bar.suspend(|| {
            println!(
                "| {name} | {label} | {constant} | {} |",
                summary(&experiment, &curve)
            )
        });
        by_method.push((label.to_owned(), curve));
        constants.push(constant);
    }
    let mut by_rank = vec![("τ = 1".to_owned(), by_method[0].1.clone())];
    for rank in ranks {
        bar.set_message(format!("{name}: SGN at rank {rank}"));
        by_rank.push((
            format!("τ = {rank}"),
            experiment.mean_curve(Contender::Newton(Method::Sgn(rank)), constants[0])?,
        ));
    }

    let save =
        |kind: &str, title: &str, axis: &str, curves: &[(String, Curve)], x: fn(&Sample) -> f64| {
            let plot = curves.iter().fold(
                Plot::new(&format!("{name}: {title}"), axis, GAP_LABEL),
                |plot, (label, curve)| {
                    plot.curve(
                        label,
                        curve
                            .iter()
                            .map(|sample| (x(sample), experiment.gap(sample))),
                    )
                },
            );
            plot.save(Path::join(&arguments.out, format!("{name}-{kind}.svg")))
        };
    save(
        "iterations",
        "rank-one methods",
        "iterations",
        &by_method,
        |sample| sample.iteration as f64,
    )?;
    save(
        "time",
        "rank-one methods",
        "seconds",
        &by_method,
        |sample| sample.seconds,
    )?;
    save(
        "rank",
        "SGN by the rank of the sketch",
        "iterations",
        &by_rank,
        |sample| sample.iteration as f64,
    )?;
    Ok(())
}

fn summary(experiment: &Experiment<'_>, curve: &Curve) -> String {
    let reached = curve
        .iter()
        .find(|sample| experiment.gap(sample) <= MILESTONE);
    let reached = reached.map_or("– | –".into(), |sample| {
        format!("{} | {:.3}", sample.iteration, sample.seconds)
    });
    let last = &curve[curve.len() - 1];
    format!(
        "{reached} | {:.1e} | {:.1}",
        experiment.gap(last),
        1e6 * last.seconds / last.iteration.max(1) as f64
    )
}
