//! Runs independent tasks on threads.
//!
//! Callers split their work by its size alone and combine the results in task
//! order, so the thread count never changes a bit of the answer.

use std::sync::{Arc, OnceLock};

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

/// The most tasks that one job is split into: enough to keep any pool busy.
pub(crate) const MOST_TASKS: usize = 64;

/// The most tasks that each sum into a result of their own, since all of those are then added.
pub(crate) const MOST_PARTIAL_SUMS: usize = 16;

/// More threads than this for each core only wait, and could exhaust the system.
const THREADS_PER_CORE: usize = 4;

/// The threads of one run. A pool is started only when a task list needs it.
#[derive(Clone)]
pub struct Workers {
    /// 0 stands for rayon's current pool.
    threads: usize,
    pool: Arc<OnceLock<Option<ThreadPool>>>,
}

impl Workers {
    pub(crate) fn new(threads: usize) -> Self {
        Self {
            threads,
            pool: Arc::default(),
        }
    }

    /// Whether tasks can run side by side.
    pub(crate) fn are_several(&self) -> bool {
        self.threads > 1 || (self.threads == 0 && rayon::current_num_threads() > 1)
    }

    pub(crate) fn map<T: Send, R: Send>(
        &self,
        tasks: Vec<T>,
        run: impl Fn(T) -> R + Sync,
    ) -> Vec<R> {
        if self.threads == 1 || tasks.len() < 2 {
            return tasks.into_iter().map(run).collect();
        }
        if self.threads == 0 {
            return tasks.into_par_iter().map(&run).collect();
        }
        match self.pool.get_or_init(|| self.start_pool()) {
            Some(pool) => pool.install(|| tasks.into_par_iter().map(&run).collect()),
            None => tasks.into_iter().map(run).collect(),
        }
    }

    fn start_pool(&self) -> Option<ThreadPool> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        ThreadPoolBuilder::new()
            .num_threads(self.threads.min(THREADS_PER_CORE * cores))
            .build()
            .ok()
    }
}
