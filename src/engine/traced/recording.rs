//! Keeps a recording of f, and its replay, in step with the current point.

use super::sharing::Sharing;
use crate::engine::convexity::{self, ProjectedTerms};
use crate::engine::interface::Objective;
use crate::engine::record::loops::Loops;
use crate::engine::record::tape::{Operand, Tape};
use crate::engine::record::{Arithmetic, Recording, Storage, Tracer, record};
use crate::engine::replay::{BatchPlan, Findings, Replay, Swept};
use crate::error::Error;
use crate::oracle::{Kinks, Structure};
use crate::runtime::memory::Reuse;
use crate::runtime::workers::Workers;

pub(super) struct TracedOracle<'a> {
    pub(super) f: Objective<'a, Tracer>,
    pub(super) workers: Workers,
    pub(super) needs_sweeps: bool,
    pub(super) seeks_structure: bool,
    pub(super) seeks_forms: bool,
    pub(super) seeks_sums: bool,
    pub(super) expects_gradients: bool,
    pub(super) keeps_recording: bool,
    /// `None` until the start, and while the next one is being made.
    pub(super) replay: Option<Box<dyn Replay>>,
    /// The nodes and the terms of its recording as a plain tape.
    pub(super) plain_size: (usize, usize),
    pub(super) sums: Sharing,
    pub(super) structure: Structure,
    pub(super) kinks: Kinks,
    /// The terms that B projects, once they have been asked for.
    pub(super) projected: Option<ProjectedTerms>,
    /// f at the current point, if the recording is local. Like its trials, that comes from a plain call.
    pub(super) local_value: Option<f64>,
    /// The last trial point and f there, if it called f.
    pub(super) called_at: Option<(Vec<f64>, f64)>,
    /// A recording at a trial point, kept in case that is accepted.
    pub(super) recorded: Option<(Vec<f64>, Recording)>,
    /// Whether the last other branch that f took led to a value that is not finite.
    has_left_domain: bool,
    /// It is folded, until that has decided whether f is defined somewhere.
    pub(super) arithmetic: Arithmetic,
    /// Whether the replay has an operation whose domain has an edge.
    pub(super) has_edge: bool,
    /// Whether it is one of loops, and not of a plain tape.
    pub(super) is_rolled: bool,
    /// The outcomes of joined branches at which f has agreed with the replay. `None` once it has not,
    /// and in a run that may be resumed: the order of joined terms depends on where they were recorded.
    confirmed_branches: Option<Vec<u64>>,
    pub(super) calls: usize,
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
pub(super) fn idle() -> Box<dyn Replay> {
    Box::new(Swept::new(
        Tape::IDLE,
        Operand::default(),
        &[],
        Workers::new(1),
        None,
    ))
}

impl<'a> TracedOracle<'a> {
    pub(super) fn new(f: Objective<'a, Tracer>, workers: Workers) -> Self {
        Self {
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
        }
    }

    pub(super) fn replay(&mut self) -> &mut dyn Replay {
        &mut **self.replay.get_or_insert_with(idle)
    }

    /// Compiles a recording of `x`, and returns f. Its guards are not checked here:
    /// f has just confirmed them, and a replay rounds differently.
    pub(super) fn adopt(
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

    pub(super) fn start_afresh(&mut self, x: &[f64]) -> Result<f64, Error> {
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
    pub(super) fn record_here(&mut self) -> Result<Recording, Error> {
        let here = self.replay().point().to_vec();
        self.calls += 1;
        record(&self.f, &here, self.arithmetic, Storage::Plain)
    }

    pub(super) fn reconsider_sums(&mut self, variables: usize) {
        self.sums = if self.seeks_sums {
            Sharing::new(variables, self.plain_size)
        } else {
            Sharing::default()
        };
    }

    pub(super) fn value(&mut self) -> f64 {
        let replayed = self.replay().refresh();
        self.local_value.unwrap_or(replayed)
    }

    pub(super) fn record(&mut self, x: &[f64]) -> Result<Recording, Error> {
        self.calls += 1;
        record(&self.f, x, self.arithmetic, Storage::Rolled)
    }

    /// Whether f has the replay's `value` at the last trial point, if branches have new outcomes there.
    pub(super) fn confirm_branches(&mut self, value: f64) -> bool {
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
    pub(super) fn call_at(&mut self, x: &[f64]) -> Result<f64, Error> {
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
