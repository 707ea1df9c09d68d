//! The engine that records f.
//!
//! | File | Holds |
//! | --- | --- |
//! | `oracle` | The public engine, and its answers to the solver |
//! | `recording` | When f is recorded, and which replay it gets |
//! | `models` | Whether a model comes from that replay or from shared sums |
//! | `sharing` | Whether shared sums would pay |

mod models;
mod oracle;
mod recording;
mod sharing;

pub use oracle::Traced;
