//! Replays any recording, by sweeps over all its nodes.
//!
//! | Stage | Files |
//! | --- | --- |
//! | Sort the nodes | `compile`, `program` |
//! | f and g | `sweep`, `nonlinear`, `narrow`, `structure` |
//! | The same alone, for a short program | `short` |
//! | SᵀHS for dense columns | `projection`, `lanes` |
//! | SᵀHS for coordinates | `subgraph`, `uses` |
//! | All of H | `hessian`, `jacobian` |
//! | The same with shared sums as unknowns | `shared` |

mod compile;
mod hessian;
mod jacobian;
mod lanes;
mod narrow;
mod nonlinear;
mod program;
mod projection;
mod shared;
mod short;
mod structure;
mod subgraph;
mod sweep;
mod uses;

use super::hessian::Prospect;
use super::interface::Replay;
use crate::engine::record::tape::{Operand, Tape};
use crate::error::Error;
use crate::linalg::Pattern;
use crate::oracle::{Basis, Matrix, Model, Move};
use crate::runtime::cost::{Costs, ThinIterations};
use crate::runtime::workers::Workers;
use hessian::SweptHessian;
use program::Program;
use projection::Projection;
pub(crate) use shared::SharedHessian;
pub(crate) use short::ShortProgram;
use subgraph::Subgraph;
use sweep::Sweep;

/// What the sweep holds.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// A trial point: values and partials.
    Trial,
    /// A trial point in the subgraph: values, which the subgraph can take back.
    SubgraphTrial,
    /// The current point: values alone.
    Values,
    /// The current point: values and partials.
    Partials,
    /// The current point: all.
    Adjoints,
}

pub(crate) struct Swept {
    workers: Workers,
    x: Vec<f64>,
    program: Program,
    sweep: Sweep,
    stage: Stage,
    projection: Projection,
    hessian: SweptHessian,
    subgraph: Option<Subgraph>,
    /// Whether the subgraph is that of the last model's coordinates.
    in_subgraph: bool,
    /// The linear layer's values at the current point, for trials that skip it.
    layer: Vec<f64>,
    /// The entries that the last trial set, unless it set all.
    tried: Option<Vec<usize>>,
    value: f64,
}

impl Swept {
    pub(crate) fn new(
        tape: Tape,
        output: Operand,
        x: &[f64],
        workers: Workers,
        previous: Option<Pattern>,
    ) -> Self {
        let program = compile::compile(tape, output);
        let mut swept = Self {
            workers,
            x: x.to_vec(),
            sweep: Sweep::new(&program),
            program,
            stage: Stage::Trial,
            projection: Projection::default(),
            hessian: SweptHessian::new(previous),
            subgraph: None,
            in_subgraph: false,
            layer: Vec::new(),
            tried: None,

            value: f64::NAN,
        };
        swept.sweep_afresh();
        swept
    }

    fn sweep_afresh(&mut self) {
        self.sweep.values[..self.x.len()].copy_from_slice(&self.x);
        self.sweep.evaluate_layer(&self.program, &self.workers);
        self.sweep.forward(&self.program, &self.workers);
        self.value = self.program.output.read(&self.sweep.values);
        (self.stage, self.projection.cache.drift) = (Stage::Partials, None);
    }

