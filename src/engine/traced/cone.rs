//! The cheap iteration: only the nodes that depend on the chosen coordinates.
//!
//! Everything that reads such a node depends on them too, so weights and tangents
//! can be found inside this cone alone.

use super::nonlinear::jet_at;
use super::op::{Jet, Op};
use super::program::{Group, Program, Shape};
use super::rows::row_value;
use crate::linalg::Symmetric;
use crate::linalg::vector::{add_scaled, finite_or_zero};
use crate::memory::{self, Buffer};
use crate::subspace::Model;

/// The most tangent entries of one cone. Wider ones go through the whole program.
const TANGENT_LIMIT: usize = 1 << 24;

/// A row up to this long is summed again. A longer one takes the change of its
/// terms, and so drifts.
const RESUMMED_ROW: u32 = 8;

/// A use of a slot: by the node in slot `reader`, or past the slots by a guard.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
struct Use {
    reader: u32,
    /// The coefficient if the reader is a row, or else NaN.
    coefficient: f64,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    /// Where the slot's uses start; they end where the next slot's do.
    uses: u32,
    /// 1 + the slot's index among the members, or 0.
    place: u32,
}

pub(super) struct Cone {
    entries: Buffer<Entry>,
    uses: Buffer<Use>,
    /// The slots of the cone, in rising order.
    members: Vec<u32>,
    guards: Vec<u32>,
    jets: Vec<Jet>,
    /// For each member, its weight, or its change during a trial.
    numbers: Vec<f64>,
    tangents: Vec<f64>,
    /// The members' values before the trial.
    saved: Vec<f64>,
}

fn for_each_use(program: &Program, mut visit: impl FnMut(usize, Use)) {
    for group in &program.groups {
        for slot in group.slots() {
            let reader = slot as u32;
            if group.op == Op::Sum {
                program.for_each_edge(
                    group,
                    slot,
                    |_| 0.0,
                    |source, coefficient| {
                        visit(
                            source,
                            Use {
                                reader,
                                coefficient,
                            },
                        );
                    },
                );
            } else {
                for operand in &program.operands[group.item_of(slot)..][..group.op.arity()] {
                    visit(
                        operand.source as usize,
                        Use {
                            reader,
                            coefficient: f64::NAN,
                        },
                    );
                }
            }
        }
    }
    for (reader, guard) in (program.slots as u32..).zip(&program.guards) {
        for side in &guard.sides {
            visit(
                side.source as usize,
                Use {
                    reader,
                    coefficient: f64::NAN,
                },
            );
        }
    }
}

impl Cone {
    pub(super) fn new(program: &Program) -> Self {
        let mut entries = memory::filled(Entry::default(), program.slots + 1);
        for_each_use(program, |source, _| entries[source].uses += 1);
        let mut end = 0;
        for entry in &mut entries {
            end += entry.uses;
            entry.uses = end - entry.uses;
        }
        // `place` counts the uses filled in so far.
        let mut uses = memory::zeros(end as usize);
        for_each_use(program, |source, found| {
            let entry = &mut entries[source];
            uses[(entry.uses + entry.place) as usize] = found;
            entry.place += 1;
        });
        entries.iter_mut().for_each(|entry| entry.place = 0);
        let (members, guards, jets) = (Vec::new(), Vec::new(), Vec::new());
        Self {
            entries,
            uses,
            members,
            guards,
            jets,
            numbers: Vec::new(),
            tangents: Vec::new(),
            saved: Vec::new(),
        }
    }

    fn uses_of(&self, slot: u32) -> std::ops::Range<usize> {
        self.entries[slot as usize].uses as usize..self.entries[slot as usize + 1].uses as usize
    }

    fn index_of(&self, slot: u32) -> Option<usize> {
        (self.entries[slot as usize].place as usize).checked_sub(1)
    }

    /// The row that makes use number `k`, as (index among the members, coefficient).
    #[inline]
    fn row_use(&self, k: usize) -> Option<(usize, f64)> {
        let Use {
            reader,
            coefficient,
        } = self.uses[k];
        if coefficient.is_nan() {
            None
        } else {
            Some((self.index_of(reader)?, coefficient))
        }
    }

    /// Finds the cone of `coordinates`. Returns whether it is small enough to use.
    pub(super) fn select(&mut self, program: &Program, coordinates: &[usize]) -> bool {
        for slot in self.members.drain(..) {
            self.entries[slot as usize].place = 0;
        }
        self.guards.clear();
        self.members.extend(coordinates.iter().map(|&i| i as u32));
        let mut next = 0;
        while let Some(&slot) = self.members.get(next) {
            for k in self.uses_of(slot) {
                let reader = self.uses[k].reader;
                if let Some(guard) = reader.checked_sub(program.slots as u32) {
                    self.guards.push(guard);
                } else if std::mem::replace(&mut self.entries[reader as usize].place, 1) == 0 {
                    self.members.push(reader);
                }
            }
            next += 1;
        }
        // The stable sort is the fast one on a list of rising runs.
        self.members.sort();
        for (place, &slot) in (1..).zip(&self.members) {
            self.entries[slot as usize].place = place;
        }
        self.members.len().saturating_mul(coordinates.len()) <= TANGENT_LIMIT
    }

