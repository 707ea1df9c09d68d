//! Vectors that are cheap to get, whatever their size.
//!
//! Touching new memory for the first time is the largest cost of recording and compiling, and with
//! 2 MiB pages it can be ten times cheaper. So large blocks ask for those. In a small fit, the allocator's
//! calls are a sixth of the time. So each thread keeps some small blocks, and an iteration makes no call.
//!
//! This is the crate's only unsafe code. Its invariant: a block is always given back to the global
//! allocator with the layout that it came with, which depends on nothing but the layout
//! asked for and on whether the block is [`brief`].
#![allow(unsafe_code)]

use std::alloc::Layout;
use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::ptr::NonNull;

use allocator_api2::alloc::{AllocError, Allocator, Global};

/// A `Vec` for data that can be large, or that each iteration makes anew.
pub(crate) type Buffer<T> = allocator_api2::vec::Vec<T, Blocks>;

/// Small blocks have the sizes from the first to the second that are powers of two, and the first
/// is their alignment.
const SMALL: (usize, usize) = (64, 32 << 10);
const CLASSES: usize = (SMALL.1 / SMALL.0).ilog2() as usize + 1;

/// A thread keeps up to so many bytes of each of those sizes.
const MOST_IN_CLASS: usize = 64 << 10;

const HUGE_PAGE: usize = 2 << 20;

/// From this size on, one huge page costs less than the small ones that it replaces.
const LEAST: usize = HUGE_PAGE / 4;

/// From this size on, few pages are lost at the ends of a block that is not aligned,
/// and the allocator can zero it and grow it without touching it.
const UNALIGNED: usize = 16 * HUGE_PAGE;

/// The most bytes of freed blocks that wait to be used again.
const MOST_SPARE: usize = 2 * UNALIGNED;

/// The most of those blocks, since they are searched one by one.
const MOST_SPARE_BLOCKS: usize = 64;

/// Freed small blocks of one size. Each holds the list as it was before that block joined it.
#[derive(Clone, Copy)]
struct FreeList {
    first: Option<NonNull<FreeList>>,
    bytes: usize,
}

struct SmallBlocks([Cell<FreeList>; CLASSES]);

impl SmallBlocks {
    #[inline(always)]
    fn list(&self, padded: Layout) -> &Cell<FreeList> {
        &self.0[(padded.size() / SMALL.0).trailing_zeros() as usize]
    }

    #[inline(always)]
    fn take(&self, padded: Layout) -> Option<NonNull<u8>> {
        let list = self.list(padded);
        let block = list.get().first?;
        // SAFETY: `keep` wrote a list there, and nothing else has had the block since.
        list.set(unsafe { block.read() });
        Some(block.cast())
    }

    /// Returns whether it has room for the block.
    ///
    /// # Safety
    /// The block has the small layout `padded`, and no other owner.
    #[inline(always)]
    unsafe fn keep(&self, block: NonNull<u8>, padded: Layout) -> bool {
        let (list, first) = (self.list(padded), block.cast());
        let bytes = list.get().bytes + padded.size();
        if bytes <= MOST_IN_CLASS {
            // SAFETY: every small layout is large and aligned enough for a list.
            unsafe {
                first.write(list.replace(FreeList {
                    first: Some(first),
                    bytes,
                }))
            };
        }
        bytes <= MOST_IN_CLASS
    }

    fn release(&self) {
        let sizes = (0..CLASSES).map(|class| Layout::from_size_align(SMALL.0 << class, SMALL.0));
        for padded in sizes.flatten() {
            while let Some(block) = self.take(padded) {
                // SAFETY: a list holds only blocks of its own layout, which have no other owner.
                unsafe { Global.deallocate(block, padded) }
            }
        }
    }
}

impl Drop for SmallBlocks {
    fn drop(&mut self) {
        self.release();
    }
}

