//! Makes a template from one instance of a class, and notes where each instance finds its numbers.
//!
//! A term may read nodes of other bodies, such as a transformed parameter or a residual that was kept in a
//! `Vec`. Those become part of its template, unless they are states of a recurrence.

use rustc_hash::FxHashMap;

use super::classes::{InstanceClass, Root};
use super::states::States;
use super::template::{Edge, ONE, Role, Template, TemplateInput, TemplateNode};
use super::wiring::{ConstantSource, Expectation, IndexSource, List, Lookup, Wiring};
use crate::engine::ops::Op;
use crate::engine::record::loops::{EdgeKind, Loops, RowKind};
use crate::engine::record::tape::Label;
use crate::runtime::memory::{self, Buffer};

/// The most edges for each slot.
const EDGES_PER_SLOT: usize = 4;

/// An instance of a body that the template has nodes of.
#[derive(Clone, Copy)]
struct BodyFrame {
    body: u32,
    instance: u32,
    first_id: u32,
    /// `None` if it is the same for all instances of the class.
    list: Option<List>,
    /// Where its nodes begin among those of all frames.
    first_node: usize,
}

#[derive(Clone, Copy)]
enum SlotContent {
    One,
    Input {
        index: u32,
        is_row: bool,
        source: IndexSource,
    },
    Node {
        frame: usize,
        slot: u32,
    },
    /// The sum of the class's roots.
    Total,
}

struct Tracing<'a> {
    loops: &'a Loops,
    states: Option<&'a States>,
    frames: Buffer<BodyFrame>,
    slots: Buffer<SlotContent>,
    /// The slot of each node of each frame in turn, or 0.
    node_slots: Buffer<u16>,
    /// Each input's index, and its slot.
    input_slots: Buffer<(u32, usize)>,
    /// The other frames, by their first id and whether they vary.
    frame_numbers: FxHashMap<(u32, bool), usize>,
    template: Template,
    wiring: Wiring,
}

/// The template of this `instance` of a class, unless it would have more than `most` slots.
pub(super) fn trace(
    (loops, states): (&Loops, Option<&States>),
    (class, instance): (&InstanceClass, u32),
    most: usize,
) -> Option<(Template, Wiring)> {
    let first = BodyFrame {
        body: class.body,
        instance,
        first_id: u32::MAX / 2,
        list: (class.len() > 1).then_some(0),
        first_node: 0,
    };
    let mut tracing = Tracing {
        loops,
        states,
        frames: memory::filled(first, 1),
        slots: memory::filled(SlotContent::One, 1),
        node_slots: memory::zeros(loops.bodies[class.body as usize].nodes.len()),
        input_slots: memory::empty(),
        frame_numbers: FxHashMap::default(),
        template: Template::new(class.role),
        wiring: Wiring {
            lookups: memory::empty(),
            constants: memory::with_capacity(32),
            inputs: memory::empty(),
            sample: (memory::with_capacity(32), memory::empty()),
            lead: 0,
        },
    };
    if class.role == Role::Term && class.roots.len() > 1 {
        tracing.slots.push(SlotContent::Total);
        tracing.push_edge(1, [1.0, -0.0].map(|c| (ConstantSource::Fixed(c), c)));
    } else {
        class
            .roots
            .iter()
            .try_for_each(|&root| tracing.add_root(root))?;
    }
    let (mut ids, mut slot): (Buffer<u32>, _) = (memory::empty(), 0);
    while let Some(&content) = tracing.slots.get(slot) {
        let start = tracing.template.edges.len();
        let op = match content {
            SlotContent::One => None,
            SlotContent::Input {
                index,
                is_row,
                source,
            } => {
                tracing.push_input(slot, is_row, (source, index));
                None
            }
            SlotContent::Total => {
                class
                    .roots
                    .iter()
                    .try_for_each(|&root| tracing.add_root(root))?;
                ids.push(u32::MAX);
                Some(Op::Sum)
            }
            SlotContent::Node { frame, slot } => {
                let own = &loops.bodies[tracing.frames[frame].body as usize].nodes[slot as usize];
                own.edges
                    .clone()
                    .try_for_each(|edge| tracing.add_edge(frame, edge))?;
                ids.push(tracing.frames[frame].first_id + slot);
                Some(own.node.op)
            }
        };
        tracing.template.nodes.extend(op.map(|op| TemplateNode {
            op,
            slot: slot as u16,
            edges: start..tracing.template.edges.len(),
            active: false,
            label: Label::Dropped,
        }));
        if tracing.slots.len() > most || tracing.template.edges.len() > EDGES_PER_SLOT * most {
            return None;
        }
        slot += 1;
    }
    tracing.template.slots = slot;
    if let (Role::Step { .. }, Some(states)) = (class.role, states) {
        tracing.add_outputs(class, states);
    }
    Some(tracing.finish(&ids))
}

