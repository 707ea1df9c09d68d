//! The cheap iteration: only the nodes that depend on the chosen coordinates.
//!
//! Everything that reads such a node depends on them too, so adjoints and tangents
//! can be found inside this subgraph alone.

use super::lanes::MOST_LANES;
use super::program::{Group, Program};
use super::uses::Uses;
use crate::engine::ops::{Jet, Op};
use crate::engine::record::node::jet_at;
use crate::engine::replay::linear::product::row_value;
use crate::linalg::Symmetric;
use crate::linalg::vector::{add_scaled, finite_or_zero, make_finite};
use crate::oracle::{Matrix, Model};
use crate::runtime::cost::SweepSize;
use crate::runtime::memory;

/// The most tangent entries of one subgraph: 128 MB.
const TANGENT_LIMIT: usize = 1 << 24;

/// A subgraph of so few nodes is always taken, since a sweep has fixed costs too.
const FEW_NODES: usize = 64;

/// A row up to this long is summed again. A longer one takes the change of its
/// terms, and so drifts.
const RESUMMED_ROW: u32 = 8;

const OUTSIDE: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq)]
enum NodeKind {
    Variable,
    Row,
    /// With whether f depends on it, and whether the semidefinite matrix keeps it.
    Nonlinear(Op, bool, bool),
}

#[derive(Clone, Copy)]
struct SubgraphNode {
    slot: u32,
    kind: NodeKind,
    /// Its row, or its first operand.
    item: u32,
    /// The nodes that its varying operands are, or [`OUTSIDE`].
    operands: [u32; 2],
    /// Its range of [`Subgraph::links`].
    links: (u32, u32),
}

pub(super) struct Subgraph {
    /// A slot's mark is 1 + its index among the nodes.
    uses: Uses,
    whole: SweepSize,
    /// The slots of the subgraph; in rising order once it is selected.
    slots: Vec<u32>,
    nodes: Vec<SubgraphNode>,
    /// The rows that read each node, as (their index, coefficient).
    links: Vec<(u32, f64)>,
    guards: Vec<u32>,
    /// The jets of the active nodes, last first.
    jets: Vec<Jet>,
    /// For each node, its adjoint, or its change during a trial.
    numbers: Vec<f64>,
    tangents: Vec<f64>,
    /// The nodes' values before the trial.
    saved: Vec<f64>,
}

impl SubgraphNode {
    #[inline(always)]
    fn links<'a>(&self, links: &'a [(u32, f64)]) -> &'a [(u32, f64)] {
        &links[self.links.0 as usize..self.links.1 as usize]
    }
}

impl Subgraph {
    pub(super) fn new(program: &Program) -> Self {
        Self {
            uses: Uses::new(program),
            whole: program.size(),
            slots: Vec::new(),
            nodes: Vec::new(),
            links: Vec::new(),
            guards: Vec::new(),
            jets: Vec::new(),
            numbers: Vec::new(),
            tangents: Vec::new(),
            saved: Vec::new(),
        }
    }

    fn index_of(&self, slot: u32) -> u32 {
        self.uses.entries[slot as usize].mark.wrapping_sub(1)
    }

