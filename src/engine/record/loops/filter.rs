//! The quick test whether the tape repeats a body, and the reading of what varies.
//!
//! The tape's four arrays are read as words. Each word of an instance must lie in a range: one value for
//! an operation or a shared constant, and any for an entry of a column. So the test is a few vector
//! instructions for each node, with no branch.

use bytemuck::cast_slice;

use super::body::{Body, EdgeKind, RowKind};
use super::window::{Position, Window};
use crate::engine::ops::Op;
use crate::engine::record::tape::{Node, Operand};
use crate::engine::strips::{LANES, StripPool};
use crate::runtime::memory::{self, Buffer};

/// The words that are tested at once.
const WORDS: usize = 8;

/// The tape's arrays.
const NODES: usize = 0;
const SOURCES: usize = 1;
const COEFFICIENTS: usize = 2;
const OPERANDS: usize = 3;

/// The words of an entry of each.
const SIZES: [usize; 4] = [size_of::<Node>() / 4, 1, 2, size_of::<Operand>() / 4];

/// Ids are below this.
pub(super) const MOST_IDS: usize = 1 << 31;

/// A word passes if it exceeds the least value by at most `span`, modulo 2³².
#[derive(Clone, Copy)]
struct WordRange {
    least: u32,
    span: u32,
    /// Whether the least value counts from the instance's first id, or from its first term.
    from_id: bool,
    from_term: bool,
}

const ANY: WordRange = WordRange {
    span: u32::MAX,
    ..exactly(0)
};

const fn exactly(least: u32) -> WordRange {
    WordRange {
        least,
        span: 0,
        from_id: false,
        from_term: false,
    }
}

/// Some of those side by side, with masks for their flags.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct WordRanges {
    least: [u32; WORDS],
    span: [u32; WORDS],
    from_id: [u32; WORDS],
    from_term: [u32; WORDS],
}

/// Where in a piece the entry of a column is.
#[derive(Clone, Copy)]
struct Pickup {
    column: usize,
    array: usize,
    word: usize,
}

/// Nodes up to a stored row, whose length moves all that follows.
struct Piece {
    size: Position,
    ranges: [Buffer<WordRanges>; 4],
    constants: Buffer<Pickup>,
    indices: Buffer<Pickup>,
    /// That row, unless the body ends first.
    row: Option<RowKind>,
    /// Where the piece begins in each array, for each lane that has passed and is not yet read.
    starts: [[u32; LANES]; 4],
}

pub(super) struct BodyFilter {
    pieces: Buffer<Piece>,
    /// The instances that have passed, and whose columns are not yet written.
    pub(super) waiting: usize,
}

/// The tape's arrays as words.
#[inline(always)]
fn words(Window { tape, .. }: Window<'_>) -> [&[u32]; 4] {
    let (nodes, operands) = (cast_slice(&tape.nodes), cast_slice(&tape.operands));
    [
        nodes,
        &tape.sources,
        cast_slice(&tape.coefficients),
        operands,
    ]
}

impl Piece {
    fn new() -> Self {
        Self {
            size: Position::default(),
            ranges: [const { memory::empty() }; 4],
            constants: memory::empty(),
            indices: memory::empty(),
            row: None,
            starts: [[0; LANES]; 4],
        }
    }

    fn expect(&mut self, (array, word): (usize, usize), range: WordRange) {
        let any = WordRanges {
            least: [0; WORDS],
            span: [u32::MAX; WORDS],
            from_id: [0; WORDS],
            from_term: [0; WORDS],
        };
        let ranges = &mut self.ranges[array];
        ranges.resize(ranges.len().max(word / WORDS + 1), any);
        let (own, k) = (&mut ranges[word / WORDS], word % WORDS);
        (own.least[k], own.span[k]) = (range.least, range.span);
        own.from_id[k] = u32::MAX * u32::from(range.from_id);
        own.from_term[k] = u32::MAX * u32::from(range.from_term);
    }

    fn expect_constant(&mut self, body: &Body, column: usize, (array, word): (usize, usize)) {
        let Some(value) = body.columns.uniform_constant(column) else {
            self.expect((array, word + 1), ANY);
            return self.constants.push(Pickup {
                column,
                array,
                word,
            });
        };
        for (word, half) in (word..).zip(bytemuck::cast::<f64, [u32; 2]>(value)) {
            self.expect((array, word), exactly(half));
        }
    }

    /// The source of edge `column`, on a tape where the constant is `one`.
    fn expect_source(
        &mut self,
        (body, one): (&Body, u32),
        column: usize,
        (array, word): (usize, usize),
    ) {
        let from_id = |least: u32, span: u32| WordRange {
            from_id: true,
            span,
            ..exactly(least)
        };
        let uniform = body.columns.uniform_index(column);
        let range = match (body.links[column], uniform) {
            (EdgeKind::Local(slot), _) => from_id(slot.into(), 0),
            (EdgeKind::Picked, _) => from_id(0, body.nodes.len() as u32),
            (_, Some(id)) => exactly(id),
            (EdgeKind::Variable, None) => WordRange {
                span: one - 1,
                ..exactly(0)
            },
            (_, None) => from_id(MOST_IDS as u32, MOST_IDS as u32 - 1),
        };
        self.expect((array, word), range);
        self.indices.extend(uniform.is_none().then_some(Pickup {
            column,
            array,
            word,
        }));
    }

