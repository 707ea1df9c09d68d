//! The processes that run one solve, and take every decision together.

#[allow(dead_code, reason = "only checkpoints have a leader's work")]
pub(crate) trait Collective {
    /// Whether there are others, who wait for this one.
    fn is_shared(&self) -> bool;

    /// Whether this process reads and writes files.
    fn is_leader(&self) -> bool;

    /// Whether this process may have threads beside its first.
    fn allows_threads(&self) -> bool {
        true
    }

    /// The largest of the processes' values.
    fn max(&self, value: u8) -> u8;

    /// The leader's bytes.
    fn share(&self, bytes: Vec<u8>) -> Vec<u8>;
}

pub(crate) struct SingleProcess;

impl Collective for SingleProcess {
    fn is_shared(&self) -> bool {
        false
    }

    fn is_leader(&self) -> bool {
        true
    }

    fn max(&self, value: u8) -> u8 {
        value
    }

    fn share(&self, bytes: Vec<u8>) -> Vec<u8> {
        bytes
    }
}
