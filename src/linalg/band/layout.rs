//! Finds the band and the hubs of a matrix, and where each entry is stored.

use super::kernels::WIDEST;
use crate::linalg::entries::Entries;
use crate::linalg::vector::{SUM_BLOCK, add_products, add_scaled, dot, vectorized};
use crate::runtime::cost::FactorCosts;

/// Each hub is a full row, and adds a pass over the band to every factorisation.
const MOST_HUBS: usize = 16;

/// A variable is a hub once it has this many partners outside the band: more than it could
/// have among the hubs alone.
const HUB_PARTNERS: usize = MOST_HUBS + 8;

/// Entry (i, i − k) is at k·size + i. Then comes the row of each hub, without its
/// diagonal entry and the later hubs. Places that stand for no entry hold zero.
#[derive(PartialEq)]
pub(crate) struct Band {
    pub(super) size: usize,
    pub(super) width: usize,
    pub(super) hubs: Vec<u32>,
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

impl Band {
    /// The band that holds the entries, if there is one.
    pub(crate) fn around(size: usize, entries: Entries<'_>) -> Option<Self> {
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

    pub(crate) fn len(&self) -> usize {
        self.hub_row(self.hubs.len())
    }

    /// Where the row of hub number `h` starts.
    fn hub_row(&self, h: usize) -> usize {
        (1 + self.width + h) * self.size
    }

    pub(crate) fn costs(&self) -> FactorCosts {
        FactorCosts::band([self.size, self.width, self.hubs.len()].map(|n| n as f64))
    }

    /// The position of each entry, given in either order.
    pub(crate) fn locate(&self, rows: &[u32], columns: &[u32], positions: &mut [u32]) {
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
    pub(crate) fn for_each(&self, mut visit: impl FnMut(usize, usize, usize)) {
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

    pub(crate) fn multiply(&self, values: &[f64], x: &[f64]) -> Vec<f64> {
        let (size, mut product) = (self.size, Vec::with_capacity(self.size));
        // By stretches, so that the sum stays in the first cache.
        for start in (0..size).step_by(SUM_BLOCK) {
            let own = &x[start..size.min(start + SUM_BLOCK)];
            product.extend(own.iter().zip(&values[start..]).map(|(x, d)| x * d));
            let mut rows = values.chunks(size).skip(1);
            for (k, diagonal) in (1..=self.width).zip(&mut rows) {
                let (first, later) = (start.max(k), size.min(start + k));
                add_products(&mut product[first..], &diagonal[first..], &x[first - k..]);
                add_products(&mut product[start..], &diagonal[later..], &x[later..]);
            }
            for (&hub, row) in self.hubs.iter().zip(rows) {
                add_scaled(&mut product[start..], x[hub as usize], &row[start..]);
            }
        }
        for (&hub, row) in self.hubs.iter().zip(values[self.hub_row(0)..].chunks(size)) {
            product[hub as usize] += dot(row, x);
        }
        product
    }
}
