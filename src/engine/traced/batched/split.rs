//! Splits a recording into the terms of its sum, and sorts them by template.

use super::super::op::Op;
use super::super::tape::{Node, Operand, Tape};
use super::batch::{Batch, Collector};
use super::layer::{RowMarks, is_long_row};
use super::template::{Instance, PLACES, Role, Template};

/// A sum with more terms is taken apart. A shorter one is part of a template.
const SHORT_SUM: usize = 6;

const MOST_TEMPLATES: usize = 96;

/// The most sums with different factors.
const MOST_TOTALS: usize = 16;

/// What a template costs to derive and run however few its instances, in nodes of a sweep.
const TEMPLATE_COST: usize = 100;

/// How many times the tape's size may be read, where terms share nodes or fit no template.
const MOST_READINGS: usize = 12;

/// f = offset + Σ scale · total, where each total is the sum of some batches' terms.
pub(in super::super) struct Split {
    pub(super) batches: Vec<Batch>,
    pub(super) scales: Vec<f64>,
    pub(super) offset: f64,
    pub(super) marks: RowMarks,
}

struct Splitter<'a> {
    tape: &'a Tape,
    collectors: Vec<Collector>,
    /// For each collector, the one that took the instance after its last.
    successors: Vec<usize>,
    last: usize,
    scales: Vec<f64>,
    marks: RowMarks,
    instance: Instance,
    /// The sums that are still to be taken apart, with their factors.
    pending: Vec<(u32, f64)>,
    /// What is left to spend on new templates, and on reading.
    setup: usize,
    reading: usize,
}

/// `None` unless f is a sum of many small terms in few shapes, and its guards are alike.
pub(super) fn split(tape: &Tape, output: Operand) -> Option<Split> {
    let size = tape.nodes.len() + tape.sources.len() / 4;
    if size < 4 * TEMPLATE_COST {
        return None;
    }
    let mut splitter = Splitter {
        tape,
        collectors: Vec::new(),
        successors: Vec::new(),
        last: 0,
        scales: Vec::new(),
        marks: RowMarks::default(),
        instance: Instance {
            ids: [tape.one; PLACES],
            constants: Vec::new(),
        },
        pending: vec![(output.source, output.scale)],
        setup: size / 2,
        reading: MOST_READINGS * (tape.sources.len() + 2 * tape.nodes.len() + tape.guards.len()),
    };
    while let Some((id, scale)) = splitter.pending.pop() {
        splitter.take_apart(id, scale)?;
    }
    for guard in tape.guards.iter().rev() {
        let role = Role::Guard {
            allowed: guard.allowed,
            exact: guard.is_exact(tape.one),
        };
        if !splitter.collect(role, &guard.sides)? {
            splitter.add_template(role, &guard.sides)?;
        }
    }
    let collectors = splitter.collectors.into_iter();
    Some(Split {
        batches: collectors.map(Collector::finish).collect(),
        scales: splitter.scales,
        offset: output.offset,
        marks: splitter.marks,
    })
}

/// The row that `row` goes on from, if it is a step of a running sum.
#[inline(always)]
fn head<'a>(tape: &'a Tape, row: &Node) -> Option<&'a Node> {
    let first = row.start as usize;
    let continues = |head: &&Node| head.op == Op::Sum && tape.coefficients[first] == 1.0;
    (tape.node(tape.sources[first]).filter(continues)).filter(|head| !is_long_row(tape, head))
}

fn is_long_sum(tape: &Tape, id: u32) -> bool {
    let last = tape.node(id);
    let last = last.filter(|node| node.op == Op::Sum && !is_long_row(tape, node));
    let chain = std::iter::successors(last, |row| head(tape, row)).take(SHORT_SUM);
    1 + chain.map(|row| row.range().len() - 1).sum::<usize>() > SHORT_SUM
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
        let mut row = tape.node(id).filter(|node| node.op == Op::Sum)?;
        loop {
            let before = head(tape, row);
            for k in (row.start as usize + usize::from(before.is_some())..row.end as usize).rev() {
                let term = [Operand {
                    source: tape.sources[k],
                    scale: tape.coefficients[k],
                    offset: -0.0,
                }];
                if self.collect(role, &term)? {
                    continue;
                }
                if is_long_sum(tape, term[0].source) {
                    self.reading = self.reading.checked_sub(SHORT_SUM)?;
                    self.pending.push((term[0].source, scale * term[0].scale));
                } else {
                    self.add_template(role, &term)?;
                }
            }
            let Some(before) = before else {
                return Some(());
            };
            row = before;
        }
    }

    /// Gives an instance to the first collector that it fits, and tells whether there was
    /// one. Loops repeat themselves, so the search starts where it ended the last time round.
    #[inline(always)]
    fn collect(&mut self, role: Role, roots: &[Operand]) -> Option<bool> {
        let mut k = self.successors.get(self.last).copied().unwrap_or(0);
        for _ in 0..self.collectors.len() {
            let collector = &mut self.collectors[k];
            let template = &collector.batch.template;
            if template.role == role {
                if template.read(self.tape, roots, &mut self.marks, &mut self.instance) {
                    self.reading = self.reading.checked_sub(template.links.len())?;
                    collector.push(&self.instance);
                    self.successors[self.last] = k;
                    self.last = k;
                    return Some(true);
                }
                self.reading = self.reading.checked_sub(1 + template.links.len() / 4)?;
            }
            k = if k + 1 == self.collectors.len() {
                0
            } else {
                k + 1
            };
        }
        Some(false)
    }

    #[cold]
    #[inline(never)]
    fn add_template(&mut self, role: Role, roots: &[Operand]) -> Option<()> {
        let template = Template::new(self.tape, role, roots)?;
        let cost = TEMPLATE_COST + 4 * template.links.len() + template.products;
        self.setup = self.setup.checked_sub(cost)?;
        let constants = &mut self.instance.constants;
        constants.resize(constants.len().max(template.links.len()), [0.0; 2]);
        let scale = match role {
            Role::Term(total) => self.scales[total],
            Role::Guard { .. } => 0.0,
        };
        self.successors.push(self.collectors.len());
        self.collectors.push(Collector::new(template, scale));
        self.successors[self.last] = self.collectors.len() - 1;
        (self.collectors.len() <= MOST_TEMPLATES && self.collect(role, roots)?).then_some(())
    }
}
