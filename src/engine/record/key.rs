//! The word that a recording number and the open row are matched by.

/// All that decides whether a number can join a row, in one word: its recording, the end of
/// its row if it is one, and whether it may have a scale or has an offset.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Key(u64);

impl Key {
    /// The bits that name a recording.
    pub(super) const TAGS: u32 = u32::MAX >> 2;
    const SCALE: u64 = 1 << 63;
    const OFFSET: u64 = 1 << 62;

    #[inline(always)]
    pub(super) const fn new(tag: u32, end: u32) -> Self {
        Self((tag as u64) << 32 | end as u64)
    }

    /// The key of no number: recordings are odd.
    #[inline(always)]
    pub(super) const fn closed(end: u32) -> Self {
        Self::new(2, end)
    }

    /// The number that names its recording.
    #[inline(always)]
    pub(super) fn tag(self) -> u32 {
        (self.0 >> 32) as u32 & Self::TAGS
    }

    #[inline(always)]
    pub(super) fn end(self) -> u32 {
        self.0 as u32
    }

    #[inline(always)]
    pub(super) fn is_plain(self) -> bool {
        self.0 < Self::OFFSET
    }

    #[inline(always)]
    pub(super) fn has_offset(self) -> bool {
        self.0 & Self::OFFSET != 0
    }

    #[inline(always)]
    pub(super) fn with_scale(self) -> Self {
        Self(self.0 | Self::SCALE)
    }

    #[inline(always)]
    pub(super) fn with_offset(self) -> Self {
        Self(self.0 | Self::OFFSET)
    }

    /// Given that this is a plain row: whether `term` is of its recording, no row, and has
    /// no offset.
    #[inline(always)]
    pub(super) fn takes(self, term: Self) -> bool {
        self.0 >> 32 << 33 == term.0 << 1
    }

    /// With one more term.
    #[inline(always)]
    pub(super) fn extended(self) -> Self {
        Self(self.0 + 1)
    }
}
