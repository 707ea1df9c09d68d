//! f and g of a short program, with no second derivatives and no state.
//!
//! A sweep spends more on setting up each group than a few nodes take. Here values, slopes, constants and adjoints are
//! registers of one array, which 16 bits index with no check. The backward pass is worked out beforehand. Constant factors
//! fold away, and each adjoint that is left is a sum of products like any row, so no store waits for an index.

use std::ops::Range;

use super::compile::compile;
use super::program::Program;
use crate::engine::ops::{Jet, Op, Rule, rule};
use crate::engine::record::tape::{Guard, Operand, Tape};

const REGISTERS: usize = 1 << u16::BITS;

/// The most nodes and terms of a tape. Past that, vectorised replays are the faster.
const MOST_ITEMS: usize = 512;

type Register = u16;
type Registers = [f64; REGISTERS];

/// Two registers, which stand for their product.
type RegisterPair = [Register; 2];

/// Steps of one kind, which write to the registers from `first` on.
struct ShortRun {
    kind: ShortKind,
    first: Register,
    /// Their products, or their operands.
    items: Range<usize>,
}

#[derive(Clone, Copy, PartialEq)]
enum ShortKind {
    /// Sums of so many products each.
    Sums(usize),
    /// Nodes of this operation, whose slopes go to the registers from this one on.
    Nodes(Op, Register),
    /// The same, where no operand has a scale or an offset.
    PlainNodes(Op, Register),
}

pub(crate) struct ShortProgram {
    runs: Vec<ShortRun>,
    products: Vec<RegisterPair>,
    operands: Vec<Operand>,
    /// The program's slots come first.
    registers: Box<Registers>,
    /// That of the derivative by the first variable.
    gradient: usize,
    output: Operand,
    guards: Vec<Guard>,
}

/// A part of an adjoint: a constant times one register, or times two.
#[derive(Clone, Copy)]
struct AdjointPart {
    factor: f64,
    of: Register,
    slope: Option<Register>,
}

/// Writes a [`ShortProgram`]. Constants take registers from the other end of those in use, so that results stay side by side.
struct ShortWriter {
    short: ShortProgram,
    one: Register,
    next_result: Register,
    next_constant: Register,
}

impl ShortWriter {
    fn results(&mut self, count: usize) -> Register {
        self.next_result += count as Register;
        self.next_result - count as Register
    }

    fn constant(&mut self, value: f64) -> Register {
        self.next_constant -= 1;
        self.short.registers[usize::from(self.next_constant)] = value;
        self.next_constant
    }

    fn sum(&mut self, to: Register, products: &[RegisterPair]) {
        let (kind, begin) = (ShortKind::Sums(products.len()), self.short.products.len());
        self.short.products.extend(products);
        let end = self.short.products.len();
        match self.short.runs.last_mut() {
            Some(run)
                if run.kind == kind
                    && usize::from(run.first) + run.items.len() / products.len()
                        == usize::from(to) =>
            {
                run.items.end = end
            }
            _ => self.short.runs.push(ShortRun {
                kind,
                first: to,
                items: begin..end,
            }),
        }
    }

    /// Adds up the `parts` of an adjoint in a new register.
    fn adjoint(&mut self, parts: &[AdjointPart]) -> Register {
        let product = |part: &AdjointPart| {
            [
                part.of,
                part.slope.unwrap_or_else(|| self.constant(part.factor)),
            ]
        };
        let mut products = Vec::from_iter(parts.iter().map(product));
        if products.is_empty() {
            products.push([self.one, self.constant(0.0)]);
        }
        let to = self.results(1);
        self.sum(to, &products);
        to
    }

