//! The engine that records f, and keeps a replay in step with the current point.

use super::convexity::{self, ProjectedTerms};
use super::interface::{Engine, Objective, Sealed};
use super::record::loops::Loops;
use super::record::tape::{Operand, Tape};
use super::record::{Arithmetic, Recording, Storage, Tracer, record};
use super::replay::{BatchPlan, Findings, Replay, SharedHessian, ShortProgram, Swept};
use super::sharing::{SharedState, Sharing};
use crate::error::{Abort, Error};
use crate::oracle::{Basis, Kinks, Matrix, Model, Move, Oracle, QuickGradient, Structure};
use crate::runtime::cost::{Costs, MultiplyAdds, ThinIterations};
use crate::runtime::memory::Reuse;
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
        Box::new(TracedOracle {
            f,
            confirmed_branches: (!workers.is_resumable).then(Vec::new),
            workers,
            needs_sweeps: false,
            seeks_structure: true,
            seeks_forms: true,
            expects_gradients: false,
            keeps_recording: false,
            seeks_sums: true,
            replay: None,
            plain_size: (0, 0),
            sums: Sharing::default(),
            structure: Structure::Unknown,
            kinks: Kinks::None,
            projected: None,
            local_value: None,
            called_at: None,
            recorded: None,
            has_left_domain: false,
            arithmetic: Arithmetic::Folded,
            has_edge: false,
            is_rolled: false,
            calls: 0,
            _reuse: Reuse::begin(),
        })
    }
}

struct TracedOracle<'a> {
    f: Objective<'a, Tracer>,
    workers: Workers,
    needs_sweeps: bool,
    seeks_structure: bool,
    seeks_forms: bool,
    seeks_sums: bool,
    expects_gradients: bool,
    keeps_recording: bool,
    /// `None` until the start, and while the next one is being made.
    replay: Option<Box<dyn Replay>>,
    /// The nodes and the terms of its recording as a plain tape.
    plain_size: (usize, usize),
    sums: Sharing,
    structure: Structure,
    kinks: Kinks,
    /// The terms that B projects, once they have been asked for.
    projected: Option<ProjectedTerms>,
    /// f at the current point, if the recording is local. Like its trials, that comes from a plain call.
    local_value: Option<f64>,
    /// The last trial point and f there, if it called f.
    called_at: Option<(Vec<f64>, f64)>,
    /// A recording at a trial point, kept in case that is accepted.
    recorded: Option<(Vec<f64>, Recording)>,
    /// Whether the last other branch that f took led to a value that is not finite.
    has_left_domain: bool,
    /// It is folded, until that has decided whether f is defined somewhere.
    arithmetic: Arithmetic,
    /// Whether the replay has an operation whose domain has an edge.
    has_edge: bool,
    /// Whether it is one of loops, and not of a plain tape.
    is_rolled: bool,
    /// The outcomes of joined branches at which f has agreed with the replay. `None` once it has not,
    /// and in a run that may be resumed: the order of joined terms depends on where they were recorded.
    confirmed_branches: Option<Vec<u64>>,
    calls: usize,
    /// Last, so that it outlives the buffers.
    _reuse: Reuse,
}

/// Up to so many nodes are unrolled, to see whether products of different terms make up a quadratic form.
const MOST_SEARCHED: usize = 1 << 18;

/// f rounds its sum at every term, and the replay does not. This covers their relative difference at 1e7 terms.
const AGREEMENT: f64 = 1e-11;

