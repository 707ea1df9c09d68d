//! Finds the convex kinks that f rises with, or that take a constraint towards its limit, by following
//! signs back from the results.

use std::cell::OnceCell;
use std::ops::Range;

use crate::engine::ops::Op;
use crate::engine::record::node::jet_of;
use crate::engine::record::playback::play;
use crate::engine::record::tape::{Node, Operand, Tape};
use crate::engine::record::{Tracer, record_several};
use crate::error::Error;
use crate::linalg::vector::max_abs;

/// f rises with a node along some path, or falls. Along a path that is not monotone it does both.
const RISES: u8 = 1;
const FALLS: u8 = 2;
const BOTH: u8 = RISES | FALLS;
/// That sign is known only near the point of the recording.
const LOCALLY: u8 = 4;

/// The path ends in a two-sided constraint, so a kink is worth a try whichever way it leans.
const EITHER_WAY: u8 = 8;

/// A constant beyond this, such as the seed of a running maximum, is never met. Averaging with it
/// would lose the other operand.
const OUT_OF_REACH: f64 = 1e15;

/// Up to so many norms for each variable, a minimum is likely to lie on the tips of some.
const NORMS_PER_VARIABLE: usize = 2;

/// x lies on a kink whose argument has cancelled to this share of its terms.
const CANCELLED: f64 = 1e-7;

/// In those terms, a variable counts as at least this share of the largest.
const LEAST_SHARE: f64 = 1e-3;

/// f, and after it any constraints.
pub(crate) trait Outputs {
    fn call(&self, x: &[Tracer]) -> Vec<Tracer>;

    /// 1 if output `k` is only to be kept down, −1 if only up, and NaN if both.
    fn sign(&self, k: usize) -> f64;
}

/// Which kinks a search takes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Signs {
    /// Those that the form of the outputs shows to be convex.
    Proved,
    /// Also those that a two-sided constraint is monotone in, and those that x lies on where f rises with them there.
    Guessed,
}

pub(super) struct Kink {
    pub(super) id: u32,
    pub(super) op: Op,
    /// Its places among the arguments of all.
    pub(super) arguments: Range<usize>,
}

/// A recording of the [`Outputs`] with their kinks, in the order of the tape.
pub(crate) struct KinkedTape {
    pub(super) tape: Tape,
    pub(super) outputs: Vec<Operand>,
    pub(super) kinks: Vec<Kink>,
    /// Each argument is the first operand less the second.
    pub(super) arguments: Vec<[Operand; 2]>,
    /// Whether the tape and the signs hold at every x.
    pub(crate) is_global: bool,
}

fn through(marks: u8, factor: f64) -> u8 {
    match marks & BOTH {
        RISES | FALLS if factor < 0.0 => marks ^ BOTH,
        _ if factor.is_nan() => BOTH,
        _ => marks,
    }
}

/// The operands whose squares add up to `sum`, if it is such a sum.
fn squared_operands(tape: &Tape, sum: Operand) -> Option<Vec<Operand>> {
    let (mut found, mut pending) = (Vec::new(), vec![(sum.source, sum.scale)]);
    let mut room = Some(tape.sources.len() + 1).filter(|_| sum.offset == 0.0)?;
    while let Some((id, weight)) = pending.pop() {
        room = room.checked_sub(1)?;
        match tape.node(id) {
            _ if weight == 0.0 => (),
            Some(row) if row.op == Op::Sum => {
                tape.for_each_term(row, |source, c| pending.push((source as u32, weight * c)))
            }
            Some(square) if square.op == Op::Square && weight > 0.0 => {
                let (
                    Operand {
                        source,
                        scale,
                        offset,
                    },
                    root,
                ) = (tape.operand(square, 0), weight.sqrt());
                found.push(Operand {
                    source,
                    scale: root * scale,
                    offset: root * offset,
                });
            }
            _ => return None,
        }
    }
    Some(found).filter(|found| !found.is_empty())
}

/// The operand that a maximum or a minimum always gives, if its other is out of reach.
pub(super) fn passed_operand(tape: &Tape, node: &Node) -> Option<Operand> {
    let sign = match node.op {
        Op::Max => -1.0,
        Op::Min => 1.0,
        _ => return None,
    };
    let is_far = |&k: &usize| {
        let own = tape.operand(node, k);
        (own.source == tape.one || own.scale == 0.0) && sign * own.offset >= OUT_OF_REACH
    };
    (0..2).find(is_far).map(|k| tape.operand(node, 1 - k))
}

