//! The shape that many terms of f share: their operations and links, without their
//! constants and without saying which variables they read.

use std::ops::Range;

use super::super::op::Op;
use super::super::tally::Tally;
use super::super::tape::{Operand, Outcomes, Tape};
use super::layer::is_long_row;

/// The most values that a template names: one for each `u8`.
pub(super) const PLACES: usize = 256;

/// The place of the constant 1.
pub(super) const ONE: u8 = 0;

/// The place of a term.
const ROOT: u8 = 1;

/// In place of the id of an input that no other link may share.
const SET_APART: u32 = u32::MAX;

/// One bit of a `u64` for each.
const MOST_INPUTS: usize = 64;

/// The most multiplications in the Hessian of one term.
const MOST_PRODUCTS: usize = 8192;

/// What the instances of a template are for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    /// Each is a term of the total with this number.
    Term(usize),
    /// Each is the two sides of a comparison.
    Guard { allowed: Outcomes, exact: bool },
}

impl Role {
    /// The links that lead to an instance.
    pub(super) fn sides(self) -> usize {
        1 + usize::from(matches!(self, Self::Guard { .. }))
    }
}

/// An operand, or a term of a row. It has two constants, a scale and an offset.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub(super) place: u8,
    /// Whether this is the first link to that place.
    pub(super) defines: bool,
}

/// An operation.
pub(super) struct Member {
    pub(super) op: Op,
    pub(super) place: u8,
    pub(super) links: Range<usize>,
    /// Whether derivatives of f pass through it.
    pub(super) active: bool,
}

impl Member {
    /// The links that carry derivatives.
    pub(super) fn varying(&self) -> Range<usize> {
        match self.op {
            Op::Sum => self.links.clone(),
            op => self.links.start..self.links.start + op.varying(),
        }
    }

    /// Its terms of H, as pairs of links: the same one twice for a curve.
    pub(super) fn curves(&self) -> impl Iterator<Item = (usize, usize)> {
        let (op, a, b) = (self.op, self.links.start, self.links.start + 1);
        let kinds = [
            (op.bends(0), a, a),
            (op.bends(1), b, b),
            (op.couples(), a, b),
        ];
        let present = kinds.into_iter().filter(|kind| kind.0 && self.active);
        present.map(|(_, j, k)| (j, k))
    }
}

/// A variable, or a row of the linear layer.
#[derive(Clone, Copy)]
pub(super) struct Input {
    pub(super) place: u8,
    pub(super) is_row: bool,
}

/// Two inputs, by their numbers.
pub(super) type Entry = (usize, usize);

pub(super) struct Template {
    pub(super) role: Role,
    /// How many values it names.
    pub(super) places: usize,
    /// The first of these lead to the term, or to the guard's sides.
    pub(super) links: Vec<Link>,
    /// Each comes after one that links to it.
    pub(super) members: Vec<Member>,
    /// The members in an order in which they can be computed.
    pub(super) order: Vec<usize>,
    pub(super) inputs: Vec<Input>,
    /// The pairs of inputs with a second derivative. Those of two variables come first.
    pub(super) entries: Vec<Entry>,
    pub(super) variable_entries: usize,
    /// The multiplications that the entries take.
    pub(super) products: usize,
    /// The operation counts of adding an instance like the first to a dense H: as one outer
    /// product for each entry, and as one for each curve, which is how the sweeps do it.
    pub(super) dense_costs: [f64; 2],
}

fn bits(mask: u64) -> impl Iterator<Item = usize> + Clone {
    std::iter::successors(Some(mask), |mask| Some(mask & mask.wrapping_sub(1)))
        .take_while(|&mask| mask != 0)
        .map(|mask| mask.trailing_zeros() as usize)
}

