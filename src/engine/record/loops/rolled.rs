//! A recording as instances of bodies, in the order in which f made them.

use std::ops::Range;

use super::body::{Body, BodyNode, EdgeKind, RowKind};
use crate::engine::ops::Op;
use crate::engine::record::tape::{Node, Operand, Tape};
use crate::engine::strips::StripPool;
use crate::error::size;
use crate::runtime::memory::{self, Buffer};

/// The ids of one page of the index of runs.
const PAGE: u32 = 256;

/// Instances of one body that follow each other.
#[derive(Clone, Copy)]
pub(crate) struct BodyRun {
    pub(crate) body: u32,
    pub(crate) first_id: u32,
    pub(crate) first_instance: u32,
    /// The stored rows and the terms that the recording had before it.
    pub(super) first_row: u32,
    pub(super) first_term: u32,
}

/// The rows that are too long for a body.
pub(crate) struct StoredRows {
    /// Where each begins among the terms, and then where the last ends.
    pub(crate) starts: Buffer<u32>,
    pub(crate) sources: Buffer<u32>,
    pub(crate) coefficients: Buffer<f64>,
    /// Those that read nodes.
    pub(crate) mixed: Vec<u32>,
}

impl StoredRows {
    pub(crate) fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub(crate) fn range(&self, row: u32) -> Range<usize> {
        self.starts[row as usize] as usize..self.starts[row as usize + 1] as usize
    }
}

/// Where a node is.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Address {
    pub(crate) body: u32,
    pub(crate) instance: u32,
    pub(crate) slot: u32,
    /// Its run, near which the next search begins.
    pub(crate) run: u32,
}

pub(crate) struct Loops {
    /// The id of the constant 1, which is the number of variables.
    pub(crate) one: u32,
    pub(crate) bodies: Vec<Body>,
    pub(crate) runs: Buffer<BodyRun>,
    /// For each page of ids, how many runs begin before it. It is empty while f runs.
    runs_before: Buffer<u32>,
    pub(crate) rows: StoredRows,
    pub(crate) pool: StripPool,
}

