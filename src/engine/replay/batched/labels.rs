//! Finds convexity and kinks once for each template.
//!
//! The template is written as a small tape, on which each constant stands for all those of its column,
//! and [`convexity`] labels that. Only a quadratic form is judged for each instance, since its matrix is data.

use std::ops::Range;

use super::collector::Collector;
use super::template::{ONE, Role, Template};
use crate::engine::convexity::{self, Census, Marks};
use crate::engine::ops::Op;
use crate::engine::record::tape::{Label, Operand, Tape};
use crate::engine::strips::{ColumnTable, StripPool};
use crate::linalg::vector::vectorized;
use crate::oracle::{Kinks, Structure};
use crate::runtime::memory::{self, Buffer};

/// The instances that are written on one tape, where each must be looked at.
const BLOCK: usize = 128;

/// What the analysis of a recording has found.
pub(crate) struct Findings {
    pub(crate) structure: Structure,
    pub(crate) kinks: Kinks,
    /// Whether products of different terms may make up a quadratic form.
    pub(crate) may_hide_form: bool,
}

impl Template {
    /// Writes an instance on a tape, given its constants and the id of each input. Returns its roots.
    pub(super) fn write(
        &self,
        tape: &mut Tape,
        constant: impl Fn(usize) -> f64,
        mut input: impl FnMut(&mut Tape, usize) -> u32,
    ) -> Buffer<Operand> {
        let mut ids = memory::filled(tape.one, self.slots);
        for (k, own) in self.inputs.iter().enumerate() {
            ids[usize::from(own.slot)] = input(tape, k);
        }
        let (mut operands, edge) = (memory::empty(), |k: usize, ids: &[u32]| Operand {
            source: ids[usize::from(self.edges[k].slot)],
            scale: constant(2 * k),
            offset: constant(2 * k + 1),
        });
        for node in self.order.iter().map(|&k| &self.nodes[k]) {
            operands.clear();
            operands.extend(node.edges.clone().map(|k| edge(k, &ids)));
            ids[usize::from(node.slot)] = tape.append(node.op, &operands, node.label);
        }
        let factor = constant(2 * self.edges.len());
        let root = |k: usize| Operand::term(edge(k, &ids).source, factor * constant(2 * k));
        memory::collect((0..self.role.roots()).map(root))
    }

    /// Writes some instances of a term on a tape whose variables are its inputs, and returns their sum.
    /// An input that `is_computed` is a row there. The last nodes of each instance are the template's, in order.
    fn sample(
        &self,
        instances: Range<usize>,
        constant: impl Fn(usize, usize) -> f64,
        is_computed: &[bool],
    ) -> (Tape, Buffer<Operand>) {
        let (mut tape, mut roots) = (Tape::over(self.inputs.len()), memory::empty());
        let input = |tape: &mut Tape, k: usize| match is_computed[k] {
            true => tape.append(Op::Sum, &[Operand::of(k as u32)], Label::Dropped),
            false => k as u32,
        };
        for instance in instances {
            roots.extend(self.write(&mut tape, |k| constant(k, instance), input));
        }
        (tape, roots)
    }

    /// Visits the sum of each block of so many instances of a term, for as long as that gives `Some`.
    pub(super) fn for_each_block(
        &self,
        (len, is_computed): (usize, &[bool]),
        constant: impl Fn(usize, usize) -> f64,
        mut visit: impl FnMut(&mut Tape, Operand, usize) -> Option<()>,
    ) -> Option<()> {
        // The first is alone, since it often settles the question.
        let ends = (1..len).step_by(BLOCK).chain([len]);
        [0].into_iter()
            .chain(ends.clone())
            .zip(ends)
            .try_for_each(|(start, end)| {
                let (mut tape, terms) = self.sample(start..end, &constant, is_computed);
                let sum = tape.append(Op::Sum, &terms, Label::Dropped);
                visit(&mut tape, Operand::of(sum), end - start)
            })
    }
}

/// A number with the sign of all in a column: NaN if they have both.
fn sign_of(columns: &ColumnTable, k: usize, pool: &StripPool) -> f64 {
    let (mut positive, mut negative) = (false, false);
    for strip in columns.places(k).unwrap_or_default() {
        let lanes = &pool.strips()[*strip as usize];
        let signs = || {
            lanes
                .iter()
                .fold((false, false), |(p, n), &c| (p | (c > 0.0), n | (c < 0.0)))
        };
        let (above, below) = vectorized(signs);
        (positive, negative) = (positive | above, negative | below);
        if positive && negative {
            return f64::NAN;
        }
    }
    if negative { -1.0 } else { 1.0 }
}

/// A template as a tape that stands for all its instances.
pub(super) struct Representative {
    tape: Tape,
    roots: Buffer<Operand>,
    is_computed: Buffer<bool>,
    census: Option<Census>,
}

