//! The public engine, and its answers to the solver.

use super::recording::{TracedOracle, idle};
use super::sharing::SharedState;
use crate::engine::convexity::{self, ProjectedTerms};
use crate::engine::interface::{Engine, Objective, Sealed};
use crate::engine::record::{Arithmetic, Recording, Tracer};
use crate::engine::replay::ShortProgram;
use crate::error::{Abort, Error};
use crate::oracle::{Basis, Kinks, Matrix, Model, Move, Oracle, QuickGradient, Structure};
use crate::runtime::cost::{Costs, ThinIterations};
use crate::runtime::workers::Workers;

/// The default engine: it records f once, compiles the recording, and gets all
/// derivatives from vectorised passes over it.
///
/// f may branch on its arguments: it is recorded again wherever a branch would go another way. A loop is
/// stored once, with the numbers that differ between its iterations. f must not compute on other threads, and
/// one recording may take at most 2 GiB; [`Direct`](crate::Direct) has neither limit.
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
        Box::new(TracedOracle::new(f, workers))
    }
}

impl Oracle for TracedOracle<'_> {
    fn use_sweeps(&mut self) {
        self.needs_sweeps = true;
    }

    fn forgo_semidefinite(&mut self) {
        self.seeks_forms = false;
    }

    fn forgo_shared_sums(&mut self) {
        self.seeks_sums = false;
    }

    fn forgo_structure(&mut self) {
        self.seeks_structure = false;
    }

    fn keep_recording(&mut self) {
        self.keeps_recording = true;
    }

    fn start(&mut self, x: &[f64]) -> Result<f64, Error> {
        if self.keeps_recording
            && std::mem::replace(&mut self.arithmetic, Arithmetic::Folded) == Arithmetic::Folded
            && self.local_value.is_none()
            && let Some(replay) = &mut self.replay
            && replay
                .trial(Move::Point { x, along: None })
                .is_some_and(f64::is_finite)
        {
            replay.accept();
            (self.called_at, self.recorded) = (None, None);
            return Ok(self.value());
        }
        self.start_afresh(x)
    }

    fn refresh(&mut self) -> Result<f64, Error> {
        Ok(self.value())
    }

    fn model(&mut self, basis: &Basis) -> Result<Model, Abort> {
        Ok(self.any_model(basis, Matrix::Hessian)?)
    }

    fn semidefinite_model(&mut self, basis: &Basis) -> Result<Option<Model>, Abort> {
        if self.structure == Structure::Elements && self.projected.is_none() {
            let terms = if self.is_rolled {
                self.replay().indefinite_terms()
            } else {
                let Recording {
                    mut tape, output, ..
                } = self.record_here()?;
                let (_, output, _) = convexity::analyse(&mut tape, output, self.seeks_forms);
                Some((tape, output))
            };
            self.projected = terms.and_then(|(tape, output)| ProjectedTerms::new(&tape, output));
            if self.projected.is_none() {
                self.structure = Structure::Unknown;
            }
        }
        if self.structure == Structure::Unknown {
            return Ok(None);
        }
        let Model { gradient, hessian } = self.any_model(basis, Matrix::Semidefinite)?;
        let hessian = match &mut self.projected {
            Some(terms) => {
                let here = self.replay.get_or_insert_with(idle).point();
                terms.add_to(hessian, basis, (here, &self.workers))
            }
            None => Some(hessian),
        };
        Ok(hessian.map(|hessian| Model { gradient, hessian }))
    }

    fn structure(&self) -> Structure {
        self.structure
    }

    fn count_squares(&mut self) -> Result<Option<usize>, Error> {
        if self.structure > Structure::Residuals || self.local_value.is_some() {
            return Ok(None);
        } else if self.is_rolled {
            return Ok(self.replay().count_squares());
        }
        let recording = self.record_here()?;
        Ok(convexity::count_squares(&recording.tape, recording.output))
    }

    fn is_defined(&mut self, x: &[f64]) -> Result<bool, Error> {
        Ok(!self.has_edge || self.f.on_constants(x).is_finite())
    }

    fn kinks(&self) -> &Kinks {
        &self.kinks
    }

    fn expect_gradients(&mut self, expected: bool) {
        self.expects_gradients = expected;
    }

    fn trial(&mut self, to: Move<'_>) -> Result<f64, Error> {
        self.called_at = None;
        let replayed = match (self.local_value, self.expects_gradients) {
            (Some(_), _) => None,
            (None, true) => self.replay().trial_with_gradient(to),
            (None, false) => self.replay().trial(to),
        };
        replayed
            .filter(|&value| self.confirm_branches(value))
            .map_or_else(
                || {
                    let mut x = self.replay().point().to_vec();
                    to.for_each(|i, value| x[i] = value);
                    let value = self.call_at(&x)?;
                    self.called_at = Some((x, value));
                    Ok(value)
                },
                Ok,
            )
    }

    fn trial_at_edge(&mut self, value: f64) -> Result<f64, Error> {
        // Where a guard has failed, the value is that of a call already.
        if !self.has_edge || self.called_at.is_some() {
            return Ok(value);
        }
        let x = self.replay().tried_point().to_vec();
        let called = self.f.on_constants(&x);

        if !called.is_finite() {
            return Ok(called);
        } else if value.is_finite() || self.arithmetic == Arithmetic::Literal {
            return Ok(value);
        }
        self.arithmetic = Arithmetic::Literal;
        let here = self.replay().point().to_vec();
        self.start_afresh(&here)?;
        self.trial(Move::Point { x: &x, along: None })
    }

    fn call(&mut self, x: &[f64]) -> Result<f64, Error> {
        Ok(self.f.on_constants(x))
    }

    fn accept(&mut self) -> Result<f64, Error> {
        let recorded = self.recorded.take();
        let Some((x, value)) = self.called_at.take() else {
            return Ok(self.replay().accept());
        };
        if self.local_value.is_some() {
            // Its memory is free for the next.
            self.replay = None;
        }
        let recording = match recorded.filter(|(at, _)| *at == x) {
            Some((_, recording)) => recording,
            None => self.record(&x)?,
        };
        self.adopt(recording, &x, Some(value))
    }

    fn gradient(&mut self) -> Result<Vec<f64>, Abort> {
        Ok(self.replay().gradient().to_vec())
    }

    fn write_gradient(&mut self, gradient: &mut [f64]) -> Result<(), Abort> {
        gradient.copy_from_slice(self.replay().gradient());
        Ok(())
    }

    fn quick_gradient(&mut self) -> Result<Option<QuickGradient>, Error> {
        if self.local_value.is_some() || !ShortProgram::suits(self.plain_size) {
            return Ok(None);
        }
        let Recording { tape, output, .. } = self.record_here()?;
        let boxed = |mut short: ShortProgram| -> QuickGradient {
            Box::new(move |x, gradient| short.run(x, gradient))
        };
        Ok(ShortProgram::new(tape, output).map(boxed))
    }

    fn diagonal(&mut self) -> Result<Vec<f64>, Abort> {
        Ok(self.replay().diagonal())
    }

    fn product(&mut self, v: &[f64]) -> Result<Vec<f64>, Abort> {
        Ok(self.replay().product(v))
    }

    fn curvature_floor(&mut self) -> Result<Option<Vec<f64>>, Error> {
        Ok(self.replay().curvature_floor())
    }

    fn underflows(&mut self) -> Result<Vec<f64>, Error> {
        Ok(self.replay().underflows())
    }

    fn costs(&mut self, budget: ThinIterations) -> Result<Costs, Error> {
        if matches!(self.sums.state, SharedState::MultipliedOut) {
            return Ok(self.replay().costs(budget));
        }
        // With no budget, nothing is analysed in vain.
        let thin = self.replay().costs(0.0);
        if let Some(hessian) = self.shared_hessian(budget * thin.cheapest())? {
            return Ok(hessian.costs(thin));
        }
        Ok(self.replay().costs(budget))
    }

    fn dropped_curvature(&self) -> bool {
        match &self.sums.state {
            SharedState::Shared(hessian) => hessian.dropped_curvature(),
            _ => (self.replay.as_ref()).is_some_and(|replay| replay.dropped_curvature()),
        }
    }

    fn calls(&self) -> usize {
        self.calls
    }
}