impl Template {
    /// The template of everything under `roots`, unless that is too much.
    pub(super) fn new(tape: &Tape, role: Role, roots: &[Operand]) -> Option<Self> {
        let mut template = Self {
            role,
            places: 0,
            links: Vec::new(),
            members: Vec::new(),
            order: Vec::new(),
            inputs: Vec::new(),
            entries: Vec::new(),
            variable_entries: 0,
            products: 0,
            dense_costs: [0.0; 2],
        };
        let mut ids = vec![tape.one];
        for root in roots {
            template.link(root.source, &mut ids)?;
        }
        for place in ROOT..=u8::MAX {
            let Some(&id) = ids.get(usize::from(place)) else {
                break;
            };
            if id == SET_APART {
                continue;
            }
            let Some(node) = tape.node(id).filter(|node| !is_long_row(tape, node)) else {
                let is_row = id > tape.one;
                template.inputs.push(Input { place, is_row });
                continue;
            };
            let start = template.links.len();
            if node.op == Op::Sum {
                for &source in &tape.sources[node.range()] {
                    template.link(source, &mut ids)?;
                    // A row that is added to the term, such as the score of the observed
                    // class, is an input of its own. Which of the others it is may then vary.
                    if place == ROOT
                        && roots.len() == 1
                        && tape.node(source).is_some_and(|row| is_long_row(tape, row))
                    {
                        let place = template.links[template.links.len() - 1].place;
                        ids[usize::from(place)] = SET_APART;
                        template.inputs.push(Input {
                            place,
                            is_row: true,
                        });
                    }
                }
            } else {
                for k in 0..node.op.arity() {
                    template.link(tape.operand(node, k).source, &mut ids)?;
                }
            }
            template.members.push(Member {
                op: node.op,
                place,
                links: start..template.links.len(),
                active: false,
            });
        }
        template.places = ids.len();
        template.order = (0..template.members.len()).collect();
        let id_of = |&k: &usize| ids[usize::from(template.members[k].place)];
        template.order.sort_unstable_by_key(id_of);
        if template.inputs.len() > MOST_INPUTS {
            return None;
        }
        template.mark_active();
        let length = |input: &Input| {
            tape.node(ids[usize::from(input.place)])
                .map_or(1, |row| row.range().len())
        };
        let lengths: Vec<usize> = template.inputs.iter().map(length).collect();
        template.list_entries(&lengths, tape.one as usize);
        (template.products <= MOST_PRODUCTS).then_some(template)
    }

    fn link(&mut self, source: u32, ids: &mut Vec<u32>) -> Option<()> {
        let known = ids.iter().position(|&id| id == source);
        let place = u8::try_from(known.unwrap_or(ids.len())).ok()?;
        ids.extend(known.is_none().then_some(source));
        let defines = known.is_none();
        self.links.push(Link { place, defines });
        (self.links.len() <= 4 * PLACES).then_some(())
    }

    fn mark_active(&mut self) {
        let mut active = [false; PLACES];
        active[usize::from(self.links[0].place)] = matches!(self.role, Role::Term(_));
        for &k in self.order.iter().rev() {
            let member = &mut self.members[k];
            member.active = active[usize::from(member.place)];
            for link in &self.links[member.varying()] {
                active[usize::from(link.place)] |= member.active;
            }
        }
    }

    /// `lengths` has the terms of each input, and `size` is d.
    fn list_entries(&mut self, lengths: &[usize], size: usize) {
        let (mut by_entries, mut by_curves) = (Tally::default(), Tally::default());
        let length = |mask: u64| bits(mask).map(|k| lengths[k]).sum::<usize>().min(size);
        let (mut reads, mut partners) = ([0u64; PLACES], [0u64; MOST_INPUTS]);
        for (k, input) in self.inputs.iter().enumerate() {
            reads[usize::from(input.place)] = 1 << k;
        }
        for member in self.order.iter().map(|&k| &self.members[k]) {
            let through = |link: usize| reads[usize::from(self.links[link].place)];
            for (a, b, square) in member
                .curves()
                .map(|(j, k)| (through(j), through(k), j == k))
            {
                by_curves.add(size, length(a), length(b), square);
                bits(a).for_each(|j| partners[j] |= b);
                bits(b).for_each(|k| partners[k] |= a);
                self.products += (a.count_ones() * b.count_ones()) as usize;
            }
            reads[usize::from(member.place)] = member.varying().map(through).fold(0, |a, b| a | b);
        }
        let lower = |j: usize| {
            bits(partners[j])
                .filter(move |&k| k <= j)
                .map(move |k| (j, k))
        };
        let has_row = |&(j, k): &(usize, usize)| self.inputs[j].is_row || self.inputs[k].is_row;
        self.entries = (0..self.inputs.len()).flat_map(lower).collect();
        self.entries.sort_by_key(has_row);
        self.variable_entries = self.entries.partition_point(|entry| !has_row(entry));
        for &(j, k) in &self.entries[self.variable_entries..] {
            by_entries.add(size, lengths[j], lengths[k], j == k);
        }
        self.dense_costs = [by_entries.dense_cost, by_curves.dense_cost];
    }

    /// The members with derivatives, last computed first.
    pub(super) fn active_backwards(&self) -> impl Iterator<Item = &Member> {
        let members = self.order.iter().rev().map(|&k| &self.members[k]);
        members.filter(|member| member.active)
    }

    /// For each curve that counts towards a floor on H, its link.
    pub(super) fn floor_links(&self) -> impl Iterator<Item = (Op, usize)> {
        let counts = |member: &&Member| member.op.bends(0) && member.op != Op::LnTotal;
        (self.active_backwards().filter(counts)).map(|member| (member.op, member.links.start))
    }
}
