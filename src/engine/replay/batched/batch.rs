//! All the instances of one template: what differs between them, column by column.

use std::ops::Range;
use std::sync::OnceLock;

use super::code::Code;
use super::derive::{Derivation, NonFinite, Quantity};
use super::formula::Expression;
use super::indices::{Block, IndexTable, LANES};
use super::matcher::{LaneConstants, Matcher};
use super::template::Template;
use crate::linalg::vector::vectorized;
use crate::memory::{self, Buffer};

/// A constant that is not the same in all instances.
struct Parameter {
    /// Twice its edge, and one more for an offset.
    constant: usize,
    /// Where each block of its values is stored.
    blocks: Vec<u32>,
}

pub(super) struct Batch {
    pub(super) template: Template,
    /// The factor on the total that these terms belong to.
    pub(super) scale: f64,
    pub(super) len: usize,
    /// The first instance's constants.
    first: Vec<f64>,
    parameters: Vec<Parameter>,
    stored: Buffer<Block>,
    /// For each input, its variable or its row of the linear layer.
    pub(super) inputs: IndexTable,
    codes: [[OnceLock<Code>; 2]; Quantity::COUNT],
}

impl Batch {
    /// Each block with its number of instances. Only the first may not be full.
    pub(super) fn blocks(&self) -> impl ExactSizeIterator<Item = (usize, usize)> + Clone + use<> {
        let (count, spare) = (self.len.div_ceil(LANES), self.len.wrapping_neg() % LANES);
        (0..count).map(move |block| (block, LANES - if block == 0 { spare } else { 0 }))
    }

    pub(super) fn derivation(&self, non_finite: NonFinite) -> Derivation<'_> {
        let mut constants: Vec<Expression> = self
            .first
            .iter()
            .map(|&c| Expression::Constant(c))
            .collect();
        for (k, parameter) in self.parameters.iter().enumerate() {
            constants[parameter.constant] = Expression::Parameter(k);
        }
        Derivation::new(&self.template, constants, self.scale, non_finite)
    }

    #[inline(always)]
    pub(super) fn parameter(&self, block: usize, k: usize) -> &Block {
        &self.stored[self.parameters[k].blocks[block] as usize]
    }

    /// The code for a quantity, made when it is first needed.
    pub(super) fn code(&self, quantity: Quantity, non_finite: NonFinite) -> &Code {
        let code = &self.codes[quantity.number()][non_finite as usize];
        code.get_or_init(|| self.derivation(non_finite).code(quantity))
    }

    /// Replaces the tape's id of each row by `number(id)`.
    pub(super) fn number_rows(&mut self, number: impl Fn(u32) -> u32) {
        let inputs = &self.template.inputs;
        if inputs.iter().all(|input| !input.is_row) {
            return;
        }
        let (mut numbered, mut room) = (IndexTable::new(inputs.len()), [0; LANES]);
        for (block, len) in self.blocks() {
            for (k, input) in inputs.iter().enumerate() {
                let indices = self.inputs.column(block, k).expand(len, &mut room);
                if input.is_row {
                    indices.iter_mut().for_each(|id| *id = number(*id));
                }
                numbered.push(indices);
            }
        }
        self.inputs = numbered;
    }
}

/// Builds a batch from its instances, last first.
pub(super) struct Collector {
    pub(super) batch: Batch,
    /// For each constant, whether it has become a parameter.
    varies: Vec<bool>,
    /// The block that is being filled, from its end.
    inputs: Vec<[u32; LANES]>,
    parameters: Vec<Block>,
}

#[inline(always)]
fn copy_reversed<T: Copy>(from: &[T], to: &mut [T]) {
    to.iter_mut()
        .zip(from.iter().rev())
        .for_each(|(to, from)| *to = *from);
}

impl Collector {
    pub(super) fn new(template: Template, scale: f64) -> Self {
        let (constants, inputs) = (2 * template.edges.len(), template.inputs.len());
        Self {
            varies: vec![false; constants],
            inputs: vec![[0; LANES]; inputs],
            parameters: Vec::new(),
            batch: Batch {
                template,
                scale,
                len: 0,
                first: Vec::new(),
                parameters: Vec::new(),
                stored: memory::empty(),
                inputs: IndexTable::new(inputs),
                codes: Default::default(),
            },
        }
    }

    /// Adds the instances in these lanes of what was just read.
    pub(super) fn extend(&mut self, matcher: &Matcher<'_>, mut lanes: Range<usize>) {
        let constants = &matcher.constants.as_flattened()[..self.varies.len()];
        let value = |constants: &LaneConstants, lane: usize| {
            constants.uniform.unwrap_or(constants.lanes[lane])
        };
        if self.batch.len == 0 {
            self.batch.first = constants.iter().map(|c| value(c, lanes.start)).collect();
        }
        for (k, constants) in constants.iter().enumerate() {
            let first = self.batch.first[k].to_bits();
            let changes = |values: &[f64]| {
                vectorized(
                    #[inline(always)]
                    || {
                        values
                            .iter()
                            .fold(0, |bits, value| bits | (value.to_bits() ^ first))
                            != 0
                    },
                )
            };
            let changed = match constants.uniform {
                _ if self.varies[k] => false,
                Some(value) => value.to_bits() != first,
                None => changes(&constants.lanes[lanes.clone()]),
            };
            if changed {
                self.add_parameter(k);
            }
        }
        while !lanes.is_empty() {
            let room = LANES - self.batch.len % LANES;
            let taken = lanes.start..lanes.end.min(lanes.start + room);
            let own = room - taken.len()..room;
            for (block, parameter) in self.parameters.iter_mut().zip(&self.batch.parameters) {
                match &constants[parameter.constant] {
                    LaneConstants {
                        uniform: Some(value),
                        ..
                    } => block.0[own.clone()].fill(*value),
                    LaneConstants { lanes, .. } => {
                        copy_reversed(&lanes[taken.clone()], &mut block.0[own.clone()])
                    }
                }
            }
            for (block, input) in self.inputs.iter_mut().zip(&self.batch.template.inputs) {
                let ids = &matcher.ids[usize::from(input.slot)];
                copy_reversed(&ids[taken.clone()], &mut block[own.clone()]);
            }
            (self.batch.len, lanes.start) = (self.batch.len + taken.len(), taken.end);
            if own.start == 0 {
                self.store_block(0);
            }
        }
    }

    /// Gives a constant a value for each instance: the first one's for all so far.
    fn add_parameter(&mut self, constant: usize) {
        let batch = &mut self.batch;
        let so_far = Block([batch.first[constant]; LANES]);
        let blocks = vec![batch.stored.len() as u32; batch.len / LANES];
        memory::push(&mut batch.stored, so_far);
        batch.parameters.push(Parameter { constant, blocks });
        self.parameters.push(so_far);
        self.varies[constant] = true;
    }

    /// Stores the lanes from `start` on.
    fn store_block(&mut self, start: usize) {
        let batch = &mut self.batch;
        for block in &self.inputs {
            batch.inputs.push(&block[start..]);
        }
        for (block, parameter) in self.parameters.iter_mut().zip(&mut batch.parameters) {
            block.0.rotate_left(start);
            parameter.blocks.push(batch.stored.len() as u32);
            memory::push(&mut batch.stored, *block);
        }
    }

    pub(super) fn finish(mut self) -> Batch {
        if !self.batch.len.is_multiple_of(LANES) {
            self.store_block(LANES - self.batch.len % LANES);
        }
        self.batch.inputs.reverse();
        for parameter in &mut self.batch.parameters {
            parameter.blocks.reverse();
        }
        self.batch
    }
}
