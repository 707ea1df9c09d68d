//! num-dual's second-order numbers, seen as tiles of SᵀHS.

use nalgebra::SMatrix;
use num_dual::{Dual2SVec64, DualNum, HyperDual64};

/// A number that carries second derivatives along a few lanes.
pub(crate) trait Tile: DualNum<Primitive = f64> + Copy + Send + Sync {
    /// The directions of one call.
    const LANES: usize;
    /// Whether a call gives the products of all lanes, or only of lane 0 with lane 1.
    const ALL_PAIRS: bool;

    fn seed(&mut self, lane: usize, value: f64);
    fn first(&self, lane: usize) -> f64;
    fn second(&self, a: usize, b: usize) -> f64;

    /// Whether some derivative is not 0.
    fn varies(&self) -> bool {
        (0..Self::LANES).any(|a| self.first(a) != 0.0 || (0..=a).any(|b| self.second(a, b) != 0.0))
    }

    /// For each lane in use: a 0 with the slope 1 in it alone, and the slopes of the `numbers` in it.
    fn tangents<'a>(numbers: impl Iterator<Item = &'a Self> + Clone) -> Vec<(Self, Vec<f64>)> {
        let pair = |lane: usize| {
            let mut step = Self::zero();
            step.seed(lane, 1.0);
            (
                step,
                numbers
                    .clone()
                    .map(|number| number.first(lane))
                    .collect::<Vec<f64>>(),
            )
        };
        let is_used = |(_, tangent): &(Self, Vec<f64>)| tangent.iter().any(|&slope| slope != 0.0);
        (0..Self::LANES).map(pair).filter(is_used).collect()
    }
}

impl<const W: usize> Tile for Dual2SVec64<W> {
    const LANES: usize = W;
    const ALL_PAIRS: bool = true;

    #[inline]
    fn seed(&mut self, lane: usize, value: f64) {
        self.v1.0.get_or_insert_with(SMatrix::zeros)[lane] = value;
    }

    fn first(&self, lane: usize) -> f64 {
        self.v1.0.as_ref().map_or(0.0, |first| first[lane])
    }

    fn second(&self, a: usize, b: usize) -> f64 {
        self.v2.0.as_ref().map_or(0.0, |second| second[(a, b)])
    }
}

impl Tile for HyperDual64 {
    const LANES: usize = 2;
    const ALL_PAIRS: bool = false;

    #[inline]
    fn seed(&mut self, lane: usize, value: f64) {
        *(if lane == 0 {
            &mut self.eps1
        } else {
            &mut self.eps2
        }) = value;
    }

    fn first(&self, lane: usize) -> f64 {
        if lane == 0 { self.eps1 } else { self.eps2 }
    }

    fn second(&self, _: usize, _: usize) -> f64 {
        self.eps1eps2
    }
}