    /// The group of member `index`, if it is a nonlinear node that f depends on.
    #[inline]
    fn nonlinear_group<'a>(&self, program: &'a Program, index: usize) -> Option<&'a Group> {
        let slot = self.members[index] as usize;
        (slot > program.variables)
            .then(|| program.group_of(slot))
            .filter(|group| group.op != Op::Sum && group.active)
    }

    /// The indices among the members of a node's varying operands.
    #[inline]
    fn operand_indices(
        &self,
        program: &Program,
        group: &Group,
        index: usize,
    ) -> [Option<usize>; 2] {
        let item = group.item_of(self.members[index] as usize);
        [0, 1].map(|k| {
            if k < group.op.varying() {
                self.index_of(program.operands[item + k].source)
            } else {
                None
            }
        })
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
        let mut tangents = std::mem::take(&mut self.tangents);
        tangents.clear();
        tangents.resize(self.members.len() * rank, 0.0);
        for (lane, index) in coordinates
            .iter()
            .filter_map(|&i| self.index_of(i as u32))
            .enumerate()
        {
            tangents[index * rank + lane] = 1.0;
            gradient[lane] = self.numbers[index];
        }
        for index in 0..self.members.len() {
            let (before, own) = tangents.split_at_mut(index * rank);
            let (own, after) = own.split_at_mut(rank);
            if let Some(group) = self.nonlinear_group(program, index) {
                let [a, b] = self
                    .operand_indices(program, group, index)
                    .map(|k| Some(&before[k? * rank..][..rank]));
                let (jet, weight) = (&self.jets[index], self.numbers[index]);
                for (tangent, slope) in [(a, jet.a), (b, jet.b)] {
                    tangent.inspect(|tangent| add_scaled(own, finite_or_zero(slope), tangent));
                }
                for (left, right, curve) in [
                    (a, a, jet.aa),
                    (a, b, jet.ab),
                    (b, a, jet.ab),
                    (b, b, jet.bb),
                ] {
                    if let (Some(left), Some(right)) = (left, right) {
                        add_lower_outer(&mut hessian, finite_or_zero(weight * curve), left, right);
                    }
                }
            }
            for (reader, coefficient) in self
                .uses_of(self.members[index])
                .filter_map(|k| self.row_use(k))
            {
                add_scaled(
                    &mut after[(reader - index - 1) * rank..][..rank],
                    coefficient,
                    own,
                );
            }
        }
        self.tangents = tangents;
        hessian
            .values
            .iter_mut()
            .for_each(|entry| *entry = finite_or_zero(*entry));
        Model { gradient, hessian }
    }

    fn find_weights(&mut self, program: &Program, values: &[f64]) {
        self.jets.resize(self.members.len(), Jet::default());
        self.numbers.clear();
        self.numbers.resize(self.members.len(), 0.0);
        if let Some(output) = self.index_of(program.output.source) {
            self.numbers[output] = program.output.scale;
        }
        for index in (0..self.members.len()).rev() {
            let slot = self.members[index];
            let from_rows = self.uses_of(slot).filter_map(|k| self.row_use(k));
            let weight = from_rows.fold(self.numbers[index], |sum, (row, c)| {
                sum + c * self.numbers[row]
            });
            self.numbers[index] = weight;
            if let Some(group) = self.nonlinear_group(program, index) {
                let jet = jet_at(
                    group.op,
                    &program.operands[group.item_of(slot as usize)..],
                    values,
                );
                for (operand, slope) in self
                    .operand_indices(program, group, index)
                    .into_iter()
                    .zip([jet.a, jet.b])
                {
                    if let Some(operand) = operand {
                        self.numbers[operand] += weight * slope;
                    }
                }
                self.jets[index] = jet;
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
            .extend(self.members.iter().map(|&slot| values[slot as usize]));
        self.numbers.fill(0.0);
        indices
            .iter()
            .zip(new)
            .for_each(|(&i, &value)| values[i] = value);
        for index in 0..self.members.len() {
            let slot = self.members[index] as usize;
            if slot > program.variables {
                values[slot] = recompute(program, values, slot, self.numbers[index]);
            }
            let change = values[slot] - self.saved[index];
            for k in self.uses_of(slot as u32) {
                if let Some((row, coefficient)) = self.row_use(k) {
                    self.numbers[row] += coefficient * change;
                }
            }
        }
        let holds = self
            .guards
            .iter()
            .all(|&guard| program.guards[guard as usize].holds(values));
        holds.then(|| program.output.read(values))
    }

    /// Takes back [`Self::apply`].
    pub(super) fn undo(&self, values: &mut [f64]) {
        self.members
            .iter()
            .zip(&self.saved)
            .for_each(|(&slot, &value)| values[slot as usize] = value);
    }
}

/// The new value of a node; `change` is that of a row's terms.
#[inline]
fn recompute(program: &Program, values: &[f64], slot: usize, change: f64) -> f64 {
    let group = program.group_of(slot);
    let item = group.item_of(slot);
    if group.op != Op::Sum {
        let operand = |k: usize| program.operands[item + k].read(values);
        return group.op.value(operand(0), operand(group.op.arity() - 1));
    }
    let row = &program.rows[item];
    let resum = row.shape == Shape::Ordered && row.end - row.start <= RESUMMED_ROW;
    if resum || !values[slot].is_finite() {
        row_value(program, row, values)
    } else {
        values[slot] + change
    }
}

#[inline]
fn add_lower_outer(matrix: &mut Symmetric, c: f64, left: &[f64], right: &[f64]) {
    let size = left.len();
    for (i, &entry) in left.iter().enumerate().filter(|(_, entry)| **entry != 0.0) {
        add_scaled(&mut matrix.values[i * size..][..=i], c * entry, right);
    }
}
