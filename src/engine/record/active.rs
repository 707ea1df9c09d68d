//! The tape that is being written on this thread.

use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::draft::{DraftRecording, Storage};
use super::key::Key;
use super::tape::Arithmetic;
use super::writer::Writer;

thread_local! {
    static WRITER: Writer = const { Writer::idle() };
    /// The tapes of enclosing recordings, when an objective itself minimizes.
    static SUSPENDED: RefCell<Vec<DraftRecording>> = const { RefCell::new(Vec::new()) };
}

/// A thread takes so many tags at a time, and they share one of so many lists. So fits that run side
/// by side do not wait for each other.
const TAGS_TAKEN: u32 = 1 << 10;
const LISTS: usize = 64;

/// Some recordings that are under way, and whether a number of theirs has been used where their tape is
/// out of reach. Each list has cache lines of its own.
#[repr(align(128))]
struct LiveTags(Mutex<Vec<(u32, bool)>>);

/// The list that has `tag`, if that recording is under way.
fn live(tag: u32) -> MutexGuard<'static, Vec<(u32, bool)>> {
    static LIVE: [LiveTags; LISTS] = [const { LiveTags(Mutex::new(Vec::new())) }; LISTS];
    let list = &LIVE[(tag / TAGS_TAKEN) as usize % LISTS].0;
    list.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Odd, so never the 0 of constants.
fn next_tag() -> u32 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    thread_local!(static NEXT: Cell<u32> = const { Cell::new(0) });
    let mut next = NEXT.get();
    if next.is_multiple_of(TAGS_TAKEN) {
        next = TAKEN.fetch_add(TAGS_TAKEN, Ordering::Relaxed);
    }
    NEXT.set(next.wrapping_add(2));
    next & Key::TAGS | 1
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
                    let inner = writer.replace(std::mem::replace(tape, DraftRecording::IDLE));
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
    if let Some(entry) = live(tag).iter_mut().find(|entry| entry.0 == tag) {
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
        live(self.tag).contains(&(self.tag, true))
    }

    pub(super) fn begin(x: &[f64], arithmetic: Arithmetic, storage: Storage) -> Self {
        let tag = next_tag();
        live(tag).push((tag, false));
        let tape = DraftRecording::new(tag, x, arithmetic, storage);
        let outer = with_writer(|writer| writer.replace(tape));
        SUSPENDED.with_borrow_mut(|tapes| tapes.push(outer));
        Self { tag }
    }
}

impl Drop for Activation {
    fn drop(&mut self) {
        let outer = SUSPENDED
            .with_borrow_mut(Vec::pop)
            .unwrap_or(DraftRecording::IDLE);
        with_writer(|writer| writer.replace(outer));
        live(self.tag).retain(|entry| entry.0 != self.tag);
    }
}
