//! The `settings` of a run, and the published methods by name (`method`).

mod method;
mod settings;

pub use method::Method;
pub use settings::Options;
pub(crate) use settings::{DEFAULT_TOLERANCE, Settings, check_point};
