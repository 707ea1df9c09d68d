//! A compiled trace: nodes grouped by depth and operation, each with a slot.
//!
//! Slots below d are the variables and slot d is the constant 1. The groups follow
//! in an order in which each reads only slots before its own.

use std::ops::Range;

use super::op::Op;
use super::tape::{Guard, Operand};
use crate::linalg::vector::vectorized;
use crate::memory::Buffer;

/// Nodes with one operation that do not depend on each other.
#[derive(Clone, Copy)]
pub(super) struct Group {
    pub(super) op: Op,
    /// Derivatives of the output pass through these nodes. Others serve guards only.
    pub(super) active: bool,
    /// Some nonlinear node depends on these, so they need tangents.
    pub(super) tangent: bool,
    /// The terms of each row, if they are few and lie back to back; otherwise 0.
    pub(super) width: u8,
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

/// The widest rows that get groups of their own, with loops unrolled for them.
pub(super) const WIDEST: usize = 5;

/// How a row is summed.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shape {
    /// Term by term, as f did: short rows, and rows where a constant may cancel.
    Ordered,
    Scattered,
    /// Its sources are consecutive slots.
    Dense,
}

/// Rows with fewer terms are summed in order.
const SHORT_ROW: usize = 8;

impl Shape {
    /// The shape of a row, where `one` is the slot of the constant.
    #[inline(always)]
    pub(super) fn of(sources: &[u32], one: u32) -> Self {
        let Some((&last, before)) = sources.split_last().filter(|_| sources.len() >= SHORT_ROW)
        else {
            return Self::Ordered;
        };
        let first = sources[0];
        let pairs = before.iter().zip(&sources[1..]);
        let gaps = || pairs.fold(0, |bits, (a, b)| bits | (b.wrapping_sub(*a) ^ 1));
        if last.wrapping_sub(first) as usize == before.len() && vectorized(gaps) == 0 {
            Self::Dense
        } else if before
            .iter()
            .fold(false, |any, &source| any | (source == one))
        {
            Self::Ordered
        } else {
            Self::Scattered
        }
    }
}

/// Σ coefficient · source, over a range of the program's terms.
#[derive(Clone, Copy)]
pub(super) struct Row {
    pub(super) start: u32,
    pub(super) end: u32,
    pub(super) shape: Shape,
    /// How many of the next rows are this one with its sources moved on, each by `step`.
    pub(super) followers: u8,
    pub(super) step: u16,
}

impl Row {
    pub(super) fn new(start: u32, end: u32, shape: Shape) -> Self {
        let (followers, step) = (0, 0);
        Self {
            start,
            end,
            shape,
            followers,
            step,
        }
    }

    #[inline(always)]
    pub(super) fn range(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// Some rows, with the terms that they point into.
#[derive(Clone, Copy)]
pub(super) struct Matrix<'a> {
    pub(super) rows: &'a [Row],
    pub(super) sources: &'a [u32],
    pub(super) coefficients: &'a [f64],
    /// As in a [`Group`].
    pub(super) width: u8,
    pub(super) terms: usize,
}

impl<'a> Matrix<'a> {
    #[inline(always)]
    pub(super) fn terms(&self, row: &Row) -> (&'a [u32], &'a [f64]) {
        (&self.sources[row.range()], &self.coefficients[row.range()])
    }

    /// The terms of each row, where the width is `N`.
    #[inline(always)]
    pub(super) fn packed<const N: usize>(
        self,
    ) -> impl Iterator<Item = (&'a [u32; N], &'a [f64; N])> {
        let start = self.rows[0].start as usize;
        let range = start..start + N * self.rows.len();
        let sources = self.sources[range.clone()].as_chunks().0.iter();
        sources.zip(self.coefficients[range].as_chunks().0)
    }

    /// The same in parts of so many rows. Their counts of terms are estimates.
    pub(super) fn parts(
        self,
        size: usize,
    ) -> impl DoubleEndedIterator<Item = Self> + ExactSizeIterator {
        self.rows.chunks(size).map(move |rows| Self {
            rows,
            terms: self.terms * rows.len() / self.rows.len(),
            ..self
        })
    }
}

pub(super) struct Program {
    /// d.
    pub(super) variables: usize,
    pub(super) slots: usize,
    pub(super) groups: Buffer<Group>,
    /// The leading groups, whose rows read only the variables: the linear layer.
    pub(super) linear_groups: usize,
    pub(super) rows: Buffer<Row>,
    pub(super) sources: Buffer<u32>,
    pub(super) coefficients: Buffer<f64>,
    pub(super) operands: Buffer<Operand>,
    pub(super) guards: Buffer<Guard>,
    pub(super) output: Operand,
}

impl Program {
    #[inline(always)]
    pub(super) fn terms(&self, row: &Row) -> (&[u32], &[f64]) {
        (&self.sources[row.range()], &self.coefficients[row.range()])
    }

    /// The rows of a group of sums.
    #[inline(always)]
    pub(super) fn matrix(&self, group: &Group) -> Matrix<'_> {
        Matrix {
            rows: &self.rows[group.items()],
            sources: &self.sources,
            coefficients: &self.coefficients,
            width: group.width,
            terms: group.terms as usize,
        }
    }

    /// The linear layer and the groups after it.
    pub(super) fn layers(&self) -> (&[Group], &[Group]) {
        self.groups.split_at(self.linear_groups)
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
        self.variables + 1
            ..self
                .layers()
                .1
                .first()
                .map_or(self.slots, |group| group.start as usize)
    }

    /// Whether keeping the linear layer's results is cheaper than computing them.
    pub(super) fn has_heavy_linear_layer(&self) -> bool {
        let terms: usize = self
            .layers()
            .0
            .iter()
            .map(|group| group.terms as usize)
            .sum();
        terms > 6 * self.linear_slots().len()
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
            let (sources, coefficients) = self.terms(&self.rows[item]);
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
    /// for a curve, and a node's two for a mixed derivative.
    #[inline(always)]
    pub(super) fn for_each_curve(&self, mut visit: impl FnMut(usize, usize)) {
        for group in self
            .groups
            .iter()
            .filter(|group| group.active && group.op != Op::Sum)
        {
            let (op, first, len) = (group.op, group.first as usize, group.len as usize);
            let kinds = [
                (op.bends(0), 0, 0),
                (op.bends(1), 1, 1),
                (op.couples(), 0, 1),
            ];
            for (_, j, k) in kinds.into_iter().filter(|kind| kind.0) {
                for item in (0..len).map(|node| first + node * op.arity()) {
                    visit(item + j, item + k);
                }
            }
        }
    }

    /// The number of terms, and of nonlinear nodes.
    pub(super) fn size(&self) -> (f64, f64) {
        let terms: usize = self.groups.iter().map(|group| group.terms as usize).sum();
        (
            terms as f64,
            (self.slots - self.variables - 1 - self.rows.len()) as f64,
        )
    }
}
