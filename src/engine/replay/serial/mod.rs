//! Replays a recording in few variables node by node, in the order in which f made it.
//!
//! That suits a deep, narrow trace, such as a recurrence or the steps of an integrator, where
//! there is nothing to vectorise across. The lanes are the variables, so one pass gives all
//! of H, and every subspace is read from it.

mod curvature;
mod passes;
mod registers;

use super::interface::Replay;
use crate::cost::{self, Costs, ThinIterations};
use crate::engine::record::tape::{Operand, Tape};
use crate::error::Error;
use crate::linalg::Symmetric;
use crate::linalg::vector::{dot, make_finite};
use crate::memory::{self, Buffer};
use crate::subspace::{Basis, Matrix, Model, Move};
use passes::{Derivatives, SerialTape};
use registers::Registers;

pub(crate) struct Serial {
    tape: SerialTape,
    x: Vec<f64>,
    value: f64,
    /// The value of each id, at the last trial point unless `is_current`.
    values: Buffer<f64>,
    is_current: bool,
    derivatives: Option<Derivatives>,
}

impl Serial {
    /// The registers of a recording, if it is narrow or small.
    pub(crate) fn registers(tape: &Tape, output: Operand) -> Option<Registers> {
        Registers::assign(tape, output)
    }

    pub(crate) fn new(registers: Registers, tape: Tape, output: Operand, x: &[f64]) -> Self {
        let mut values = memory::zeros(x.len() + 1 + tape.nodes.len());
        values[x.len()] = 1.0;
        let mut serial = Self {
            tape: SerialTape::new(tape, output, registers),
            x: x.to_vec(),
            value: f64::NAN,
            values,
            is_current: false,
            derivatives: None,
        };
        serial.restore();
        serial
    }

    fn restore(&mut self) {
        if !std::mem::replace(&mut self.is_current, true) {
            self.values[..self.x.len()].copy_from_slice(&self.x);
            self.value = self.tape.forward(&mut self.values);
        }
    }

    fn derivatives(&mut self) -> &Derivatives {
        if self.derivatives.is_none() {
            self.restore();
        }
        (self.derivatives).get_or_insert_with(|| self.tape.differentiate(&self.values))
    }
}

impl Replay for Serial {
    fn refresh(&mut self) -> f64 {
        self.value
    }

    fn model(&mut self, basis: &Basis, matrix: Matrix) -> Result<Model, Error> {
        let Derivatives {
            gradient,
            hessian,
            kept,
            ..
        } = self.derivatives();
        let hessian = if matrix == Matrix::Semidefinite {
            kept
        } else {
            hessian
        };
        let size = gradient.len();
        let mut hessian = Symmetric::from_fn(basis.rank(size), |j, k| {
            let mut sum = 0.0;
            basis.for_each_entry(j, |row, left| {
                basis.for_each_entry(k, |i, right| sum += left * hessian[row * size + i] * right);
            });
            sum
        });
        make_finite(&mut hessian.values);
        let gradient = basis.project(gradient);
        Ok(Model { gradient, hessian })
    }

    fn trial(&mut self, to: Move<'_>) -> Option<f64> {
        self.is_current = false;
        self.values[..self.x.len()].copy_from_slice(&self.x);
        to.for_each(|i, value| self.values[i] = value);
        let value = self.tape.forward(&mut self.values);
        self.tape.guards_hold(&self.values).then_some(value)
    }

    fn point(&self) -> &[f64] {
        &self.x
    }

    fn tried_point(&self) -> &[f64] {
        &self.values[..self.x.len()]
    }

    fn accept(&mut self) -> f64 {
        let size = self.x.len();
        self.x.copy_from_slice(&self.values[..size]);
        (self.is_current, self.derivatives) = (true, None);
        self.value = self.tape.output.read(&self.values);
        self.value
    }

    fn gradient(&mut self) -> Vec<f64> {
        self.derivatives().gradient.clone()
    }

    fn diagonal(&mut self) -> Vec<f64> {
        let step = self.x.len() + 1;
        let diagonal = self.derivatives().hessian.iter().step_by(step);
        diagonal.map(|entry| entry.abs()).collect()
    }

    fn product(&mut self, v: &[f64]) -> Vec<f64> {
        let rows = self.derivatives().hessian.chunks(v.len());
        let mut product: Vec<f64> = rows.map(|row| dot(row, v)).collect();
        make_finite(&mut product);
        product
    }

    fn curvature_floor(&mut self) -> Option<Vec<f64>> {
        None
    }

    fn underflows(&mut self) -> Vec<f64> {
        self.restore();
        self.tape.underflows(&self.values)
    }

    fn costs(&mut self, _: ThinIterations) -> Costs {
        cost::serial(self.values.len())
    }

    fn dropped_curvature(&self) -> bool {
        (self.derivatives.as_ref()).is_some_and(|known| known.dropped_curvature)
    }
}
