//! Large vectors, on huge pages where the system gives them on request.
//!
//! Touching new memory for the first time is the largest cost of recording and
//! compiling, and with 2 MiB pages it is several times cheaper.

/// Smaller buffers hold too few whole huge pages to gain.
const LARGE: usize = 3 << 20;

#[cfg(all(target_os = "linux", not(miri)))]
#[allow(unsafe_code)]
fn advise<T>(vector: &Vec<T>) {
    const PAGE: usize = 4096;
    let (start, bytes) = (vector.as_ptr().cast::<libc::c_void>(), vector.capacity() * size_of::<T>());
    if bytes >= LARGE {
        // Whole pages, so that the allocator's mapping stays in one piece and can grow.
        let before = start.addr() % PAGE;
        // SAFETY: every page of the range holds part of a live allocation, and this advice
        // changes neither their contents nor their protection. A refusal is harmless.
        unsafe { libc::madvise(start.wrapping_byte_sub(before).cast_mut(), before + bytes, libc::MADV_HUGEPAGE) };
    }
}

#[cfg(not(all(target_os = "linux", not(miri))))]
fn advise<T>(_: &Vec<T>) {
    let _ = LARGE;
}

/// `vec![value; len]`.
#[inline]
pub(crate) fn filled<T: Clone>(value: T, len: usize) -> Vec<T> {
    let mut vector = with_capacity(len);
    vector.resize(len, value);
    vector
}

/// Numeric zeros, which take no memory until they are written.
#[inline]
pub(crate) fn zeros<T: Clone + num_traits::Zero>(len: usize) -> Vec<T> {
    let vector = vec![T::zero(); len];
    advise(&vector);
    vector
}

#[inline]
pub(crate) fn with_capacity<T>(capacity: usize) -> Vec<T> {
    let vector = Vec::with_capacity(capacity);
    advise(&vector);
    vector
}

#[inline]
pub(crate) fn collect<T>(items: impl ExactSizeIterator<Item = T>) -> Vec<T> {
    let mut vector = with_capacity(items.len());
    vector.extend(items);
    vector
}

/// Makes room for `more` items. Growing may copy, so the steps are fourfold, up to
/// 256 MiB each; room that is never written costs only addresses.
#[inline(always)]
pub(crate) fn reserve<T>(vector: &mut Vec<T>, more: usize) {
    #[cold]
    fn grow<T>(vector: &mut Vec<T>, more: usize) {
        let step = (3 * vector.len()).clamp(16, (256 << 20) / size_of::<T>());
        vector.reserve_exact(step.max(more));
        advise(vector);
    }
    if vector.capacity() - vector.len() < more {
        grow(vector, more);
    }
}
