//! Statistical models on public tables, each as its full negative log-likelihood.

use std::error::Error;
use std::f64::consts::TAU;
use std::path::Path;

use sgn::math::{
    ln_beta, ln_gamma, min, normal_log_cdf, normal_log_density, sigmoid, softplus, symmetric_matrix,
};
use sgn::{Options, Real};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Probit,
    NegativeBinomial,
    Beta,
    Garch,
    GaussianProcess,
}

pub struct Model {
    kind: Kind,
    /// In a regression, y and then the design.
    pub rows: Vec<Vec<f64>>,
    pub start: Vec<f64>,
}

/// The rows of `models/NAME.csv` in the folder of `data`.
pub fn table(data: &Path, name: &str) -> Result<Vec<Vec<f64>>, Box<dyn Error>> {
    let path = data.join(format!("models/{name}.csv"));
    let text =
        std::fs::read_to_string(&path).map_err(|error| format!("{}: {error}", path.display()))?;
    Ok(text
        .lines()
        .map(|line| line.split(',').map(str::parse).collect())
        .collect::<Result<_, _>>()?)
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

impl Model {
    /// `probit`, `negbin`, `beta`, `gjr`, or `gp` and a number of points.
    pub fn load(name: &str, data: &Path) -> Result<Self, Box<dyn Error>> {
        let (kind, rows, start) = match name {
            "probit" => (Kind::Probit, table(data, "fair")?, vec![0.0; 9]),
            "negbin" => (
                Kind::NegativeBinomial,
                table(data, "randhie")?,
                [&[0.0; 10][..], &[1.0]].concat(),
            ),
            "beta" => (Kind::Beta, table(data, "star98")?, vec![0.0; 22]),
            "gjr" => (
                Kind::Garch,
                table(data, "sp500")?,
                vec![0.0, 0.05, 0.05, 0.1, 0.85],
            ),
            _ => {
                let rows = series(table(data, "co2")?, name.trim_start_matches("gp").parse()?);
                (
                    Kind::GaussianProcess,
                    rows,
                    [4.0, 0.3, 0.25].map(f64::ln).into(),
                )
            }
        };
        Ok(Self { kind, rows, start })
    }

    pub fn options(&self) -> Options {
        match self.kind {
            Kind::Garch => Options::default().bounds(&[-1.0, 0.0, 0.0, 0.0, 0.0], &[1.0; 5]),
            _ => Options::default(),
        }
    }

    pub fn loss<D: Real>(&self, x: &[D]) -> D {
        let rows = self.rows.iter();
        match self.kind {
            Kind::Probit => rows.map(|row| probit(x, row)).sum(),
            Kind::NegativeBinomial => {
                let (size, shift) = (x[10].recip(), x[10].ln());
                let counts: D = rows
                    .map(|row| negative_binomial(size, score(x, row) + shift, row[0]))
                    .sum();
                counts + ln_gamma(size) * self.rows.len() as f64
            }
            Kind::Beta => rows.map(|row| beta(x, row)).sum(),
            Kind::Garch => gjr_garch(x, &self.rows),
            Kind::GaussianProcess => gaussian_process(x, &self.rows),
        }
    }
}

/// The first `count` points (t, y), less the mean of y.
fn series(mut rows: Vec<Vec<f64>>, count: usize) -> Vec<Vec<f64>> {
    rows.truncate(count);
    let level = mean(rows.iter().map(|row| row[1]));
    rows.iter_mut().for_each(|row| row[1] -= level);
    rows
}

fn score<D: Real>(w: &[D], row: &[f64]) -> D {
    w.iter().zip(&row[1..]).map(|(&w, &a)| w * a).sum()
}

fn probit<D: Real>(w: &[D], row: &[f64]) -> D {
    -normal_log_cdf(score(w, row) * if row[0] > 0.0 { 1.0 } else { -1.0 })
}

/// Less ln Γ(size), which all counts share.
fn negative_binomial<D: Real>(size: D, log_odds: D, y: f64) -> D {
    (size + y) * softplus(log_odds) - log_odds * y - ln_gamma(size + y) + ln_gamma(y + 1.0)
}

fn beta<D: Real>(w: &[D], row: &[f64]) -> D {
    let (mean, precision) = (sigmoid(score(w, row)), w[21].exp());
    let (a, b) = (mean * precision, (-mean + 1.0) * precision);
    ln_beta(a, b) - (a - 1.0) * row[0].ln() - (b - 1.0) * (-row[0]).ln_1p()
}

/// The variables are the mean, ω, α, γ and β.
fn gjr_garch<D: Real>(p: &[D], rows: &[Vec<f64>]) -> D {
    let returns = || rows.iter().map(|row| row[0]);
    let spread = mean(returns().map(|y| y * y)) - mean(returns()).powi(2);
    let (mut variance, mut sum) = (p[1] + (p[2] + p[3] * 0.5 + p[4]) * spread, D::zero());
    for y in returns() {
        let shock = -p[0] + y;
        sum += (variance.ln() + shock * shock / variance + TAU.ln()) * 0.5;
        variance =
            p[1] + p[2] * shock * shock + p[3] * min(shock, D::zero()).powi(2) + p[4] * variance;
    }
    sum
}

/// The variables are the logarithms of the signal's variance, the length scale and the noise's variance.
fn gaussian_process<D: Real>(p: &[D], rows: &[Vec<f64>]) -> D {
    let (signal, rate, noise) = (p[0].exp(), (p[1] * -2.0).exp() * -0.5, p[2].exp());
    let covariance = symmetric_matrix(rows.len(), |i, j| match i == j {
        true => signal + noise,
        false => signal * (rate * (rows[i][0] - rows[j][0]).powi(2)).exp(),
    });
    let values: Vec<D> = rows.iter().map(|row| row[1].into()).collect();
    -normal_log_density(&values, &covariance)
}