    /// Whether the piece is at `at`. `first` is the instance's first id.
    #[inline(always)]
    fn passes(&mut self, window: Window<'_>, (first, at): (u32, Position), lane: usize) -> bool {
        let (term, mut excess) = ((window.start.terms + at.terms) as u32, [0; WORDS]);
        let entries = [at.nodes, at.terms, at.terms, at.operands];
        for (array, words) in words(window).into_iter().enumerate() {
            let start = entries[array] * SIZES[array];
            self.starts[array][lane] = start as u32;
            let (whole, rest) = words[start..].as_chunks::<WORDS>();
            for (k, own) in self.ranges[array].iter().enumerate() {
                let found = whole.get(k).copied().unwrap_or_else(|| padded(rest));
                for k in 0..WORDS {
                    let base = (own.from_id[k] & first) | (own.from_term[k] & term);
                    let above = found[k].wrapping_sub(base).wrapping_sub(own.least[k]);
                    excess[k] |= above.max(own.span[k]) ^ own.span[k];
                }
            }
        }
        excess.iter().fold(0, |bits, own| bits | own) == 0
    }
}

/// The last words of an array.
#[cold]
fn padded(rest: &[u32]) -> [u32; WORDS] {
    std::array::from_fn(|k| rest.get(k).copied().unwrap_or(0))
}

impl BodyFilter {
    /// For the instances whose uniform columns are the body's.
    pub(super) fn new(body: &Body, one: u32) -> Self {
        let (mut pieces, mut piece) = (memory::empty(), Piece::new());
        for own in &body.nodes {
            if own.kind != RowKind::Inline {
                piece.row = Some(own.kind);
                pieces.push(std::mem::replace(&mut piece, Piece::new()));
                continue;
            }
            let (size, node) = (piece.size, SIZES[NODES] * piece.size.nodes);
            let [.., header] = bytemuck::cast::<Node, [u32; 3]>(own.node);
            piece.expect((NODES, node + 2), exactly(header));
            for (k, edge) in own.edges.clone().enumerate() {
                let (term, operand) = (size.terms + k, SIZES[OPERANDS] * (size.operands + k));
                if own.node.op == Op::Sum {
                    piece.expect_source((body, one), edge, (SOURCES, term));
                    piece.expect_constant(body, 2 * edge, (COEFFICIENTS, 2 * term));
                    piece.size.terms += 1;
                } else if own.node.is_plain() {
                    piece.expect_source((body, one), edge, (NODES, node + k));
                } else {
                    piece.expect_source((body, one), edge, (OPERANDS, operand));
                    piece.expect_constant(body, 2 * edge, (OPERANDS, operand + 1));
                    piece.expect_constant(body, 2 * edge + 1, (OPERANDS, operand + 3));
                }
            }
            if own.node.op == Op::Sum {
                let end = exactly(piece.size.terms as u32);
                piece.expect(
                    (NODES, node + 1),
                    WordRange {
                        from_term: true,
                        ..end
                    },
                );
            }
            piece.size.nodes += 1;
            piece.size.operands += own.node.stored_operands();
        }
        pieces.extend((piece.size.nodes > 0).then_some(piece));
        Self { pieces, waiting: 0 }
    }

    /// The end of the instance at `at`, if there is one. The window must have as many nodes as the body.
    /// `lane` is where its columns would go.
    #[inline(always)]
    pub(super) fn pass(
        &mut self,
        window: Window<'_>,
        mut at: Position,
        lane: usize,
    ) -> Option<Position> {
        let first = window.id(at.nodes);
        for piece in &mut self.pieces {
            if piece.size.nodes > 0 && !piece.passes(window, (first, at), lane % LANES) {
                return None;
            }
            at.nodes += piece.size.nodes;
            at.terms += piece.size.terms;
            at.operands += piece.size.operands;
            if let Some(kind) = piece.row {
                let row = &window.tape.nodes[at.nodes];
                if !kind.admits(window, row) {
                    return None;
                }
                (at.nodes, at.terms) = (at.nodes + 1, at.terms + row.range().len());
            }
        }
        Some(at)
    }

    /// Writes the columns of the instances that wait.
    pub(super) fn flush(&mut self, body: &mut Body, window: Window<'_>, pool: &mut StripPool) {
        if self.waiting == 0 {
            return;
        }
        let (words, from) = (words(window), body.count() % LANES);
        let (lanes, mut slot) = (from..from + self.waiting, 0);
        for piece in &self.pieces {
            let starts = |array: usize| {
                piece.starts[array][lanes.clone()]
                    .iter()
                    .map(|&k| k as usize)
            };
            for &Pickup {
                column,
                array,
                word,
            } in &piece.constants
            {
                let (open, words) = (
                    body.columns.open_constants(column, pool),
                    &words[array][word..],
                );
                for (entry, start) in open[lanes.clone()].iter_mut().zip(starts(array)) {
                    *entry = bytemuck::pod_read_unaligned(cast_slice(&words[start..start + 2]));
                }
            }
            for &Pickup {
                column,
                array,
                word,
            } in &piece.indices
            {
                let (open, words) = (body.columns.open_indices(column), &words[array][word..]);
                let open = &mut open[lanes.clone()];
                (open.iter_mut().zip(starts(array)))
                    .for_each(|(entry, start)| *entry = words[start]);
                if body.links[column] == EdgeKind::Picked {
                    for (entry, start) in open.iter_mut().zip(starts(NODES)) {
                        *entry -= window.id(start / SIZES[NODES] - slot);
                    }
                }
            }
            slot += piece.size.nodes + 1;
        }
        body.columns
            .advance(std::mem::take(&mut self.waiting), pool);
    }
}
