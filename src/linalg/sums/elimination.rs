//! Cholesky's method on H = TᵀMT that never forms H.
//!
//! The nodes are eliminated from the last place to the first. A sum is replaced by its terms. A variable, which no sum
//! that is left reads, is a pivot as usual. For a recurrence this is the Riccati recursion. Each step is a
//! congruence, and the pivots are those that H itself has in this order. So no regularisation is needed.
//!
//! Both kinds of step substitute zₖ = Σ uⱼzⱼ: for a pivot d with the column c, u = −c/d. With b = c + ½·d·u, what is left
//! gains u·bᵀ + b·uᵀ.

use std::ops::Range;

use crate::error::size::FACTOR_ENTRIES;
use crate::linalg::sparse::CompressedRows;
use crate::runtime::cost::{FactorCosts, MultiplyAdds, sums};
use crate::runtime::deadline::poll;
use crate::runtime::memory::{self, Buffer};

/// Stands for the index of a value that is 1.
pub(super) const UNIT: u32 = u32::MAX;

/// Stands for a place or a variable where there is none.
pub(super) const SET_APART: u32 = u32::MAX;

/// A column may have so many entries, and this multiple of √n more, which is enough for a plane mesh. A longer one
/// shows early that the factor fills in.
const LONGEST_COLUMN: f64 = 1024.0;
const MESH_COLUMN: f64 = 4.0;

/// The deadline is polled after so many places.
const POLLED_PLACES: usize = 1024;

/// A graph whose nodes are named by their places.
pub(super) struct Placed {
    /// The variable at each place, unless a sum is there.
    pub(super) variables: Vec<u32>,
    /// Each is two places and the index of a value. A link has its sum first, which has the higher place.
    pub(super) entries: Vec<[u32; 3]>,
    pub(super) links: Vec<[u32; 3]>,
}

pub(super) struct Riccati {
    pub(super) variables: Vec<u32>,
    /// For each place, the lower ones that it is coupled to when its turn comes, and then itself.
    columns: CompressedRows,
    /// For each entry and each link, its position there and the index of its value.
    entries: Vec<[u32; 2]>,
    links: Vec<[u32; 2]>,
    costs: FactorCosts,
}

impl Riccati {
    /// Finds the fill, unless a factor would cost more than the `limit` or be too large.
    pub(super) fn new(
        Placed {
            variables,
            entries,
            links,
        }: Placed,
        limit: MultiplyAdds,
    ) -> Option<Self> {
        let size = variables.len();
        let longest = LONGEST_COLUMN + MESH_COLUMN * (size as f64).sqrt();
        let (rows, others): (Vec<u32>, Vec<u32>) = (entries.iter().chain(&links))
            .map(|own| (own[0], own[1]))
            .unzip();
        let given = CompressedRows::gather(size, &|visit| visit(&rows, &others));
        // The columns are found from the last, and each from its end. A column passes its places on to the highest of them.
        let (mut found, mut ends) = (Vec::<u32>::new(), vec![0; size + 1]);
        let (mut first_child, mut next_child) = (vec![SET_APART; size], vec![SET_APART; size]);
        let (mut seen_in, mut products) = (vec![SET_APART; size], 0.0);
        for place in (0..size).rev() {
            if place % POLLED_PLACES == 0 {
                poll();
            }
            let start = found.len();
            let mut add = |found: &mut Vec<u32>, other: u32| {
                if std::mem::replace(&mut seen_in[other as usize], place as u32) != place as u32 {
                    found.push(other);
                }
            };
            let own =
                &given.columns[given.starts[place] as usize..given.starts[place + 1] as usize];
            own.iter().rev().for_each(|&other| add(&mut found, other));
            let mut child = first_child[place] as usize;
            while child != SET_APART as usize {
                for k in ends[child + 1] + 1..ends[child] {
                    let other = found[k as usize];
                    add(&mut found, other);
                }
                child = next_child[child] as usize;
            }
            found[start..].sort_unstable_by(|a, b| b.cmp(a));
            if let Some(&parent) = found.get(start + 1) {
                next_child[place] =
                    std::mem::replace(&mut first_child[parent as usize], place as u32);
            }
            ends[place] = found.len() as u32;
            let len = (found.len() - start) as f64;
            products += len
                * (len - 1.0)
                * if variables[place] == SET_APART {
                    1.0
                } else {
                    0.5
                };
            if len > longest
                || sums::elimination(size, found.len(), products).factor > limit
                || 2 * found.len() > FACTOR_ENTRIES
            {
                return None;
            }
        }
        found.reverse();
        ends.iter_mut()
            .for_each(|end| *end = found.len() as u32 - *end);
        let columns = CompressedRows {
            starts: ends,
            columns: found,
        };
        let locate = |[a, b, value]: [u32; 3]| {
            [
                columns.position(a.max(b) as usize, a.min(b) as usize) as u32,
                value,
            ]
        };
        Some(Self {
            costs: sums::elimination(size, columns.columns.len(), products),
            entries: entries.into_iter().map(locate).collect(),
            links: links.into_iter().map(locate).collect(),
            variables,
            columns,
        })
    }