    /// Finds the subgraph of `coordinates`. Returns whether it is small enough to be of use.
    pub(super) fn select(&mut self, program: &Program, coordinates: &[usize]) -> bool {
        let rank = coordinates.len();
        let most = self.whole.largest_subgraph(rank, MOST_LANES);
        if !self.collect(
            program,
            coordinates,
            most.max(FEW_NODES).min(TANGENT_LIMIT / rank),
        ) {
            return false;
        }
        // The stable sort is the fast one on a list of rising runs.
        self.slots.sort();
        for (mark, &slot) in (1..).zip(&self.slots) {
            self.uses.entries[slot as usize].mark = mark;
        }
        self.nodes.clear();
        self.links.clear();
        let mut group: Option<&Group> = None;
        for &slot in &self.slots {
            let first_link = self.links.len() as u32;
            for found in &self.uses.list[self.uses.of(slot)] {
                if !{ found.coefficient }.is_nan() {
                    self.links
                        .push((self.index_of(found.reader), found.coefficient));
                }
            }
            let links = (first_link, self.links.len() as u32);
            let mut node = SubgraphNode {
                slot,
                kind: NodeKind::Variable,
                item: 0,
                operands: [OUTSIDE; 2],
                links,
            };
            let slot = slot as usize;
            if slot > program.variables {
                group.take_if(|group| slot >= group.slots().end);
                let group = *group.get_or_insert_with(|| program.group_of(slot));
                node.item = group.item_of(slot) as u32;
                node.kind = if group.op == Op::Sum {
                    NodeKind::Row
                } else {
                    NodeKind::Nonlinear(group.op, group.active, group.kept)
                };
                for k in (0..group.op.varying()).filter(|_| group.op != Op::Sum) {
                    node.operands[k] =
                        self.index_of(program.operands[node.item as usize + k].source);
                }
            }
            self.nodes.push(node);
        }
        true
    }

    /// Marks what depends on `coordinates`, unless that is more than `limit` slots.
    fn collect(&mut self, program: &Program, coordinates: &[usize], limit: usize) -> bool {
        for slot in self.slots.drain(..) {
            self.uses.entries[slot as usize].mark = 0;
        }
        self.guards.clear();
        self.slots.extend(coordinates.iter().map(|&i| i as u32));
        let mut next = 0;
        while let Some(&slot) = self.slots.get(next).filter(|_| self.slots.len() <= limit) {
            for k in self.uses.of(slot) {
                let reader = self.uses.list[k].reader;
                if let Some(guard) = reader.checked_sub(program.slots as u32) {
                    self.guards.push(guard);
                } else if std::mem::replace(&mut self.uses.entries[reader as usize].mark, 1) == 0 {
                    self.slots.push(reader);
                }
            }
            next += 1;
        }
        self.slots.len() <= limit
    }

    /// The model in the coordinates that were last selected.
    pub(super) fn model(
        &mut self,
        program: &Program,
        values: &[f64],
        coordinates: &[usize],
        matrix: Matrix,
    ) -> Model {
        self.find_adjoints(program, values);
        let rank = coordinates.len();
        let (mut gradient, mut hessian) = (vec![0.0; rank], Symmetric::zeros(rank));
        self.tangents.clear();
        self.tangents.resize(self.nodes.len() * rank, 0.0);
        for (lane, &i) in coordinates.iter().enumerate() {
            let index = self.index_of(i as u32) as usize;
            self.tangents[index * rank + lane] = 1.0;
            gradient[lane] = self.numbers[index];
        }
        // A constant rank lets the compiler drop the loops over the lanes.
        if rank == 1 {
            self.push_tangents(1, matrix, &mut hessian.values)
        } else {
            self.push_tangents(rank, matrix, &mut hessian.values)
        }
        make_finite(&mut hessian.values);
        let gradient = memory::copied(&gradient);
        Model { gradient, hessian }
    }

    #[inline(always)]
    fn push_tangents(&mut self, rank: usize, matrix: Matrix, hessian: &mut [f64]) {
        for (index, (node, adjoint)) in self.nodes.iter().zip(&self.numbers).enumerate() {
            let (before, own) = self.tangents.split_at_mut(index * rank);
            let (own, after) = own.split_at_mut(rank);
            if let NodeKind::Nonlinear(_, true, kept) = node.kind
                && let Some(jet) = self.jets.pop()
            {
                let adjoint = if kept || matrix == Matrix::Hessian {
                    *adjoint
                } else {
                    0.0
                };
                let tangent = |k: u32| (k != OUTSIDE).then(|| &before[k as usize * rank..][..rank]);
                let (a, b) = (tangent(node.operands[0]), tangent(node.operands[1]));
                if let Some(a) = a {
                    add_scaled(own, finite_or_zero(jet.a), a);
                    add_lower_outer(hessian, adjoint * jet.aa, a, a);
                }
                if let Some(b) = b {
                    add_scaled(own, finite_or_zero(jet.b), b);
                    add_lower_outer(hessian, adjoint * jet.bb, b, b);
                }
                if let (Some(a), Some(b)) = (a, b) {
                    add_lower_outer(hessian, adjoint * jet.ab, a, b);
                    add_lower_outer(hessian, adjoint * jet.ab, b, a);
                }
            }
            for &(row, coefficient) in node.links(&self.links) {
                add_scaled(
                    &mut after[(row as usize - index - 1) * rank..][..rank],
                    coefficient,
                    own,
                );
            }
        }
    }

