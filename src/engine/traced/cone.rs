//! The cheap iteration: only the nodes that depend on the chosen coordinates.
//!
//! Everything that reads such a node depends on them too, so weights and tangents
//! can be found inside this cone alone.

use super::nonlinear::jet_at;
use super::op::{Jet, Op};
use super::program::{Group, Program};
use super::rows::row_value;
use super::uses::Uses;
use crate::linalg::Symmetric;
use crate::linalg::vector::{add_scaled, finite_or_zero};
use crate::subspace::Model;

/// The most tangent entries of one cone.
const TANGENT_LIMIT: usize = 1 << 24;

/// The operation count of a member, beyond its tangents. It is that of several nodes in
/// a sweep, so a cone that holds much of the program loses to sweeping all of it.
const MEMBER_COST: f64 = 60.0;

/// A row up to this long is summed again. A longer one takes the change of its
/// terms, and so drifts.
const RESUMMED_ROW: u32 = 8;

const OUTSIDE: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Variable,
    Row,
    /// A nonlinear node, and whether f depends on it.
    Node(Op, bool),
}

#[derive(Clone, Copy)]
struct Member {
    slot: u32,
    kind: Kind,
    /// Its row, or its first operand.
    item: u32,
    /// The members that its varying operands are, or [`OUTSIDE`].
    operands: [u32; 2],
    /// Its range of [`Cone::links`].
    links: (u32, u32),
}

pub(super) struct Cone {
    /// A slot's mark is 1 + its index among the members.
    uses: Uses,
    /// The operation count of an iteration by whole sweeps, for each eight lanes.
    sweep_cost: f64,
    /// The slots of the cone; in rising order once it is selected.
    slots: Vec<u32>,
    members: Vec<Member>,
    /// The rows that read each member, as (their index, coefficient).
    links: Vec<(u32, f64)>,
    guards: Vec<u32>,
    /// The jets of the active nodes, last first.
    jets: Vec<Jet>,
    /// For each member, its weight, or its change during a trial.
    numbers: Vec<f64>,
    tangents: Vec<f64>,
    /// The members' values before the trial.
    saved: Vec<f64>,
}

impl Member {
    #[inline(always)]
    fn links<'a>(&self, links: &'a [(u32, f64)]) -> &'a [(u32, f64)] {
        &links[self.links.0 as usize..self.links.1 as usize]
    }
}