    /// Brings the values back to the current point after a trial.
    fn restore(&mut self) {
        match (self.stage, &self.subgraph) {
            (Stage::SubgraphTrial, Some(subgraph)) => {
                subgraph.undo(&mut self.sweep.values);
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
        if self.stage == Stage::Partials {
            self.sweep.backward(&self.program, &self.workers);
            self.stage = Stage::Adjoints;
        }
    }

    fn subgraph_model(&mut self, coordinates: &[usize], matrix: Matrix) -> Option<Model> {
        self.restore();
        let subgraph = self
            .subgraph
            .get_or_insert_with(|| Subgraph::new(&self.program));
        self.in_subgraph = subgraph.select(&self.program, coordinates);
        self.in_subgraph
            .then(|| subgraph.model(&self.program, &self.sweep.values, coordinates, matrix))
    }

    /// Puts a trial point into the sweep. Returns f, if the guards hold there.
    fn sweep_trial(&mut self, to: Move<'_>) -> Option<f64> {
        let mut along = None;
        match to {
            Move::Entries { indices, values } if self.in_subgraph => {
                self.restore();
                (self.stage, self.projection.cache.trial_drifts) = (Stage::SubgraphTrial, true);
                return self.subgraph.as_mut()?.apply(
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
        self.stage = Stage::Trial;
        let rows = &mut self.sweep.values[self.program.linear_slots()];
        if !self.projection.cache.try_step(along, &self.layer, rows) {
            self.sweep.evaluate_layer(&self.program, &self.workers);
        }
        self.sweep.forward(&self.program, &self.workers);
        self.sweep.guarded_value(&self.program)
    }
}

impl Replay for Swept {
    fn refresh(&mut self) -> f64 {
        self.projection.forget();
        if self.projection.cache.drift.is_some() {
            self.sweep_afresh();
        }
        self.value
    }

    fn model(&mut self, basis: &Basis, matrix: Matrix) -> Result<Model, Error> {
        let rank = basis.rank(self.x.len());
        self.in_subgraph = false;
        if let Basis::Coordinates(coordinates) = basis
            && let Some(model) = self.subgraph_model(coordinates, matrix)
        {
            return Ok(model);
        }
        self.differentiate();
        if matrix == Matrix::Semidefinite {
            self.sweep.drop_inner_nodes(&self.program);
            self.stage = Stage::Values;
        }
        let at = (&self.program, &self.sweep, &self.workers);
        let assembled = if let Basis::Full = basis {
            self.hessian.assemble(at)
        } else {
            None
        };
        let hessian = if let Some(hessian) = assembled {
            self.projection.forget();
            hessian
        } else {
            self.workers.check_hessian(rank)?;
            self.projection.hessian(at, basis)
        };
        if !self.projection.cache.images.is_empty() {
            self.sweep.values[self.program.linear_slots()].clone_into(&mut self.layer);
        }
        Ok(Model {
            gradient: basis.project(&self.sweep.adjoints[..self.x.len()]),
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

    fn point(&self) -> &[f64] {
        &self.x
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
        self.stage = if self.stage == Stage::SubgraphTrial {
            Stage::Values
        } else {
            Stage::Partials
        };
        let value = self.program.output.read(&self.sweep.values);
        let before = std::mem::replace(&mut self.value, value);
        if self.projection.cache.accept(before, value) {
            self.sweep_afresh();
        }
        self.value
    }

    fn gradient(&mut self) -> &[f64] {
        self.differentiate();
        &self.sweep.adjoints[..self.x.len()]
    }

    fn diagonal(&mut self) -> Vec<f64> {
        self.differentiate();
        structure::diagonal(&self.program, &self.sweep)
    }

    fn product(&mut self, v: &[f64]) -> Vec<f64> {
        self.differentiate();
        let at = (&self.program, &self.sweep, &self.workers);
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

    fn costs(&mut self, budget: ThinIterations) -> Costs {
        self.hessian.costs(&self.program, budget)
    }

    fn prospect(&self, is_worth_a_look: &dyn Fn(Prospect) -> bool) -> Option<Prospect> {
        self.hessian
            .prospect(&self.program)
            .filter(|&bound| is_worth_a_look(bound))?;
        self.hessian.exact_prospect(&self.program)
    }

    fn forget_basis(&mut self) {
        self.in_subgraph = false;
        self.projection.forget();
    }

    fn dropped_curvature(&self) -> bool {
        self.sweep.dropped_curvature
    }

    fn take_pattern(&mut self) -> Option<Pattern> {
        self.hessian.plan.take_pattern()
    }
}
