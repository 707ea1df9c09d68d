//! The NIST Statistical Reference Datasets for nonlinear regression, as sums of squares.

use std::f64::consts::{PI, TAU};
use std::fs;
use std::path::Path;

use sgn::Real;

/// The formulas, each named after the first data set that uses it.
#[derive(Clone, Copy, Debug)]
enum Model {
    Bennett5,
    BoxBod,
    Chwirut,
    DanWood,
    Eckerle4,
    Enso,
    Gauss,
    Hahn1,
    Kirby2,
    Lanczos,
    Mgh09,
    Mgh10,
    Mgh17,
    Misra1b,
    Misra1c,
    Misra1d,
    Nelson,
    Rat42,
    Rat43,
    Roszman1,
}

const FILES: [(&str, Model); 27] = [
    ("Bennett5", Model::Bennett5),
    ("BoxBOD", Model::BoxBod),
    ("Chwirut1", Model::Chwirut),
    ("Chwirut2", Model::Chwirut),
    ("DanWood", Model::DanWood),
    ("Eckerle4", Model::Eckerle4),
    ("ENSO", Model::Enso),
    ("Gauss1", Model::Gauss),
    ("Gauss2", Model::Gauss),
    ("Gauss3", Model::Gauss),
    ("Hahn1", Model::Hahn1),
    ("Kirby2", Model::Kirby2),
    ("Lanczos1", Model::Lanczos),
    ("Lanczos2", Model::Lanczos),
    ("Lanczos3", Model::Lanczos),
    ("MGH09", Model::Mgh09),
    ("MGH10", Model::Mgh10),
    ("MGH17", Model::Mgh17),
    ("Misra1a", Model::BoxBod),
    ("Misra1b", Model::Misra1b),
    ("Misra1c", Model::Misra1c),
    ("Misra1d", Model::Misra1d),
    ("Nelson", Model::Nelson),
    ("Rat42", Model::Rat42),
    ("Rat43", Model::Rat43),
    ("Roszman1", Model::Roszman1),
    ("Thurber", Model::Hahn1),
];

impl Model {
    fn predict<D: Real>(self, b: &[D], predictors: &[f64]) -> D {
        let x = predictors[0];
        let one = D::from(1.0);
        match self {
            Self::Bennett5 => b[0] * (b[1] + x).powd(-b[2].recip()),
            Self::BoxBod => b[0] * (one - (-b[1] * x).exp()),
            Self::Chwirut => (-b[0] * x).exp() / (b[1] + b[2] * x),
            Self::DanWood => b[0] * D::from(x).powd(b[1]),
            Self::Eckerle4 => b[0] / b[1] * (((b[2] - x) / b[1]).powi(2) * -0.5).exp(),
            Self::Enso => {
                let cycle = |period: D, cosine: D, sine: D| {
                    let angle = D::from(TAU * x) / period;
                    cosine * angle.cos() + sine * angle.sin()
                };
                b[0] + cycle(D::from(12.0), b[1], b[2])
                    + cycle(b[3], b[4], b[5])
                    + cycle(b[6], b[7], b[8])
            }
            Self::Gauss => {
                let peak = |p: &[D]| p[0] * (-(p[1] - x).powi(2) / p[2].powi(2)).exp();
                b[0] * (-b[1] * x).exp() + peak(&b[2..5]) + peak(&b[5..8])
            }
            Self::Hahn1 => {
                (b[0] + b[1] * x + b[2] * x.powi(2) + b[3] * x.powi(3))
                    / (one + b[4] * x + b[5] * x.powi(2) + b[6] * x.powi(3))
            }
            Self::Kirby2 => {
                (b[0] + b[1] * x + b[2] * x.powi(2)) / (one + b[3] * x + b[4] * x.powi(2))
            }
            Self::Lanczos => b.chunks(2).map(|p| p[0] * (-p[1] * x).exp()).sum(),
            Self::Mgh09 => b[0] * (b[1] * x + x * x) / (b[2] * x + b[3] + x * x),
            Self::Mgh10 => b[0] * (b[1] / (b[2] + x)).exp(),
            Self::Mgh17 => b[0] + b[1] * (-b[3] * x).exp() + b[2] * (-b[4] * x).exp(),
            Self::Misra1b => b[0] * (one - (one + b[1] * x / 2.0).powi(-2)),
            Self::Misra1c => b[0] * (one - (one + b[1] * 2.0 * x).powf(-0.5)),
            Self::Misra1d => b[0] * b[1] * x / (one + b[1] * x),
            Self::Nelson => b[0] - b[1] * x * (-b[2] * predictors[1]).exp(),
            Self::Rat42 => b[0] / (one + (b[1] - b[2] * x).exp()),
            Self::Rat43 => b[0] / (one + (b[1] - b[2] * x).exp()).powd(b[3].recip()),
            Self::Roszman1 => b[0] - b[1] * x - (b[2] / (-b[3] + x)).atan() / PI,
        }
    }
}

