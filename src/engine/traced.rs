//! The engine that records f, and keeps a replay in step with the current point.

use super::interface::{Engine, Objective, Sealed};
use super::record::tape::{Operand, Tape};
use super::record::{Recording, Tracer, record};
use super::replay::{Batched, Replay, Serial, Swept};
use crate::cost::{Costs, ThinIterations};
use crate::error::Error;
use crate::oracle::Oracle;
use crate::subspace::{Basis, Model, Move};
use crate::workers::Workers;

/// The default engine: it records f once, compiles the recording, and gets all
/// derivatives from vectorised passes over it.
///
/// f may branch on its arguments: it is recorded again wherever a branch would go
/// another way. It must not compute on other threads, and one recording may take at
/// most 2 GiB; [`Direct`](crate::Direct) has neither limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traced;

impl Engine for Traced {
    type Number = Tracer;
}

impl Sealed for Traced {
    fn oracle<'a>(
        self,
        f: Objective<'a, <Self as Engine>::Number>,
        workers: Workers,
    ) -> Box<dyn Oracle + 'a> {
        Box::new(TracedOracle {
            f,
            workers,
            needs_sweeps: false,
            replay: idle(),
            recording: None,
            terms: 0,
            calls: 0,
        })
    }
}

struct TracedOracle<'a> {
    f: Objective<'a, Tracer>,
    workers: Workers,
    needs_sweeps: bool,
    replay: Box<dyn Replay>,
    /// The last trial's recording, if a guard failed there.
    recording: Option<Recording>,
    /// The terms of the last recording's rows.
    terms: usize,
    calls: usize,
}

/// The replay of nothing.
fn idle() -> Box<dyn Replay> {
    Box::new(Swept::new(
        Tape::IDLE,
        Operand::default(),
        &[],
        Workers::new(1),
        None,
    ))
}

impl TracedOracle<'_> {
    /// Compiles a recording of `x`, and returns f. Its guards are not checked here:
    /// f has just confirmed them, and a replay rounds differently.
    fn adopt(&mut self, Recording { tape, output, .. }: Recording, x: &[f64]) -> f64 {
        let previous = std::mem::replace(&mut self.replay, idle()).take_pattern();
        let workers = self.workers.clone();
        self.terms = tape.sources.len();
        let specialised = Some(&tape).filter(|_| !self.needs_sweeps);
        self.replay = if let Some(split) = specialised.and_then(|t| Batched::split(t, output)) {
            Box::new(Batched::new(split, tape, x, workers, previous))
        } else if let Some(registers) = specialised.and_then(|t| Serial::registers(t, output)) {
            Box::new(Serial::new(registers, tape, output, x))
        } else {
            Box::new(Swept::new(tape, output, x, workers, previous))
        };
        self.replay.refresh()
    }
}

impl Oracle for TracedOracle<'_> {
    fn use_sweeps(&mut self) {
        self.needs_sweeps = true;
    }

    fn start(&mut self, x: &[f64]) -> Result<f64, Error> {
        self.calls += 1;
        let recording = record(&self.f, x, 0)?;
        Ok(self.adopt(recording, x))
    }

    fn refresh(&mut self) -> Result<f64, Error> {
        Ok(self.replay.refresh())
    }

    fn model(&mut self, basis: &Basis) -> Result<Model, Error> {
        self.replay.model(basis)
    }

    fn trial(&mut self, to: Move<'_>) -> Result<f64, Error> {
        self.recording = None;
        if let Some(value) = self.replay.trial(to) {
            return Ok(value);
        }
        self.calls += 1;
        // Another branch makes about as many terms, and a few more must not move the buffer.
        let room = self.terms + self.terms / 8;
        let recording = record(&self.f, self.replay.tried_point(), room)?;
        Ok(self.recording.insert(recording).value)
    }

    fn accept(&mut self) -> Result<f64, Error> {
        Ok(match self.recording.take() {
            Some(recording) => {
                let x = self.replay.tried_point().to_vec();
                self.adopt(recording, &x)
            }
            None => self.replay.accept(),
        })
    }

    fn gradient(&mut self) -> Result<Vec<f64>, Error> {
        Ok(self.replay.gradient())
    }

    fn diagonal(&mut self) -> Result<Vec<f64>, Error> {
        Ok(self.replay.diagonal())
    }

    fn product(&mut self, v: &[f64]) -> Result<Vec<f64>, Error> {
        Ok(self.replay.product(v))
    }

    fn curvature_floor(&mut self) -> Result<Option<Vec<f64>>, Error> {
        Ok(self.replay.curvature_floor())
    }

    fn underflows(&mut self) -> Result<Vec<f64>, Error> {
        Ok(self.replay.underflows())
    }

    fn costs(&mut self, budget: ThinIterations) -> Result<Costs, Error> {
        Ok(self.replay.costs(budget))
    }

    fn dropped_curvature(&self) -> bool {
        self.replay.dropped_curvature()
    }

    fn calls(&self) -> usize {
        self.calls
    }
}
