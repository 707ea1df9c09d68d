//! A small term of f, copied out of the tape, and its own Hessian.

use std::ops::Range;

use nalgebra::{DMatrix, SymmetricEigen};

use crate::engine::ops::{Jet, Op};
use crate::engine::record::node::jet_at;
use crate::engine::record::tape::{Label, Operand, Tape};
use crate::linalg::vector::{add_scaled, finite_or_zero, max_abs};
use crate::runtime::memory::{self, Buffer};

/// The most variables and nodes of a term. Its projection takes the cube of the first.
const MOST_VARIABLES: usize = 32;
const MOST_NODES: usize = 4096;

/// The QR iteration needs about two sweeps for each eigenvalue.
const MOST_SWEEPS: usize = 30 * MOST_VARIABLES;

/// Terms back to back. Within one, the sources are its variables, the constant 1, and its nodes.
pub(super) struct Elements {
    /// Where each term's variables and nodes start, and the factor on it.
    terms: Vec<([usize; 2], f64)>,
    variables: Vec<u32>,
    nodes: Buffer<(Op, Range<u32>)>,
    /// For each node, whether the replay's part of B has its curvature already.
    is_kept: Vec<bool>,
    operands: Buffer<Operand>,
}

impl Elements {
    /// Copies the `terms` that hold an indefinite node. `None` if one of those is too large.
    pub(super) fn new(tape: &Tape, terms: &[(u32, f64)]) -> Option<Self> {
        let base = tape.one as usize + 1;
        let mut is_indefinite: Buffer<bool> = memory::zeros(base + tape.nodes.len());
        for (id, node) in (base..).zip(&tape.nodes) {
            let mut any = node.label == Label::Indefinite;
            tape.for_each_source(node, node.op.varying(), |source, _| {
                any |= is_indefinite[source]
            });
            is_indefinite[id] = any;
        }
        let mut elements = Self {
            terms: Vec::new(),
            variables: Vec::new(),
            nodes: memory::empty(),
            is_kept: Vec::new(),
            operands: memory::empty(),
        };
        let (mut numbers, mut ids): (Buffer<u32>, _) =
            (memory::zeros(is_indefinite.len()), Vec::new());
        // Each term repeats what it shares with others, within this limit.
        let room = 4 * tape.nodes.len() + 16 * MOST_NODES;
        for &(root, weight) in terms.iter().filter(|term| is_indefinite[term.0 as usize]) {
            ids.drain(..).for_each(|id: u32| numbers[id as usize] = 0);
            ids.extend([tape.one, root]);
            (numbers[tape.one as usize], numbers[root as usize]) = (1, 1);
            let mut next = 1;
            while let Some(&id) = ids.get(next).filter(|_| ids.len() <= MOST_NODES) {
                if let Some(node) = tape.node(id) {
                    tape.for_each_source(node, node.op.arity(), |source, _| {
                        ids.extend(
                            (std::mem::replace(&mut numbers[source], 1) == 0)
                                .then_some(source as u32),
                        );
                    });
                }
                next += 1;
            }
            ids.sort_unstable();
            let size = ids.partition_point(|&id| id < tape.one);
            if size > MOST_VARIABLES || ids.len() > MOST_NODES || elements.nodes.len() > room {
                return None;
            }
            (0..)
                .zip(&ids)
                .for_each(|(k, &id)| numbers[id as usize] = k);
            elements.push(tape, &ids, &numbers, weight);
        }
        elements
            .terms
            .push(([elements.variables.len(), elements.nodes.len()], 0.0));
        Some(elements)
    }

    /// Adds the term with these rising `ids`, whose places among them are in `numbers`.
    fn push(&mut self, tape: &Tape, ids: &[u32], numbers: &[u32], weight: f64) {
        self.terms
            .push(([self.variables.len(), self.nodes.len()], weight));
        self.variables
            .extend(ids.iter().filter(|&&id| id < tape.one));
        for node in ids.iter().filter_map(|&id| tape.node(id)) {
            self.is_kept.push(node.label == Label::Kept);
            let start = self.operands.len() as u32;
            let mut push = |operand: Operand| {
                let source = numbers[operand.source as usize];
                memory::push(&mut self.operands, Operand { source, ..operand });
            };
            if node.op == Op::Sum {
                tape.for_each_term(node, |id, scale| {
                    push(Operand {
                        scale,
                        ..Operand::of(id as u32)
                    })
                });
            } else {
                (0..node.op.arity()).for_each(|k| push(tape.operand(node, k)));
            }
            memory::push(
                &mut self.nodes,
                (node.op, start..self.operands.len() as u32),
            );
        }
    }

