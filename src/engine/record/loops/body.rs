//! The operations that the iterations of a loop share, with columns for their constants and indices.

use std::ops::Range;

use super::window::Window;
use crate::engine::ops::Op;
use crate::engine::record::sums::LONG_ROW;
use crate::engine::record::tape::{Node, Operand};
use crate::engine::strips::{ColumnTable, LANES, StripPool};
use crate::runtime::memory::{self, Buffer};

/// In up to so many variables, a dense row of data is part of its body. Its coefficients are then
/// columns, and H is summed in the lanes with the rest.
const FEW_VARIABLES: usize = 16;

/// The most terms of a row that is part of a body, unless it is linear.
const MOST_TERMS: usize = 64;

/// Where the terms of a node are.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RowKind {
    /// They are edges of the body, as the operands of an operation are.
    Inline,
    /// In the store of rows, where each instance may have any number. They read only variables.
    Linear,
    /// There too, and some read nodes.
    Mixed,
}

impl RowKind {
    #[inline(always)]
    pub(super) fn of(window: Window<'_>, node: &Node) -> Self {
        if node.op != Op::Sum || node.range().len() < LONG_ROW {
            return Self::Inline;
        }
        let (sources, one) = (window.terms(node).0, window.tape.one);
        let follows = |pair: &[u32]| pair[1] == pair[0] + 1 || pair[1] == one;
        let is_dense_design = || {
            one as usize <= FEW_VARIABLES
                && (one as usize / 2 + 1..=MOST_TERMS).contains(&sources.len())
                && sources.windows(2).all(follows)
        };
        match window.is_linear(node) {
            true if !is_dense_design() => Self::Linear,
            false if sources.len() > MOST_TERMS => Self::Mixed,
            _ => Self::Inline,
        }
    }

    /// Whether a node may stand where a body has a stored row. A short linear row may.
    #[inline(always)]
    pub(super) fn admits(self, window: Window<'_>, node: &Node) -> bool {
        match self {
            Self::Linear => node.op == Op::Sum && window.is_linear(node),
            _ => Self::of(window, node) == self,
        }
    }
}

/// What an edge of a body reads.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum EdgeKind {
    /// The node in this slot of the same instance.
    Local(u16),
    /// The same, with the slot in its column of indices, as for `scores[label]`.
    Picked,
    One,
    /// The variable in its column of indices.
    Variable,
    /// The id in that column, which is older than the instance.
    Outside,
    /// That column has the number of a stored row, whose only edge this is.
    Row,
}

pub(crate) struct BodyNode {
    /// As in the first instance.
    pub(crate) node: Node,
    pub(crate) kind: RowKind,
    pub(crate) edges: Range<usize>,
    /// The terms of the body's own rows, and its stored rows, up to and with this node.
    pub(super) terms_end: u32,
    pub(super) rows_end: u32,
}

/// Edge k has the scale in column 2k of the constants, the offset in 2k + 1, and column k of the indices.
pub(crate) struct Body {
    pub(crate) nodes: Buffer<BodyNode>,
    pub(crate) links: Buffer<EdgeKind>,
    pub(crate) columns: ColumnTable,
    pub(super) operands: usize,
    /// The slots of its stored rows.
    pub(super) stored_rows: Buffer<usize>,
}

/// Whether the first term of a row may be a running sum. A body's instances agree in that, so that the
/// first step of a sum does not make the factor of all others vary.
#[inline(always)]
fn may_continue(edge: Operand) -> bool {
    edge.scale == 1.0
}

