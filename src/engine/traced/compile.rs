//! Turns a tape into a [`Program`], in linear time and without recursion.
//!
//! The terms stay where they were recorded, so that the rows of a large linear
//! layer are never copied.

use super::op::Op;
use super::program::{Group, Program, Row, Shape};
use super::tape::{Node, Operand, Tape};
use crate::linalg::vector::vectorized;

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

/// Rows with fewer terms are summed in order.
const SHORT_ROW: usize = 8;

const NONE: u32 = u32::MAX;

pub(super) fn compile(tape: Tape, output: Operand) -> Program {
    let mut compiler = Compiler {
        base: tape.one as usize + 1,
        flags: vec![0; tape.one as usize + 1 + tape.nodes.len()],
        tape,
    };
    compiler.mark(&output);
    let (groups, places) = compiler.schedule();
    compiler.emit(groups, places, output)
}

struct Compiler {
    tape: Tape,
    /// The id of the first node.
    base: usize,
    flags: Vec<u8>,
}

/// A group that is being filled, in a list of those at its depth.
struct Draft {
    group: Group,
    depth: u32,
    next: u32,
}

/// For each id, its draft; and its depth, which later becomes its slot.
struct Places {
    drafts: Vec<u32>,
    numbers: Vec<u32>,
}

#[inline]
fn largest(sources: &[u32]) -> u32 {
    let fold = || sources.iter().fold(0, |most, &source| most.max(source));
    if sources.len() < 64 { fold() } else { vectorized(fold) }
}