impl Loops {
    pub(super) fn new(one: u32) -> Self {
        Self {
            one,
            bodies: Vec::new(),
            runs: memory::empty(),
            runs_before: memory::empty(),
            rows: StoredRows {
                starts: memory::zeros(1),
                sources: memory::empty(),
                coefficients: memory::empty(),
                mixed: Vec::new(),
            },
            pool: StripPool::default(),
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        let columns = self.bodies.iter().map(|body| body.columns.bytes());
        // A linear row has a few numbers of its own in the linear layer.
        let StoredRows { sources, mixed, .. } = &self.rows;
        let rows = 12 * sources.len() + 8 * mixed.len() + 64 * (self.rows.len() - mixed.len());
        columns.sum::<usize>() + size_of_val(&self.runs[..]) + rows + self.pool.bytes()
    }

    /// The nodes and the terms that it would take as a plain tape.
    pub(crate) fn unrolled_size(&self) -> (usize, usize) {
        let total = |each: fn(&Body) -> usize| -> usize {
            self.bodies
                .iter()
                .map(|body| body.count() * each(body))
                .sum()
        };
        let terms = total(|body| body.terms_and_rows().0 as usize) + self.rows.sources.len();
        (total(|body| body.nodes.len()), terms)
    }

    pub(crate) fn fit_a_plain_tape(&self) -> bool {
        let (nodes, terms) = self.unrolled_size();
        size::fits_plain_tape(nodes, terms)
    }

    /// Indexes the runs, if there are many for the number of pages.
    pub(super) fn index_runs(&mut self) {
        let pages = self.runs.last().map_or(0, |run| run.first_id / PAGE) + 2;
        if self.runs.len() > pages as usize / 8 + 8 {
            let before =
                |page| (self.runs).partition_point(|run| run.first_id / PAGE < page) as u32;
            self.runs_before = memory::collect((0..pages).map(before));
        }
    }

    /// Finds the node `id`. That is quickest `near` its own run.
    #[inline(always)]
    pub(crate) fn locate(&self, id: u32, near: u32) -> Address {
        let holds = |run: &usize| {
            self.runs.get(*run).is_some_and(|own| own.first_id <= id)
                && self.runs.get(run + 1).is_none_or(|next| id < next.first_id)
        };
        let search = || {
            let (first, end) = match self.runs_before.get((id / PAGE) as usize..) {
                Some(&[first, end, ..]) => (first as usize, end as usize),
                _ => (0, self.runs.len()),
            };
            first + self.runs[first..end].partition_point(|run| run.first_id <= id) - 1
        };
        let near = near as usize;
        let run = [near, near + 1, near.wrapping_sub(1)]
            .into_iter()
            .find(holds)
            .unwrap_or_else(search);
        let own = &self.runs[run];
        let (past, size) = (
            id - own.first_id,
            self.bodies[own.body as usize].nodes.len() as u32,
        );
        Address {
            body: own.body,
            instance: own.first_instance + past / size,
            slot: past % size,
            run: run as u32,
        }
    }

    /// The same, unless `id` is a variable or the constant. Its run is where the next search begins.
    #[inline(always)]
    pub(crate) fn find(&self, id: u32, near: &mut u32) -> Option<Address> {
        let at = (id > self.one).then(|| self.locate(id, *near))?;
        *near = at.run;
        Some(at)
    }

    #[inline(always)]
    pub(crate) fn node(&self, at: Address) -> &BodyNode {
        &self.bodies[at.body as usize].nodes[at.slot as usize]
    }

    /// The id of the first node of its instance.
    #[inline(always)]
    pub(crate) fn first_id(&self, at: Address) -> u32 {
        let (run, body) = (&self.runs[at.run as usize], &self.bodies[at.body as usize]);
        run.first_id + (at.instance - run.first_instance) * body.nodes.len() as u32
    }

    /// The number of a stored row.
    #[inline(always)]
    pub(crate) fn row_number(&self, at: Address) -> u32 {
        (self.bodies[at.body as usize].columns).index(self.node(at).edges.start, at.instance)
    }

    /// An edge of the instance at an address.
    #[inline(always)]
    pub(crate) fn edge(&self, at: Address, edge: usize) -> Operand {
        let Body { links, columns, .. } = &self.bodies[at.body as usize];
        let is_local = matches!(links[edge], EdgeKind::Local(_) | EdgeKind::Picked);
        Operand {
            source: columns.index(edge, at.instance) + if is_local { self.first_id(at) } else { 0 },
            scale: columns.constant(2 * edge, at.instance, &self.pool),
            offset: columns.constant(2 * edge + 1, at.instance, &self.pool),
        }
    }

    /// How many operands or terms a node has.
    pub(crate) fn arity(&self, at: Address) -> usize {
        match self.node(at).kind {
            RowKind::Inline => self.node(at).edges.len(),
            _ => self.rows.range(self.row_number(at)).len(),
        }
    }

    /// Visits the operands or the terms of a node.
    #[inline(always)]
    pub(crate) fn for_each_edge(&self, at: Address, mut visit: impl FnMut(Operand)) {
        let (own, rows) = (self.node(at), &self.rows);
        if own.kind == RowKind::Inline {
            return own
                .edges
                .clone()
                .for_each(|edge| visit(self.edge(at, edge)));
        }
        for term in rows.range(self.row_number(at)) {
            visit(Operand::term(rows.sources[term], rows.coefficients[term]));
        }
    }

    /// How many terms the recording had up to and with a node.
    pub(crate) fn terms_end(&self, at: Address) -> u32 {
        let (run, own) = (&self.runs[at.run as usize], self.node(at));
        let (terms, rows) = self.bodies[at.body as usize].terms_and_rows();
        let (before, starts) = (at.instance - run.first_instance, &self.rows.starts);
        let stored = starts[(run.first_row + before * rows + own.rows_end) as usize];
        run.first_term + before * terms + own.terms_end + (stored - starts[run.first_row as usize])
    }

    /// Visits the first node of each instance in the order of the recording.
    pub(crate) fn for_each_instance(&self, mut visit: impl FnMut(Address)) {
        let mut ends: Vec<u32> = self.bodies.iter().map(|body| body.count() as u32).collect();
        let mut lengths: Buffer<u32> = memory::zeros(self.runs.len());
        for (run, len) in self.runs.iter().zip(&mut lengths).rev() {
            *len = std::mem::replace(&mut ends[run.body as usize], run.first_instance)
                - run.first_instance;
        }
        for ((run, own), &len) in (0..).zip(&self.runs).zip(&lengths) {
            for instance in own.first_instance..own.first_instance + len {
                let (body, slot) = (own.body, 0);
                visit(Address {
                    body,
                    instance,
                    slot,
                    run,
                });
            }
        }
    }

    /// Puts its nodes back before those of the `tape` that followed them.
    pub(crate) fn unroll(&self, tape: &mut Tape) {
        let (nodes, terms) = self.unrolled_size();
        let mut plain = Tape::over(self.one as usize);
        plain.nodes.reserve_exact(nodes + tape.nodes.len());
        plain.sources.reserve_exact(terms + tape.sources.len());
        plain.coefficients.reserve_exact(terms + tape.sources.len());
        self.for_each_instance(|first| {
            for (slot, own) in (0..).zip(&self.bodies[first.body as usize].nodes) {
                let (at, mut node) = (Address { slot, ..first }, own.node);
                if node.op == Op::Sum {
                    let start = plain.sources.len() as u32;
                    self.for_each_edge(at, |term| {
                        plain.sources.push(term.source);
                        plain.coefficients.push(term.scale);
                    });
                    node = Node::row(start, plain.sources.len() as u32);
                } else if node.is_plain() {
                    node.start = self.edge(at, own.edges.start).source;
                    node.end = self.edge(at, own.edges.end - 1).source;
                } else {
                    node.start = plain.operands.len() as u32;
                    self.for_each_edge(at, |operand| memory::push(&mut plain.operands, operand));
                    let unknown = Operand {
                        offset: f64::NAN,
                        ..Operand::of(0)
                    };
                    (plain.operands).resize(node.start as usize + node.stored_operands(), unknown);
                }
                plain.nodes.push(node);
            }
        });
        memory::extend(&mut plain.nodes, tape.nodes.iter().copied());
        memory::extend(&mut plain.sources, tape.sources.iter().copied());
        memory::extend(&mut plain.coefficients, tape.coefficients.iter().copied());
        memory::extend(&mut plain.operands, tape.operands.iter().copied());
        (tape.nodes, tape.operands) = (plain.nodes, plain.operands);
        (tape.sources, tape.coefficients) = (plain.sources, plain.coefficients);
    }
}
