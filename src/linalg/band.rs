//! A narrow band with a few full rows, stored by diagonals.
//!
//! Chains, blocks and models with a few shared parameters have this shape. The full
//! rows, the hubs, are eliminated last wherever they stand, so nothing fills in.

use super::envelope;
use super::pattern::Entries;
use super::vector::{add_products, add_scaled, dot, times, vectorized};
use crate::memory::{self, Buffer};

/// The most diagonals below the main one. Each width has loops of its own.
const WIDEST: u32 = 6;

const MOST_HUBS: usize = 16;

/// A variable is a hub once it has this many partners outside the band.
const HUB_PARTNERS: usize = MOST_HUBS + 8;

/// Entry (i, i − k) is at k·size + i. Then comes the row of each hub, without its
/// diagonal entry and the later hubs. Places that stand for no entry hold zero.
pub(crate) struct Band {
    size: usize,
    width: usize,
    hubs: Vec<u32>,
}

/// The largest distance from the diagonal among the entries that touch no hub.
fn reach(rows: &[u32], columns: &[u32], hubs: &[u32]) -> u32 {
    vectorized(
        #[inline(always)]
        || {
            let mut widest = 0;
            for (rows, columns) in rows.chunks(128).zip(columns.chunks(128)) {
                let mut distances = [0; 128];
                for (distance, (i, j)) in distances.iter_mut().zip(rows.iter().zip(columns)) {
                    *distance = i.abs_diff(*j);
                }
                for hub in hubs {
                    for (distance, (i, j)) in distances.iter_mut().zip(rows.iter().zip(columns)) {
                        *distance *= u32::from((i != hub) & (j != hub));
                    }
                }
                widest = distances.into_iter().fold(widest, u32::max);
            }
            widest
        },
    )
}

/// Finds few variables that touch every entry outside the widest band.
#[derive(Default)]
struct HubSearch {
    hubs: Vec<u32>,
    /// The different entries that no hub touches so far.
    strays: Vec<[u32; 2]>,
}

impl HubSearch {
    fn is_hopeless(&self) -> bool {
        self.hubs.len() > MOST_HUBS || self.strays.len() > MOST_HUBS * HUB_PARTNERS
    }

    fn promote(&mut self, hub: u32) {
        self.hubs.push(hub);
        self.strays.retain(|stray| !stray.contains(&hub));
    }

    fn add(&mut self, i: u32, j: u32) {
        let entry = [i.max(j), i.min(j)];
        let covered = i.abs_diff(j) <= WIDEST || entry.iter().any(|end| self.hubs.contains(end));
        if covered || self.is_hopeless() || self.strays.contains(&entry) {
            return;
        }
        self.strays.push(entry);
        if let Some(hub) = entry
            .into_iter()
            .find(|&end| self.partners(end) >= HUB_PARTNERS)
        {
            self.promote(hub);
        }
    }

    fn partners(&self, variable: u32) -> usize {
        let touches = |stray: &&[u32; 2]| stray.contains(&variable);
        self.strays.iter().filter(touches).count()
    }

    fn finish(mut self) -> Option<Vec<u32>> {
        while let Some(&[i, j]) = self.strays.first().filter(|_| !self.is_hopeless()) {
            self.promote(if self.partners(j) > self.partners(i) {
                j
            } else {
                i
            });
        }
        self.hubs.sort_unstable();
        (!self.is_hopeless()).then_some(self.hubs)
    }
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

impl Band {
    /// The band that holds the entries, if there is one.
    pub(super) fn around(size: usize, entries: Entries<'_>) -> Option<Self> {
        let (mut search, mut width) = (HubSearch::default(), 0);
        entries(&mut |rows, columns| {
            for (rows, columns) in rows.chunks(128).zip(columns.chunks(128)) {
                if search.is_hopeless() {
                    return;
                }
                match reach(rows, columns, &search.hubs) {
                    near @ ..=WIDEST => width = width.max(near),
                    _ => (rows.iter().zip(columns)).for_each(|(&i, &j)| search.add(i, j)),
                }
            }
        });
        let hubs = search.finish()?;
        if !hubs.is_empty() {
            width = 0;
            entries(&mut |rows, columns| width = width.max(reach(rows, columns, &hubs)));
        }
        let width = width as usize;
        Some(Self { size, width, hubs })
    }

