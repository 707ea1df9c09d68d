//! Whole fits of statistical models, against the packages that statisticians use for them.
//!
//! Each side goes from the data and its own start to its own end, with standard errors where the package gives them.
//! sgn's fits have a process to themselves, so that the peak memory is theirs.

use std::env;
use std::io::{BufWriter, Write};
use std::process::{Command, Stdio};

use sgn::{Loss, Options, Traced, Tracer};

use crate::models::Model;
use crate::race::{Timing, best_time};
use crate::report::{self, NOTHING, Ratios};
use crate::simulated::Simulation;
use crate::{Arguments, Result, catalog, memory, python};

/// The models on public tables, and those on simulated ones.
pub const GROUPS: [(&str, &[&str]); 2] = [
    ("models", &["probit", "negbin", "beta", "gjr", "gp500"]),
    (
        "large",
        &[
            "hmm-2e4",
            "events-1e5",
            "events-1e6",
            "events-1e7",
            "rows-1e5",
            "rows-1e6",
            "rows-1e7",
        ],
    ),
];

enum Likelihood {
    Public(Model),
    Simulated(Simulation),
}

impl Likelihood {
    fn load(name: &str) -> Result<Self> {
        if let Some(simulation) = Simulation::new(name) {
            return Ok(Self::Simulated(simulation));
        }
        let data = catalog::data_dir().ok_or("the group `models` needs SGN_DATA")?;
        Model::load(name, &data).map(Self::Public)
    }

    fn rows(&self) -> Box<dyn ExactSizeIterator<Item = &[f64]> + '_> {
        match self {
            Self::Public(model) => Box::new(model.rows.iter().map(Vec::as_slice)),
            Self::Simulated(model) => Box::new(model.table.chunks(model.columns)),
        }
    }

    fn start(&self) -> (&[f64], Options) {
        match self {
            Self::Public(model) => (&model.start, model.options()),
            Self::Simulated(model) => (&model.start, Options::default()),
        }
    }

    fn loss(&self, x: &[Tracer]) -> Tracer {
        match self {
            Self::Public(model) => model.loss(x),
            Self::Simulated(model) => model.loss(x),
        }
    }
}

/// Prints the table of the models that are asked for.
pub fn run(arguments: &Arguments) -> Result<()> {
    let [mut names, simulated] = GROUPS.map(|(group, names)| -> Vec<&str> {
        names
            .iter()
            .copied()
            .filter(|name| arguments.wants(group, name))
            .collect()
    });
    if catalog::data_for(GROUPS[0].0, &names, arguments)?.is_none() {
        names.clear();
    }
    names.extend(simulated);
    if names.is_empty() {
        return Ok(());
    }
    let mut headings = vec!["Model", "Rows", "d", "sgn", "Iterations", "Peak memory"];
    headings.extend(["Package", "Ratio"].iter().filter(|_| arguments.packages));
    report::print_headings("Statistical models", &headings);
    let mut ratios = Ratios::default();
    for name in names {
        let output = Command::new(env::current_exe()?)
            .args(["--fit", name])
            .stderr(Stdio::inherit())
            .output()?;
        let text = String::from_utf8(output.stdout)?;
        let [seconds, value, iterations, peak] = text.trim().split('\t').collect::<Vec<_>>()[..]
        else {
            return Err(format!("the fit of {name} failed").into());
        };
        let (model, seconds): (_, f64) = (Likelihood::load(name)?, seconds.parse()?);
        let mut cells = vec![
            name.into(),
            model.rows().len().to_string(),
            model.start().0.len().to_string(),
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
    let (model, mut peak) = (Likelihood::load(name)?, None);
    let f = |x: &[Tracer]| model.loss(x);
    let (best, fit) = best_time(|| -> Result<_> {
        let (start, options) = model.start();
        let fit = sgn::minimize(f, start, options.threads(1))?;
        if !fit.converged() {
            return Err(format!("{name}: {}", fit.stop).into());
        } else if !name.starts_with("gp") && !name.starts_with("hmm") {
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
fn package(name: &str, model: &Likelihood, minimum: &str) -> Result<Timing> {
    let (file, mut columns) = (tempfile::NamedTempFile::new()?, 0);
    let mut writer = BufWriter::new(file.as_file());
    for row in model.rows() {
        columns = row.len();
        row.iter()
            .try_for_each(|number| writer.write_all(&number.to_le_bytes()))?;
    }
    writer.flush()?;
    let start: Vec<String> = model.start().0.iter().map(f64::to_string).collect();
    let (columns, start) = (columns.to_string(), start.join(","));
    let arguments = [
        name.into(),
        file.path().into(),
        columns.into(),
        start.into(),
        minimum.into(),
    ];
    python::timing(
        "packages.py",
        &arguments,
        "statsmodels arch scikit-learn iminuit hmmlearn",
        "--packages",
    )
}
