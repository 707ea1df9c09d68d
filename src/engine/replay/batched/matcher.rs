//! Reads a block of terms or guards from the tape, as instances of one template.
//!
//! Each check is a loop over the lanes, so its loads do not wait for each other.

use std::ops::Range;

use super::long_rows::RowMarks;
use super::template::{Edge, ONE, Template, TemplateNode};
use crate::engine::ops::Op;
use crate::engine::record::tape::{Node, Operand, Tape};
use crate::linalg::vector::vectorized;
use crate::memory::{self, Buffer};

/// The terms that are read at once.
pub(super) const BLOCK: usize = 128;

pub(super) struct Matcher<'a> {
    tape: &'a Tape,
    pub(super) marks: RowMarks,
    /// For each lane, zero while it fits the template.
    pub(super) misfits: Buffer<u32>,
    /// The tape's id at each slot.
    ids: Buffer<[u32; BLOCK]>,
    /// The scale and the offset of each edge in each lane, unless reading has shown that they are
    /// `uniform`: the same in all.
    constants: Buffer<[[f64; BLOCK]; 2]>,
    uniform: Buffer<[Option<f64>; 2]>,
    /// The ids that the last edge has led to.
    reached: [u32; BLOCK],
}

/// Stands for the node of an id that has none.
const NO_NODE: Node = Node::row(0, 0);

impl<'a> Matcher<'a> {
    pub(super) fn new(tape: &'a Tape) -> Self {
        Self {
            tape,
            marks: RowMarks::default(),
            misfits: memory::empty(),
            ids: memory::filled([tape.one; BLOCK], usize::from(ONE) + 1),
            constants: memory::empty(),
            uniform: memory::empty(),
            reached: [0; BLOCK],
        }
    }

    /// The tape's id at a slot, in each lane.
    pub(super) fn ids(&self, slot: u16) -> &[u32] {
        &self.ids[usize::from(slot)]
    }

    /// Constant `k` in some `lanes`, or only once if it is the same in all. That is the scale of edge
    /// k/2, or its offset if k is odd.
    pub(super) fn constants(&self, k: usize, lanes: Range<usize>) -> &[f64] {
        match &self.uniform[k / 2][k % 2] {
            Some(value) => std::slice::from_ref(value),
            None => &self.constants[k / 2][k % 2][lanes],
        }
    }

    /// Reads what lies under `roots`, which has `sides` operands for each lane. Two slots
    /// may turn out to be one node, which is then computed twice. Returns how many edges it
    /// followed before no lane was left that fits.
    pub(super) fn read(&mut self, template: &Template, roots: &[Operand], sides: usize) -> usize {
        let slots = template.slots.saturating_sub(self.ids.len());
        memory::extend(&mut self.ids, (0..slots).map(|_| [0; BLOCK]));
        let edges = template.edges.len().saturating_sub(self.uniform.len());
        memory::extend(&mut self.constants, (0..edges).map(|_| [[0.0; BLOCK]; 2]));
        memory::extend(&mut self.uniform, (0..edges).map(|_| [None; 2]));
        self.misfits.clear();
        self.misfits.resize(roots.len() / sides, 0);
        for side in 0..sides {
            self.take_operands(side, |lane| roots[lane * sides + side]);
            self.follow(template.edges[side]);
        }
        for node in &template.nodes {
            if node.op == Op::Sum {
                self.read_rows(template, node);
            } else {
                self.read_operations(template, node);
            }
            if !self.misfits.contains(&0) {
                return node.edges.end;
            }
        }
        for input in &template.inputs {
            let (lanes, one) = (self.misfits.iter_mut(), self.tape.one);
            let lanes = lanes.zip(&self.ids[usize::from(input.slot)]);
            if input.is_row {
                for (misfit, &id) in lanes.filter(|lane| *lane.0 == 0) {
                    *misfit = u32::from(!self.marks.admit(self.tape, id));
                }
            } else {
                lanes.for_each(|(misfit, &id)| *misfit |= u32::from(id >= one));
            }
        }
        template.edges.len()
    }

    #[inline(always)]
    fn take_operands(&mut self, edge: usize, operand: impl Fn(usize) -> Operand) {
        let [scales, offsets] = &mut self.constants[edge];
        self.uniform[edge] = [None; 2];
        for lane in 0..self.misfits.len().min(BLOCK) {
            let operand = operand(lane);
            self.reached[lane] = operand.source;
            (scales[lane], offsets[lane]) = (operand.scale, operand.offset);
        }
    }

    /// Puts the ids reached in the edge's slot, or compares them with those there.
    fn follow(&mut self, edge: Edge) {
        let (ids, len) = (&mut self.ids[usize::from(edge.slot)], self.misfits.len());
        if edge.defines {
            return ids[..len].copy_from_slice(&self.reached[..len]);
        }
        let lanes = self.misfits.iter_mut().zip(ids.iter().zip(&self.reached));
        vectorized(
            #[inline(always)]
            || lanes.for_each(|(misfit, (known, reached))| *misfit |= known ^ reached),
        );
    }

    fn read_rows(&mut self, template: &Template, node: &TemplateNode) {
        let (tape, mut starts) = (self.tape, [0; BLOCK]);
        let lanes = self.ids[usize::from(node.slot)].iter().zip(&mut starts);
        for (misfit, (&id, start)) in self.misfits.iter_mut().zip(lanes) {
            let found = tape.node(id).unwrap_or(&NO_NODE);
            let len = found.end.wrapping_sub(found.start);
            *misfit |= (found.op as u32 ^ Op::Sum as u32) | (len ^ node.edges.len() as u32);
            *start = found.start;
        }
        let (sources, coefficients) = (&tape.sources[..], &tape.coefficients[..tape.sources.len()]);
        for (k, edge) in node.edges.clone().enumerate() {
            self.uniform[edge] = [None, Some(-0.0)];
            let lanes = self.reached.iter_mut().zip(&mut self.constants[edge][0]);
            for (&start, (reached, scale)) in starts[..self.misfits.len()].iter().zip(lanes) {
                let term = start as usize + k;
                if term < sources.len() {
                    (*reached, *scale) = (sources[term], coefficients[term]);
                }
            }
            self.follow(template.edges[edge]);
        }
    }

    fn read_operations(&mut self, template: &Template, node: &TemplateNode) {
        let (tape, slot) = (self.tape, usize::from(node.slot));
        for (k, edge) in node.edges.clone().enumerate() {
            let mut plain = true;
            let lanes = self.ids[slot].iter().zip(&mut self.reached);
            for (misfit, (&id, reached)) in self.misfits.iter_mut().zip(lanes) {
                let found = tape.node(id).unwrap_or(&NO_NODE);
                *misfit |=
                    (found.op as u32 ^ node.op as u32) | (found.label as u32 ^ node.label as u32);
                plain &= found.is_plain();
                *reached = if k == 0 { found.start } else { found.end };
            }
            if plain {
                let Operand { scale, offset, .. } = Operand::of(0);
                self.uniform[edge] = [Some(scale), Some(offset)];
            } else {
                let ids = self.ids[slot];
                self.take_operands(edge, |lane| {
                    let found = tape.node(ids[lane]).filter(|found| found.op == node.op);
                    found.map_or(Operand::of(0), |found| tape.operand(found, k))
                });
            }
            self.follow(template.edges[edge]);
        }
    }
}