/// One data set from one of its two starts.
#[derive(Clone, Debug)]
pub struct Case {
    /// The data set and the number of the start, as in `Misra1a/2`.
    pub name: String,
    /// The starting parameters.
    pub start: Vec<f64>,
    /// The certified parameters.
    pub certified: Vec<f64>,
    /// The certified residual sum of squares.
    pub certified_value: f64,
    model: Model,
    observations: Vec<Vec<f64>>,
}

impl Case {
    /// The residual sum of squares at the parameters `b`.
    pub fn value<D: Real>(&self, b: &[D]) -> D {
        let residual = |row: &Vec<f64>| self.model.predict(b, &row[1..]) - row[0];
        self.observations
            .iter()
            .map(|row| residual(row).powi(2))
            .sum()
    }
}

/// The 54 cases, read from `data/nist`.
pub fn cases(data: &Path) -> Vec<Case> {
    FILES
        .iter()
        .flat_map(|&(name, model)| both_starts(data, name, model))
        .collect()
}

/// The rows of one data set: the response, then the predictors.
pub fn observations(data: &Path, name: &str) -> Vec<Vec<f64>> {
    let text = read(data, name);
    // "Data:" also opens a paragraph of the description; the last one heads the table.
    let (_, table) = text.rsplit_once("Data:").expect("a table of data");
    table
        .lines()
        .skip(1)
        .map(numbers)
        .filter(|row| !row.is_empty())
        .collect()
}

fn both_starts(data: &Path, name: &str, model: Model) -> [Case; 2] {
    let text = read(data, name);
    // Each is `b1 = start 1, start 2, certified value, standard deviation`.
    let parameters: Vec<Vec<f64>> = text
        .lines()
        .filter_map(|line| line.split_once('='))
        .filter(|(left, _)| matches!(left.trim().as_bytes(), [b'b', b'1'..=b'9']))
        .map(|(_, right)| numbers(right))
        .collect();
    let column = |c: usize| parameters.iter().map(|row| row[c]).collect();
    let sum_of_squares = text
        .lines()
        .find_map(|line| line.strip_prefix("Residual Sum of Squares:"))
        .expect("a certified sum of squares");
    let mut observations = observations(data, name);
    if let Model::Nelson = model {
        // This model predicts ln y.
        for row in &mut observations {
            row[0] = row[0].ln();
        }
    }
    [0, 1].map(|start| Case {
        name: format!("{name}/{}", start + 1),
        start: column(start),
        certified: column(2),
        certified_value: numbers(sum_of_squares)[0],
        model,
        observations: observations.clone(),
    })
}

fn read(data: &Path, name: &str) -> String {
    let path = data.join("nist").join(format!("{name}.dat"));
    fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

fn numbers(line: &str) -> Vec<f64> {
    line.split_whitespace()
        .map(|word| word.parse().expect("a number"))
        .collect()
}
