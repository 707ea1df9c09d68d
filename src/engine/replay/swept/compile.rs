//! Turns a tape into a [`Program`], in linear time and without recursion.
//!
//! Short rows are packed in the order of the sweep. Long ones stay where they were
//! recorded if they are most of the tape, so a large linear layer is never copied.

use super::program::{Group, Program};
use crate::engine::ops::Op;
use crate::engine::record::tape::{Label, Operand, Tape};
use crate::engine::replay::linear::{LayerPart, LinearLayer, Row, RowShape, RowStore, SHORT_ROW};
use crate::runtime::memory::{self, Buffer};

// What the backward pass learns about a node.
const LIVE: u8 = 1;
const ACTIVE: u8 = 2;
const TANGENT: u8 = 4;
/// It has a use other than as the head of one row.
const SHARED: u8 = 8;
/// It is a row that reads only variables.
const LINEAR: u8 = 16;
/// It is a row whose first term is another row, to be folded in.
const CONTINUES: u8 = 32;

const NONE: u32 = u32::MAX;

/// Whether a row may stay where it was recorded: it is long, and has nothing to fold in.
fn stays(length: u32, flags: u8) -> bool {
    length as usize >= SHORT_ROW && flags & CONTINUES == 0
}

pub(super) fn compile(tape: Tape, output: Operand) -> Program {
    let mut compiler = Compiler {
        base: tape.one as usize + 1,
        flags: memory::zeros(tape.one as usize + 1 + tape.nodes.len()),
        tape,
    };
    compiler.mark(&output);
    let (groups, placement) = compiler.schedule();
    compiler.emit(groups, placement, output)
}

struct Compiler {
    tape: Tape,
    /// The id of the first node.
    base: usize,
    flags: Buffer<u8>,
}

/// A group that is being filled, in a list of those at its depth.
struct Draft {
    group: Group,
    depth: u32,
    next: u32,
    /// The terms of its long rows that need no folding.
    resident: u32,
    /// Where its next copied term goes.
    cursor: u32,
}

/// For each id, its draft, or its length if it is a row to be folded; and its depth,
/// which later becomes its slot.
struct Placement {
    drafts: Buffer<u32>,
    numbers: Buffer<u32>,
    /// The drafts in the order of their slots.
    order: Buffer<u32>,
}

impl Compiler {
    /// Finds which nodes matter, and how, from the output and the guards back.
    fn mark(&mut self, output: &Operand) {
        let (tape, flags) = (&self.tape, &mut self.flags);
        flags[output.source as usize] |= LIVE | ACTIVE | SHARED;
        for side in tape.guards().flat_map(|guard| guard.sides) {
            flags[side.source as usize] |= LIVE | SHARED;
        }
        for (k, node) in tape.nodes.iter().enumerate().rev() {
            let own = flags[self.base + k] & (LIVE | ACTIVE | TANGENT);
            if own == 0 {
                continue;
            }
            if node.op != Op::Sum {
                for k in 0..node.op.arity() {
                    let varies = own & ACTIVE != 0 && k < node.op.varying();
                    flags[tape.operand(node, k).source as usize] |=
                        LIVE | SHARED | if varies { ACTIVE | TANGENT } else { 0 };
                }
                continue;
            }
            let sources = &tape.sources[node.range()];
            if tape.is_linear(node) {
                flags[self.base + k] |= LINEAR;
                continue;
            }
            // Only the head of a row is folded in: that keeps the order in which f
            // summed, and with it f's cancellations.
            let head = sources[0] as usize;
            let foldable = flags[head] == 0
                && tape.coefficients[node.start as usize] == 1.0
                && tape.node(sources[0]).is_some_and(|head| head.op == Op::Sum);
            flags[head] |= if foldable { own } else { own | SHARED };
            for &source in &sources[1..] {
                flags[source as usize] |= own | SHARED;
            }
        }
    }

