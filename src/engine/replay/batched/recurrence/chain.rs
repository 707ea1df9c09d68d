//! The steps of a recurrence in their order: its states, and the linear recursions on their slopes.

use crate::engine::replay::batched::batch::Batch;
use crate::engine::replay::batched::quantity::{NonFinite, Quantity};
use crate::engine::replay::batched::states::RankRange;
use crate::engine::replay::batched::template::Template;
use crate::engine::replay::fused::{LANES, Lookahead, Sinks, StepCode, Strip};
use crate::engine::replay::linear::LinearLayer;
use crate::linalg::vector::vectorized;
use crate::runtime::cost::{MultiplyAdds, chain};
use crate::runtime::memory::{self, Buffer};
use crate::runtime::workers::Workers;

/// total += c·term, in each lane.
#[inline(always)]
pub(super) fn add_multiple<const W: usize>(total: &mut [f64; W], c: f64, term: [f64; W]) {
    for lane in 0..W {
        total[lane] += c * term[lane];
    }
}

pub(super) struct StepBatch {
    pub(super) batch: Batch,
    code: StepCode,
    /// All inputs of each instance in turn.
    indices: Buffer<u32>,
    /// The column of each state, and those of the inputs that it has a slope by.
    states: Vec<(usize, Vec<usize>)>,
}

/// For each step, the template's slopes of each instance in turn.
pub(super) type Slopes = Vec<Buffer<f64>>;

pub(super) struct Chain {
    pub(super) layer: LinearLayer,
    pub(super) steps: Vec<StepBatch>,
    /// Each names its step in place of a body.
    stretches: Buffer<RankRange>,
}

/// Appends the first `len` lanes of some strips, a lane at a time.
fn transpose<'a, T: Copy + Default + 'a>(
    strips: impl ExactSizeIterator<Item = &'a [T; LANES]>,
    len: usize,
    to: &mut Buffer<T>,
) {
    let (start, columns) = (to.len(), strips.len());
    memory::extend(to, (0..len * columns).map(|_| T::default()));
    for (column, lanes) in strips.enumerate() {
        (to[start + column..].iter_mut().step_by(columns).zip(lanes))
            .for_each(|(to, from)| *to = *from);
    }
}

impl StepBatch {
    /// Its indices and its slopes.
    pub(super) fn bytes_for_each_instance(template: &Template) -> usize {
        let outputs = template.outputs.len().min(1);
        outputs
            * (size_of::<u32>() * template.inputs.len() + size_of::<f64>() * template.slopes.len())
    }

    /// `must_wait` says which inputs may be states of its own component.
    pub(super) fn new(batch: Batch, must_wait: &[bool]) -> Self {
        let (template, streams) = (batch.template(), &batch.streams);
        let (mut indices, mut columns) = (
            memory::with_capacity(streams.len * must_wait.len()),
            Vec::new(),
        );
        for strip in 0..streams.strips() {
            columns.clear();
            columns.extend((0..must_wait.len()).map(|column| streams.inputs.expand(strip, column)));
            transpose(columns.iter(), streams.strip_len(strip), &mut indices);
        }
        let inputs = |output: usize| {
            template
                .slopes
                .iter()
                .filter(|own| own.0 == output)
                .map(|own| own.1)
                .collect()
        };
        Self {
            code: batch.compiled.step_code(must_wait),
            states: (0..)
                .zip(&template.outputs)
                .map(|(output, &column)| (column, inputs(output)))
                .collect(),
            indices,
            batch,
        }
    }

    /// Computes the states of some instances that do not read each other.
    fn run_side_by_side(
        &self,
        RankRange { ranks, .. }: &RankRange,
        kept: &mut Buffer<Strip>,
        values: &mut [f64],
    ) {
        let (start, end) = (ranks.start as usize, ranks.end as usize);
        let code = self
            .batch
            .compiled
            .code(Quantity::Value, NonFinite::Propagate);
        for strip in start / LANES..end.div_ceil(LANES) {
            kept.clear();
            code.keep_strip((&self.batch.streams, strip), values, kept);
            let own = start.max(strip * LANES)..end.min((strip + 1) * LANES);
            for (&(column, _), Strip(lanes)) in self.states.iter().zip(&*kept) {
                // A state's numbers follow its ranks.
                let base = self.indices[column] as usize;
                values[base..][own.clone()]
                    .copy_from_slice(&lanes[own.start % LANES..][..own.len()]);
            }
        }
    }

    /// The indices and the slopes of one instance.
    #[inline(always)]
    fn instance<'a>(&'a self, rank: u32, slopes: &'a [f64]) -> (&'a [u32], &'a [f64]) {
        let (template, rank) = (self.batch.template(), rank as usize);
        let (columns, count) = (template.inputs.len(), template.slopes.len());
        (
            &self.indices[rank * columns..][..columns],
            &slopes[rank * count..][..count],
        )
    }
}

impl Chain {
    /// Each step comes with its body.
    pub(super) fn new(
        layer: LinearLayer,
        steps: Vec<(u32, StepBatch)>,
        mut stretches: Buffer<RankRange>,
    ) -> Self {
        for stretch in &mut stretches {
            stretch.body = steps
                .iter()
                .position(|own| own.0 == stretch.body)
                .unwrap_or_default() as u32;
        }
        let steps = steps.into_iter().map(|own| own.1).collect();
        Self {
            layer,
            steps,
            stretches,
        }
    }

