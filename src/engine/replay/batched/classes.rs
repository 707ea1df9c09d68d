//! Takes f's outer sum apart, into classes of terms that lie at the same place of a body.

use rustc_hash::FxHashMap;

use super::template::Role;
use crate::engine::ops::Op;
use crate::engine::record::loops::{Address, Body, EdgeKind, Loops, RowKind};
use crate::engine::record::sums::{LONG_ROW, SHORT_SUM};
use crate::engine::record::tape::{Guard, Operand};
use crate::engine::replay::fused::CompensatedSum;
use crate::runtime::memory::{self, Buffer};

/// The terms of a larger body that does not repeat are kept together only if they may be a quadratic form.
const SMALL_BODY: usize = 256;

/// Where an instance of a class begins.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Root {
    /// The instances are variables, and have no body.
    Variable,
    Slot(u32),
    Edge(u32),
}

/// Instances that follow each other. Each adds factor · coefficient · root to f. The coefficient is
/// 1 where the root is an edge, which has its own.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub(super) first: u32,
    pub(super) len: u32,
    pub(super) coefficient: f64,
    pub(super) factor: f64,
}

impl Span {
    pub(super) fn of(first: u32, len: u32) -> Self {
        Self {
            first,
            len,
            coefficient: 1.0,
            factor: 1.0,
        }
    }

    pub(super) fn is_negative(&self) -> bool {
        self.coefficient * self.factor < 0.0
    }

    /// Appends it to some spans, as part of the last if it borders on that.
    #[inline(always)]
    pub(super) fn join(self, spans: &mut Buffer<Self>) {
        let weights = |span: &Self| (span.coefficient.to_bits(), span.factor.to_bits());
        match spans
            .last_mut()
            .filter(|last| weights(last) == weights(&self))
        {
            Some(last) if last.first + last.len == self.first => last.len += self.len,
            Some(last) if self.first + self.len == last.first && last.len > 0 => {
                (last.first, last.len) = (self.first, last.len + self.len)
            }
            _ => memory::push(spans, self),
        }
    }
}

/// Some instances of a body. A term is the sum of its roots.
#[derive(Clone)]
pub(super) struct InstanceClass {
    pub(super) role: Role,
    pub(super) body: u32,
    pub(super) roots: Buffer<Root>,
    pub(super) spans: Buffer<Span>,
}

impl InstanceClass {
    pub(super) fn len(&self) -> usize {
        self.spans.iter().map(|span| span.len as usize).sum()
    }
}

/// f = offset + the terms of some classes, while the guards of the others hold.
pub(super) struct ClassifiedSum {
    pub(super) classes: Vec<InstanceClass>,
    pub(super) offset: f64,
}

/// What a running sum gains in one instance of a body.
struct Increment {
    /// The edges of each term. Those that share nodes are one term.
    terms: Buffer<Buffer<Root>>,
    /// The edge to the sum so far, and the others that must be followed for each instance.
    head: Option<usize>,
    others: Buffer<usize>,
}

struct SumReader<'a> {
    loops: &'a Loops,
    classes: Vec<InstanceClass>,
    /// The class for a body, a first root, the sum that it is part of, and a sign.
    numbers: FxHashMap<(u32, Root, u32, bool), usize>,
    /// The sums that are still to be taken apart, with their factors.
    pending: Buffer<(Address, f64)>,
    offset: CompensatedSum,
    near: u32,
    /// How many more terms may be read. Only sums that are shared very often use it up.
    reading: usize,
}

/// Whether a node is a sum that may be taken apart. A long row of variables is one term.
fn is_sum(body: &Body, slot: usize) -> bool {
    let own = &body.nodes[slot];
    let is_input = |link: &EdgeKind| matches!(link, EdgeKind::Variable | EdgeKind::One);
    let is_linear =
        own.edges.len() >= LONG_ROW && body.links[own.edges.clone()].iter().all(is_input);
    own.node.op == Op::Sum && own.kind != RowKind::Linear && !is_linear
}

