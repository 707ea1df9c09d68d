//! SVG plots.

use std::path::Path;

use plotters::prelude::*;

use super::axis::Axis;
use super::text::printable;
use super::trace::Trace;
use crate::error::Error;

const SIZE: (u32, u32) = (800, 520);

/// About how much of each axis a legend takes.
const LEGEND_SHARE: f64 = 0.3;

/// The pixels of a digit in a label, and about those of the horizontal axis.
const DIGIT_WIDTH: usize = 9;
const AXIS_WIDTH: usize = 660;

/// Colours that stay apart for colour-blind readers (Okabe and Ito).
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

/// Curves with a legend. All labels are plain text.
///
/// ```no_run
/// let halving = (0..30).map(|k| (f64::from(k), 0.5f64.powi(k)));
/// sgn::Plot::new("Bisection", "iteration", "error").curve("halving", halving).save("error.svg")?;
/// # Ok::<(), sgn::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Plot {
    title: String,
    x_label: String,
    y_label: String,
    curves: Vec<(String, Vec<(f64, f64)>)>,
    is_logarithmic: bool,
}

impl Plot {
    /// An empty plot with a logarithmic vertical axis.
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            title: printable(title),
            x_label: printable(x_label),
            y_label: printable(y_label),
            curves: Vec::new(),
            is_logarithmic: true,
        }
    }

    /// An empty plot with a linear vertical axis.
    pub fn linear(title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            is_logarithmic: false,
            ..Self::new(title, x_label, y_label)
        }
    }

    /// Adds a curve. Points that a logarithmic axis cannot show are left out: those not
    /// finite, and those with y ≤ 0.
    pub fn curve(mut self, label: &str, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        let scaled = points
            .into_iter()
            .map(|(x, y)| (x, if self.is_logarithmic { y.log10() } else { y }));
        let shown = scaled
            .filter(|(x, y)| x.abs() < 1e300 && y.abs() < 1e300)
            .collect();
        self.curves.push((printable(label), shown));
        self
    }

    /// Writes the plot as an SVG file.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let mut svg = String::new();
        let saved = self
            .draw(&mut svg)
            .and_then(|()| Ok(std::fs::write(&path, svg)?));
        saved.map_err(|error| Error::File {
            path: path.as_ref().into(),
            problem: format!(
                "cannot write the plot: {error}; check that its folder exists and is writable"
            ),
        })
    }

    /// The least and the greatest of a coordinate, apart enough for an axis.
    fn extent(&self, coordinate: fn(&(f64, f64)) -> f64) -> (f64, f64) {
        let values = || {
            self.curves
                .iter()
                .flat_map(|curve| &curve.1)
                .map(coordinate)
        };
        let (low, high) = (
            values().reduce(f64::min).unwrap_or(0.0),
            values().reduce(f64::max).unwrap_or(0.0),
        );
        let is_point = high - low <= (1e-15 * low.abs()).max(1e-300);
        match is_point {
            true => (low, low + (1e-6 * low.abs()).max(1.0)),
            false => (low, high),
        }
    }

    /// Where the legend covers the fewest points, on axes with these ranges.
    fn emptiest_corner(
        &self,
        (left, right): (f64, f64),
        (low, high): (f64, f64),
    ) -> SeriesLabelPosition {
        let covered = |corner: (f64, f64)| {
            let points = self.curves.iter().flat_map(|curve| &curve.1);
            points
                .filter(|(x, _)| (x - corner.0).abs() <= LEGEND_SHARE * (right - left))
                .filter(|(_, y)| (y - corner.1).abs() <= LEGEND_SHARE * (high - low))
                .count()
        };
        [
            (SeriesLabelPosition::LowerLeft, (left, low)),
            (SeriesLabelPosition::UpperRight, (right, high)),
            (SeriesLabelPosition::UpperLeft, (left, high)),
            (SeriesLabelPosition::LowerRight, (right, low)),
        ]
        .into_iter()
        .min_by_key(|&(_, corner)| covered(corner))
        .map_or(SeriesLabelPosition::LowerLeft, |(position, _)| position)
    }

    fn draw(&self, svg: &mut String) -> Result<(), Box<dyn std::error::Error>> {
        let ((left, right), (low, high)) =
            (self.extent(|point| point.0), self.extent(|point| point.1));
        let (low, high) = if self.is_logarithmic {
            (low.floor(), high.ceil())
        } else {
            (low, high + 0.05 * (high - low))
        };
        let across = Axis::linear(left, right);
        let up = match self.is_logarithmic {
            true => Axis::decades(low, high),
            false => Axis::linear(low, high),
        };
        let area = SVGBackend::with_string(svg, SIZE).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption(&self.title, ("sans-serif", 22))
            .margin(12)
            .margin_right((DIGIT_WIDTH * across.label_length() / 2).max(32) as u32)
            .x_label_area_size(48)
            .y_label_area_size((DIGIT_WIDTH * up.label_length() + 32).max(76) as u32)
            .build_cartesian_2d(across.range(), up.range())?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(("sans-serif", 15))
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .x_labels((AXIS_WIDTH / (DIGIT_WIDTH * (across.label_length() + 2))).min(11))
            .x_label_formatter(&|&x| across.label(x))
            .y_label_formatter(&|&y| up.label(y))
            .draw()?;
        for (k, (label, points)) in self.curves.iter().enumerate() {
            // The first curve is wider, so that it shows under one that covers it.
            let style =
                COLOURS[k % COLOURS.len()].stroke_width(if k == 0 && self.curves.len() > 1 {
                    4
                } else {
                    2
                });
            let placed = points.iter().map(|&(x, y)| (across.place(x), up.place(y)));
            chart
                .draw_series(LineSeries::new(placed, style))?
                .label(label)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        if !self.curves.is_empty() {
            chart
                .configure_series_labels()
                .position(self.emptiest_corner((left, right), (low, high)))
                .label_font(("sans-serif", 15))
                .background_style(WHITE.mix(0.85))
                .border_style(BLACK.mix(0.3))
                .draw()?;
        }
        Ok(area.present()?)
    }
}

impl Trace {
    /// A plot of f, less its lowest value in the run, against the iteration:
    /// `solution.trace.plot("My fit").save("fit.svg")?`.
    pub fn plot(&self, title: &str) -> Plot {
        let lowest = self
            .records()
            .iter()
            .map(|record| record.value)
            .fold(f64::INFINITY, f64::min);
        let points = self
            .records()
            .iter()
            .map(|record| (record.iteration as f64, record.value - lowest));
        Plot::new(title, "iteration", "f − lowest f").curve("f − lowest f", points)
    }
}
