//! Finds the states of a recurrence: the nodes that one instance of a body hands to another.
//!
//! All that a template may read is then numbered in one vector: the variables, the constant, the stored
//! rows, and the states. A body that has states is a *step*. Its instances are ranked by their depth, which
//! is the longest chain of steps that leads to them. Those of one depth do not read each other.

use std::ops::Range;

use super::classes::{InstanceClass, Root, Span};
use super::template::Role;
use crate::engine::ops::Op;
use crate::engine::record::loops::{Address, Body, EdgeKind, Loops, RowKind};
use crate::runtime::memory::{self, Buffer};

/// From so many instances of one depth on, a strip of them is faster than each in turn.
const SIDE_BY_SIDE: usize = 6;

/// How an edge is needed: by a term or a guard, or by a state.
const BY_TERM: u8 = 1;
const BY_STATE: u8 = 2;

/// Instances of a step, by their ranks.
pub(super) struct RankRange {
    pub(super) body: u32,
    pub(super) ranks: Range<u32>,
    /// Whether they have one depth, and are enough for a strip.
    pub(super) is_wide: bool,
}

struct BodyStates {
    /// For each edge.
    needs: Buffer<u8>,
    /// The slots of its states.
    slots: Buffer<u32>,
    /// The columns of indices that have been read, each with the bodies that it names states of.
    columns: Vec<(usize, Vec<u32>)>,
    /// Those of them that its states need.
    carried: Vec<usize>,
    /// The number of its first state. Each slot has one for each rank in turn.
    base: u32,
    /// The rank of each instance, unless they are in order.
    ranks: Buffer<u32>,
}

pub(super) struct States {
    bodies: Vec<BodyStates>,
    /// The numbers of all states.
    pub(super) range: Range<usize>,
}

/// The state that `id` is, unless it is a variable, the constant or a stored row.
#[inline(always)]
fn find_state(loops: &Loops, id: u32, near: &mut u32) -> Option<Address> {
    (loops.find(id, near)).filter(|&at| loops.node(at).kind != RowKind::Linear)
}

impl States {
    /// Those that the `classes` need. `None` if there are more than `most`, or if a step cannot be a template.
    pub(super) fn find(loops: &Loops, classes: &[InstanceClass], most: usize) -> Option<Self> {
        let own = |body: &Body| BodyStates {
            needs: memory::zeros(body.links.len()),
            slots: memory::empty(),
            columns: Vec::new(),
            carried: Vec::new(),
            base: 0,
            ranks: memory::empty(),
        };
        let first = loops.one as usize + 1 + loops.rows.len();
        let mut states = Self {
            bodies: loops.bodies.iter().map(own).collect(),
            range: first..first,
        };
        let mut pending = Vec::new();
        for class in classes {
            pending.extend(class.roots.iter().map(|&root| (class.body, root, BY_TERM)));
        }
        while let Some((number, root, need)) = pending.pop() {
            let body = &loops.bodies[number as usize];
            let edge = match root {
                Root::Variable => continue,
                Root::Edge(edge) => edge as usize,
                Root::Slot(slot) => {
                    let node = Some(&body.nodes[slot as usize])
                        .filter(|node| node.kind != RowKind::Mixed)?;
                    pending.extend(
                        node.edges
                            .clone()
                            .map(|edge| (number, Root::Edge(edge as u32), need)),
                    );
                    continue;
                }
            };
            let needs = &mut states.bodies[number as usize].needs[edge];
            if std::mem::replace(needs, *needs | need) & need != 0 {
                continue;
            }
            let entries = if body.columns.uniform_index(edge).is_some() {
                1
            } else {
                body.count() as u32
            };
            let entries = (0..entries).map(|instance| body.columns.index(edge, instance));
            match body.links[edge] {
                EdgeKind::Picked if need == BY_STATE => return None,
                EdgeKind::Local(_) | EdgeKind::Picked => {
                    let mut slots: Vec<u32> = Vec::new();
                    entries.for_each(|slot| slots.extend((!slots.contains(&slot)).then_some(slot)));
                    pending.extend(
                        slots
                            .into_iter()
                            .map(|slot| (number, Root::Slot(slot), need)),
                    );
                }
                EdgeKind::Outside => {
                    let own = &states.bodies[number as usize];
                    let is_same =
                        |known: &(usize, _)| body.columns.have_same_indices(known.0, edge);
                    let k = own
                        .columns
                        .iter()
                        .position(is_same)
                        .unwrap_or(own.columns.len());
                    if k == own.columns.len() {
                        let found =
                            |at: Address| pending.push((at.body, Root::Slot(at.slot), BY_STATE));
                        let sources = states.add(loops, entries, most, found)?;
                        states.bodies[number as usize].columns.push((edge, sources));
                    }
                    let carried = &mut states.bodies[number as usize].carried;
                    carried.extend((need == BY_STATE && !carried.contains(&k)).then_some(k));
                }
                EdgeKind::One | EdgeKind::Variable | EdgeKind::Row => (),
            }
        }
        let mut base = first;
        for (own, body) in states.bodies.iter_mut().zip(&loops.bodies) {
            (own.base, base) = (base as u32, base + own.slots.len() * body.count());
        }
        Some(states)
    }

