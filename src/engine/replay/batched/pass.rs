//! One pass of a code over the blocks of a batch, on threads where that gains.

use super::batch::Batch;
use super::code::Code;
use super::machine::{Machine, Sources};
use crate::cost::MultiplyAdds;
use crate::workers::Workers;

/// The work that is worth one thread's task.
const TASK_COST: MultiplyAdds = 150_000.0;

/// The tasks whose outputs are held at once, which bounds their memory.
const WAVE: usize = 16;

/// Below this cost for each output, handing it between threads takes longer than computing it.
const SHARED_COST: MultiplyAdds = 3.0;

/// Takes a block's number and its outputs.
type Take<'a> = dyn FnMut(usize, &[&[f64]]) + 'a;

#[derive(Clone, Copy)]
pub(super) struct Pass<'a> {
    pub(super) batch: &'a Batch,
    pub(super) code: &'a Code,
    /// The point, and then any directions.
    pub(super) sources: &'a [Sources<'a>],
    pub(super) workers: &'a Workers,
}

impl Pass<'_> {
    /// The blocks of one task.
    pub(super) fn task_size(&self) -> usize {
        self.tasks().1
    }

    /// The blocks, and how many of them make a task. That depends on the work alone.
    fn tasks(&self) -> (Vec<(usize, usize)>, usize) {
        let blocks: Vec<(usize, usize)> = self.batch.blocks().collect();
        let tasks = match (self.code.cost * self.batch.len as f64 / TASK_COST) as usize {
            ..2 => 1,
            several => several.next_multiple_of(2),
        };
        let size = blocks.len().div_ceil(tasks);
        (blocks, size)
    }

    fn compute(&self, blocks: &[(usize, usize)], take: &mut Take<'_>) {
        let mut machine = Machine::new(self.code);
        for &(block, len) in blocks {
            machine.run(self.batch, (block, len), self.sources);
            take(block, &machine.outputs(len));
        }
    }

    /// Calls `take` for each block in turn, on this thread.
    pub(super) fn for_each(&self, take: &mut Take<'_>) {
        let ((blocks, size), outputs) = (self.tasks(), self.code.outputs.len());
        if outputs == 0 {
            return;
        }
        let gains = size < blocks.len() && self.code.cost >= SHARED_COST * outputs as f64;
        if !(gains && self.workers.are_several()) {
            return self.compute(&blocks, take);
        }
        for wave in blocks.chunks(WAVE * size) {
            let parts = self.workers.map(wave.chunks(size).collect(), |blocks| {
                let mut part =
                    Vec::with_capacity(outputs * blocks.iter().map(|b| b.1).sum::<usize>());
                self.compute(blocks, &mut |_, results| {
                    results
                        .iter()
                        .for_each(|result| part.extend_from_slice(result));
                });
                part
            });
            for (blocks, part) in wave.chunks(size).zip(&parts) {
                let mut rest = &part[..];
                for &(block, len) in blocks {
                    let (own, later) = rest.split_at(outputs * len);
                    take(block, &own.chunks(len).collect::<Vec<_>>());
                    rest = later;
                }
            }
        }
    }

    /// Lets each task add its blocks' outputs to a copy of `zero`, and returns those in order.
    pub(super) fn fold<T: Clone + Send + Sync>(
        &self,
        zero: &T,
        add: impl Fn(&mut T, &[&[f64]]) + Sync,
    ) -> Vec<T> {
        let (blocks, size) = self.tasks();
        self.workers.map(blocks.chunks(size).collect(), |blocks| {
            let mut sum = zero.clone();
            self.compute(blocks, &mut |_, outputs| add(&mut sum, outputs));
            sum
        })
    }
}
