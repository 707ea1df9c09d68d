//! The time limit and the stop flag, for the work that can make one iteration long.
//!
//! A loop of ours calls [`Deadline::check`]. faer's orderings and factorisations have no such hook. So
//! under [`Deadline::watch`] a long one runs on a thread of its own, which is left behind when the
//! deadline comes. The stack then unwinds to the watch, so that no caller can take the missing factor
//! for a matrix that is not definite. Where panics abort or no thread starts, the work runs to its end.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;
#[cfg(not(all(target_family = "wasm", target_os = "unknown")))]
pub(crate) use std::time::Instant;

use super::cost::MultiplyAdds;
use crate::error::Abort;

/// Work up to this much, a tenth of a second, is waited for.
const BRIEF: MultiplyAdds = 1e8;

/// How often a thread that waits looks at its deadline.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// Whether [`Instant`] tells the time.
pub(crate) const HAS_CLOCK: bool = !cfg!(all(target_family = "wasm", target_os = "unknown"));

/// A clock that stands still. std's panics on this target, and one that reads JavaScript's would keep
/// the module from loading in any other host.
#[cfg(all(target_family = "wasm", target_os = "unknown"))]
#[derive(Clone, Copy, Debug)]
pub(crate) struct Instant;

#[cfg(all(target_family = "wasm", target_os = "unknown"))]
impl Instant {
    pub(crate) fn now() -> Self {
        Self
    }

    pub(crate) fn elapsed(&self) -> Duration {
        Duration::ZERO
    }
}

/// The threads, the time limit and the stop flag of a run.
#[derive(Clone, Debug, Default)]
pub(crate) struct Resources {
    pub(crate) threads: usize,
    pub(crate) time_limit: Option<Duration>,
    pub(crate) stop_flag: Option<Arc<AtomicBool>>,
}

/// When work is abandoned: some time after its start, or once a flag is set.
#[derive(Clone, Default)]
pub struct Deadline {
    limit: Option<(Instant, Duration)>,
    flag: Option<Arc<AtomicBool>>,
}

thread_local! {
    /// The deadline of the innermost [`Deadline::watch`], if it is set.
    static WATCHED: Cell<Option<Deadline>> = const { Cell::new(None) };
    /// Whether there is one. With no destructor, this is read in one instruction.
    static IS_WATCHED: Cell<bool> = const { Cell::new(false) };
}

/// What unwinds from work that is abandoned.
struct Abandoned;

impl Deadline {
    pub(crate) fn new(
        start: Instant,
        limit: Option<Duration>,
        flag: Option<Arc<AtomicBool>>,
    ) -> Self {
        let limit = limit.map(|limit| (start, limit));
        Self { limit, flag }
    }

    pub(crate) fn is_set(&self) -> bool {
        self.limit.is_some() || self.flag.is_some()
    }

    /// Fails with [`Abort::Deadline`] once it has come.
    pub(crate) fn check(&self) -> Result<(), Abort> {
        let is_late = (self.limit).is_some_and(|(start, limit)| start.elapsed() >= limit);
        if is_late || is_raised(self.flag.as_deref()) {
            Err(Abort::Deadline)
        } else {
            Ok(())
        }
    }

    /// Runs `work`, but fails with [`Abort::Deadline`] if this deadline comes in its linear algebra.
    pub(crate) fn watch<T>(&self, work: impl FnOnce() -> T) -> Result<T, Abort> {
        if !(cfg!(panic = "unwind") && self.is_set()) {
            return Ok(under(None, work));
        }
        match catch_unwind(AssertUnwindSafe(|| under(Some(self.clone()), work))) {
            Ok(result) => Ok(result),
            Err(payload) if payload.is::<Abandoned>() => Err(Abort::Deadline),
            Err(payload) => resume_unwind(payload),
        }
    }
}

pub(crate) fn is_raised(flag: Option<&AtomicBool>) -> bool {
    flag.is_some_and(|flag| flag.load(Ordering::Relaxed))
}

