//! What a thin iteration hands to the next, so that the linear layer is applied once in each.

use crate::linalg::vector::combine;
use crate::subspace::Origin;

/// Incremental updates leave errors relative to the largest f that they started
/// from, so the values are computed afresh once f has fallen by this factor.
const DRIFT_DROP: f64 = 1e-3;

/// The linear layer's image of each column of the last basis.
#[derive(Default)]
pub(super) struct Carried {
    images: Vec<Vec<f64>>,
    /// Its image of the step that was last tried in that basis.
    step: Option<Vec<f64>>,
}

impl Carried {
    pub(super) fn forget(&mut self) {
        self.images.clear();
        self.step = None;
    }

    /// Empty if the last basis is forgotten.
    pub(super) fn images(&self) -> &[Vec<f64>] {
        &self.images
    }

    /// How the linear layer changes with the step S·h, if that is known. `None`
    /// for h stands for a step that leaves the last basis.
    pub(super) fn try_step(&mut self, h: Option<&[f64]>) -> Option<&[f64]> {
        self.step = h
            .zip(self.images.first())
            .map(|(h, first)| combine(&self.images, h, first.len()));
        self.step.as_deref()
    }

    /// Moves on to a new basis, and calls `apply` for the columns whose images are not
    /// known. Returns for each column whether its image is as it was.
    pub(super) fn update(
        &mut self,
        columns: &[Vec<f64>],
        origins: &[Origin],
        apply: impl Fn(&[f64]) -> Vec<f64>,
    ) -> Vec<bool> {
        let (known, mut step) = (self.images.len(), self.step.take());
        self.images.resize(columns.len(), Vec::new());
        let update = |(k, (column, image)): (usize, (&Vec<f64>, &mut Vec<f64>))| {
            let origin = origins.get(k).copied().unwrap_or(Origin::Fresh);
            let kept = origin == Origin::Kept && k < known;
            if !kept {
                let last = step.take_if(|_| origin == Origin::LastStep);
                *image = last.unwrap_or_else(|| apply(column));
            }
            kept
        };
        let pairs = columns.iter().zip(&mut self.images);
        pairs.enumerate().map(update).collect()
    }
}

/// The largest |f| since the values were last computed afresh, if they drift.
#[derive(Default)]
pub(super) struct Drift(Option<f64>);

impl Drift {
    pub(super) fn is_present(&self) -> bool {
        self.0.is_some()
    }

    /// Notes a step that took f from `before` to `after`. Returns whether the values
    /// must now be computed afresh.
    pub(super) fn note(&mut self, incremental: bool, before: f64, after: f64) -> bool {
        self.0 = incremental.then(|| self.0.unwrap_or(0.0).max(before.abs()));
        self.0.is_some_and(|peak| after.abs() < DRIFT_DROP * peak)
    }
}
