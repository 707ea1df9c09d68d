//! The tape that is being written on this thread.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::key::Key;
use super::tape::{Arithmetic, Tape};
use super::writer::Writer;

thread_local! {
    static WRITER: Writer = const { Writer::idle() };
    /// The tapes of enclosing recordings, when an objective itself minimizes.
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
pub(super) fn with_writer<R>(write: impl FnOnce(&Writer) -> R) -> R {
    WRITER.with(write)
}

/// Notes that a number of `tag` was read, on the tape of `tag` if this thread has it.
pub(super) fn observe(tag: u32, note: impl FnOnce(&Writer)) {
    with_writer(|writer| {
        if writer.tag() == tag {
            return note(writer);
        }
        SUSPENDED.with_borrow_mut(
            |tapes| match tapes.iter_mut().find(|tape| tape.tag == tag) {
                Some(tape) if tape.fault.is_none() => {
                    let inner = writer.replace(std::mem::replace(tape, Tape::IDLE));
                    note(writer);
                    *tape = writer.replace(inner);
                }
                None if writer.tape_tag() != tag => report_stray(tag),
                _ => (),
            },
        );
    });
}

/// Makes the recording `tag` fail, if it is still under way.
#[cold]
pub(super) fn report_stray(tag: u32) {
    if let Some(entry) = live().iter_mut().find(|entry| entry.0 == tag) {
        entry.1 = true;
    }
}

/// Puts a new tape in place, and the former one back even if f panics.
pub(super) struct Activation {
    pub(super) tag: u32,
}

impl Activation {
    /// Whether a number of this recording was used where its tape is out of reach.
    pub(super) fn has_strayed(&self) -> bool {
        live().contains(&(self.tag, true))
    }

    pub(super) fn begin(x: &[f64], terms: usize, arithmetic: Arithmetic) -> Self {
        static NEXT_TAG: AtomicU32 = AtomicU32::new(0);
        // Odd, so never the 0 of constants.
        let tag = NEXT_TAG.fetch_add(2, Ordering::Relaxed) & Key::TAGS | 1;
        live().push((tag, false));
        let tape = Tape {
            arithmetic,
            ..Tape::new(tag, x, terms)
        };
        let outer = with_writer(|writer| writer.replace(tape));
        SUSPENDED.with_borrow_mut(|tapes| tapes.push(outer));
        Self { tag }
    }
}

impl Drop for Activation {
    fn drop(&mut self) {
        let outer = SUSPENDED.with_borrow_mut(Vec::pop).unwrap_or(Tape::IDLE);
        with_writer(|writer| writer.replace(outer));
        live().retain(|entry| entry.0 != self.tag);
    }
}
