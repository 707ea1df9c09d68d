//! The tape that is being written on this thread.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::key::Key;
use super::number::Tracer;
use super::pen::Pen;
use super::tape::{Fault, Operand, Tape};
use crate::Error;
use crate::engine::sealed::Objective;
use crate::limits::TRACE_BYTES;
use crate::memory;

thread_local! {
    static PEN: Pen = const { Pen::idle() };
    /// The tapes of enclosing runs, when an objective itself minimizes.
    static SUSPENDED: RefCell<Vec<Tape>> = const { RefCell::new(Vec::new()) };
}

/// The recordings under way on all threads, and whether a number of theirs has
/// been used where their tape is out of reach.
static LIVE: Mutex<Vec<(u32, bool)>> = Mutex::new(Vec::new());

fn live() -> MutexGuard<'static, Vec<(u32, bool)>> {
    LIVE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keep `write` small: the thread's address is then found once for a whole loop of f.
#[inline(always)]
pub(super) fn with_pen<R>(write: impl FnOnce(&Pen) -> R) -> R {
    PEN.with(write)
}

/// Notes that a number of `run` was read, on the tape of `run` if this thread has it.
pub(super) fn observe(run: u32, note: impl FnOnce(&Pen)) {
    with_pen(|pen| {
        if pen.run() == run {
            return note(pen);
        }
        SUSPENDED.with_borrow_mut(
            |tapes| match tapes.iter_mut().find(|tape| tape.run == run) {
                Some(tape) if tape.fault.is_none() => {
                    let inner = pen.replace(std::mem::replace(tape, Tape::IDLE));
                    note(pen);
                    *tape = pen.replace(inner);
                }
                None if pen.tape_run() != run => report_stray(run),
                _ => (),
            },
        );
    });
}

/// Makes the recording `run` fail, if it is still under way.
#[cold]
pub(super) fn report_stray(run: u32) {
    if let Some(entry) = live().iter_mut().find(|entry| entry.0 == run) {
        entry.1 = true;
    }
}

/// Puts a new tape in place, and the former one back even if f panics.
struct Session {
    run: u32,
}

impl Session {
    fn begin(variables: u32, terms: usize) -> Self {
        static NEXT_RUN: AtomicU32 = AtomicU32::new(0);
        // Odd, so never the 0 of constants.
        let run = NEXT_RUN.fetch_add(2, Ordering::Relaxed) & Key::RUNS | 1;
        live().push((run, false));
        let outer = with_pen(|pen| pen.replace(Tape::new(run, variables, terms)));
        SUSPENDED.with_borrow_mut(|tapes| tapes.push(outer));
        Self { run }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let outer = SUSPENDED.with_borrow_mut(Vec::pop).unwrap_or(Tape::IDLE);
        with_pen(|pen| pen.replace(outer));
        live().retain(|entry| entry.0 != self.run);
    }
}

/// One call of f.
pub(super) struct Recording {
    pub(super) tape: Tape,
    pub(super) output: Operand,
    pub(super) value: f64,
}

/// `terms` is how many terms to make room for at once.
pub(super) fn record(
    f: &Objective<'_, Tracer>,
    x: &[f64],
    terms: usize,
) -> Result<Recording, Error> {
    if x.len().saturating_mul(size_of::<Tracer>()) > TRACE_BYTES {
        return Err(Error::TraceTooLarge);
    }
    let session = Session::begin(x.len() as u32, terms);
    let variables = x.iter().enumerate();
    let inputs = memory::collect(variables.map(|(i, &x)| Tracer::variable(session.run, i, x)));
    let result = f.call(&inputs);
    let output = with_pen(|pen| result.belongs_to(pen).then(|| result.operand(pen)));
    let tape = with_pen(|pen| pen.replace(Tape::IDLE));
    let strayed = live().contains(&(session.run, true));
    match (tape.fault, output) {
        (Some(Fault::TooLarge), _) => Err(Error::TraceTooLarge),
        (None, Some(output)) if !strayed => Ok(Recording {
            tape,
            output,
            value: result.value,
        }),
        _ => Err(Error::ForeignNumber),
    }
}
