//! Fits logistic regression to a LIBSVM file, or to generated data.

#[path = "common/flags.rs"]
mod flags;
#[allow(dead_code)]
#[path = "common/logistic.rs"]
mod logistic;

use std::error::Error;
use std::io::Write;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use clap::Parser;
use sgn::{Direct, Solver, Stop};

use flags::{EngineKind, Flags};
use logistic::Logistic;

/// Minimizes (1/n) Σ ln(1 + exp(−y a·w)) + (λ/2)‖w‖².
///
/// Ctrl-C stops after the current iteration, and still reports and saves; a second one
/// quits at once. The exit code is 0 if the fit converged, 3 if it ended otherwise, and
/// 1 or 2 on an error.
#[derive(Parser)]
struct Arguments {
    /// A LIBSVM file with two classes [default: generated data]
    file: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
    /// Use the penalty λ‖w‖₁, which puts many weights at exactly 0
    #[arg(long)]
    l1: bool,
    /// The threads to use; 0 for all
    #[arg(long, default_value_t = 0)]
    threads: usize,
    /// Write a convergence plot to this SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
    /// Write the trace to this CSV file
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Write the weights to this file, one to a line
    #[arg(long, value_name = "FILE")]
    weights: Option<PathBuf>,
}

static INTERRUPTED: OnceLock<Instant> = OnceLock::new();

fn main() -> ExitCode {
    run(&Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error}");
        ExitCode::FAILURE
    })
}

fn run(arguments: &Arguments) -> Result<ExitCode, Box<dyn Error>> {
    check_outputs(arguments)?;
    let (name, mut problem) = match &arguments.file {
        Some(path) => (
            path.display().to_string(),
            Logistic::from_dataset(&sgn::libsvm::read(path)?)?,
        ),
        None => (
            "generated".to_owned(),
            Logistic::generate(20_000, 200, 20, 1),
        ),
    };
    if problem.features == 0 {
        return Err(format!(
            "{name}: no row has an `index:value` entry, so there is nothing to fit"
        )
        .into());
    }
    problem.lambda = arguments.flags.lambda.unwrap_or(problem.lambda);
    let interrupted = Arc::new(AtomicBool::new(false));
    let options = arguments
        .flags
        .options()
        .threads(arguments.threads)
        .stop_flag(interrupted.clone());
    ctrlc::set_handler(move || {
        interrupted.store(true, Ordering::Relaxed);
        // One request can arrive twice: for the process, and for its group.
        if INTERRUPTED.get_or_init(Instant::now).elapsed().as_millis() > 200 {
            std::process::exit(130);
        }
    })?;

    let start = vec![0.0; problem.features];
    let clock = Instant::now();
    let solver = match arguments.flags.engine {
        EngineKind::Traced if arguments.l1 => {
            Solver::new(|w| problem.lasso_loss(w), start, options)?
        }
        EngineKind::Direct if arguments.l1 => {
            return Err(
                "--l1 needs the engine `traced`, which finds the kinks; drop --engine".into(),
            );
        }
        EngineKind::Traced => Solver::new(|w| problem.loss(w), start, options)?,
        EngineKind::Direct => Solver::parallel(|w| problem.loss(w), start, options.engine(Direct))?,
    };
    let resumed = solver.iterations();
    let solution = solver.run();
    let time = clock.elapsed();

    // The files come first, so that a closed pipe cannot lose them.
    if let Some(path) = &arguments.weights {
        let lines: String = solution
            .x
            .iter()
            .map(|weight| format!("{weight:e}\n"))
            .collect();
        std::fs::write(path, lines).map_err(about(path))?;
    }
    if let Some(path) = &arguments.trace {
        std::fs::File::create(path)
            .and_then(|file| solution.trace.write_csv(file))
            .map_err(about(path))?;
    }
    if let Some(path) = &arguments.plot {
        solution
            .trace
            .plot(&format!("Logistic regression: {name}"))
            .save(path)?;
    }
    let out = &mut std::io::stdout();
    writeln!(
        out,
        "data        {name}: {} rows, {} features, λ = {:.3e}",
        problem.total_rows, problem.features, problem.lambda
    )?;
    if resumed > 0 {
        writeln!(out, "resumed     at iteration {resumed}")?;
    }
    writeln!(
        out,
        "f           {:.11e}\nstop        {}\niterations  {}",
        solution.value, solution.stop, solution.iterations
    )?;
    writeln!(
        out,
        "time        {time:.1?}\naccuracy    {:.2}% of the training rows",
        100.0 * problem.accuracy(&solution.x)
    )?;
    if arguments.l1 {
        let used = solution.x.iter().filter(|&&weight| weight != 0.0).count();
        writeln!(out, "weights     {used} of {} are not 0", problem.features)?;
    }
    match solution.stop {
        Stop::Failed(error) => Err(error.into()),
        stop => Ok(ExitCode::from(if stop.converged() { 0 } else { 3 })),
    }
}

fn about(path: &Path) -> impl Fn(std::io::Error) -> String {
    move |error| format!("cannot write {}: {error}", path.display())
}

/// Refuses, before the work, an output that could not be written or would destroy another file.
fn check_outputs(arguments: &Arguments) -> Result<(), String> {
    let resolve = |path: &Path| {
        let folder = path
            .parent()
            .filter(|folder| *folder != Path::new(""))
            .unwrap_or(Path::new("."));
        path.canonicalize().or_else(|_| {
            Ok(folder
                .canonicalize()?
                .join(path.file_name().unwrap_or_default()))
        })
    };
    let inputs = [&arguments.file, &arguments.flags.checkpoint];
    let mut taken: Vec<PathBuf> = inputs
        .into_iter()
        .flatten()
        .filter_map(|path| resolve(path).ok())
        .collect();
    for path in [&arguments.plot, &arguments.trace, &arguments.weights]
        .into_iter()
        .flatten()
    {
        let resolved = resolve(path).map_err(about(path))?;
        if taken.contains(&resolved) || resolved.is_dir() {
            return Err(format!(
                "{} is a folder or is named twice; give each output a file of its own",
                path.display()
            ));
        }
        taken.push(resolved);
    }
    Ok(())
}
