//! The tape that is being written on this thread.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::number::Tracer;
use super::tape::{Fault, Operand, Tape};
use crate::Error;
use crate::engine::sealed::Objective;
use crate::limits::TRACE_BYTES;
use crate::memory;

const QUEUE_LEN: usize = 256;

/// Terms on their way to the tape's open row. Adding one here takes no borrow and no
/// call, so it is inlined into the user's loop.
struct Queue {
    /// The recording and the end of the open row with these terms; 0 if there is none.
    key: Cell<u64>,
    len: Cell<usize>,
    sources: [Cell<u32>; QUEUE_LEN],
    coefficients: [Cell<f64>; QUEUE_LEN],
}

#[inline(always)]
fn key(run: u32, end: u32) -> u64 {
    u64::from(run) << 32 | u64::from(end)
}

thread_local! {
    /// Without a destructor, access needs no check of the thread's state. Nothing
    /// leaks: the tape is empty except inside [`record`].
    static ACTIVE: RefCell<ManuallyDrop<Tape>> = const { RefCell::new(ManuallyDrop::new(Tape::IDLE)) };
    static QUEUE: Queue = const {
        Queue {
            key: Cell::new(0),
            len: Cell::new(0),
            sources: [const { Cell::new(0) }; QUEUE_LEN],
            coefficients: [const { Cell::new(0.0) }; QUEUE_LEN],
        }
    };
    /// The tapes of enclosing runs, when an objective itself minimizes.
    static SUSPENDED: RefCell<Vec<Tape>> = const { RefCell::new(Vec::new()) };
}

/// The recordings under way on all threads, and whether a number of theirs has
/// been used where their tape is out of reach.
static LIVE: Mutex<Vec<(u32, bool)>> = Mutex::new(Vec::new());

fn live() -> MutexGuard<'static, Vec<(u32, bool)>> {
    LIVE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Adds a term to the row of `run` that ends at `end`, if that is the open row.
#[inline(always)]
pub(super) fn try_append(run: u32, end: u32, source: u32, coefficient: f64) -> bool {
    QUEUE.with(|queue| {
        let len = queue.len.get();
        let fits = queue.key.get() == key(run, end) && len < QUEUE_LEN;
        if fits {
            queue.sources[len].set(source);
            queue.coefficients[len].set(coefficient);
            queue.len.set(len + 1);
            queue.key.set(key(run, end + 1));
        }
        fits
    })
}

#[inline(never)]
fn flush(tape: &mut Tape) {
    QUEUE.with(|queue| {
        let len = queue.len.take();
        let terms = queue.sources[..len].iter().zip(&queue.coefficients[..len]);
        tape.push_terms(terms.map(|(source, coefficient)| (source.get(), coefficient.get())));
    });
}

#[inline(always)]
pub(super) fn with_active<R>(write: impl FnOnce(&mut Tape) -> R) -> R {
    ACTIVE.with(
        #[inline(always)]
        |tape| {
            let tape = &mut **tape.borrow_mut();
            if QUEUE.with(|queue| queue.len.get()) != 0 {
                flush(tape);
            }
            let result = write(tape);
            let grows = tape.open != 0 && tape.fault.is_none();
            let key = if grows {
                key(tape.run, tape.sources.len() as u32)
            } else {
                0
            };
            QUEUE.with(|queue| queue.key.set(key));
            result
        },
    )
}

/// Notes that a number of `run` was read, on the tape of `run` if this thread has it.
pub(super) fn observe(run: u32, note: impl FnOnce(&mut Tape)) {
    let mut note = Some(note);
    let mut offer = |tape: &mut Tape| {
        if let Some(note) = note
            .take_if(|_| tape.run == run)
            .filter(|_| tape.fault.is_none())
        {
            note(tape);
        }
        note.is_none()
    };
    if !with_active(&mut offer) && !SUSPENDED.with_borrow_mut(|tapes| tapes.iter_mut().any(offer)) {
        report_stray(run);
    }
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
        let run = NEXT_RUN.fetch_add(2, Ordering::Relaxed) | 1;
        live().push((run, false));
        let outer = with_active(|tape| std::mem::replace(tape, Tape::new(run, variables, terms)));
        SUSPENDED.with_borrow_mut(|tapes| tapes.push(outer));
        Self { run }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let outer = SUSPENDED.with_borrow_mut(Vec::pop).unwrap_or(Tape::IDLE);
        with_active(|tape| *tape = outer);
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
    let mut tape = with_active(|tape| std::mem::replace(tape, Tape::IDLE));
    let strayed = live().contains(&(session.run, true));
    match tape.fault {
        Some(Fault::TooLarge) => Err(Error::TraceTooLarge),
        None if !strayed && result.belongs_to(&tape) => {
            let output = result.operand(&mut tape);
            tape.close();
            Ok(Recording {
                tape,
                output,
                value: result.value,
            })
        }
        _ => Err(Error::ForeignNumber),
    }
}
