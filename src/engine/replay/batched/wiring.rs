//! Where each instance of a class finds the constants and the inputs of its template.

use super::classes::Span;
use crate::runtime::memory::Buffer;

/// A list with a number for each instance of the class. The first has the instances themselves, and each
/// other is the result of a [`Lookup`].
pub(super) type List = usize;

/// Where the instances find one of the template's constants.
#[derive(Clone, Copy)]
pub(super) enum ConstantSource {
    Fixed(f64),
    Column {
        list: List,
        body: u32,
        column: usize,
    },
    /// Those of their span.
    Coefficient,
    Factor,
}

#[derive(Clone, Copy)]
pub(super) enum IndexSource {
    Fixed(u32),
    Listed(List),
}

/// What an entry of a column of indices must be, and what is made of it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Expectation {
    /// It is the index that is wanted.
    Index,
    Equal(u32),
    Variable,
    /// The id of a linear row, or its slot in the same instance. That gives the row's number.
    Row,
    PickedRow,
    /// The id of this node, which gives its instance.
    Node {
        body: u32,
        slot: u32,
    },
    /// These give the number that [`States`](super::states::States) has. The last reads no column.
    State,
    RowAsState,
    Output {
        slot: u32,
    },
}

#[derive(Clone, Copy)]
pub(super) struct Lookup {
    /// The instances of `body` whose `column` is read.
    pub(super) list: List,
    pub(super) body: u32,
    pub(super) column: usize,
    pub(super) expectation: Expectation,
    /// An earlier list that the result must equal.
    pub(super) equals: Option<List>,
}

pub(super) struct Wiring {
    pub(super) lookups: Buffer<Lookup>,
    /// For the scale and the offset of each edge, and last for the factor on the term.
    pub(super) constants: Buffer<ConstantSource>,
    pub(super) inputs: Buffer<IndexSource>,
    /// Those constants and inputs in the instance that was traced, but for the numbers of its span.
    pub(super) sample: (Buffer<f64>, Buffer<u32>),
    /// By how much the instances of the body with the most columns are ahead of the class's own.
    pub(super) lead: u32,
}

impl Lookup {
    pub(super) fn always_fits(&self) -> bool {
        self.expectation == Expectation::Index && self.equals.is_none()
    }
}

impl Wiring {
    /// Whether the term of the instance that was traced is subtracted, given its span. One whose own sign is data is not.
    pub(super) fn is_negative(&self, span: Span) -> bool {
        span.is_negative() != matches!(self.constants[0], ConstantSource::Fixed(..0.0))
    }
}
