//! Systems with the matrix [W, Jᵀ; J, −D], as Newton's method under constraints has them.
//!
//! The matrix is equilibrated, and its diagonal moved away from 0, so that it factors in any order and
//! with dependent rows in J. Refinement against the true matrix takes that move back.
//!
//! Where W or J goes through shared sums, each is one more unknown with an equation of its own. Callers see neither.

use std::sync::Arc;

use super::bordered::SaddleFactor;
use super::sparse::CompressedRows;
use super::triplets::Triplets;
use super::vector::{add_scaled, dot, norm};
use crate::checkpoint::Store;
use crate::runtime::deadline::abandonable;

/// The move. Without pivoting, a smaller one would lose more to rounding than it gains.
const REGULARISATION: f64 = 1e-9;

/// Larger moves in the rows of W and in the others, which a convex problem tries in turn.
const CONVEX_MOVES: [[f64; 2]; 3] = [[1e-8, -1e-8], [1e-6, -1e-6], [1e-4, -1e-4]];

/// Those of any other. A move in the rows of J can only hide a minimum, and never makes one.
const CAREFUL_MOVES: [[f64; 2]; 2] = [[REGULARISATION, -1e-6], [1e-7, -1e-6]];

/// How a factor is to show that W is positive definite on the null space of J.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Inertia {
    /// Beyond rounding.
    Strict,
    /// Within rounding, at one attempt.
    Quick,
    /// Within rounding. A wrong inertia may be the factor's own error, so it is tried again with larger moves.
    Careful,
    /// W is known to be semidefinite, so a wrong inertia is such an error.
    Convex,
}

/// The passes of Ruiz's equilibration.
const PASSES: usize = 2;

/// Refinement ends after so many steps, or at one that leaves this share.
const MOST_REFINEMENTS: usize = 16;
const STAGNANT: f64 = 0.99;

pub(crate) struct Saddle {
    /// The rows of W, those with the rows of J, and those with two more for each sum.
    primal: usize,
    given_size: usize,
    size: usize,
    /// Every place that has had an entry, with room for a factor once that is known to fit.
    pattern: Arc<CompressedRows>,
    factor: Option<SaddleFactor>,
    /// Where in the pattern each of the last entries went. The next mostly go to the same places.
    positions: Vec<u32>,
    /// The matrix as it was set, and as it was last factored: equilibrated by `scales`, and moved.
    given: Vec<f64>,
    scaled: Vec<f64>,
    scales: Vec<f64>,
    /// The move in the rows of W, and that in the others.
    moves: [f64; 2],
}

/// Unlike `f64::max`, it is one instruction.
#[inline(always)]
fn larger(a: f64, b: f64) -> f64 {
    if b > a { b } else { a }
}

impl Saddle {
    pub(crate) fn new(primal: usize, size: usize) -> Self {
        Self {
            primal,
            given_size: size,
            size,
            pattern: CompressedRows::gather(size, &|_| ()).into(),
            factor: None,
            positions: Vec::new(),
            given: Vec::new(),
            scaled: Vec::new(),
            scales: Vec::new(),
            moves: [0.0; 2],
        }
    }

    fn places(&self) -> [Vec<u32>; 2] {
        let mut rows = Vec::with_capacity(self.pattern.columns.len());
        self.pattern.for_each(|i, _, _| rows.push(i as u32));
        [rows, self.pattern.columns.clone()]
    }

    /// Sums the `entries` into their places, and returns whether the pattern has them all.
    fn gather(&mut self, entries: &Triplets) -> bool {
        let CompressedRows {
            starts, columns, ..
        } = &*self.pattern;
        self.given.clear();
        self.given.resize(columns.len(), 0.0);
        self.positions.resize(entries.values.len(), 0);
        for ((i, j, value), position) in entries.direct().zip(&mut self.positions) {
            let holds = |at: u32| {
                (starts[i]..starts[i + 1]).contains(&at) && columns[at as usize] as usize == j
            };
            if !holds(*position) {
                *position = self.pattern.position(i, j) as u32;
                if !holds(*position) {
                    return false;
                }
            }
            self.given[*position as usize] += value;
        }
        true
    }

    /// 0 for the row of an unknown, and 1 for that of an equation.
    #[inline(always)]
    fn part(&self, i: usize) -> usize {
        i.checked_sub(self.given_size)
            .map_or(usize::from(i >= self.primal), |own| own % 2)
    }

