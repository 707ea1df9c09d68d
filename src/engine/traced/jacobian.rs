//! The sparse gradient t of each node's arguments, and H as a list of products of them.
//!
//! A node whose gradient is a multiple of another's shares its vector, and a row of
//! the linear layer is its own, so a linear model stores nothing twice.

use super::op::Op;
use super::program::{Group, Program};
use super::sweep::Sweep;

/// A sparse vector with rising indices.
#[derive(Clone, Copy)]
pub(super) struct Vector<'a> {
    pub(super) indices: &'a [u32],
    pub(super) entries: &'a [f64],
}

/// Where a vector lies: in the program's terms, or in the [`Jacobian`].
#[derive(Clone, Copy, Default)]
struct Extent {
    start: u32,
    len: u32,
    borrowed: bool,
}

pub(super) struct Jacobian {
    /// For each slot, the slot whose vector it is a multiple of.
    owners: Vec<u32>,
    multiples: Vec<f64>,
    extents: Vec<Extent>,
    indices: Vec<u32>,
    entries: Vec<f64>,
    /// H = Σ c·a·aᵀ over the pairs (a, a) + Σ c·(a·bᵀ + b·aᵀ) over the others.
    pub(super) products: Vec<(u32, u32)>,
    /// The c of each product.
    pub(super) factors: Vec<f64>,
    /// Zeros between uses: one for each slot.
    workspace: Vec<f64>,
}

/// Visits the terms of H as (first operand, second operand), equal for an own curve.
#[inline(always)]
pub(super) fn for_each_curve(program: &Program, mut visit: impl FnMut(usize, usize)) {
    for group in program.groups.iter().filter(|group| group.active && group.op != Op::Sum) {
        let arity = group.op.arity();
        for side in (0..arity).filter(|&side| group.op.bends(side)) {
            group.items().skip(side).step_by(arity).for_each(|k| visit(k, k));
        }
        if group.op.couples() {
            group.items().step_by(2).for_each(|k| visit(k, k + 1));
        }
    }
}

impl Jacobian {
    /// Finds the sparsity, unless that takes more than `budget` entries of merging.
    pub(super) fn analyse(program: &Program, mut budget: usize) -> Option<Self> {
        let variables = program.variables as u32;
        let mut jacobian = Self {
            // The constant's slot owns the empty vector.
            owners: (0..program.slots as u32).map(|slot| slot.min(variables)).collect(),
            multiples: vec![1.0; program.slots],
            extents: vec![Extent::default(); program.slots],
            indices: (0..variables).collect(),
            entries: Vec::new(),
            products: Vec::new(),
            factors: Vec::new(),
            workspace: vec![0.0; program.slots],
        };
        for (start, extent) in (0..variables).zip(&mut jacobian.extents) {
            *extent = Extent { start, len: 1, borrowed: false };
        }
        let (mut seen_by, mut merged) = (vec![0; program.variables], Vec::new());
        for (k, group) in program.groups.iter().enumerate().filter(|(_, group)| group.tangent) {
            for slot in group.slots() {
                if k < program.linear_groups && jacobian.borrow_row(program, group, slot) {
                    continue;
                }
                if let Some(owner) = jacobian.sole_owner(program, group, slot) {
                    jacobian.owners[slot] = owner;
                    continue;
                }
                let mut work = 0;
                program.for_each_edge(group, slot, |_| 0.0, |source, _| {
                    let indices = jacobian.indices_of(program, jacobian.owners[source]);
                    work += indices.len();
                    if work <= budget {
                        let unseen = |&&i: &&u32| std::mem::replace(&mut seen_by[i as usize], slot) != slot;
                        merged.extend(indices.iter().filter(unseen));
                    }
                });
                budget = budget.checked_sub(work)?;
                merged.sort_unstable();
                let (start, len) = (jacobian.indices.len() as u32, merged.len() as u32);
                jacobian.extents[slot] = Extent { start, len, borrowed: false };
                jacobian.owners[slot] = slot as u32;
                jacobian.indices.append(&mut merged);
            }
        }
        jacobian.entries = vec![1.0; jacobian.indices.len()];
        jacobian.list_products(program);
        Some(jacobian)
    }

