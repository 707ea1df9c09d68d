//! Keeps a compiled recording in step with the current point.

use super::compile::compile;
use super::cone::Cone;
use super::hessian::HessianPlan;
use super::number::Tracer;
use super::program::Program;
use super::projection::{Context, Projection, project_gradient};
use super::recorder::{Recording, record};
use super::structure;
use super::sweep::Sweep;
use super::tape::{Operand, Tape};
use crate::Error;
use crate::engine::sealed::Objective;
use crate::limits;
use crate::oracle::{Costs, Oracle};
use crate::subspace::{Basis, Model, Move};
use crate::workers::Workers;

/// Incremental updates leave errors relative to the largest f that they started
/// from, so the values are computed afresh once f has fallen by this factor.
const DRIFT_DROP: f64 = 1e-3;

/// What the sweep holds.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// A trial point: values and slopes.
    Trial,
    /// A trial point in the cone: values, which the cone can take back.
    ConeTrial,
    /// The current point: values alone.
    Values,
    /// The current point: values and slopes.
    Slopes,
    /// The current point: all.
    Weights,
}

pub(super) struct TracedOracle<'a> {
    f: Objective<'a, Tracer>,
    workers: Workers,
    x: Vec<f64>,
    program: Program,
    sweep: Sweep,
    stage: Stage,
    projection: Projection,
    plan: HessianPlan,
    cone: Option<Cone>,
    /// Whether the cone is that of the last model's coordinates.
    in_cone: bool,
    /// The linear layer's values at the current point, for trials that skip it.
    layer: Vec<f64>,
    /// The entries that the last trial set, unless it set all.
    tried: Option<Vec<usize>>,
    /// The last trial's recording, if a guard failed there.
    recording: Option<Recording>,
    /// The largest |f| since the values were last computed afresh, if they drift.
    drift: Option<f64>,
    /// Whether the last trial's values were found incrementally.
    trial_drifts: bool,
    value: f64,
    calls: usize,
}

impl<'a> TracedOracle<'a> {
    pub(super) fn new(f: Objective<'a, Tracer>, workers: Workers) -> Self {
        let program = compile(Tape::IDLE, Operand::default());
        Self {
            f,
            workers,
            x: Vec::new(),
            sweep: Sweep::new(&program),
            program,
            stage: Stage::Trial,
            projection: Projection::default(),
            plan: HessianPlan::default(),
            cone: None,
            in_cone: false,
            layer: Vec::new(),
            tried: None,
            recording: None,
            drift: None,
            trial_drifts: false,
            value: f64::NAN,
            calls: 0,
        }
    }

    /// Compiles a recording of the current point. Its guards are not checked here:
    /// f has just confirmed them, and the sweep rounds differently.
    fn adopt(&mut self, recording: Recording) {
        (self.projection, self.cone, self.in_cone) = (Projection::default(), None, false);
        self.plan = std::mem::take(&mut self.plan).successor();
        self.program = compile(recording.tape, recording.output);
        self.sweep = Sweep::new(&self.program);
        self.sweep_afresh();
    }

    fn sweep_afresh(&mut self) {
        self.sweep.values[..self.x.len()].copy_from_slice(&self.x);
        self.sweep
            .forward(&self.program, &self.program.groups, &self.workers);
        self.value = self.program.output.read(&self.sweep.values);
        (self.stage, self.drift) = (Stage::Slopes, None);
    }

    /// Brings the values back to the current point after a trial.
    fn restore(&mut self) {
        match (self.stage, &self.cone) {
            (Stage::ConeTrial, Some(cone)) => {
                cone.undo(&mut self.sweep.values);
                self.stage = Stage::Values;
            }
            (Stage::Trial, _) => self.sweep_afresh(),
            _ => (),
        }
    }

    /// Completes the sweep at the current point.
    fn differentiate(&mut self) {
        self.restore();
        if self.stage == Stage::Values {
            self.sweep_afresh();
        }
        if self.stage == Stage::Slopes {
            self.sweep.backward(&self.program, &self.workers);
            self.stage = Stage::Weights;
        }
    }

    fn cone_model(&mut self, coordinates: &[usize]) -> Option<Model> {
        self.restore();
        let cone = self.cone.get_or_insert_with(|| Cone::new(&self.program));
        self.in_cone = cone.select(&self.program, coordinates);
        self.in_cone
            .then(|| cone.model(&self.program, &self.sweep.values, coordinates))
    }