    pub(super) fn costs(&self) -> FactorCosts {
        self.costs
    }

    /// How many numbers a factor has.
    pub(super) fn len(&self) -> usize {
        self.columns.columns.len()
    }

    /// The positions of the column at `place`, which the diagonal follows.
    #[inline(always)]
    fn column(&self, place: usize) -> Range<usize> {
        self.columns.starts[place] as usize..self.columns.starts[place + 1] as usize - 1
    }

    /// The b and the u of all steps. For each variable, `pivot(place, diagonal entry, places, column)` gives the d to divide
    /// by. If it is 0, the variable is only struck out; and `None` ends the work.
    pub(super) fn run(
        &self,
        values: &[f64],
        pivot: impl FnMut(usize, f64, &[u32], &[f64]) -> Option<f64>,
    ) -> Option<[Buffer<f64>; 2]> {
        let load = |sources: &[[u32; 2]]| {
            let mut loaded: Buffer<f64> = memory::zeros(self.len());
            for &[position, value] in sources {
                loaded[position as usize] += values.get(value as usize).unwrap_or(&1.0);
            }
            loaded
        };
        let is_sum = |place: usize| self.variables[place] == SET_APART;
        self.eliminate([load(&self.entries), load(&self.links)], is_sum, pivot)
    }

    /// For each place, the size of the terms whose rounding has reached its diagonal entry in a [run](Self::run).
    /// The error of each such entry is carried on by the same substitutions as the entry itself.
    pub(super) fn rounding_scales(&self, [b, u]: &[Buffer<f64>; 2]) -> Option<Vec<f64>> {
        let diagonals = || (0..self.variables.len()).map(|place| self.column(place).end);
        let mut sizes: Buffer<f64> = memory::zeros(self.len());
        diagonals().for_each(|position| sizes[position] = b[position].abs());
        let [carried, _] =
            self.eliminate([sizes, memory::copied(u)], |_| true, |_, _, _, _| None)?;
        Some(diagonals().map(|position| carried[position]).collect())
    }

