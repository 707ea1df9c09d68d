//! The barrier −μ Σ ln(distance) on the bounds of v, and the multipliers z of those bounds.

use crate::checkpoint::Store;
use crate::point::Bounds;

/// A constraint yields to its multiplier: c − s = δy. So the barrier always has room, and y stays bounded
/// where the constraints are dependent or leave no interior. δ and δy are at most these shares of μ.
const GIVE: [f64; 2] = [1e-6, 1e-2];

/// A variable with one bound is drawn towards it by this share of μ, or the barrier could drive it away.
const DAMPING: f64 = 1e-5;

/// z stays within this factor of μ/distance.
const SPREAD: f64 = 1e10;

/// A step goes at most this share of the way to a bound, or 1 − μ of it.
const LEAST_SHARE: f64 = 0.99;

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
    pub(super) fn give(&self, largest: f64) -> f64 {
        self.mu * GIVE[0].min(GIVE[1] / largest)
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

    /// Adds the forces of the bounds to those of the Lagrangian.
    pub(super) fn add_forces(&self, forces: &mut [f64]) {
        self.pairs()
            .for_each(|(face, z)| forces[face.variable] -= face.inward * z);
    }

    /// Adds z/distance, its primal–dual curvature.
    pub(super) fn add_stiffness(&self, v: &[f64], stiffness: &mut [f64]) {
        self.pairs()
            .for_each(|(face, z)| stiffness[face.variable] += z / face.distance(v));
    }

    /// The largest |z·distance − μ|.
    pub(super) fn complementarity(&self, v: &[f64]) -> f64 {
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
    /// z·distance. It adds their part to the `forces`.
    pub(super) fn offsets(
        &self,
        v: &[f64],
        step: &[f64],
        changes: &[f64],
        share: f64,
        forces: &mut [f64],
    ) -> Vec<f64> {
        let offset = |(face, change): (&Face, &f64)| {
            let offset = -share * change * face.inward * step[face.variable];
            forces[face.variable] -= face.inward * offset / face.distance(v);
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

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.vector("interior.z", &mut self.z);
        store.number("interior.mu", &mut self.mu);
    }
}
