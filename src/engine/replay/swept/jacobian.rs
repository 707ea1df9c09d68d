//! The sparse gradient t of each node's arguments, and H as a list of products of them.
//!
//! A node whose gradient is a multiple of another's shares its vector, and a row of
//! the linear layer is its own, so a linear model stores nothing twice.
//!
//! A node may also be kept as a *shared sum*: one more variable, whose vector says how it follows from those before it.

use std::ops::Range;

use super::program::{Group, Program};
use super::sweep::Sweep;
use crate::engine::ops::Op;
use crate::engine::replay::hessian::{LONG_GRADIENT, Products, SparseVector};
use crate::engine::replay::linear::SHORT_ROW;
use crate::linalg::Links;
use crate::runtime::memory::{self, Buffer};

/// Where a vector lies: in the program's terms, or in the [`Jacobian`].
#[derive(Clone, Copy, Default)]
struct VectorRange {
    start: u32,
    len: u32,
    borrowed: bool,
}

impl VectorRange {
    #[inline(always)]
    fn range(&self) -> Range<usize> {
        self.start as usize..(self.start + self.len) as usize
    }

    /// The variable of the entry at `place`.
    #[inline(always)]
    fn variable(&self, place: usize, program: &Program, indices: &[u32]) -> u32 {
        if self.borrowed {
            program.layer.store.sources[place]
        } else {
            indices[place]
        }
    }
}

/// numbers[target] += derivative · numbers[left] · numbers[right]. An update is one flat
/// list of these, because most vectors are too short to be worth a loop.
#[derive(Clone, Copy)]
struct Update {
    target: u32,
    derivative: u32,
    left: u32,
    /// With [`BORROWED`] set, an index among the program's coefficients.
    right: u32,
}

const BORROWED: u32 = 1 << 31;

/// Which derivatives a run of steps reads.
#[derive(Clone, Copy, PartialEq)]
enum PartialKind {
    Coefficients,
    Partials,
    SecondPartials,
    MixedPartials,
}

/// What is done where gradients grow long.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum LongGradients {
    Kept,
    /// The analysis fails if they are copied again and again, as a running sum's are.
    Refused,
    /// A node whose gradient has more `entries` becomes a shared sum. The analysis fails past so many `sums`.
    Shared {
        entries: usize,
        sums: usize,
    },
}

/// The sizes of work that an analysis may not pass: its updates, and those that copy a long gradient.
struct UpdateBudget {
    updates: usize,
    copies: usize,
}

pub(super) struct Jacobian {
    /// For each slot, the slot whose vector it is a multiple of.
    owners: Buffer<u32>,
    extents: Buffer<VectorRange>,
    /// For each slot its multiple; then the vectors' entries; then the factors.
    numbers: Buffer<f64>,
    /// The variable of each entry, in the same places.
    indices: Buffer<u32>,
    /// Where the entries end that the linear layer fixes.
    constants: usize,
    steps: Buffer<Update>,
    /// The table and the end of each run of steps.
    runs: Vec<(PartialKind, u32)>,
    /// The owners of the vectors of each product.
    products: Buffer<(u32, u32)>,
    /// The slot of each shared sum, and its gradient.
    sums: Vec<(u32, VectorRange)>,
}

/// The terms or the varying operands of the node in `slot`.
#[inline(always)]
fn edges(program: &Program, group: &Group, slot: usize) -> Range<usize> {
    let item = group.item_of(slot);
    if group.op == Op::Sum {
        program.row(item).range()
    } else {
        item..item + group.op.varying()
    }
}

impl Jacobian {
    /// Finds the sparsity, unless that takes more than `budget` steps.
    pub(super) fn analyse(program: &Program, budget: usize, long: LongGradients) -> Option<Self> {
        let mut budget = UpdateBudget {
            updates: budget,
            copies: if long == LongGradients::Refused {
                program.slots
            } else {
                usize::MAX
            },
        };
        let variables = program.variables as u32;
        let mut jacobian = Self {
            // The constant's slot owns the empty vector.
            owners: memory::collect((0..program.slots as u32).map(|slot| slot.min(variables))),
            extents: memory::filled(VectorRange::default(), program.slots),
            numbers: memory::empty(),
            indices: memory::with_capacity(2 * program.slots),
            constants: program.slots,
            steps: memory::empty(),
            runs: Vec::new(),
            products: memory::empty(),
            sums: Vec::new(),
        };
        // A variable's multiple, 1, is also the one entry of its vector.
        memory::extend(&mut jacobian.indices, 0..program.slots as u32);
        for (start, extent) in (0..variables).zip(&mut jacobian.extents) {
            *extent = VectorRange {
                start,
                len: 1,
                borrowed: false,
            };
        }
        let (mut places, mut linear_steps) = (memory::zeros(program.variables), 0);
        for (linear, group) in program.tangent_groups() {
            for slot in group.slots() {
                if !(linear && jacobian.borrow_row(program, group, slot)) {
                    jacobian.add_node(program, group, slot, &mut places, &mut budget)?;
                }
                if let LongGradients::Shared { entries, sums } = long
                    && jacobian.extents[slot].len as usize > entries
                {
                    (jacobian.sums.len() < sums).then_some(())?;
                    jacobian.share(program, slot);
                    memory::push(&mut places, 0);
                }
            }
            jacobian.end_run(if group.op == Op::Sum {
                PartialKind::Coefficients
            } else {
                PartialKind::Partials
            });
            if linear {
                (jacobian.constants, linear_steps) = (jacobian.indices.len(), jacobian.steps.len());
            }
        }
        jacobian.list_products(program);
        jacobian.numbers = memory::zeros(jacobian.indices.len() + jacobian.products.len());
        jacobian.numbers[..=program.variables].fill(1.0);
        run(
            &jacobian.steps[..linear_steps],
            &program.layer.store.coefficients,
            program,
            &mut jacobian.numbers,
        );
        jacobian
            .runs
            .insert(0, (PartialKind::Coefficients, linear_steps as u32));
        Some(jacobian)
    }

