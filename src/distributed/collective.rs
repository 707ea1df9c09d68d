//! The collective operations of a run. Each one also carries any rank's failure, so that
//! no rank waits for one that has given up.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use mpi::collective::SystemOperation;
use mpi::datatype::PartitionMut;
use mpi::environment::{is_finalized, threading_support};
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, CommunicatorCollectives, Equivalence, Root};

use crate::error::Error;
use crate::runtime::collective::Collective;

/// MPI counts are 32-bit, so longer messages go in pieces of this many items.
const PIECE: usize = 1 << 27;

pub(super) struct MpiCollective {
    /// `None` only while this is dropped.
    world: Option<SimpleCommunicator>,
    /// These are asked once, since MPI may have ended when they are needed.
    rank: usize,
    size: usize,
    allows_threads: bool,
    /// What this rank has contributed to sums.
    pub(super) bytes: Cell<u64>,
}

/// Runs one rank's work, with a panic turned into its message.
pub(super) fn attempt<T, E: ToString>(work: impl FnOnce() -> Result<T, E>) -> Result<T, String> {
    let outcome = catch_unwind(AssertUnwindSafe(work)).map_err(|panic| {
        let text = panic
            .downcast_ref::<String>()
            .map(String::as_str)
            .or(panic.downcast_ref::<&str>().copied());
        format!("f panicked: {}", text.unwrap_or("no message"))
    });
    outcome?.map_err(|error| error.to_string())
}

impl MpiCollective {
    pub(super) fn new(world: SimpleCommunicator) -> Self {
        Self {
            rank: world.rank() as usize,
            size: world.size() as usize,
            // At the lowest level, MPI allows a process no other thread at all.
            allows_threads: threading_support() != mpi::Threading::Single,
            world: Some(world),
            bytes: Cell::new(0),
        }
    }

    /// The communicator, unless MPI has ended. A rank is then alone, and has no sums.
    fn world(&self) -> Option<&SimpleCommunicator> {
        self.world.as_ref().filter(|_| !is_finalized())
    }

    /// The sum of every rank's `length` numbers, or the first rank's failure.
    pub(super) fn sum(
        &self,
        length: usize,
        part: Result<Vec<f64>, String>,
    ) -> Result<Vec<f64>, Error> {
        let world = self.world().ok_or_else(|| Error::Rank {
            rank: self.rank,
            problem: "MPI has ended; keep the `Universe` until the `Solver` has finished".into(),
        })?;
        let (mut numbers, failure) = match part {
            Ok(numbers) => (numbers, None),
            Err(problem) => (vec![0.0; length], Some(problem)),
        };
        numbers.push(f64::from(failure.is_some()));
        self.bytes
            .set(self.bytes.get() + size_of_val(&numbers[..]) as u64);
        // MPI does not promise that an all-reduce gives every rank the same bits.
        let root = world.process_at_rank(0);
        for piece in numbers.chunks_mut(PIECE) {
            if self.is_leader() {
                root.reduce_into_root(&piece.to_vec(), piece, SystemOperation::sum());
            } else {
                root.reduce_into(piece, SystemOperation::sum());
            }
            root.broadcast_into(piece);
        }
        if numbers.pop() == Some(0.0) {
            return Ok(numbers);
        }
        let failed = self.gather(&[u8::from(failure.is_some())]);
        let rank = failed.iter().position(|&failed| failed == 1).unwrap_or(0);
        let problem = self.broadcast(rank, failure.unwrap_or_default().into_bytes());
        Err(Error::Rank {
            rank,
            problem: String::from_utf8_lossy(&problem).into_owned(),
        })
    }

    /// Every rank's items, of which all have equally many.
    pub(super) fn gather<T: Equivalence + Default + Clone>(&self, own: &[T]) -> Vec<T> {
        let mut all = vec![T::default(); own.len() * self.size];
        if let Some(world) = self.world() {
            world.all_gather_into(own, &mut all[..]);
        }
        all
    }

    /// Every rank's items, unless they are more than `limit` in all.
    pub(super) fn gather_uneven(&self, own: &[u64], limit: u64) -> Option<Vec<u64>> {
        let counts = self.gather(&[own.len() as u64]);
        let total = Some(counts.iter().sum::<u64>())
            .filter(|total| *total <= limit.min(i32::MAX as u64))?;
        let counts: Vec<i32> = counts.iter().map(|&count| count as i32).collect();
        let starts: Vec<i32> = counts
            .iter()
            .scan(0, |end, count| Some(std::mem::replace(end, *end + count)))
            .collect();
        let mut all = vec![0; total as usize];
        self.world()?
            .all_gather_varcount_into(own, &mut PartitionMut::new(&mut all[..], counts, starts));
        Some(all)
    }

    fn broadcast(&self, from: usize, mut bytes: Vec<u8>) -> Vec<u8> {
        let Some(world) = self.world() else {
            return bytes;
        };
        let (root, mut length) = (world.process_at_rank(from as i32), bytes.len() as u64);
        root.broadcast_into(&mut length);
        bytes.resize(length as usize, 0);
        bytes
            .chunks_mut(PIECE)
            .for_each(|piece| root.broadcast_into(piece));
        bytes
    }

    pub(super) fn size(&self) -> f64 {
        self.size as f64
    }
}

impl Drop for MpiCollective {
    /// Freeing a communicator after MPI's end would abort the process.
    fn drop(&mut self) {
        if is_finalized() {
            std::mem::forget(self.world.take());
        }
    }
}

impl Collective for MpiCollective {
    fn is_shared(&self) -> bool {
        true
    }

    fn max(&self, value: u8) -> u8 {
        let mut most = value;
        if let Some(world) = self.world() {
            world.all_reduce_into(&value, &mut most, SystemOperation::max());
        }
        most
    }

    fn is_leader(&self) -> bool {
        self.rank == 0
    }

    fn allows_threads(&self) -> bool {
        self.allows_threads
    }

    fn share(&self, bytes: Vec<u8>) -> Vec<u8> {
        self.broadcast(0, bytes)
    }
}
