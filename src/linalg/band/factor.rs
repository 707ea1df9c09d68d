//! LDLᵀ of a band with hubs.
//!
//! Each pivot waits for the one before, so the band is eliminated from both ends at once, in
//! the two lanes of a vector. The hubs and the few rows in the middle form the border, which
//! is eliminated last.
//!
//! The factor is stored by stretches of steps, each computed while it is in the first cache:
//! 1/D, the diagonals of L, and for each row c of the border its part of D⁻¹L⁻¹c. The factor
//! of the border's Schur complement comes last.

use std::ops::Range;

use super::kernels::{self, Pair, Pivots, Recent, STRETCH, WIDEST};
use super::layout::Band;
use crate::linalg::entries::DiagonalShift;
use crate::linalg::envelope::{self, dense_rows};
use crate::linalg::vector::{add_scaled, dot, vectorized};
use crate::runtime::memory::{self, Buffer};

/// Some steps of the elimination. Step r takes the rows r and size − 1 − r.
struct Stretch {
    steps: Range<usize>,
    /// The rows of the border that reach it.
    border: usize,
    /// Where its part of the factor lies.
    place: Range<usize>,
}

/// x ← D⁻¹x.
fn divide(x: &mut [f64], band: &[f64]) {
    vectorized(
        #[inline(always)]
        || (x.iter_mut().zip(band)).for_each(|(x, inverse)| *x *= inverse),
    );
}

impl Band {
    /// Puts the numbers of a stretch's rows from the top and from the bottom in the order of
    /// its steps. Where there is no recurrence, any order will do.
    fn fold(&self, down: &[f64], up: &[f64], pairs: &mut [f64]) {
        if self.width == 0 {
            pairs[..down.len()].copy_from_slice(down);
            return pairs[down.len()..].copy_from_slice(up);
        }
        let steps = pairs
            .as_chunks_mut::<2>()
            .0
            .iter_mut()
            .zip(down.iter().zip(up.iter().rev()));
        vectorized(
            #[inline(always)]
            || steps.for_each(|(pair, (&down, &up))| *pair = [down, up]),
        );
    }

    /// Undoes [`Band::fold`].
    fn unfold(&self, pairs: &[f64], down: &mut [f64], up: &mut [f64]) {
        if self.width == 0 {
            down.copy_from_slice(&pairs[..up.len()]);
            return up.copy_from_slice(&pairs[down.len()..]);
        }
        let steps = pairs
            .as_chunks::<2>()
            .0
            .iter()
            .zip(down.iter_mut().zip(up.iter_mut().rev()));
        vectorized(
            #[inline(always)]
            || steps.for_each(|(pair, (down, up))| [*down, *up] = *pair),
        );
    }

    /// The steps from each end, which leave enough rows between them to keep them apart.
    fn steps(&self) -> usize {
        self.size.saturating_sub(self.width) / 2
    }

    /// The hubs, and then the other rows in the middle.
    fn border(&self) -> Vec<usize> {
        let hubs = self.hubs.iter().map(|&hub| hub as usize);
        let middle = self.steps()..self.size - self.steps();
        hubs.chain(middle.filter(|&i| !self.hubs.contains(&(i as u32))))
            .collect()
    }

    /// The rows in the middle reach only the last stretch, which is kept short.
    fn stretches(&self, border: usize) -> Vec<Stretch> {
        let (last, mut end) = (self.steps().saturating_sub(WIDEST as usize), 0);
        let long = (0..last).step_by(STRETCH);
        let long = long.map(|start| (start..last.min(start + STRETCH), self.hubs.len()));
        let stretch = |(steps, border): (Range<usize>, usize)| {
            let place = end..end + 2 * steps.len() * (1 + self.width + border);
            end = place.end;
            Stretch {
                steps,
                border,
                place,
            }
        };
        let all = long.chain([(last..self.steps(), border)]);
        all.filter(|(steps, _)| !steps.is_empty())
            .map(stretch)
            .collect()
    }

    /// The rows that some steps take from the top, and from the bottom.
    fn rows(&self, steps: &Range<usize>) -> [Range<usize>; 2] {
        [
            steps.clone(),
            self.size - steps.end..self.size - steps.start,
        ]
    }

    /// Any entry off the diagonal.
    fn entry(&self, values: &[f64], i: usize, j: usize) -> f64 {
        let has_hub = [i, j].iter().any(|&k| self.hubs.contains(&(k as u32)));
        let mut position = [0];
        self.locate(&[i as u32], &[j as u32], &mut position);
        if has_hub || i.abs_diff(j) <= self.width {
            values[position[0] as usize]
        } else {
            0.0
        }
    }

