//! Splits a recording into the terms of its sum, and sorts them by template.

use super::batch::Batch;
use super::collector::Collector;
use super::long_rows::RowMarks;
use super::matcher::{BLOCK, Matcher};
use super::template::{Role, Template};
use crate::engine::ops::Op;
use crate::engine::record::sums::{SHORT_SUM, head, is_long_sum};
use crate::engine::record::tape::{Operand, Tape};
use crate::limits;
use crate::memory::{self, Buffer};

/// A term is offered to each template in turn, so many of them make splitting slow.
const MOST_TEMPLATES: usize = 96;

/// The most sums with different factors. Each has templates of its own.
const MOST_TOTALS: usize = 16;

/// What a template costs to find and run however few its instances, in nodes of a sweep. Deriving its
/// codes is left out: that takes some microseconds, and only in the first fit of a model.
const TEMPLATE_COST: usize = 16;

/// How many times the tape's size the instances may be, since each repeats what it shares.
const MOST_COPIES: usize = 3;

/// How many times its size may be read, with the attempts that do not fit.
const MOST_READINGS: usize = 16;

/// So many products of a template's Hessian take as long to derive as a node does to sweep.
const PRODUCTS_PER_NODE: usize = 4;

/// A tape is worth splitting from this size on. It may spend half of its size on templates, and as
/// much again up to the second.
const LEAST_SIZE: usize = 4 * TEMPLATE_COST;
const SMALL_SETUP: usize = 128;

/// How many times dearer than the sweeps' a batch's way to a dense H may be.
const DENSE_HANDICAP: f64 = 2.0;

/// A template that takes more of a block than this is offered the next one first.
const POPULAR: usize = BLOCK / 4;

/// f = offset + Σ scale · total, where each total is the sum of some batches' terms.
pub(crate) struct Split {
    pub(super) batches: Buffer<Batch>,
    pub(super) scales: Buffer<f64>,
    pub(super) offset: f64,
    pub(super) marks: RowMarks,
}

struct Splitter<'a> {
    tape: &'a Tape,
    /// Those that have taken much of late come first.
    collectors: Buffer<Collector>,
    scales: Buffer<f64>,
    matcher: Matcher<'a>,
    /// The sums that are still to be taken apart, with their factors.
    pending: Buffer<(u32, f64)>,
    /// What is left to spend on new templates, on instances, and on reading.
    setup: usize,
    copies: usize,
    reading: usize,
}

/// `None` unless f is a sum of many small terms in few shapes, and its guards are alike.
pub(super) fn split(tape: &Tape, output: Operand) -> Option<Split> {
    let size = tape.nodes.len() + tape.sources.len() / 4;
    if size < LEAST_SIZE {
        return None;
    }
    let edges = tape.sources.len() + tape.nodes.len() + 2 * tape.guards.len();
    let mut splitter = Splitter {
        tape,
        collectors: memory::empty(),
        scales: memory::empty(),
        matcher: Matcher::new(tape),
        pending: memory::filled((output.source, output.scale), 1),
        setup: size / 2 + SMALL_SETUP.min(size / 2),
        copies: MOST_COPIES * edges,
        reading: MOST_READINGS * edges,
    };
    while let Some((id, scale)) = splitter.pending.pop() {
        splitter.take_apart(id, scale)?;
    }
    splitter.collect_guards()?;
    let collectors = splitter.collectors.into_iter();
    let batches: Buffer<Batch> =
        memory::collect(collectors.map(|collector| collector.finish(tape.one as usize)));
    let [by_entries, by_nodes] = [0, 1].map(|k| {
        let cost = |batch: &Batch| batch.streams.len as f64 * batch.template().dense_costs[k];
        batches.iter().map(cost).sum::<f64>()
    });
    // Terms that couple several rows, as the units of a network do, are left to the sweeps
    // wherever a dense H could be formed.
    let size = tape.one as usize;
    if limits::fits_a_run(size) && by_entries > DENSE_HANDICAP * by_nodes {
        return None;
    }
    Some(Split {
        batches,
        scales: splitter.scales,
        offset: output.offset,
        marks: splitter.matcher.marks,
    })
}