    /// Makes states of some `ids`, and returns their bodies. Each new slot is `found`.
    fn add(
        &mut self,
        loops: &Loops,
        ids: impl Iterator<Item = u32>,
        most: usize,
        mut found: impl FnMut(Address),
    ) -> Option<Vec<u32>> {
        let (mut sources, mut near, mut last) = (Vec::new(), 0, None);
        for at in ids.filter_map(|id| find_state(loops, id, &mut near)) {
            if last.replace((at.body, at.slot)) == Some((at.body, at.slot)) {
                continue;
            }
            sources.extend((!sources.contains(&at.body)).then_some(at.body));
            let slots = &mut self.bodies[at.body as usize].slots;
            if !slots.contains(&at.slot) {
                slots.push(at.slot);
                self.range.end += loops.bodies[at.body as usize].count();
                (self.range.len() <= most).then(|| found(at))?;
            }
        }
        Some(sources)
    }

    /// The bodies whose states those of `body` read at first or at second hand.
    fn ancestors(&self, body: u32) -> Vec<u32> {
        let (mut found, mut next, mut done) = (Vec::new(), Some(body), 0);
        while let Some(own) = next.map(|body| &self.bodies[body as usize]) {
            for &source in own.carried.iter().flat_map(|&k| &own.columns[k].1) {
                found.extend((!found.contains(&source)).then_some(source));
            }
            (next, done) = (found.get(done).copied(), done + 1);
        }
        found
    }

    /// The steps, in groups that read each other. A group reads only itself and those before it.
    fn components(&self) -> Vec<Vec<u32>> {
        let ancestors: Vec<Vec<u32>> = (0..self.bodies.len() as u32)
            .map(|body| self.ancestors(body))
            .collect();
        let place = |body: u32| {
            let own = &ancestors[body as usize];
            let partners = own
                .iter()
                .filter(|&&other| ancestors[other as usize].contains(&body));
            (
                own.len() + usize::from(!own.contains(&body)),
                partners.fold(body, |least, &other| least.min(other)),
            )
        };
        let steps = (0..)
            .zip(&self.bodies)
            .filter(|(_, own)| !own.slots.is_empty());
        let mut places: Vec<_> = steps.map(|(body, _)| (place(body), body)).collect();
        places.sort_unstable();
        let bodies = |group: &[(_, u32)]| group.iter().map(|own| own.1).collect();
        places.chunk_by(|a, b| a.0 == b.0).map(bodies).collect()
    }

