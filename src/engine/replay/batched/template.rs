//! The shape that many terms of f share: their operations and edges, without their
//! constants and without saying which variables they read.

use std::ops::Range;

use super::long_rows::is_long_row;
use crate::cost::MultiplyAdds;
use crate::engine::ops::Op;
use crate::engine::record::tape::{Operand, Outcomes, Tape};
use crate::engine::replay::hessian::EntryCount;
use crate::engine::replay::structure::FloorPart;

/// The most values that a template names: one for each `u8`.
pub(super) const SLOTS: usize = 256;

/// The slot of the constant 1.
pub(super) const ONE: u8 = 0;

/// The slot of a term.
const ROOT: u8 = 1;

/// In slot of the id of an input that no other edge may share.
const SET_APART: u32 = u32::MAX;

/// One bit of a `u64` for each.
const MOST_INPUTS: usize = 64;

/// The most edges: a few for each slot.
const MOST_EDGES: usize = 4 * SLOTS;

/// The most multiplications in the Hessian of one term. Longer code takes too long to derive.
const MOST_PRODUCTS: usize = 8192;

/// What the instances of a template are for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// Each is a term of the total with this number.
    Term(usize),
    /// Each is the two sides of a comparison.
    Guard { allowed: Outcomes, exact: bool },
}

impl Role {
    /// The edges that lead to an instance.
    pub(super) fn sides(self) -> usize {
        1 + usize::from(matches!(self, Self::Guard { .. }))
    }
}

/// An operand, or a term of a row. It has two constants, a scale and an offset.
#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub(super) slot: u8,
    /// Whether this is the first edge to that slot.
    pub(super) defines: bool,
}

/// An operation.
pub(super) struct TemplateNode {
    pub(super) op: Op,
    pub(super) slot: u8,
    pub(super) edges: Range<usize>,
    /// Whether derivatives of f pass through it.
    pub(super) active: bool,
}

impl TemplateNode {
    /// The edges that carry derivatives.
    pub(super) fn varying(&self) -> Range<usize> {
        match self.op {
            Op::Sum => self.edges.clone(),
            op => self.edges.start..self.edges.start + op.varying(),
        }
    }

    /// Its terms of H, as pairs of edges.
    pub(super) fn second_partials(&self) -> impl Iterator<Item = (usize, usize)> {
        let pairs = self.op.second_partials().filter(|_| self.active);
        pairs.map(|(j, k)| (self.edges.start + j, self.edges.start + k))
    }
}

/// A variable, or a row of the linear layer.
#[derive(Clone, Copy)]
pub(super) struct Input {
    pub(super) slot: u8,
    pub(super) is_row: bool,
}

/// Two inputs, by their numbers.
pub(super) type InputPair = (usize, usize);

pub(super) struct Template {
    pub(super) role: Role,
    /// How many values it names.
    pub(super) slots: usize,
    /// The first of these lead to the term, or to the guard's sides.
    pub(super) edges: Vec<Edge>,
    /// Each comes after one that edges to it.
    pub(super) nodes: Vec<TemplateNode>,
    /// The nodes in an order in which they can be computed.
    pub(super) order: Vec<usize>,
    pub(super) inputs: Vec<Input>,
    /// The pairs of inputs with a second derivative. Those of two variables come first.
    pub(super) entries: Vec<InputPair>,
    pub(super) variable_entries: usize,
    /// The multiplications that the entries take.
    pub(super) products: usize,
    /// The costs of adding an instance like the first to a dense H: as one outer
    /// product for each entry, and as one for each second partial, which is how the sweeps do it.
    pub(super) dense_costs: [MultiplyAdds; 2],
}

fn bits(mask: u64) -> impl Iterator<Item = usize> + Clone {
    std::iter::successors(Some(mask), |mask| Some(mask & mask.wrapping_sub(1)))
        .take_while(|&mask| mask != 0)
        .map(|mask| mask.trailing_zeros() as usize)
}