    /// Where a place `is_sum`, its u is given.
    fn eliminate(
        &self,
        [mut b, mut u]: [Buffer<f64>; 2],
        is_sum: impl Fn(usize) -> bool,
        mut pivot: impl FnMut(usize, f64, &[u32], &[f64]) -> Option<f64>,
    ) -> Option<[Buffer<f64>; 2]> {
        let (size, places) = (self.variables.len(), &self.columns.columns[..]);
        // Each finished column waits in the list of the highest place that it has yet to reach, at position `reached`.
        let (mut first, mut next) = (
            memory::filled(SET_APART, size),
            memory::filled(SET_APART, size),
        );
        let (mut reached, mut sums) = (memory::zeros::<u32>(size), memory::zeros::<f64>(size));
        for place in (0..size).rev() {
            if place % POLLED_PLACES == 0 {
                poll();
            }
            let mut waiting = first[place] as usize;
            while waiting != SET_APART as usize {
                let (start, at) = (
                    self.columns.starts[waiting] as usize,
                    reached[waiting] as usize,
                );
                let (own_u, own_b) = (u[at], b[at]);
                let terms = places[start..=at].iter().zip(&u[start..=at]);
                if is_sum(waiting) {
                    for ((&i, u), b) in terms.zip(&b[start..=at]) {
                        sums[i as usize] += u * own_b + b * own_u;
                    }
                } else {
                    // Here b holds c, and u·cᵀ is the whole gain.
                    terms.for_each(|(&i, u)| sums[i as usize] += u * own_b);
                }
                let after = next[waiting] as usize;
                if at > start {
                    reached[waiting] -= 1;
                    next[waiting] =
                        std::mem::replace(&mut first[places[at - 1] as usize], waiting as u32);
                }
                waiting = after;
            }
            let column = self.column(place);
            for position in column.start..=column.end {
                b[position] += std::mem::take(&mut sums[places[position] as usize]);
            }
            let diagonal = b[column.end];
            let (b, u) = (&mut b[column.clone()], &mut u[column.clone()]);
            if is_sum(place) {
                b.iter_mut()
                    .zip(&*u)
                    .for_each(|(b, u)| *b += 0.5 * diagonal * u);
            } else {
                let divisor = pivot(place, diagonal, &places[column.clone()], b)?;
                if divisor == 0.0 {
                    continue;
                }
                u.iter_mut().zip(&*b).for_each(|(u, c)| *u = -c / divisor);
            }
            if let Some(last) = column.last() {
                reached[place] = last as u32;
                next[place] = std::mem::replace(&mut first[places[last] as usize], place as u32);
            }
        }
        Some([b, u])
    }

    /// A curvature for each place: that of its variable, or the least that a sum's own would have to be to match that of
    /// a source. Variables come first as sources, since a product along a chain could fall to nothing.
    pub(super) fn curvatures(&self, values: &[f64], diagonal: &[f64]) -> Vec<f64> {
        let own = |&variable: &u32| {
            diagonal
                .get(variable as usize)
                .map_or(f64::INFINITY, |entry| entry.abs())
        };
        let mut curvatures: Vec<f64> = self.variables.iter().map(own).collect();
        let mut slopes = vec![0.0; self.len()];
        for &[position, value] in &self.links {
            slopes[position as usize] += values.get(value as usize).unwrap_or(&1.0);
        }
        for place in (0..curvatures.len()).filter(|&place| self.variables[place] == SET_APART) {
            let mut least = [f64::INFINITY; 2];
            for position in self
                .column(place)
                .filter(|&position| slopes[position] != 0.0)
            {
                let source = self.columns.columns[position] as usize;
                let kind = &mut least[usize::from(self.variables[source] == SET_APART)];
                *kind = kind.min(curvatures[source] / slopes[position].powi(2));
            }
            curvatures[place] = if least[0].is_finite() {
                least[0]
            } else {
                least[1]
            };
        }
        curvatures
    }

    /// The first half of a solve. It takes a right side by variables, and gives one by places for the pivots alone.
    pub(super) fn forward(&self, u: &[f64], right: &[f64]) -> Buffer<f64> {
        let mut z = memory::collect(
            self.variables
                .iter()
                .map(|&i| *right.get(i as usize).unwrap_or(&0.0)),
        );
        for place in (0..z.len()).rev() {
            let (own, column) = (z[place], self.column(place));
            for (&i, u) in self.columns.columns[column.clone()].iter().zip(&u[column]) {
                z[i as usize] += u * own;
            }
        }
        z
    }

    /// The second half, which turns the solution `z` for the pivots into `x`.
    pub(super) fn backward(&self, u: &[f64], z: &mut [f64], x: &mut [f64]) {
        for (place, &variable) in self.variables.iter().enumerate() {
            let column = self.column(place);
            let terms = self.columns.columns[column.clone()].iter().zip(&u[column]);
            let own = if variable == SET_APART { 0.0 } else { z[place] };
            z[place] = terms.fold(own, |sum, (&i, u)| sum + u * z[i as usize]);
            if let Some(entry) = x.get_mut(variable as usize) {
                *entry = z[place];
            }
        }
    }
}
