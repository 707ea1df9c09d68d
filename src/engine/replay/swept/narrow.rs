//! The groups that hold only a node or two, as the depths of a recurrence do.
//!
//! Setting up a group's loop would cost more than its nodes. So a stretch of such groups is written out
//! as one list of steps, which a sweep takes in their place.

use std::ops::Range;

use super::program::{Group, Program};
use crate::engine::ops::Op;
use crate::runtime::memory::{self, Buffer};

/// A group is narrow with fewer nodes than the first, or as rows with fewer terms than the second.
const NARROW: (u32, u32) = (4, 16);

/// Past so many slots a sweep waits for memory, of which the steps would take more.
const MOST_SLOTS: usize = 1 << 17;

/// The terms of a row that one step holds.
const TERMS: usize = 3;

/// An operation, or some terms of a row.
pub(super) struct NarrowStep {
    pub(super) op: Op,
    /// How many terms it has, and whether they add to those of the step before.
    terms: u8,
    pub(super) continues: bool,
    pub(super) active: bool,
    pub(super) slot: u32,
    /// An operation has the number of its first operand here.
    sources: [u32; TERMS],
    coefficients: [f64; TERMS],
}

impl NarrowStep {
    #[inline(always)]
    pub(super) fn first_operand(&self) -> usize {
        self.sources[0] as usize
    }

    /// Visits its terms as (source, coefficient).
    #[inline(always)]
    pub(super) fn for_each_term(&self, mut visit: impl FnMut(usize, f64)) {
        for k in 0..TERMS {
            if k == 0 || k < self.terms.into() {
                visit(self.sources[k] as usize, self.coefficients[k]);
            }
        }
    }
}

/// Some wide groups, and the steps of the narrow ones that follow them.
pub(super) struct SweepLeg {
    pub(super) groups: Range<usize>,
    pub(super) steps: Range<usize>,
}

/// The groups after the linear layer.
pub(super) struct Itinerary {
    pub(super) legs: Buffer<SweepLeg>,
    pub(super) steps: Buffer<NarrowStep>,
}

impl Itinerary {
    pub(super) fn new(program: &Program) -> Self {
        let (mut legs, mut steps) = (memory::empty::<SweepLeg>(), memory::empty());
        for (k, group) in program.deep_groups().iter().enumerate() {
            let is_narrow = program.slots <= MOST_SLOTS
                && group.terms < NARROW.1
                && (group.op == Op::Sum || group.len < NARROW.0);
            if legs
                .last()
                .is_none_or(|leg| !is_narrow && !leg.steps.is_empty())
            {
                let (groups, steps) = (k..k, steps.len()..steps.len());
                legs.push(SweepLeg { groups, steps });
            }
            let last = legs.len() - 1;
            if is_narrow {
                write_steps(program, group, &mut steps);
                legs[last].steps.end = steps.len();
            } else {
                legs[last].groups.end = k + 1;
            }
        }
        Self { legs, steps }
    }
}

fn write_steps(program: &Program, group: &Group, steps: &mut Buffer<NarrowStep>) {
    for slot in group.slots() {
        let item = group.item_of(slot);
        let blank = || NarrowStep {
            op: group.op,
            terms: 0,
            continues: false,
            active: group.active,
            slot: slot as u32,
            sources: [item as u32; TERMS],
            coefficients: [0.0; TERMS],
        };
        if group.op != Op::Sum {
            memory::push(steps, blank());
            continue;
        }
        let (sources, coefficients) = program.terms(item);
        for first in (0..sources.len()).step_by(TERMS) {
            let mut step = blank();
            for (k, term) in (first..sources.len()).take(TERMS).enumerate() {
                (step.sources[k], step.coefficients[k]) = (sources[term], coefficients[term]);
                (step.terms, step.continues) = (k as u8 + 1, first > 0);
            }
            memory::push(steps, step);
        }
    }
}