    /// Sets W and J. Returns whether their factor is within the limit of size.
    pub(crate) fn set(&mut self, entries: &Triplets) -> bool {
        let with_unknowns = entries.with_unknowns(self.given_size);
        let (entries, sums) = with_unknowns
            .as_ref()
            .map_or((entries, 0), |own| (&own.0, own.1));
        if self.size != self.given_size + 2 * sums {
            *self = Self {
                given_size: self.given_size,
                ..Self::new(self.primal, self.given_size + 2 * sums)
            };
        }
        if !self.gather(entries) {
            let [rows, columns] = self.places();
            self.factor = None;
            self.pattern = CompressedRows::gather(self.size, &|visit| {
                visit(&rows, &columns);
                visit(&entries.rows, &entries.columns);
            })
            .into();
            self.gather(entries);
        }
        self.factor = self
            .factor
            .take()
            .or_else(|| SaddleFactor::new(&self.pattern));
        self.factor.is_some()
    }

    /// Factors the matrix with `diagonal` added. An infinite entry there takes its row and column out.
    /// Returns whether it has the `inertia` of a minimum.
    pub(crate) fn factor(&mut self, diagonal: &[f64], inertia: Inertia) -> bool {
        let sums = (self.size - self.given_size) / 2;
        match sums {
            0 => self.equilibrate(diagonal),
            _ => self.equilibrate(&[diagonal, &vec![0.0; 2 * sums]].concat()),
        }
        let sign = if inertia == Inertia::Strict {
            -1.0
        } else {
            1.0
        };
        let larger: &[[f64; 2]] = match inertia {
            Inertia::Strict | Inertia::Quick => &[],
            Inertia::Careful => &CAREFUL_MOVES,
            Inertia::Convex => &CONVEX_MOVES,
        };
        let first = [sign * REGULARISATION, -REGULARISATION];
        [first].iter().chain(larger).any(|&moves| {
            for (i, &end) in self.pattern.starts[1..].iter().enumerate() {
                let part = self.part(i);
                self.scaled[end as usize - 1] += moves[part] - self.moves[part];
            }
            self.moves = moves;
            self.factor_scaled() == Some(self.given_size - self.primal + sums)
        })
    }

    /// Scales the matrix with `diagonal` added, so that each row's largest entry is about 1.
    fn equilibrate(&mut self, diagonal: &[f64]) {
        let Self {
            pattern,
            given,
            scaled,
            scales,
            ..
        } = self;
        let rows = || {
            pattern
                .starts
                .windows(2)
                .map(|ends| ends[0] as usize..ends[1] as usize - 1)
                .enumerate()
        };
        let own = |i: usize, end: usize| {
            if diagonal[i].is_finite() {
                given[end] + diagonal[i]
            } else {
                0.0
            }
        };
        // A row that is taken out has the scale 0, and so 0 for its solution.
        scales.clear();
        scales.extend(diagonal.iter().map(|entry| f64::from(entry.is_finite())));
        // Until it is filled, this has room for the largest entry of each row.
        scaled.resize(self.size, 0.0);
        let sizes = &mut scaled[..];
        for _ in 0..PASSES {
            for (i, row) in rows() {
                let mut most = (own(i, row.end) * scales[i]).abs();
                for (&j, entry) in pattern.columns[row.clone()].iter().zip(&given[row]) {
                    most = larger(most, entry.abs() * scales[j as usize]);
                    sizes[j as usize] = larger(sizes[j as usize], entry.abs() * scales[i]);
                }
                sizes[i] = most;
            }
            for (scale, size) in scales.iter_mut().zip(&*sizes) {
                let factor = (*scale / size).sqrt();
                *scale = if factor > 0.0 && factor < f64::INFINITY {
                    factor
                } else {
                    *scale
                };
            }
        }
        self.moves = [0.0; 2];
        scaled.clear();
        for (i, row) in rows() {
            let entries = pattern.columns[row.clone()].iter().zip(&given[row.clone()]);
            scaled.extend(entries.map(|(&j, entry)| entry * scales[i] * scales[j as usize]));
            let entry = if diagonal[i].is_finite() {
                own(i, row.end) * scales[i] * scales[i]
            } else {
                diagonal[i].signum()
            };
            scaled.push(entry);
        }
    }

    /// Factors the equilibrated matrix. Returns the number of its negative eigenvalues, unless it is singular.
    fn factor_scaled(&mut self) -> Option<usize> {
        let mut factor = self.factor.take()?;
        let (pattern, scaled) = (self.pattern.clone(), std::mem::take(&mut self.scaled));
        let negative;
        (negative, self.factor, self.scaled) = abandonable(factor.cost(), move || {
            (factor.compute(&pattern, &scaled), Some(factor), scaled)
        });
        negative
    }

