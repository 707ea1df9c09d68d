//! Why a variable, or a whole fit, has no error bar.

use crate::error::Error;
use crate::report::{Solution, Stop};

pub(super) fn refusal(reason: impl Into<String>) -> Error {
    Error::NoErrorBars {
        reason: reason.into(),
    }
}

/// Whether a variable of a fit has an error bar, and if not, why not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// It has one.
    Estimated,
    /// Its two bounds are equal.
    Fixed,
    /// It lies on a bound.
    AtBound,
    /// The data leave it open, alone or together with others.
    Undetermined,
    /// It has no finite best value.
    RunsOff,
    /// The active constraints alone determine it.
    Constrained,
}

impl Status {
    /// As far as the run knows.
    pub(super) fn of(fit: &Solution) -> Vec<Self> {
        let mut status = vec![Self::Estimated; fit.x.len()];
        let mut mark = |i: usize, new: Self| {
            status
                .get_mut(i)
                .into_iter()
                .for_each(|status| *status = new)
        };
        fit.stop
            .undetermined()
            .iter()
            .for_each(|&i| mark(i, Self::Undetermined));
        if let Stop::Plateau { runaways, .. } = &fit.stop {
            runaways
                .iter()
                .for_each(|runaway| mark(runaway.index, Self::RunsOff));
        }
        let ends = fit
            .bounds
            .iter()
            .flat_map(|bounds| bounds.lower.iter().zip(&bounds.upper));
        for (i, (x, (lower, upper))) in fit.x.iter().zip(ends).enumerate() {
            if x == lower || x == upper {
                mark(
                    i,
                    if lower == upper {
                        Self::Fixed
                    } else {
                        Self::AtBound
                    },
                );
            }
        }
        status
    }

    pub(super) fn is_held(self) -> bool {
        matches!(self, Self::Fixed | Self::AtBound)
    }

    pub(super) fn is_open(self) -> bool {
        matches!(self, Self::Undetermined | Self::RunsOff)
    }
}
