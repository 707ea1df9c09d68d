//! Runs the scripts that time peers from PyPI.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::Result;
use crate::race::Timing;

/// The fields of each line that `script` prints. An error names the
/// `package` that it needs, and the `flag` that asked for it.
pub fn rows(
    script: &str,
    arguments: &[OsString],
    package: &str,
    flag: &str,
) -> Result<Vec<Vec<String>>> {
    let output = Command::new("python3")
        .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join(script))
        .args(arguments)
        .stderr(Stdio::inherit())
        .output()
        .map_err(|error| format!("cannot start python3 ({error}); install it, or drop {flag}"))?;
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
