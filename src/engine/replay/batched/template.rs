//! The shape that many terms of f share: their operations and the edges between them, without their
//! constants and without saying which variables they read.

use std::ops::Range;

use crate::cost::MultiplyAdds;
use crate::engine::ops::Op;
use crate::engine::record::sums::is_long_row;
use crate::engine::record::tape::{Label, Node, Operand, Outcomes, Tape};
use crate::engine::replay::hessian::EntryCount;
use crate::engine::replay::structure::FloorPart;
use crate::memory::{self, Buffer};
use crate::subspace::Matrix;

/// The most values that a template names. Its code then keeps some megabytes in registers.
const MOST_SLOTS: usize = 4096;

/// Up to so many are always tried. More are only if the tape could hold [`LEAST_INSTANCES`].
const FEW_SLOTS: usize = 256;
const LEAST_INSTANCES: usize = 64;

/// The slot of the constant 1.
pub(super) const ONE: u16 = 0;

/// The slot of a term.
const ROOT: u16 = 1;

/// In place of the id of an input that no other edge may share.
const SET_APART: u32 = u32::MAX;

/// The most inputs whose entries of H are listed: one bit of a `u64` for each.
const MOST_INPUTS: usize = 64;

/// The most edges for each slot.
const EDGES_PER_SLOT: usize = 4;

/// The most multiplications in the Hessian of one term. Longer code takes too long to derive.
const MOST_PRODUCTS: usize = 1 << 17;

/// In up to so many variables, a dense row of data is part of its term. Its coefficients are then
/// parameters, and H is summed in the lanes with the rest.
const FEW_VARIABLES: usize = 16;

/// Whether a node is left to the linear layer. A row that many terms may share always is, since each
/// would repeat it: on such a tape, rows hold little of the data.
fn is_layer_row(tape: &Tape, node: &Node) -> bool {
    let is_dense_design = || {
        let (sources, variables) = (&tape.sources[node.range()], tape.one as usize);
        variables <= FEW_VARIABLES
            && tape.sources.len() >= 2 * tape.nodes.len()
            && 2 * sources.len() > variables
            && sources
                .windows(2)
                .all(|pair| pair[1] == pair[0] + 1 || pair[1] == tape.one)
    };
    is_long_row(tape, node) && !is_dense_design()
}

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
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Edge {
    pub(super) slot: u16,
    /// Whether this is the first edge to that slot.
    pub(super) defines: bool,
}

/// An operation.
#[derive(PartialEq)]
pub(super) struct TemplateNode {
    pub(super) op: Op,
    pub(super) slot: u16,
    pub(super) edges: Range<usize>,
    /// Whether derivatives of f pass through it.
    pub(super) active: bool,
    pub(super) label: Label,
}

impl TemplateNode {
    /// The edges that carry derivatives.
    pub(super) fn varying(&self) -> Range<usize> {
        match self.op {
            Op::Sum => self.edges.clone(),
            op => self.edges.start..self.edges.start + op.varying(),
        }
    }

    /// Its terms of a matrix, as pairs of edges.
    pub(super) fn second_partials(&self, matrix: Matrix) -> impl Iterator<Item = (usize, usize)> {
        let counts = self.active && (matrix == Matrix::Hessian || self.label == Label::Kept);
        let pairs = self.op.second_partials().filter(move |_| counts);
        pairs.map(|(j, k)| (self.edges.start + j, self.edges.start + k))
    }
}

/// A variable, or a row of the linear layer.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct TemplateInput {
    pub(super) slot: u16,
    pub(super) is_row: bool,
}

/// Two inputs, by their numbers.
pub(super) type InputPair = (usize, usize);

#[derive(PartialEq)]
pub(super) struct Template {
    pub(super) role: Role,
    /// How many values it names.
    pub(super) slots: usize,
    /// The first of these lead to the term, or to the guard's sides.
    pub(super) edges: Buffer<Edge>,
    /// Each comes after one that reads it.
    pub(super) nodes: Buffer<TemplateNode>,
    /// The nodes in an order in which they can be computed.
    pub(super) order: Buffer<usize>,
    pub(super) inputs: Buffer<TemplateInput>,
    /// Whether it has too many inputs to list its entries, as a network's term has.
    pub(super) is_wide: bool,
    /// The pairs of inputs with a second derivative. Those of two variables come first.
    pub(super) entries: Buffer<InputPair>,
    pub(super) variable_entries: usize,
    /// The multiplications that the entries take.
    pub(super) products: usize,
    /// The costs of adding an instance like the first to a dense H: as one outer
    /// product for each entry, and as one for each second partial, which is how the sweeps do it.
    pub(super) dense_costs: [MultiplyAdds; 2],
}

fn bits(mut mask: u64) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || {
        let lowest = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        lowest
    })
}

