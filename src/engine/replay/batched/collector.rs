//! Builds a batch from the instances of some classes, a strip at a time.
//!
//! Where a strip of the batch is a strip of a body, its numbers are not copied.

use std::sync::Arc;

use super::batch::Batch;
use super::binding::{Binding, Supply};
use super::classes::{InstanceClass, Span};
use super::compiled::CompiledTemplate;
use super::states::States;
use super::template::{Template, bits};
use super::wiring::{ConstantSource, Expectation, IndexSource, Lookup, Wiring};
use crate::engine::ops::Op;
use crate::engine::record::loops::{Loops, RowKind};
use crate::engine::replay::fused::{ParameterTable, Streams};
use crate::engine::strips::{ColumnTable, ConstantLanes, IndexLanes, IndexRun, LANES, StripPool};
use crate::runtime::memory::{self, Buffer};

pub(super) struct Collector {
    pub(super) template: Template,
    /// That of its first class. A step has no other.
    pub(super) body: u32,
    /// The template's constants and inputs.
    pub(super) columns: ColumnTable,
    /// Whether its terms are subtracted.
    is_negative: bool,
    /// Whether they read nodes that other terms may read too.
    pub(super) shares_nodes: bool,
}

/// Up to a strip of a class's instances.
#[derive(Clone, Copy)]
struct InstanceBlock {
    len: usize,
    instances: [u32; LANES],
    coefficients: [f64; LANES],
    factors: [f64; LANES],
}

impl InstanceBlock {
    const EMPTY: Self = Self {
        len: 0,
        instances: [0; LANES],
        coefficients: [0.0; LANES],
        factors: [0.0; LANES],
    };

    #[inline(always)]
    fn push(&mut self, span: Span) {
        let lanes = self.len..self.len + span.len as usize;
        (self.instances[lanes.clone()].iter_mut().zip(span.first..)).for_each(|(own, k)| *own = k);
        self.coefficients[lanes.clone()].fill(span.coefficient);
        self.factors[lanes.clone()].fill(span.factor);
        self.len = lanes.end;
    }

    fn lane(&self, k: usize) -> Span {
        Span {
            coefficient: self.coefficients[k],
            factor: self.factors[k],
            ..Span::of(self.instances[k], 1)
        }
    }
}

/// A strip of a [`List`](super::wiring::List).
#[derive(Clone, Copy)]
struct ListStrip {
    numbers: [u32; LANES],
    /// The run that they are, if that is known.
    run: Option<IndexRun>,
}

impl ListStrip {
    fn of(numbers: [u32; LANES], len: usize) -> Self {
        let gaps = (numbers[0]..)
            .zip(&numbers[..len])
            .fold(0, |bits, (k, own)| bits | (k ^ own));
        let run = (gaps == 0).then_some(IndexRun::Consecutive(numbers[0]));
        Self { numbers, run }
    }

    /// The strip of a body that these instances are.
    #[inline(always)]
    fn aligned(&self) -> Option<usize> {
        match self.run {
            Some(IndexRun::Consecutive(first)) if (first as usize).is_multiple_of(LANES) => {
                Some(first as usize / LANES)
            }
            _ => None,
        }
    }
}

/// One class on its way into a collector.
struct Intake<'a> {
    columns: &'a mut ColumnTable,
    loops: &'a mut Loops,
    states: Option<&'a States>,
    wiring: &'a Wiring,
    lists: Buffer<ListStrip>,
    /// The instances that fit, from blocks where not all did; and those that did not.
    sifted: InstanceBlock,
    misfits: Buffer<Span>,
}

/// What an entry of a lookup's column stands for, if it is what the lookup expects.
#[inline(always)]
fn resolve(
    (loops, states): (&Loops, Option<&States>),
    lookup: &Lookup,
    (instance, entry): (u32, u32),
    near: &mut u32,
) -> Option<u32> {
    let mut locate = || loops.find(entry, near);
    match lookup.expectation {
        Expectation::Index => Some(entry),
        Expectation::Equal(index) => (entry == index).then_some(entry),
        Expectation::Variable => (entry < loops.one).then_some(entry),
        Expectation::Row => locate()
            .filter(|&at| loops.node(at).kind == RowKind::Linear)
            .map(|at| loops.row_number(at)),
        Expectation::PickedRow => {
            let body = &loops.bodies[lookup.body as usize];
            let row =
                Some(&body.nodes[entry as usize]).filter(|row| row.kind == RowKind::Linear)?;
            Some(body.columns.index(row.edges.start, instance))
        }
        Expectation::Node { body, slot } => locate()
            .filter(|at| (at.body, at.slot) == (body, slot))
            .map(|at| at.instance),
        Expectation::State => Some(states?.of_id(loops, entry, near)),
        Expectation::RowAsState => Some(loops.one + 1 + entry),
        Expectation::Output { slot } => Some(states?.of_output(loops, lookup.body, instance, slot)),
    }
}

