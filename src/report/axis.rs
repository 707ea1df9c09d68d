//! An axis of a plot, with labels that differ in any units and at any distance from 0.

use std::ops::Range;

/// A label is rounded to so many places below the leading digit of the axis's span.
const PLACES: i32 = 2;

/// Numbers whose leading digit is in these places are written without an exponent.
const PLAIN: Range<i32> = -5..16;

/// The plotting library puts its ticks well only on numbers of ordinary size. So it is given
/// (x − `origin`)/10^`exponent`, and round numbers of that kind are round in x too.
pub(super) struct Axis {
    ends: [f64; 2],
    origin: f64,
    exponent: i32,
    is_logarithmic: bool,
}

fn leading_place(x: f64) -> i32 {
    x.abs().log10().floor() as i32
}

impl Axis {
    pub(super) fn linear(low: f64, high: f64) -> Self {
        let exponent = leading_place(high - low);
        let round = 10f64.powi(exponent + 1);
        Self {
            ends: [low, high],
            origin: (low / round).trunc() * round,
            exponent,
            is_logarithmic: false,
        }
    }

    /// An axis of logarithms, with a label at each whole one.
    pub(super) fn decades(low: f64, high: f64) -> Self {
        Self {
            ends: [low, high],
            origin: 0.0,
            exponent: 0,
            is_logarithmic: true,
        }
    }

    /// Where `x` is drawn.
    pub(super) fn place(&self, x: f64) -> f64 {
        (x - self.origin) / 10f64.powi(self.exponent)
    }

    pub(super) fn range(&self) -> Range<f64> {
        self.place(self.ends[0])..self.place(self.ends[1])
    }

    /// The label of a tick at this `place`.
    pub(super) fn label(&self, place: f64) -> String {
        if self.is_logarithmic {
            return match (place - place.round()).abs() < 1e-9 {
                true => format!("1e{}", place.round() as i32),
                false => String::new(),
            };
        }
        let (x, last) = (
            self.origin + place * 10f64.powi(self.exponent),
            self.exponent - PLACES,
        );
        if x.abs() < 10f64.powi(last) {
            return "0".into();
        }
        let digits = (leading_place(x) - last).max(0) as usize;
        let rounded: f64 = format!("{x:.digits$e}").parse().unwrap_or(x);
        match PLAIN.contains(&leading_place(self.ends[0].abs().max(self.ends[1].abs()))) {
            true => rounded.to_string(),
            false => format!("{rounded:e}"),
        }
    }

    /// About the characters of the longest label.
    pub(super) fn label_length(&self) -> usize {
        let Range { start, end } = self.range();
        let length = |place: f64| self.label(place).len();
        length(start.floor() + 0.1).max(length(end.floor() + 0.1))
    }
}
