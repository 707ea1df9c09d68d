//! Whole fits of statistical models, against the packages that statisticians use for them.
//!
//! Each side goes from the data and its own start to its own end, with standard errors where the package gives them.
//! sgn's fits have a process to themselves, so that the peak memory is theirs.

use std::env;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use sgn::{Loss, Traced, Tracer};

use crate::models::Model;
use crate::race::Timing;
use crate::report::{self, NOTHING, Ratios};
use crate::{Arguments, Result, memory, python};

pub const GROUP: &str = "models";
pub const NAMES: [&str; 5] = ["probit", "negbin", "beta", "gjr", "gp500"];

/// A fit is repeated up to so many times, while that takes less than so long.
const REPEATS: (usize, Duration) = (7, Duration::from_secs(3));

fn load(name: &str) -> Result<Model> {
    let data = env::var_os("SGN_DATA")
        .map(PathBuf::from)
        .ok_or("the group `models` needs SGN_DATA")?;
    Model::load(name, &data)
}

/// Prints the table of the models that are asked for.
pub fn run(arguments: &Arguments) -> Result<()> {
    let names: Vec<&str> = NAMES
        .into_iter()
        .filter(|name| arguments.wants(GROUP, name))
        .collect();
    if names.is_empty() {
        return Ok(());
    } else if arguments.names.is_empty() && env::var_os("SGN_DATA").is_none() {
        println!("\nThe group `{GROUP}` is left out: it needs SGN_DATA.");
        return Ok(());
    }
    let mut headings = vec!["Model", "Rows", "d", "sgn", "Iterations", "Peak memory"];
    headings.extend(["Package", "Ratio"].iter().filter(|_| arguments.packages));
    report::print_headings("Statistical models", &headings);
    let mut ratios = Ratios::default();
    for name in names {
        let model = load(name)?;
        let output = Command::new(env::current_exe()?)
            .args(["--fit", name])
            .stderr(Stdio::inherit())
            .output()?;
        let text = String::from_utf8(output.stdout)?;
        let [seconds, value, iterations, peak] = text.trim().split('\t').collect::<Vec<_>>()[..]
        else {
            return Err(format!("the fit of {name} failed").into());
        };
        let seconds: f64 = seconds.parse()?;
        let mut cells = vec![
            name.into(),
            model.rows.len().to_string(),
            model.start.len().to_string(),
            report::duration(seconds),
            iterations.into(),
            peak.into(),
        ];
        if arguments.packages {
            let peer = package(name, &model, value)?;
            cells.extend([
                report::peer_cell(&peer),
                ratios.add(name, Some(seconds), peer.seconds),
            ]);
        }
        report::print_row(&cells);
    }
    report::print_summary(&Vec::from_iter(arguments.packages.then_some(ratios)), 6);
    Ok(())
}

/// Fits one model on one thread, and prints the best time, f, the iterations and the peak memory.
pub fn serve(name: &str) -> Result<()> {
    let (model, begun) = (load(name)?, Instant::now());
    let f = |x: &[Tracer]| model.loss(x);
    let timed = || -> Result<_> {
        let clock = Instant::now();
        let fit = sgn::minimize(f, &model.start, model.options().threads(1))?;
        if !fit.converged() {
            return Err(format!("{name}: {}", fit.stop).into());
        } else if !name.starts_with("gp") {
            fit.estimates(f, Loss::NegativeLogLikelihood, Traced)?;
        }
        Ok((clock.elapsed().as_secs_f64(), fit))
    };
    let (mut best, fit) = timed()?;
    let peak =
        memory::peak_bytes().map_or(NOTHING.into(), |bytes| format!("{} MB", bytes / 1_000_000));
    for _ in (1..REPEATS.0).take_while(|_| begun.elapsed() < REPEATS.1) {
        best = best.min(timed()?.0);
    }
    println!("{best}\t{}\t{}\t{peak}", fit.value, fit.iterations);
    Ok(())
}

/// The package's fastest way to `minimum`, or else to wherever it ends.
fn package(name: &str, model: &Model, minimum: &str) -> Result<Timing> {
    let mut file = tempfile::NamedTempFile::new()?;
    for row in &model.rows {
        writeln!(
            file,
            "{}",
            row.iter().map(f64::to_string).collect::<Vec<_>>().join(",")
        )?;
    }
    let arguments = [name.into(), file.path().into(), minimum.into()];
    python::timing(
        "packages.py",
        &arguments,
        "statsmodels arch scikit-learn",
        "--packages",
    )
}
