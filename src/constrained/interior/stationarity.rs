//! The first-order conditions, each judged against the size of its own terms.

use super::scaled::{Linearization, PrimalDual, Scaled};
use crate::error::Abort;
use crate::linalg::vector::{largest, max_abs, over};
use crate::point::Iterate;
use crate::problem::is_feasible;

/// The terms of a slope are taken to be at least this share of the largest, and that at least this.
const LEAST_TERMS: f64 = 1e-6;

/// No term counts as more than this many times the Lagrangian's own size, which is at least the share below of f's first.
const MOST_TERMS: f64 = 1e3;
const SHARE_OF_START: f64 = 1e-6;

/// A slope is 0 below this share of its terms.
const LEVEL: f64 = 1e-7;

/// The Lagrangian is stationary within this share of its terms, which is what an error of 1e-11 in f leaves.
pub(super) const STATIONARY: f64 = 3e-6;

/// A slope's rounding is at most this share of its terms.
const ROUNDING: f64 = 1e-14;

/// The gradient of the Lagrangian by v, with the scales to judge it by.
pub(super) struct Stationarity {
    pub(super) slopes: Vec<f64>,
    /// For a slack, how much its constraint changes over the scales of x.
    pub(super) scales: Vec<f64>,
    /// The sum of the magnitudes of each slope's terms, times its scale; and the largest of these.
    pub(super) terms: Vec<f64>,
    pub(super) largest: f64,
    steepest: f64,
}

/// The size of the Lagrangian's terms at `at` itself, unless all are 0. It does not rest on the scaling.
fn scaled_size(
    scaled: &Scaled<'_>,
    point: &Iterate<'_>,
    linear: &Linearization,
    at: &PrimalDual,
) -> Option<f64> {
    let both = |i: usize| {
        if i < scaled.size {
            at.v[i]
        } else {
            at.y[i - scaled.size]
        }
    };
    let of_matrix: f64 = (linear
        .entries
        .outline(scaled.size)
        .map(|(i, j, entry)| (entry * both(i) * both(j)).abs()))
    .sum();
    let of_slopes: f64 = (linear
        .gradient
        .iter()
        .zip(at.x())
        .map(|(slope, x)| (slope * x).abs()))
    .sum();
    let start = scaled.scaling.objective * point.start_magnitude();
    (start > 0.0 || at.f.abs() > f64::EPSILON)
        .then(|| at.f.abs() + of_matrix + of_slopes + SHARE_OF_START * start)
}

impl Stationarity {
    pub(super) fn new(
        scaled: &Scaled<'_>,
        point: &Iterate<'_>,
        linear: &Linearization,
        at: &PrimalDual,
    ) -> Self {
        let (size, mut scales) = (linear.gradient.len(), scaled.scales(point, at.x()));
        let most =
            scaled_size(scaled, point, linear, at).map_or(f64::INFINITY, |own| MOST_TERMS * own);
        let (mut slopes, mut curvatures) = (linear.gradient.clone(), vec![0.0; size]);
        slopes.iter_mut().for_each(|slope| *slope = slope.abs());
        for (i, j, entry) in linear.entries.outline(size) {
            match i.checked_sub(size) {
                Some(i) => slopes[j] += (entry * at.y[i]).abs(),
                None => curvatures[j] += entry.abs() * f64::from(i == j),
            }
        }
        // A scale over which the Lagrangian would change far more than its own size is not this point's.
        for (j, scale) in scales.iter_mut().enumerate() {
            let reach = (most / slopes[j]).min((most / curvatures[j]).sqrt());
            *scale = scale.min(reach.max(at.v[j].abs()));
        }
        let magnitudes: Vec<f64> = scales
            .iter()
            .copied()
            .chain(at.y.iter().map(|y| y.abs()))
            .collect();
        let mut terms = linear.entries.multiply_magnitudes(&magnitudes);
        scales.extend(
            terms
                .drain(size..)
                .zip(&at.c)
                .map(|(change, c)| change.max(c.abs()).max(f64::MIN_POSITIVE)),
        );
        (0..size).for_each(|j| terms[j] = (terms[j] + linear.gradient[j].abs()) * scales[j]);
        terms.resize(scales.len(), 0.0);
        let largest = largest(terms.iter().map(|term| term.abs())).max(LEAST_TERMS.min(most));
        Self {
            slopes: linear.lagrangian_gradient(&at.y),
            scales,
            terms,
            largest,
            steepest: max_abs(&linear.gradient).max(LEAST_TERMS.sqrt()),
        }
    }

    /// The slope by variable `j` times its scale, against the largest.
    pub(super) fn share(&self, j: usize) -> f64 {
        self.slopes[j] * self.scales[j] / self.largest
    }

    /// Whether a `slope` by it is nothing beside its terms.
    pub(super) fn is_level(&self, j: usize, slope: f64) -> bool {
        slope.abs() * self.scales[j] <= LEVEL * (self.terms[j] + LEAST_TERMS * self.largest)
    }

    /// Whether the slopes by the `free` variables are nothing beside those of f.
    pub(super) fn is_level_beside_f(&self, free: impl Fn(usize) -> bool) -> bool {
        (0..self.slopes.len())
            .all(|j| !free(j) || self.slopes[j].abs() <= STATIONARY * self.steepest)
    }

    /// What f could gain over the scales of x from the slopes by those that are `free`, as far as these are no rounding.
    pub(super) fn beyond_rounding(&self, free: impl Fn(usize) -> bool) -> f64 {
        let gain = |j: usize| (self.slopes[j] * self.scales[j]).abs() - ROUNDING * self.terms[j];
        (0..self.slopes.len())
            .filter(|&j| free(j))
            .map(|j| gain(j).max(0.0))
            .sum()
    }

    /// The largest of these `slopes` by x, each against its own terms or the steepest slope of f.
    pub(super) fn excess(&self, slopes: &[f64]) -> f64 {
        let share = |(j, slope): (usize, &f64)| {
            slope.abs() / (self.terms[j] / self.scales[j]).max(self.steepest)
        };
        slopes.iter().enumerate().map(share).fold(0.0, f64::max)
    }

    /// The largest share of its scale by which a variable moves.
    pub(super) fn relative_length(&self, step: &[f64]) -> f64 {
        largest(
            step.iter()
                .zip(&self.scales)
                .map(|(step, scale)| step.abs() / scale),
        )
    }
}

/// Whether the constraints hold at `at`.
pub(super) fn holds(
    scaled: &Scaled<'_>,
    point: &Iterate<'_>,
    at: &PrimalDual,
    stationarity: &Stationarity,
) -> Result<bool, Abort> {
    let (estimate, scales) = (
        scaled.estimate(at),
        over(&stationarity.scales[scaled.size..], &scaled.scaling.rows),
    );
    Ok(is_feasible(
        point,
        &*scaled.functions,
        (&estimate.x, &estimate.constraints),
        Some(&scales),
    )?)
}