/// The slope of an `output` by each id, where these have their `values`.
fn adjoints(tape: &Tape, values: &[f64], output: Operand) -> Vec<f64> {
    let mut adjoints = vec![0.0; values.len()];
    adjoints[output.source as usize] = output.scale;
    for (k, node) in tape.nodes.iter().enumerate().rev() {
        let own = adjoints[tape.one as usize + 1 + k];
        if own == 0.0 {
            continue;
        } else if node.op == Op::Sum {
            tape.for_each_term(node, |source, factor| adjoints[source] += own * factor);
        } else {
            let operands = [0, node.op.arity() - 1].map(|k| tape.operand(node, k));
            let jet = jet_of(node.op, &operands, values);
            for (operand, slope) in operands.iter().zip([jet.a, jet.b]).take(node.op.varying()) {
                adjoints[operand.source as usize] += own * slope;
            }
        }
    }
    adjoints
}

/// Whether a kink's `arguments` have all cancelled at these `values`, where the largest variable has this `typical` size.
pub(super) fn is_level(
    tape: &Tape,
    (values, typical): (&[f64], f64),
    arguments: &[[Operand; 2]],
) -> bool {
    let size =
        |id: usize| values[id].abs() + LEAST_SHARE * typical * f64::from(id < tape.one as usize);
    let terms = |side: &Operand| {
        let mut terms = size(side.source as usize);
        if let Some(row) = tape.node(side.source).filter(|node| node.op == Op::Sum) {
            tape.for_each_term(row, |source, factor| terms += factor.abs() * size(source));
        }
        terms * side.scale.abs() + side.offset.abs()
    };
    (arguments.iter()).all(|sides| {
        (sides[0].read(values) - sides[1].read(values)).abs()
            <= CANCELLED * sides.iter().map(terms).sum::<f64>()
    })
}

/// The arguments of a node that is a kink.
pub(super) fn arguments(tape: &Tape, node: &Node) -> Option<Vec<[Operand; 2]>> {
    let (operand, zero) = (
        |k: usize| tape.operand(node, k),
        Operand {
            scale: 0.0,
            ..Operand::of(tape.one)
        },
    );
    let members = match node.op {
        Op::Max | Op::Min => {
            return passed_operand(tape, node)
                .is_none()
                .then(|| vec![[operand(0), operand(1)]]);
        }
        Op::Abs => vec![operand(0)],
        Op::Hypot => vec![operand(0), operand(1)],
        Op::Sqrt => squared_operands(tape, operand(0))?,
        _ => return None,
    };
    Some(members.into_iter().map(|member| [member, zero]).collect())
}

pub(super) fn constants(x: &[f64]) -> Vec<Tracer> {
    x.iter().map(|&x| x.into()).collect()
}

impl KinkedTape {
    pub(crate) fn at(functions: &dyn Outputs, x: &[f64], signs: Signs) -> Result<Self, Error> {
        let (tape, outputs) = record_several(&|x| functions.call(x), x)?;
        let values: Vec<f64> = play(&tape, &constants(x), &mut |_, _| None)
            .iter()
            .map(Tracer::peek)
            .collect();
        let mut marks = vec![0; values.len()];
        for (k, output) in outputs.iter().enumerate() {
            marks[output.source as usize] |= match functions.sign(k) {
                sign if sign.is_nan() && signs == Signs::Guessed => RISES | LOCALLY | EITHER_WAY,
                sign => through(RISES, sign * output.scale),
            };
        }
        let (slopes, typical, is_guessing) = (OnceCell::new(), max_abs(x), signs == Signs::Guessed);
        // A comparison must see the true value.
        tape.guards()
            .flat_map(|guard| guard.sides)
            .for_each(|side| marks[side.source as usize] = BOTH);
        let (mut found, mut is_global) = (Vec::new(), !tape.has_guards && !tape.is_local);
        for (k, node) in tape.nodes.iter().enumerate().rev() {
            let id = tape.one + 1 + k as u32;
            let own = marks[id as usize];
            if own == 0 {
                continue;
            }
            let convex_way = if node.op == Op::Min { FALLS } else { RISES };
            if let Some(arguments) =
                arguments(&tape, node).filter(|_| own & BOTH != BOTH || is_guessing)
            {
                let rises_here = || {
                    let slope =
                        slopes.get_or_init(|| adjoints(&tape, &values, outputs[0]))[id as usize];
                    slope != 0.0 && through(RISES, slope) == convex_way
                };
                if match own & BOTH {
                    BOTH => is_level(&tape, (&values, typical), &arguments) && rises_here(),
                    way => way == convex_way || own & EITHER_WAY != 0,
                } {
                    is_global &= own & LOCALLY == 0 && own & BOTH != BOTH;
                    found.push((id, node.op, arguments));
                }
            }
            let sign = |k: usize| {
                Some(tape.operand(node, k).read(&values))
                    .filter(|value| value.is_normal())
                    .unwrap_or(f64::NAN)
            };
            let mut passed = match node.op {
                Op::Sum => [own; 2],
                Op::Mul => [1, 0].map(|other| through(own | LOCALLY, sign(other))),
                Op::Div => [through(own | LOCALLY, sign(1)), BOTH],
                op if op.shape(|| tape.operand(node, 1).offset).increasing => {
                    [own | (LOCALLY * u8::from(op.signature().edge.is_some())); 2]
                }
                _ => [BOTH; 2],
            };
            passed[1] = if node.op == Op::Sum || node.op.varying() == 2 {
                passed[1]
            } else {
                BOTH
            };
            let mut operands = passed.into_iter();
            tape.for_each_source(node, node.op.arity(), |source, factor| {
                marks[source] |= through(operands.next().unwrap_or(own), factor);
            });
        }
        let (mut kinks, mut arguments) = (Vec::with_capacity(found.len()), Vec::new());
        for (id, op, own) in found.into_iter().rev() {
            kinks.push(Kink {
                id,
                op,
                arguments: arguments.len()..arguments.len() + own.len(),
            });
            arguments.extend(own);
        }
        Ok(Self {
            tape,
            outputs,
            kinks,
            arguments,
            is_global,
        })
    }

