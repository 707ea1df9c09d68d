//! One pass of a code over all instances, on threads where that gains.
//!
//! The strips are cut into tasks by their work alone. A task has reductions of its own, and the tasks'
//! results are added in order. A thread defers its scatters, so those too are made in one order.

use std::ops::Range;

use super::accumulator::Strip;
use super::code::Code;
use super::compensated::CompensatedSum;
use super::machine::{Machine, Sinks, Sources};
use super::streams::{Planes, Streams};
use crate::runtime::cost::MultiplyAdds;
use crate::runtime::memory;
use crate::runtime::workers::Workers;

/// The work that is worth one thread's task.
const TASK_COST: MultiplyAdds = 150_000.0;

/// The tasks whose outputs are held at once, which bounds their memory.
const WAVE: usize = 16;

/// Below this cost for each output, handing it between threads takes longer than computing it.
const SHARED_COST: MultiplyAdds = 2.0;

/// On one thread, kept outputs are taken after so many strips, while they are in the first cache.
const BETWEEN_TAKES: usize = 8;

/// Takes a strip's number and its kept outputs.
type Take<'a> = dyn FnMut(usize, &[Strip]) + 'a;

#[derive(Clone, Copy)]
pub(crate) struct Pass<'a> {
    pub(crate) code: &'a Code,
    pub(crate) streams: &'a Streams,
    /// The point, and then any directions.
    pub(crate) sources: &'a [Sources<'a>],
    /// The cost of an instance by which the tasks are cut. Codes that share it give the same total.
    pub(crate) cost: MultiplyAdds,
    pub(crate) workers: &'a Workers,
}

fn chunks(mut rest: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let chunk = rest.start..rest.end.min(rest.start + size);
        rest.start = chunk.end;
        (!chunk.is_empty()).then_some(chunk)
    })
}

impl Pass<'_> {
    /// Adds to the `sinks`, and calls `take` for each strip in turn, on this thread. Returns the total.
    #[inline]
    pub(crate) fn run(&self, sinks: &mut Sinks<'_>, take: &mut Take<'_>) -> CompensatedSum {
        match &self.streams.planes {
            Some(planes) => self.run_in_planes(planes, sinks, take),
            None => self.run_tasks(sinks, take),
        }
    }

    fn run_in_planes(
        &self,
        planes: &Planes,
        sinks: &mut Sinks<'_>,
        take: &mut Take<'_>,
    ) -> CompensatedSum {
        let mut split = memory::brief((0..(self.sources.len() + 1) * planes.size()).map(|_| 0.0));
        let (sums, copies) = split.split_at_mut(planes.size());
        let copies = self.sources.iter().zip(copies.chunks_mut(planes.size()));
        let sources = memory::brief(copies.map(|(&[variables, rows], copy)| {
            planes.split(variables, copy);
            [&*copy, rows]
        }));
        let [variables, rows, matrix] = &mut sinks.vectors;
        let mut planar = Sinks {
            vectors: [sums, rows, matrix],
            places: sinks.places,
        };
        let sources = &sources[..];
        let total = Pass { sources, ..*self }.run_tasks(&mut planar, take);
        planes.join(sums, variables);
        total
    }

    fn run_tasks(&self, sinks: &mut Sinks<'_>, take: &mut Take<'_>) -> CompensatedSum {
        let (code, strips) = (self.code, self.streams.strips());
        let size = match (self.cost * self.streams.len as f64 / TASK_COST) as usize {
            ..2 => strips,
            several => strips.div_ceil(several.next_multiple_of(2)),
        };
        let mut total = CompensatedSum::default();
        let new_machine = || Machine::new(code, self.streams, self.sources);
        let mut hand_on = |machine: &Machine<'_>, strips: Range<usize>| {
            for (k, strip) in strips.enumerate().take_while(|_| !code.kept.is_empty()) {
                take(strip, machine.kept(k));
            }
        };
        let handed_on = || code.handed_on().count() as f64;
        if size < strips && code.cost >= SHARED_COST * handed_on() && self.workers.are_several() {
            for wave in chunks(0..strips, WAVE * size) {
                let tasks = self.workers.map(chunks(wave, size).collect(), |task| {
                    let mut machine = new_machine();
                    machine.run(task.clone(), None);
                    (machine, task)
                });
                for (mut machine, task) in tasks {
                    machine.scatter_deferred(task.clone(), sinks);
                    hand_on(&machine, task);
                    total = total.merged(machine.finish(sinks));
                }
            }
            return total;
        }
        let stretch = if code.kept.is_empty() {
            size
        } else {
            BETWEEN_TAKES
        };
        for task in chunks(0..strips, size) {
            let mut machine = new_machine();
            for strips in chunks(task, stretch) {
                machine.run(strips.clone(), Some(sinks));
                hand_on(&machine, strips);
            }
            total = total.merged(machine.finish(sinks));
        }
        total
    }
}