impl Body {
    /// A body like these nodes, with no instance yet.
    pub(super) fn new(window: Window<'_>, range: Range<usize>) -> Self {
        let (first, one) = (window.id(range.start), window.tape.one);
        let mut nodes: Buffer<BodyNode> = memory::with_capacity(range.len());
        let mut edges: Buffer<(EdgeKind, Operand)> = memory::with_capacity(2 * range.len());
        let (mut terms_end, mut rows_end, mut operands) = (0, 0, 0);
        for node in &window.tape.nodes[range] {
            let (kind, start) = (RowKind::of(window, node), edges.len());
            if kind == RowKind::Inline {
                let edge = |k: usize| {
                    let edge = window.edge(node, k);
                    let link = match edge.source {
                        id if id < one => EdgeKind::Variable,
                        id if id == one => EdgeKind::One,
                        id if id < first => EdgeKind::Outside,
                        id => EdgeKind::Local((id - first) as u16),
                    };
                    let source = edge.source.checked_sub(first).unwrap_or(edge.source);
                    (link, Operand { source, ..edge })
                };
                memory::extend(&mut edges, (0..Window::arity(node)).map(edge));
                terms_end += u32::from(node.op == Op::Sum) * (edges.len() - start) as u32;
                operands += node.stored_operands();
            } else {
                edges.push((EdgeKind::Row, Operand::of(0)));
                rows_end += 1;
            }
            nodes.push(BodyNode {
                node: *node,
                kind,
                edges: start..edges.len(),
                terms_end,
                rows_end,
            });
        }
        let constant = |k: usize| [edges[k / 2].1.scale, edges[k / 2].1.offset][k % 2];
        let columns = ColumnTable::new(
            (0..2 * edges.len()).map(constant),
            edges.iter().map(|edge| edge.1.source),
        );
        let mut stored_rows = memory::empty();
        stored_rows.extend((0..nodes.len()).filter(|&slot| nodes[slot].kind != RowKind::Inline));
        Self {
            nodes,
            links: memory::collect(edges.iter().map(|edge| edge.0)),
            columns,
            operands,
            stored_rows,
        }
    }

    /// The number of instances.
    #[inline(always)]
    pub(crate) fn count(&self) -> usize {
        self.columns.len()
    }

    /// The terms of an instance's own rows, and its stored rows.
    #[inline(always)]
    pub(super) fn terms_and_rows(&self) -> (u32, u32) {
        let last = &self.nodes[self.nodes.len() - 1];
        (last.terms_end, last.rows_end)
    }

    /// Whether the nodes from `at` on can be an instance. They must have the same operations and edges,
    /// but for one edge that picks among its nodes.
    pub(super) fn fits(&self, window: Window<'_>, at: usize) -> bool {
        let Some(found) = window.tape.nodes.get(at..at + self.nodes.len()) else {
            return false;
        };
        let (first, one, mut has_picked) = (window.id(at), window.tape.one, false);
        self.nodes.iter().zip(found).all(|(own, node)| {
            if own.kind != RowKind::Inline {
                return own.kind.admits(window, node);
            }
            let header = |node: &Node| (node.op, node.is_plain(), node.allowed);
            if header(&own.node) != header(node) || own.edges.len() != Window::arity(node) {
                return false;
            }
            own.edges.clone().enumerate().all(|(k, number)| {
                let edge = window.edge(node, k);
                match self.links[number] {
                    EdgeKind::Local(slot) if edge.source == first + u32::from(slot) => true,
                    EdgeKind::Local(_) => {
                        let is_second = std::mem::replace(&mut has_picked, true);
                        edge.source >= first
                            && !is_second
                            && !self.links.contains(&EdgeKind::Picked)
                    }
                    EdgeKind::Picked => edge.source >= first,
                    EdgeKind::One => edge.source == one,
                    EdgeKind::Variable => edge.source < one,
                    _ if k == 0 && node.op == Op::Sum => {
                        let own = self.columns.uniform_constant(2 * number);
                        edge.source < first && may_continue(edge) == (own == Some(1.0))
                    }
                    _ => edge.source < first,
                }
            })
        })
    }

    /// Writes the columns of an instance that [fits](Self::fits), but those of its stored rows. Returns
    /// whether one has begun to vary.
    pub(super) fn write(&mut self, window: Window<'_>, at: usize, pool: &mut StripPool) -> bool {
        let (first, lane, mut has_changed) = (window.id(at), self.count() % LANES, false);
        for (own, node) in self.nodes.iter().zip(&window.tape.nodes[at..]) {
            let edges = own
                .edges
                .clone()
                .take_while(|_| own.kind == RowKind::Inline);
            for (k, number) in edges.enumerate() {
                let edge = window.edge(node, k);
                for (column, value) in (2 * number..).zip([edge.scale, edge.offset]) {
                    let uniform = self.columns.uniform_constant(column);
                    if uniform.is_none_or(|own| own.to_bits() != value.to_bits()) {
                        self.columns.open_constants(column, pool)[lane] = value;
                        has_changed |= uniform.is_some();
                    }
                }
                let index = edge.source.checked_sub(first).unwrap_or(edge.source);
                let uniform = self.columns.uniform_index(number);
                if uniform != Some(index) {
                    self.columns.open_indices(number)[lane] = index;
                    has_changed |= uniform.is_some();
                    if edge.source >= first {
                        self.links[number] = EdgeKind::Picked;
                    }
                }
            }
        }
        has_changed
    }
}
