//! What a check decides.

use crate::report::Stop;

/// By default, the run goes on from where it is.
#[derive(Default)]
pub(crate) struct Verdict {
    /// Whether the last trial is to be accepted.
    pub(crate) moved: bool,
    pub(crate) stop: Option<Stop>,
    /// Whether the next iteration is another check.
    pub(crate) again: bool,
}

impl From<Stop> for Verdict {
    fn from(stop: Stop) -> Self {
        Self {
            stop: Some(stop),
            ..Self::default()
        }
    }
}
