//! LDLᵀ of a band with hubs.
//!
//! The factor is stored by stretches of rows, each computed while it is in the first cache:
//! 1/D, the diagonals of L, and for each hub's row c its part of D⁻¹L⁻¹c. The factor of the
//! hubs' Schur complement comes last.

use super::super::envelope::{self, dense_rows};
use super::super::symmetric::Shift;
use super::super::vector::{add_scaled, dot, vectorized};
use super::{Band, WIDEST};
use crate::memory::{self, Buffer};

const STRETCH: usize = 512;

/// A number for each of the last few rows, the latest first.
type Recent<T = f64> = [T; WIDEST as usize];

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

impl Band {
    /// The first row and the length of each stretch.
    fn stretches(&self) -> impl DoubleEndedIterator<Item = (usize, usize)> + use<> {
        let size = self.size;
        (0..size)
            .step_by(STRETCH)
            .map(move |start| (start, STRETCH.min(size - start)))
    }

    /// Factors the band with its diagonal shifted. Fails as [`envelope::factor`] does.
    pub(in super::super) fn factor(
        &self,
        values: &[f64],
        shift: Shift<'_>,
        threshold: f64,
    ) -> Option<Buffer<f64>> {
        let count = self.hubs.len();
        let mut factor = memory::with_capacity(self.len() + count * count);
        let mut elimination = Elimination::new(count);
        for (start, len) in self.stretches() {
            let begin = factor.len();
            for row in values.chunks(self.size) {
                memory::extend(&mut factor, row[start..start + len].iter().copied());
            }
            shift(start, &mut factor[begin..begin + len]);
            elimination.advance(self, start, &mut factor[begin..], threshold)?;
        }
        memory::extend(&mut factor, elimination.finish(threshold)?.into_iter());
        Some(factor)
    }

    /// A⁻¹b, given the result of [`Band::factor`].
    pub(in super::super) fn solve(&self, factor: &[f64], b: &[f64]) -> Vec<f64> {
        let parts = |(start, len): (usize, usize)| {
            let stretch =
                &factor[start * (self.len() / self.size)..][..len * (self.len() / self.size)];
            let (band, rows) = stretch.split_at((1 + self.width) * len);
            (band, rows.chunks(len))
        };
        let (mut x, mut recent) = (Vec::with_capacity(self.size), Recent::default());
        let mut at_hubs: Vec<f64> = self.hubs.iter().map(|&hub| b[hub as usize]).collect();
        for (start, len) in self.stretches() {
            let (band, rows) = parts((start, len));
            x.extend_from_slice(&b[start..start + len]);
            with_width!(
                self.width,
                substitute_down(band, &mut x[start..], &mut recent)
            );
            for (at_hub, row) in at_hubs.iter_mut().zip(rows) {
                *at_hub -= dot(row, &x[start..]);
            }
        }
        envelope::solve(
            &factor[self.len()..],
            dense_rows(at_hubs.len()),
            &mut at_hubs,
        );
        let mut owed = Recent::default();
        for (start, len) in self.stretches().rev() {
            let ((band, rows), x) = (parts((start, len)), &mut x[start..start + len]);
            divide(x, band);
            for (at_hub, row) in at_hubs.iter().zip(rows) {
                add_scaled(x, -at_hub, row);
            }
            with_width!(self.width, substitute_up(band, x, &mut owed));
        }
        for (&hub, solved) in self.hubs.iter().zip(at_hubs) {
            x[hub as usize] = solved;
        }
        x
    }
}

/// x ← D⁻¹x.
fn divide(x: &mut [f64], band: &[f64]) {
    vectorized(
        #[inline(always)]
        || {
            x.iter_mut()
                .zip(band)
                .for_each(|(x, inverse)| *x *= inverse)
        },
    );
}

/// What one stretch of a factorisation hands to the next.
struct Elimination {
    rows: Recent<Recent>,
    inverses: Recent,
    /// For each hub's row c, the last entries of L⁻¹c.
    solved: Vec<Recent>,
    /// The hubs' entries among themselves, and what the band takes from those.
    corner: Vec<f64>,
    taken: Vec<f64>,
}

impl Elimination {
    fn new(hubs: usize) -> Self {
        Self {
            rows: Recent::default(),
            inverses: Recent::default(),
            solved: vec![Recent::default(); hubs],
            corner: vec![0.0; hubs * hubs],
            taken: vec![0.0; hubs * hubs],
        }
    }