impl Template {
    /// The template of everything under `roots`, unless that is too much.
    pub(super) fn new(tape: &Tape, role: Role, roots: &[Operand]) -> Option<Self> {
        let mut template = Self {
            role,
            slots: 0,
            edges: memory::empty(),
            nodes: memory::empty(),
            order: memory::empty(),
            inputs: memory::empty(),
            is_wide: false,
            entries: memory::empty(),
            variable_entries: 0,
            products: 0,
            dense_costs: [0.0; 2],
        };
        let mut ids = memory::filled(tape.one, 1);
        let most = (tape.nodes.len() / LEAST_INSTANCES).clamp(FEW_SLOTS, MOST_SLOTS);
        for root in roots {
            template.add_edge(root.source, &mut ids, most)?;
        }
        for slot in ROOT.. {
            let Some(&id) = ids.get(usize::from(slot)) else {
                break;
            };
            if id == SET_APART {
                continue;
            }
            let Some(node) = tape.node(id).filter(|node| !is_layer_row(tape, node)) else {
                let is_row = id > tape.one;
                template.inputs.push(TemplateInput { slot, is_row });
                continue;
            };
            let start = template.edges.len();
            if node.op == Op::Sum {
                for &source in &tape.sources[node.range()] {
                    template.add_edge(source, &mut ids, most)?;
                    // A row that is added to the term, such as the score of the observed
                    // class, is an input of its own. Which of the others it is may then vary.
                    if slot == ROOT
                        && roots.len() == 1
                        && tape.node(source).is_some_and(|row| is_layer_row(tape, row))
                    {
                        let slot = template.edges[template.edges.len() - 1].slot;
                        ids[usize::from(slot)] = SET_APART;
                        template.inputs.push(TemplateInput { slot, is_row: true });
                    }
                }
            } else {
                for k in 0..node.op.arity() {
                    template.add_edge(tape.operand(node, k).source, &mut ids, most)?;
                }
            }
            template.nodes.push(TemplateNode {
                op: node.op,
                slot,
                edges: start..template.edges.len(),
                active: false,
                label: node.label,
            });
        }
        template.slots = ids.len();
        template.order = memory::collect(0..template.nodes.len());
        let id_of = |&k: &usize| ids[usize::from(template.nodes[k].slot)];
        template.order.sort_unstable_by_key(id_of);
        template.mark_active();
        template.is_wide = template.inputs.len() > MOST_INPUTS;
        if template.is_wide {
            // Its H will be dense. Unless its rows read most of x, the sweeps may find a sparse one.
            let rows = template
                .inputs
                .iter()
                .filter_map(|input| tape.node(ids[usize::from(input.slot)]));
            let read: usize = rows.map(|row| row.range().len()).sum();
            return (2 * read >= tape.one as usize).then_some(template);
        }
        let length = |input: &TemplateInput| {
            tape.node(ids[usize::from(input.slot)])
                .map_or(1, |row| row.range().len())
        };
        let lengths: Buffer<usize> = memory::collect(template.inputs.iter().map(length));
        template.list_entries(&lengths, tape.one as usize);
        (template.products <= MOST_PRODUCTS).then_some(template)
    }

    fn add_edge(&mut self, source: u32, ids: &mut Buffer<u32>, most: usize) -> Option<()> {
        let known = ids.iter().rposition(|&id| id == source);
        let slot = known.unwrap_or(ids.len()) as u16;
        let defines = known.is_none();
        if defines {
            ids.push(source);
        }
        self.edges.push(Edge { slot, defines });
        (ids.len() <= most && self.edges.len() <= EDGES_PER_SLOT * most).then_some(())
    }

    fn mark_active(&mut self) {
        let mut active = memory::filled(false, self.slots);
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
        let (mut reads, mut partners) = (memory::filled(0u64, self.slots), [0u64; MOST_INPUTS]);
        for (k, input) in self.inputs.iter().enumerate() {
            reads[usize::from(input.slot)] = 1 << k;
        }
        for node in self.order.iter().map(|&k| &self.nodes[k]) {
            let through = |edge: usize| reads[usize::from(self.edges[edge].slot)];
            for (a, b, square) in node
                .second_partials(Matrix::Hessian)
                .map(|(j, k)| (through(j), through(k), j == k))
            {
                by_nodes.add(length(a), length(b), square);
                bits(a).for_each(|j| partners[j] |= b);
                bits(b).for_each(|k| partners[k] |= a);
                self.products += (a.count_ones() * b.count_ones()) as usize;
            }
            reads[usize::from(node.slot)] = node.varying().map(through).fold(0, |a, b| a | b);
        }
        let is_row = |k: usize| self.inputs[k].is_row;
        for with_row in [false, true] {
            self.variable_entries = self.entries.len();
            for (j, &partners) in partners[..self.inputs.len()].iter().enumerate() {
                let lower = bits(partners & (u64::MAX >> (63 - j)));
                for k in lower.filter(|&k| (is_row(j) || is_row(k)) == with_row) {
                    self.entries.push((j, k));
                }
            }
        }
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

    /// The terms of a matrix, of all its nodes.
    pub(super) fn second_partials(&self, matrix: Matrix) -> impl Iterator<Item = (usize, usize)> {
        self.active_backwards()
            .flat_map(move |node| node.second_partials(matrix))
    }

    /// Each edge that must be convex for a floor on H, and the variable that it adds to.
    pub(super) fn floor_edges(&self) -> impl Iterator<Item = (usize, Option<usize>)> {
        self.active_backwards().filter_map(|node| {
            let FloorPart::Convex { adds } = FloorPart::of(node.op) else {
                return None;
            };
            let slot = self.edges[node.edges.start].slot;
            let is_source = |input: &TemplateInput| adds && input.slot == slot && !input.is_row;
            Some((node.edges.start, self.inputs.iter().position(is_source)))
        })
    }
}