/// `reading` is the most terms to read one by one.
pub(super) fn classify(loops: &Loops, output: Operand, reading: usize) -> Option<ClassifiedSum> {
    let mut reader = SumReader {
        loops,
        classes: Vec::new(),
        numbers: FxHashMap::default(),
        pending: memory::empty(),
        offset: CompensatedSum::default().plus(output.offset),
        near: 0,
        reading,
    };
    reader.add_term(Operand::of(output.source), output.scale, true)?;
    let mut increments = FxHashMap::default();
    while let Some((at, factor)) = reader.pending.pop() {
        if loops.node(at).kind == RowKind::Mixed {
            let rows = &loops.rows;
            for k in rows.range(loops.row_number(at)).rev() {
                reader.add_term(
                    Operand::term(rows.sources[k], rows.coefficients[k]),
                    factor,
                    false,
                )?;
            }
        } else {
            let increment =
                (increments.entry((at.body, at.slot))).or_insert_with(|| reader.increment(at));
            reader.add_increments(at, increment, factor)?;
        }
    }
    let mut classes = reader.classes;
    classes.iter_mut().for_each(|class| class.spans.reverse());
    for (number, body) in (0..)
        .zip(&loops.bodies)
        .filter(|(_, body)| body.count() > 0)
    {
        for own in body.nodes.iter().filter(|own| own.node.op == Op::Guard) {
            let side = |edge: usize| {
                let scale = body.columns.uniform_constant(2 * edge).unwrap_or(f64::NAN);
                let source = match body.links[edge] {
                    EdgeKind::Variable => 0,
                    EdgeKind::One => loops.one,
                    _ => u32::MAX,
                };
                Operand::term(source, scale)
            };
            let (sides, allowed) = (
                [own.edges.start, own.edges.end - 1].map(side),
                own.node.allowed,
            );
            let exact = Guard { sides, allowed }.is_exact(loops.one);
            classes.push(InstanceClass {
                role: Role::Guard { allowed, exact },
                body: number,
                roots: memory::collect(own.edges.clone().map(|edge| Root::Edge(edge as u32))),
                spans: memory::filled(Span::of(0, body.count() as u32), 1),
            });
        }
    }
    let offset = reader.offset.value();
    Some(ClassifiedSum { classes, offset })
}