thread_local! {
    static SMALL_BLOCKS: SmallBlocks = const {
        SmallBlocks([const { Cell::new(FreeList { first: None, bytes: 0 }) }; CLASSES])
    };
    /// Whether the thread's last run has large blocks. Small ones kept amid those would fragment the heap.
    static IS_LARGE: Cell<bool> = const { Cell::new(false) };
    static REUSERS: Cell<usize> = const { Cell::new(0) };
    static KEEPS_ALL: Cell<bool> = const { Cell::new(false) };
    /// Freed blocks with the layouts that they came with, the oldest first.
    static SPARE: RefCell<Vec<(NonNull<u8>, Layout)>> = const { RefCell::new(Vec::new()) };
}

/// While one of these lives, its thread uses freed blocks again, whose pages are mapped already.
pub(crate) struct Reuse(PhantomData<*const ()>);

impl Reuse {
    pub(crate) fn begin() -> Self {
        IS_LARGE.set(IS_LARGE.get() && REUSERS.get() > 0);
        REUSERS.set(REUSERS.get() + 1);
        Self(PhantomData)
    }
}

impl Drop for Reuse {
    fn drop(&mut self) {
        REUSERS.set(REUSERS.get() - 1);
        if REUSERS.get() == 0 {
            let _ = SPARE.try_with(|spare| trim(&mut spare.borrow_mut(), 0));
        }
    }
}

/// Runs `work` so that a [`Reuse`] keeps its freed blocks of every size. Work that repeats then calls no allocator for them.
#[inline]
pub(crate) fn keeping_all<T>(work: impl FnOnce() -> T) -> T {
    struct Before(bool);
    impl Drop for Before {
        fn drop(&mut self) {
            KEEPS_ALL.set(self.0);
        }
    }
    let _before = Before(KEEPS_ALL.replace(true));
    work()
}

/// Whether this thread is within [`keeping_all`].
pub(crate) fn keeps_all() -> bool {
    KEEPS_ALL.get()
}

fn trim(spare: &mut Vec<(NonNull<u8>, Layout)>, most: usize) {
    while spare.len() > MOST_SPARE_BLOCKS
        || spare.iter().map(|(_, layout)| layout.size()).sum::<usize>() > most
    {
        let (block, layout) = spare.remove(0);
        // SAFETY: a spare block has no other owner, and is kept with the layout of its allocation.
        unsafe { Global.deallocate(block, layout) }
    }
}

fn is_reused(padded: Layout) -> bool {
    (padded.align() == HUGE_PAGE || KEEPS_ALL.get()) && REUSERS.get() > 0
}

fn take_spare(padded: Layout) -> Option<NonNull<u8>> {
    let take = |spare: &mut Vec<(NonNull<u8>, Layout)>| {
        Some(
            spare
                .remove(spare.iter().rposition(|block| block.1 == padded)?)
                .0,
        )
    };
    SPARE.try_with(|spare| take(&mut spare.borrow_mut())).ok()?
}

fn keep_spare(block: NonNull<u8>, padded: Layout) -> bool {
    let keep = |spare: &mut Vec<_>| {
        spare.push((block, padded));
        trim(spare, MOST_SPARE);
    };
    SPARE
        .try_with(|spare| keep(&mut spare.borrow_mut()))
        .is_ok()
}

/// The global allocator, with small blocks kept for the next use, and large ones marked for huge pages.
#[derive(Clone, Copy, Default)]
pub(crate) struct Blocks {
    /// Large blocks are left as the global allocator gives them. It reuses those at once, but not the aligned ones.
    is_brief: bool,
}

const LASTING: Blocks = Blocks { is_brief: false };

impl Blocks {
    #[inline(always)]
    fn passes_on(self, layout: Layout) -> bool {
        self.is_brief && small(layout).is_none()
    }
}

