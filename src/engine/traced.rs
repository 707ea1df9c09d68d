//! The engine that records f, and keeps a replay in step with the current point.

use super::convexity::{self, ProjectedTerms};
use super::interface::{Engine, Objective, Sealed};
use super::record::tape::{Operand, Tape};
use super::record::{Arithmetic, Recording, Tracer, record};
use super::replay::{Batched, Replay, Serial, Swept};
use crate::cost::{Costs, ThinIterations};
use crate::error::Error;
use crate::oracle::{Oracle, Structure};
use crate::subspace::{Basis, Matrix, Model, Move};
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
            expects_gradients: false,
            replay: idle(),
            structure: Structure::Unknown,
            projected: None,
            recording: None,
            has_left_domain: false,
            arithmetic: Arithmetic::Folded,
            has_edge: false,
            was_called: false,
            terms: 0,
            calls: 0,
        })
    }
}

struct TracedOracle<'a> {
    f: Objective<'a, Tracer>,
    workers: Workers,
    needs_sweeps: bool,
    expects_gradients: bool,
    replay: Box<dyn Replay>,
    structure: Structure,
    /// The terms that B projects, once they have been asked for.
    projected: Option<ProjectedTerms>,
    /// The last trial's recording, if a guard failed there.
    recording: Option<Recording>,
    /// Whether the last other branch that f took led to a value that is not finite.
    has_left_domain: bool,
    /// It is folded, until that has decided whether f is defined somewhere.
    arithmetic: Arithmetic,
    /// Whether the replay has an operation whose domain has an edge.
    has_edge: bool,
    /// Whether the last trial called f.
    was_called: bool,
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
    fn adopt(&mut self, mut recording: Recording, x: &[f64]) -> f64 {
        let (structure, regrouped) = convexity::analyse(&mut recording);
        let Recording { tape, output, .. } = recording;
        (self.structure, self.projected) = (structure, None);
        let previous = std::mem::replace(&mut self.replay, idle()).take_pattern();
        let workers = self.workers.clone();
        (self.terms, self.has_edge) = (tape.sources.len(), tape.has_edge);
        let specialised = Some(&tape).filter(|_| !self.needs_sweeps);
        self.replay = if let Some(split) = specialised.and_then(|t| Batched::split(t, regrouped)) {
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
        let recording = record(&self.f, x, 0, self.arithmetic)?;
        let is_defined = recording.value.is_finite();
        let value = self.adopt(recording, x);
        if is_defined && !value.is_finite() && self.arithmetic == Arithmetic::Folded {
            self.arithmetic = Arithmetic::Literal;
            return self.start(x);
        }
        Ok(value)
    }

    fn refresh(&mut self) -> Result<f64, Error> {
        Ok(self.replay.refresh())
    }

    fn model(&mut self, basis: &Basis) -> Result<Model, Error> {
        self.replay.model(basis, Matrix::Hessian)
    }

    fn semidefinite_model(&mut self, basis: &Basis) -> Result<Option<Model>, Error> {
        if self.structure == Structure::Elements && self.projected.is_none() {
            // Most runs never get here, so the replay has not kept the tape for it.
            self.calls += 1;
            let mut recording = record(&self.f, self.replay.point(), self.terms, self.arithmetic)?;
            let (_, output) = convexity::analyse(&mut recording);
            self.projected = ProjectedTerms::new(&recording.tape, output);
            if self.projected.is_none() {
                self.structure = Structure::Unknown;
            }
        }
        if self.structure == Structure::Unknown {
            return Ok(None);
        }
        let Model { gradient, hessian } = self.replay.model(basis, Matrix::Semidefinite)?;
        let hessian = match &mut self.projected {
            Some(terms) => terms.add_to(hessian, basis, (self.replay.point(), &self.workers)),
            None => Some(hessian),
        };
        Ok(hessian.map(|hessian| Model { gradient, hessian }))
    }

    fn structure(&self) -> Structure {
        self.structure
    }

    fn expect_gradients(&mut self, expected: bool) {
        self.expects_gradients = expected;
    }

    fn trial(&mut self, to: Move<'_>) -> Result<f64, Error> {
        self.recording = None;
        let replayed = if self.expects_gradients {
            self.replay.trial_with_gradient(to)
        } else {
            self.replay.trial(to)
        };
        self.was_called = replayed.is_none();
        if let Some(value) = replayed {
            return Ok(value);
        }
        if self.has_left_domain {
            // On constants f writes nothing, which finds the edge of its domain at little cost.
            let value = self.f.on_constants(self.replay.tried_point());
            self.calls += 1;
            if !value.is_finite() {
                return Ok(value);
            }
        }
        self.calls += 1;
        // Another branch makes about as many terms, and a few more must not move the buffer.
        let room = self.terms + self.terms / 8;
        let recording = record(&self.f, self.replay.tried_point(), room, self.arithmetic)?;
        self.has_left_domain = !recording.value.is_finite();
        Ok(self.recording.insert(recording).value)
    }

    fn trial_at_edge(&mut self, value: f64) -> Result<f64, Error> {
        // Where a guard has failed, the value is that of a call already.
        if !self.has_edge || self.was_called {
            return Ok(value);
        }
        let x = self.replay.tried_point().to_vec();
        let called = self.f.on_constants(&x);

        if !called.is_finite() {
            return Ok(called);
        } else if value.is_finite() || self.arithmetic == Arithmetic::Literal {
            return Ok(value);
        }
        self.arithmetic = Arithmetic::Literal;
        let here = self.replay.point().to_vec();
        self.start(&here)?;
        self.trial(Move::Point { x: &x, along: None })
    }

    fn call(&mut self, x: &[f64]) -> Result<f64, Error> {
        Ok(self.f.on_constants(x))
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
