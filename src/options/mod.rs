//! The `settings` of a run, and the published methods by name (`method`).

mod method;
mod settings;
mod warm_start;

pub use method::Method;
pub use settings::Options;
pub(crate) use settings::{DEFAULT_TOLERANCE, Settings, check_point};
pub(crate) use warm_start::WarmStart;