    /// Returns the register of the first slope of each group.
    fn forward(&mut self, program: &Program) -> Vec<Register> {
        let mut slopes = Vec::new();
        for group in program.groups.iter() {
            slopes.push(self.next_result);
            if group.op == Op::Sum {
                for slot in group.slots() {
                    let (sources, coefficients) = program.terms(group.item_of(slot));
                    let product =
                        |(&source, &c): (&u32, &f64)| [source as Register, self.constant(c)];
                    let products = Vec::from_iter(sources.iter().zip(coefficients).map(product));
                    if !products.is_empty() {
                        self.sum(slot as Register, &products);
                    }
                }
                continue;
            }
            let (begin, width) = (self.short.operands.len(), width(group.op));
            for item in group.slots().map(|slot| group.item_of(slot)) {
                self.short
                    .operands
                    .extend((0..2).map(|k| program.operands[item + k.min(group.op.arity() - 1)]));
            }
            let is_plain = |own: &Operand| (own.scale, own.offset) == (1.0, 0.0);
            let kind = match self.short.operands[begin..].iter().all(is_plain) {
                true => ShortKind::PlainNodes,
                false => ShortKind::Nodes,
            }(group.op, self.results(width * group.len as usize));
            self.short.runs.push(ShortRun {
                kind,
                first: group.start as Register,
                items: begin..self.short.operands.len(),
            });
        }
        slopes
    }

    fn backward(&mut self, program: &Program, slopes: &[Register]) {
        let (mut parts, one) = (vec![Vec::new(); program.slots], self.one);
        let times = |factor, of| AdjointPart {
            factor,
            of,
            slope: None,
        };
        parts[program.output.source as usize].push(times(program.output.scale, one));
        for (group, &first_slope) in program.groups.iter().zip(slopes).rev() {
            for (node, slot) in group.slots().enumerate() {
                let (item, own) = (group.item_of(slot), std::mem::take(&mut parts[slot]));
                let is_row = group.op == Op::Sum;
                // A factor is carried on for as long as each product has only two parts, and stays in range.
                let (factor, of) = match own[..] {
                    [] => continue,
                    [
                        AdjointPart {
                            factor,
                            of,
                            slope: None,
                        },
                    ] if (is_row || of == one || factor == 1.0)
                        && (factor * factor).is_normal() =>
                    {
                        (factor, of)
                    }
                    _ => (1.0, self.adjoint(&own)),
                };
                if is_row {
                    let (sources, coefficients) = program.terms(item);
                    (sources.iter().zip(coefficients)).for_each(|(&source, c)| {
                        parts[source as usize].push(times(factor * c, of))
                    });
                    continue;
                }
                for k in 0..group.op.varying() {
                    let slope = first_slope + (width(group.op) * node + k) as Register;
                    parts[program.operands[item + k].source as usize].push(match of == one {
                        true => times(factor, slope),
                        false => AdjointPart {
                            factor,
                            of,
                            slope: Some(slope),
                        },
                    });
                }
            }
        }
        self.short.gradient = self.next_result.into();
        parts[..program.variables]
            .iter()
            .for_each(|own| _ = self.adjoint(own));
    }
}

/// The slopes that a node stores.
fn width(op: Op) -> usize {
    op.varying().max(1)
}

#[inline(always)]
fn sums(registers: &mut Registers, mut to: Register, mut products: &[RegisterPair], len: usize) {
    while let Some(([first, others @ ..], rest)) = products.split_at_checked(len) {
        let product =
            |&[a, b]: &RegisterPair| registers[usize::from(a)] * registers[usize::from(b)];
        registers[usize::from(to)] = others
            .iter()
            .fold(product(first), |sum, next| sum + product(next));
        (to, products) = (to.wrapping_add(1), rest);
    }
}

/// Computes nodes with `N` slopes each, which take in the scales of their operands.
#[inline(always)]
fn apply<const N: usize, const IS_PLAIN: bool>(
    rule: impl Fn(f64, f64) -> Jet,
    registers: &mut Registers,
    [mut to, mut slope]: [Register; 2],
    operands: &[Operand],
) {
    for own in operands.as_chunks::<2>().0 {
        let [a, b] = own.map(|own| match registers[usize::from(own.source as Register)] {
            value if IS_PLAIN => value,
            value => own.scale * value + own.offset,
        });
        let jet = rule(a, b);
        registers[usize::from(to)] = jet.value;
        to = to.wrapping_add(1);
        for k in 0..N {
            registers[usize::from(slope)] =
                [jet.a, jet.b][k] * if IS_PLAIN { 1.0 } else { own[k].scale };
            slope = slope.wrapping_add(1);
        }
    }
}