/// The padded layout of a small block.
#[inline(always)]
fn small(layout: Layout) -> Option<Layout> {
    let is_small = layout.size() <= SMALL.1 && layout.align() <= SMALL.0;
    let size = || layout.size().max(SMALL.0).next_power_of_two();
    is_small.then(|| Layout::from_size_align(size(), SMALL.0).ok())?
}

#[inline]
fn padded(layout: Layout) -> Layout {
    if let Some(padded) = small(layout) {
        return padded;
    }
    let pads = cfg!(target_os = "linux") && (LEAST..UNALIGNED).contains(&layout.size());
    layout
        .align_to(HUGE_PAGE)
        .ok()
        .filter(|_| pads)
        .map_or(layout, |aligned| aligned.pad_to_align())
}

/// Marks a block, and reports the size that was asked for, so that it comes back with it.
#[inline]
fn advised(block: NonNull<[u8]>, layout: Layout) -> NonNull<[u8]> {
    #[cfg(all(target_os = "linux", not(miri)))]
    if layout.size() >= LEAST {
        // Whole pages, so that the allocator's mapping stays in one piece and can grow.
        let start = block.as_ptr().cast::<libc::c_void>();
        let before = start.addr() % 4096;
        // SAFETY: this advice changes neither the contents nor the protection of any
        // page, and a refusal is harmless.
        unsafe {
            libc::madvise(
                start.wrapping_byte_sub(before),
                before + block.len(),
                libc::MADV_HUGEPAGE,
            )
        };
    }
    NonNull::slice_from_raw_parts(block.cast(), layout.size())
}

// SAFETY: every block comes from `Global`, is at least as large and as aligned as asked,
// and goes back with the layout that it came with.
unsafe impl Allocator for Blocks {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        #[inline(never)]
        fn from_outside(layout: Layout, passes_on: bool) -> Result<NonNull<[u8]>, AllocError> {
            let padded = if passes_on { layout } else { padded(layout) };
            if !passes_on && layout.size() >= LEAST && !IS_LARGE.replace(true) {
                let _ = SMALL_BLOCKS.try_with(SmallBlocks::release);
            }
            match is_reused(padded).then(|| take_spare(padded)).flatten() {
                Some(block) => Ok(NonNull::slice_from_raw_parts(block, layout.size())),
                None if passes_on => Ok(NonNull::slice_from_raw_parts(
                    Global.allocate(layout)?.cast(),
                    layout.size(),
                )),
                None => Ok(advised(Global.allocate(padded)?, layout)),
            }
        }
        let take = |padded| SMALL_BLOCKS.try_with(|blocks| blocks.take(padded)).ok()?;
        match small(layout).and_then(take) {
            Some(block) => Ok(NonNull::slice_from_raw_parts(block, layout.size())),
            None => from_outside(layout, self.passes_on(layout)),
        }
    }

    #[inline(never)]
    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the caller gives the block up, and passes the layout that it was allocated with.
        unsafe {
            let keep = |padded| SMALL_BLOCKS.try_with(|blocks| blocks.keep(block, padded));
            if !IS_LARGE.get() && small(layout).map(keep) == Some(Ok(true)) {
                return;
            }
            let padded = if self.passes_on(layout) {
                layout
            } else {
                padded(layout)
            };
            if !(is_reused(padded) && keep_spare(block, padded)) {
                Global.deallocate(block, padded);
            }
        }
    }

    unsafe fn grow(
        &self,
        block: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the caller passes a live block with its layout, and a size no smaller.
        // A new block does not overlap it.
        unsafe {
            if small(old).is_some_and(|padded| small(new) == Some(padded)) {
                return Ok(NonNull::slice_from_raw_parts(block, new.size()));
            }
            let is_plain = |layout: Layout| small(layout).is_none() && padded(layout) == layout;
            if !self.is_brief && is_plain(old) && is_plain(new) && new.align() == old.align() {
                return Ok(advised(Global.grow(block, old, new)?, new));
            }
            let grown = self.allocate(new)?;
            block.copy_to_nonoverlapping(grown.cast(), old.size());
            self.deallocate(block, old);
            Ok(grown)
        }
    }
}

