//! Replays a recording that is a sum of many like terms, a block of terms at a time.
//!
//! Most objectives are such sums. Terms with the same operations share a template, which
//! is differentiated once. Its code then runs on blocks that stay in the first cache, and
//! nothing is stored for a node.
//!
//! Find: `split`, `template`, `reader`, `batch`, `layer`. Differentiate: `derive`, `formula`, `code`.
//! Run: `machine`, `pass`. Sum: `terms` for f and g, `subspace`, `hessian` and `outer` for H.

mod batch;
mod code;
mod derive;
mod formula;
mod hessian;
mod layer;
mod machine;
mod outer;
mod pass;
mod places;
mod reader;
mod split;
mod subspace;
mod template;
mod terms;
mod total;

use super::carried::{Carried, Drift};
use super::projection::project_gradient;
use super::replay::Replay;
use super::tape::{Operand, Tape};
use crate::Error;
use crate::limits;
use crate::linalg::Pattern;
use crate::oracle::Costs;
use crate::subspace::{Basis, Model, Move, Origin};
use crate::workers::Workers;
use hessian::Plan;
use machine::Sources;
use split::Split;
use terms::{Point, Terms};

pub(super) struct Batched {
    terms: Terms,
    plan: Plan,
    point: Point,
    value: f64,
    /// The gradient at the current point, once it has been asked for.
    gradient: Option<Vec<f64>>,
    trial: Point,
    trial_value: f64,
    /// Whether the last trial's rows were found incrementally.
    trial_drifts: bool,
    carried: Carried,
    drift: Drift,
}

impl Batched {
    /// The batches of a recording, if it has that form.
    pub(super) fn split(tape: &Tape, output: Operand) -> Option<Split> {
        split::split(tape, output)
    }

    pub(super) fn new(
        split: Split,
        tape: Tape,
        x: &[f64],
        workers: Workers,
        inherited: Option<Pattern>,
    ) -> Self {
        let terms = Terms::new(split, tape, workers);
        let mut batched = Self {
            plan: Plan::new(inherited),
            point: terms.point(x),
            value: f64::NAN,
            gradient: None,
            trial: terms.point(x),
            trial_value: f64::NAN,
            trial_drifts: false,
            carried: Carried::default(),
            drift: Drift::default(),
            terms,
        };
        batched.evaluate_afresh();
        batched
    }

    fn evaluate_afresh(&mut self) {
        let Self { terms, point, .. } = self;
        terms
            .layer
            .evaluate(&point.x, &mut point.rows, &terms.workers);
        self.value = terms.value(point);
        (self.gradient, self.drift) = (None, Drift::default());
    }

    fn known_gradient(&mut self) -> &[f64] {
        (self.gradient).get_or_insert_with(|| self.terms.gradient(&self.point))
    }

    fn thin_model(&mut self, basis: &Basis, columns: &[Vec<f64>], origins: &[Origin]) -> Model {
        let terms = &self.terms;
        let image = |column: &[f64]| terms.layer.image(column, &terms.workers);
        self.carried.update(columns, origins, image);
        let pairs = columns.iter().zip(self.carried.images());
        let sources: Vec<Sources<'_>> = pairs.map(|(s, image)| [&s[..], image]).collect();
        Model {
            hessian: terms.project(&self.point, &sources),
            gradient: project_gradient(self.known_gradient(), basis),
        }
    }
}

impl Replay for Batched {
    fn refresh(&mut self) -> f64 {
        self.carried.forget();
        if self.drift.is_present() {
            self.evaluate_afresh();
        }
        self.value
    }

    fn model(&mut self, basis: &Basis) -> Result<Model, Error> {
        let size = self.terms.variables;
        match basis {
            Basis::Full => {
                self.carried.forget();
                self.plan.model(&self.terms, &self.point)
            }
            Basis::Columns { columns, origins } => Ok(self.thin_model(basis, columns, origins)),
            Basis::Coordinates(indices) => {
                limits::check_dense("the sketch", size, indices.len())?;
                let unit = |&k: &usize| (0..size).map(|i| f64::from(i == k)).collect();
                let columns: Vec<Vec<f64>> = indices.iter().map(unit).collect();
                Ok(self.thin_model(basis, &columns, &[]))
            }
        }
    }

    fn trial(&mut self, to: Move<'_>) -> Option<f64> {
        let Self {
            terms,
            point,
            trial,
            ..
        } = self;
        let along = match to {
            Move::Entries { .. } => {
                trial.x.copy_from_slice(&point.x);
                to.for_each(|i, value| trial.x[i] = value);
                None
            }
            Move::Point { x, along } => {
                trial.x[..x.len()].copy_from_slice(x);
                along.filter(|_| terms.layer.len() > 0)
            }
        };
        let change = self.carried.try_step(along);
        self.trial_drifts = change.is_some();
        if let Some(change) = change {
            for (row, (base, change)) in trial.rows.iter_mut().zip(point.rows.iter().zip(change)) {
                *row = base + change;
            }
        } else {
            terms
                .layer
                .evaluate(&trial.x, &mut trial.rows, &terms.workers);
        }
        let value = terms.guards_hold(trial).then(|| terms.value(trial))?;
        self.trial_value = value;
        Some(value)
    }

    fn tried_point(&self) -> &[f64] {
        &self.trial.x[..self.terms.variables]
    }

    fn accept(&mut self) -> f64 {
        std::mem::swap(&mut self.point, &mut self.trial);
        let before = std::mem::replace(&mut self.value, self.trial_value);
        self.gradient = None;
        if self.drift.note(self.trial_drifts, before, self.value) {
            self.evaluate_afresh();
        }
        self.value
    }

    fn gradient(&mut self) -> Vec<f64> {
        self.known_gradient().to_vec()
    }

    fn diagonal(&mut self) -> Vec<f64> {
        self.terms.diagonal(&self.point)
    }

    fn product(&mut self, v: &[f64]) -> Vec<f64> {
        self.terms.product(&self.point, v)
    }

    fn curvature_floor(&mut self) -> Option<Vec<f64>> {
        self.terms.curvature_floor(&self.point)
    }

    fn underflows(&mut self) -> Vec<f64> {
        self.terms.underflows(&self.point)
    }

    fn costs(&mut self, patience: f64) -> Costs {
        self.plan.costs(&self.terms, patience)
    }

    fn dropped_curvature(&self) -> bool {
        !self.terms.has_finite_curves(&self.point)
    }

    fn bequeath(&mut self) -> Option<Pattern> {
        self.plan.bequeath()
    }
}