    fn borrow_row(&mut self, program: &Program, group: &Group, slot: usize) -> bool {
        let row = &program.rows[group.item_of(slot)];
        let sources = program.terms(row).0;
        let sources = sources.strip_suffix(&[program.variables as u32]).unwrap_or(sources);
        let rising = sources.len() > 1
            && sources.iter().zip(&sources[1..]).fold(true, |rising, (a, b)| rising & (a < b));
        if rising {
            self.extents[slot] = Extent { start: row.start, len: sources.len() as u32, borrowed: true };
            self.owners[slot] = slot as u32;
        }
        rising
    }

    /// The one vector that all of a node's sources are multiples of, if there is one.
    fn sole_owner(&self, program: &Program, group: &Group, slot: usize) -> Option<u32> {
        let empty = program.variables as u32;
        let (mut found, mut sole) = (empty, true);
        program.for_each_edge(group, slot, |_| 0.0, |source, _| {
            let owner = self.owners[source];
            if owner != empty {
                sole &= found == empty || found == owner;
                found = owner;
            }
        });
        sole.then_some(found)
    }

    /// Lists each mixed product, and then each vector's product with itself once.
    fn list_products(&mut self, program: &Program) {
        let mut squared = vec![false; program.slots];
        for_each_curve(program, |j, k| {
            let [a, b] = [j, k].map(|k| self.owners[program.operands[k].source as usize]);
            if a == b { squared[a as usize] = true } else { self.products.push((a, b)) }
        });
        let squares = (0..program.slots as u32).filter(|&slot| squared[slot as usize]);
        self.products.extend(squares.map(|slot| (slot, slot)));
    }

    #[inline(always)]
    pub(super) fn indices_of<'a>(&'a self, program: &'a Program, owner: u32) -> &'a [u32] {
        let Extent { start, len, borrowed } = self.extents[owner as usize];
        &(if borrowed { &program.sources } else { &self.indices })[start as usize..][..len as usize]
    }

    #[inline(always)]
    pub(super) fn vector<'a>(&'a self, program: &'a Program, owner: u32) -> Vector<'a> {
        let Extent { start, len, borrowed } = self.extents[owner as usize];
        let entries = &(if borrowed { &program.coefficients } else { &self.entries })[start as usize..];
        Vector { indices: self.indices_of(program, owner), entries: &entries[..len as usize] }
    }

    /// The entries that [`Self::update`] computes.
    pub(super) fn merged_entries(&self) -> usize {
        self.entries.len()
    }

    /// Computes the vectors and the factors at the point of `sweep`.
    pub(super) fn update(&mut self, program: &Program, sweep: &Sweep) {
        let mut workspace = std::mem::take(&mut self.workspace);
        let slope = |k: usize| sweep.slopes[k];
        for group in program.groups.iter().filter(|group| group.tangent) {
            for slot in group.slots() {
                let (owner, extent) = (self.owners[slot], self.extents[slot]);
                if owner as usize != slot {
                    let mut multiple = 0.0;
                    program.for_each_edge(group, slot, slope, |source, partial| {
                        if self.owners[source] == owner {
                            multiple += partial * self.multiples[source];
                        }
                    });
                    self.multiples[slot] = multiple;
                } else if !extent.borrowed {
                    program.for_each_edge(group, slot, slope, |source, partial| {
                        let (vector, c) = (self.vector(program, self.owners[source]), partial * self.multiples[source]);
                        for (&i, entry) in vector.indices.iter().zip(vector.entries) {
                            workspace[i as usize] += c * entry;
                        }
                    });
                    for k in (extent.start as usize..).take(extent.len as usize) {
                        self.entries[k] = std::mem::take(&mut workspace[self.indices[k] as usize]);
                    }
                }
            }
        }

        self.factors.clear();
        for_each_curve(program, |j, k| {
            let [a, b] = [j, k].map(|k| program.operands[k].source as usize);
            let curve = if j == k { sweep.curves[j] } else { sweep.crosses[j] };
            let factor = curve * self.multiples[a] * self.multiples[b];
            if self.owners[a] == self.owners[b] {
                workspace[self.owners[a] as usize] += if j == k { factor } else { 2.0 * factor };
            } else {
                self.factors.push(factor);
            }
        });
        let squares = &self.products[self.factors.len()..];
        self.factors.extend(squares.iter().map(|&(a, _)| std::mem::take(&mut workspace[a as usize])));
        self.workspace = workspace;
    }
}
