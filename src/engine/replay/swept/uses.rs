//! A program read backwards: for each slot, what reads it.

use super::program::Program;
use crate::engine::ops::Op;
use crate::runtime::memory::{self, Buffer};

/// A use of a slot: by the node in slot `reader`, or past the slots by a guard.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
pub(super) struct Use {
    pub(super) reader: u32,
    /// The coefficient if the reader is a row, or else NaN.
    pub(super) coefficient: f64,
}

/// The two lie together so that one cache miss fetches both.
#[derive(Clone, Copy, Default)]
pub(super) struct SlotUses {
    /// Where the slot's uses start; they end where the next slot's do.
    start: u32,
    /// Zero, and free for marking the slot.
    pub(super) mark: u32,
}

pub(super) struct Uses {
    pub(super) entries: Buffer<SlotUses>,
    pub(super) list: Buffer<Use>,
}

fn for_each_use(program: &Program, mut visit: impl FnMut(usize, Use)) {
    let plain = |reader| Use {
        reader,
        coefficient: f64::NAN,
    };
    for group in &program.groups {
        for slot in group.slots() {
            let (reader, item) = (slot as u32, group.item_of(slot));
            if group.op == Op::Sum {
                let (sources, coefficients) = program.terms(item);
                for (&source, &coefficient) in sources.iter().zip(coefficients) {
                    visit(
                        source as usize,
                        Use {
                            reader,
                            coefficient,
                        },
                    );
                }
            } else {
                let operands = &program.operands[item..][..group.op.arity()];
                operands
                    .iter()
                    .for_each(|operand| visit(operand.source as usize, plain(reader)));
            }
        }
    }
    for (reader, guard) in (program.slots as u32..).zip(&program.guards) {
        guard
            .sides
            .iter()
            .for_each(|side| visit(side.source as usize, plain(reader)));
    }
}

impl Uses {
    pub(super) fn new(program: &Program) -> Self {
        let mut entries: Buffer<SlotUses> = memory::zeros(program.slots + 1);
        for_each_use(program, |source, _| entries[source].start += 1);
        let mut end = 0;
        for entry in &mut entries {
            end += entry.start;
            entry.start = end - entry.start;
        }
        // The marks count the uses filled in so far.
        let mut list = memory::zeros(end as usize);
        for_each_use(program, |source, found| {
            let entry = &mut entries[source];
            list[(entry.start + entry.mark) as usize] = found;
            entry.mark += 1;
        });
        entries.iter_mut().for_each(|entry| entry.mark = 0);
        Self { entries, list }
    }

    /// The places in the list of the uses of `slot`.
    #[inline(always)]
    pub(super) fn of(&self, slot: u32) -> std::ops::Range<usize> {
        self.entries[slot as usize].start as usize..self.entries[slot as usize + 1].start as usize
    }
}
