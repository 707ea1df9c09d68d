//! The linear layer under the batches: long rows that read only variables.

use super::super::assembly::Vector;
use super::super::bundles;
use super::super::op::Op;
use super::super::program::{Matrix, Row, Shape};
use super::super::rows;
use super::super::tape::{Node, Tape};
use crate::memory::{self, Buffer};
use crate::workers::Workers;

/// A row with fewer terms is part of a template, unless it fits one that has a row there.
const LONG_ROW: usize = 6;

#[inline(always)]
pub(super) fn is_long_row(tape: &Tape, node: &Node) -> bool {
    node.op == Op::Sum && node.range().len() >= LONG_ROW && tape.is_linear(node)
}

/// For each node of a tape: 0, or for a row of the layer first 1 and then its number.
pub(super) struct RowMarks(Buffer<u32>);

impl Default for RowMarks {
    fn default() -> Self {
        Self(memory::empty())
    }
}

impl RowMarks {
    /// Takes the node `id` into the layer, if it is a row that reads only variables.
    pub(super) fn admit(&mut self, tape: &Tape, id: u32) -> bool {
        let Some(node) = tape.node(id).filter(|node| node.op == Op::Sum) else {
            return false;
        };
        if self.0.is_empty() {
            self.0 = memory::zeros(tape.nodes.len());
        }
        let mark = &mut self.0[(id - tape.one - 1) as usize];
        *mark = u32::from(*mark != 0 || tape.is_linear(node));
        *mark != 0
    }

    /// The number of the row that is node `id` of a tape with so many variables.
    pub(super) fn number(&self, id: u32, variables: usize) -> u32 {
        self.0[id as usize - variables - 1]
    }
}

pub(super) struct Layer {
    variables: usize,
    rows: Buffer<Row>,
    sources: Buffer<u32>,
    coefficients: Buffer<f64>,
    terms: usize,
}

impl Layer {
    /// Numbers the marked rows in the tape's order. Their terms stay where they were
    /// recorded if they are most of the tape.
    pub(super) fn new(tape: Tape, marks: &mut RowMarks) -> Self {
        let (mut rows, mut terms) = (memory::empty::<Row>(), 0);
        for (node, mark) in tape.nodes.iter().zip(&mut marks.0) {
            if *mark != 0 {
                *mark = rows.len() as u32;
                let shape = Shape::of(&tape.sources[node.range()], tape.one);
                memory::push(&mut rows, Row::new(node.start, node.end, shape));
                terms += node.range().len();
            }
        }
        let (mut sources, mut coefficients) = (tape.sources, tape.coefficients);
        if 2 * terms <= sources.len() {
            let mut kept = (memory::with_capacity(terms), memory::with_capacity(terms));
            for row in &mut rows {
                let start = kept.0.len() as u32;
                memory::extend(&mut kept.0, sources[row.range()].iter().copied());
                memory::extend(&mut kept.1, coefficients[row.range()].iter().copied());
                (row.start, row.end) = (start, kept.0.len() as u32);
            }
            (sources, coefficients) = kept;
        }
        bundles::find(&mut rows, &mut sources, &mut coefficients);
        Self {
            variables: tape.one as usize,
            rows,
            sources,
            coefficients,
            terms,
        }
    }

