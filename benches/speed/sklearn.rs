//! Runs `benches/sklearn.py` on a logistic problem.

use std::io::{BufWriter, Write};
use std::time::Duration;

use crate::logistic::Logistic;
use crate::race::Timing;
use crate::{Result, python};

/// The time of scikit-learn's fastest solver to `target`.
pub fn fastest(problem: &Logistic, is_lasso: bool, target: f64, limit: Duration) -> Result<Timing> {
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
    let mut arguments = vec![file.path().into()];
    arguments.extend(numbers.map(|number| number.to_string().into()));
    arguments.extend(is_lasso.then(|| "l1".into()));
    python::timing("sklearn.py", &arguments, "scikit-learn", "--sklearn")
}