impl Splitter<'_> {
    /// Collects the terms of a sum from last to first, which reads the tape once.
    fn take_apart(&mut self, id: u32, scale: f64) -> Option<()> {
        let tape = self.tape;
        let known = self.scales.iter().position(|&known| known == scale);
        let role = Role::Term(known.unwrap_or(self.scales.len()));
        self.scales.extend(known.is_none().then_some(scale));
        if self.scales.len() > MOST_TOTALS || !scale.is_normal() {
            return None;
        }
        let mut next = Some(tape.node(id).filter(|node| node.op == Op::Sum)?);
        let mut terms = memory::with_capacity(BLOCK);
        while let Some(row) = next {
            next = head(tape, row);
            for k in (row.start as usize + usize::from(next.is_some())..row.end as usize).rev() {
                terms.push(Operand {
                    scale: tape.coefficients[k],
                    ..Operand::of(tape.sources[k])
                });
                if terms.len() == BLOCK {
                    self.collect(role, &mut terms)?;
                }
            }
        }
        self.collect(role, &mut terms)
    }

    fn collect_guards(&mut self) -> Option<()> {
        let mut waiting: Buffer<(Role, Buffer<Operand>)> = memory::empty();
        for guard in self.tape.guards.iter().rev() {
            let role = Role::Guard {
                allowed: guard.allowed,
                exact: guard.is_exact(self.tape.one),
            };
            let k = waiting.iter().take_while(|other| other.0 != role).count();
            waiting.extend((k == waiting.len()).then(|| (role, memory::empty())));
            let sides = &mut waiting[k].1;
            sides.extend(guard.sides);
            if sides.len() == BLOCK * role.sides() {
                self.collect(role, sides)?;
            }
        }
        (waiting.into_iter()).try_for_each(|(role, mut sides)| self.collect(role, &mut sides))
    }

    /// Gives each instance to the first collector that it fits, or to a new one.
    fn collect(&mut self, role: Role, roots: &mut Buffer<Operand>) -> Option<()> {
        let mut k = 0;
        while !roots.is_empty() {
            let is_new = k == self.collectors.len();
            if is_new && !self.add_collector(role, roots)? {
                break;
            }
            let before = roots.len();
            if self.collectors[k].template.role == role {
                self.offer(k, roots)?;
            }
            if is_new && roots.len() == before {
                return None;
            }
            if before - roots.len() > POPULAR {
                self.collectors[..=k].rotate_right(1);
            }
            k += 1;
        }
        Some(())
    }

    /// Takes the instances that fit collector `k` out of `roots`.
    fn offer(&mut self, k: usize, roots: &mut Buffer<Operand>) -> Option<()> {
        let collector = &mut self.collectors[k];
        let sides = collector.template.role.sides();
        let edges = self.matcher.read(&collector.template, roots, sides);
        self.reading = self
            .reading
            .checked_sub(edges * (4 + roots.len() / sides))?;
        let (mut lane, mut left) = (0, 0);
        for run in self.matcher.misfits.chunk_by(|a, b| (*a == 0) == (*b == 0)) {
            let lanes = lane..lane + run.len();
            lane = lanes.end;
            if run[0] == 0 {
                self.copies = self.copies.checked_sub(edges * lanes.len())?;
                collector.extend(&self.matcher, lanes);
            } else {
                roots.copy_within(lanes.start * sides..lanes.end * sides, left);
                left += lanes.len() * sides;
            }
        }
        roots.truncate(left);
        Some(())
    }

    /// Sets the long sums aside, and adds a collector for the first instance that is left.
    /// Returns whether one is.
    fn add_collector(&mut self, role: Role, roots: &mut Buffer<Operand>) -> Option<bool> {
        let mut scale = 0.0;
        if let Role::Term(total) = role {
            scale = self.scales[total];
            self.reading = self.reading.checked_sub(SHORT_SUM * roots.len())?;
            roots.retain(|term| {
                let is_sum = is_long_sum(self.tape, term.source);
                self.pending
                    .extend(is_sum.then_some((term.source, scale * term.scale)));
                !is_sum
            });
        }
        let Some(first) = roots.get(..role.sides()) else {
            return Some(false);
        };
        let template = Template::new(self.tape, role, first)?;
        let cost = TEMPLATE_COST + 4 * template.edges.len() + template.products / PRODUCTS_PER_NODE;
        self.setup = self.setup.checked_sub(cost)?;
        self.collectors.push(Collector::new(template, scale));
        (self.collectors.len() <= MOST_TEMPLATES).then_some(true)
    }
}