#[inline]
pub(crate) const fn empty<T>() -> Buffer<T> {
    Buffer::new_in(LASTING)
}

#[inline]
pub(crate) fn with_capacity<T>(capacity: usize) -> Buffer<T> {
    Buffer::with_capacity_in(capacity, LASTING)
}

/// `vec![value; len]`.
#[inline]
pub(crate) fn filled<T: Copy>(value: T, len: usize) -> Buffer<T> {
    collect((0..len).map(|_| value))
}

#[inline]
pub(crate) fn zeros<T: Copy + Default>(len: usize) -> Buffer<T> {
    filled(T::default(), len)
}

/// For a vector that lives for an iteration or less.
#[inline]
pub(crate) fn brief<T>(items: impl ExactSizeIterator<Item = T>) -> Buffer<T> {
    let mut buffer = Buffer::with_capacity_in(items.len(), Blocks { is_brief: true });
    extend(&mut buffer, items);
    buffer
}

/// A [`brief`] copy.
#[inline]
pub(crate) fn copied<T: Copy>(items: &[T]) -> Buffer<T> {
    brief(items.iter().copied())
}

#[inline]
pub(crate) fn collect<T>(items: impl ExactSizeIterator<Item = T>) -> Buffer<T> {
    let mut buffer = with_capacity(items.len());
    extend(&mut buffer, items);
    buffer
}

/// Appends the items in one loop with no check of the capacity, which vectorises.
#[inline(always)]
pub(crate) fn extend<T>(buffer: &mut Buffer<T>, items: impl ExactSizeIterator<Item = T>) {
    extend_with(buffer, items, |item| item);
}

/// The same, for items that are copied faster when the iterator does not carry them.
#[inline(always)]
pub(crate) fn extend_with<S, T>(
    buffer: &mut Buffer<T>,
    items: impl ExactSizeIterator<Item = S>,
    convert: impl Fn(S) -> T,
) {
    reserve(buffer, items.len());
    let mut len = buffer.len();
    for (place, item) in buffer.spare_capacity_mut().iter_mut().zip(items) {
        place.write(convert(item));
        len += 1;
    }
    // SAFETY: exactly the places up to `len` have been written.
    unsafe { buffer.set_len(len) };
}

#[inline(always)]
pub(crate) fn push<T>(buffer: &mut Buffer<T>, item: T) {
    extend(buffer, [item].into_iter());
}

/// Makes room for `more` items. A buffer that is clearly growing takes long strides, since
/// room that is never touched costs nothing and a move costs a copy. Past 512 MiB it stops
/// doubling, to keep near the limits of size.
#[inline(always)]
pub(crate) fn reserve<T>(buffer: &mut Buffer<T>, more: usize) {
    #[cold]
    fn grow<T>(buffer: &mut Buffer<T>, more: usize) {
        let step = match size_of_val(&buffer[..]) {
            // A huge page is resident as a whole, so a buffer first outgrows the small ones.
            bytes if bytes < LEAST / 2 => (3 * bytes + 256).min(LEAST - 1 - bytes),
            bytes @ ..LEAST => HUGE_PAGE - bytes,
            bytes @ ..=HUGE_PAGE => UNALIGNED / 2 - bytes,
            bytes => bytes.clamp(UNALIGNED, 512 << 20),
        };
        buffer.reserve_exact(more.max(step / size_of::<T>()));
    }
    if buffer.capacity() - buffer.len() < more {
        grow(buffer, more);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_keeps_its_items_while_it_grows_through_every_size() {
        let mut buffer = empty();
        let count = 3 * UNALIGNED as u64 / 8;
        (0..count).for_each(|k| push(&mut buffer, k));
        assert!(buffer.iter().copied().eq(0..count));
    }
}