impl Intake<'_> {
    /// Makes the lookups, and returns the lanes that do not fit, a bit for each.
    fn look_up(&mut self, block: &InstanceBlock) -> u32 {
        let (len, mut misfits, mut near) = (block.len, 0u32, 0);
        self.lists.clear();
        self.lists.push(ListStrip::of(block.instances, len));
        for lookup in &self.wiring.lookups {
            let (from, columns) = (
                &self.lists[lookup.list],
                &self.loops.bodies[lookup.body as usize].columns,
            );
            let (mut numbers, mut run) = ([0; LANES], None);
            let fitting = bits(u128::from((u32::MAX >> (LANES - len)) & !misfits));
            if let (Some(strip), Some(table)) = (from.aligned(), columns.runs(lookup.column)) {
                (numbers, run) = (table.expand(strip, 0), Some(table.strip(strip)[0]));
            } else {
                (fitting.clone())
                    .for_each(|k| numbers[k] = columns.index(lookup.column, from.numbers[k]));
            }
            let mut list = ListStrip { numbers, run };
            if lookup.expectation != Expectation::Index {
                for k in fitting {
                    let found = resolve(
                        (self.loops, self.states),
                        lookup,
                        (from.numbers[k], numbers[k]),
                        &mut near,
                    );
                    numbers[k] = found.unwrap_or_default();
                    misfits |= u32::from(found.is_none()) << k;
                }
                list = ListStrip::of(numbers, len);
            }
            if let Some(earlier) = lookup.equals.map(|list| &self.lists[list].numbers) {
                (0..len).for_each(|k| misfits |= u32::from(earlier[k] != numbers[k]) << k);
            }
            self.lists.push(list);
        }
        misfits
    }

    /// Takes the instances that fit, and empties the block.
    fn offer(&mut self, block: &mut InstanceBlock) {
        let misfits = if block.len > 0 {
            self.look_up(block)
        } else {
            return;
        };
        if misfits == 0 {
            let cut = if block.len == LANES {
                LANES
            } else {
                block.len.min(self.columns.room())
            };
            self.put(block, 0..cut);
            self.put(block, cut..block.len);
        }
        for k in (0..block.len).filter(|_| misfits != 0) {
            match misfits >> k & 1 {
                0 => self.sifted.push(block.lane(k)),
                _ => block.lane(k).join(&mut self.misfits),
            }
            if self.sifted.len == LANES {
                self.offer_sifted();
            }
        }
        block.len = 0;
    }

    fn offer_sifted(&mut self) {
        let mut block = std::mem::replace(&mut self.sifted, InstanceBlock::EMPTY);
        self.offer(&mut block);
    }

    /// Writes some lanes of the block that was last looked up.
    fn put(&mut self, block: &InstanceBlock, lanes: std::ops::Range<usize>) {
        if lanes.is_empty() {
            return;
        }
        let (Loops { bodies, pool, .. }, mut room) = (&mut *self.loops, [0.0; LANES]);
        for (k, source) in self.wiring.constants.iter().enumerate() {
            let given = match *source {
                ConstantSource::Fixed(value) => ConstantLanes::Same(value),
                ConstantSource::Coefficient => ConstantLanes::Listed(&block.coefficients),
                ConstantSource::Factor => ConstantLanes::Listed(&block.factors),
                ConstantSource::Column { list, body, column } => {
                    let (list, columns) = (&self.lists[list], &bodies[body as usize].columns);
                    if let (Some(strip), Some(places)) = (list.aligned(), columns.places(column)) {
                        ConstantLanes::Stored(places[strip])
                    } else {
                        lanes.clone().for_each(|k| {
                            room[k] = columns.constant(column, list.numbers[k], pool)
                        });
                        ConstantLanes::Listed(&room)
                    }
                }
            };
            self.columns.put_constants(k, (given, lanes.clone()), pool);
        }
        for (k, source) in self.wiring.inputs.iter().enumerate() {
            let given = match *source {
                IndexSource::Fixed(index) => IndexLanes::Same(index),
                IndexSource::Listed(list) => {
                    IndexLanes::Listed(&self.lists[list].numbers, self.lists[list].run)
                }
            };
            self.columns.put_indices(k, (given, lanes.clone()));
        }
        self.columns.commit(lanes.len(), pool);
    }
}

impl Collector {
    /// An empty one. It expects the numbers of the instance `last` of a class, where the `wiring` was traced.
    pub(super) fn new(template: Template, wiring: &Wiring, (body, last): (u32, Span)) -> Self {
        let constant = |(source, value): (&ConstantSource, &f64)| match source {
            ConstantSource::Coefficient => last.coefficient,
            ConstantSource::Factor => last.factor,
            _ => *value,
        };
        let constants = wiring.constants.iter().zip(&wiring.sample.0).map(constant);
        Self {
            template,
            body,
            columns: ColumnTable::new(constants, wiring.sample.1.iter().copied()),
            is_negative: wiring.is_negative(last),
            shares_nodes: false,
        }
    }

