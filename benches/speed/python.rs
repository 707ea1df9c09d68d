//! Runs the scripts that time peers from PyPI.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::Result;
use crate::race::Timing;

/// Starts a `script` with this `input`. An error names the `flag` that asked for it.
pub fn start(script: &str, arguments: &[OsString], flag: &str, input: Stdio) -> Result<Child> {
    let child = Command::new("python3")
        .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join(script))
        .args(arguments)
        .stdin(input)
        .stdout(Stdio::piped())
        .spawn();
    Ok(child
        .map_err(|error| format!("cannot start python3 ({error}); install it, or drop {flag}"))?)
}

/// Numbers with commas between them.
pub fn list(numbers: &[f64]) -> String {
    Vec::from_iter(numbers.iter().map(|number| format!("{number:e}"))).join(",")
}

/// The fields of each line that `script` prints. An error names the
/// `package` that it needs, and the `flag` that asked for it.
pub fn rows(
    script: &str,
    arguments: &[OsString],
    package: &str,
    flag: &str,
) -> Result<Vec<Vec<String>>> {
    let output = start(script, arguments, flag, Stdio::null())?.wait_with_output()?;
    if !output.status.success() {
        return Err(format!("{script} failed; try `pip install {package}`, or drop {flag}").into());
    }
    let text = String::from_utf8(output.stdout)?;
    Ok(text
        .lines()
        .map(|line| line.split('\t').map(String::from).collect())
        .collect())
}

/// The first of those, if it prints any.
pub fn first_row(
    script: &str,
    arguments: &[OsString],
    package: &str,
    flag: &str,
) -> Result<Option<Vec<String>>> {
    Ok(rows(script, arguments, package, flag)?.into_iter().next())
}

/// The same, for a script whose rows are a time and a method.
pub fn timing(script: &str, arguments: &[OsString], package: &str, flag: &str) -> Result<Timing> {
    match first_row(script, arguments, package, flag)?.as_deref() {
        None => Ok(Timing::default()),
        Some([seconds, method]) => Ok(Timing {
            seconds: Some(seconds.parse()?),
            detail: method.clone(),
            minimum: None,
        }),
        Some(row) => Err(format!("{script} printed {row:?}").into()),
    }
}