    /// Computes the rows and the states from the variables at the start of `values`.
    pub(super) fn evaluate(&self, values: &mut [f64], workers: &Workers) {
        let (point, rows) = values.split_at_mut(self.layer.variables + 1);
        self.layer.evaluate(point, rows, workers);
        let mut ahead = memory::brief(self.steps.iter().map(|_| Lookahead::NONE));
        let mut kept = memory::empty();
        for stretch in &self.stretches {
            let (step, ranks) = (&self.steps[stretch.body as usize], &stretch.ranks);
            if stretch.is_wide {
                step.run_side_by_side(stretch, &mut kept, values);
            } else {
                let (instances, ahead) = (
                    ranks.start as usize..ranks.end as usize,
                    &mut ahead[stretch.body as usize],
                );
                step.code.run(
                    (&step.batch.streams, &step.indices),
                    instances,
                    ahead,
                    values,
                );
            }
        }
    }

    /// Finds the slopes of all instances, side by side.
    pub(super) fn linearize(
        &self,
        (values, non_finite): (&[f64], NonFinite),
        workers: &Workers,
        slopes: &mut Slopes,
    ) {
        slopes.resize_with(self.steps.len(), memory::empty);
        for (StepBatch { batch, .. }, slopes) in self.steps.iter().zip(slopes) {
            slopes.clear();
            slopes.reserve_exact(batch.streams.len * batch.template().slopes.len());
            let sources = [[values, &[]]];
            let pass = batch.pass((Quantity::Slopes, non_finite), &sources, workers);
            pass.run(&mut Sinks::none(), &mut |strip, kept| {
                transpose(
                    kept.iter().map(|own| &own.0),
                    batch.streams.strip_len(strip),
                    slopes,
                )
            });
        }
    }

    /// Sets the tangents of the states from those of the variables and rows.
    pub(super) fn push_forward<const W: usize>(&self, slopes: &Slopes, tangents: &mut [[f64; W]]) {
        vectorized(
            #[inline(always)]
            || {
                for RankRange { body, ranks, .. } in &self.stretches {
                    let (step, slopes) = (&self.steps[*body as usize], &slopes[*body as usize][..]);
                    for rank in ranks.clone() {
                        let (indices, mut slopes) = step.instance(rank, slopes);
                        for (column, inputs) in &step.states {
                            let mut sum = [0.0; W];
                            for (&input, &slope) in inputs.iter().zip(slopes).rev() {
                                add_multiple(&mut sum, slope, tangents[indices[input] as usize]);
                            }
                            (tangents[indices[*column] as usize], slopes) =
                                (sum, &slopes[inputs.len()..]);
                        }
                    }
                }
            },
        )
    }

    /// Passes the adjoints of the states back to the variables and rows, with `along(c)` in place of each slope c.
    /// A state that f does not depend on passes nothing, even where its slopes are not finite.
    pub(super) fn pull_back<const W: usize>(
        &self,
        slopes: &Slopes,
        adjoints: &mut [[f64; W]],
        along: impl Fn(f64) -> f64,
    ) {
        vectorized(
            #[inline(always)]
            || {
                for RankRange { body, ranks, .. } in self.stretches.iter().rev() {
                    let (step, slopes) = (&self.steps[*body as usize], &slopes[*body as usize][..]);
                    for rank in ranks.clone().rev() {
                        let (indices, mut slopes) = step.instance(rank, slopes);
                        for (column, inputs) in &step.states {
                            let own = adjoints[indices[*column] as usize];
                            if W > 1 || own[0] != 0.0 {
                                for (&input, &slope) in inputs.iter().zip(slopes) {
                                    add_multiple(
                                        &mut adjoints[indices[input] as usize],
                                        along(slope),
                                        own,
                                    );
                                }
                            }
                            slopes = &slopes[inputs.len()..];
                        }
                    }
                }
            },
        )
    }

    /// The costs of the states, of their slopes, and of one recursion in a few lanes.
    pub(super) fn costs(&self) -> [MultiplyAdds; 3] {
        let of_batch = |step: &StepBatch| {
            [Quantity::Value, Quantity::Slopes].map(|quantity| step.batch.cost(quantity, 1.0))
        };
        let of_batches: Vec<_> = self.steps.iter().map(of_batch).collect();
        let each = |stretch: &RankRange| {
            let StepBatch { batch, code, .. } = &self.steps[stretch.body as usize];
            let serial = if stretch.is_wide {
                0
            } else {
                code.serial_length()
            };
            let [values, slopes] = of_batches[stretch.body as usize];
            let values = values + chain::EXPRESSION * serial as f64;
            let recursion = chain::SLOPE * batch.template().slopes.len() as f64;
            [values, slopes, recursion].map(|cost| cost * stretch.ranks.len() as f64)
        };
        let start = [self.layer.cost(), 0.0, self.layer.cost()];
        (self.stretches.iter().map(each))
            .fold(start, |total, own| [0, 1, 2].map(|k| total[k] + own[k]))
    }
}