impl Template {
    /// The template of everything under `roots`, unless that is too much.
    pub(super) fn new(tape: &Tape, role: Role, roots: &[Operand]) -> Option<Self> {
        let mut template = Self {
            role,
            slots: 0,
            edges: Vec::new(),
            nodes: Vec::new(),
            order: Vec::new(),
            inputs: Vec::new(),
            entries: Vec::new(),
            variable_entries: 0,
            products: 0,
            dense_costs: [0.0; 2],
        };
        let mut ids = vec![tape.one];
        for root in roots {
            template.add_edge(root.source, &mut ids)?;
        }
        for slot in ROOT..=u8::MAX {
            let Some(&id) = ids.get(usize::from(slot)) else {
                break;
            };
            if id == SET_APART {
                continue;
            }
            let Some(node) = tape.node(id).filter(|node| !is_long_row(tape, node)) else {
                let is_row = id > tape.one;
                template.inputs.push(Input { slot, is_row });
                continue;
            };
            let start = template.edges.len();
            if node.op == Op::Sum {
                for &source in &tape.sources[node.range()] {
                    template.add_edge(source, &mut ids)?;
                    // A row that is added to the term, such as the score of the observed
                    // class, is an input of its own. Which of the others it is may then vary.
                    if slot == ROOT
                        && roots.len() == 1
                        && tape.node(source).is_some_and(|row| is_long_row(tape, row))
                    {
                        let slot = template.edges[template.edges.len() - 1].slot;
                        ids[usize::from(slot)] = SET_APART;
                        template.inputs.push(Input { slot, is_row: true });
                    }
                }
            } else {
                for k in 0..node.op.arity() {
                    template.add_edge(tape.operand(node, k).source, &mut ids)?;
                }
            }
            template.nodes.push(TemplateNode {
                op: node.op,
                slot,
                edges: start..template.edges.len(),
                active: false,
            });
        }
        template.slots = ids.len();
        template.order = (0..template.nodes.len()).collect();
        let id_of = |&k: &usize| ids[usize::from(template.nodes[k].slot)];
        template.order.sort_unstable_by_key(id_of);
        if template.inputs.len() > MOST_INPUTS {
            return None;
        }
        template.mark_active();
        let length = |input: &Input| {
            tape.node(ids[usize::from(input.slot)])
                .map_or(1, |row| row.range().len())
        };
        let lengths: Vec<usize> = template.inputs.iter().map(length).collect();
        template.list_entries(&lengths, tape.one as usize);
        (template.products <= MOST_PRODUCTS).then_some(template)
    }

    fn add_edge(&mut self, source: u32, ids: &mut Vec<u32>) -> Option<()> {
        let known = ids.iter().position(|&id| id == source);
        let slot = u8::try_from(known.unwrap_or(ids.len())).ok()?;
        ids.extend(known.is_none().then_some(source));
        let defines = known.is_none();
        self.edges.push(Edge { slot, defines });
        (self.edges.len() <= MOST_EDGES).then_some(())
    }

    fn mark_active(&mut self) {
        let mut active = [false; SLOTS];
        active[usize::from(self.edges[0].slot)] = matches!(self.role, Role::Term(_));
        for &k in self.order.iter().rev() {
            let node = &mut self.nodes[k];
            node.active = active[usize::from(node.slot)];
            for edge in &self.edges[node.varying()] {
                active[usize::from(edge.slot)] |= node.active;
            }
        }
    }

    /// `lengths` has the terms of each input, and `size` is d.
    fn list_entries(&mut self, lengths: &[usize], size: usize) {
        let (mut by_entries, mut by_nodes) =
            (EntryCount::new(size, 0.0), EntryCount::new(size, 0.0));
        let length = |mask: u64| bits(mask).map(|k| lengths[k]).sum::<usize>().min(size);
        let (mut reads, mut partners) = ([0u64; SLOTS], [0u64; MOST_INPUTS]);
        for (k, input) in self.inputs.iter().enumerate() {
            reads[usize::from(input.slot)] = 1 << k;
        }
        for node in self.order.iter().map(|&k| &self.nodes[k]) {
            let through = |edge: usize| reads[usize::from(self.edges[edge].slot)];
            for (a, b, square) in node
                .second_partials()
                .map(|(j, k)| (through(j), through(k), j == k))
            {
                by_nodes.add(length(a), length(b), square);
                bits(a).for_each(|j| partners[j] |= b);
                bits(b).for_each(|k| partners[k] |= a);
                self.products += (a.count_ones() * b.count_ones()) as usize;
            }
            reads[usize::from(node.slot)] = node.varying().map(through).fold(0, |a, b| a | b);
        }
        let lower = |j: usize| {
            bits(partners[j])
                .filter(move |&k| k <= j)
                .map(move |k| (j, k))
        };
        let has_row = |&(j, k): &(usize, usize)| self.inputs[j].is_row || self.inputs[k].is_row;
        self.entries = (0..self.inputs.len()).flat_map(lower).collect();
        self.entries.sort_by_key(has_row);
        self.variable_entries = self.entries.partition_point(|entry| !has_row(entry));
        for &(j, k) in &self.entries[self.variable_entries..] {
            by_entries.add(lengths[j], lengths[k], j == k);
        }
        self.dense_costs = [by_entries.dense_cost, by_nodes.dense_cost];
    }

    /// The nodes with derivatives, last computed first.
    pub(super) fn active_backwards(&self) -> impl Iterator<Item = &TemplateNode> {
        let nodes = self.order.iter().rev().map(|&k| &self.nodes[k]);
        nodes.filter(|node| node.active)
    }

    /// The terms of H of all its nodes.
    pub(super) fn second_partials(&self) -> impl Iterator<Item = (usize, usize)> {
        self.active_backwards()
            .flat_map(TemplateNode::second_partials)
    }

    /// Each edge that must be convex for a floor on H, and the variable that it adds to.
    pub(super) fn floor_edges(&self) -> impl Iterator<Item = (usize, Option<usize>)> {
        self.active_backwards().filter_map(|node| {
            let FloorPart::Convex { adds } = FloorPart::of(node.op) else {
                return None;
            };
            let slot = self.edges[node.edges.start].slot;
            let is_source = |input: &Input| adds && input.slot == slot && !input.is_row;
            Some((node.edges.start, self.inputs.iter().position(is_source)))
        })
    }
}