    /// Gives each node a depth and a group. A folded row gets no group.
    fn schedule(&mut self) -> (Buffer<Draft>, Placement) {
        let (tape, flags) = (&self.tape, &mut self.flags);
        let mut placement = Placement {
            drafts: memory::zeros(flags.len()),
            numbers: memory::zeros(flags.len()),
            order: memory::empty(),
        };
        let (mut drafts, mut first_at_depth) = (memory::empty::<Draft>(), Vec::new());
        for (id, node) in (self.base..).zip(&tape.nodes) {
            let own = flags[id];
            if own & LIVE == 0 {
                continue;
            }
            let depth_of = |source: u32| placement.numbers[source as usize];
            let mut length = if node.op == Op::Sum {
                node.end - node.start
            } else {
                0
            };
            // Depth 1 is kept for the linear layer.
            let depth = if own & LINEAR != 0 {
                1
            } else if node.op == Op::Sum {
                let (head, rest) = (
                    tape.sources[node.start as usize],
                    &tape.sources[node.range()][1..],
                );
                let folds = flags[head as usize] & SHARED == 0;
                if folds {
                    flags[id] |= CONTINUES;
                    length += placement.drafts[head as usize] - 1;
                }
                let from_head = depth_of(head) + u32::from(!folds);
                rest.iter()
                    .fold(from_head, |depth, &source| depth.max(depth_of(source) + 1))
            } else {
                let sources = (0..node.op.arity()).map(|k| tape.operand(node, k).source);
                sources.fold(2, |depth, source| depth.max(depth_of(source) + 1))
            };
            placement.numbers[id] = depth;
            if own & SHARED == 0 {
                placement.drafts[id] = length;
                continue;
            }
            if first_at_depth.len() <= depth as usize {
                first_at_depth.resize(depth as usize + 1, NONE);
            }
            let key = (
                node.op,
                own & ACTIVE != 0,
                own & TANGENT != 0,
                node.label == Label::Kept,
            );
            let first = &mut first_at_depth[depth as usize];
            let mut at = *first;
            while let Some(Draft { group, next, .. }) = drafts.get(at as usize)
                && (group.op, group.active, group.tangent, group.kept) != key
            {
                at = *next;
            }
            if at == NONE {
                at = drafts.len() as u32;
                memory::reserve(&mut drafts, 1);
                let (op, active, tangent, kept) = key;
                let group = Group {
                    op,
                    active,
                    tangent,
                    kept,
                    start: 0,
                    len: 0,
                    first: 0,
                    terms: 0,
                };
                drafts.push(Draft {
                    group,
                    depth,
                    next: std::mem::replace(first, at),
                    resident: 0,
                    cursor: 0,
                });
            }
            let draft = &mut drafts[at as usize];
            draft.group.len += 1;
            draft.group.terms += length;
            draft.resident += if stays(length, flags[id]) { length } else { 0 };
            placement.drafts[id] = at;
        }

        let (mut slot, mut row, mut operand) = (self.base as u32, 0, 0);
        for mut at in first_at_depth {
            while let Some(Draft { group, next, .. }) = drafts.get_mut(at as usize) {
                let item = if group.op == Op::Sum {
                    &mut row
                } else {
                    &mut operand
                };
                (group.start, group.first) = (slot, *item);
                *item += group.len * group.op.arity() as u32;
                slot += group.len;
                memory::push(&mut placement.order, at);
                at = *next;
            }
        }
        (drafts, placement)
    }

