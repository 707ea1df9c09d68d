//! What differs between the instances of a formula, strip by strip.

use std::sync::Arc;

use crate::engine::strips::{IndexTable, LANES, StripPool};
use crate::runtime::memory::Buffer;

/// Variables are put in planes if strides read each of them this often in a pass.
const PLANAR_READS: usize = 4;

/// A number for each instance and each parameter.
pub(crate) struct ParameterTable {
    pub(crate) count: usize,
    /// Where each parameter of each strip is stored. Strips that are alike may share a place.
    pub(crate) places: Buffer<u32>,
    pub(crate) pool: Arc<StripPool>,
}

/// The variables sorted by their index modulo `period`: all first coordinates of some points, then
/// all second ones, and so on. A stride of that step is consecutive there.
pub(super) struct Planes {
    period: usize,
    /// The length of one plane.
    len: usize,
    /// The instances' inputs, with variables in this order.
    inputs: IndexTable,
}

impl Planes {
    /// A margin at each end lets every run be read as part of a whole strip.
    pub(super) fn size(&self) -> usize {
        self.period * self.len + 2 * LANES
    }

    /// Writes `values` to `planes`.
    pub(super) fn split(&self, values: &[f64], planes: &mut [f64]) {
        for (k, plane) in planes[LANES..]
            .chunks_mut(self.len)
            .take(self.period)
            .enumerate()
        {
            let own = values.iter().skip(k).step_by(self.period);
            plane.iter_mut().zip(own).for_each(|(to, from)| *to = *from);
        }
    }

    /// Adds `planes` to `sums`.
    pub(super) fn join(&self, planes: &[f64], sums: &mut [f64]) {
        for (k, plane) in planes[LANES..]
            .chunks(self.len)
            .take(self.period)
            .enumerate()
        {
            let own = sums.iter_mut().skip(k).step_by(self.period);
            own.zip(plane).for_each(|(sum, part)| *sum += part);
        }
    }
}

pub(crate) struct Streams {
    /// The number of instances. Only the last strip may not be full.
    pub(crate) len: usize,
    /// The numbers that all instances share.
    pub(crate) constants: Buffer<f64>,
    pub(super) parameters: ParameterTable,
    /// For each input, its variable or its row.
    pub(crate) inputs: IndexTable,
    pub(super) planes: Option<Planes>,
}

impl Streams {
    pub(crate) fn new(
        len: usize,
        constants: Buffer<f64>,
        parameters: ParameterTable,
        inputs: IndexTable,
    ) -> Self {
        Self {
            len,
            constants,
            parameters,
            inputs,
            planes: None,
        }
    }

    pub(crate) fn strips(&self) -> usize {
        self.len.div_ceil(LANES)
    }

    /// The instances in a strip.
    #[inline(always)]
    pub(crate) fn strip_len(&self, strip: usize) -> usize {
        LANES.min(self.len - strip * LANES)
    }

    /// The indices that a pass goes by.
    #[inline(always)]
    pub(crate) fn addresses(&self) -> &IndexTable {
        (self.planes.as_ref()).map_or(&self.inputs, |planes| &planes.inputs)
    }

    /// A parameter of one instance.
    pub(crate) fn parameter_of(&self, k: usize, instance: usize) -> f64 {
        let ParameterTable {
            count,
            places,
            pool,
        } = &self.parameters;
        pool.strips()[places[instance / LANES * count + k] as usize][instance % LANES]
    }

    /// Puts so many `variables` in planes, if one stride in the `columns` that name them repays the copy.
    pub(crate) fn choose_planes(&mut self, variables: usize, columns: impl Fn(usize) -> bool) {
        let own = || (0..self.inputs.columns).filter(|&k| columns(k));
        let steps = || own().flat_map(|k| self.inputs.steps(k));
        let Some(period) = steps().next().filter(|&step| (step as usize) < variables) else {
            return;
        };
        // The planes would scatter runs of consecutive variables.
        let strips = steps().filter(|&step| step == period).count();
        let spoiled: usize = own().map(|k| self.inputs.consecutive(k)).sum();
        if strips.saturating_sub(spoiled) * LANES < PLANAR_READS * variables {
            return;
        }
        let len = variables.div_ceil(period as usize);
        let place = |i: u32| LANES as u32 + i % period * len as u32 + i / period;
        let inputs = self.inputs.mapped(&columns, (period, place));
        self.planes = Some(Planes {
            period: period as usize,
            len,
            inputs,
        });
    }
}
