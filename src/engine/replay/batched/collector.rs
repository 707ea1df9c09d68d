//! Builds a batch from its instances, last first.

use std::ops::Range;

use super::batch::Batch;
use super::binding::{Binding, Supply};
use super::compiled::CompiledTemplate;
use super::matcher::Matcher;
use super::template::Template;
use crate::engine::replay::fused::{IndexTable, LANES, ParameterTable, Streams, Strip};
use crate::linalg::vector::vectorized;
use crate::memory::{self, Buffer};

/// A constant that is not the same in all instances.
struct Parameter {
    /// Twice its edge, and one more for an offset.
    constant: usize,
    /// The strips that were stored before it was seen to vary, and where the one that stands for them is.
    missed: usize,
    stand_in: u32,
    /// The strip that is being filled, from its end.
    open: [f64; LANES],
}

pub(super) struct Collector {
    pub(super) template: Template,
    /// The factor on the total that these terms belong to.
    scale: f64,
    len: usize,
    /// The first instance's constants, and for each its parameter if it has become one.
    first: Buffer<f64>,
    supplies: Buffer<Supply>,
    parameters: Buffer<Parameter>,
    stored: Buffer<Strip>,
    /// Where the parameters of each stored strip begin there.
    starts: Buffer<u32>,
    open_inputs: Buffer<[u32; LANES]>,
    inputs: IndexTable,
}

#[inline(always)]
fn copy_reversed<T: Copy>(from: &[T], to: &mut [T]) {
    to.iter_mut()
        .zip(from.iter().rev())
        .for_each(|(to, from)| *to = *from);
}

/// Whether any of the `values` is not `first`, to the bit.
fn changes(values: &[f64], first: f64) -> bool {
    let differences = |bits: u64, value: &f64| bits | (value.to_bits() ^ first.to_bits());
    vectorized(
        #[inline(always)]
        || values.iter().fold(0, differences) != 0,
    )
}

impl Collector {
    pub(super) fn new(template: Template, scale: f64) -> Self {
        let (constants, inputs) = (2 * template.edges.len(), template.inputs.len());
        Self {
            template,
            scale,
            len: 0,
            first: memory::with_capacity(constants + 1),
            supplies: memory::filled(Supply::Constant, constants + 1),
            parameters: memory::empty(),
            stored: memory::empty(),
            starts: memory::empty(),
            open_inputs: memory::filled([0; LANES], inputs),
            inputs: IndexTable::new(inputs),
        }
    }

    /// Adds the instances in these lanes of what was just read.
    pub(super) fn extend(&mut self, matcher: &Matcher<'_>, mut lanes: Range<usize>) {
        for k in 0..2 * self.template.edges.len() {
            let values = matcher.constants(k, lanes.clone());
            if self.len == 0 {
                self.first.push(values[0]);
            }
            if self.supplies[k] == Supply::Constant && changes(values, self.first[k]) {
                self.add_parameter(k);
            }
        }
        while !lanes.is_empty() {
            let room = LANES - self.len % LANES;
            let taken = lanes.start..lanes.end.min(lanes.start + room);
            let own = room - taken.len()..room;
            for parameter in &mut self.parameters {
                let open = &mut parameter.open[own.clone()];
                match matcher.constants(parameter.constant, taken.clone()) {
                    [value] => open.fill(*value),
                    values => copy_reversed(values, open),
                }
            }
            for (open, input) in self.open_inputs.iter_mut().zip(&self.template.inputs) {
                let ids = &matcher.ids(input.slot)[taken.clone()];
                copy_reversed(ids, &mut open[own.clone()]);
            }
            (self.len, lanes.start) = (self.len + taken.len(), taken.end);
            if own.start == 0 {
                self.store_strip(0);
            }
        }
    }

    /// Gives a constant a value for each instance: the first one's for all so far.
    fn add_parameter(&mut self, constant: usize) {
        let (open, missed) = ([self.first[constant]; LANES], self.starts.len());
        self.supplies[constant] = Supply::Parameter(self.parameters.len());
        self.parameters.push(Parameter {
            constant,
            missed,
            stand_in: self.stored.len() as u32,
            open,
        });
        if missed > 0 {
            memory::push(&mut self.stored, Strip(open));
        }
    }

    /// Stores the lanes from `start` on. The spare lanes repeat the last, which keeps them in every domain.
    fn store_strip(&mut self, start: usize) {
        for open in &self.open_inputs {
            self.inputs.push(&open[start..]);
        }
        self.starts.push(self.stored.len() as u32);
        let strips = self.parameters.iter().map(|Parameter { open, .. }| {
            let mut strip = Strip(*open);
            if start > 0 {
                strip.0.copy_within(start.., 0);
                strip.0[LANES - start..].fill(open[LANES - 1]);
            }
            strip
        });
        memory::extend(&mut self.stored, strips);
    }

    /// The tape has so many `variables`.
    pub(super) fn finish(mut self, variables: usize) -> Batch {
        if !self.len.is_multiple_of(LANES) {
            self.store_strip(LANES - self.len % LANES);
        }
        // A pass then reads all its streams from start to end.
        self.inputs.reverse();
        self.stored.reverse();
        let mut places = memory::with_capacity(self.starts.len() * self.parameters.len());
        for (strip, &start) in self.starts.iter().enumerate().rev() {
            let place = |(k, own): (u32, &Parameter)| {
                let place = if strip < own.missed {
                    own.stand_in
                } else {
                    start + k
                };
                self.stored.len() as u32 - 1 - place
            };
            places.extend((0..).zip(&self.parameters).map(place));
        }
        let parameters = ParameterTable {
            count: self.parameters.len(),
            places,
            stored: self.stored,
        };
        self.first.push(self.scale);
        let mut streams = Streams::new(self.len, self.first, parameters, self.inputs);
        streams.choose_planes(variables, |k| !self.template.inputs[k].is_row);
        let binding = Binding::new(&self.template, self.supplies, &streams);
        let compiled = CompiledTemplate::of(self.template, binding);
        Batch { compiled, streams }
    }
}
