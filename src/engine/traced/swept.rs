//! Replays any recording, by sweeps over all its nodes.

use super::carried::Drift;
use super::cone::Cone;
use super::hessian::HessianPlan;
use super::program::Program;
use super::projection::{Context, Projection, project_gradient};
use super::replay::Replay;
use super::structure;
use super::sweep::Sweep;
use crate::Error;
use crate::limits;
use crate::linalg::Pattern;
use crate::oracle::Costs;
use crate::subspace::{Basis, Model, Move};
use crate::workers::Workers;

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

pub(super) struct Swept {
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
    drift: Drift,
    /// Whether the last trial's values were found incrementally.
    trial_drifts: bool,
    value: f64,
}

impl Swept {
    pub(super) fn new(
        program: Program,
        x: &[f64],
        workers: Workers,
        inherited: Option<Pattern>,
    ) -> Self {
        let mut swept = Self {
            workers,
            x: x.to_vec(),
            sweep: Sweep::new(&program),
            program,
            stage: Stage::Trial,
            projection: Projection::default(),
            plan: HessianPlan::new(inherited),
            cone: None,
            in_cone: false,
            layer: Vec::new(),
            tried: None,
            drift: Drift::default(),
            trial_drifts: false,
            value: f64::NAN,
        };
        swept.sweep_afresh();
        swept
    }

    fn sweep_afresh(&mut self) {
        self.sweep.values[..self.x.len()].copy_from_slice(&self.x);
        self.sweep
            .forward(&self.program, &self.program.groups, &self.workers);
        self.value = self.program.output.read(&self.sweep.values);
        (self.stage, self.drift) = (Stage::Slopes, Drift::default());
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
        let change = self.projection.carried.try_step(along);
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

impl Replay for Swept {
    fn refresh(&mut self) -> f64 {
        self.projection.forget();
        if self.drift.is_present() {
            self.sweep_afresh();
        }
        self.value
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
        if !self.projection.carried.images().is_empty() {
            self.sweep.values[self.program.linear_slots()].clone_into(&mut self.layer);
        }
        Ok(Model {
            gradient: project_gradient(&self.sweep.weights[..self.x.len()], basis),
            hessian,
        })
    }

    fn trial(&mut self, to: Move<'_>) -> Option<f64> {
        match to {
            Move::Entries { indices, .. } => indices.clone_into(self.tried.get_or_insert_default()),
            Move::Point { .. } => self.tried = None,
        }
        self.sweep_trial(to)
    }

    fn tried_point(&self) -> &[f64] {
        &self.sweep.values[..self.x.len()]
    }

    fn accept(&mut self) -> f64 {
        let point = &self.sweep.values[..self.x.len()];
        match &self.tried {
            Some(indices) => indices.iter().for_each(|&i| self.x[i] = point[i]),
            None => self.x.copy_from_slice(point),
        }
        self.stage = if self.stage == Stage::ConeTrial {
            Stage::Values
        } else {
            Stage::Slopes
        };
        let value = self.program.output.read(&self.sweep.values);
        let before = std::mem::replace(&mut self.value, value);
        if self.drift.note(self.trial_drifts, before, value) {
            self.sweep_afresh();
        }
        self.value
    }

    fn gradient(&mut self) -> Vec<f64> {
        self.differentiate();
        self.sweep.weights[..self.x.len()].to_vec()
    }

    fn diagonal(&mut self) -> Vec<f64> {
        self.differentiate();
        structure::diagonal(&self.program, &self.sweep)
    }

    fn product(&mut self, v: &[f64]) -> Vec<f64> {
        self.differentiate();
        let at = Context {
            program: &self.program,
            sweep: &self.sweep,
            workers: &self.workers,
        };
        self.projection.product(at, v)
    }

    fn curvature_floor(&mut self) -> Option<Vec<f64>> {
        self.differentiate();
        structure::curvature_floor(&self.program, &self.sweep)
    }

    fn underflows(&mut self) -> Vec<f64> {
        self.differentiate();
        structure::underflows(&self.program, &self.sweep)
    }

    fn costs(&mut self, patience: f64) -> Costs {
        self.plan.costs(&self.program, patience)
    }

    fn dropped_curvature(&self) -> bool {
        self.sweep.dropped_curvature
    }

    fn bequeath(&mut self) -> Option<Pattern> {
        self.plan.bequeath()
    }
}