    /// Whether it may take instances of this kind. A batch is analysed as a whole, so terms whose
    /// signs or powers differ by their place in f stay apart.
    pub(super) fn suits(&self, template: &Template, wiring: &Wiring, last: Span) -> bool {
        let agree = |k: usize, alike: fn(f64, f64) -> bool| match (
            self.columns.uniform_constant(k),
            wiring.constants[k],
        ) {
            (Some(own), ConstantSource::Fixed(other)) if k > 0 => alike(own, other),
            _ => true,
        };
        let is_computed =
            |slot: u16| slot > 0 && template.inputs.iter().all(|input| input.slot != slot);
        let mut edges = (0..template.edges.len()).filter(|&k| is_computed(template.edges[k].slot));
        let mut powers = template
            .nodes
            .iter()
            .filter(|node| matches!(node.op, Op::Powi | Op::Powf));
        self.template == *template
            && self.is_negative == wiring.is_negative(last)
            && edges.all(|k| agree(2 * k, |a, b| (a < 0.0) == (b < 0.0)))
            && powers.all(|node| agree(2 * node.edges.end - 1, |a, b| a == b))
    }

    /// Takes the instances of a class that fit the `wiring`, and leaves the others in it. With `states`, they
    /// keep their order.
    pub(super) fn take(
        &mut self,
        (loops, states): (&mut Loops, Option<&States>),
        wiring: &Wiring,
        class: &mut InstanceClass,
    ) {
        let is_shared = |lookup: &Lookup| {
            matches!(
                lookup.expectation,
                Expectation::Node { .. } | Expectation::Row
            )
        };
        self.shares_nodes |= wiring.lookups.iter().any(is_shared);
        let mut intake = Intake {
            columns: &mut self.columns,
            loops,
            states,
            wiring,
            lists: memory::with_capacity(wiring.lookups.len() + 1),
            sifted: InstanceBlock::EMPTY,
            misfits: memory::empty(),
        };
        let (mut rest, mut whole) = (InstanceBlock::EMPTY, InstanceBlock::EMPTY);
        for mut span in class.spans.iter().copied() {
            while span.len > 0 {
                let past = span.first.wrapping_add(wiring.lead) % LANES as u32;
                let is_whole = past == 0 && span.len as usize >= LANES && states.is_none();
                let block = if is_whole { &mut whole } else { &mut rest };
                let len = span
                    .len
                    .min(LANES as u32 - past)
                    .min((LANES - block.len) as u32);
                block.push(Span { len, ..span });
                if block.len == LANES {
                    intake.offer(block);
                }
                (span.first, span.len) = (span.first + len, span.len - len);
            }
        }
        intake.offer(&mut rest);
        intake.offer_sifted();
        class.spans = intake.misfits;
    }

    /// Stores the last strip, and lists the template's entries. `None` if it is too large for that.
    pub(super) fn close(&mut self, loops: &mut Loops) -> Option<()> {
        self.columns.finish(&mut loops.pool);
        self.complete(loops)
    }

    /// The same instances with another template, which has these `columns`. It is closed.
    pub(super) fn rewired(
        &self,
        template: Template,
        columns: ColumnTable,
        loops: &Loops,
    ) -> Option<Self> {
        let mut collector = Self {
            template,
            columns,
            ..*self
        };
        collector.complete(loops).map(|()| collector)
    }

    fn complete(&mut self, loops: &Loops) -> Option<()> {
        let (inputs, middle) = (&mut self.template.inputs, self.columns.len() as u32 / 2);
        let outputs = self.template.role.outputs();
        let order = self.columns.put_uniform_indices_last();
        let place = |k: usize| order.iter().position(|&own| own == k).unwrap_or_default();
        self.template.outputs = memory::collect((inputs.len() - outputs..inputs.len()).map(place));
        *inputs = memory::collect(order.iter().map(|&k| inputs[k]));
        let length = |k: usize| match inputs[k].is_row {
            true => loops.rows.range(self.columns.index(k, middle)).len(),
            false => 1,
        };
        let lengths: Buffer<usize> = memory::collect((0..inputs.len()).map(length));
        self.template.complete(&lengths, loops.one as usize)
    }

    /// The batch, once it is [closed](Self::close). If f's `variables` are given, they may be put in planes.
    pub(super) fn into_batch(self, pool: &Arc<StripPool>, variables: Option<usize>) -> Batch {
        let Self {
            template, columns, ..
        } = self;
        let (count, mut varying) = (2 * template.edges.len() + 1, memory::empty());
        let supplies = memory::collect((0..count).map(|k| match columns.places(k) {
            None => Supply::Constant,
            Some(places) => {
                varying.push(places);
                Supply::Parameter(varying.len() - 1)
            }
        }));
        let strips = columns.len().div_ceil(LANES);
        let mut places = memory::with_capacity(strips * varying.len());
        (0..strips).for_each(|strip| places.extend(varying.iter().map(|own| own[strip])));
        let parameters = ParameterTable {
            count: varying.len(),
            places,
            pool: pool.clone(),
        };
        let constants =
            memory::collect((0..count).map(|k| columns.uniform_constant(k).unwrap_or_default()));
        let mut streams = Streams::new(columns.len(), constants, parameters, columns.index_table());
        if let Some(variables) = variables {
            streams.choose_planes(variables, |k| !template.inputs[k].is_row);
        }
        let binding = Binding::new(&template, supplies, &streams);
        let compiled = CompiledTemplate::of(template, binding);
        Batch { compiled, streams }
    }
}
