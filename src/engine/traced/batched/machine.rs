//! Runs a code on a block of instances. Each instruction is one vectorised loop.

use super::super::op::{Jet, Op};
use super::super::rules;
use super::batch::Batch;
use super::code::{Action, Code, Instruction, UNUSED};
use super::formula::{Map, PARTS};
use super::places::{Block, LANES};
use crate::linalg::vector::{finite_or_zero, vectorized};

/// A number for each variable, and one for each row of the linear layer.
pub(super) type Sources<'a> = [&'a [f64]; 2];

/// Boxed, so that two change places without a copy.
type Register = Box<Block>;

type Results = [Register; 1 + PARTS];

/// An instruction writes to spare blocks, which then change places with its registers.
pub(super) struct Machine<'a> {
    code: &'a Code,
    registers: Vec<Register>,
    spares: Results,
}

impl<'a> Machine<'a> {
    pub(super) fn new(code: &'a Code) -> Self {
        let register = |k| {
            Box::new(Block(
                [code.constants.get(k).copied().unwrap_or(0.0); LANES],
            ))
        };
        Self {
            code,
            registers: (0..code.registers).map(register).collect(),
            spares: std::array::from_fn(|_| Box::new(Block([0.0; LANES]))),
        }
    }

    /// The results of the last run.
    pub(super) fn outputs(&self, len: usize) -> Vec<&[f64]> {
        let outputs = self.code.outputs.iter();
        outputs.map(|&k| &self.registers[k].0[..len]).collect()
    }