    /// The depth of each instance within its component.
    fn depths(&self, loops: &Loops, components: &[Vec<u32>]) -> Vec<Buffer<u32>> {
        let mut component_of = vec![usize::MAX; self.bodies.len()];
        let mut depths: Vec<Buffer<u32>> = self.bodies.iter().map(|_| memory::empty()).collect();
        for (k, component) in components.iter().enumerate() {
            for body in component.iter().map(|&body| body as usize) {
                (component_of[body], depths[body]) = (k, memory::zeros(loops.bodies[body].count()));
            }
        }
        let recurring = |(own, component): (&BodyStates, &usize)| -> Vec<usize> {
            let is_inside = |source: &u32| component_of[*source as usize] == *component;
            let columns = own.carried.iter().map(|&k| &own.columns[k]);
            columns
                .filter(|column| column.1.iter().any(is_inside))
                .map(|column| column.0)
                .collect()
        };
        let recurring: Vec<_> = self
            .bodies
            .iter()
            .zip(&component_of)
            .map(recurring)
            .collect();
        loops.for_each_instance(
            |Address {
                 body,
                 instance,
                 mut run,
                 ..
             }| {
                let (body, columns) = (body as usize, &loops.bodies[body as usize].columns);
                for &column in &recurring[body] {
                    if let Some(at) = find_state(loops, columns.index(column, instance), &mut run)
                        && component_of[at.body as usize] == component_of[body]
                    {
                        let depth = depths[at.body as usize][at.instance as usize] + 1;
                        let own = &mut depths[body][instance as usize];
                        *own = depth.max(*own);
                    }
                }
            },
        );
        depths
    }

    /// Ranks the instances. Returns a class for each step, and an order in which its instances can run.
    pub(super) fn schedule(&mut self, loops: &Loops) -> (Vec<InstanceClass>, Buffer<RankRange>) {
        let (components, mut stretches) = (self.components(), memory::empty());
        let mut depths = self.depths(loops, &components);
        let rank = |&body: &u32| self.bodies[body as usize].rank(body, &mut depths[body as usize]);
        let classes = components.iter().flatten().map(rank).collect();
        for component in &components {
            let mut left: Vec<_> = component
                .iter()
                .map(|&body| (body, 0, &depths[body as usize][..]))
                .collect();
            while let Some((body, done, rest)) = left
                .iter_mut()
                .filter(|own| !own.2.is_empty())
                .min_by_key(|own| own.2[0])
            {
                let len = rest.iter().take_while(|&&depth| depth == rest[0]).count();
                let (ranks, is_wide) = (*done..*done + len as u32, len >= SIDE_BY_SIDE);
                (*done, *rest) = (ranks.end, &rest[len..]);
                match stretches.last_mut() {
                    Some(RankRange {
                        body: last,
                        ranks: known,
                        is_wide: false,
                    }) if last == body && !is_wide => known.end = ranks.end,
                    _ => memory::push(
                        &mut stretches,
                        RankRange {
                            body: *body,
                            ranks,
                            is_wide,
                        },
                    ),
                }
            }
        }
        (classes, stretches)
    }

    /// For each body, the most instances of its component that lie behind one of its nonlinear operations. It follows each state by
    /// itself: where a body begins in the middle of a term, each instance reads the last, and yet no chain is long.
    fn curved_depths(&self, loops: &Loops, components: &[Vec<u32>]) -> Vec<u32> {
        let mut component_of = vec![usize::MAX; self.bodies.len()];
        for (k, component) in components.iter().enumerate() {
            component
                .iter()
                .for_each(|&body| component_of[body as usize] = k);
        }
        let mut of_states: Buffer<u32> = memory::zeros(self.range.end);
        let (mut of_bodies, mut of_nodes) = (vec![0; self.bodies.len()], Vec::new());
        loops.for_each_instance(|mut at| {
            let (own, body) = (
                &self.bodies[at.body as usize],
                &loops.bodies[at.body as usize],
            );
            if own.slots.is_empty() {
                return;
            }
            of_nodes.clear();
            for node in &body.nodes {
                let edges = (node.edges.clone()).filter(|&edge| own.needs[edge] & BY_STATE != 0);
                let behind = |edge: usize| match body.links[edge] {
                    EdgeKind::Local(source) => of_nodes[usize::from(source)],
                    EdgeKind::Outside => {
                        find_state(loops, body.columns.index(edge, at.instance), &mut at.run)
                            .filter(|from| {
                                component_of[from.body as usize] == component_of[at.body as usize]
                            })
                            .map_or(0, |from| {
                                of_states[self.of_output(loops, from.body, from.instance, from.slot)
                                    as usize]
                            })
                    }
                    _ => 0,
                };
                let depth = edges.map(behind).max().unwrap_or(0);
                if node.node.op != Op::Sum {
                    of_bodies[at.body as usize] = depth.max(of_bodies[at.body as usize]);
                }
                of_nodes.push(depth);
            }
            for &slot in own.slots.iter() {
                of_states[self.of_output(loops, at.body, at.instance, slot) as usize] =
                    of_nodes[slot as usize] + 1;
            }
        });
        of_bodies
    }

