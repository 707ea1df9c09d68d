//! Whole fits of statistical models, against the packages that statisticians use for them.
//!
//! Each side goes from the data and its own start to its own end, with standard errors where the package gives them.
//! sgn's fits have a process to themselves, so that the peak memory is theirs.

use std::env;
use std::io::Write;

use std::process::{Command, Stdio};

use sgn::{Loss, Traced, Tracer};

use crate::models::Model;
use crate::race::{Timing, best_time};
use crate::report::{self, NOTHING, Ratios};
use crate::{Arguments, Result, catalog, memory, python};

pub const GROUP: &str = "models";
pub const NAMES: [&str; 5] = ["probit", "negbin", "beta", "gjr", "gp500"];

fn load(name: &str) -> Result<Model> {
    let data = catalog::data_dir().ok_or("the group `models` needs SGN_DATA")?;
    Model::load(name, &data)
}

/// Prints the table of the models that are asked for.
pub fn run(arguments: &Arguments) -> Result<()> {
    let names: Vec<&str> = NAMES
        .into_iter()
        .filter(|name| arguments.wants(GROUP, name))
        .collect();
    if catalog::data_for(GROUP, &names, arguments)?.is_none() {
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
    let (model, mut peak) = (load(name)?, None);
    let f = |x: &[Tracer]| model.loss(x);
    let (best, fit) = best_time(|| -> Result<_> {
        let fit = sgn::minimize(f, &model.start, model.options().threads(1))?;
        if !fit.converged() {
            return Err(format!("{name}: {}", fit.stop).into());
        } else if !name.starts_with("gp") {
            fit.estimates(f, Loss::NegativeLogLikelihood, Traced)?;
        }
        peak = peak.or_else(memory::peak_bytes);
        Ok(fit)
    })?;
    let peak = peak.map_or(NOTHING.into(), |bytes| format!("{} MB", bytes / 1_000_000));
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
