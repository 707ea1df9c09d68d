//! Joins the two sides of a branch in a loop, so that the recording holds when an instance changes sides.
//!
//! Where one guard occurs with both outcomes, the terms of each side may read no numbers but the guard's.
//! Each instance can then compute both sides, and select one. That f would do the same is a guess, since it
//! has not shown what an instance does on its other side. So f itself must confirm each new set of outcomes.

use std::cmp::Ordering;

use super::collector::Collector;
use super::template::{Edge, ONE, Role, Template, TemplateInput, TemplateNode};
use crate::engine::ops::Op;
use crate::engine::record::loops::Loops;
use crate::engine::record::tape::Label;
use crate::engine::strips::{ColumnSource, ColumnTable, StripPool};

/// A column of constants, or one of indices.
#[derive(Clone, Copy)]
enum Column {
    Constant(usize),
    Index(usize),
}

/// A term of one side, with the guard's column for each of its own that varies.
struct BranchTerm<'a> {
    number: usize,
    collector: &'a Collector,
    constants: Vec<ColumnSource<f64>>,
    inputs: Vec<ColumnSource<u32>>,
}

/// Mixes a word into a digest, by SplitMix64's finaliser.
#[inline(always)]
pub(super) fn mix(digest: u64, word: u64) -> u64 {
    let z = (digest ^ word).wrapping_add(0x9e37_79b9_7f4a_7c15);
    let z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ z >> 31
}

/// A digest of the instances' entries in some columns, whatever the order of the instances.
fn digest(table: &ColumnTable, columns: &[Column], pool: &StripPool) -> u64 {
    let entry = |instance: u32, column: Column| match column {
        Column::Constant(k) => table.constant(k, instance, pool).to_bits(),
        Column::Index(k) => table.index(k, instance).into(),
    };
    let of = |instance| {
        columns
            .iter()
            .fold(0, |digest, &column| mix(digest, entry(instance, column)))
    };
    (0..table.len() as u32).map(of).fold(0, u64::wrapping_add)
}

fn varying_columns(
    Collector {
        template, columns, ..
    }: &Collector,
) -> Vec<Column> {
    let constants =
        (0..=2 * template.edges.len()).filter(|&k| columns.uniform_constant(k).is_none());
    let indices = (0..template.inputs.len()).filter(|&k| columns.uniform_index(k).is_none());
    constants
        .map(Column::Constant)
        .chain(indices.map(Column::Index))
        .collect()
}

/// The terms that have one instance for each of the guard's, and read only its numbers.
fn terms_of<'a>(
    guard: &Collector,
    collectors: &'a [Collector],
    pool: &StripPool,
) -> Vec<BranchTerm<'a>> {
    let known: Vec<_> = varying_columns(guard)
        .into_iter()
        .map(|own| (digest(&guard.columns, &[own], pool), own))
        .collect();
    let read = |(number, collector): (usize, &'a Collector)| {
        let Collector {
            template, columns, ..
        } = collector;
        // The side that is not taken must have no pole, or it would spoil the derivatives.
        let is_safe = |node: &TemplateNode| node.op.signature().edge.is_none();
        let is_alike = template.role == Role::Term && columns.len() == guard.columns.len();
        (is_alike && template.nodes.iter().all(is_safe)).then_some(())?;
        let mut term = BranchTerm {
            number,
            collector,
            constants: (0..=2 * template.edges.len())
                .map(|k| ColumnSource::Uniform(columns.constant(k, 0, pool)))
                .collect(),
            inputs: (0..template.inputs.len())
                .map(|k| ColumnSource::Uniform(columns.index(k, 0)))
                .collect(),
        };
        let (own, mut partners) = (varying_columns(collector), Vec::new());
        for &column in &own {
            let sought = digest(columns, &[column], pool);
            let partner = known.iter().find(|known| known.0 == sought)?.1;
            match (column, partner) {
                (Column::Constant(k), Column::Constant(j)) => {
                    term.constants[k] = ColumnSource::Column(j)
                }
                (Column::Index(k), Column::Index(j)) => term.inputs[k] = ColumnSource::Column(j),
                _ => return None,
            }
            partners.push(partner);
        }
        let is_paired = own.len() == 1
            || digest(columns, &own, pool) == digest(&guard.columns, &partners, pool);
        (is_paired && !own.is_empty()).then_some(term)
    };
    collectors.iter().enumerate().filter_map(read).collect()
}