    /// The product with the equilibrated matrix, without the move.
    fn multiply(&self, x: &[f64]) -> Vec<f64> {
        let mut product = Vec::with_capacity(self.size);
        for (i, ends) in self.pattern.starts.windows(2).enumerate() {
            let row = ends[0] as usize..ends[1] as usize - 1;
            let moved = self.moves[self.part(i)];
            let mut sum = (self.scaled[row.end] - moved) * x[i];
            for (&j, entry) in self.pattern.columns[row.clone()]
                .iter()
                .zip(&self.scaled[row])
            {
                sum += entry * x[j as usize];
                product[j as usize] += entry * x[i];
            }
            product.push(sum);
        }
        product
    }

    /// The solution by the last factor, for the right side `residual`, and the share of that which it leaves.
    /// This is within the `accuracy`, unless the matrix is singular. Each refinement minimises the residual
    /// over all so far (Eisenstat, Elman and Schultz).
    pub(crate) fn solve(&mut self, mut residual: Vec<f64>, accuracy: f64) -> (Vec<f64>, f64) {
        residual.resize(self.size, 0.0);
        for (entry, &scale) in residual.iter_mut().zip(&self.scales) {
            *entry = if scale == 0.0 { 0.0 } else { *entry * scale };
        }
        let (first, mut x) = (norm(&residual), Vec::new());
        let (mut left, mut earlier) = (first, Vec::<[Vec<f64>; 2]>::new());
        for k in 0..=MOST_REFINEMENTS {
            let Some(factor) = self.factor.as_mut().filter(|_| left > accuracy * first) else {
                break;
            };
            let mut step = residual.clone();
            factor.solve(&mut step);
            let mut image = self.multiply(&step);
            for [known_step, known_image] in &earlier {
                let overlap = dot(&image, known_image) / dot(known_image, known_image);
                add_scaled(&mut step, -overlap, known_step);
                add_scaled(&mut image, -overlap, known_image);
            }
            if k == 0 {
                add_scaled(&mut residual, -1.0, &image);
                (left, x) = (norm(&residual), step);
                continue;
            }
            let length = dot(&residual, &image) / dot(&image, &image);
            add_scaled(&mut residual, -length, &image);
            let now = norm(&residual);
            let gains = now < STAGNANT * left;
            if !gains {
                break;
            }
            left = now;
            add_scaled(&mut x, length, &step);
            earlier.push([step, image]);
        }
        x.resize(self.given_size, 0.0);
        x.iter_mut()
            .zip(&self.scales)
            .for_each(|(x, scale)| *x *= scale);
        (x, if first == 0.0 { 0.0 } else { left / first })
    }

    /// The solution by the last factor as it was regularised, with no refinement. It magnifies the part of `x`
    /// along which the matrix is singular.
    pub(crate) fn solve_regularised(&mut self, x: &[f64]) -> Vec<f64> {
        let scale = |(&entry, &scale): (&f64, &f64)| if scale == 0.0 { 0.0 } else { entry * scale };
        let mut x: Vec<f64> = x.iter().zip(&self.scales).map(scale).collect();
        x.resize(self.size, 0.0);
        if let Some(factor) = &mut self.factor {
            factor.solve(&mut x);
        }
        x[..self.given_size]
            .iter()
            .zip(&self.scales)
            .map(scale)
            .collect()
    }

    /// A round of inverse iteration, in the equilibrated variables. It keeps the part of `x` along which the last
    /// factor is singular, up to a common multiple, and all but removes the rest.
    pub(crate) fn singular_part(&mut self, x: &[f64]) -> Vec<f64> {
        let push: Vec<f64> = x
            .iter()
            .zip(&self.scales)
            .map(|(x, scale)| x / scale / scale)
            .collect();
        self.solve_regularised(&push)
    }

    /// The pattern decides the order of the factor, and so its rounding.
    pub(crate) fn persist(&mut self, store: &mut Store) {
        let mut places = self
            .places()
            .map(|indices| indices.into_iter().map(f64::from).collect::<Vec<_>>());
        store.numbers("saddle.rows", &mut places[0]);
        store.numbers("saddle.columns", &mut places[1]);
        // Each row has a place on the diagonal, so those of sums show how many there are.
        let rows = places[0]
            .iter()
            .zip(&places[1])
            .filter(|(i, j)| i == j)
            .count();
        self.size = self.given_size + rows.saturating_sub(self.given_size) / 2 * 2;
        let is_inside = |&index: &f64| (0.0..self.size as f64).contains(&index);
        store.require("saddle.rows", places.iter().flatten().all(is_inside));
        if store.is_loading() && store.is_sound() {
            let [rows, columns] = places.map(|indices| {
                indices
                    .into_iter()
                    .map(|index| index as u32)
                    .collect::<Vec<_>>()
            });
            (self.pattern, self.factor) = (
                CompressedRows::gather(self.size, &|visit| visit(&rows, &columns)).into(),
                None,
            );
        }
    }
}
