//! Keeps a compiled recording in step with the current point.

use super::batched::Batched;
use super::compile::compile;
use super::number::Tracer;
use super::recorder::{Recording, record};
use super::replay::Replay;
use super::serial::Serial;
use super::swept::Swept;
use super::tape::{Operand, Tape};
use crate::Error;
use crate::engine::sealed::Objective;
use crate::oracle::{Costs, Oracle};
use crate::subspace::{Basis, Model, Move};
use crate::workers::Workers;

pub(super) struct TracedOracle<'a> {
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
    let program = compile(Tape::IDLE, Operand::default());
    Box::new(Swept::new(program, &[], Workers::new(1), None))
}

impl<'a> TracedOracle<'a> {
    pub(super) fn new(f: Objective<'a, Tracer>, workers: Workers) -> Self {
        Self {
            f,
            workers,
            needs_sweeps: false,
            replay: idle(),
            recording: None,
            terms: 0,
            calls: 0,
        }
    }

    /// Compiles a recording of `x`, and returns f. Its guards are not checked here:
    /// f has just confirmed them, and a replay rounds differently.
    fn adopt(&mut self, Recording { tape, output, .. }: Recording, x: &[f64]) -> f64 {
        let inherited = std::mem::replace(&mut self.replay, idle()).bequeath();
        let workers = self.workers.clone();
        self.terms = tape.sources.len();
        let specialised = Some(&tape).filter(|_| !self.needs_sweeps);
        self.replay = if let Some(split) = specialised.and_then(|t| Batched::split(t, output)) {
            Box::new(Batched::new(split, tape, x, workers, inherited))
        } else if let Some(registers) = specialised.and_then(|t| Serial::registers(t, output)) {
            Box::new(Serial::new(registers, tape, output, x))
        } else {
            Box::new(Swept::new(compile(tape, output), x, workers, inherited))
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

    fn costs(&mut self, patience: f64) -> Result<Costs, Error> {
        Ok(self.replay.costs(patience))
    }

    fn dropped_curvature(&self) -> bool {
        self.replay.dropped_curvature()
    }

    fn calls(&self) -> usize {
        self.calls
    }
}