/// The slot that an edge reads, with its scale and offset.
type Wire = (u16, [ColumnSource<f64>; 2]);

fn scaled(slot: u16, scale: ColumnSource<f64>) -> Wire {
    (slot, [scale, ColumnSource::Uniform(-0.0)])
}

/// A template under construction, whose numbers come from the columns of a guard.
struct Selection {
    template: Template,
    constants: Vec<ColumnSource<f64>>,
    inputs: Vec<ColumnSource<u32>>,
}

impl Selection {
    fn new_slot(&mut self) -> u16 {
        self.template.slots += 1;
        self.template.slots as u16 - 1
    }

    fn push_node(&mut self, op: Op, wires: impl IntoIterator<Item = Wire>) -> u16 {
        let (start, slot) = (self.template.edges.len(), self.new_slot());
        for (slot, constants) in wires {
            self.template.edges.push(Edge { slot });
            self.constants.extend(constants);
        }
        let (edges, active, label) = (start..self.template.edges.len(), false, Label::Dropped);
        self.template.order.push(self.template.nodes.len());
        self.template.nodes.push(TemplateNode {
            op,
            slot,
            edges,
            active,
            label,
        });
        slot
    }

    /// Copies the nodes of a template, and returns its roots.
    fn append(
        &mut self,
        part: &Template,
        constants: &[ColumnSource<f64>],
        inputs: &[ColumnSource<u32>],
    ) -> Vec<Wire> {
        let mut slots = vec![ONE; part.slots];
        for (&TemplateInput { slot: own, is_row }, source) in part.inputs.iter().zip(inputs) {
            let mut known = self.template.inputs.iter().zip(&self.inputs);
            let known = known
                .find(|known| (known.0.is_row, known.1) == (is_row, source))
                .map(|known| known.0.slot);
            slots[usize::from(own)] = known.unwrap_or_else(|| {
                let slot = self.new_slot();
                self.template.inputs.push(TemplateInput { slot, is_row });
                self.inputs.push(*source);
                slot
            });
        }
        let wire = |slots: &[u16], k: usize| {
            (
                slots[usize::from(part.edges[k].slot)],
                [constants[2 * k], constants[2 * k + 1]],
            )
        };
        for node in part.order.iter().map(|&k| &part.nodes[k]) {
            slots[usize::from(node.slot)] =
                self.push_node(node.op, node.edges.clone().map(|k| wire(&slots, k)));
        }
        (0..part.role.roots()).map(|k| wire(&slots, k)).collect()
    }

