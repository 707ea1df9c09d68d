//! Runs independent tasks on threads.
//!
//! Callers split their work by its size alone and combine the results in task
//! order, so the thread count never changes a bit of the answer.

use std::error::Error as _;
use std::panic::catch_unwind;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use super::deadline;
use super::memory::{self, Buffer};
use crate::error::{Error, check_dense, check_model};

/// The most tasks that one job is split into: enough to keep any pool busy.
pub(crate) const MOST_TASKS: usize = 64;

/// The most tasks that each sum into a result of their own, since all of those are then added.
pub(crate) const MOST_PARTIAL_SUMS: usize = 16;

/// More threads than this for each core only wait, and could exhaust the system.
const THREADS_PER_CORE: usize = 4;

/// The threads and the memory that an engine may use. A pool is started only when a task list needs it.
#[derive(Clone)]
pub struct Workers {
    /// 0 stands for rayon's current pool.
    threads: usize,
    pool: Arc<OnceLock<Option<ThreadPool>>>,
    /// Whether the engine's Hessians are copied and factored.
    serves_run: bool,
    /// Whether the run may be resumed. No bit may then depend on where f was recorded.
    pub(crate) is_resumable: bool,
}

/// Whether this process can start a thread. WebAssembly cannot, nor a process at its limit.
pub(crate) fn can_start_threads() -> bool {
    let thread = std::thread::Builder::new().spawn(|| ());
    thread.is_ok_and(|thread| thread.join().is_ok())
}

/// Whether rayon's current pool can be used. rayon panics where it cannot start its global one.
fn has_current_pool() -> bool {
    static HAS_GLOBAL: OnceLock<bool> = OnceLock::new();
    let start = || match ThreadPoolBuilder::new().build_global() {
        Ok(()) => true,
        // An error with no cause says that the pool was started before, which may have failed too.
        Err(error) => error.source().is_none() && catch_unwind(rayon::current_num_threads).is_ok(),
    };
    // A start that fails would spoil the global pool for the rest of the program.
    rayon::current_thread_index().is_some()
        || *HAS_GLOBAL.get_or_init(|| can_start_threads() && start())
}

impl Workers {
    pub(crate) fn new(threads: usize) -> Self {
        Self {
            threads,
            pool: Arc::default(),
            serves_run: false,
            is_resumable: false,
        }
    }

    /// The same for a solver, which needs room for the copies of a Hessian.
    pub(crate) fn of_run(threads: usize, is_resumable: bool) -> Self {
        Self {
            serves_run: true,
            is_resumable,
            ..Self::new(threads)
        }
    }

    /// Refuses a dense Hessian that is too large, before it is allocated.
    pub(crate) fn check_hessian(&self, size: usize) -> Result<(), Error> {
        if self.serves_run {
            check_model(size)
        } else {
            check_dense("the Hessian", size, size)
        }
    }

    /// Whether tasks can run side by side.
    pub(crate) fn are_several(&self) -> bool {
        self.threads > 1 || self.count() > 1
    }

    /// How many can, at most.
    pub(crate) fn count(&self) -> usize {
        match self.threads {
            0 if has_current_pool() => rayon::current_num_threads(),
            0 | 1 => 1,
            threads => threads.min(
                THREADS_PER_CORE * std::thread::available_parallelism().map_or(1, usize::from),
            ),
        }
    }

    pub(crate) fn map<T: Send, R: Send>(
        &self,
        tasks: Vec<T>,
        run: impl Fn(T) -> R + Sync,
    ) -> Vec<R> {
        if self.threads == 1 || tasks.len() < 2 {
            return tasks.into_iter().map(run).collect();
        }
        // Each task takes its input from a cell and leaves its result there. So rayon's code is
        // compiled once, and not for every kind of task.
        let cells: Vec<_> = tasks
            .into_iter()
            .map(|task| Mutex::new((Some(task), None)))
            .collect();
        self.for_each_index(cells.len(), &|k| {
            let mut cell = cells[k].lock().unwrap_or_else(PoisonError::into_inner);
            cell.1 = cell.0.take().map(&run);
        });
        cells
            .into_iter()
            .filter_map(|cell| cell.into_inner().ok()?.1)
            .collect()
    }

    /// The same, with no call of the allocator on one thread.
    pub(crate) fn map_briefly<T: Send, R: Send>(
        &self,
        tasks: impl ExactSizeIterator<Item = T>,
        run: impl Fn(T) -> R + Sync,
    ) -> Buffer<R> {
        match self.threads {
            1 => memory::brief(tasks.map(run)),
            _ => memory::brief(self.map(tasks.collect(), run).into_iter()),
        }
    }

    fn for_each_index(&self, count: usize, task: &(dyn Fn(usize) + Sync)) {
        // The tasks work under our deadline. Others, which rayon may run here meanwhile, do not.
        let watched = deadline::watched();
        let task = |k: usize| deadline::under(watched.clone(), || task(k));
        let in_parallel = || (0..count).into_par_iter().for_each(task);
        deadline::under(None, || {
            if self.threads == 0 && has_current_pool() {
                return in_parallel();
            }
            let own = || (self.threads > 0).then(|| self.start_pool()).flatten();
            match self.pool.get_or_init(own) {
                Some(pool) => pool.install(in_parallel),
                None => (0..count).for_each(task),
            }
        });
    }

    fn start_pool(&self) -> Option<ThreadPool> {
        ThreadPoolBuilder::new()
            .num_threads(self.count())
            .build()
            .ok()
    }
}
