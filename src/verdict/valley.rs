//! Follows the profile of f along the lowest eigenvector of H, where that is the tangent of a curved valley.

use super::analysis::{Analysis, VALLEY};
use super::check::Check;
use super::outcome::Verdict;
use super::path::Path;
use super::scan::{FIRST_STEP, Finding};
use crate::error::Abort;
use crate::step::NewtonSystem;

/// The profile is compared with the model at this many times the distance at which the ray rises. It is
/// flatter than a parabola at x if it then rises this many times as much.
const PAST_THE_RISE: f64 = 4.0;

/// A long move along a valley stays within this many times the size
/// of x, since further out f may just have decayed.
pub(crate) const LONGEST_MOVE: f64 = 2.0;

impl Check<'_, '_> {
    /// For a run that crawls: seeks a lower point along its valley, with at most so many `models`.
    pub(crate) fn descend_valley(
        mut self,
        system: &NewtonSystem,
        models: usize,
    ) -> Result<Option<Verdict>, Abort> {
        let analysis = self.analyse(system);
        if analysis.least_curvature >= VALLEY {
            return Ok(None);
        }
        self.models = models.max(self.models);
        self.measure_noise(&analysis)?;
        let (significant, tangent) = (self.least_change(&analysis), &analysis.lowest_eigenvector);
        let first = FIRST_STEP / self.point.relative_size(tangent);
        let mut valley =
            Path::ray(self.point, tangent, significant).profile(&analysis, &mut self.models);
        valley.reach = LONGEST_MOVE;
        for t in [first, -first] {
            valley.walk(t)?;
            if let Some(finding) = valley.lower() {
                return self.act_on(finding);
            }
        }
        Ok(None)
    }

    /// f can rise along every ray and still be level or fall along a curve, as 2(y − x²)² − x⁴ does. Along the
    /// lowest eigenvector it rises at ±`rises_at`. `None` if the profile is the model's parabola.
    pub(super) fn scan_valley(
        &mut self,
        analysis: &Analysis,
        rises_at: f64,
    ) -> Result<Option<Finding>, Abort> {
        let (significant, cancellation) = (self.least_change(analysis), self.cancellation());
        let (value, t, tangent) = (
            self.point.value,
            PAST_THE_RISE * rises_at,
            &analysis.lowest_eigenvector,
        );
        let first = rises_at.max(FIRST_STEP / self.point.relative_size(tangent));
        let mut valley = Path::ray(self.point, tangent, significant)
            .with_rounding(analysis, cancellation)
            .profile(analysis, &mut self.models);
        let mut rise = 0.0;
        for t in [t, -t] {
            rise = valley.value(t)?.map_or(0.0, |there| there - value);
            if rise <= 2.0 * significant {
                return valley.scan(first, false).map(Some);
            }
        }
        self.monitor.decay = None;
        let modelled = PAST_THE_RISE * 0.5 * analysis.least_curvature * t * t;
        Ok((rise > modelled).then_some(Finding::Rises(rises_at)))
    }
}