    pub(super) fn len(&self) -> usize {
        self.hub_row(self.hubs.len())
    }

    /// What [`Band::factor`] appends.
    pub(super) fn corner_len(&self) -> usize {
        self.hubs.len().pow(2)
    }

    /// Where the row of hub number `h` starts.
    fn hub_row(&self, h: usize) -> usize {
        (1 + self.width + h) * self.size
    }

    /// The operation counts of one factorisation and of one solve.
    pub(super) fn costs(&self) -> (f64, f64) {
        let [size, width, hubs] = [self.size, self.width, self.hubs.len()].map(|n| n as f64);
        let chain = 3.0 * width.min(1.0) + 0.5 * width;
        (
            size * (1.0 + 2.0 * chain + hubs * (chain + 0.2 * hubs)),
            size * (1.0 + chain + 0.5 * hubs),
        )
    }

    /// The position of each entry, given in either order.
    pub(super) fn locate(&self, rows: &[u32], columns: &[u32], positions: &mut [u32]) {
        let size = self.size as u32;
        vectorized(
            #[inline(always)]
            || {
                for (position, (&i, &j)) in positions.iter_mut().zip(rows.iter().zip(columns)) {
                    *position = i.abs_diff(j).wrapping_mul(size).wrapping_add(i.max(j));
                }
                for (h, &hub) in self.hubs.iter().enumerate() {
                    let start = self.hub_row(h) as u32;
                    for (position, (&i, &j)) in positions.iter_mut().zip(rows.iter().zip(columns)) {
                        let in_row = start.wrapping_add(i ^ j ^ hub);
                        *position = if (i == hub) != (j == hub) {
                            in_row
                        } else {
                            *position
                        };
                    }
                }
            },
        );
    }

    /// Calls `visit(row, column, position)` for each entry, row ≥ column.
    #[inline(always)]
    pub(super) fn for_each(&self, mut visit: impl FnMut(usize, usize, usize)) {
        let is_among = |hubs: &[u32], i: usize| hubs.contains(&(i as u32));
        for k in 0..=self.width {
            for i in k..self.size {
                if k == 0 || !(is_among(&self.hubs, i) || is_among(&self.hubs, i - k)) {
                    visit(i, i - k, k * self.size + i);
                }
            }
        }
        for (h, &hub) in self.hubs.iter().enumerate() {
            let hub = hub as usize;
            for j in (0..self.size).filter(|&j| !is_among(&self.hubs[h..], j)) {
                visit(hub.max(j), hub.min(j), self.hub_row(h) + j);
            }
        }
    }

    pub(super) fn multiply(&self, values: &[f64], x: &[f64]) -> Vec<f64> {
        let (size, mut product) = (self.size, times(values, x));
        let mut rows = values.chunks(size).skip(1);
        for (k, diagonal) in (1..=self.width).zip(&mut rows) {
            add_products(&mut product[k..], &diagonal[k..], x);
            add_products(&mut product, &diagonal[k..], &x[k..]);
        }
        for (&hub, row) in self.hubs.iter().zip(rows) {
            add_scaled(&mut product, x[hub as usize], row);
            product[hub as usize] += dot(row, x);
        }
        product
    }

    /// Overwrites the band with L and 1/D, and each hub's row c with D⁻¹L⁻¹c, and appends
    /// the factor of the hubs' Schur complement. Fails as [`envelope::factor`] does.
    pub(super) fn factor(&self, values: &mut Buffer<f64>, threshold: f64) -> bool {
        let (size, count) = (self.size, self.hubs.len());
        let (band, rows) = values.split_at_mut(self.hub_row(0));
        // The hubs leave the band as rows of the identity.
        let mut corner = vec![0.0; count * count];
        for (h, row) in rows.chunks_mut(size).enumerate() {
            for (g, &other) in self.hubs[..h].iter().enumerate() {
                corner[h * count + g] = std::mem::take(&mut row[other as usize]);
            }
            corner[h * count + h] = std::mem::replace(&mut band[self.hubs[h] as usize], 1.0);
        }
        let diagonal: Vec<f64> = corner.iter().step_by(count + 1).copied().collect();
        if !with_width!(self.width, eliminate(band, threshold)) {
            return false;
        }
        let mut solved = Vec::new();
        for h in 0..count {
            let row = &mut rows[h * size..][..size];
            with_width!(self.width, substitute_down(band, row));
            row.clone_into(&mut solved);
            row.iter_mut().zip(&*band).for_each(|(y, d)| *y *= d);
            for (g, scaled) in rows.chunks(size).take(h + 1).enumerate() {
                corner[h * count + g] -= dot(&solved, scaled);
            }
        }
        let definite = envelope::factor(&mut corner, count, envelope::dense_rows(count), 0.0);
        let mut inverses = corner.iter().step_by(count + 1).zip(diagonal);
        let regular =
            definite && inverses.all(|(inverse, entry)| threshold * entry * inverse < 1.0);
        memory::extend(values, corner.into_iter());
        regular
    }