    fn emit(self, mut drafts: Buffer<Draft>, placement: Placement, mut output: Operand) -> Program {
        let Self {
            mut tape,
            base,
            flags,
        } = self;
        let in_place = 2 * drafts
            .iter()
            .map(|draft| draft.resident as usize)
            .sum::<usize>()
            > tape.sources.len();
        let (mut rows, mut operands, mut copied) = (0, 0, 0);
        for &at in &placement.order {
            let Draft {
                group,
                resident,
                cursor,
                ..
            } = &mut drafts[at as usize];
            *(if group.op == Op::Sum {
                &mut rows
            } else {
                &mut operands
            }) = group.items().end;
            *cursor = copied;
            copied += group.terms - if in_place { *resident } else { 0 };
            // Each group is filled from its start, and counts up to its length again.
            group.len = 0;
        }
        let mut rows = memory::filled(Row::new(0, 0, RowShape::Ordered), rows);
        let mut operands = memory::filled(Operand::default(), operands);
        let (mut sources, mut coefficients) = (
            memory::zeros(copied as usize),
            memory::zeros(copied as usize),
        );
        let copies_start = if in_place {
            tape.sources.len() as u32
        } else {
            0
        };
        let mut slot_of = placement.numbers;
        (0..base).for_each(|id| slot_of[id] = id as u32);

        let mut chain = Vec::new();
        for (id, node) in (base..)
            .zip(&tape.nodes)
            .filter(|(id, _)| flags[*id] & SHARED != 0)
        {
            let Draft {
                group,
                depth,
                cursor,
                ..
            } = &mut drafts[placement.drafts[id] as usize];
            slot_of[id] = group.start + group.len;
            let item = group.items().end;
            group.len += 1;
            if node.op != Op::Sum {
                for k in 0..node.op.arity() {
                    let operand = tape.operand(node, k);
                    operands[item + k] = Operand {
                        source: slot_of[operand.source as usize],
                        ..operand
                    };
                }
            } else if in_place && stays(node.end - node.start, flags[id]) {
                let sources = &mut tape.sources[node.range()];
                if *depth > 1 {
                    sources
                        .iter_mut()
                        .for_each(|source| *source = slot_of[*source as usize]);
                }
                rows[item] = Row::new(node.start, node.end, RowShape::of(sources, tape.one));
            } else {
                // A chain of rows, each the head of the next, becomes one row.
                let (mut link, start) = (id, *cursor);
                while flags[link] & CONTINUES != 0 {
                    let node = tape.nodes[link - base];
                    chain.push((node.start + 1, node.end));
                    link = tape.sources[node.start as usize] as usize;
                }
                let mut piece = Some((tape.nodes[link - base].start, tape.nodes[link - base].end));
                while let Some((from, to)) = piece {
                    for term in from as usize..to as usize {
                        sources[*cursor as usize] = slot_of[tape.sources[term] as usize];
                        coefficients[*cursor as usize] = tape.coefficients[term];
                        *cursor += 1;
                    }
                    piece = chain.pop();
                }
                let shape = RowShape::of(&sources[start as usize..*cursor as usize], tape.one);
                rows[item] = Row::new(copies_start + start, copies_start + *cursor, shape);
            }
        }

        let mut guards: Buffer<_> = memory::empty();
        guards.extend(tape.guards());
        for operand in guards
            .iter_mut()
            .flat_map(|guard| &mut guard.sides)
            .chain([&mut output])
        {
            operand.source = slot_of[operand.source as usize];
        }
        let groups = memory::collect(placement.order.iter().map(|&at| drafts[at as usize].group));
        if in_place {
            sources = joined(tape.sources, &sources);
            coefficients = joined(tape.coefficients, &coefficients);
        }
        let linear_groups = drafts.iter().filter(|draft| draft.depth == 1).count();
        let part = |group: &Group| LayerPart {
            rows: group.items(),

            terms: group.terms as usize,
            active: group.active,
        };
        let layer = LinearLayer {
            variables: base - 1,
            store: RowStore {
                rows,
                sources,
                coefficients,
            },
            parts: groups[..linear_groups].iter().map(part).collect(),
        };
        Program {
            variables: base - 1,
            slots: groups.last().map_or(base, |group| group.slots().end),
            groups,
            linear_groups,
            layer,
            operands,
            guards,
            output,
        }
    }
}

fn joined<T: Copy>(mut first: Buffer<T>, second: &[T]) -> Buffer<T> {
    first.reserve_exact(second.len());
    memory::extend(&mut first, second.iter().copied());
    first
}
