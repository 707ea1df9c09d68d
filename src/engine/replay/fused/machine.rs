//! Runs a code on strips of instances, and holds the sums over them.

use std::cell::Cell;
use std::ops::Range;

use pulp::{Simd, WithSimd};

use super::accumulator::{Accumulator, LANES, RUNNING, Strip, add_up};
use super::code::Code;
use super::compensated::CompensatedSum;
use super::formula::Input;
use super::instruction::{Shared, Space, Target};
use super::interpreter::Memory;
use super::streams::Streams;
use super::transfer::StripIndices;
use crate::engine::strips::IndexTable;
use crate::linalg::width::with_simd;
use crate::runtime::memory::{self, Buffer};

/// A thread keeps the memory of a machine between passes, unless that has grown past so many strips.
const MOST_KEPT: usize = 2048;

/// A number for each variable, and one for each row of the linear layer.
pub(crate) type Sources<'a> = [&'a [f64]; 2];

/// Where the instances' entries lie in a matrix.
pub(crate) struct Places {
    /// A column for each scatter.
    pub(crate) own: IndexTable,
    /// One for each reduction.
    pub(crate) shared: Buffer<u32>,
}

/// What a pass adds to.
pub(crate) struct Sinks<'a> {
    /// By [`Space`].
    pub(crate) vectors: [&'a mut [f64]; 3],
    pub(crate) places: &'a Places,
}

impl Sinks<'_> {
    /// For a code that has no targets.
    pub(crate) fn none() -> Self {
        Self::of(&mut [], &mut [])
    }
}

impl<'a> Sinks<'a> {
    /// For a code with no entries of a matrix.
    pub(crate) fn of(variables: &'a mut [f64], rows: &'a mut [f64]) -> Self {
        static NO_PLACES: Places = Places {
            own: IndexTable::new(0),
            shared: memory::empty(),
        };
        Self {
            vectors: [variables, rows, &mut []],
            places: &NO_PLACES,
        }
    }
}

struct MachineState {
    memory: Memory,
    /// For each strip of the last run, the registers that are [handed on](Code::handed_on): all if it
    /// has deferred its scatters, and else the kept ones.
    saved: Vec<Strip>,
    saved_each: usize,
}

thread_local! {
    static SPARE: Cell<Option<Box<MachineState>>> = const { Cell::new(None) };
}

/// A code at one point, with the sums over the strips that it has run on.
pub(crate) struct Machine<'a> {
    code: &'a Code,
    streams: &'a Streams,
    /// The point and then any directions, with the variables as [`Streams::addresses`] has them.
    sources: &'a [Sources<'a>],
    state: Box<MachineState>,
    instances: usize,
}

impl<'a> Machine<'a> {
    pub(super) fn new(code: &'a Code, streams: &'a Streams, sources: &'a [Sources<'a>]) -> Self {
        let spare = SPARE.try_with(Cell::take).ok().flatten();
        let mut state = spare.unwrap_or_else(|| {
            Box::new(MachineState {
                memory: Memory::EMPTY,
                saved: Vec::new(),
                saved_each: 0,
            })
        });
        let (memory, vectors) = (&mut state.memory, sources.as_flattened());
        let read =
            |input: Input| vectors[input.vector()][streams.addresses().only(input.column.into())];
        (code.prologue).evaluate(&streams.constants, read, &mut memory.scalars);
        if memory.registers.len() < code.registers {
            (memory.registers).resize(code.registers, Strip([0.0; LANES]));
        }
        memory.reductions.clear();
        (memory.reductions).resize(code.reductions.len(), [0.0; RUNNING]);
        memory.total = Default::default();
        Self {
            code,
            streams,
            sources,
            state,
            instances: 0,
        }
    }

    /// Runs the code on some strips. Without `sinks`, their scatters are deferred.
    pub(super) fn run(&mut self, strips: Range<usize>, sinks: Option<&mut Sinks<'_>>) {
        self.instances += (strips.len() - 1) * LANES + self.streams.strip_len(strips.end - 1);
        self.state.saved.clear();
        self.state.saved_each = match sinks {
            Some(_) => self.code.kept.len(),
            None => self.code.handed_on().count(),
        };
        if self.code.cost > 0.0 {
            with_simd(Interpretation {
                machine: self,
                strips,
                sinks,
            });
        }
    }

    /// Makes the scatters that the last run, on these `strips`, has deferred.
    pub(super) fn scatter_deferred(&mut self, strips: Range<usize>, sinks: &mut Sinks<'_>) {
        with_simd(DeferredScatters {
            machine: self,
            strips,
            sinks,
        });
    }

    /// The outputs that the last run has kept for its k-th strip.
    pub(super) fn kept(&self, k: usize) -> &[Strip] {
        &self.state.saved[k * self.state.saved_each..][..self.code.kept.len()]
    }

    /// Adds the reductions to their targets, and returns the total.
    pub(super) fn finish(self, sinks: &mut Sinks<'_>) -> CompensatedSum {
        let (code, mut state, inputs) = (self.code, self.state, self.streams.addresses());
        let mut add = |Target { space, column }, sum: f64| {
            let index = match space {
                Space::Matrix => sinks.places.shared[column as usize] as usize,
                _ => inputs.only(column as usize),
            };
            sinks.vectors[space as usize][index] += sum;
        };
        for (&(target, factor), sums) in code.reductions.iter().zip(&state.memory.reductions) {
            add(target, factor * add_up(sums));
        }
        let mut total = CompensatedSum::default();
        if code.has_total {
            total = CompensatedSum::of_lanes(&state.memory.total);
        }
        for &(Shared(k), target, factor) in &code.uniform_sums {
            let sum = self.instances as f64 * (factor * state.memory.scalars[k as usize]);
            match target {
                Some(target) => add(target, sum),
                None => total = total.plus(sum),
            }
        }
        if state.memory.registers.capacity() + state.saved.capacity() > MOST_KEPT
            && !memory::keeps_all()
        {
            (state.memory, state.saved) = (Memory::EMPTY, Vec::new());
        }
        let _ = SPARE.try_with(|spare| spare.set(Some(state)));
        total
    }
}