    /// Solves in place, given the result of [`Band::factor`].
    pub(super) fn solve(&self, factor: &[f64], x: &mut [f64]) {
        let (band, rest) = factor.split_at(self.hub_row(0));
        let (rows, corner) = rest.split_at(self.hubs.len() * self.size);
        let hub_rows = || self.hubs.iter().zip(rows.chunks(self.size));
        with_width!(self.width, substitute_down(band, x));
        let mut at_hubs: Vec<f64> = hub_rows()
            .map(|(&hub, row)| x[hub as usize] - dot(row, x))
            .collect();
        envelope::solve(corner, envelope::dense_rows(at_hubs.len()), &mut at_hubs);
        x.iter_mut().zip(band).for_each(|(x, d)| *x *= d);
        for ((&hub, row), solved) in hub_rows().zip(at_hubs) {
            add_scaled(x, -solved, row);
            x[hub as usize] = solved;
        }
        with_width!(self.width, substitute_up(band, x));
    }
}

/// Puts `new` first, and drops the last.
#[inline(always)]
fn slide<T: Copy, const W: usize>(recent: &mut [T; W], new: T) {
    *recent = std::array::from_fn(|k| if k == 0 { new } else { recent[k - 1] });
}

/// LDLᵀ of the band. The last W rows stay in registers.
fn eliminate<const W: usize>(band: &mut [f64], threshold: f64) -> bool {
    let size = band.len() / (W + 1);
    let (diagonal, below) = band.split_at_mut(size);
    let mut below = below.chunks_exact_mut(size);
    let below: [&mut [f64]; W] = std::array::from_fn(|_| below.next().unwrap_or_default());
    let (mut rows, mut inverses, mut regular) = ([[0.0; W]; W], [0.0; W], true);
    // A failure ends the work after a stretch, so that the loop itself has no branch.
    for (stretch, diagonal) in diagonal.chunks_mut(512).enumerate() {
        for (i, entry) in (512 * stretch..).zip(diagonal) {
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
            regular &=
                (pivot > threshold * *entry) & (pivot >= f64::MIN_POSITIVE) & (pivot <= f64::MAX);
            *entry = 1.0 / pivot;
            slide(&mut rows, row);
            slide(&mut inverses, *entry);
        }
        if !regular {
            break;
        }
    }
    regular
}

/// x ← L⁻¹x.
fn substitute_down<const W: usize>(band: &[f64], x: &mut [f64]) {
    let below: [&[f64]; W] = std::array::from_fn(|k| &band[(k + 1) * x.len()..][..x.len()]);
    let mut recent = [0.0; W];
    for (i, x) in x.iter_mut().enumerate() {
        *x = (0..W).rev().fold(*x, |x, k| x - below[k][i] * recent[k]);
        slide(&mut recent, *x);
    }
}

/// x ← L⁻ᵀx.
fn substitute_up<const W: usize>(band: &[f64], x: &mut [f64]) {
    let below: [&[f64]; W] = std::array::from_fn(|k| &band[(k + 1) * x.len()..][..x.len()]);
    // What the rows below have to take from the next W entries.
    let mut owed = [0.0; W];
    for (i, x) in x.iter_mut().enumerate().rev() {
        *x -= owed.first().unwrap_or(&0.0);
        owed = std::array::from_fn(|k| owed.get(k + 1).unwrap_or(&-0.0) + below[k][i] * *x);
    }
}