    /// Makes the node in `slot` a variable. It owns its vector, so the place of its multiple is free for that.
    fn share(&mut self, program: &Program, slot: usize) {
        self.indices[slot] = (program.variables + self.sums.len()) as u32;
        let unit = VectorRange {
            start: slot as u32,
            len: 1,
            borrowed: false,
        };
        self.sums.push((
            slot as u32,
            std::mem::replace(&mut self.extents[slot], unit),
        ));
    }

    fn end_run(&mut self, table: PartialKind) {
        self.runs.pop_if(|last| last.0 == table);
        self.runs.push((table, self.steps.len() as u32));
    }

    #[inline(always)]
    fn push_step(&mut self, target: usize, derivative: usize, left: u32, right: u32) {
        memory::push(
            &mut self.steps,
            Update {
                target: target as u32,
                derivative: derivative as u32,
                left,
                right,
            },
        );
    }

    /// The place of a slot's multiple. An owner's is the constant's, which is 1.
    #[inline(always)]
    fn multiple(&self, program: &Program, slot: u32) -> u32 {
        if self.owners[slot as usize] == slot {
            program.variables as u32
        } else {
            slot
        }
    }

    /// Lets a row of the linear layer be its own gradient. A short one is better copied.
    fn borrow_row(&mut self, program: &Program, group: &Group, slot: usize) -> bool {
        let terms = program.layer.gradient_in_place(group.item_of(slot));
        let Some(Range { start, end }) = terms.filter(|terms| terms.len() >= SHORT_ROW) else {
            return false;
        };
        self.extents[slot] = VectorRange {
            start,
            len: end - start,
            borrowed: true,
        };
        self.owners[slot] = slot as u32;
        true
    }

    /// `places` holds, for each variable, the last entry that was made for it.
    #[inline(always)]
    fn add_node(
        &mut self,
        program: &Program,
        group: &Group,
        slot: usize,
        places: &mut [u32],
        budget: &mut UpdateBudget,
    ) -> Option<()> {
        let empty = program.variables as u32;
        let source = |k: usize| {
            if group.op == Op::Sum {
                program.layer.store.sources[k]
            } else {
                program.operands[k].source
            }
        };
        let (mut found, mut sole, mut work, mut copies) = (empty, true, self.steps.len(), 0);
        for k in edges(program, group, slot) {
            let owner = self.owners[source(k) as usize];
            if owner != empty {
                sole &= found == empty || found == owner;
                found = owner;
                let len = self.extents[owner as usize].len as usize;
                (work, copies) = (
                    work + len,
                    copies + if len > LONG_GRADIENT { len } else { 0 },
                );
            }
        }
        if sole {
            self.owners[slot] = found;
            for k in edges(program, group, slot) {
                if self.owners[source(k) as usize] != empty {
                    self.push_step(slot, k, self.multiple(program, source(k)), empty);
                }
            }
            return Some(());
        }
        budget.copies = budget.copies.checked_sub(copies)?;
        if work > budget.updates {
            return None;
        }

        let start = self.indices.len();
        memory::reserve(&mut self.indices, work - self.steps.len());
        for k in edges(program, group, slot) {
            let extent = self.extents[self.owners[source(k) as usize] as usize];
            for entry in extent.range() {
                let variable = extent.variable(entry, program, &self.indices);
                if (places[variable as usize] as usize) < start {
                    places[variable as usize] = start as u32;
                    self.indices.push(variable);
                }
            }
        }
        if !self.indices[start..].is_sorted() {
            self.indices[start..].sort_unstable();
        }
        for (place, &variable) in (start as u32..).zip(&self.indices[start..]) {
            places[variable as usize] = place;
        }
        for k in edges(program, group, slot) {
            let extent = self.extents[self.owners[source(k) as usize] as usize];
            let multiple = self.multiple(program, source(k));
            for entry in extent.range() {
                let variable = extent.variable(entry, program, &self.indices);
                let entry = entry as u32 | if extent.borrowed { BORROWED } else { 0 };
                self.push_step(places[variable as usize] as usize, k, multiple, entry);
            }
        }
        self.extents[slot] = VectorRange {
            start: start as u32,
            len: (self.indices.len() - start) as u32,
            borrowed: false,
        };
        self.owners[slot] = slot as u32;
        Some(())
    }

