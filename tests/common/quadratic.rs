//! Quadratic and linear programs: minimize r + qᵀx + ½xᵀPx, with Ax and x within ranges.
//!
//! After a comment, a file has a line `n m r`. Then each variable has a line with its two bounds, its entry
//! of q, and its row of P's lower triangle. Then each constraint has one with its two limits and its row of A.
//! A row is a count, and so many pairs of an index and an entry.
#![allow(dead_code, reason = "the tests and the benchmark each use a part")]

use std::path::Path;

use sgn::{Constraint, Error, Options, Real, Solution};

pub type Row = Vec<(usize, f64)>;

#[derive(Clone, Debug, Default)]
pub struct Program {
    pub offset: f64,
    pub linear: Vec<f64>,
    /// The lower triangle of P.
    pub quadratic: Vec<Row>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
    pub rows: Vec<Row>,
    pub ranges: Vec<[f64; 2]>,
}

fn product<D: Real>(row: &Row, x: &[D]) -> D {
    row.iter().map(|&(j, entry)| x[j] * entry).sum()
}

impl Program {
    pub fn read(path: &Path) -> Self {
        let text = std::fs::read_to_string(path).unwrap();
        let numbers = |line: &str| -> Vec<f64> {
            line.split_whitespace()
                .map(|word| word.parse().unwrap())
                .collect()
        };
        let row = |pairs: &[f64]| {
            pairs
                .chunks(2)
                .map(|pair| (pair[0] as usize, pair[1]))
                .collect()
        };
        let mut lines = text
            .lines()
            .filter(|line| !line.starts_with('#'))
            .map(numbers);
        let sizes = lines.next().unwrap();
        let mut program = Self {
            offset: sizes[2],
            ..Self::default()
        };
        for line in lines.by_ref().take(sizes[0] as usize) {
            program.lower.push(line[0]);
            program.upper.push(line[1]);
            program.linear.push(line[2]);
            program.quadratic.push(row(&line[4..]));
        }
        for line in lines {
            program.ranges.push([line[0], line[1]]);
            program.rows.push(row(&line[3..]));
        }
        assert_eq!(program.rows.len(), sizes[1] as usize);
        program
    }

    pub fn value<D: Real>(&self, x: &[D]) -> D {
        let entries = (self.quadratic.iter().enumerate())
            .flat_map(|(i, row)| row.iter().map(move |&(j, p)| (i, j, p)));
        let quadratic: D = entries
            .map(|(i, j, p)| x[i] * x[j] * if i == j { 0.5 * p } else { p })
            .sum();
        quadratic + x.iter().zip(&self.linear).map(|(&x, &q)| x * q).sum::<D>() + self.offset
    }

    pub fn constraints<D: Real>(&self, x: &[D]) -> Vec<Constraint<D>> {
        let constraint = |(row, &[low, high]): (&Row, &[f64; 2])| {
            Constraint::between(product(row, x), low, high)
        };
        self.rows.iter().zip(&self.ranges).map(constraint).collect()
    }

    /// From 0, with f times `factor`.
    pub fn solve(&self, options: Options, factor: f64) -> Result<Solution, Error> {
        let (start, options) = (
            vec![0.0; self.linear.len()],
            options.bounds(&self.lower, &self.upper),
        );
        sgn::minimize_subject_to(
            |x| self.value(x) * factor,
            |x| self.constraints(x),
            start,
            options,
        )
    }
}
