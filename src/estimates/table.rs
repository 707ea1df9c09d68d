//! Prints the estimates of a fit.

use std::fmt;

use unicode_width::UnicodeWidthStr;

use super::status::Status;
use super::summary::Estimates;
use crate::engine::Engine;

/// The digits of a standard error, to whose last place its row is rounded; and of an estimate alone.
const DIGITS: [i32; 2] = [3, 6];

/// So many digits tell any two `f64` apart.
const MOST_DIGITS: i32 = 17;

/// `number`, rounded to the place of the last of so many `digits` of `scale`, if it has that place.
fn rounded(number: f64, scale: f64, digits: i32) -> String {
    let exponent = |x: f64| x.is_normal().then(|| x.abs().log10().floor() as i32);
    let own = exponent(number);
    let last = match (exponent(scale), own) {
        (Some(scale), Some(own)) => (scale + 1 - digits).max(own + 1 - MOST_DIGITS),
        (Some(scale), None) => scale + 1 - digits,
        (None, own) => own.map_or(1 - digits, |own| own + 1 - MOST_DIGITS),
    };
    if (-9..=4).contains(&last) {
        format!("{number:.*}", (-last).max(0) as usize)
    } else {
        format!(
            "{number:.*e}",
            own.map_or(0, |own| own - last).max(0) as usize
        )
    }
}

impl<E: Engine> fmt::Display for Estimates<'_, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = (1e8 * self.level).round() / 1e6;
        let heading = match self.sandwich {
            Some(_) => "robust error",
            None => "std. error",
        };
        let mut rows =
            vec![["", "estimate", heading, &format!("{percent}% from"), "to"].map(String::from)];
        let quantile = self.quantile();
        for (i, (name, &x)) in self.names.iter().zip(&self.fit.x).enumerate() {
            let [estimate, error, lower, upper] = match self.standard_error(i) {
                Some(error) => [x, error, x - quantile * error, x + quantile * error]
                    .map(|number| rounded(number, error, DIGITS[0])),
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
        let widths: [usize; 5] =
            std::array::from_fn(|k| rows.iter().map(|row| row[k].width()).max().unwrap_or(0));
        let line = |row: &[String; 5]| {
            let cells = (1..5).map(|k| format!("  {:>1$}", row[k], widths[k]));
            let padding = " ".repeat(widths[0] - row[0].width());
            (row[0].clone() + &padding + &cells.collect::<String>())
                .trim_end()
                .to_owned()
        };
        f.write_str(&rows.iter().map(line).collect::<Vec<_>>().join("\n"))
    }
}
