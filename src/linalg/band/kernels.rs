//! The recurrences of a band's factorisation, in two lanes. Each width has loops of its own,
//! in which the last few steps stay in registers.
//!
//! `band` holds a stretch's diagonal and then each one below it, two numbers for each step.

use std::ops::{Mul, Sub};

use crate::linalg::vector::vectorized;

/// The most diagonals below the main one. Each width has loops of its own.
pub(super) const WIDEST: u32 = 6;

/// The most steps in a stretch, which then fits the first cache.
pub(super) const STRETCH: usize = 256;

#[derive(Clone, Copy, Default)]
pub(super) struct Pair([f64; 2]);

impl Mul for Pair {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        Self([self.0[0] * other.0[0], self.0[1] * other.0[1]])
    }
}

impl Sub for Pair {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self([self.0[0] - other.0[0], self.0[1] - other.0[1]])
    }
}

/// Something for each of the last few steps, the latest first.
pub(super) type Recent<T = Pair> = [T; WIDEST as usize];

/// The last rows of L, and the last entries of 1/D.
#[derive(Default)]
pub(super) struct Pivots {
    rows: Recent<Recent>,
    inverses: Recent,
    /// Room for the diagonal entries of a stretch.
    entries: Vec<f64>,
}

/// Calls `$kernel::<W>` for the width of a band.
macro_rules! with_width {
    ($width:expr, $kernel:ident($($argument:expr),*)) => {
        match $width {
            0 => $kernel::<0>($($argument),*),
            1 => $kernel::<1>($($argument),*),
            2 => $kernel::<2>($($argument),*),
            3 => $kernel::<3>($($argument),*),
            4 => $kernel::<4>($($argument),*),
            5 => $kernel::<5>($($argument),*),
            _ => $kernel::<6>($($argument),*),
        }
    };
}

/// Puts `new` first, and drops the last.
#[inline(always)]
fn slide<T: Copy, const W: usize>(recent: &mut [T; W], new: T) {
    *recent = std::array::from_fn(|k| if k == 0 { new } else { recent[k - 1] });
}

#[inline(always)]
fn first<T: Copy, const W: usize>(recent: &Recent<T>) -> [T; W] {
    std::array::from_fn(|k| recent[k])
}

/// The diagonals of L, in a stretch of `len` steps.
#[inline(always)]
fn diagonals<const W: usize>(band: &[f64], len: usize) -> [&[[f64; 2]]; W] {
    std::array::from_fn(|k| &band.as_chunks().0[(k + 1) * len..][..len])
}

/// Overwrites the band with 1/D and L. Fails unless every pivot exceeds `threshold` times
/// the diagonal entry that it came from.
pub(super) fn eliminate(
    width: usize,
    band: &mut [f64],
    pivots: &mut Pivots,
    threshold: f64,
) -> bool {
    #[inline(never)]
    fn by_width<const W: usize>(band: &mut [[f64; 2]], pivots: &mut Pivots) {
        let len = band.len() / (W + 1);
        let (diagonal, below) = band.split_at_mut(len);
        let mut below = below.chunks_exact_mut(len);
        let below: [&mut [[f64; 2]]; W] =
            std::array::from_fn(|_| &mut below.next().unwrap_or_default()[..len]);
        let mut rows = first::<_, W>(&pivots.rows).map(|row| first::<_, W>(&row));
        let mut inverses = first::<_, W>(&pivots.inverses);
        for (i, entry) in diagonal.iter_mut().enumerate() {
            let (mut reduced, mut row) = ([Pair::default(); W], [Pair::default(); W]);
            let mut pivot = Pair(*entry);
            for k in (0..W).rev() {
                reduced[k] = Pair(below[k][i]);
                for m in (k + 1..W).rev() {
                    reduced[k] = reduced[k] - reduced[m] * rows[k][m - k - 1];
                }
                row[k] = reduced[k] * inverses[k];
                pivot = pivot - row[k] * reduced[k];
                below[k][i] = row[k].0;
            }
            *entry = [1.0 / pivot.0[0], 1.0 / pivot.0[1]];
            slide(&mut rows, row);
            slide(&mut inverses, Pair(*entry));
        }
        pivots.inverses[..W].copy_from_slice(&inverses);
        for (kept, row) in pivots.rows.iter_mut().zip(rows) {
            kept[..W].copy_from_slice(&row);
        }
    }
    band[..band.len() / (width + 1)].clone_into(&mut pivots.entries);
    with_width!(width, by_width(band.as_chunks_mut().0, pivots));
    // The pivots are judged together, so that the recurrence has no branch.
    let is_regular = |(&inverse, entry): (&f64, &f64)| {
        (inverse > 0.0) & (inverse <= 1.0 / f64::MIN_POSITIVE) & (threshold * entry * inverse < 1.0)
    };
    vectorized(
        #[inline(always)]
        || (band.iter().zip(&pivots.entries).map(is_regular)).fold(true, |all, one| all & one),
    )
}

/// x ← L⁻¹x, after the `carried` entries.
pub(super) fn substitute_forward(width: usize, band: &[f64], x: &mut [f64], carried: &mut Recent) {
    #[inline(never)]
    fn by_width<const W: usize>(band: &[f64], x: &mut [[f64; 2]], carried: &mut Recent) {
        let (below, mut recent) = (diagonals::<W>(band, x.len()), first::<_, W>(carried));
        for (i, x) in x.iter_mut().enumerate() {
            let solved = (0..W)
                .rev()
                .fold(Pair(*x), |x, k| x - Pair(below[k][i]) * recent[k]);
            *x = solved.0;
            slide(&mut recent, solved);
        }
        carried[..W].copy_from_slice(&recent);
    }
    with_width!(width, by_width(band, x.as_chunks_mut().0, carried));
}

/// x ← L⁻ᵀx. `carried` is what the later steps add to the next entries.
pub(super) fn substitute_back(width: usize, band: &[f64], x: &mut [f64], carried: &mut Recent) {
    #[inline(never)]
    fn by_width<const W: usize>(band: &[f64], x: &mut [[f64; 2]], carried: &mut Recent) {
        let below = diagonals::<W>(band, x.len());
        // The nearest step's part is kept apart, so that each entry waits for two operations.
        let (mut changes, mut nearest) = (first::<_, W>(carried), Pair::default());
        for (i, x) in x.iter_mut().enumerate().rev().filter(|_| W > 0) {
            let solved = Pair([x[0] + changes[0].0[0], x[1] + changes[0].0[1]]) - nearest;
            *x = solved.0;
            nearest = Pair(below[0][i]) * solved;
            changes = std::array::from_fn(|k| {
                let later = changes.get(k + 1).copied().unwrap_or_default();
                if k == 0 {
                    later
                } else {
                    later - Pair(below[k][i]) * solved
                }
            });
        }
        carried[..W].copy_from_slice(&changes);
        carried[0] = carried[0] - nearest;
    }
    with_width!(width, by_width(band, x.as_chunks_mut().0, carried));
}
