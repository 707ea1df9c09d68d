//! f and g of a short program, with no second derivatives and no state.
//!
//! A sweep spends more on setting up each group than a few nodes take. Here the slots fit arrays that a byte
//! indexes with no check, and the backward pass is one flat list of edges.

use std::ops::Range;

use super::program::Program;
use crate::engine::ops::{Jet, Op, Rule, rule};

/// The slots that a byte can name.
const SLOTS: usize = 1 << u8::BITS;

/// The most edges. Past that, the vectorised rows of a sweep are the faster.
const MOST_EDGES: usize = 2 * SLOTS;

/// A node reads a source. The slope of a row's term is its coefficient, and that of an operand is set in each pass.
struct ShortEdge {
    node: u8,
    source: u8,
    slope: f64,
}

struct ShortNode {
    slot: u8,
    sources: [u8; 2],
    scales: [f64; 2],
    offsets: [f64; 2],
}

/// Some nodes with one operation, and their edges. A row stands alone.
struct ShortGroup {
    op: Op,
    nodes: Range<usize>,
    edges: Range<usize>,
}

pub(super) struct ShortProgram {
    groups: Vec<ShortGroup>,
    nodes: Vec<ShortNode>,
    edges: Vec<ShortEdge>,
    values: [f64; SLOTS],
    adjoints: [f64; SLOTS],
}

/// Computes some `nodes` whose operation has `N` edges.
#[inline(always)]
fn apply<const N: usize>(
    rule: impl Fn(f64, f64) -> Jet,
    nodes: &[ShortNode],
    edges: &mut [ShortEdge],
    values: &mut [f64; SLOTS],
) {
    for (node, edges) in nodes.iter().zip(edges.as_chunks_mut::<N>().0) {
        let [a, b] =
            [0, 1].map(|k| node.scales[k] * values[usize::from(node.sources[k])] + node.offsets[k]);
        let jet = rule(a, b);
        values[usize::from(node.slot)] = jet.value;
        (0..N).for_each(|k| edges[k].slope = [jet.a, jet.b][k] * node.scales[k]);
    }
}

impl ShortProgram {
    /// Unless the `program` is too long.
    pub(super) fn new(program: &Program) -> Option<Box<Self>> {
        if program.slots > SLOTS
            || program.size().terms as usize + program.operands.len() > MOST_EDGES
        {
            return None;
        }
        let (mut groups, mut nodes, mut edges) = (Vec::new(), Vec::new(), Vec::new());
        for group in program.groups.iter() {
            let (op, first) = (group.op, (nodes.len(), edges.len()));
            for slot in group.slots() {
                let (item, before) = (group.item_of(slot), edges.len());
                let mut add = |source: u32, slope: f64| {
                    edges.push(ShortEdge {
                        node: slot as u8,
                        source: source as u8,
                        slope,
                    })
                };
                if op == Op::Sum {
                    let (sources, coefficients) = program.terms(item);
                    sources
                        .iter()
                        .zip(coefficients)
                        .for_each(|(&source, &c)| add(source, c));
                    nodes.push(ShortNode {
                        slot: slot as u8,
                        sources: [0; 2],
                        scales: [0.0; 2],
                        offsets: [0.0; 2],
                    });
                    groups.push(ShortGroup {
                        op,
                        nodes: nodes.len() - 1..nodes.len(),
                        edges: before..edges.len(),
                    });
                    continue;
                }
                let operands = [0, op.arity() - 1].map(|k| program.operands[item + k]);
                operands[..op.varying().max(1)]
                    .iter()
                    .for_each(|own| add(own.source, 0.0));
                nodes.push(ShortNode {
                    slot: slot as u8,
                    sources: operands.map(|own| own.source as u8),
                    scales: operands.map(|own| own.scale),
                    offsets: operands.map(|own| own.offset),
                });
            }
            if op != Op::Sum {
                groups.push(ShortGroup {
                    op,
                    nodes: first.0..nodes.len(),
                    edges: first.1..edges.len(),
                });
            }
        }
        let mut values = [0.0; SLOTS];
        values[program.variables] = 1.0;
        Some(Box::new(Self {
            groups,
            nodes,
            edges,
            values,
            adjoints: [0.0; SLOTS],
        }))
    }

    /// f at `x`, with its `gradient`. `None` if a guard fails, or a result is not finite and needs the rule for 0·∞.
    pub(super) fn run(
        &mut self,
        program: &Program,
        x: &[f64],
        gradient: &mut [f64],
    ) -> Option<f64> {
        let Self {
            values, adjoints, ..
        } = self;
        values[..x.len()].copy_from_slice(x);
        for ShortGroup { op, nodes, edges } in &self.groups {
            let (nodes, edges) = (&self.nodes[nodes.clone()], &mut self.edges[edges.clone()]);
            match *op {
                Op::Sum => {
                    let add = |sum: f64, edge: &ShortEdge| {
                        sum + edge.slope * values[usize::from(edge.source)]
                    };
                    values[usize::from(nodes[0].slot)] = edges.iter().fold(-0.0, add);
                }
                Op::Square => apply::<1>(rule::Square::jet, nodes, edges, values),
                Op::Mul => apply::<2>(rule::Mul::jet, nodes, edges, values),
                Op::Div => apply::<2>(rule::Div::jet, nodes, edges, values),
                Op::Exp => apply::<1>(rule::Exp::jet, nodes, edges, values),
                Op::Ln => apply::<1>(rule::Ln::jet, nodes, edges, values),
                op if op.varying() == 2 => apply::<2>(|a, b| op.jet(a, b), nodes, edges, values),
                op => apply::<1>(|a, b| op.jet(a, b), nodes, edges, values),
            }
        }
        adjoints[..program.slots].fill(0.0);
        adjoints[program.output.source as usize] = program.output.scale;
        for edge in self.edges.iter().rev() {
            adjoints[usize::from(edge.source)] += edge.slope * adjoints[usize::from(edge.node)];
        }
        gradient.copy_from_slice(&adjoints[..x.len()]);
        let value = program.output.read(values);
        let is_finite = gradient
            .iter()
            .fold(value.is_finite(), |all, slope| all & slope.is_finite());
        (is_finite
            && program
                .guards
                .iter()
                .all(|guard| guard.holds(values, program.variables)))
        .then_some(value)
    }
}