impl Compiler {
    /// Finds which nodes matter, and how, from the output and the guards back.
    fn mark(&mut self, output: &Operand) {
        let (tape, flags) = (&self.tape, &mut self.flags);
        flags[output.source as usize] |= LIVE | ACTIVE | SHARED;
        for side in tape.guards.iter().flat_map(|guard| &guard.sides) {
            flags[side.source as usize] |= LIVE | SHARED;
        }
        for (k, node) in tape.nodes.iter().enumerate().rev() {
            let own = flags[self.base + k] & (LIVE | ACTIVE | TANGENT);
            if own == 0 {
                continue;
            }
            if node.op != Op::Sum {
                for (k, operand) in tape.operands[node.start as usize..][..node.op.arity()].iter().enumerate() {
                    let varies = own & ACTIVE != 0 && k < node.op.varying();
                    flags[operand.source as usize] |= LIVE | SHARED | if varies { ACTIVE | TANGENT } else { 0 };
                }
                continue;
            }
            let sources = &tape.sources[node.range()];
            if largest(sources) <= tape.one {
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
    fn schedule(&mut self) -> (Vec<Draft>, Places) {
        let (tape, flags) = (&self.tape, &mut self.flags);
        let mut places = Places { drafts: vec![NONE; flags.len()], numbers: vec![0; flags.len()] };
        let (mut drafts, mut first_at_depth) = (Vec::<Draft>::new(), Vec::new());
        for (id, node) in (self.base..).zip(&tape.nodes) {
            let own = flags[id];
            if own & LIVE == 0 {
                continue;
            }
            let depth_of = |source: u32| places.numbers[source as usize];
            // Depth 1 is kept for the linear layer.
            let depth = if own & LINEAR != 0 {
                1
            } else if node.op == Op::Sum {
                let (head, rest) = (tape.sources[node.start as usize], &tape.sources[node.range()][1..]);
                let folds = flags[head as usize] & SHARED == 0;
                flags[id] |= if folds { CONTINUES } else { 0 };
                let from_head = depth_of(head) + u32::from(!folds);
                rest.iter().fold(from_head, |depth, &source| depth.max(depth_of(source) + 1))
            } else {
                let operands = &tape.operands[node.start as usize..][..node.op.arity()];
                operands.iter().fold(2, |depth, operand| depth.max(depth_of(operand.source) + 1))
            };
            places.numbers[id] = depth;
            if own & SHARED == 0 {
                continue;
            }
            if first_at_depth.len() <= depth as usize {
                first_at_depth.resize(depth as usize + 1, NONE);
            }
            let key = (node.op, own & ACTIVE != 0, own & TANGENT != 0);
            let first = &mut first_at_depth[depth as usize];
            let mut at = *first;
            while let Some(Draft { group, next, .. }) = drafts.get(at as usize)
                && (group.op, group.active, group.tangent) != key
            {
                at = *next;
            }
            if at == NONE {
                at = drafts.len() as u32;
                let (op, active, tangent) = key;
                let group = Group { op, active, tangent, start: 0, len: 0, first: 0, terms: 0 };
                drafts.push(Draft { group, depth, next: std::mem::replace(first, at) });
            }
            drafts[at as usize].group.len += 1;
            places.drafts[id] = at;
        }

        let (mut slot, mut row, mut operand) = (self.base as u32, 0, 0);
        for mut at in first_at_depth {
            while let Some(Draft { group, next, .. }) = drafts.get_mut(at as usize) {
                let item = if group.op == Op::Sum { &mut row } else { &mut operand };
                (group.start, group.first) = (slot, *item);
                *item += group.len * group.op.arity() as u32;
                slot += group.len;
                at = *next;
            }
        }
        (drafts, places)
    }

    fn emit(mut self, mut drafts: Vec<Draft>, places: Places, mut output: Operand) -> Program {
        let items = |sums: bool| {
            let groups = drafts.iter().filter(|draft| (draft.group.op == Op::Sum) == sums);
            groups.map(|draft| draft.group.items().len()).sum()
        };
        let mut rows = vec![Row { start: 0, end: 0, shape: Shape::Ordered }; items(true)];
        let mut operands = vec![Operand::default(); items(false)];
        let mut slot_of = places.numbers;
        (0..self.base).for_each(|id| slot_of[id] = id as u32);
        // Each group is filled from its start, and counts up to its length again.
        drafts.iter_mut().for_each(|draft| draft.group.len = 0);

        let mut chain = Vec::new();
        for (id, &at) in places.drafts.iter().enumerate().skip(self.base) {
            let Some(Draft { group, depth, .. }) = drafts.get_mut(at as usize) else { continue };
            let node = self.tape.nodes[id - self.base];
            slot_of[id] = group.start + group.len;
            let item = group.items().end;
            group.len += 1;
            if node.op == Op::Sum {
                let range = if self.flags[id] & CONTINUES == 0 { node } else { self.fold(id, &mut chain) };
                let sources = &mut self.tape.sources[range.range()];
                if *depth > 1 {
                    sources.iter_mut().for_each(|source| *source = slot_of[*source as usize]);
                }
                group.terms += sources.len() as u32;
                rows[item] = Row { start: range.start, end: range.end, shape: shape(sources, self.tape.one) };
            } else {
                for k in 0..node.op.arity() {
                    let operand = self.tape.operands[node.start as usize + k];
                    operands[item + k] = Operand { source: slot_of[operand.source as usize], ..operand };
                }
            }
        }

        let Tape { one, sources, coefficients, mut guards, .. } = self.tape;
        for operand in guards.iter_mut().flat_map(|guard| &mut guard.sides).chain([&mut output]) {
            operand.source = slot_of[operand.source as usize];
        }
        let mut groups: Vec<Group> = drafts.iter().map(|draft| draft.group).collect();
        groups.sort_by_key(|group| group.start);
        let mut program = Program {
            variables: one as usize,
            slots: groups.last().map_or(self.base, |group| group.slots().end),
            linear_groups: drafts.iter().filter(|draft| draft.depth == 1).count(),
            groups,
            rows,
            sources,
            coefficients,
            operands,
            guards,
            output,
        };
        drop_unused_terms(&mut program);
        program
    }

    /// Writes a chain of rows, each the head of the next, as one row after the rest.
    fn fold(&mut self, mut id: usize, chain: &mut Vec<(u32, u32)>) -> Node {
        let Tape { nodes, sources, coefficients, .. } = &mut self.tape;
        while self.flags[id] & CONTINUES != 0 {
            let node = nodes[id - self.base];
            chain.push((node.start + 1, node.end));
            id = sources[node.start as usize] as usize;
        }
        chain.push((nodes[id - self.base].start, nodes[id - self.base].end));
        let start = sources.len() as u32;
        for (from, to) in chain.drain(..).rev() {
            for term in from as usize..to as usize {
                sources.push(sources[term]);
                coefficients.push(coefficients[term]);
            }
        }
        Node { op: Op::Sum, start, end: sources.len() as u32 }
    }
}

fn shape(sources: &[u32], one: u32) -> Shape {
    let Some((&last, before)) = sources.split_last().filter(|_| sources.len() >= SHORT_ROW) else {
        return Shape::Ordered;
    };
    let first = sources[0];
    if last.wrapping_sub(first) as usize == before.len()
        && (first..).zip(sources).fold(true, |dense, (slot, &source)| dense & (slot == source))
    {
        Shape::Dense
    } else if before.contains(&one) {
        Shape::Ordered
    } else {
        Shape::Scattered
    }
}

/// Copies the live terms into sweep order, if they are less than half of all.
fn drop_unused_terms(program: &mut Program) {
    let live = program.size().0 as usize;
    if 2 * live < program.sources.len() {
        let (mut sources, mut coefficients) = (Vec::with_capacity(live), Vec::with_capacity(live));
        for row in &mut program.rows {
            let range = row.start as usize..row.end as usize;
            row.start = sources.len() as u32;
            sources.extend_from_slice(&program.sources[range.clone()]);
            coefficients.extend_from_slice(&program.coefficients[range]);
            row.end = sources.len() as u32;
        }
        (program.sources, program.coefficients) = (sources, coefficients);
    }
}