#[inline(always)]
fn nodes<const IS_PLAIN: bool>(
    op: Op,
    registers: &mut Registers,
    to: [Register; 2],
    operands: &[Operand],
) {
    match op {
        Op::Square => apply::<1, IS_PLAIN>(rule::Square::jet, registers, to, operands),
        Op::Mul => apply::<2, IS_PLAIN>(rule::Mul::jet, registers, to, operands),
        Op::Div => apply::<2, IS_PLAIN>(rule::Div::jet, registers, to, operands),
        Op::Exp => apply::<1, IS_PLAIN>(rule::Exp::jet, registers, to, operands),
        Op::Ln => apply::<1, IS_PLAIN>(rule::Ln::jet, registers, to, operands),
        _ if width(op) == 2 => apply::<2, IS_PLAIN>(|a, b| op.jet(a, b), registers, to, operands),
        _ => apply::<1, IS_PLAIN>(|a, b| op.jet(a, b), registers, to, operands),
    }
}

impl ShortProgram {
    /// Whether a tape with so many nodes and terms is short.
    pub(crate) fn suits((nodes, terms): (usize, usize)) -> bool {
        nodes + terms <= MOST_ITEMS
    }

    /// Unless it needs too many registers.
    pub(crate) fn new(tape: Tape, output: Operand) -> Option<Self> {
        let program = compile(tape, output);
        // A slot has a value and an adjoint, which may be a constant. An edge has a slope or a coefficient, and a factor.
        let most =
            3 * program.slots + 2 * (program.size().terms as usize + program.operands.len()) + 1;
        let mut writer = ShortWriter {
            next_constant: most.try_into().ok()?,
            next_result: program.slots as Register,
            one: program.variables as Register,
            short: Self {
                runs: Vec::new(),
                products: Vec::new(),
                operands: Vec::new(),
                registers: vec![0.0; REGISTERS].into_boxed_slice().try_into().ok()?,
                gradient: 0,
                output: program.output,
                guards: program.guards.to_vec(),
            },
        };
        writer.short.registers[program.variables] = 1.0;
        let slopes = writer.forward(&program);
        writer.backward(&program, &slopes);
        debug_assert!(writer.next_result <= writer.next_constant);
        Some(writer.short)
    }

    /// f at `x`, with its `gradient`. `None` if a guard fails, or a result is not finite and needs the rule for 0·∞.
    pub(crate) fn run(&mut self, x: &[f64], gradient: &mut [f64]) -> Option<f64> {
        let registers = &mut *self.registers;
        registers[..x.len()].copy_from_slice(x);
        for &ShortRun {
            kind,
            first,
            ref items,
        } in &self.runs
        {
            let (products, operands) = (
                || &self.products[items.clone()],
                || &self.operands[items.clone()],
            );
            match kind {
                ShortKind::Sums(1) => sums(registers, first, products(), 1),
                ShortKind::Sums(2) => sums(registers, first, products(), 2),
                ShortKind::Sums(3) => sums(registers, first, products(), 3),
                ShortKind::Sums(len) => sums(registers, first, products(), len),
                ShortKind::Nodes(op, slope) => {
                    nodes::<false>(op, registers, [first, slope], operands())
                }
                ShortKind::PlainNodes(op, slope) => {
                    nodes::<true>(op, registers, [first, slope], operands())
                }
            }
        }
        // One at a time, since a vector that is loaded from two fresh stores must wait for both to retire.
        for (to, &slope) in gradient.iter_mut().zip(&registers[self.gradient..]) {
            *to = Some(slope).filter(|slope| slope.is_finite())?;
        }
        let holds = |guard: &Guard| guard.holds(registers, x.len());
        Some(self.output.read(registers))
            .filter(|value| value.is_finite() && self.guards.iter().all(holds))
    }
}
