//! The barrier −μ Σ ln(distance) on the bounds of v, and the multipliers z of those bounds.

use crate::checkpoint::Store;
use crate::point::Bounds;

/// Each constraint is relaxed to c − s = δy. So the barrier always has room, and y stays bounded where the
/// constraints are dependent or leave no interior. δ is at most this share of μ, and δy the share below.
const RELAXATION: f64 = 1e-9;
const RELAXED_RESIDUAL: f64 = 1e-2;

/// A variable with one bound is drawn towards it by this share of μ, or the barrier could drive it away.
const DAMPING: f64 = 1e-5;

/// z stays within this factor of μ/distance.
const SPREAD: f64 = 1e10;

/// A step goes at most this share of the way to a bound, or 1 − μ of it.
const LEAST_SHARE: f64 = 0.99;

/// The least distance and multiplier of Mehrotra's start, in a problem whose sizes are about 1.
const LEAST_START: f64 = 1.0;

/// No z·distance there is more than this many times the usual one.
const MOST_START_PRODUCT: f64 = 10.0;

/// One finite bound of a variable that is not fixed.
pub(super) struct Face {
    pub(super) variable: usize,
    /// 1 for a lower bound, −1 for an upper one.
    pub(super) inward: f64,
    at: f64,
    /// The distance to the other bound.
    width: f64,
}

impl Face {
    pub(super) fn distance(&self, v: &[f64]) -> f64 {
        self.inward * (v[self.variable] - self.at)
    }

    fn damping(&self) -> f64 {
        DAMPING * f64::from(self.width.is_infinite())
    }

    /// Moves its variable inside, to at least this `distance`.
    fn repel(&self, v: &mut [f64], distance: f64) {
        if self.distance(v) < distance {
            v[self.variable] = self.at + self.inward * distance;
        }
    }
}

#[derive(Default)]
pub(super) struct Barrier {
    pub(super) faces: Vec<Face>,
    pub(super) z: Vec<f64>,
    pub(super) mu: f64,
}

impl Barrier {
    pub(super) fn new(bounds: &Bounds, mu: f64) -> Self {
        let mut faces = Vec::new();
        for (variable, (&lower, &upper)) in bounds.lower.iter().zip(&bounds.upper).enumerate() {
            for (end, inward) in [(lower, 1.0), (upper, -1.0)]
                .into_iter()
                .filter(|(end, _)| end.is_finite() && lower < upper)
            {
                faces.push(Face {
                    variable,
                    inward,
                    at: end,
                    width: upper - lower,
                });
            }
        }
        Self {
            z: vec![1.0; faces.len()],
            faces,
            mu,
        }
    }

    /// δ, for multipliers of this size.
    pub(super) fn relaxation(&self, largest: f64) -> f64 {
        self.mu * RELAXATION.min(RELAXED_RESIDUAL / largest)
    }

    fn pairs(&self) -> impl Iterator<Item = (&Face, f64)> {
        self.faces.iter().zip(self.z.iter().copied())
    }

    /// Moves v off its bounds, by this `share` of their size or of the room between them.
    pub(super) fn push_inside(&self, v: &mut [f64], share: f64) {
        self.faces
            .iter()
            .for_each(|face| face.repel(v, share * face.at.abs().max(1.0).min(face.width)));
    }

    /// Keeps v off the bounds that rounding has put it on.
    pub(super) fn keep_inside(&self, v: &mut [f64]) {
        self.faces.iter().for_each(|face| {
            face.repel(
                v,
                (f64::EPSILON * face.at.abs())
                    .min(0.5 * face.width)
                    .max(1e-100),
            )
        });
    }

    pub(super) fn value(&self, v: &[f64]) -> f64 {
        let term = |face: &Face| face.damping() * face.distance(v) - face.distance(v).ln();
        self.mu * self.faces.iter().map(term).sum::<f64>()
    }

    /// Adds its gradient.
    pub(super) fn add_slopes(&self, v: &[f64], slopes: &mut [f64]) {
        for face in &self.faces {
            slopes[face.variable] +=
                self.mu * face.inward * (face.damping() - face.distance(v).recip());
        }
    }

    /// Adds the bounds' part to the gradient of the Lagrangian.
    pub(super) fn add_multipliers(&self, gradient: &mut [f64]) {
        self.pairs()
            .for_each(|(face, z)| gradient[face.variable] -= face.inward * z);
    }

    /// Adds z/distance, its primal–dual curvature.
    pub(super) fn add_curvature(&self, v: &[f64], diagonal: &mut [f64]) {
        self.pairs()
            .for_each(|(face, z)| diagonal[face.variable] += z / face.distance(v));
    }

    /// The largest |z·distance − μ|.
    pub(super) fn centrality_error(&self, v: &[f64]) -> f64 {
        self.pairs().fold(0.0, |most, (face, z)| {
            (z * face.distance(v) - self.mu).abs().max(most)
        })
    }

    /// The longest step, up to 1, that keeps these positive numbers so, given each with its change.
    fn longest(&self, numbers: impl Iterator<Item = (f64, f64)>) -> f64 {
        let share = LEAST_SHARE.max(1.0 - self.mu);
        let falling = numbers.filter(|&(_, change)| change < 0.0);
        falling.fold(1.0, |length, (number, change)| {
            (-share * number / change).min(length)
        })
    }