    /// Writes the entries of a stretch. The hubs leave the band as rows of the identity.
    fn copy_stretch(
        &self,
        (values, shift): (&[f64], DiagonalShift<'_>),
        (steps, border): (&Range<usize>, &[usize]),
        room: &mut [[f64; STRETCH]; 2],
        entries: &mut [f64],
    ) {
        let ([top, bottom], len) = (self.rows(steps), steps.len());
        let [down, up] = room.each_mut().map(|room| &mut room[..len]);
        let hubs = || self.hubs.iter().map(|&hub| hub as usize);
        let has_hub = hubs().any(|hub| top.contains(&hub) || bottom.contains(&hub));
        for (k, pairs) in entries.chunks_mut(2 * len).enumerate() {
            let row = values.get(k * self.size..(k + 1) * self.size);
            // Going up, a row meets the entries below it, if there are so many.
            let lag = if k <= self.width { k } else { 0 };
            match row {
                Some(row) if k > 0 && !has_hub && bottom.end + lag <= self.size => {
                    self.fold(&row[top.clone()], &row[bottom.start + lag..][..len], pairs);
                    continue;
                }
                Some(row) => {
                    down.copy_from_slice(&row[top.clone()]);
                    let below =
                        &row[self.size.min(bottom.start + lag)..self.size.min(bottom.end + lag)];
                    up[..below.len()].copy_from_slice(below);
                    up[below.len()..].fill(0.0);
                }
                None => {
                    let middle = border[k - 1 - self.width];
                    let rows = down
                        .iter_mut()
                        .zip(top.clone())
                        .chain(up.iter_mut().zip(bottom.clone()));
                    rows.for_each(|(entry, j)| *entry = self.entry(values, middle, j));
                }
            }
            for (part, rows) in [(&mut *down, &top), (&mut *up, &bottom)] {
                if k == 0 {
                    shift(rows.start, part);
                }
                for hub in hubs().filter(|hub| rows.contains(hub)) {
                    part[hub - rows.start] = f64::from(k == 0);
                }
            }
            self.fold(down, up, pairs);
        }
    }

    /// Factors the band with its diagonal shifted. Fails as [`envelope::factor`] does.
    pub(crate) fn factor(
        &self,
        values: &[f64],
        shift: DiagonalShift<'_>,
        threshold: f64,
    ) -> Option<Buffer<f64>> {
        let border = self.border();
        let (count, stretches) = (border.len(), self.stretches(border.len()));
        let end = stretches.last().map_or(0, |last| last.place.end);
        let mut factor = memory::with_capacity(end + count * count);
        let (mut pivots, mut carried) = (Pivots::default(), vec![Recent::default(); count]);
        // What the band takes from the border's entries among themselves.
        let (mut corner, mut solved) = (vec![0.0; count * count], Vec::new());
        let mut room = [[0.0; STRETCH]; 2];
        for stretch in &stretches {
            memory::extend(&mut factor, stretch.place.clone().map(|_| 0.0));
            let entries = &mut factor[stretch.place.clone()];
            self.copy_stretch(
                (values, shift),
                (&stretch.steps, &border),
                &mut room,
                entries,
            );
            let len = 2 * stretch.steps.len();
            let (band, rows) = entries.split_at_mut((1 + self.width) * len);
            kernels::eliminate(self.width, band, &mut pivots, threshold).then_some(())?;
            for h in 0..stretch.border {
                let row = &mut rows[h * len..][..len];
                kernels::substitute_forward(self.width, band, row, &mut carried[h]);
                row.clone_into(&mut solved);
                divide(row, band);
                for (g, scaled) in rows.chunks(len).take(h + 1).enumerate() {
                    corner[h * count + g] -= dot(scaled, &solved);
                }
            }
        }
        let mut diagonal: Vec<f64> = border.iter().map(|&i| values[i]).collect();
        for (h, &i) in border.iter().enumerate() {
            shift(i, &mut diagonal[h..=h]);
            corner[h * count + h] += diagonal[h];
            for (g, &j) in border[..h].iter().enumerate() {
                corner[h * count + g] += self.entry(values, i, j);
            }
        }
        envelope::factor(&mut corner, count, dense_rows(count), 0.0).then_some(())?;
        let mut inverses = corner.iter().step_by(count + 1).zip(diagonal);
        (inverses.all(|(inverse, entry)| threshold * entry * inverse < 1.0)).then_some(())?;
        memory::extend(&mut factor, corner.into_iter());
        Some(factor)
    }

    /// A⁻¹b, given the result of [`Band::factor`].
    pub(crate) fn solve(&self, factor: &[f64], b: &[f64], x: &mut [f64]) {
        let border = self.border();
        let (count, stretches) = (border.len(), self.stretches(border.len()));
        let parts = |stretch: &Stretch| {
            let len = 2 * stretch.steps.len();
            let (band, rows) = factor[stretch.place.clone()].split_at((1 + self.width) * len);
            (len, band, rows.chunks(len))
        };
        // Between the two substitutions, a stretch's pairs wait in the places of its rows.
        let mut pairs = [0.0; 2 * STRETCH];
        let mut at_border: Vec<f64> = border.iter().map(|&i| b[i]).collect();
        let mut carried: Recent<Pair> = Recent::default();
        for stretch in &stretches {
            let ((len, band, rows), [top, bottom]) = (parts(stretch), self.rows(&stretch.steps));
            let pairs = &mut pairs[..len];
            self.fold(&b[top.clone()], &b[bottom.clone()], pairs);
            kernels::substitute_forward(self.width, band, pairs, &mut carried);
            for (at_border, row) in at_border.iter_mut().zip(rows) {
                *at_border -= dot(row, pairs);
            }
            divide(pairs, band);
            x[top].copy_from_slice(&pairs[..len / 2]);
            x[bottom].copy_from_slice(&pairs[len / 2..]);
        }
        let corner = &factor[factor.len() - count * count..];
        envelope::solve(corner, dense_rows(count), &mut at_border);
        carried = Recent::default();
        for stretch in stretches.iter().rev() {
            let ((len, band, rows), [top, bottom]) = (parts(stretch), self.rows(&stretch.steps));
            let pairs = &mut pairs[..len];
            pairs[..len / 2].copy_from_slice(&x[top.clone()]);
            pairs[len / 2..].copy_from_slice(&x[bottom.clone()]);
            for (at_border, row) in at_border.iter().zip(rows) {
                add_scaled(pairs, -at_border, row);
            }
            kernels::substitute_back(self.width, band, pairs, &mut carried);
            let (upper, lower) = x.split_at_mut(bottom.start);
            self.unfold(pairs, &mut upper[top], &mut lower[..len / 2]);
        }
        for (&i, solved) in border.iter().zip(at_border) {
            x[i] = solved;
        }
    }
}
