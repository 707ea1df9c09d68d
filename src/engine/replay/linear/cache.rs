//! What a thin iteration hands to the next, so that the linear layer is applied once in each.

use super::layer::LinearLayer;
use crate::linalg::vector::combine;
use crate::oracle::Origin;
use crate::runtime::workers::Workers;

/// Incremental updates leave errors relative to the largest f that they started
/// from, so the values are computed afresh once f has fallen by this factor.
const DRIFT_DROP: f64 = 1e-3;

#[derive(Default)]
pub(crate) struct LayerCache {
    /// The layer's image of each column of the last basis; none if that is forgotten.
    pub(crate) images: Vec<Vec<f64>>,
    /// Its image of the step that was last tried in that basis.
    step: Option<Vec<f64>>,
    /// Whether the last trial's values were found incrementally.
    pub(crate) trial_drifts: bool,
    /// The largest |f| since the values were last computed afresh, if they have drifted.
    pub(crate) drift: Option<f64>,
}

impl LayerCache {
    pub(crate) fn forget_basis(&mut self) {
        self.images.clear();
        self.step = None;
    }

    /// Moves on to a new basis, and applies the layer to the columns whose images are not
    /// known. Returns for each column whether its image is as it was.
    pub(crate) fn set_basis(
        &mut self,
        layer: &LinearLayer,
        columns: &[Vec<f64>],
        origins: &[Origin],
        workers: &Workers,
    ) -> Vec<bool> {
        let (known, mut step) = (self.images.len(), self.step.take());
        self.images.resize(columns.len(), Vec::new());
        let update = |(k, (column, image)): (usize, (&Vec<f64>, &mut Vec<f64>))| {
            let origin = origins.get(k).copied().unwrap_or(Origin::Fresh);
            let kept = origin == Origin::Kept && k < known;
            if !kept {
                let last = step.take_if(|_| origin == Origin::LastStep);
                *image = last.unwrap_or_else(|| layer.image(column, workers));
            }
            kept
        };
        let pairs = columns.iter().zip(&mut self.images);
        pairs.enumerate().map(update).collect()
    }

    /// Writes the layer's rows after the step S·h from their `current` values, if the images
    /// allow, and returns whether they do. `None` stands for a step that leaves the last basis.
    pub(crate) fn try_step(
        &mut self,
        h: Option<&[f64]>,
        current: &[f64],
        trial: &mut [f64],
    ) -> bool {
        let h = h.filter(|_| !(self.images.is_empty() || current.is_empty()));
        self.step = h.map(|h| combine(&self.images, h, current.len()));
        for (row, (base, change)) in trial
            .iter_mut()
            .zip(current.iter().zip(self.step.as_deref().unwrap_or_default()))
        {
            *row = base + change;
        }
        self.trial_drifts = self.step.is_some();
        self.trial_drifts
    }

    /// Notes that the last trial took f from `before` to `after`. Returns whether the values
    /// must now be computed afresh.
    pub(crate) fn accept(&mut self, before: f64, after: f64) -> bool {
        self.drift = self
            .trial_drifts
            .then(|| self.drift.unwrap_or(0.0).max(before.abs()));
        self.drift
            .is_some_and(|peak| after.abs() < DRIFT_DROP * peak)
    }
}
