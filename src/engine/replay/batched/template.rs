//! The shape that many terms of f share: their operations and the edges between them, without their
//! constants and without saying which variables they read.

use std::ops::Range;

use crate::engine::ops::Op;
use crate::engine::record::tape::{Label, Outcomes};
use crate::engine::replay::hessian::EntryCount;
use crate::engine::replay::structure::FloorPart;
use crate::oracle::Matrix;
use crate::runtime::cost::MultiplyAdds;
use crate::runtime::memory::{self, Buffer};

/// The slot of the constant 1.
pub(super) const ONE: u16 = 0;

/// The most inputs whose entries of H are listed, for a term and for a step: one bit of a mask for each.
const MOST_INPUTS: usize = 64;
const MOST_STEP_INPUTS: usize = u128::BITS as usize;

/// The most multiplications in the Hessian of one term. Longer code takes too long to derive.
const MOST_PRODUCTS: usize = 1 << 17;

/// What the instances of a template are for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// Each is a term of f.
    Term,
    /// Each is the two sides of a comparison.
    Guard { allowed: Outcomes, exact: bool },
    /// The same, where the terms hold for either outcome.
    Branch { allowed: Outcomes },
    /// Each computes so many states of a recurrence.
    Step { outputs: usize },
}

impl Role {
    /// The edges that lead to an instance.
    pub(super) fn roots(self) -> usize {
        match self {
            Self::Term => 1,
            Self::Guard { .. } | Self::Branch { .. } => 2,
            Self::Step { outputs } => outputs,
        }
    }

    pub(super) fn outputs(self) -> usize {
        match self {
            Self::Step { outputs } => outputs,
            _ => 0,
        }
    }
}

/// An operand, or a term of a row. It has two constants, a scale and an offset.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Edge {
    pub(super) slot: u16,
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
    /// The first of these lead to the term, the guard's sides or the step's states.
    pub(super) edges: Buffer<Edge>,
    /// Each comes after one that reads it.
    pub(super) nodes: Buffer<TemplateNode>,
    /// The nodes in an order in which they can be computed.
    pub(super) order: Buffer<usize>,
    pub(super) inputs: Buffer<TemplateInput>,
    /// For each state of a step, the input that says where it goes. No edge reads that.
    pub(super) outputs: Buffer<usize>,
    /// Each root of a step with each input that it has a derivative by.
    pub(super) slopes: Buffer<InputPair>,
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

/// The places of the bits that are set.
#[inline]
pub(super) fn bits(mut mask: u128) -> impl Iterator<Item = usize> + Clone {
    std::iter::from_fn(move || {
        let lowest = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        lowest
    })
}

impl Template {
    /// One with no nodes yet.
    pub(super) fn new(role: Role) -> Self {
        Self {
            role,
            slots: 0,
            edges: memory::empty(),
            nodes: memory::empty(),
            order: memory::empty(),
            inputs: memory::empty(),
            outputs: memory::empty(),
            slopes: memory::empty(),
            is_wide: false,
            entries: memory::empty(),
            variable_entries: 0,
            products: 0,
            dense_costs: [0.0; 2],
        }
    }

    /// Finds its sparsity, unless that is too much. `lengths` has the terms of each input, and `size` is d.
    pub(super) fn complete(&mut self, lengths: &[usize], size: usize) -> Option<()> {
        self.mark_active();
        let most = if self.outputs.is_empty() {
            MOST_INPUTS
        } else {
            MOST_STEP_INPUTS
        };
        self.is_wide = self.inputs.len() > most;
        if self.is_wide {
            // Its H will be dense. Unless its rows read most of x, the sweeps may find a sparse one.
            let rows = self
                .inputs
                .iter()
                .zip(lengths)
                .filter(|(input, _)| input.is_row);
            return (2 * rows.map(|(_, len)| len).sum::<usize>() >= size).then_some(());
        }
        self.list_entries(lengths, size);
        (self.products <= MOST_PRODUCTS).then_some(())
    }

    /// Whether the semidefinite matrix must project its terms.
    pub(super) fn is_indefinite(&self) -> bool {
        self.nodes
            .iter()
            .any(|node| node.label == Label::Indefinite)
    }

    fn mark_active(&mut self) {
        let mut active = memory::filled(false, self.slots);
        for root in &self.edges[..self.role.roots()] {
            active[usize::from(root.slot)] = !matches!(self.role, Role::Guard { .. });
        }
        for &k in self.order.iter().rev() {
            let node = &mut self.nodes[k];
            node.active = active[usize::from(node.slot)];
            for edge in &self.edges[node.varying()] {
                active[usize::from(edge.slot)] |= node.active;
            }
        }
    }

    fn list_entries(&mut self, lengths: &[usize], size: usize) {
        let (mut by_entries, mut by_nodes) =
            (EntryCount::new(size, 0.0), EntryCount::new(size, 0.0));
        let length = |mask: u128| bits(mask).map(|k| lengths[k]).sum::<usize>().min(size);
        let (mut reads, mut partners) = (
            memory::filled(0u128, self.slots),
            memory::filled(0u128, self.inputs.len()),
        );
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
        for (output, root) in self.edges[..self.role.outputs()].iter().enumerate() {
            (self.slopes).extend(bits(reads[usize::from(root.slot)]).map(|k| (output, k)));
        }
        let is_row = |k: usize| self.inputs[k].is_row;
        for with_row in [false, true] {
            self.variable_entries = self.entries.len();
            for (j, &partners) in partners.iter().enumerate() {
                let lower = bits(partners & (u128::MAX >> (127 - j)));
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
