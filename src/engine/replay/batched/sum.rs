//! The replay of a sum whose terms read only variables and rows.

use super::hessian::BatchedHessian;
use super::terms::{Inputs, Sums, Terms};
use crate::engine::record::tape::{Operand, Tape};
use crate::engine::replay::fused::Sources;
use crate::engine::replay::hessian::Prospect;
use crate::engine::replay::interface::Replay;
use crate::engine::replay::linear::LayerCache;
use crate::error::{Error, check_dense};
use crate::linalg::Pattern;
use crate::oracle::{Basis, Matrix, Model, Move, Origin};
use crate::runtime::cost::{Costs, ThinIterations};
use crate::runtime::memory::Buffer;

pub(super) struct Batched {
    terms: Terms,
    hessian: BatchedHessian,
    point: Inputs,
    value: f64,
    /// The gradient at the current point, once it has been asked for.
    gradient: Option<Buffer<f64>>,
    trial: Inputs,
    trial_value: f64,
    /// The sums behind the gradient there, if the trial found them.
    trial_slopes: Option<Sums>,
    cache: LayerCache,
}

impl Batched {
    pub(super) fn new(terms: Terms, x: &[f64], previous: Option<Pattern>) -> Self {
        let mut batched = Self {
            hessian: BatchedHessian::new(previous),
            point: terms.point(x),
            value: f64::NAN,
            gradient: None,
            trial: terms.point(x),
            trial_value: f64::NAN,
            trial_slopes: None,
            cache: LayerCache::default(),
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
        (self.gradient, self.cache.drift) = (None, None);
    }

    /// Sets the trial point and its rows. `None` if a guard fails there.
    fn move_trial(&mut self, to: Move<'_>) -> Option<()> {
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
                along
            }
        };
        if !self.cache.try_step(along, &point.rows, &mut trial.rows) {
            terms
                .layer
                .evaluate(&trial.x, &mut trial.rows, &terms.workers);
        }
        terms.guards_hold(trial).then_some(())
    }

    fn thin_model(
        &mut self,
        basis: &Basis,
        columns: &[Vec<f64>],
        origins: &[Origin],
        matrix: Matrix,
    ) -> Model {
        let terms = &self.terms;
        self.cache
            .set_basis(&terms.layer, columns, origins, &terms.workers);
        let pairs = columns.iter().zip(&self.cache.images);
        let sources: Vec<Sources<'_>> = pairs.map(|(s, image)| [&s[..], image]).collect();
        Model {
            hessian: terms.project(&self.point, &sources, matrix),
            gradient: basis.project(self.gradient()),
        }
    }
}

impl Replay for Batched {
    fn refresh(&mut self) -> f64 {
        self.cache.forget_basis();
        if self.cache.drift.is_some() {
            self.evaluate_afresh();
        }
        self.value
    }

    fn model(&mut self, basis: &Basis, matrix: Matrix) -> Result<Model, Error> {
        let size = self.terms.variables;
        match basis {
            Basis::Full => {
                self.cache.forget_basis();
                self.hessian.model(&self.terms, &self.point, matrix)
            }
            Basis::Columns { columns, origins } => {
                Ok(self.thin_model(basis, columns, origins, matrix))
            }
            Basis::Coordinates(indices) => {
                check_dense("the sketch", size, indices.len())?;
                self.terms.workers.check_hessian(indices.len())?;
                let unit = |&k: &usize| (0..size).map(|i| f64::from(i == k)).collect();
                let columns: Vec<Vec<f64>> = indices.iter().map(unit).collect();
                Ok(self.thin_model(basis, &columns, &[], matrix))
            }
        }
    }

    fn trial(&mut self, to: Move<'_>) -> Option<f64> {
        self.move_trial(to)?;
        (self.trial_value, self.trial_slopes) = (self.terms.value(&self.trial), None);
        Some(self.trial_value)
    }

    fn trial_with_gradient(&mut self, to: Move<'_>) -> Option<f64> {
        self.move_trial(to)?;
        (self.trial_value, self.trial_slopes) = self.terms.value_and_slopes(&self.trial);
        Some(self.trial_value)
    }

    fn point(&self) -> &[f64] {
        &self.point.x[..self.terms.variables]
    }

    fn tried_point(&self) -> &[f64] {
        &self.trial.x[..self.terms.variables]
    }

    fn tried_branches(&self) -> Option<u64> {
        self.terms.branch_outcomes(&self.trial)
    }

    fn accept(&mut self) -> f64 {
        std::mem::swap(&mut self.point, &mut self.trial);
        let before = std::mem::replace(&mut self.value, self.trial_value);
        self.gradient = self.trial_slopes.take().map(|sums| self.terms.pull(sums));
        if self.cache.accept(before, self.value) {
            self.evaluate_afresh();
        }
        self.value
    }

    fn gradient(&mut self) -> &[f64] {
        (self.gradient).get_or_insert_with(|| self.terms.gradient(&self.point))
    }

    fn diagonal(&mut self) -> Vec<f64> {
        self.terms.diagonal(&self.point)
    }

    fn product(&mut self, v: &[f64]) -> Vec<f64> {
        self.terms.product(&self.point, v, Matrix::Hessian).to_vec()
    }

    fn curvature_floor(&mut self) -> Option<Vec<f64>> {
        self.terms.curvature_floor(&self.point)
    }

    fn underflows(&mut self) -> Vec<f64> {
        self.terms.underflows(&self.point)
    }

    fn costs(&mut self, budget: ThinIterations) -> Costs {
        self.hessian.costs(&self.terms, budget)
    }

    fn prospect(&self, _: &dyn Fn(Prospect) -> bool) -> Option<Prospect> {
        self.hessian.prospect(&self.terms)
    }

    fn forget_basis(&mut self) {
        self.cache.forget_basis();
    }

    fn dropped_curvature(&self) -> bool {
        let Terms {
            batches, workers, ..
        } = &self.terms;
        !batches
            .iter()
            .all(|batch| batch.has_finite_second_partials(&[self.point.sources()], workers))
    }

    fn count_squares(&self) -> Option<usize> {
        self.terms.count_squares()
    }

    fn indefinite_terms(&self) -> Option<(Tape, Operand)> {
        self.terms.indefinite_terms()
    }

    fn take_pattern(&mut self) -> Option<Pattern> {
        self.hessian.plan.take_pattern()
    }
}