/// The deadline that this thread works under.
#[inline]
pub(crate) fn watched() -> Option<Deadline> {
    let deadline = IS_WATCHED.get().then(|| WATCHED.take())?;
    WATCHED.set(deadline.clone());
    deadline
}

/// Runs `work` under the [`watched`] deadline of a thread that waits for it, or under none. The user's
/// code runs under none, so that nothing unwinds through it.
#[inline]
pub(crate) fn under<T>(deadline: Option<Deadline>, work: impl FnOnce() -> T) -> T {
    struct Outer(Option<Deadline>);
    impl Drop for Outer {
        fn drop(&mut self) {
            replace_watched(self.0.take());
        }
    }
    let changes = deadline.is_some() || IS_WATCHED.get();
    let _outer = changes.then(|| Outer(replace_watched(deadline)));
    work()
}

fn replace_watched(deadline: Option<Deadline>) -> Option<Deadline> {
    IS_WATCHED.set(deadline.is_some());
    WATCHED.replace(deadline)
}

/// Unwinds to the watch if its deadline has come.
pub(crate) fn poll() {
    if watched().is_some_and(|deadline| deadline.check().is_err()) {
        resume_unwind(Box::new(Abandoned));
    }
}

/// Runs a `job` that cannot [`poll`] for itself, and takes at most `cost`.
pub(crate) fn abandonable<T: Send + 'static>(
    cost: MultiplyAdds,
    job: impl FnOnce() -> T + Send + 'static,
) -> T {
    poll();
    if cost <= BRIEF || watched().is_none() {
        return job();
    }
    let (sender, receiver) = mpsc::channel();
    run_aside(Box::new(move || drop(sender.send(job()))));
    receiver.recv().expect("the job has ended without a panic")
}

type Job = Box<dyn FnOnce() + Send>;

/// Runs a `job` on another thread, and polls until it is done.
fn run_aside(job: Job) {
    // Jobs that were left behind still hold a core and their memory, so they must not pile up.
    static RUNNING: AtomicUsize = AtomicUsize::new(0);
    let cores = thread::available_parallelism().map_or(1, usize::from);
    while RUNNING.load(Ordering::Relaxed) > cores {
        poll();
        thread::sleep(POLL_INTERVAL);
    }
    // The job is sent after the start, so that it is still ours if there is no thread.
    let ((give, take), (report, outcome)) = (mpsc::channel::<Job>(), mpsc::channel());
    let serve = move || {
        for job in take {
            RUNNING.fetch_add(1, Ordering::Relaxed);
            let ended = catch_unwind(AssertUnwindSafe(job));
            RUNNING.fetch_sub(1, Ordering::Relaxed);
            drop(report.send(ended));
        }
    };
    drop(thread::Builder::new().spawn(serve));
    if let Err(mpsc::SendError(job)) = give.send(job) {
        return job();
    }
    loop {
        match outcome.recv_timeout(POLL_INTERVAL) {
            Ok(ended) => return ended.unwrap_or_else(|payload| resume_unwind(payload)),
            Err(_) => poll(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_job_is_left_behind_and_its_caller_goes_no_further() {
        let flag = Arc::new(AtomicBool::new(false));
        let deadline = Deadline::new(Instant::now(), None, Some(flag.clone()));
        assert_eq!(deadline.watch(|| abandonable(f64::INFINITY, || 7)), Ok(7));

        // This job raises the flag, and cannot end before the test does.
        let (_release, released) = mpsc::channel::<()>();
        let job = move || {
            flag.store(true, Ordering::Relaxed);
            released.recv().is_ok()
        };
        let outcome = deadline.watch(|| abandonable(f64::INFINITY, job));
        assert_eq!(outcome, Err(Abort::Deadline));
        assert!(watched().is_none());
        assert_eq!(deadline.watch(|| under(None, poll)), Ok(()));
    }

    #[test]
    #[should_panic(expected = "in the job")]
    fn a_panic_in_a_job_is_no_interruption() {
        let deadline = Deadline::new(Instant::now(), Some(Duration::MAX), None);
        drop(deadline.watch(|| abandonable(f64::INFINITY, || panic!("in the job"))));
    }
}