/// The sets of outcomes that are remembered. A sampler meets new ones without end.
const MOST_CONFIRMED: usize = 256;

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
    fn replay(&mut self) -> &mut dyn Replay {
        &mut **self.replay.get_or_insert_with(idle)
    }

    /// Compiles a recording of `x`, and returns f. Its guards are not checked here:
    /// f has just confirmed them, and a replay rounds differently.
    fn adopt(
        &mut self,
        mut recording: Recording,
        x: &[f64],
        called: Option<f64>,
    ) -> Result<f64, Error> {
        (self.projected, self.recorded) = (None, None);
        let previous = self.replay.take().and_then(|mut last| last.take_pattern());
        let (is_local, workers) = (recording.tape.is_local, self.workers.clone());
        self.local_value = is_local.then(|| called.unwrap_or_else(|| self.f.on_constants(x)));
        self.has_edge = recording.tape.has_edge;
        (self.structure, self.kinks) = (Structure::Unknown, Kinks::General);
        self.plain_size = recording.plain_size();
        self.reconsider_sums(x.len());
        let plan = self.plan_batches(&mut recording)?;
        self.is_rolled = plan.is_some();
        if plan.is_none() {
            recording.unroll()?;
        }
        let Recording {
            loops,
            mut tape,
            output,
            ..
        } = recording;
        if let (Some(plan), Some(loops)) = (plan, loops) {
            drop(tape);
            self.replay = Some(plan.replay(loops, x, workers, previous));
        } else {
            if self.seeks_structure {
                (self.structure, _, self.kinks) =
                    convexity::analyse(&mut tape, output, self.seeks_forms);
            }
            self.replay = Some(Box::new(Swept::new(tape, output, x, workers, previous)));
        }
        // A convex Taylor polynomial says nothing of the function that it stands for.
        if is_local && self.structure == Structure::Convex {
            self.structure = Structure::Residuals;
        }
        Ok(self.value())
    }

    fn start_afresh(&mut self, x: &[f64]) -> Result<f64, Error> {
        let recording = self.record(x)?;
        let is_defined = recording.value.is_finite();
        let value = self.adopt(recording, x, None)?;
        if is_defined && !value.is_finite() && self.arithmetic == Arithmetic::Folded {
            self.arithmetic = Arithmetic::Literal;
            return self.start_afresh(x);
        }
        Ok(value)
    }

    /// The analysed batches of a recording, unless it is better replayed as a plain tape.
    fn plan_batches(&mut self, recording: &mut Recording) -> Result<Option<BatchPlan>, Error> {
        let (output, seeks_forms) = (
            recording.output,
            self.seeks_forms && !recording.tape.is_local,
        );
        let is_wanted = |loops: &&mut Loops| !(self.needs_sweeps && loops.fit_a_plain_tape());
        let Some(loops) = recording.loops.as_mut().filter(is_wanted) else {
            return Ok(None);
        };
        let Some(mut plan) = BatchPlan::new(loops, output) else {
            return Ok(None);
        };
        if let Some(confirmed) = &mut self.confirmed_branches {
            confirmed.clear();
            plan.join_branches(loops);
        }
        if self.seeks_structure {
            let Findings {
                structure,
                kinks,
                may_hide_form,
            } = plan.analyse(loops, seeks_forms);
            (self.structure, self.kinks) = (structure, kinks);
            if may_hide_form && loops.unrolled_size().0 <= MOST_SEARCHED {
                recording.unroll()?;
                if convexity::analyse(&mut recording.tape, output, true).0 < structure {
                    return Ok(None);
                }
            }
        }
        Ok(Some(plan))
    }

    /// f at the current point as a plain tape. Few runs need one, so the replay has not kept it.
    fn record_here(&mut self) -> Result<Recording, Error> {
        let here = self.replay().point().to_vec();
        self.calls += 1;
        record(&self.f, &here, self.arithmetic, Storage::Plain)
    }

    fn reconsider_sums(&mut self, variables: usize) {
        self.sums = if self.seeks_sums {
            Sharing::new(variables, self.plain_size)
        } else {
            Sharing::default()
        };
    }

    /// The Hessian with shared sums, if that is the cheaper and the `budget` calls for its analysis.
    fn shared_hessian(
        &mut self,
        budget: MultiplyAdds,
    ) -> Result<Option<&mut SharedHessian>, Error> {
        let replay = &**self.replay.get_or_insert_with(idle);
        if !self.sums.is_due(replay, budget) {
            return Ok(None);
        } else if let SharedState::Promising(limit) = self.sums.state {
            let Recording {
                mut tape, output, ..
            } = self.record_here()?;
            if matches!(self.structure, Structure::Residuals | Structure::Elements) {
                convexity::analyse(&mut tape, output, self.seeks_forms);
            }
            self.sums.state = SharedHessian::new(tape, output, limit)
                .map_or(SharedState::MultipliedOut, |own| {
                    SharedState::Shared(Box::new(own))
                });
        }
        Ok(match &mut self.sums.state {
            SharedState::Shared(hessian) => Some(hessian),
            _ => None,
        })
    }

    /// The model from the replay, or in the full space from the Hessian with shared sums.
    fn any_model(&mut self, basis: &Basis, matrix: Matrix) -> Result<Model, Error> {
        if !matches!(basis, Basis::Full) || self.shared_hessian(f64::INFINITY)?.is_none() {
            return self.replay().model(basis, matrix);
        }
        let (x, workers) = (self.replay().point().to_vec(), self.workers.clone());
        let move_there = |own: &mut Self| -> Result<_, Error> {
            Ok(own
                .shared_hessian(f64::INFINITY)?
                .map(|hessian| hessian.move_to(&x, &workers)))
        };
        // A plain tape has one side of each branch, where the replay may have joined both.
        if move_there(self)? == Some(false) && self.replay().tried_branches().is_some() {
            self.reconsider_sums(x.len());
            move_there(self)?;
        }
        self.replay().forget_basis();
        // A convex f has no labels on that tape, and needs none.
        let own = if self.structure == Structure::Convex {
            Matrix::Hessian
        } else {
            matrix
        };
        match self.shared_hessian(f64::INFINITY)? {
            Some(hessian) => Ok(hessian.model(own, &workers)),
            None => self.replay().model(basis, matrix),
        }
    }

    fn value(&mut self) -> f64 {
        let replayed = self.replay().refresh();
        self.local_value.unwrap_or(replayed)
    }

    fn record(&mut self, x: &[f64]) -> Result<Recording, Error> {
        self.calls += 1;
        record(&self.f, x, self.arithmetic, Storage::Rolled)
    }

    /// Whether f has the replay's `value` at the last trial point, if branches have new outcomes there.
    fn confirm_branches(&mut self, value: f64) -> bool {
        let Some(outcomes) = self.replay().tried_branches() else {
            return true;
        };
        let Some(confirmed) = &mut self.confirmed_branches else {
            return false;
        };
        if !confirmed.contains(&outcomes) {
            let called = self
                .f
                .on_constants(self.replay.get_or_insert_with(idle).tried_point());
            self.calls += 1;
            if !(called.is_finite() && value.is_finite()) {
                return false;
            } else if (called - value).abs() > AGREEMENT * called.abs() {
                self.confirmed_branches = None;
                return false;
            }
            if confirmed.len() == MOST_CONFIRMED {
                confirmed.remove(0);
            }
            confirmed.push(outcomes);
        }
        true
    }

    /// f at a trial point where the recording does not hold.
    fn call_at(&mut self, x: &[f64]) -> Result<f64, Error> {
        if let Some((_, recording)) = self.recorded.as_ref().filter(|(at, _)| *at == x) {
            return Ok(recording.value);
        } else if self.has_left_domain || self.local_value.is_some() {
            // On constants f writes nothing, and takes no derivatives of its matrices.
            self.calls += 1;
            let value = self.f.on_constants(x);
            if self.local_value.is_some() || !value.is_finite() {
                return Ok(value);
            }
        }
        self.recorded = None;
        let recording = self.record(x)?;
        self.has_left_domain = !recording.value.is_finite();
        Ok(self.recorded.insert((x.to_vec(), recording)).1.value)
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
