//! Records one call of f on a `tape`, and rolls its `loops`.
//!
//! f computes with the number in `tracer`, whose traits are in `arithmetic`, `dual_num` and
//! `real_field`. Its operations go through `entry` to the `writer` that is `active` on this thread,
//! and from there to the `draft` of the recording.

mod active;
mod arithmetic;
mod draft;
mod dual_num;
mod entry;
mod invariant;
mod key;
mod local;
pub(crate) mod loops;
pub(crate) mod node;
pub(super) mod playback;
mod real_field;
mod recording;
pub(crate) mod rounding;
pub(crate) mod sums;
pub(crate) mod tape;
mod tracer;
mod writer;

pub(crate) use draft::Storage;
pub(crate) use local::{fail, tangents};
pub(crate) use recording::{Recording, record, record_several};
pub use tracer::Tracer;

pub(crate) use tape::Arithmetic;
