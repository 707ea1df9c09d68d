//! The strips of numbers of one recording, each named by its place.

use super::indices::LANES;
use crate::runtime::memory::{self, Buffer};

/// The numbers in a cache line.
pub(crate) const LINE: usize = 8;

/// The strips are aligned by hand, since the allocator grows an aligned block only by copying it.
pub(crate) struct StripPool {
    numbers: Buffer<f64>,
    /// The numbers before the first strip.
    margin: usize,
}

impl Default for StripPool {
    fn default() -> Self {
        Self {
            numbers: memory::empty(),
            margin: 0,
        }
    }
}

impl StripPool {
    #[inline(always)]
    pub(crate) fn strips(&self) -> &[[f64; LANES]] {
        self.numbers[self.margin..].as_chunks().0
    }

    pub(crate) fn bytes(&self) -> usize {
        size_of_val(&self.numbers[..])
    }

    /// Adds a strip, and returns its place.
    #[inline(always)]
    pub(super) fn push(&mut self, strip: &[f64; LANES]) -> u32 {
        if self.numbers.capacity() - self.numbers.len() < LANES {
            self.grow();
        }
        memory::extend_with(&mut self.numbers, strip.iter(), |number| *number);
        (self.numbers.len() / LANES - 1) as u32
    }

    #[cold]
    fn grow(&mut self) {
        memory::reserve(&mut self.numbers, 4 * LANES + LINE);
        let margin = (self.numbers.as_ptr().addr() / size_of::<f64>()).wrapping_neg() % LINE;
        if margin != self.margin {
            let (old, len) = (
                self.margin..self.numbers.len(),
                self.numbers.len() - self.margin,
            );
            self.numbers.resize(len + LINE, 0.0);
            self.numbers.copy_within(old, margin);
            self.numbers.truncate(margin + len);
            self.margin = margin;
        }
    }
}