    /// The number of rows.
    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    fn matrix(&self) -> Matrix<'_> {
        Matrix {
            rows: &self.rows,
            sources: &self.sources,
            coefficients: &self.coefficients,
            width: 0,
            terms: self.terms,
        }
    }

    /// The operation count of one product.
    pub(super) fn cost(&self) -> f64 {
        let cost = |row: &Row| {
            let is_vectorised = row.shape == Shape::Dense || row.followers > 0;
            3.0 + row.range().len() as f64 * if is_vectorised { 0.35 } else { 1.0 }
        };
        self.rows.iter().map(cost).sum()
    }

    /// The number of terms of a row.
    pub(super) fn row_len(&self, row: usize) -> usize {
        self.rows[row].range().len()
    }

    /// The rows at a point that has the constant 1 after its variables.
    pub(super) fn evaluate(&self, point: &[f64], rows: &mut [f64], workers: &Workers) {
        if self.len() > 0 {
            rows::multiply(self.matrix(), point, rows, workers);
        }
    }

    /// How the rows change along a direction.
    pub(super) fn image(&self, direction: &[f64], workers: &Workers) -> Vec<f64> {
        let mut image = vec![0.0; self.len()];
        if self.len() > 0 {
            self.evaluate(&[direction, &[0.0]].concat(), &mut image, workers);
        }
        image
    }

    /// Zeros for each variable and the constant, and for each row.
    pub(super) fn zeros(&self) -> [Vec<f64>; 2] {
        [vec![0.0; self.variables + 1], vec![0.0; self.len()]]
    }

    /// Passes the rows' part of [`Layer::zeros`] back to the variables.
    pub(super) fn pull(&self, [mut sums, weights]: [Vec<f64>; 2], workers: &Workers) -> Vec<f64> {
        if self.len() > 0 {
            rows::multiply_transposed(self.matrix(), &weights, &mut sums, workers);
        }
        sums.pop();
        sums
    }

    /// The same, with `along(c)` in place of each coefficient c.
    pub(super) fn pull_along(
        &self,
        [mut sums, weights]: [Vec<f64>; 2],
        along: impl Fn(f64) -> f64,
    ) -> Vec<f64> {
        for (row, weight) in self.rows.iter().zip(weights).filter(|(_, w)| *w != 0.0) {
            let (sources, coefficients) = self.matrix().terms(row);
            for (&source, &c) in sources.iter().zip(coefficients) {
                sums[source as usize] += along(c) * weight;
            }
        }
        sums.pop();
        sums
    }
}

/// The gradient of each variable and then of each row. A row is its own, unless its
/// variables do not rise.
pub(super) struct Gradients {
    /// Where each row's gradient starts and ends, and whether in the copies.
    extents: Buffer<(u32, u32, bool)>,
    /// Each variable's unit vector, and then the copies.
    indices: Buffer<u32>,
    entries: Buffer<f64>,
}

impl Gradients {
    pub(super) fn new(layer: &Layer) -> Self {
        let one = layer.variables as u32;
        let (mut indices, mut entries) =
            (memory::collect(0..one), memory::filled(1.0, one as usize));
        let extent = |row: &Row| {
            let (sources, coefficients) = layer.matrix().terms(row);
            let varying = sources.strip_suffix(&[one]).unwrap_or(sources);
            let is_rising = || varying.is_sorted_by(|a, b| a < b) && varying.last() != Some(&one);
            if row.shape == Shape::Dense || is_rising() {
                return (row.start, row.start + varying.len() as u32, false);
            }
            let terms = sources.iter().copied().zip(coefficients.iter().copied());
            let mut terms: Vec<(u32, f64)> = terms.filter(|term| term.0 != one).collect();
            terms.sort_by_key(|term| term.0);
            let start = indices.len() as u32;
            for same in terms.chunk_by(|a, b| a.0 == b.0) {
                memory::push(&mut indices, same[0].0);
                memory::push(&mut entries, same.iter().map(|term| term.1).sum());
            }
            (start, indices.len() as u32, true)
        };
        Self {
            extents: memory::collect(layer.rows.iter().map(extent)),
            indices,
            entries,
        }
    }

    /// Names below d are the variables, and d + k is row k.
    #[inline(always)]
    pub(super) fn of<'a>(&'a self, layer: &'a Layer, name: u32) -> Vector<'a> {
        let row = (name as usize).checked_sub(layer.variables);
        let (start, end, copied) = row.map_or((name, name + 1, true), |row| self.extents[row]);
        let (indices, entries) = if copied {
            (&self.indices, &self.entries)
        } else {
            (&layer.sources, &layer.coefficients)
        };
        Vector {
            indices: &indices[start as usize..end as usize],
            entries: &entries[start as usize..end as usize],
        }
    }
}