impl Tracing<'_> {
    /// `ids` has the id of each node.
    fn finish(mut self, ids: &[u32]) -> (Template, Wiring) {
        self.template.order = memory::collect(0..ids.len());
        self.template.order.sort_by_key(|&k| ids[k]);
        self.wiring.constants.push(ConstantSource::Factor);
        self.wiring.sample.0.push(1.0);
        let columns = |frame: &&BodyFrame| {
            let is_own = |source: &&_| matches!(source, ConstantSource::Column { list, .. } if Some(*list) == frame.list);
            self.wiring.constants.iter().filter(is_own).count()
        };
        let varying = self
            .frames
            .iter()
            .rev()
            .filter(|frame| frame.list.is_some());
        if let Some(frame) = varying.max_by_key(columns) {
            self.wiring.lead = frame.instance.wrapping_sub(self.frames[0].instance);
        }
        (self.template, self.wiring)
    }

    /// Gives a step one more input for each result, which says where that goes.
    fn add_outputs(&mut self, class: &InstanceClass, states: &States) {
        let BodyFrame {
            body,
            instance,
            list,
            ..
        } = self.frames[0];
        for &root in &class.roots {
            let Root::Slot(slot) = root else { continue };
            let index = states.of_output(self.loops, body, instance, slot);
            let source = match list {
                Some(list) => IndexSource::Listed(self.push_lookup(Lookup {
                    list,
                    body,
                    column: 0,
                    expectation: Expectation::Output { slot },
                    equals: None,
                })),
                None => IndexSource::Fixed(index),
            };
            self.push_input(self.template.slots, false, (source, index));
            self.template.slots += 1;
        }
    }

    fn push_input(&mut self, slot: usize, is_row: bool, (source, index): (IndexSource, u32)) {
        let slot = slot as u16;
        self.template.inputs.push(TemplateInput { slot, is_row });
        self.wiring.inputs.push(source);
        self.wiring.sample.1.push(index);
    }

    fn push_edge(&mut self, slot: usize, constants: [(ConstantSource, f64); 2]) {
        self.template.edges.push(Edge { slot: slot as u16 });
        self.wiring.constants.extend(constants.map(|own| own.0));
        self.wiring.sample.0.extend(constants.map(|own| own.1));
    }

    fn push_lookup(&mut self, lookup: Lookup) -> List {
        self.wiring.lookups.push(lookup);
        self.wiring.lookups.len()
    }

    fn add_root(&mut self, root: Root) -> Option<()> {
        let BodyFrame {
            instance: index,
            list,
            ..
        } = self.frames[0];
        let slot = match root {
            Root::Edge(edge) => return self.add_edge(0, edge as usize),
            Root::Slot(slot) => self.node(0, slot)?,
            Root::Variable => {
                let (is_row, source) = (
                    false,
                    list.map_or(IndexSource::Fixed(index), IndexSource::Listed),
                );
                self.slots.push(SlotContent::Input {
                    index,
                    is_row,
                    source,
                });
                self.slots.len() - 1
            }
        };
        self.push_edge(
            slot,
            [
                (ConstantSource::Coefficient, 1.0),
                (ConstantSource::Fixed(-0.0), -0.0),
            ],
        );
        Some(())
    }

    /// An entry of a frame's column of indices, and its lookup if the entry varies.
    fn entry(&self, frame: usize, column: usize) -> (u32, Option<Lookup>) {
        let BodyFrame {
            body,
            instance,
            list,
            ..
        } = self.frames[frame];
        let columns = &self.loops.bodies[body as usize].columns;
        let lookup = list
            .filter(|_| columns.uniform_index(column).is_none())
            .map(|list| Lookup {
                list,
                body,
                column,
                expectation: Expectation::Index,
                equals: None,
            });
        (columns.index(column, instance), lookup)
    }

    fn add_edge(&mut self, frame: usize, edge: usize) -> Option<()> {
        let (loops, own) = (self.loops, self.frames[frame]);
        let (body, (index, lookup)) = (&loops.bodies[own.body as usize], self.entry(frame, edge));
        let expecting = |expectation| {
            lookup.map(|lookup| Lookup {
                expectation,
                ..lookup
            })
        };
        let slot = match (body.links[edge], self.states) {
            (EdgeKind::One, _) => ONE.into(),
            (EdgeKind::Variable | EdgeKind::Row, _) => self.input(index, false, lookup),
            (EdgeKind::Picked, None)
                if lookup.is_some() && body.nodes[index as usize].kind == RowKind::Linear =>
            {
                let (row, _) = self.entry(frame, body.nodes[index as usize].edges.start);
                self.input(row, true, expecting(Expectation::PickedRow))
            }
            (EdgeKind::Local(_) | EdgeKind::Picked, _) => {
                self.wiring
                    .lookups
                    .extend(expecting(Expectation::Equal(index)));
                self.node(frame, index)?
            }
            (EdgeKind::Outside, Some(states)) => self.input(
                states.of_id(loops, index, &mut 0),
                false,
                expecting(Expectation::State),
            ),
            (EdgeKind::Outside, None) if index < loops.one => {
                self.input(index, false, expecting(Expectation::Variable))
            }
            (EdgeKind::Outside, None) if index == loops.one => {
                self.wiring
                    .lookups
                    .extend(expecting(Expectation::Equal(index)));
                ONE.into()
            }
            (EdgeKind::Outside, None) => self.outside(index, lookup)?,
        };
        let constants = [2 * edge, 2 * edge + 1].map(|column| {
            let value = body.columns.constant(column, own.instance, &loops.pool);
            match own
                .list
                .filter(|_| body.columns.uniform_constant(column).is_none())
            {
                Some(list) => (
                    ConstantSource::Column {
                        list,
                        body: own.body,
                        column,
                    },
                    value,
                ),
                None => (ConstantSource::Fixed(value), value),
            }
        });
        self.push_edge(slot, constants);
        Some(())
    }

    /// Whether a lookup is sure to give an earlier list.
    fn repeats(&self, lookup: &Lookup, list: List) -> bool {
        let columns = &self.loops.bodies[lookup.body as usize].columns;
        list.checked_sub(1)
            .map(|k| &self.wiring.lookups[k])
            .is_some_and(|earlier| {
                (earlier.list, earlier.expectation) == (lookup.list, lookup.expectation)
                    && columns.have_same_indices(earlier.column, lookup.column)
            })
    }

    /// The slot of an input. Two that are the same in this instance are one input if their columns are the same,
    /// or if they are of different frames. The instances where those differ then get another template.
    fn input(&mut self, index: u32, is_row: bool, lookup: Option<Lookup>) -> usize {
        for k in (0..self.input_slots.len())
            .rev()
            .filter(|&k| self.input_slots[k].0 == index)
        {
            let slot = self.input_slots[k].1;
            let SlotContent::Input {
                is_row: own_row,
                source,
                ..
            } = self.slots[slot]
            else {
                continue;
            };
            match (source, lookup) {
                _ if own_row != is_row => (),
                (IndexSource::Fixed(_), None) => return slot,
                (IndexSource::Listed(list), Some(lookup)) if self.repeats(&lookup, list) => {
                    return slot;
                }
                (IndexSource::Listed(list), Some(lookup))
                    if self.wiring.lookups[list - 1].list != lookup.list =>
                {
                    let equals = Some(list);
                    self.wiring.lookups.push(Lookup { equals, ..lookup });
                    return slot;
                }
                _ => (),
            }
        }
        self.input_slots.push((index, self.slots.len()));
        let source = lookup.map_or(IndexSource::Fixed(index), |own| {
            IndexSource::Listed(self.push_lookup(own))
        });
        self.slots.push(SlotContent::Input {
            index,
            is_row,
            source,
        });
        self.slots.len() - 1
    }

    /// The slot of a frame's node.
    fn node(&mut self, frame: usize, slot: u32) -> Option<usize> {
        let own = &self.loops.bodies[self.frames[frame].body as usize].nodes[slot as usize];
        if own.kind == RowKind::Mixed {
            return None;
        } else if own.kind == RowKind::Linear {
            let ((row, lookup), expectation) =
                (self.entry(frame, own.edges.start), Expectation::RowAsState);
            return Some(match self.states {
                Some(_) => self.input(
                    self.loops.one + 1 + row,
                    false,
                    lookup.map(|own| Lookup { expectation, ..own }),
                ),
                None => self.input(row, true, lookup),
            });
        }
        let known = &mut self.node_slots[self.frames[frame].first_node + slot as usize];
        if *known == 0 {
            *known = self.slots.len() as u16;
            self.slots.push(SlotContent::Node { frame, slot });
        }
        Some(usize::from(*known))
    }

    /// The slot of the node `id` of an earlier instance.
    fn outside(&mut self, id: u32, lookup: Option<Lookup>) -> Option<usize> {
        let at = self.loops.locate(id, 0);
        if self.loops.node(at).kind == RowKind::Linear {
            let expectation = Expectation::Row;
            return Some(self.input(
                self.loops.row_number(at),
                true,
                lookup.map(|own| Lookup { expectation, ..own }),
            ));
        }
        let (body, slot, first_id) = (at.body, at.slot, id - at.slot);
        let key = (first_id, lookup.is_some());
        let known = self.frame_numbers.get(&key).copied();
        let (expectation, equals) = (
            Expectation::Node { body, slot },
            known.and_then(|k| self.frames[k].list),
        );
        let lookup = lookup.map(|own| Lookup {
            expectation,
            equals,
            ..own
        });
        let is_new = |lookup: &Lookup| equals.is_none_or(|list| !self.repeats(lookup, list));
        let list = lookup.filter(is_new).map(|lookup| self.push_lookup(lookup));
        let frame = known.unwrap_or_else(|| {
            let first_node = self.node_slots.len();
            (self.node_slots).resize(first_node + self.loops.bodies[body as usize].nodes.len(), 0);
            self.frame_numbers.insert(key, self.frames.len());
            self.frames.push(BodyFrame {
                body,
                instance: at.instance,
                first_id,
                list,
                first_node,
            });
            self.frames.len() - 1
        });
        self.node(frame, slot)
    }
}
