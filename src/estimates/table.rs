//! Prints the estimates of a fit.

use std::fmt;

use super::covariance::Status;
use super::summary::Estimates;
use crate::engine::Engine;

/// The digits of a standard error, to whose last place its row is rounded; and of an estimate alone.
const DIGITS: [i32; 2] = [3, 6];

/// `number`, rounded to the place of the last of so many `digits` of `scale`.
fn rounded(number: f64, scale: f64, digits: i32) -> String {
    let exponent = |x: f64| {
        if x.is_normal() {
            x.abs().log10().floor() as i32
        } else {
            0
        }
    };
    let last = exponent(scale) + 1 - digits;
    if (-9..=4).contains(&last) {
        format!("{number:.*}", (-last).max(0) as usize)
    } else {
        format!(
            "{number:.*e}",
            (exponent(number) - last).clamp(0, 15) as usize
        )
    }
}

impl<E: Engine> fmt::Display for Estimates<'_, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = (1e8 * self.level).round() / 1e6;
        let mut rows = vec![
            [
                "",
                "estimate",
                "std. error",
                &format!("{percent}% from"),
                "to",
            ]
            .map(String::from),
        ];
        let quantile = self.quantile();
        for (i, (name, &x)) in self.names.iter().zip(&self.fit.x).enumerate() {
            let [estimate, error, lower, upper] = match self.standard_error(i) {
                Some(error) => [x, error, x - quantile * error, x + quantile * error]
                    .map(|number| rounded(number, error.max(1e-12 * x.abs()), DIGITS[0])),
                None => {
                    let reason = match self.status()[i] {
                        Status::Fixed => "fixed",
                        Status::AtBound => "at a bound",
                        Status::Constrained => "constrained",
                        Status::RunsOff => "runs off",
                        Status::Undetermined | Status::Estimated => "undetermined",
                    };
                    [
                        rounded(x, x, DIGITS[1]),
                        reason.into(),
                        String::new(),
                        String::new(),
                    ]
                }
            };
            rows.push([name.clone(), estimate, error, lower, upper]);
        }
        let widths: [usize; 5] = std::array::from_fn(|k| {
            rows.iter()
                .map(|row| row[k].chars().count())
                .max()
                .unwrap_or(0)
        });
        let line = |row: &[String; 5]| {
            let cells = (1..5).map(|k| format!("  {:>1$}", row[k], widths[k]));
            (format!("{:<1$}", row[0], widths[0]) + &cells.collect::<String>())
                .trim_end()
                .to_owned()
        };
        f.write_str(&rows.iter().map(line).collect::<Vec<_>>().join("\n"))
    }
}