    pub(super) fn longest_step(&self, v: &[f64], step: &[f64]) -> f64 {
        self.longest(
            self.faces
                .iter()
                .map(|face| (face.distance(v), face.inward * step[face.variable])),
        )
    }

    /// z's part of the Newton `step` from v. Each z·distance aims at μ, plus its entry of `offsets` if it has one.
    pub(super) fn dual_step(&self, v: &[f64], step: &[f64], offsets: &[f64]) -> Vec<f64> {
        let change = |(k, (face, z)): (usize, (&Face, f64))| {
            let aim = self.mu + offsets.get(k).unwrap_or(&0.0);
            (aim - z * face.inward * step[face.variable]) / face.distance(v) - z
        };
        self.pairs().enumerate().map(change).collect()
    }

    fn longest_dual_step(&self, changes: &[f64]) -> f64 {
        self.longest(self.z.iter().copied().zip(changes.iter().copied()))
    }

    /// How far the `step` of v and the `changes` of z can each go.
    pub(super) fn reach(&self, v: &[f64], step: &[f64], changes: &[f64]) -> [f64; 2] {
        [self.longest_step(v, step), self.longest_dual_step(changes)]
    }

    /// The offsets that cancel this `share` of Δz·Δdistance, which Newton's step leaves out of each
    /// z·distance. It adds their part to the `gradient`.
    pub(super) fn offsets(
        &self,
        v: &[f64],
        step: &[f64],
        changes: &[f64],
        share: f64,
        gradient: &mut [f64],
    ) -> Vec<f64> {
        let offset = |(face, change): (&Face, &f64)| {
            let offset = -share * change * face.inward * step[face.variable];
            gradient[face.variable] -= face.inward * offset / face.distance(v);
            offset
        };
        self.faces.iter().zip(changes).map(offset).collect()
    }

    /// Moves z along its `changes`. The primal part of the step has led to `next`.
    pub(super) fn advance(&mut self, changes: &[f64], next: &[f64]) {
        let length = self.longest_dual_step(changes);
        for ((z, change), face) in self.z.iter_mut().zip(changes).zip(&self.faces) {
            let central = self.mu / face.distance(next);
            *z = (*z + length * change)
                .max(central / SPREAD)
                .min(central * SPREAD);
        }
    }

    /// The duality gap, Σ z·distance.
    pub(super) fn gap(&self, v: &[f64]) -> f64 {
        self.pairs().map(|(face, z)| z * face.distance(v)).sum()
    }

    /// The same after a `step` of v and the `changes` of z, each at its length.
    pub(super) fn gap_after(
        &self,
        v: &[f64],
        step: &[f64],
        changes: &[f64],
        [primal, dual]: [f64; 2],
    ) -> f64 {
        let product = |((face, z), change): ((&Face, f64), &f64)| {
            (z + dual * change) * (face.distance(v) + primal * face.inward * step[face.variable])
        };
        self.pairs().zip(changes).map(product).sum()
    }

    /// The lengths at which the `step` of v and the `changes` of z would each meet a bound.
    pub(super) fn room(&self, v: &[f64], step: &[f64], changes: &[f64]) -> [f64; 2] {
        let (mut primal, mut dual) = (0.0_f64, 0.0_f64);
        for ((face, z), change) in self.pairs().zip(changes) {
            primal = primal.max(-face.inward * step[face.variable] / face.distance(v));
            dual = dual.max(-change / z);
        }
        [primal.abs().recip(), dual.abs().recip()]
    }

    /// Takes z from `multipliers` that are positive at an upper bound, but no further from the central path than a warm start should be.
    pub(super) fn start_from(&mut self, v: &[f64], multipliers: &[f64]) {
        for (z, face) in self.z.iter_mut().zip(&self.faces) {
            *z = (-face.inward * multipliers[face.variable])
                .max(self.mu / face.distance(v).max(self.mu.sqrt()));
        }
    }

    /// Mehrotra's start, from a v that may be outside its bounds and `multipliers` of any sign. It moves both inside
    /// by more than the worst of them is outside.
    pub(super) fn start_well_inside(&mut self, v: &mut [f64], multipliers: &[f64]) {
        self.z = self
            .faces
            .iter()
            .map(|face| -face.inward * multipliers[face.variable])
            .collect();
        let outside = |least: f64| (-1.5 * least).max(LEAST_START);
        let primal = outside(
            self.faces
                .iter()
                .map(|face| face.distance(v))
                .fold(0.0, f64::min),
        );
        let dual = outside(self.z.iter().copied().fold(0.0, f64::min));
        for (z, face) in self.z.iter_mut().zip(&self.faces) {
            let margin = primal.min(0.5 * face.width);
            face.repel(v, margin);
            *z = z.max(0.0) + dual;
        }
        // A far bound gets a small multiplier, or its product would outweigh all others.
        for (z, face) in self.z.iter_mut().zip(&self.faces) {
            *z = z.min(MOST_START_PRODUCT * primal * dual / face.distance(v));
        }
    }

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.vector("interior.z", &mut self.z);
        store.number("interior.mu", &mut self.mu);
    }
}
