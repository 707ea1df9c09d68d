//! Writes the instances of batches as plain tapes, for the analyses that must look at each.

use super::batch::Batch;
use super::terms::Terms;
use crate::engine::convexity;
use crate::engine::ops::Op;
use crate::engine::record::tape::{Label, Operand, Tape};
use crate::engine::strips::LANES;
use crate::error::size;
use crate::runtime::memory::{self, Buffer};

/// The most edges of the terms that are projected: so many, or so many for each variable. Projecting a term
/// takes a hundred times as long as its Hessian, which a long sum in few variables cannot repay.
const PROJECTED_EDGES: (usize, usize) = (1 << 21, 1 << 11);

impl Terms {
    /// The number of squares, if f is a sum of those with positive weights and nothing else.
    pub(super) fn count_squares(&self) -> Option<usize> {
        let mut count = Some(0).filter(|_| self.offset == 0.0 && self.guards.is_empty())?;
        for batch in &self.batches {
            let (template, constant) =
                (batch.template(), |k, instance| batch.constant(k, instance));
            let is_computed = vec![false; template.inputs.len()];
            template.for_each_block(
                (batch.streams.len, &is_computed),
                constant,
                |tape, sum, _| convexity::count_squares(tape, sum).map(|squares| count += squares),
            )?;
        }
        Some(count)
    }

    /// The terms that the semidefinite matrix projects, as a plain tape and their sum on it.
    pub(super) fn indefinite_terms(&self) -> Option<(Tape, Operand)> {
        let indefinite = || {
            self.batches
                .iter()
                .filter(|batch| batch.template().is_indefinite())
        };
        let edges = indefinite().map(|batch| {
            batch
                .streams
                .len
                .saturating_mul(batch.template().edges.len())
        });
        let edges = edges.fold(0, usize::saturating_add);
        let most = PROJECTED_EDGES
            .0
            .max(self.variables.saturating_mul(PROJECTED_EDGES.1));
        (edges <= most && size::fits_plain_tape(edges / 2, edges)).then_some(())?;
        let (mut tape, mut rows) = (Tape::over(self.variables), memory::zeros(self.layer.len()));
        let mut terms = vec![Operand::term(self.variables as u32, -0.0)];
        indefinite().for_each(|batch| self.write_batch(batch, (&mut tape, &mut rows), &mut terms));
        let sum = tape.append(Op::Sum, &terms, Label::Dropped);
        Some((tape, Operand::of(sum)))
    }

    /// The id of a row of the layer. `ids` has those that are on the tape already, and else 0.
    fn write_row(&self, row: usize, tape: &mut Tape, ids: &mut [u32]) -> u32 {
        if ids[row] == 0 {
            let (sources, coefficients) = self.layer.store.terms(row);
            let terms = sources
                .iter()
                .zip(coefficients)
                .map(|(&i, &c)| Operand::term(i, c));
            ids[row] = tape.append(Op::Sum, &terms.collect::<Vec<_>>(), Label::Dropped);
        }
        ids[row]
    }

    fn write_batch(
        &self,
        batch: &Batch,
        (tape, rows): (&mut Tape, &mut Buffer<u32>),
        terms: &mut Vec<Operand>,
    ) {
        let (template, streams) = (batch.template(), &batch.streams);
        let mut indices = Vec::new();
        for instance in 0..streams.len {
            if instance % LANES == 0 {
                let column = |k: usize| streams.inputs.expand(instance / LANES, k);
                indices = (0..template.inputs.len()).map(column).collect();
            }
            let input = |tape: &mut Tape, k: usize| match indices[k][instance % LANES] {
                row if template.inputs[k].is_row => self.write_row(row as usize, tape, rows),
                variable => variable,
            };
            terms.extend(template.write(tape, |k| batch.constant(k, instance), input));
            // A sum that is one template is projected as a whole.
            if let Some(last) = tape.nodes.last_mut().filter(|last| last.op == Op::Sum) {
                last.label = Label::Term;
            }
        }
    }
}
