//! The problems of Moré, Garbow and Hillstrom, "Testing Unconstrained Optimization Software"
//! (1981). Each is a sum of squared residuals, and goes by its number in that paper.

mod any_size;
mod fixed_size;
pub mod systems;

use std::fs;
use std::path::Path;

use sgn::Real;

use super::nist;

/// One problem at one size.
#[derive(Clone, Debug)]
pub struct Problem {
    /// The problem and its number of variables, as in `Watson/9`.
    pub name: String,
    /// The standard start.
    pub start: Vec<f64>,
    /// f at the standard start.
    pub start_value: f64,
    /// The known minima of f, local ones included. Published ones have six digits.
    pub minima: Vec<f64>,
    number: usize,
    residuals: usize,
    /// Rows of (y, t), for the three problems whose data NIST also publishes.
    observations: Vec<Vec<f64>>,
}

impl Problem {
    /// The sum of squared residuals at `x`.
    pub fn value<D: Real>(&self, x: &[D]) -> D {
        let residuals = match self.number {
            ..20 => fixed_size::residuals(self.number, x, self.residuals, &self.observations),
            20.. => any_size::residuals(self.number, x, self.residuals),
        };
        assert_eq!(residuals.len(), self.residuals, "{}", self.name);
        residuals.iter().map(|r| r.powi(2)).sum()
    }
}

/// The 41 rows of `data/mgh.tsv`.
pub fn problems(data: &Path) -> Vec<Problem> {
    let path = data.join("mgh.tsv");
    let table =
        fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    table
        .lines()
        .skip(1)
        .map(|row| problem(data, row))
        .collect()
}

fn problem(data: &Path, row: &str) -> Problem {
    let cells: Vec<&str> = row.split('\t').collect();
    let [
        number,
        name,
        n,
        m,
        start,
        _,
        start_value,
        published,
        reached,
        ..,
    ] = cells[..]
    else {
        panic!("too few columns in {row:?}");
    };
    let [number, n, m] = [number, n, m].map(|cell| cell.parse::<usize>().expect("a count"));
    let mut minima: Vec<f64> = published.split(';').map(real).collect();
    // "<1e-18" stands for a zero, which the published column already has.
    if !reached.starts_with('<') {
        minima.push(real(reached));
    }
    Problem {
        name: format!("{name}/{n}"),
        start: match number {
            ..20 => start.split(',').map(real).collect(),
            20.. => any_size::start(number, n),
        },
        start_value: real(start_value),
        minima,
        number,
        residuals: m,
        observations: match number {
            10 => nist::observations(data, "MGH10"),
            15 => nist::observations(data, "MGH09"),
            17 => nist::observations(data, "MGH17"),
            _ => Vec::new(),
        },
    }
}

fn real(cell: &str) -> f64 {
    cell.trim().parse().expect("a number")
}