    pub(super) fn len(&self) -> usize {
        self.terms.len() - 1
    }

    pub(super) fn variables(&self, term: usize) -> &[u32] {
        &self.variables[self.terms[term].0[0]..self.terms[term + 1].0[0]]
    }

    /// The Hessian of a term in its own variables, less its kept nodes, with its negative eigenvalues set to 0.
    pub(super) fn projected_hessian(&self, term: usize, x: &[f64]) -> DMatrix<f64> {
        let hessian = self.hessian(term, x).map(finite_or_zero);
        let (size, largest) = (hessian.nrows(), max_abs(hessian.as_slice()));
        let mut projected = DMatrix::zeros(size, size);
        let decompose = || SymmetricEigen::try_new(hessian / largest, f64::EPSILON, MOST_SWEEPS);
        if let Some(eigen) = largest.is_normal().then(decompose).flatten() {
            for (&value, vector) in eigen
                .eigenvalues
                .iter()
                .zip(eigen.eigenvectors.as_slice().chunks(size))
            {
                add_outer(
                    projected.as_mut_slice(),
                    largest * value.max(0.0),
                    vector,
                    vector,
                );
            }
        }
        projected
    }

    fn hessian(&self, term: usize, x: &[f64]) -> DMatrix<f64> {
        let (variables, ([_, first], weight)) = (self.variables(term), self.terms[term]);
        let (size, nodes) = (
            variables.len(),
            &self.nodes[first..self.terms[term + 1].0[1]],
        );
        let operands =
            |range: &Range<u32>| &self.operands[range.start as usize..range.end as usize];
        let count = size + 1 + nodes.len();
        let (mut values, mut jets) = (Vec::with_capacity(count), Vec::with_capacity(nodes.len()));
        values.extend(variables.iter().map(|&i| x[i as usize]).chain([1.0]));
        // The first partial of a node by each of its operands.
        let slopes = |op: Op, range: &Range<u32>, jet: Jet| {
            let slope = move |(k, operand): (usize, &Operand)| {
                let slope = if op == Op::Sum {
                    operand.scale
                } else {
                    [jet.a, jet.b][k]
                };
                (operand.source as usize, finite_or_zero(slope))
            };
            operands(range).iter().enumerate().map(slope)
        };
        let mut tangents = vec![0.0; count * size];
        (0..size).for_each(|i| tangents[i * size + i] = 1.0);
        for (op, range) in nodes {
            let jet = match op {
                Op::Sum => Jet {
                    value: operands(range).iter().map(|term| term.read(&values)).sum(),
                    ..Jet::default()
                },
                op => jet_at(|a, b| op.jet(a, b), operands(range), &values),
            };
            let (before, own) = tangents.split_at_mut(values.len() * size);
            for (source, slope) in slopes(*op, range, jet) {
                add_scaled(&mut own[..size], slope, &before[source * size..]);
            }
            values.push(jet.value);
            jets.push(jet);
        }
        let (mut adjoints, mut hessian) = (vec![0.0; count], DMatrix::zeros(size, size));
        adjoints[count - 1] = weight;
        for (id, ((op, range), &jet)) in (size + 1..count).zip(nodes.iter().zip(&jets)).rev() {
            let adjoint = adjoints[id];
            slopes(*op, range, jet).for_each(|(source, slope)| adjoints[source] += adjoint * slope);
            if self.is_kept[first + id - size - 1] {
                continue;
            }
            let tangent = |k: usize| &tangents[operands(range)[k].source as usize * size..][..size];
            for (j, k) in op.second_partials() {
                let c = finite_or_zero(adjoint * [jet.aa, jet.ab, jet.bb][j + k]);
                add_outer(hessian.as_mut_slice(), c, tangent(j), tangent(k));
                add_outer(
                    hessian.as_mut_slice(),
                    c * f64::from(j != k),
                    tangent(k),
                    tangent(j),
                );
            }
        }
        hessian
    }
}

/// matrix += c·left·rightᵀ.
fn add_outer(matrix: &mut [f64], c: f64, left: &[f64], right: &[f64]) {
    for (column, &entry) in matrix.chunks_mut(left.len().max(1)).zip(right) {
        if c * entry != 0.0 {
            add_scaled(column, c * entry, left);
        }
    }
}
