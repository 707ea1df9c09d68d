//! Runs independent tasks on threads.
//!
//! Callers split their work by its size alone and combine the results in task
//! order, so the thread count never changes a bit of the answer.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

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

    fn for_each_index(&self, count: usize, task: &(dyn Fn(usize) + Sync)) {
        let in_parallel = || (0..count).into_par_iter().for_each(task);
        if self.threads == 0 {
            return in_parallel();
        }
        match self.pool.get_or_init(|| self.start_pool()) {
            Some(pool) => pool.install(in_parallel),
            None => (0..count).for_each(task),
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