    /// The first terms where `sign`·(a − b) is positive for the guard's sides a and b, and else the second.
    fn new(guard: &Collector, sign: f64, sides: &[Vec<BranchTerm<'_>>; 2]) -> Self {
        let [one, none] = [1.0, -0.0].map(ColumnSource::Uniform);
        let mut selection = Self {
            template: Template::new(Role::Term),
            constants: vec![one, none],
            inputs: Vec::new(),
        };
        selection.new_slot();
        selection.template.edges.push(Edge { slot: ONE });
        let (template, columns) = (&guard.template, &guard.columns);
        let constants: Vec<_> = (0..2 * template.edges.len())
            .map(ColumnSource::Column)
            .collect();
        let input = |k: usize| {
            columns
                .uniform_index(k)
                .map_or(ColumnSource::Column(k), ColumnSource::Uniform)
        };
        let inputs: Vec<_> = (0..template.inputs.len()).map(input).collect();
        let compared = selection
            .append(template, &constants, &inputs)
            .into_iter()
            .zip([sign, -sign]);
        let side = |((slot, [scale, offset]), sign): (Wire, f64)| {
            let value = selection.push_node(Op::Sum, [scaled(slot, scale), scaled(ONE, offset)]);
            scaled(value, ColumnSource::Uniform(sign))
        };
        let difference: Vec<Wire> = compared.map(side).collect();
        let (margin, mut selected) = (selection.push_node(Op::Sum, difference), Vec::new());
        for (op, terms) in [Op::When, Op::Unless].into_iter().zip(sides) {
            for BranchTerm {
                collector,
                constants,
                inputs,
                ..
            } in terms
            {
                let root = selection.append(&collector.template, constants, inputs);
                let term = scaled(
                    selection.push_node(Op::Sum, root),
                    constants[constants.len() - 1],
                );
                selected.push(scaled(
                    selection.push_node(op, [term, scaled(margin, one)]),
                    one,
                ));
            }
        }
        selection.template.edges[0].slot = selection.push_node(Op::Sum, selected);
        selection.constants.push(one);
        selection
    }
}

/// For two guards that are one comparison with opposite outcomes, of which the `first` is strict: the sign
/// of a − b on its side.
fn strict_sign(first: &Collector, second: &Collector) -> Option<f64> {
    let (Role::Guard { allowed, .. }, Role::Guard { allowed: other, .. }) =
        (first.template.role, second.template.role)
    else {
        return None;
    };
    let (a, b) = (&first.template, &second.template);
    let is_alike = (&a.edges, &a.nodes, &a.inputs) == (&b.edges, &b.nodes, &b.inputs);
    let outcomes =
        [Ordering::Less, Ordering::Equal, Ordering::Greater].map(|own| allowed.contains(Some(own)));
    let sign = match outcomes {
        [true, false, false] => -1.0,
        [false, false, true] => 1.0,
        _ => return None,
    };
    (is_alike && other == allowed.complement()).then_some(sign)
}

/// The collectors that take the place of the terms of two guards, and the numbers of those terms.
fn join_pair(
    collectors: &[Collector],
    guards: [usize; 2],
    loops: &Loops,
) -> Option<(Vec<Collector>, Vec<usize>)> {
    let guards = guards.map(|k| &collectors[k]);
    let sign = strict_sign(guards[0], guards[1])?;
    let sides = guards.map(|guard| terms_of(guard, collectors, &loops.pool));
    let mut replaced: Vec<usize> = sides.iter().flatten().map(|term| term.number).collect();
    replaced.sort_unstable();
    (!replaced.is_empty() && replaced.is_sorted_by(|a, b| a < b)).then_some(())?;
    let join = |guard: &Collector| {
        let Selection {
            template,
            constants,
            inputs,
        } = Selection::new(guard, sign, &sides);
        guard.rewired(
            template,
            guard.columns.rearranged(&constants, &inputs),
            loops,
        )
    };
    Some((
        guards.into_iter().map(join).collect::<Option<_>>()?,
        replaced,
    ))
}

/// Joins all the branches that can be. Their guards remain, to tell when the outcomes change.
pub(super) fn join(collectors: &mut Vec<Collector>, loops: &Loops) {
    let is_guard = |own: &Collector| matches!(own.template.role, Role::Guard { .. });
    // The guards come first, and so keep their numbers.
    let count = collectors.iter().filter(|own| is_guard(own)).count();
    if count > 1 {
        collectors.sort_by_key(|own| !is_guard(own));
    }
    for pair in (0..count).flat_map(|j| (0..count).map(move |k| [j, k])) {
        let Some((joined, replaced)) = join_pair(collectors, pair, loops) else {
            continue;
        };
        replaced
            .into_iter()
            .rev()
            .for_each(|k| drop(collectors.remove(k)));
        collectors.extend(joined);
        for k in pair {
            if let Role::Guard { allowed, .. } = collectors[k].template.role {
                collectors[k].template.role = Role::Branch { allowed };
            }
        }
    }
}