    /// Lists each mixed product, and each vector's product with itself once.
    fn list_products(&mut self, program: &Program) {
        // 1 + the number of the product of each owner with itself.
        let mut squares: Buffer<u32> = memory::zeros(program.slots);
        let mut table = PartialKind::SecondPartials;
        program.for_each_second_partial(|j, k| {
            let next = if j == k {
                PartialKind::SecondPartials
            } else {
                PartialKind::MixedPartials
            };
            if next != table {
                self.end_run(std::mem::replace(&mut table, next));
            }
            let sources = [j, k].map(|k| program.operands[k].source);
            let [a, b] = sources.map(|source| self.owners[source as usize]);
            let mut number = if a == b { squares[a as usize] } else { 0 };
            if number == 0 {
                memory::push(&mut self.products, (a, b));
                number = self.products.len() as u32;
            }
            let [left, right] = sources.map(|source| self.multiple(program, source));
            let target = self.indices.len() + number as usize - 1;
            self.push_step(target, j, left, right);
            if a == b {
                squares[a as usize] = number;
                if j != k {
                    self.push_step(target, j, left, right);
                }
            }
        });
        self.end_run(table);
    }

    #[inline(always)]
    fn vector<'a>(&'a self, program: &'a Program, extent: VectorRange) -> SparseVector<'a> {
        let store = &program.layer.store;
        let (indices, entries) = match extent.borrowed {
            true => (&store.sources, &store.coefficients),
            false => (&self.indices, &self.numbers),
        };
        SparseVector {
            indices: &indices[extent.range()],
            entries: &entries[extent.range()],
        }
    }

    /// What each shared sum reads.
    pub(super) fn links(&self, program: &Program) -> Links {
        let mut links = Links::over(program.variables);
        (self.sums.iter()).for_each(|sum| links.add_sum(self.vector(program, sum.1).indices));
        links
    }

    /// The coefficients of those links.
    pub(super) fn coefficients<'a>(&'a self, program: &'a Program) -> impl Iterator<Item = f64> {
        (self.sums.iter()).flat_map(|sum| self.vector(program, sum.1).entries.iter().copied())
    }

    /// The number of steps of an update.
    pub(super) fn steps(&self) -> usize {
        self.steps.len()
    }

    /// Computes the vectors and the factors at the point of `sweep`.
    pub(super) fn update(&mut self, program: &Program, sweep: &Sweep) {
        self.numbers[program.linear_slots().end..program.slots].fill(0.0);
        self.numbers[self.constants..].fill(0.0);
        (self.sums.iter()).for_each(|sum| self.numbers[sum.0 as usize] = 1.0);
        // The first run is the linear layer's, which never changes.
        for (&(_, start), &(table, end)) in self.runs.iter().zip(&self.runs[1..]) {
            let derivatives = match table {
                PartialKind::Coefficients => &program.layer.store.coefficients,
                PartialKind::Partials => &sweep.partials,
                PartialKind::SecondPartials => &sweep.second_partials,
                PartialKind::MixedPartials => &sweep.mixed_partials,
            };
            run(
                &self.steps[start as usize..end as usize],
                derivatives,
                program,
                &mut self.numbers,
            );
        }
    }
}

impl Products for (&Jacobian, &Program) {
    fn pairs(&self) -> &[(u32, u32)] {
        &self.0.products
    }

    fn factors(&self) -> &[f64] {
        &self.0.numbers[self.0.indices.len()..]
    }

    #[inline(always)]
    fn vector(&self, owner: u32) -> SparseVector<'_> {
        self.0.vector(self.1, self.0.extents[owner as usize])
    }
}

fn run(steps: &[Update], derivatives: &[f64], program: &Program, numbers: &mut [f64]) {
    for &Update {
        target,
        derivative,
        left,
        right,
    } in steps
    {
        let right = if right < BORROWED {
            numbers[right as usize]
        } else {
            program.layer.store.coefficients[(right - BORROWED) as usize]
        };
        numbers[target as usize] +=
            derivatives[derivative as usize] * numbers[left as usize] * right;
    }
}