    /// The numbers of kinks and of their arguments.
    pub(crate) fn shape(&self) -> [usize; 2] {
        [self.kinks.len(), self.arguments.len()]
    }

    /// Whether f is quadratic but for kinks in linear arguments, and likely to have its minimum on some. Norms that
    /// far outnumber the variables, as in a sum of distances, are seldom at their tips.
    pub(crate) fn is_program_for_cones(&self) -> bool {
        let (tape, mut kinks) = (&self.tape, self.kinks.iter().peekable());
        let mut degrees = vec![1_u8; tape.one as usize + 1];
        degrees[tape.one as usize] = 0;
        for (id, node) in (tape.one + 1..).zip(tape.nodes.iter()) {
            let (mut most, mut sum) = (0, 0_u8);
            tape.for_each_source(node, node.op.arity(), |source, _| {
                (most, sum) = (
                    most.max(degrees[source]),
                    sum.saturating_add(degrees[source]),
                );
            });
            let is_linear = |kink: &Kink| {
                (self.arguments[kink.arguments.clone()].as_flattened().iter())
                    .all(|side| degrees[side.source as usize] <= 1)
            };
            let degree = match (kinks.next_if(|kink| kink.id == id), node.op) {
                (Some(kink), _) if is_linear(kink) => 1,
                (None, Op::Mul) => sum,
                (None, Op::Square) => most.saturating_mul(2),
                (None, op) if op == Op::Sum || passed_operand(tape, node).is_some() => most,
                _ => u8::MAX,
            };
            degrees.push(degree);
        }
        let has_seam = self.kinks.iter().any(|kink| kink.arguments.len() == 1);
        self.is_global
            && degrees[self.outputs[0].source as usize] <= 2
            && (has_seam || self.kinks.len() <= NORMS_PER_VARIABLE * tape.one as usize)
    }

    /// Whether a recording at another point could have other nodes.
    pub(crate) fn may_change(&self) -> bool {
        self.tape.has_guards || self.tape.is_local
    }

    /// For each kink, the norm of its part of `values`, which has one for each argument.
    pub(crate) fn norms(&self, values: &[f64]) -> Vec<f64> {
        self.kinks
            .iter()
            .map(|kink| crate::linalg::vector::norm(&values[kink.arguments.clone()]))
            .collect()
    }

    /// The variables that must have exact values for x to lie on kink `k`, with those values.
    pub(crate) fn pins(&self, k: usize) -> impl Iterator<Item = (usize, f64)> {
        (self.arguments[self.kinks[k].arguments.clone()].iter())
            .filter_map(|&sides| self.pin(sides))
    }

    /// The variable that alone makes two sides equal, with its value there.
    pub(super) fn pin(&self, [a, b]: [Operand; 2]) -> Option<(usize, f64)> {
        let (one, variable) = (self.tape.one, a.source.min(b.source));
        let slope = |side: Operand| side.scale * f64::from(side.source == variable);
        let is_simple = variable < one && [variable, one].contains(&a.source.max(b.source));
        let root = (b.offset - a.offset) / (slope(a) - slope(b)) + 0.0;
        (is_simple && root.is_finite()).then_some((variable as usize, root))
    }
}