    /// About how many variables feed one chain of states, each a nonlinear function of those before it. A chain
    /// that only adds up terms does not make H dense.
    pub(super) fn reach(&self, loops: &Loops) -> usize {
        let components = self.components();
        let depths = self.curved_depths(loops, &components);
        let reach = |component: &Vec<u32>| {
            let depth = component
                .iter()
                .map(|&body| depths[body as usize])
                .max()
                .filter(|&depth| depth > 0)? as usize
                + 1;
            // A chain has one instance at each depth, of whichever body.
            let (mut shared, mut most_each, mut in_all) = (0, 0, 0);
            for &number in component {
                let (own, body, mut each) = (
                    &self.bodies[number as usize],
                    &loops.bodies[number as usize],
                    0,
                );
                let edges = body.nodes.iter().flat_map(|node| node.edges.clone());
                for edge in edges.filter(|&edge| own.needs[edge] & BY_STATE != 0) {
                    match (body.links[edge], body.columns.uniform_index(edge)) {
                        (EdgeKind::Outside | EdgeKind::Variable, Some(_)) => shared += 1,
                        (EdgeKind::Variable | EdgeKind::Row, _) => each += 1,
                        _ => (),
                    }
                }
                (most_each, in_all) = (most_each.max(each), in_all + each * body.count());
            }
            Some(shared + in_all.min(most_each * depth))
        };
        components.iter().filter_map(reach).sum()
    }

    /// The number of the node `id`, which an edge that is needed reads.
    #[inline(always)]
    pub(super) fn of_id(&self, loops: &Loops, id: u32, near: &mut u32) -> u32 {
        match find_state(loops, id, near) {
            Some(at) => self.of_output(loops, at.body, at.instance, at.slot),
            None if id <= loops.one => id,
            None => loops.one + 1 + loops.row_number(loops.locate(id, *near)),
        }
    }

    #[inline(always)]
    pub(super) fn of_output(&self, loops: &Loops, body: u32, instance: u32, slot: u32) -> u32 {
        let (own, count) = (
            &self.bodies[body as usize],
            loops.bodies[body as usize].count(),
        );
        let output = own
            .slots
            .iter()
            .position(|&own| own == slot)
            .unwrap_or_default();
        own.base
            + (output * count) as u32
            + own
                .ranks
                .get(instance as usize)
                .copied()
                .unwrap_or(instance)
    }
}

impl BodyStates {
    /// Sorts the `depths` of its instances, and returns the class that has them in that order.
    fn rank(&mut self, body: u32, depths: &mut [u32]) -> InstanceClass {
        let mut spans = memory::filled(Span::of(0, depths.len() as u32), 1);
        if !depths.is_sorted() {
            let mut next: Buffer<u32> =
                memory::zeros(depths.iter().max().map_or(0, |&most| most as usize + 2));
            depths
                .iter()
                .for_each(|&depth| next[depth as usize + 1] += 1);
            (1..next.len()).for_each(|k| next[k] += next[k - 1]);
            let mut order: Buffer<(u32, u32)> = memory::zeros(depths.len());
            for (instance, &depth) in (0..).zip(&*depths) {
                let rank = &mut next[depth as usize];
                memory::push(&mut self.ranks, *rank);
                (order[*rank as usize], *rank) = ((instance, depth), *rank + 1);
            }
            depths
                .iter_mut()
                .zip(&order)
                .for_each(|(depth, own)| *depth = own.1);
            spans.clear();
            spans.extend(
                order
                    .chunk_by(|a, b| a.0 + 1 == b.0)
                    .map(|run| Span::of(run[0].0, run.len() as u32)),
            );
        }
        InstanceClass {
            role: Role::Step {
                outputs: self.slots.len(),
            },
            body,
            roots: memory::collect(self.slots.iter().map(|&slot| Root::Slot(slot))),
            spans,
        }
    }
}