    fn find_adjoints(&mut self, program: &Program, values: &[f64]) {
        self.numbers.clear();
        self.numbers.resize(self.nodes.len(), 0.0);
        let output = self.index_of(program.output.source);
        if let Some(adjoint) = self.numbers.get_mut(output as usize) {
            *adjoint = program.output.scale;
        }
        for (index, node) in self.nodes.iter().enumerate().rev() {
            let from_rows = node.links(&self.links).iter();
            let adjoint = from_rows.fold(self.numbers[index], |sum, &(row, c)| {
                sum + c * self.numbers[row as usize]
            });
            self.numbers[index] = adjoint;
            if let NodeKind::Nonlinear(op, true, _) = node.kind {
                let operands = &program.operands[node.item as usize..][..op.arity()];
                let jet = jet_at(|a, b| op.jet(a, b), operands, values);
                for (operand, slope) in node.operands.into_iter().zip([jet.a, jet.b]) {
                    if let Some(sum) = self.numbers.get_mut(operand as usize) {
                        *sum += adjoint * slope;
                    }
                }
                self.jets.push(jet);
            }
        }
    }

    /// Gives the selected coordinates new values, and updates the subgraph in place.
    /// Returns f, if the guards still hold.
    pub(super) fn apply(
        &mut self,
        program: &Program,
        values: &mut [f64],
        indices: &[usize],
        new: &[f64],
    ) -> Option<f64> {
        self.saved.clear();
        self.saved
            .extend(self.slots.iter().map(|&slot| values[slot as usize]));
        self.numbers.fill(0.0);
        indices
            .iter()
            .zip(new)
            .for_each(|(&i, &value)| values[i] = value);
        for (index, (node, &old)) in self.nodes.iter().zip(&self.saved).enumerate() {
            let (slot, item) = (node.slot as usize, node.item as usize);
            values[slot] = match node.kind {
                NodeKind::Variable => values[slot],
                NodeKind::Nonlinear(op, ..) => {
                    let operand = |k: usize| program.operands[item + k].read(values);
                    op.value(operand(0), operand(op.arity() - 1))
                }
                NodeKind::Row => {
                    let row = program.row(item);
                    let afresh = row.end - row.start <= RESUMMED_ROW || !old.is_finite();
                    if afresh {
                        row_value(row.shape, program.terms(item), values)
                    } else {
                        old + self.numbers[index]
                    }
                }
            };
            for &(row, coefficient) in node.links(&self.links) {
                self.numbers[row as usize] += coefficient * (values[slot] - old);
            }
        }
        let holds = self
            .guards
            .iter()
            .all(|&guard| program.guards[guard as usize].holds(values, program.variables));
        holds.then(|| program.output.read(values))
    }

    /// Takes back [`Self::apply`].
    pub(super) fn undo(&self, values: &mut [f64]) {
        self.slots
            .iter()
            .zip(&self.saved)
            .for_each(|(&slot, &value)| values[slot as usize] = value);
    }
}

#[inline(always)]
fn add_lower_outer(matrix: &mut [f64], c: f64, left: &[f64], right: &[f64]) {
    for (i, &entry) in left.iter().enumerate().filter(|(_, entry)| **entry != 0.0) {
        add_scaled(
            &mut matrix[i * left.len()..][..=i],
            finite_or_zero(c) * entry,
            right,
        );
    }
}
