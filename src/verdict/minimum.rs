//! The endings that say "converged". No other file makes them.

use super::failure::stalled_by_rounding;
use crate::error::Abort;
use crate::linalg::vector::{norm, times};
use crate::point::Iterate;
use crate::report::Stop;

/// The rounding error of a slope times its variable's scale, against the size of the terms of f.
const SLOPE_ROUNDING: f64 = 1e-13;

/// A minimum's f is known to this share of its size, or of that at the start.
const CREDIBLE: f64 = 1e-4;

/// Where both are about 0, its terms have cancelled, and are taken to have at least this size.
const LEAST_SIZE: f64 = 1e-2;

/// What was measured at a point that has passed the tests of a minimum.
pub(crate) struct Minimum {
    /// The estimate of f − f*.
    pub(crate) gap: f64,
    /// The smaller of that against f, and of the Newton step against x.
    pub(crate) relative_error: f64,
    /// The rounding error of f, or its other noise.
    pub(crate) noise: f64,
    pub(crate) undetermined: Vec<usize>,
}

impl Minimum {
    /// `Converged` if the error is within the `tolerance`. Otherwise rounding is what kept it from that.
    pub(crate) fn ending(self, tolerance: f64) -> Stop {
        let Self {
            gap,
            relative_error: measured,
            noise,
            undetermined,
        } = self;
        if measured <= tolerance {
            Stop::Converged {
                gap,
                measured,
                tolerance,
                undetermined,
            }
        } else {
            Stop::RoundingLimit {
                gap,
                noise,
                noisy: false,
                undetermined,
            }
        }
    }

    /// The ending where f has more `noise` than rounding gives.
    pub(super) fn noisy(gap: f64, noise: f64, undetermined: Vec<usize>) -> Stop {
        Stop::RoundingLimit {
            gap: gap.max(noise),
            noise,
            noisy: true,
            undetermined,
        }
    }

    /// The ending for f, given the `stop` at a minimum of a smooth function that stands in for it. This holds
    /// what was measured of their difference there.
    pub(crate) fn added_to(self, stop: Stop) -> Stop {
        let relative_error = if self.gap == 0.0 {
            0.0
        } else {
            self.relative_error
        };
        match stop {
            Stop::Converged {
                gap,
                measured,
                tolerance,
                undetermined,
            } => Self {
                gap: gap + self.gap,
                relative_error: measured.max(relative_error),
                noise: self.noise,
                undetermined,
            }
            .ending(tolerance),
            Stop::RoundingLimit {
                gap,
                noise,
                noisy,
                undetermined,
            } => Stop::RoundingLimit {
                gap: gap + self.gap,
                noise: noise.max(self.noise),
                noisy,
                undetermined,
            },
            other => other,
        }
    }
}

/// The ending at a point with no curvature, if the slope over these `scales` is only the rounding of terms of
/// this `size`. The check has just stalled there: it found no lower point, but with no curvature it takes any slope
/// for a way down. A smoothed sum of kinks has such regions, as a median has between two data.
pub(crate) fn flat_minimum(
    point: &mut Iterate<'_>,
    scales: &[f64],
    size: f64,
) -> Result<Option<Stop>, Abort> {
    let (mut gradient, diagonal) = (point.oracle.gradient()?, point.oracle.diagonal()?);
    if let Some(bounds) = &point.bounds {
        bounds.drop_blocked(&point.x, &mut gradient);
    }
    let gap = norm(&times(&gradient, scales));
    let noise = SLOPE_ROUNDING * size.max(point.value.abs());
    let mut undetermined: Vec<usize> = (0..scales.len())
        .filter(|&i| point.inward(i) == 0.0)
        .collect();
    if undetermined.iter().any(|&i| diagonal[i] == 0.0) {
        undetermined.retain(|&i| diagonal[i] == 0.0);
    }
    Ok((gap <= noise).then_some(Stop::RoundingLimit {
        gap,
        noise,
        noisy: false,
        undetermined,
    }))
}

/// The `stop` of a method that has minimized something in place of f, unless it claims a minimum whose f is in doubt by
/// much of its own size. The `doubt` is what the constraints' misses are worth, beside the gap. Rounding can excuse
/// anything at an x that has run far enough.
pub(crate) fn if_credible(stop: Stop, point: &Iterate<'_>, doubt: f64) -> Stop {
    let allowed = CREDIBLE
        * point
            .value
            .abs()
            .max(point.start_magnitude())
            .max(LEAST_SIZE);
    match stop {
        Stop::Converged { gap, tolerance, .. }
            if gap + doubt > allowed * (tolerance / CREDIBLE).max(1.0) =>
        {
            stalled_by_rounding(allowed)
        }
        Stop::RoundingLimit {
            gap, noisy: false, ..
        } if gap + doubt > allowed => stalled_by_rounding(allowed),
        stop => stop,
    }
}

/// The ending at a point that has passed the test of a root, with this largest `residual`.
pub(crate) fn root(residual: f64) -> Stop {
    Stop::Root { residual }
}