    /// Overwrites the stretch whose first row is `start` with its factor.
    fn advance(
        &mut self,
        shape: &Band,
        start: usize,
        stretch: &mut [f64],
        threshold: f64,
    ) -> Option<()> {
        let (len, count) = (STRETCH.min(shape.size - start), shape.hubs.len());
        let (band, rows) = stretch.split_at_mut((1 + shape.width) * len);
        // The hubs leave the band as rows of the identity.
        for (g, &hub) in shape.hubs.iter().enumerate() {
            if let Some(i) = (hub as usize).checked_sub(start).filter(|&i| i < len) {
                self.corner[g * count + g] = std::mem::replace(&mut band[i], 1.0);
                for h in g + 1..count {
                    self.corner[h * count + g] = std::mem::take(&mut rows[h * len + i]);
                }
            }
        }
        with_width!(shape.width, eliminate(band, self, threshold)).then_some(())?;
        for h in 0..count {
            let (row, mut solved) = (&mut rows[h * len..][..len], [0.0; STRETCH]);
            with_width!(shape.width, substitute_down(band, row, &mut self.solved[h]));
            solved[..len].copy_from_slice(row);
            divide(row, band);
            for (g, scaled) in rows.chunks(len).take(h + 1).enumerate() {
                self.taken[h * count + g] += dot(scaled, &solved[..len]);
            }
        }
        Some(())
    }

    /// The factor of the Schur complement.
    fn finish(self, threshold: f64) -> Option<Vec<f64>> {
        let (count, mut factor) = (self.solved.len(), self.corner.clone());
        add_scaled(&mut factor, -1.0, &self.taken);
        let definite = envelope::factor(&mut factor, count, dense_rows(count), 0.0);
        let mut diagonal = factor.iter().zip(&self.corner).step_by(count + 1);
        (definite && diagonal.all(|(inverse, entry)| threshold * entry * inverse < 1.0))
            .then_some(factor)
    }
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

/// The last W rows stay in registers. The pivots are judged together, so that the loop has
/// no branch.
#[inline(never)]
fn eliminate<const W: usize>(band: &mut [f64], state: &mut Elimination, threshold: f64) -> bool {
    let len = band.len() / (W + 1);
    let (diagonal, below) = band.split_at_mut(len);
    let mut entries = [0.0; STRETCH];
    entries[..len].copy_from_slice(diagonal);
    let mut below = below.chunks_exact_mut(len);
    let below: [&mut [f64]; W] =
        std::array::from_fn(|_| &mut below.next().unwrap_or_default()[..len]);
    let mut rows = first::<_, W>(&state.rows).map(|row| first::<_, W>(&row));
    let mut inverses = first::<_, W>(&state.inverses);
    for (i, entry) in diagonal.iter_mut().enumerate() {
        let (mut reduced, mut row, mut pivot) = ([0.0; W], [0.0; W], *entry);
        for k in (0..W).rev() {
            reduced[k] = below[k][i];
            for m in (k + 1..W).rev() {
                reduced[k] -= reduced[m] * rows[k][m - k - 1];
            }
            row[k] = reduced[k] * inverses[k];
            pivot -= row[k] * reduced[k];
            below[k][i] = row[k];
        }
        *entry = 1.0 / pivot;
        slide(&mut rows, row);
        slide(&mut inverses, *entry);
    }
    state.inverses[..W].copy_from_slice(&inverses);
    for (kept, row) in state.rows.iter_mut().zip(rows) {
        kept[..W].copy_from_slice(&row);
    }
    let is_regular = |(&inverse, entry): (&f64, &f64)| {
        (inverse > 0.0) & (inverse <= 1.0 / f64::MIN_POSITIVE) & (threshold * entry * inverse < 1.0)
    };
    vectorized(
        #[inline(always)]
        || {
            diagonal
                .iter()
                .zip(&entries)
                .map(is_regular)
                .fold(true, |all, one| all & one)
        },
    )
}

/// x ← L⁻¹x, after the `carried` entries.
#[inline(never)]
fn substitute_down<const W: usize>(band: &[f64], x: &mut [f64], carried: &mut Recent) {
    let below: [&[f64]; W] = std::array::from_fn(|k| &band[(k + 1) * x.len()..][..x.len()]);
    let mut recent = first::<_, W>(carried);
    for (i, x) in x.iter_mut().enumerate() {
        *x = (0..W).rev().fold(*x, |x, k| x - below[k][i] * recent[k]);
        slide(&mut recent, *x);
    }
    carried[..W].copy_from_slice(&recent);
}

/// x ← L⁻ᵀx. `carried` is what the rows below take from the next entries.
#[inline(never)]
fn substitute_up<const W: usize>(band: &[f64], x: &mut [f64], carried: &mut Recent) {
    let below: [&[f64]; W] = std::array::from_fn(|k| &band[(k + 1) * x.len()..][..x.len()]);
    // The nearest row's part is kept apart, so that each entry waits for just two operations.
    let (mut owed, mut nearest) = (first::<_, W>(carried), 0.0);
    for (i, x) in x.iter_mut().enumerate().rev().filter(|_| W > 0) {
        *x = (*x - owed[0]) - nearest;
        nearest = below[0][i] * *x;
        owed = std::array::from_fn(|k| {
            let own = if k == 0 { -0.0 } else { below[k][i] * *x };
            owed.get(k + 1).unwrap_or(&-0.0) + own
        });
    }
    carried[..W].copy_from_slice(&owed);
    carried[0] += nearest;
}