/// Implements [`WithSimd`] by the method `run::<S, N>`, for the N vectors that make a strip.
macro_rules! by_width {
    ($name:ident) => {
        impl WithSimd for $name<'_, '_, '_> {
            type Output = ();

            #[inline(always)]
            fn with_simd<S: Simd>(self, simd: S) {
                if const { size_of::<S::f64s>() == 64 } {
                    self.run::<S, { LANES / 8 }>(simd);
                } else if const { size_of::<S::f64s>() == 32 } {
                    self.run::<S, { LANES / 4 }>(simd);
                } else if const { size_of::<S::f64s>() == 16 } {
                    self.run::<S, { LANES / 2 }>(simd);
                } else {
                    self.run::<pulp::Scalar, LANES>(pulp::Scalar);
                }
            }
        }
    };
}

by_width!(Interpretation);
by_width!(DeferredScatters);

/// Makes the scatters of one strip.
#[inline(always)]
fn scatter<S: Simd, const N: usize>(
    simd: S,
    (code, streams, strip): (&Code, &Streams, usize),
    registers: &mut [Strip],
    sinks: &mut Sinks<'_>,
) {
    let len = streams.strip_len(strip);
    for (space, (scatters, sums)) in code.scatters.iter().zip(&mut sinks.vectors).enumerate() {
        if scatters.is_empty() {
            continue;
        }
        for scatter in scatters.iter().take_while(|_| len < LANES) {
            let lanes = &mut registers[scatter.from.0 as usize].0;
            Accumulator::<S, N>::load(simd, lanes)
                .ending_at(len)
                .store(lanes);
        }
        let is_matrix = space == Space::Matrix as usize;
        let table = if is_matrix {
            &sinks.places.own
        } else {
            streams.addresses()
        };
        StripIndices::new(table, strip).scatter::<S, N>(simd, (scatters, registers), sums);
    }
}

struct DeferredScatters<'r, 'm, 's> {
    machine: &'r mut Machine<'m>,
    strips: Range<usize>,
    sinks: &'r mut Sinks<'s>,
}

impl DeferredScatters<'_, '_, '_> {
    #[inline(always)]
    fn run<S: Simd, const N: usize>(self, simd: S) {
        let (code, streams) = (self.machine.code, self.machine.streams);
        let MachineState { memory, saved, .. } = &mut *self.machine.state;
        let mut saved = saved.iter();
        for strip in self.strips {
            for (register, values) in code.handed_on().zip(&mut saved) {
                memory.registers[register.0 as usize] = *values;
            }
            scatter::<S, N>(
                simd,
                (code, streams, strip),
                &mut memory.registers,
                self.sinks,
            );
        }
    }
}

struct Interpretation<'r, 'm, 's> {
    machine: &'r mut Machine<'m>,
    strips: Range<usize>,
    sinks: Option<&'r mut Sinks<'s>>,
}

impl Interpretation<'_, '_, '_> {
    #[inline(always)]
    fn run<S: Simd, const N: usize>(mut self, simd: S) {
        let (code, streams) = (self.machine.code, self.machine.streams);
        let (vectors, parameters) = (self.machine.sources.as_flattened(), &streams.parameters);
        let MachineState {
            memory,
            saved,
            saved_each,
        } = &mut *self.machine.state;
        let stored = parameters.pool.strips();
        for strip in self.strips {
            let (indices, mut first) = (StripIndices::new(streams.addresses(), strip), 0);
            for (gathers, values) in code.gathers.iter().zip(vectors) {
                indices.gather::<S, N>(simd, (gathers, &mut memory.registers[first..]), values);
                first += gathers.len();
            }
            let places = &parameters.places[strip * parameters.count..][..parameters.count];
            let own = ((places, stored), streams.strip_len(strip));
            memory.interpret::<S, N>(simd, &code.instructions, own);
            if *saved_each > 0 {
                let handed_on = code.handed_on().take(*saved_each);
                saved.extend(handed_on.map(|register| memory.registers[register.0 as usize]));
            }
            if let Some(sinks) = &mut self.sinks {
                scatter::<S, N>(simd, (code, streams, strip), &mut memory.registers, sinks);
            }
        }
    }
}
