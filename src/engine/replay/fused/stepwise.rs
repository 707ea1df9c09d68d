//! Runs a formula on instances that read the results of those before them.
//!
//! Only the expressions that depend on such a result must wait for it. They run on one instance at a
//! time, and all others on a strip. Nearly all that wait are written as a·b + c, so no branch depends on the operation.

use std::ops::Range;

use super::accumulator::{LANES, Strip};
use super::code::{Code, Field, count_reads};
use super::formula::{Expression, Formula, Id};
use super::instruction::Output;
use super::machine::{Machine, Sinks};
use super::streams::Streams;
use crate::engine::ops::{Op, Symbol, Symbols};
use crate::runtime::memory::{self, Buffer};

/// As a first operand: the result of the operation before, which is still in a register.
const PREVIOUS: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq)]
enum ScalarAction {
    /// a·b + c, rounded twice.
    MultiplyAdd,
    Divide,
    Apply(Op),
}

/// An operand, before the scalars are numbered.
#[derive(Clone, Copy, PartialEq)]
enum Scalar {
    Early(Symbol),
    Late(Id),
}

/// Its scalars are the kept outputs of `early`, the `inputs`, and the result of each operation.
pub(crate) struct StepCode {
    early: Code,
    /// How many of those outputs, from the first, differ between instances.
    varying: usize,
    /// The columns of the inputs that wait.
    inputs: Vec<usize>,
    operations: Vec<(ScalarAction, [u32; 3])>,
    /// The scalar of each result, and the column of indices that says where it goes.
    results: Vec<(u32, usize)>,
}

/// What a code has computed ahead, on one pass.
pub(crate) struct Lookahead {
    strip: Option<usize>,
    early: Buffer<Strip>,
    scalars: Buffer<f64>,
}

impl Lookahead {
    pub(crate) const NONE: Self = Self {
        strip: None,
        early: memory::empty(),
        scalars: memory::empty(),
    };
}

/// When an expression is known.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum KnownBy {
    Pass,
    Strip,
    Instance,
}

struct Lowering<'a> {
    formula: &'a Formula,
    stages: Vec<KnownBy>,
    reads: Vec<u32>,
    /// The literals 1, −1 and −0.
    literals: [Scalar; 3],
}

impl Lowering<'_> {
    fn scalar(&self, id: Id) -> Scalar {
        match self.stages[id as usize] {
            KnownBy::Instance => Scalar::Late(id),
            _ => Scalar::Early(Symbol { factor: 1.0, id }),
        }
    }

    /// Two factors whose product is `sign` times an expression, and the product that this takes in, if any.
    fn factors(&self, id: Id, sign: f64) -> ([Scalar; 2], Option<Id>) {
        if let (Expression::Mul(a, b), KnownBy::Instance, 1) = (
            self.formula.expressions[id as usize],
            self.stages[id as usize],
            self.reads[id as usize],
        ) {
            match [a, b].map(|id| self.scalar(id)) {
                pair if sign > 0.0 => return (pair, Some(id)),
                [late, Scalar::Early(early)] | [Scalar::Early(early), late] => {
                    return (
                        [
                            late,
                            Scalar::Early(Symbol {
                                factor: sign,
                                ..early
                            }),
                        ],
                        Some(id),
                    );
                }
                _ => (),
            }
        }
        (
            [self.scalar(id), self.literals[usize::from(sign < 0.0)]],
            None,
        )
    }

    /// The operation for an expression that waits and is no input, and a product that it takes in.
    fn lower(&self, expression: Expression) -> Option<(ScalarAction, [Scalar; 3], Option<Id>)> {
        let zero = self.literals[2];
        let sum = |([a, b], taken): ([Scalar; 2], _), c: Scalar| {
            (ScalarAction::MultiplyAdd, [a, b, c], taken)
        };
        let plain = |action, a: Id, b: Id| (action, [self.scalar(a), self.scalar(b), zero], None);
        let is_late = |id: Id| self.stages[id as usize] == KnownBy::Instance;
        Some(match expression {
            Expression::Add(a, b) => {
                // The newer of two is the one that the chain waits for.
                let (a, b) = if is_late(a.max(b)) {
                    (a.max(b), a.min(b))
                } else {
                    (a.min(b), a.max(b))
                };
                sum(self.factors(a, 1.0), self.scalar(b))
            }
            Expression::Sub(a, id) if !is_late(id) => sum(
                self.factors(a, 1.0),
                Scalar::Early(Symbol { factor: -1.0, id }),
            ),
            Expression::Sub(a, b) => sum(self.factors(b, -1.0), self.scalar(a)),
            Expression::Mul(a, b) => plain(ScalarAction::MultiplyAdd, a, b),
            Expression::Div(a, b) => plain(ScalarAction::Divide, a, b),
            Expression::Sqrt(a) => plain(ScalarAction::Apply(Op::Sqrt), a, a),
            Expression::Apply(op, a, b) => plain(ScalarAction::Apply(op), a, b),
            // A value reads no derivative.
            _ => return None,
        })
    }
}

impl Code {
    /// Appends the kept outputs for one strip, at a point with no rows.
    pub(crate) fn keep_strip(
        &self,
        (streams, strip): (&Streams, usize),
        point: &[f64],
        kept: &mut Buffer<Strip>,
    ) {
        let sources = [[point, &[]]];
        let mut machine = Machine::new(self, streams, &sources);
        machine.run(strip..strip + 1, Some(&mut Sinks::none()));
        kept.extend_from_slice(machine.kept(0));
        machine.finish(&mut Sinks::none());
    }
}