    /// Puts a trial point into the sweep. Returns f, if the guards hold there.
    fn sweep_trial(&mut self, to: Move<'_>) -> Option<f64> {
        let mut along = None;
        match to {
            Move::Entries { indices, values } if self.in_cone => {
                self.restore();
                (self.stage, self.trial_drifts) = (Stage::ConeTrial, true);
                return self.cone.as_mut()?.apply(
                    &self.program,
                    &mut self.sweep.values,
                    indices,
                    values,
                );
            }
            Move::Entries { .. } => {
                self.sweep.values[..self.x.len()].copy_from_slice(&self.x);
                to.for_each(|i, value| self.sweep.values[i] = value);
            }
            Move::Point { x, along: h } => {
                self.sweep.values[..x.len()].copy_from_slice(x);
                along = h;
            }
        }
        let change = self.projection.try_step(along);
        (self.stage, self.trial_drifts) = (Stage::Trial, change.is_some());
        let groups = if let Some(change) = change {
            let values = &mut self.sweep.values[self.program.linear_slots()];
            for (value, (base, change)) in values.iter_mut().zip(self.layer.iter().zip(change)) {
                *value = base + change;
            }
            self.program.layers().1
        } else {
            &self.program.groups
        };
        self.sweep.forward(&self.program, groups, &self.workers);
        self.sweep.guarded_value(&self.program)
    }
}

impl Oracle for TracedOracle<'_> {
    fn start(&mut self, x: &[f64]) -> Result<f64, Error> {
        self.x = x.to_vec();
        self.calls += 1;
        let recording = record(&self.f, x, 0)?;
        self.adopt(recording);
        Ok(self.value)
    }

    fn refresh(&mut self) -> Result<f64, Error> {
        self.projection.forget();
        if self.drift.is_some() {
            self.sweep_afresh();
        }
        Ok(self.value)
    }

    fn model(&mut self, basis: &Basis) -> Result<Model, Error> {
        let rank = basis.rank(self.x.len());
        self.in_cone = false;
        if let Basis::Coordinates(coordinates) = basis
            && let Some(model) = self.cone_model(coordinates)
        {
            return Ok(model);
        }
        self.differentiate();
        let at = Context {
            program: &self.program,
            sweep: &self.sweep,
            workers: &self.workers,
        };
        let assembled = if let Basis::Full = basis {
            self.plan.assemble(at)
        } else {
            None
        };
        let hessian = if let Some(hessian) = assembled {
            self.projection.forget();
            hessian
        } else {
            limits::check_dense("the Hessian", rank, rank)?;
            self.projection.hessian(at, basis)
        };
        if self.projection.knows_layer() {
            self.sweep.values[self.program.linear_slots()].clone_into(&mut self.layer);
        }
        Ok(Model {
            gradient: project_gradient(&self.sweep.weights[..self.x.len()], basis),
            hessian,
        })
    }

    fn trial(&mut self, to: Move<'_>) -> Result<f64, Error> {
        self.recording = None;
        match to {
            Move::Entries { indices, .. } => indices.clone_into(self.tried.get_or_insert_default()),
            Move::Point { .. } => self.tried = None,
        }
        if let Some(value) = self.sweep_trial(to) {
            return Ok(value);
        }
        self.calls += 1;
        let terms = self.program.sources.len();
        let recording = record(
            &self.f,
            &self.sweep.values[..self.x.len()],
            terms + terms / 8,
        )?;
        Ok(self.recording.insert(recording).value)
    }

    fn accept(&mut self) -> Result<f64, Error> {
        let point = &self.sweep.values[..self.x.len()];
        match &self.tried {
            Some(indices) => indices.iter().for_each(|&i| self.x[i] = point[i]),
            None => self.x.copy_from_slice(point),
        }
        if let Some(recording) = self.recording.take() {
            self.adopt(recording);
            return Ok(self.value);
        }
        self.stage = if self.stage == Stage::ConeTrial {
            Stage::Values
        } else {
            Stage::Slopes
        };
        self.drift = self
            .trial_drifts
            .then(|| self.drift.unwrap_or(0.0).max(self.value.abs()));
        self.value = self.program.output.read(&self.sweep.values);
        if self
            .drift
            .is_some_and(|peak| self.value.abs() < DRIFT_DROP * peak)
        {
            self.sweep_afresh();
        }
        Ok(self.value)
    }

    fn gradient(&mut self) -> Result<Vec<f64>, Error> {
        self.differentiate();
        Ok(self.sweep.weights[..self.x.len()].to_vec())
    }

    fn diagonal(&mut self) -> Result<Vec<f64>, Error> {
        self.differentiate();
        Ok(structure::diagonal(&self.program, &self.sweep))
    }

    fn product(&mut self, v: &[f64]) -> Result<Vec<f64>, Error> {
        self.differentiate();
        let at = Context {
            program: &self.program,
            sweep: &self.sweep,
            workers: &self.workers,
        };
        Ok(self.projection.product(at, v))
    }

    fn curvature_floor(&mut self) -> Result<Option<Vec<f64>>, Error> {
        self.differentiate();
        Ok(structure::curvature_floor(&self.program, &self.sweep))
    }

    fn underflows(&mut self) -> Result<Vec<f64>, Error> {
        self.differentiate();
        Ok(structure::underflows(&self.program, &self.sweep))
    }

    fn costs(&mut self, patience: f64) -> Result<Costs, Error> {
        Ok(self.plan.costs(&self.program, patience))
    }

    fn dropped_curvature(&self) -> bool {
        self.sweep.dropped_curvature
    }

    fn calls(&self) -> usize {
        self.calls
    }
}
