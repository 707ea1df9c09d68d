//! A recurrence as batches whose codes are not yet made, and their analysis.

use std::sync::Arc;

use super::chain::{Chain, StepBatch};
use super::replay::{FEW_VARIABLES, Recurrent};
use crate::engine::convexity::Marks;
use crate::engine::record::loops::Loops;
use crate::engine::replay::batched::classes::{ClassifiedSum, InstanceClass};
use crate::engine::replay::batched::collector::Collector;
use crate::engine::replay::batched::labels::{self, Findings, Representative};
use crate::engine::replay::batched::split::{SplitBudget, split};
use crate::engine::replay::batched::states::{RankRange, States};
use crate::engine::replay::batched::template::Role;
use crate::engine::replay::batched::terms::Terms;
use crate::engine::replay::linear::LinearLayer;
use crate::engine::strips::StripPool;
use crate::error::size;
use crate::runtime::memory::{self, Buffer};
use crate::runtime::workers::Workers;

/// H is dense where one chain of states reads this share of the variables.
const DENSE_SHARE: f64 = 0.25;

/// What an input of a template reads, over all its instances.
#[derive(Default)]
struct InputSources {
    /// Whether it is a row or a state in some.
    is_computed: bool,
    /// Those states, each as a collector and one of its outputs.
    states: Vec<(usize, usize)>,
}

pub(crate) struct RecurrencePlan {
    collectors: Vec<Collector>,
    /// For each input of each of those.
    sources: Vec<Vec<InputSources>>,
    stretches: Buffer<RankRange>,
    offset: f64,
    /// The length of the vector that ends with the states.
    len: usize,
}

/// What each input of each collector reads. `one` is the number of variables.
fn find_sources(collectors: &[Collector], one: u32) -> Vec<Vec<InputSources>> {
    let mut outputs = Vec::new();
    for (
        k,
        Collector {
            template, columns, ..
        },
    ) in collectors.iter().enumerate()
    {
        outputs.extend(
            (0..)
                .zip(&template.outputs)
                .map(|(output, &column)| (columns.index(column, 0), k, output)),
        );
    }
    outputs.sort_unstable();
    let read = |Collector {
                    template, columns, ..
                }: &Collector,
                column: usize| {
        let (mut sources, mut known) = (InputSources::default(), 0..one);
        let len = if columns.uniform_index(column).is_some() {
            1
        } else {
            columns.len() as u32
        };
        for index in (0..len)
            .take_while(|_| !template.outputs.contains(&column))
            .map(|k| columns.index(column, k))
        {
            if !known.contains(&index) && index >= one {
                let next = outputs.partition_point(|own| own.0 <= index);
                let state = outputs[..next].last().map(|own| (own.1, own.2));
                known = outputs[..next].last().map_or(one, |own| own.0)
                    ..outputs.get(next).map_or(u32::MAX, |own| own.0);
                sources.is_computed = true;
                sources
                    .states
                    .extend(state.filter(|state| !sources.states.contains(state)));
            }
        }
        sources
    };
    let inputs = |own: &Collector| {
        (0..own.template.inputs.len())
            .map(|column| read(own, column))
            .collect()
    };
    collectors.iter().map(inputs).collect()
}

impl RecurrencePlan {
    /// `None` if the loops are not a recurrence in few shapes, if that is too large, or if the sweeps suit it
    /// better: they can find a sparse H, and take a running sum as one row.
    pub(in super::super) fn new(
        loops: &mut Loops,
        ClassifiedSum {
            mut classes,
            offset,
        }: ClassifiedSum,
        budget: SplitBudget,
    ) -> Option<Self> {
        let (size, room) = (
            loops.one as usize,
            size::RECORDING_BYTES.checked_sub(loops.bytes())?,
        );
        let bytes_each = Recurrent::bytes_for_each_state(size);
        let mut states = States::find(loops, &classes, room / bytes_each)?;
        let (steps, stretches): (Vec<InstanceClass>, _) = states.schedule(loops);
        let is_dense = || states.reach(loops) as f64 >= DENSE_SHARE * size as f64;
        if steps.is_empty() || !(size <= FEW_VARIABLES || !loops.fit_a_plain_tape() || is_dense()) {
            return None;
        }
        classes.extend(steps);
        let collectors = split((loops, Some(&states)), classes, budget)?;
        let steps = collectors.iter().map(|own| {
            own.columns
                .len()
                .saturating_mul(StepBatch::bytes_for_each_instance(&own.template))
        });
        let bytes = steps.fold(
            states.range.end.saturating_mul(bytes_each),
            usize::saturating_add,
        );
        (bytes <= room).then(|| Self {
            sources: find_sources(&collectors, loops.one),
            collectors,
            stretches,
            offset,
            len: states.range.end,
        })
    }

    /// Labels the templates. A state enters f in every way in which one of its readers does.
    pub(in super::super) fn analyse(&mut self, pool: &StripPool, seeks_forms: bool) -> Findings {
        let represent = |(collector, sources): (&Collector, &Vec<InputSources>)| {
            Representative::new(
                collector,
                pool,
                memory::collect(sources.iter().map(|own| own.is_computed)),
            )
        };
        let mut representatives: Vec<_> = self
            .collectors
            .iter()
            .zip(&self.sources)
            .map(represent)
            .collect();
        let roots = |own: &Collector| match own.template.role {
            Role::Term => vec![Marks::RISES],
            role => vec![Marks::UNREAD; role.roots()],
        };
        let mut marks: Vec<_> = self.collectors.iter().map(roots).collect();
        let mut pending: Vec<usize> = (0..marks.len())
            .filter(|&k| marks[k][0] == Marks::RISES)
            .collect();
        while let Some(k) = pending.pop() {
            representatives[k].label(|root| marks[k][root]);
            for (input, found) in representatives[k].input_marks() {
                for &(step, output) in &self.sources[k][input].states {
                    let known = marks[step][output];
                    marks[step][output] = known.union(found);
                    pending.extend(
                        (marks[step][output] != known && !pending.contains(&step)).then_some(step),
                    );
                }
            }
        }
        labels::conclude(
            self.collectors.iter_mut().zip(representatives),
            pool,
            seeks_forms,
        )
    }

    pub(in super::super) fn replay(
        self,
        (pool, layer): (Arc<StripPool>, LinearLayer),
        x: &[f64],
        workers: Workers,
    ) -> Recurrent {
        let (mut terms, mut steps) = (Vec::new(), Vec::new());
        for (collector, sources) in self.collectors.into_iter().zip(self.sources) {
            let (body, is_step) = (collector.body, collector.template.role.outputs() > 0);
            let batch = collector.into_batch(&pool, None);
            let is_uniform = batch.compiled.binding.is_uniform.iter();
            let must_wait: Vec<bool> = sources
                .iter()
                .zip(is_uniform)
                .map(|(own, &is_uniform)| !own.states.is_empty() && !is_uniform)
                .collect();
            match is_step {
                true => steps.push((body, StepBatch::new(batch, &must_wait))),
                false => terms.push(batch),
            }
        }
        let terms = Terms::new(
            terms.into_iter(),
            self.offset,
            LinearLayer::empty(self.len),
            workers,
        );
        Recurrent::new(Chain::new(layer, steps, self.stretches), terms, x)
    }
}