impl Cone {
    pub(super) fn new(program: &Program) -> Self {
        let (terms, nodes) = program.size();
        Self {
            uses: Uses::new(program),
            sweep_cost: 4.0 * terms + 30.0 * nodes + 8.0 * program.slots as f64,
            slots: Vec::new(),
            members: Vec::new(),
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

    /// Finds the cone of `coordinates`. Returns whether it is small enough to be of use.
    pub(super) fn select(&mut self, program: &Program, coordinates: &[usize]) -> bool {
        let rank = coordinates.len();
        let worthwhile =
            self.sweep_cost * rank.div_ceil(8) as f64 / (MEMBER_COST + 4.0 * rank as f64);
        if !self.collect(
            program,
            coordinates,
            (worthwhile as usize).max(64).min(TANGENT_LIMIT / rank),
        ) {
            return false;
        }
        // The stable sort is the fast one on a list of rising runs.
        self.slots.sort();
        for (mark, &slot) in (1..).zip(&self.slots) {
            self.uses.entries[slot as usize].mark = mark;
        }
        self.members.clear();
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
            let mut member = Member {
                slot,
                kind: Kind::Variable,
                item: 0,
                operands: [OUTSIDE; 2],
                links,
            };
            let slot = slot as usize;
            if slot > program.variables {
                group.take_if(|group| slot >= group.slots().end);
                let group = *group.get_or_insert_with(|| program.group_of(slot));
                member.item = group.item_of(slot) as u32;
                member.kind = if group.op == Op::Sum {
                    Kind::Row
                } else {
                    Kind::Node(group.op, group.active)
                };
                for k in (0..group.op.varying()).filter(|_| group.op != Op::Sum) {
                    member.operands[k] =
                        self.index_of(program.operands[member.item as usize + k].source);
                }
            }
            self.members.push(member);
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
    ) -> Model {
        self.find_weights(program, values);
        let rank = coordinates.len();
        let (mut gradient, mut hessian) = (vec![0.0; rank], Symmetric::zeros(rank));
        self.tangents.clear();
        self.tangents.resize(self.members.len() * rank, 0.0);
        for (lane, &i) in coordinates.iter().enumerate() {
            let index = self.index_of(i as u32) as usize;
            self.tangents[index * rank + lane] = 1.0;
            gradient[lane] = self.numbers[index];
        }
        // A constant rank lets the compiler drop the loops over the lanes.
        if rank == 1 {
            self.push_tangents(1, &mut hessian.values)
        } else {
            self.push_tangents(rank, &mut hessian.values)
        }
        hessian
            .values
            .iter_mut()
            .for_each(|entry| *entry = finite_or_zero(*entry));
        Model { gradient, hessian }
    }

    #[inline(always)]
    fn push_tangents(&mut self, rank: usize, hessian: &mut [f64]) {
        for (index, (member, weight)) in self.members.iter().zip(&self.numbers).enumerate() {
            let (before, own) = self.tangents.split_at_mut(index * rank);
            let (own, after) = own.split_at_mut(rank);
            if let Kind::Node(_, true) = member.kind
                && let Some(jet) = self.jets.pop()
            {
                let tangent = |k: u32| (k != OUTSIDE).then(|| &before[k as usize * rank..][..rank]);
                let (a, b) = (tangent(member.operands[0]), tangent(member.operands[1]));
                if let Some(a) = a {
                    add_scaled(own, finite_or_zero(jet.a), a);
                    add_lower_outer(hessian, weight * jet.aa, a, a);
                }
                if let Some(b) = b {
                    add_scaled(own, finite_or_zero(jet.b), b);
                    add_lower_outer(hessian, weight * jet.bb, b, b);
                }
                if let (Some(a), Some(b)) = (a, b) {
                    add_lower_outer(hessian, weight * jet.ab, a, b);
                    add_lower_outer(hessian, weight * jet.ab, b, a);
                }
            }
            for &(row, coefficient) in member.links(&self.links) {
                add_scaled(
                    &mut after[(row as usize - index - 1) * rank..][..rank],
                    coefficient,
                    own,
                );
            }
        }
    }

    fn find_weights(&mut self, program: &Program, values: &[f64]) {
        self.numbers.clear();
        self.numbers.resize(self.members.len(), 0.0);
        let output = self.index_of(program.output.source);
        if let Some(weight) = self.numbers.get_mut(output as usize) {
            *weight = program.output.scale;
        }
        for (index, member) in self.members.iter().enumerate().rev() {
            let from_rows = member.links(&self.links).iter();
            let weight = from_rows.fold(self.numbers[index], |sum, &(row, c)| {
                sum + c * self.numbers[row as usize]
            });
            self.numbers[index] = weight;
            if let Kind::Node(op, true) = member.kind {
                let jet = jet_at(op, &program.operands[member.item as usize..], values);
                for (operand, slope) in member.operands.into_iter().zip([jet.a, jet.b]) {
                    if let Some(sum) = self.numbers.get_mut(operand as usize) {
                        *sum += weight * slope;
                    }
                }
                self.jets.push(jet);
            }
        }
    }

    /// Gives the selected coordinates new values, and updates the cone in place.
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
        for (index, (member, &old)) in self.members.iter().zip(&self.saved).enumerate() {
            let (slot, item) = (member.slot as usize, member.item as usize);
            values[slot] = match member.kind {
                Kind::Variable => values[slot],
                Kind::Node(op, _) => {
                    let operand = |k: usize| program.operands[item + k].read(values);
                    op.value(operand(0), operand(op.arity() - 1))
                }
                Kind::Row => {
                    let row = &program.rows[item];
                    let afresh = row.end - row.start <= RESUMMED_ROW || !old.is_finite();
                    if afresh {
                        row_value(row.shape, program.terms(row), values)
                    } else {
                        old + self.numbers[index]
                    }
                }
            };
            for &(row, coefficient) in member.links(&self.links) {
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
