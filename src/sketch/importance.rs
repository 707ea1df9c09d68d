//! Coordinates drawn by weight, without replacement.

use std::collections::HashSet;

use rand::RngExt;

use super::coordinates::Coordinates;
use super::sampler::{DrawContext, Pause, Sampler};
use crate::error::{Abort, Error};
use crate::linalg::vector::max_abs;
use crate::oracle::Basis;

/// The share of the mean curvature that every coordinate gets on top of its own,
/// so that one without any is still drawn.
const FLOOR: f64 = 0.01;

/// Draws of a coordinate that is already in the sketch, before one is taken uniformly.
const MOST_REPEATS: usize = 100;

pub(super) struct Importance {
    uniform: Coordinates,
    /// The running sums of the weights.
    cumulative: Vec<f64>,
    /// Whether the weights follow the curvature, which is measured at each refresh.
    measured: bool,
}

fn running_sums(weights: &[f64], floor: f64) -> Vec<f64> {
    let largest = max_abs(weights).max(f64::MIN_POSITIVE);
    let mean = weights.iter().map(|weight| weight / largest).sum::<f64>() / weights.len() as f64;
    let floor = if mean > 0.0 { floor * mean } else { 1.0 };
    let sums = weights.iter().scan(0.0, |sum, weight| {
        *sum += weight / largest + floor;
        Some(*sum)
    });
    sums.collect()
}

impl Importance {
    pub(super) fn new(
        dimension: usize,
        rank: usize,
        weights: Option<&[f64]>,
    ) -> Result<Self, Error> {
        if let Some(weights) = weights {
            if weights.len() != dimension {
                let expected = format!("one for each variable, {dimension}");
                return Err(Error::option(
                    "number of sketch weights",
                    weights.len(),
                    expected,
                ));
            }
            if let Some(i) = weights
                .iter()
                .position(|weight| !(weight.is_finite() && *weight > 0.0))
            {
                return Err(Error::option(
                    format!("sketch weight {i}"),
                    weights[i],
                    "a finite number above 0",
                ));
            }
        }
        let cumulative = weights.map_or_else(Vec::new, |weights| running_sums(weights, 0.0));
        Ok(Self {
            uniform: Coordinates::new(dimension, rank),
            cumulative,
            measured: weights.is_none(),
        })
    }
}

impl Sampler for Importance {
    fn draw(&mut self, at: DrawContext<'_>) -> Result<Basis, Abort> {
        if self.measured
            && (self.cumulative.is_empty() || self.pause(at.iteration) == Pause::Resumable)
        {
            self.cumulative = running_sums(&at.oracle.diagonal()?, FLOOR);
        }
        let (last, rank) = (at.x.len() - 1, self.uniform.rank());
        let (mut chosen, mut seen, mut repeats) = (Vec::with_capacity(rank), HashSet::new(), 0);
        while chosen.len() < rank {
            let index = if repeats < MOST_REPEATS {
                let point = at.rng.random::<f64>() * self.cumulative[last];
                self.cumulative
                    .partition_point(|&sum| sum <= point)
                    .min(last)
            } else {
                at.rng.random_range(0..=last)
            };
            repeats += 1;
            if seen.insert(index) {
                chosen.push(index);
                repeats = 0;
            }
        }
        Ok(Basis::Coordinates(chosen))
    }

    fn pause(&self, iteration: usize) -> Pause {
        self.uniform.pause(iteration)
    }
}
