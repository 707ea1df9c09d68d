//! Runs a formula on instances that read the results of those before them.
//!
//! Only the expressions that depend on such a result must wait for it. They run on one instance at a
//! time, and all others on a strip.

use std::ops::Range;

use super::accumulator::{LANES, Strip};
use super::code::{Code, Field, count_reads};
use super::formula::{Expression, Formula, Id};
use super::instruction::Output;
use super::machine::{Machine, Sinks};
use super::streams::Streams;
use crate::engine::ops::Symbol;

/// Its scalars are the kept outputs of `early`, and then one for each expression of `late`.
pub(crate) struct StepCode {
    early: Code,
    late: Vec<Expression>,
    /// The scalar of each result, and the column of indices that says where it goes.
    results: Vec<(Id, usize)>,
}

/// What a code has computed ahead, on one pass.
#[derive(Default)]
pub(crate) struct Lookahead {
    strip: Option<usize>,
    early: Vec<Strip>,
    scalars: Vec<f64>,
}

impl Code {
    /// Appends the kept outputs for one strip, at a point with no rows.
    pub(crate) fn keep_strip(
        &self,
        (streams, strip): (&Streams, usize),
        point: &[f64],
        kept: &mut Vec<Strip>,
    ) {
        let sources = [[point, &[]]];
        let mut machine = Machine::new(self, streams, &sources);
        machine.run(strip..strip + 1, Some(&mut Sinks::none()));
        kept.extend(machine.kept(0));
        machine.finish(&mut Sinks::none());
    }
}

impl StepCode {
    /// `must_wait` says which columns of the inputs may name a result.
    pub(crate) fn new(
        mut formula: Formula,
        results: &[(Symbol, usize)],
        must_wait: &[bool],
        fields: &[Field],
    ) -> Self {
        let ids: Vec<Id> = results.iter().map(|own| formula.applied(own.0)).collect();
        let reads = count_reads(&formula, &ids);
        let (mut is_late, mut late) = (vec![false; reads.len()], Vec::new());
        for (id, &expression) in formula
            .expressions
            .iter()
            .enumerate()
            .filter(|own| reads[own.0] > 0)
        {
            is_late[id] = match expression {
                Expression::Input(input) => must_wait[usize::from(input.column)],
                _ => expression.operands().any(|id| is_late[id as usize]),
            };
            late.extend(is_late[id].then_some(id as Id));
        }
        let operands = late
            .iter()
            .flat_map(|&id| formula.expressions[id as usize].operands());
        let mut early: Vec<Id> = operands
            .chain(ids.iter().copied())
            .filter(|&id| !is_late[id as usize])
            .collect();
        early.sort_unstable();
        early.dedup();
        let mut scalars = vec![0; reads.len()];
        (0..)
            .zip(early.iter().chain(&late))
            .for_each(|(k, &id)| scalars[id as usize] = k);
        let scalar = |id: Id| scalars[id as usize];
        let kept: Vec<_> = early
            .iter()
            .map(|&id| (Symbol { factor: 1.0, id }, Output::Keep))
            .collect();
        Self {
            late: late
                .iter()
                .map(|&id| formula.expressions[id as usize].renumbered(scalar))
                .collect(),
            results: ids
                .iter()
                .zip(results)
                .map(|(&id, own)| (scalar(id), own.1))
                .collect(),
            early: Code::new(formula, &kept, fields),
        }
    }

    /// The expressions that run on one instance at a time.
    pub(crate) fn serial_length(&self) -> usize {
        self.late.len()
    }

    /// Runs some `instances` in order, and writes their results to `values`. `indices` has all columns of
    /// each instance in turn.
    pub(crate) fn run(
        &self,
        (streams, indices): (&Streams, &[u32]),
        instances: Range<usize>,
        Lookahead {
            strip,
            early,
            scalars,
        }: &mut Lookahead,
        values: &mut [f64],
    ) {
        let (columns, first) = (indices.len() / streams.len, self.early.kept.len());
        scalars.resize(first + self.late.len(), 0.0);
        let scalars = &mut scalars[..];
        for instance in instances {
            if strip.replace(instance / LANES) != Some(instance / LANES) {
                early.clear();
                self.early
                    .keep_strip((streams, instance / LANES), values, early);
            }
            let indices = &indices[instance * columns..][..columns];
            (scalars.iter_mut().zip(&*early))
                .for_each(|(scalar, lanes)| *scalar = lanes.0[instance % LANES]);
            for (k, expression) in (first..).zip(&self.late) {
                let at = |id: Id| scalars[id as usize];
                scalars[k] = match *expression {
                    Expression::Add(a, b) => at(a) + at(b),
                    Expression::Sub(a, b) => at(a) - at(b),
                    Expression::Mul(a, b) => at(a) * at(b),
                    Expression::Div(a, b) => at(a) / at(b),
                    Expression::Sqrt(a) => at(a).sqrt(),
                    Expression::Apply(op, a, b) => op.value(at(a), at(b)),
                    Expression::Input(input) => values[indices[usize::from(input.column)] as usize],
                    _ => unreachable!("a value reads no derivative, and a constant does not wait"),
                };
            }
            for &(scalar, column) in &self.results {
                values[indices[column] as usize] = scalars[scalar as usize];
            }
        }
    }
}
