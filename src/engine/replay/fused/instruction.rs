//! The instructions of the lowered form.
//!
//! They work on one accumulator, which holds a number for each lane of a strip. An operand is a
//! [`Slot`], or a scalar of the prologue. No product is rounded together with a sum, so every
//! processor gives the same bits.

use crate::engine::ops::Op;
use crate::engine::replay::structure::Map;
use crate::runtime::cost::{MultiplyAdds, lane};

/// A strip in memory. Until registers are given out, it is the number of an expression.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Slot(pub(super) u32);

impl Slot {
    /// No strip.
    pub(super) const NONE: Self = Self(u32::MAX);

    /// Parameters are read where they are stored, and their numbers begin here.
    pub(super) const PARAMETERS: u32 = 1 << 31;

    pub(super) fn is_register(self) -> bool {
        self.0 < Self::PARAMETERS
    }
}

/// The number of a scalar of the prologue.
#[derive(Clone, Copy)]
pub(super) struct Shared(pub(super) u32);

/// The vectors that a pass adds to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Space {
    Variables,
    Rows,
    /// The stored entries of a matrix.
    Matrix,
}

/// An entry of a vector for each instance, by one column of that vector's indices.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub(crate) space: Space,
    pub(crate) column: u32,
}

/// What becomes of a result.
#[derive(Clone, Copy)]
pub(crate) enum Output {
    /// It is added to the compensated sum.
    Total,
    /// It is added to an entry that all instances share.
    Reduce(Target),
    /// It is added to each instance's own entry.
    Scatter(Target),
    /// It is handed to the caller.
    Keep,
}

/// In the comments, a is the accumulator, and x and y are the operands.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum Action {
    /// Nothing but the load and the store.
    Copy,
    Splat(Shared),
    Add(Slot),
    Sub(Slot),
    /// x − a.
    SubFrom(Slot),
    Mul(Slot),
    Div(Slot),
    /// x/a.
    DivInto(Slot),
    AddShared(Shared),
    SubShared(Shared),
    SubFromShared(Shared),
    MulShared(Shared),
    DivShared(Shared),
    DivIntoShared(Shared),
    Square,
    Sqrt,
    /// a + x·y.
    AddProduct(Slot, Slot),
    AddScaled(Shared, Slot),
    /// a − x·y.
    SubProduct(Slot, Slot),
    /// a·x + y.
    MulAdd(Slot, Slot),
    ScaleAdd(Shared, Slot),
    Map(Map),
    Apply(Call),
    /// A derivative from the last `Apply`.
    Part(u8),
    /// These two add the accumulator to a running sum, and leave it as it is.
    Reduce(u32),
    Total,
}

/// The most fields of a record that are gathered or scattered together.
pub(super) const MOST_FIELDS: usize = 6;

/// Fills a register with the entries that a column of the inputs names.
#[derive(Clone, Copy)]
pub(super) struct Gather {
    pub(super) column: u16,
    /// How many gathers from this one on read adjacent entries.
    pub(super) fields: u8,
}

/// Adds a multiple of a register to the entries that a column names.
pub(super) struct Scatter {
    pub(super) from: Slot,
    pub(super) column: u32,
    pub(super) factor: f64,
    /// How many scatters from this one on add to adjacent entries.
    pub(super) fields: u8,
}

/// An operation of the table, with the accumulator as its first operand.
#[derive(Clone, Copy)]
pub(super) struct Call {
    pub(super) op: Op,
    pub(super) second: Second,
    /// Whether the value is read, and the highest derivative that is.
    pub(super) has_value: bool,
    pub(super) order: u8,
}

#[derive(Clone, Copy)]
pub(super) enum Second {
    None,
    /// The first operand again.
    Same,
    Shared(Shared),
    Slot(Slot),
}

/// Loads the accumulator, acts, and stores it. Either slot may be [`Slot::NONE`].
#[derive(Clone, Copy)]
pub(super) struct Instruction {
    pub(super) load: Slot,
    pub(super) action: Action,
    pub(super) store: Slot,
}

impl Instruction {
    /// Visits the slots that it reads.
    pub(super) fn for_each_read(&mut self, mut visit: impl FnMut(&mut Slot)) {
        use Action::*;
        if self.load != Slot::NONE {
            visit(&mut self.load);
        }
        match &mut self.action {
            Add(x) | Sub(x) | SubFrom(x) | Mul(x) | Div(x) | DivInto(x) => visit(x),
            AddScaled(_, x) | ScaleAdd(_, x) => visit(x),
            AddProduct(x, y) | SubProduct(x, y) | MulAdd(x, y) => {
                [x, y].into_iter().for_each(visit)
            }
            Apply(Call { second, .. }) => {
                if let Second::Slot(x) = second {
                    visit(x);
                }
            }
            AddShared(_) | SubShared(_) | SubFromShared(_) => (),
            MulShared(_) | DivShared(_) | DivIntoShared(_) => (),
            Copy | Splat(_) | Square | Sqrt | Map(_) | Part(_) | Reduce(_) | Total => (),
        }
    }

    /// For one instance.
    pub(super) fn cost(&self) -> MultiplyAdds {
        use Action::*;
        match self.action {
            Div(_) | DivInto(_) | DivShared(_) | DivIntoShared(_) | Sqrt => lane::DIVISION,
            Apply(call) => call.op.signature().cost,
            Total => lane::OUTPUT,
            _ => lane::ARITHMETIC,
        }
    }
}