impl SumReader<'_> {
    fn add_span(&mut self, (body, sum): (u32, u32), roots: &[Root], span: Span) {
        let (key, classes) = ((body, roots[0], sum, span.is_negative()), &mut self.classes);
        let number = *self.numbers.entry(key).or_insert_with(|| {
            classes.push(InstanceClass {
                role: Role::Term,
                body,
                roots: memory::copied(roots),
                spans: memory::empty(),
            });
            classes.len() - 1
        });
        span.join(&mut classes[number].spans);
    }

    /// The sum that `edge` leads to, if it leads to one.
    fn sum_at(&self, edge: Operand) -> Option<Address> {
        let at =
            (edge.source > self.loops.one).then(|| self.loops.locate(edge.source, self.near))?;
        is_sum(&self.loops.bodies[at.body as usize], at.slot as usize).then_some(at)
    }

    /// Whether a sum has more than [`SHORT_SUM`] terms, with those of the sums that it goes on from.
    fn is_long(&self, sum: Address) -> bool {
        let (mut next, mut terms) = (Some(sum), 1);
        while let Some(at) = next.filter(|_| terms <= SHORT_SUM) {
            terms += self.loops.arity(at) - 1;
            let head =
                (terms <= SHORT_SUM).then(|| self.loops.edge(at, self.loops.node(at).edges.start));
            next = head
                .filter(|head| head.scale == 1.0)
                .and_then(|head| self.sum_at(head));
        }
        terms > SHORT_SUM
    }

    /// Adds factor · term. A short sum is one term, unless it `is_head`.
    fn add_term(&mut self, term: Operand, factor: f64, is_head: bool) -> Option<()> {
        self.reading = self.reading.checked_sub(1)?;
        let span = |first: u32| Span {
            coefficient: term.scale,
            factor,
            ..Span::of(first, 1)
        };
        if term.source == self.loops.one {
            self.offset = self.offset.plus(factor * term.scale);
        } else if term.source < self.loops.one {
            self.add_span((0, u32::MAX), &[Root::Variable], span(term.source));
        } else {
            let at = self.loops.locate(term.source, self.near);
            self.near = at.run;
            if is_sum(&self.loops.bodies[at.body as usize], at.slot as usize)
                && (is_head || self.is_long(at))
            {
                let factor = Some(factor * term.scale).filter(|factor| factor.is_finite())?;
                self.pending.push((at, factor));
            } else {
                self.add_span(
                    (at.body, u32::MAX),
                    &[Root::Slot(at.slot)],
                    span(at.instance),
                );
            }
        }
        Some(())
    }

    /// Adds what a sum gains in this instance, and in all that lead up to it without a break.
    fn add_increments(&mut self, last: Address, increment: &Increment, factor: f64) -> Option<()> {
        let (loops, mut first) = (self.loops, last);
        let (body, run) = (
            &loops.bodies[last.body as usize],
            &loops.runs[last.run as usize],
        );
        if let Some(head) = increment
            .head
            .filter(|&head| body.columns.uniform_constant(2 * head) == Some(1.0))
        {
            let size = body.nodes.len() as u32;
            let mut before = (loops.first_id(last) + last.slot).wrapping_sub(size);
            while first.instance > run.first_instance
                && body.columns.index(head, first.instance) == before
            {
                (first.instance, before) = (first.instance - 1, before.wrapping_sub(size));
            }
        }
        let len = last.instance - first.instance + 1;
        self.reading = self.reading.checked_sub(len as usize)?;
        for roots in &increment.terms {
            let span = Span::of(first.instance, len);
            self.add_span((last.body, last.slot), roots, Span { factor, ..span });
        }
        if let Some(head) = increment.head {
            let head = loops.edge(first, head);
            self.add_term(head, factor, head.scale == 1.0)?;
        }
        for &edge in &increment.others {
            for instance in (first.instance..=last.instance).rev() {
                self.add_term(
                    loops.edge(Address { instance, ..last }, edge),
                    factor,
                    false,
                )?;
            }
        }
        Some(())
    }

    /// Reads the rows of one instance that lead up to the sum `at`.
    fn increment(&self, at: Address) -> Increment {
        let body = &self.loops.bodies[at.body as usize];
        let mut increment = Increment {
            terms: memory::empty(),
            head: None,
            others: memory::empty(),
        };
        let (mut inside, mut next): (Buffer<usize>, _) = (memory::empty(), Some(at.slot as usize));
        while let Some(row) = next.take().map(|slot| &body.nodes[slot]) {
            for edge in row.edges.clone().rev() {
                let is_first = edge == row.edges.start;
                let continues = is_first && body.columns.uniform_constant(2 * edge) == Some(1.0);
                let is_long = || {
                    self.sum_at(self.loops.edge(at, edge))
                        .is_some_and(|sum| self.is_long(sum))
                };
                let is_shared = body.count() > 1 && body.columns.uniform_index(edge).is_some();
                match body.links[edge] {
                    EdgeKind::Local(slot)
                        if continues
                            && is_sum(body, slot.into())
                            && body.nodes[usize::from(slot)].kind == RowKind::Inline =>
                    {
                        next = Some(slot.into())
                    }
                    EdgeKind::Outside if is_first => increment.head = Some(edge),
                    EdgeKind::Outside if !is_shared => increment.others.push(edge),
                    EdgeKind::One | EdgeKind::Variable if body.count() == 1 => {
                        increment.others.push(edge)
                    }
                    _ if is_long() => increment.others.push(edge),
                    _ => inside.push(edge),
                }
            }
        }
        inside.reverse();
        increment.terms = group(body, &inside);
        increment
    }
}

/// Joins the `edges` that lead to common nodes of the body, so that those are computed once, and the
/// products of a quadratic form are seen together.
fn group(body: &Body, edges: &[usize]) -> Buffer<Buffer<Root>> {
    let local = |edge: usize| match body.links[edge] {
        EdgeKind::Local(slot) => Some(usize::from(slot)),
        _ => None,
    };
    let may_join = |&slot: &usize| {
        let is_product = matches!(body.nodes[slot].node.op, Op::Mul | Op::Square);
        is_product || body.count() > 1 || body.nodes.len() <= SMALL_BODY
    };
    let (mut groups, mut pending) = (memory::collect(0..edges.len()), memory::empty());
    let mut readers = memory::filled(None, body.nodes.len() * usize::from(edges.len() > 1));
    for (k, &edge) in edges.iter().enumerate().filter(|_| edges.len() > 1) {
        pending.extend(local(edge).filter(may_join));
        while let Some(slot) = pending.pop() {
            match readers[slot]
                .replace(k)
                .map(|other: usize| (groups[other], groups[k]))
            {
                None => pending.extend(body.nodes[slot].edges.clone().filter_map(local)),
                Some((a, b)) if a != b => (groups.iter_mut().filter(|own| **own == a.max(b)))
                    .for_each(|own| *own = a.min(b)),
                Some(_) => (),
            }
        }
    }
    let mut terms: Buffer<Buffer<Root>> = memory::collect(edges.iter().map(|_| memory::empty()));
    (groups.iter().zip(edges))
        .for_each(|(&group, &edge)| terms[group].push(Root::Edge(edge as u32)));
    terms.retain(|roots| !roots.is_empty());
    terms
}
