//! A compiled trace: nodes grouped by depth and operation, each with a slot.
//!
//! Slots below d are the variables and slot d is the constant 1. The groups follow
//! in an order in which each reads only slots before its own.

use std::ops::Range;

use crate::engine::ops::Op;
use crate::engine::record::tape::{Guard, Operand};
use crate::engine::replay::linear::{LinearLayer, Row, RowSlice};
use crate::runtime::cost::SweepSize;
use crate::runtime::memory::Buffer;

/// Nodes with one operation that do not depend on each other.
#[derive(Clone, Copy)]
pub(super) struct Group {
    pub(super) op: Op,
    /// Derivatives of the output pass through these nodes. Others serve guards only.
    pub(super) active: bool,
    /// Some nonlinear node depends on these, so they need tangents.
    pub(super) tangent: bool,
    /// The semidefinite matrix has their terms of H.
    pub(super) kept: bool,
    /// The first slot.
    pub(super) start: u32,
    pub(super) len: u32,
    /// The first row, or the first operand.
    pub(super) first: u32,
    /// The terms of all its rows.
    pub(super) terms: u32,
}

impl Group {
    #[inline(always)]
    pub(super) fn slots(&self) -> Range<usize> {
        self.start as usize..(self.start + self.len) as usize
    }

    /// Its rows, or its operands, which lie side by side for each node.
    #[inline(always)]
    pub(super) fn items(&self) -> Range<usize> {
        let first = self.first as usize;
        first..first + self.len as usize * self.op.arity()
    }

    /// The row or first operand of the node in `slot`.
    #[inline(always)]
    pub(super) fn item_of(&self, slot: usize) -> usize {
        self.first as usize + (slot - self.start as usize) * self.op.arity()
    }
}

pub(super) struct Program {
    /// d.
    pub(super) variables: usize,
    pub(super) slots: usize,
    pub(super) groups: Buffer<Group>,
    /// The leading groups, whose rows read only the variables: the linear layer.
    pub(super) linear_groups: usize,
    /// It stores the deeper rows too, after its own.
    pub(super) layer: LinearLayer,
    pub(super) operands: Buffer<Operand>,
    pub(super) guards: Buffer<Guard>,
    pub(super) output: Operand,
}

impl Program {
    #[inline(always)]
    pub(super) fn row(&self, item: usize) -> &Row {
        &self.layer.store.rows[item]
    }

    /// The sources and the coefficients of a row.
    #[inline(always)]
    pub(super) fn terms(&self, item: usize) -> (&[u32], &[f64]) {
        self.layer.store.terms(item)
    }

    /// The rows of a group of sums.
    #[inline(always)]
    pub(super) fn rows(&self, group: &Group) -> RowSlice<'_> {
        self.layer.store.slice(group.items(), group.terms as usize)
    }

    /// The groups after the linear layer.
    pub(super) fn deep_groups(&self) -> &[Group] {
        &self.groups[self.linear_groups..]
    }

    /// The groups that need tangents, and whether each is in the linear layer.
    pub(super) fn tangent_groups(&self) -> impl Iterator<Item = (bool, &Group)> {
        let groups = self.groups.iter().enumerate();
        groups
            .filter(|(_, group)| group.tangent)
            .map(|(k, group)| (k < self.linear_groups, group))
    }

    /// The slots of the linear layer.
    pub(super) fn linear_slots(&self) -> Range<usize> {
        self.variables + 1..self.variables + 1 + self.layer.len()
    }

    /// The group of a slot past the constant.
    #[inline]
    pub(super) fn group_of(&self, slot: usize) -> &Group {
        &self.groups[self
            .groups
            .partition_point(|group| group.start as usize <= slot)
            - 1]
    }

    /// Visits what the node in `slot` is differentiated by, as (source, partial
    /// derivative). `slope` gives that derivative for an operand.
    #[inline(always)]
    pub(super) fn for_each_edge(
        &self,
        group: &Group,
        slot: usize,
        slope: impl Fn(usize) -> f64,
        mut visit: impl FnMut(usize, f64),
    ) {
        let item = group.item_of(slot);
        if group.op == Op::Sum {
            let (sources, coefficients) = self.terms(item);
            sources
                .iter()
                .zip(coefficients)
                .for_each(|(&source, &c)| visit(source as usize, c));
        } else {
            for k in item..item + group.op.varying() {
                visit(self.operands[k].source as usize, slope(k));
            }
        }
    }

    /// Visits the terms of H as (first operand, second operand): the same one twice
    /// for a pure second partial, and a node's two for a mixed derivative.
    #[inline(always)]
    pub(super) fn for_each_second_partial(&self, mut visit: impl FnMut(usize, usize)) {
        for group in self
            .groups
            .iter()
            .filter(|group| group.active && group.op != Op::Sum)
        {
            let (op, first, len) = (group.op, group.first as usize, group.len as usize);
            for (j, k) in op.second_partials() {
                for item in (0..len).map(|node| first + node * op.arity()) {
                    visit(item + j, item + k);
                }
            }
        }
    }

    pub(super) fn size(&self) -> SweepSize {
        let terms: usize = self.groups.iter().map(|group| group.terms as usize).sum();
        let rows = self.layer.store.rows.len();
        SweepSize {
            variables: self.variables as f64,
            rows: rows as f64,
            terms: terms as f64,
            nodes: (self.slots - self.variables - 1 - rows) as f64,
        }
    }
}
