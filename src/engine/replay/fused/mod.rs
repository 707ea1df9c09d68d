//! Runs one formula on many instances, a strip of [`LANES`] at a time.
//!
//! A formula is lowered in stages, and each file is named for what it makes:
//!
//! | Stage | File |
//! | --- | --- |
//! | Expressions, each written once, with signs and small factors folded | `formula` |
//! | What all instances share, which is computed once for a pass | `prologue` |
//! | The rest as instructions on one accumulator, fused where they pair up | `schedule` |
//! | Those with registers in place of expressions: the lowered form | `code` |
//!
//! A `pass` runs that form on all instances, with a `machine` for each task. For each strip, that has
//! `transfer` gather the inputs, the `interpreter` run the instructions, and `transfer` scatter the results.
//! They know nothing of the stages before, so a generator of machine code could read the same form.
//!
//! Instances that read each other's results run `stepwise`.
//!
//! What differs between instances is in `streams`: numbers, and indices into vectors.

mod accumulator;
mod code;
mod compensated;
mod formula;
mod functions;
mod instruction;
mod interpreter;
mod machine;
mod pass;
mod prologue;
mod schedule;
mod stepwise;
mod streams;
mod transfer;

pub(super) use accumulator::{LANES, Strip};
pub(super) use code::{Code, Field};
pub(super) use compensated::CompensatedSum;
pub(super) use formula::{Formula, Input};
pub(super) use instruction::{Output, Space, Target};
pub(super) use machine::{Places, Sinks, Sources};
pub(super) use pass::Pass;
pub(super) use stepwise::{Lookahead, StepCode};
pub(super) use streams::{ParameterTable, Streams};
