//! What a run needs of its machine: memory, threads, other processes and a clock, and a model of what work costs.

pub(crate) mod collective;
pub(crate) mod cost;
pub(crate) mod deadline;
pub(crate) mod memory;
pub(crate) mod workers;
