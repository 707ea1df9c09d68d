//! When a run is long enough to be suspected of crawling along a valley.

use crate::checkpoint::Store;
use crate::report::StepKind;

/// Newton's method is done long before so many full iterations, unless it crawls.
const FIRST_SEARCH: usize = 64;

/// The full iterations between searches while they pay. After a fruitless one, it is half of all so far.
const INTERVAL: usize = 8;

pub(super) struct ValleySchedule {
    full_iterations: usize,
    /// The number of those at which the next search is due.
    next_search: usize,
}

impl Default for ValleySchedule {
    fn default() -> Self {
        Self {
            full_iterations: 0,
            next_search: FIRST_SEARCH,
        }
    }
}

impl ValleySchedule {
    pub(super) fn observe(&mut self, kind: StepKind) {
        self.full_iterations += usize::from(kind == StepKind::FullSpace);
    }

    /// The full iterations so far, if a search is due.
    pub(super) fn due(&self) -> Option<usize> {
        Some(self.full_iterations).filter(|&so_far| so_far >= self.next_search)
    }

    pub(super) fn postpone(&mut self, has_paid: bool) {
        let so_far = self.full_iterations;
        self.next_search = so_far + if has_paid { INTERVAL } else { so_far / 2 };
    }

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.added_later("monitor.next_review", |store| {
            store.count("monitor.next_review", &mut self.next_search);
            store.count("monitor.full_iterations", &mut self.full_iterations);
        });
    }
}
