//! Runs `benches/sklearn.py` on a logistic problem.

use std::io::{BufWriter, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::Result;
use crate::logistic::Logistic;
use crate::race::Timing;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/sklearn.py");

/// The time of scikit-learn's fastest solver to `target`.
pub fn fastest(problem: &Logistic, target: f64, limit: Duration) -> Result<Timing> {
    let file = tempfile::NamedTempFile::new()?;
    let mut out = BufWriter::new(&file);
    for (row, sign) in problem.rows() {
        write!(out, "{sign}")?;
        row.entries()
            .try_for_each(|(j, a)| write!(out, " {j}:{a}"))?;
        writeln!(out)?;
    }
    out.flush()?;

    let numbers = [
        problem.features as f64,
        problem.lambda,
        target,
        limit.as_secs_f64(),
    ];
    let output = Command::new("python3")
        .arg(SCRIPT)
        .arg(file.path())
        .args(numbers.map(|number| number.to_string()))
        .stderr(Stdio::inherit())
        .output()
        .map_err(|error| {
            format!("cannot start python3 ({error}); install it, or drop --sklearn")
        })?;
    if !output.status.success() {
        return Err("sklearn.py failed; try `pip install scikit-learn`, or drop --sklearn".into());
    }
    // One line for each solver that arrived, the fastest first.
    let text = String::from_utf8(output.stdout)?;
    Ok(
        match text.lines().next().and_then(|line| line.split_once('\t')) {
            Some((seconds, method)) => Timing {
                seconds: Some(seconds.parse()?),
                detail: method.into(),
            },
            None => Timing::default(),
        },
    )
}
