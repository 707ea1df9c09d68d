//! Forms a model from the replay, or from the Hessian with shared sums beside it.

use super::recording::{TracedOracle, idle};
use super::sharing::SharedState;
use crate::engine::convexity;
use crate::engine::record::Recording;
use crate::engine::replay::SharedHessian;
use crate::error::Error;
use crate::oracle::{Basis, Matrix, Model, Structure};
use crate::runtime::cost::MultiplyAdds;

impl TracedOracle<'_> {
    /// The Hessian with shared sums, if that is the cheaper and the `budget` calls for its analysis.
    pub(super) fn shared_hessian(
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
    pub(super) fn any_model(&mut self, basis: &Basis, matrix: Matrix) -> Result<Model, Error> {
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
}
