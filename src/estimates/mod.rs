//! Error bars for a fit: a `summary` from the `covariance` of what the data determine, a `table` of
//! it, and the `profile` of f along one variable. Active constraints keep the estimates on a `surface`.

mod covariance;
mod profile;
mod quantile;
mod summary;
mod surface;
mod table;

pub use covariance::Status;
pub use profile::Profile;
pub use summary::{Estimates, Loss};
