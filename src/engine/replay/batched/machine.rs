//! Runs a code on a block of instances. Each instruction is one vectorised loop.

use super::batch::Batch;
use super::code::{Action, Code, Instruction, UNUSED};
use super::formula::PARTS;
use super::indices::{Block, LANES};
use crate::engine::ops::{Jet, Kernel, Op, Rule, Vectorization};
use crate::linalg::vector::vectorized;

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
                        Action::Add => fill(out, len, |i| a[i] + b[i]),
                        Action::Mul => fill(out, len, |i| a[i] * b[i]),
                        Action::MulAdd => fill(out, len, |i| a[i] * b[i] + c[i]),
                        Action::Map(map) => fill(out, len, |i| map.apply(a[i])),
                        Action::Apply(op) => {
                            apply(op, &a[..len], &b[..len], to, spares);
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

/// Skips the quarters of a block that hold no instance.
#[inline(always)]
fn fill(out: &mut [f64; LANES], len: usize, lane: impl Fn(usize) -> f64) {
    const QUARTER: usize = LANES / 4;
    for quarter in (0..4).take_while(|quarter| quarter * QUARTER < len) {
        #[allow(clippy::needless_range_loop, reason = "a fixed count is unrolled")]
        for i in quarter * QUARTER..(quarter + 1) * QUARTER {
            out[i] = lane(i);
        }
    }
}

/// Computes the results of `op` that have a register in `to`.
#[inline(always)]
fn apply(op: Op, a: &[f64], b: &[f64], to: &[usize; 1 + PARTS], results: &mut Results) {
    // What all terms share, such as a transformed parameter, is the same in every lane.
    let is_alike = |lanes: &[f64]| {
        let differences = |lane: &f64| lane.to_bits() ^ lanes[0].to_bits();
        differences(&lanes[lanes.len() / 2]) == 0
            && lanes.iter().fold(0, |bits, lane| bits | differences(lane)) == 0
    };
    let len = if is_alike(a) && is_alike(b) {
        1
    } else {
        a.len()
    };
    let wants = |parts: &[usize]| parts.iter().any(|&k| to[k] != UNUSED);
    let order = if wants(&[2, 4, 5]) {
        2
    } else {
        usize::from(wants(&[1, 3]))
    };
    Application {
        a: &a[..len],
        b: &b[..len],
        value: wants(&[0]),
        order,
        results,
    }
    .of(op);
    for (result, _) in results
        .iter_mut()
        .zip(to)
        .filter(|(_, to)| len == 1 && **to != UNUSED)
    {
        result.0 = [result.0[0]; LANES];
    }
}

/// An operation on some lanes, and which of its results are wanted.
struct Application<'a> {
    a: &'a [f64],
    b: &'a [f64],
    value: bool,
    /// That of the highest derivative.
    order: usize,
    results: &'a mut Results,
}

impl Kernel for Application<'_> {
    fn run<R: Rule>(self) {
        if const { matches!(R::OP.signature().vectorization, Vectorization::None) } {
            return self.by_calls(R::OP);
        }
        if !self
            .a
            .iter()
            .fold(true, |all, &a| all & R::in_vector_domain(a))
        {
            self.by_calls(R::OP);
        } else if self.order == 0 {
            self.in_lanes::<R, true, 0>();
        } else if const { matches!(R::OP.signature().vectorization, Vectorization::Inline) }
            && self.order == 1
        {
            self.in_lanes::<R, true, 1>();
        } else if const { matches!(R::OP.signature().vectorization, Vectorization::Series) }
            && !self.value
        {
            self.in_lanes::<R, false, 2>();
        } else {
            self.in_lanes::<R, true, 2>();
        }
    }
}

impl Application<'_> {
    #[inline(never)]
    fn of(self, op: Op) {
        op.dispatch(self);
    }

    #[inline(never)]
    fn by_calls(self, op: Op) {
        let (lanes, results) = (
            (self.a, self.b),
            self.results.each_mut().map(|block| &mut block.0),
        );
        if self.order > 0 {
            write::<true, 2>(lanes, 2, |a, b| op.jet(a, b).flat_if_overflowed(), results);
        } else {
            write::<true, 0>(
                lanes,
                2,
                |a, b| Jet {
                    value: op.value(a, b),
                    ..Jet::default()
                },
                results,
            );
        }
    }

    /// With the rule and the results known, the loop is stripped down to what it needs.
    fn in_lanes<R: Rule, const VALUE: bool, const ORDER: usize>(self) {
        let (lanes, results) = (
            (self.a, self.b),
            self.results.each_mut().map(|block| &mut block.0),
        );
        vectorized(
            #[inline(always)]
            || {
                write::<VALUE, ORDER>(
                    lanes,
                    R::OP.varying(),
                    #[inline(always)]
                    |a, b| R::vector_jet(a, b),
                    results,
                )
            },
        );
    }
}

#[inline(always)]
fn write<const VALUE: bool, const ORDER: usize>(
    (a, b): (&[f64], &[f64]),
    varying: usize,
    jet: impl Fn(f64, f64) -> Jet,
    [value, by_a, aa, by_b, bb, ab]: [&mut [f64; LANES]; 1 + PARTS],
) {
    for (i, (&a, &b)) in (0..LANES).zip(a.iter().zip(b)) {
        let jet = jet(a, b);
        if VALUE {
            value[i] = jet.value;
        }
        if ORDER > 0 {
            by_a[i] = jet.a;
        }
        if ORDER > 1 {
            aa[i] = jet.aa;
        }
        if ORDER > 0 && varying == 2 {
            by_b[i] = jet.b;
        }
        if ORDER > 1 && varying == 2 {
            (bb[i], ab[i]) = (jet.bb, jet.ab);
        }
    }
}