fn stages(formula: &Formula, must_wait: &[bool]) -> Vec<KnownBy> {
    let mut stages = Vec::with_capacity(formula.expressions.len());
    for &expression in &formula.expressions {
        stages.push(match expression {
            Expression::Input(input) if must_wait[usize::from(input.column)] => KnownBy::Instance,
            Expression::Input(input) if !input.is_uniform => KnownBy::Strip,
            Expression::Parameter(_) => KnownBy::Strip,
            _ => expression
                .operands()
                .map(|id| stages[id as usize])
                .max()
                .unwrap_or(KnownBy::Pass),
        });
    }
    stages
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
        let lowering = Lowering {
            literals: [1.0, -1.0, -0.0].map(|c| Scalar::Early(formula.literal(c))),
            stages: stages(&formula, must_wait),
            reads: count_reads(&formula, &ids),
            formula: &formula,
        };
        let (mut is_needed, mut inputs, mut lowered) = (
            lowering
                .reads
                .iter()
                .map(|&count| count > 0)
                .collect::<Vec<_>>(),
            Vec::new(),
            Vec::new(),
        );
        for (id, &expression) in formula.expressions.iter().enumerate().rev() {
            if !is_needed[id] || lowering.stages[id] != KnownBy::Instance {
                continue;
            } else if let Expression::Input(input) = expression {
                inputs.push((id, usize::from(input.column)));
            } else if let Some((action, operands, taken)) = lowering.lower(expression) {
                taken
                    .into_iter()
                    .for_each(|id| is_needed[id as usize] = false);
                lowered.push((id, action, operands));
            }
        }
        lowered.reverse();
        let ends: Vec<Scalar> = ids.iter().map(|&id| lowering.scalar(id)).collect();
        let mut early = Vec::new();
        for &operand in lowered.iter().flat_map(|own| &own.2).chain(&ends) {
            if let Scalar::Early(symbol) = operand {
                early.push(symbol);
            }
        }
        let key = |own: &Symbol| {
            (
                lowering.stages[own.id as usize] == KnownBy::Pass,
                own.id,
                own.factor.to_bits(),
            )
        };
        early.sort_unstable_by_key(key);
        early.dedup_by_key(|own| key(own));
        let mut numbers = vec![0; is_needed.len()];
        let late = inputs
            .iter()
            .map(|own| own.0)
            .chain(lowered.iter().map(|own| own.0));
        (early.len() as u32..)
            .zip(late)
            .for_each(|(k, id)| numbers[id] = k);
        let number = |scalar: Scalar| match scalar {
            Scalar::Early(symbol) => early.partition_point(|own| key(own) < key(&symbol)) as u32,
            Scalar::Late(id) => numbers[id as usize],
        };
        let mut operations = Vec::with_capacity(lowered.len());
        for (k, &(id, action, operands)) in lowered.iter().enumerate() {
            let ([mut a, mut b, c], previous) =
                (operands.map(number), (k > 0).then(|| numbers[id] - 1));
            if action == ScalarAction::MultiplyAdd && Some(b) == previous {
                (a, b) = (b, a);
            }
            operations.push((
                action,
                [if Some(a) == previous { PREVIOUS } else { a }, b, c],
            ));
        }
        let kept: Vec<_> = early.iter().map(|&symbol| (symbol, Output::Keep)).collect();
        Self {
            varying: early.partition_point(|own| !key(own).0),
            inputs: inputs.iter().map(|own| own.1).collect(),
            operations,
            results: ends
                .iter()
                .zip(results)
                .map(|(&end, own)| (number(end), own.1))
                .collect(),
            early: Code::new(formula, &kept, fields),
        }
    }

    /// The operations that run on one instance at a time.
    pub(crate) fn serial_length(&self) -> usize {
        self.operations.len()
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
        #[inline(never)]
        fn apply(op: Op, a: f64, b: f64) -> f64 {
            op.value(a, b)
        }
        let (columns, first_input) = (indices.len() / streams.len, self.early.kept.len());
        let first_result = first_input + self.inputs.len();
        scalars.resize(first_result + self.operations.len(), 0.0);
        let scalars = &mut scalars[..];
        for instance in instances {
            let before = strip.replace(instance / LANES);
            if before.is_none() || (before != *strip && self.varying > 0) {
                early.clear();
                self.early
                    .keep_strip((streams, instance / LANES), values, early);
                (scalars.iter_mut().zip(&*early)).for_each(|(scalar, lanes)| *scalar = lanes.0[0]);
            }
            let indices = &indices[instance * columns..][..columns];
            for (scalar, lanes) in scalars.iter_mut().zip(&early[..self.varying]) {
                *scalar = lanes.0[instance % LANES];
            }
            for (scalar, &column) in scalars[first_input..].iter_mut().zip(&self.inputs) {
                *scalar = values[indices[column] as usize];
            }
            let mut result = 0.0;
            for (k, &(action, [a, b, c])) in (first_result..scalars.len()).zip(&self.operations) {
                let (a, b) = (
                    scalars.get(a as usize).copied().unwrap_or(result),
                    scalars[b as usize],
                );
                result = match action {
                    ScalarAction::MultiplyAdd => a * b + scalars[c as usize],
                    ScalarAction::Divide => a / b,
                    ScalarAction::Apply(op) => apply(op, a, b),
                };
                scalars[k] = result;
            }
            for &(scalar, column) in &self.results {
                values[indices[column] as usize] = scalars[scalar as usize];
            }
        }
    }
}