    /// Runs the code on a block of `len` instances. Other lanes get any numbers.
    pub(super) fn run(
        &mut self,
        batch: &Batch,
        (block, len): (usize, usize),
        sources: &[Sources<'_>],
    ) {
        let Self {
            code,
            registers,
            spares,
        } = self;
        vectorized(
            #[inline(always)]
            || {
                for Instruction { action, from, to } in &code.instructions {
                    let [a, b, c] = [
                        &registers[from[0]].0,
                        &registers[from[1]].0,
                        &registers[from[2]].0,
                    ];
                    let out = &mut spares[0].0;
                    match *action {
                        Action::Parameter(k) => *out = batch.parameter(block, k).0,
                        Action::Input(source, k) => {
                            let values =
                                sources[source][usize::from(batch.template.inputs[k].is_row)];
                            batch
                                .inputs
                                .column(block, k)
                                .gather(values, &mut out[..len]);
                        }
                        Action::Add => fill(out, |i| a[i] + b[i]),
                        Action::Mul => fill(out, |i| a[i] * b[i]),
                        Action::MulAdd => fill(out, |i| a[i] * b[i] + c[i]),
                        Action::Map(Map::FiniteOrZero) => fill(out, |i| finite_or_zero(a[i])),
                        Action::Map(Map::Magnitude) => fill(out, |i| a[i].abs()),
                        Action::Map(Map::Vanished) => fill(out, |i| f64::from(!a[i].is_normal())),
                        Action::Apply(op) => {
                            apply_once_if_alike(op, &a[..len], &b[..len], to, spares);
                            for k in (1..=PARTS).filter(|&k| to[k] != UNUSED) {
                                std::mem::swap(&mut registers[to[k]], &mut spares[k]);
                            }
                        }
                    }
                    if to[0] != UNUSED {
                        std::mem::swap(&mut registers[to[0]], &mut spares[0]);
                    }
                }
            },
        );
    }
}

#[inline(always)]
fn fill(out: &mut [f64; LANES], lane: impl Fn(usize) -> f64) {
    for (i, out) in out.iter_mut().enumerate() {
        *out = lane(i);
    }
}

/// Writes the results from number `FIRST` up to `END` for each lane.
#[inline(always)]
fn write<const FIRST: usize, const END: usize>(
    a: &[f64],
    b: &[f64],
    results: &mut Results,
    jet: impl Fn(f64, f64) -> Jet,
) {
    #[inline(always)]
    fn apart<const FIRST: usize, const END: usize>(
        (a, b): (&[f64], &[f64]),
        jet: impl Fn(f64, f64) -> Jet,
        [value, by_a, aa, by_b, bb, ab]: [&mut [f64; LANES]; 1 + PARTS],
    ) {
        for (i, (&a, &b)) in (0..LANES).zip(a.iter().zip(b)) {
            let jet = jet(a, b);
            if FIRST == 0 {
                value[i] = jet.value;
            }
            if END > 1 {
                (by_a[i], aa[i]) = (jet.a, jet.aa);
            }
            if END > 3 {
                (by_b[i], bb[i], ab[i]) = (jet.b, jet.bb, jet.ab);
            }
        }
    }
    vectorized(
        #[inline(always)]
        || apart::<FIRST, END>((a, b), jet, results.each_mut().map(|block| &mut block.0)),
    );
}

/// What all terms share, such as a transformed parameter, is the same in every lane.
#[inline(always)]
fn apply_once_if_alike(
    op: Op,
    a: &[f64],
    b: &[f64],
    to: &[usize; 1 + PARTS],
    results: &mut Results,
) {
    let is_alike = |lanes: &[f64]| {
        let differences = |lane: &f64| lane.to_bits() ^ lanes[0].to_bits();
        differences(&lanes[lanes.len() / 2]) == 0
            && lanes.iter().fold(0, |bits, lane| bits | differences(lane)) == 0
    };
    if !(is_alike(a) && is_alike(b)) {
        return apply(op, a, b, to, results);
    }
    apply(op, &a[..1], &b[..1], to, results);
    for (result, _) in results.iter_mut().zip(to).filter(|(_, to)| **to != UNUSED) {
        result.0 = [result.0[0]; LANES];
    }
}

/// Computes the results of `op` that have a register in `to`.
#[inline(never)]
fn apply(op: Op, a: &[f64], b: &[f64], to: &[usize; 1 + PARTS], results: &mut Results) {
    let value_alone = to[1..] == [UNUSED; PARTS];
    let within = |domain: fn(f64) -> bool| a.iter().fold(true, |all, &a| all & domain(a));
    // With the operation known, each loop is stripped down to its rule.
    macro_rules! by {
        ($end:literal, |$a:ident, $b:pat_param| $jet:expr) => {
            if value_alone {
                write::<0, 1>(
                    a,
                    b,
                    results,
                    #[inline(always)]
                    |$a, $b| $jet,
                )
            } else {
                write::<0, $end>(
                    a,
                    b,
                    results,
                    #[inline(always)]
                    |$a, $b| $jet,
                )
            }
        };
    }
    match op {
        Op::Softplus if to[0] == UNUSED => {
            write::<1, 3>(
                a,
                b,
                results,
                #[inline(always)]
                |a, _| Jet::unary(rules::softplus(a)),
            );
        }
        Op::Softplus => by!(3, |a, _| Jet::unary(rules::softplus(a))),
        Op::Sigmoid => by!(3, |a, _| Jet::unary(rules::sigmoid(a))),
        Op::Exp => by!(3, |a, _| Jet::unary(rules::exp(a))),
        Op::Ln | Op::LnTotal if within(rules::suits_ln) => by!(3, |a, _| Jet::unary(rules::ln(a))),
        Op::Sin if within(rules::suits_sine) => by!(3, |a, _| Jet::unary(rules::sin(a))),
        Op::Cos if within(rules::suits_sine) => by!(3, |a, _| Jet::unary(rules::cos(a))),
        Op::Sqrt => by!(3, |a, b| Op::Sqrt.jet(a, b).flat_if_overflowed()),
        Op::Abs => by!(3, |a, b| Op::Abs.jet(a, b).flat_if_overflowed()),
        Op::Over => by!(3, |a, b| Op::Over.jet(a, b).flat_if_overflowed()),
        Op::Div => by!(6, |a, b| Op::Div.jet(a, b).flat_if_overflowed()),
        Op::Shift => write::<0, 1>(
            a,
            b,
            results,
            #[inline(always)]
            |a, b| Op::Shift.jet(a, b),
        ),
        _ if value_alone => {
            for (value, (&a, &b)) in results[0].0.iter_mut().zip(a.iter().zip(b)) {
                *value = op.value(a, b);
            }
        }
        _ => write::<0, 6>(a, b, results, |a, b| any_jet(op, a, b)),
    }
}

#[inline(never)]
fn any_jet(op: Op, a: f64, b: f64) -> Jet {
    op.jet(a, b).flat_if_overflowed()
}