impl Representative {
    /// `is_computed` says which inputs are not variables.
    pub(super) fn new(collector: &Collector, pool: &StripPool, is_computed: Buffer<bool>) -> Self {
        let Collector {
            template, columns, ..
        } = collector;
        // A sign matters only above a nonlinear node.
        let mut bends = memory::filled(false, template.slots);
        for (input, &is_computed) in template.inputs.iter().zip(&is_computed) {
            bends[usize::from(input.slot)] = is_computed && !input.is_row;
        }
        for node in template.order.iter().map(|&k| &template.nodes[k]) {
            let mut edges = template.edges[node.edges.clone()].iter();
            bends[usize::from(node.slot)] =
                node.op != Op::Sum || edges.any(|edge| bends[usize::from(edge.slot)]);
        }
        let constant = |k: usize, _| {
            let slot = template.edges.get(k / 2).map(|edge| edge.slot);
            columns.uniform_constant(k).unwrap_or_else(|| match slot {
                _ if k % 2 == 1 => f64::NAN,
                Some(slot) if slot == ONE || !bends[usize::from(slot)] => 1.0,
                _ => sign_of(columns, k, pool),
            })
        };
        let (tape, roots) = template.sample(0..1, constant, &is_computed);
        Self {
            tape,
            roots,
            is_computed,
            census: None,
        }
    }

    /// Labels it, given how each root enters f.
    pub(super) fn label(&mut self, marks: impl Fn(usize) -> Marks) {
        let roots = self
            .roots
            .iter()
            .enumerate()
            .map(|(k, &root)| (root, marks(k)));
        self.census = Some(convexity::label(&mut self.tape, roots));
    }

    /// How each computed input enters f, after [`Self::label`].
    pub(super) fn input_marks(&self) -> impl Iterator<Item = (usize, Marks)> {
        let inputs = (0..self.is_computed.len()).filter(|&k| self.is_computed[k]);
        let marks = |id: u32| {
            self.census
                .as_ref()
                .map_or(Marks::UNREAD, |census| census.marks(id))
        };
        inputs.zip((self.tape.one + 1..).map(marks))
    }
}

/// Keeps the products that are part of a semidefinite form in every instance.
fn keep_forms(collector: &mut Collector, pool: &StripPool, is_computed: &[bool]) {
    let Collector {
        template, columns, ..
    } = collector;
    let varies = (0..=2 * template.edges.len()).any(|k| columns.places(k).is_some());
    let mut kept = memory::collect(
        template
            .order
            .iter()
            .map(|&k| template.nodes[k].label == Label::Indefinite),
    );
    let constant = |k: usize, instance: usize| columns.constant(k, instance as u32, pool);
    let len = if varies { columns.len() } else { 1 };
    template.for_each_block((len, is_computed), constant, |tape, sum, instances| {
        let size = (tape.nodes.len() - 1) / instances;
        convexity::analyse(tape, sum, true);
        for instance in tape.nodes.chunks(size).take(instances) {
            let found = instance[size - kept.len()..].iter();
            (kept.iter_mut().zip(found))
                .for_each(|(kept, node)| *kept &= node.op == Op::Mul && node.label == Label::Kept);
        }
        kept.contains(&true).then_some(())
    });
    for (&k, _) in template.order.iter().zip(kept).filter(|own| own.1) {
        template.nodes[k].label = Label::Kept;
    }
}

/// Gives each template the labels of its representative.
pub(super) fn conclude<'a>(
    labelled: impl Iterator<Item = (&'a mut Collector, Representative)>,
    pool: &StripPool,
    seeks_forms: bool,
) -> Findings {
    let (mut structure, mut kinks, mut may_hide_form) = (Structure::Convex, Kinks::None, false);
    for (
        collector,
        Representative {
            tape,
            is_computed,
            census,
            ..
        },
    ) in labelled
    {
        let Some(census) = census else { continue };
        let Template { order, nodes, .. } = &mut collector.template;
        for (&k, found) in order.iter().rev().zip(tape.nodes.iter().rev()) {
            nodes[k].label = found.label;
        }
        let has_products =
            seeks_forms && census.products > 0 && collector.template.role == Role::Term;
        if has_products {
            keep_forms(collector, pool, &is_computed);
        }
        let is_indefinite = collector.template.is_indefinite();
        structure = structure.max(convexity::structure(is_indefinite, census.dropped > 0));
        may_hide_form |= has_products && is_indefinite && collector.shares_nodes;
        kinks = match (kinks, census.kinks) {
            (kinks, Kinks::None) => kinks,
            (Kinks::General, _) | (_, Kinks::General) => Kinks::General,
            (known, Kinks::Separable(inputs)) => {
                let (mut variables, columns) = (Vec::new(), &collector.columns);
                if let Kinks::Separable(known) = known {
                    variables = known;
                }
                for k in inputs {
                    variables.extend(
                        (0..columns.len() as u32)
                            .rev()
                            .map(|i| columns.index(k, i) as usize),
                    );
                }
                Kinks::Separable(variables)
            }
        };
    }
    Findings {
        structure,
        kinks,
        may_hide_form,
    }
}

/// Labels a sum of terms that read only variables and rows.
pub(super) fn analyse(
    collectors: &mut [Collector],
    pool: &StripPool,
    seeks_forms: bool,
) -> Findings {
    let terms = collectors
        .iter_mut()
        .filter(|own| own.template.role == Role::Term);
    let labelled = terms.map(|collector| {
        let is_computed =
            memory::collect(collector.template.inputs.iter().map(|input| input.is_row));
        let mut representative = Representative::new(collector, pool, is_computed);
        representative.label(|_| Marks::RISES);
        (collector, representative)
    });
    conclude(labelled, pool, seeks_forms)
}
