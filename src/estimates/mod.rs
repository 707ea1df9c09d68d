//! Error bars for a fit.
//!
//! | Stage | Files |
//! | --- | --- |
//! | Differentiate f at the fit, within the run's limits | `neighbourhood`, `surface`, `allowance` |
//! | Invert H, and find what the data leave open | `inverse`, `weak`, `covariance`, `status` |
//! | Check H against values of f | `agreement` |
//! | Report | `summary`, `table`, `quantile` |
//! | Robust errors | `sandwich` |
//! | Profile intervals | `profile`, `walk`, `stepper` |

mod agreement;
mod allowance;
mod covariance;
mod inverse;
mod neighbourhood;
mod profile;
mod quantile;
mod sandwich;
mod status;
mod stepper;
mod summary;
mod surface;
mod table;
mod walk;
mod weak;

pub use profile::Profile;
pub use status::Status;
pub use summary::{Estimates, Loss};
