//! Reads a block of terms or guards from the tape, as instances of one template.
//!
//! Each check is a loop over the lanes, so its loads do not wait for each other.

use super::super::op::Op;
use super::super::tape::{Node, Operand, Tape};
use super::layer::RowMarks;
use super::places::LANES;
use super::template::{Link, Member, ONE, Template};
use crate::linalg::vector::vectorized;

/// A scale or an offset in each lane.
#[derive(Clone)]
pub(super) struct Constants {
    /// The value in all lanes, if reading has shown that there is just one.
    pub(super) uniform: Option<f64>,
    pub(super) lanes: [f64; LANES],
}

pub(super) struct Reader<'a> {
    tape: &'a Tape,
    pub(super) marks: RowMarks,
    /// For each lane, zero while it fits the template.
    pub(super) misfits: Vec<u32>,
    /// The tape's id at each place.
    pub(super) ids: Vec<[u32; LANES]>,
    /// The scale and the offset of each link.
    pub(super) constants: Vec<[Constants; 2]>,
    /// The ids that the last link has led to.
    reached: [u32; LANES],
}

/// Stands for the node of an id that has none.
const NO_NODE: Node = Node::row(0, 0);

impl<'a> Reader<'a> {
    pub(super) fn new(tape: &'a Tape) -> Self {
        Self {
            tape,
            marks: RowMarks::default(),
            misfits: Vec::new(),
            ids: vec![[tape.one; LANES]; usize::from(ONE) + 1],
            constants: Vec::new(),
            reached: [0; LANES],
        }
    }

    /// Reads what lies under `roots`, which has `sides` operands for each lane. Two places
    /// may turn out to be one node, which is then computed twice. Returns how many links it
    /// followed before no lane was left that fits.
    pub(super) fn read(&mut self, template: &Template, roots: &[Operand], sides: usize) -> usize {
        let blank = || Constants {
            uniform: None,
            lanes: [0.0; LANES],
        };
        self.ids
            .resize(self.ids.len().max(template.places), [0; LANES]);
        let links = self.constants.len().max(template.links.len());
        self.constants.resize_with(links, || [blank(), blank()]);
        self.misfits.clear();
        self.misfits.resize(roots.len() / sides, 0);
        for side in 0..sides {
            self.take_operands(side, |lane| roots[lane * sides + side]);
            self.follow(template.links[side]);
        }
        for member in &template.members {
            if member.op == Op::Sum {
                self.read_rows(template, member);
            } else {
                self.read_operations(template, member);
            }
            if !self.misfits.contains(&0) {
                return member.links.end;
            }
        }
        for input in &template.inputs {
            let (lanes, one) = (self.misfits.iter_mut(), self.tape.one);
            let lanes = lanes.zip(&self.ids[usize::from(input.place)]);
            if input.is_row {
                for (misfit, &id) in lanes.filter(|lane| *lane.0 == 0) {
                    *misfit = u32::from(!self.marks.admit(self.tape, id));
                }
            } else {
                lanes.for_each(|(misfit, &id)| *misfit |= u32::from(id >= one));
            }
        }
        template.links.len()
    }

    #[inline(always)]
    fn take_operands(&mut self, link: usize, operand: impl Fn(usize) -> Operand) {
        let [scales, offsets] = &mut self.constants[link];
        (scales.uniform, offsets.uniform) = (None, None);
        for lane in 0..self.misfits.len().min(LANES) {
            let operand = operand(lane);
            self.reached[lane] = operand.source;
            (scales.lanes[lane], offsets.lanes[lane]) = (operand.scale, operand.offset);
        }
    }

    /// Puts the ids reached in the link's place, or compares them with those there.
    fn follow(&mut self, link: Link) {
        let (ids, len) = (&mut self.ids[usize::from(link.place)], self.misfits.len());
        if link.defines {
            return ids[..len].copy_from_slice(&self.reached[..len]);
        }
        let lanes = self.misfits.iter_mut().zip(ids.iter().zip(&self.reached));
        vectorized(
            #[inline(always)]
            || lanes.for_each(|(misfit, (known, reached))| *misfit |= known ^ reached),
        );
    }

    fn read_rows(&mut self, template: &Template, member: &Member) {
        let (tape, mut starts) = (self.tape, [0; LANES]);
        let lanes = self.ids[usize::from(member.place)].iter().zip(&mut starts);
        for (misfit, (&id, start)) in self.misfits.iter_mut().zip(lanes) {
            let node = tape.node(id).unwrap_or(&NO_NODE);
            let len = node.end.wrapping_sub(node.start);
            *misfit |= (node.op as u32 ^ Op::Sum as u32) | (len ^ member.links.len() as u32);
            *start = node.start;
        }
        let (sources, coefficients) = (&tape.sources[..], &tape.coefficients[..tape.sources.len()]);
        for (k, link) in member.links.clone().enumerate() {
            let [scales, offsets] = &mut self.constants[link];
            (scales.uniform, offsets.uniform) = (None, Some(-0.0));
            let lanes = self.reached.iter_mut().zip(&mut scales.lanes);
            for (&start, (reached, scale)) in starts[..self.misfits.len()].iter().zip(lanes) {
                let term = start as usize + k;
                if term < sources.len() {
                    (*reached, *scale) = (sources[term], coefficients[term]);
                }
            }
            self.follow(template.links[link]);
        }
    }

    fn read_operations(&mut self, template: &Template, member: &Member) {
        let (tape, place) = (self.tape, usize::from(member.place));
        for (k, link) in member.links.clone().enumerate() {
            let mut plain = true;
            let lanes = self.ids[place].iter().zip(&mut self.reached);
            for (misfit, (&id, reached)) in self.misfits.iter_mut().zip(lanes) {
                let node = tape.node(id).unwrap_or(&NO_NODE);
                *misfit |= node.op as u32 ^ member.op as u32;
                plain &= node.is_plain();
                *reached = if k == 0 { node.start } else { node.end };
            }
            if plain {
                let ([scales, offsets], plain) = (&mut self.constants[link], Operand::of(0));
                (scales.uniform, offsets.uniform) = (Some(plain.scale), Some(plain.offset));
            } else {
                let ids = self.ids[place];
                self.take_operands(link, |lane| {
                    let node = tape.node(ids[lane]).filter(|node| node.op == member.op);
                    node.map_or(Operand::of(0), |node| tape.operand(node, k))
                });
            }
            self.follow(template.links[link]);
        }
    }
}
