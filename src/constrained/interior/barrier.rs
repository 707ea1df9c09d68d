//! The barrier on v, and its multipliers z: −μ ln(distance) for each bound, and −(μ/2) ln det for each cone.

use std::ops::Range;
use std::rc::Rc;

use super::cone::{self, ConeScaling};
use crate::checkpoint::Store;
use crate::linalg::vector::{add_scaled, dot, max_abs};
use crate::point::Bounds;
use crate::problem::Place;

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

/// No distance is less than this, so that its square is still a number.
const LEAST_DISTANCE: f64 = 1e-100;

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

/// What is added to the matrix [W, Jᵀ; J, 0].
#[derive(Clone)]
pub(super) struct Diagonal {
    /// Σ, for each entry of v: the barrier's curvature and any shift. An infinite one holds its variable.
    pub(super) primal: Vec<f64>,
    /// The dual regularisation δ: a constraint yields by δ·Δy.
    pub(super) dual: f64,
    /// That of each cone, in whose frame Σ has these entries. There are none where it is alike in all frames.
    pub(super) cones: Vec<ConeScaling>,
}

pub(super) struct Barrier {
    pub(super) faces: Vec<Face>,
    /// The entries of v that lie in each cone. They follow each other, to the end of v.
    cones: Rc<[Range<usize>]>,
    /// One for each face, and then one for each of those entries.
    pub(super) z: Vec<f64>,
    pub(super) mu: f64,
}

/// The entries of each of the `cones` in v and in z, where those of z follow so many `faces`.
fn places(cones: &[Range<usize>], faces: usize) -> impl Iterator<Item = [Range<usize>; 2]> {
    let in_z = move |j: usize| faces + j - cones[0].start;
    (cones.iter()).map(move |own| [own.clone(), in_z(own.start)..in_z(own.end)])
}

impl Barrier {
    pub(super) fn new(bounds: &Bounds, cones: Rc<[Range<usize>]>, mu: f64) -> Self {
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
        let mut z = vec![1.0; faces.len()];
        z.extend(
            cones
                .iter()
                .flat_map(|own| (0..own.len()).map(|i| f64::from(i == 0))),
        );
        Self {
            faces,
            cones,
            z,
            mu,
        }
    }

    /// The number of products that are μ on the central path.
    pub(super) fn degree(&self) -> f64 {
        (self.faces.len() + self.cones.len()) as f64
    }

    /// δ, for multipliers of this size.
    pub(super) fn relaxation(&self, largest: f64) -> f64 {
        self.mu * RELAXATION.min(RELAXED_RESIDUAL / largest)
    }

    fn pairs(&self) -> impl Iterator<Item = (&Face, f64)> {
        self.faces.iter().zip(self.z.iter().copied())
    }

    /// The entries of each cone in v and in z.
    pub(super) fn cones(&self) -> impl Iterator<Item = [Range<usize>; 2]> {
        places(&self.cones, self.faces.len())
    }

    pub(super) fn guess_places(&self, v: &[f64]) -> Vec<Place> {
        (self
            .cones()
            .map(|[s, z]| cone::guess_place(&v[s], &self.z[z])))
        .collect()
    }

    /// Moves v off its bounds, by this `share` of their size or of the room between them.
    pub(super) fn push_inside(&self, v: &mut [f64], share: f64) {
        for face in &self.faces {
            face.repel(v, share * face.at.abs().max(1.0).min(face.width));
        }
        for s in self.cones.iter().cloned() {
            let size = cone::radius(&v[s.clone()]).max(1.0);
            cone::raise(&mut v[s], share * size);
        }
    }

    /// Keeps v off the bounds that rounding has put it on.
    pub(super) fn keep_inside(&self, v: &mut [f64]) {
        for face in &self.faces {
            let rounding = (f64::EPSILON * face.at.abs()).min(0.5 * face.width);
            face.repel(v, rounding.max(LEAST_DISTANCE));
        }
        (self.cones.iter().cloned()).for_each(|s| cone::raise(&mut v[s], LEAST_DISTANCE));
    }

    pub(super) fn value(&self, v: &[f64]) -> f64 {
        let of_face = |face: &Face| face.damping() * face.distance(v) - face.distance(v).ln();
        let of_cone =
            |s: &Range<usize>| DAMPING * v[s.start] - 0.5 * cone::determinant(&v[s.clone()]).ln();
        self.mu
            * (self
                .faces
                .iter()
                .map(of_face)
                .chain(self.cones.iter().map(of_cone)))
            .sum::<f64>()
    }

    /// Adds its gradient.
    pub(super) fn add_slopes(&self, v: &[f64], slopes: &mut [f64]) {
        for face in &self.faces {
            slopes[face.variable] +=
                self.mu * face.inward * (face.damping() - face.distance(v).recip());
        }
        for s in self.cones.iter() {
            slopes[s.start] += self.mu * DAMPING;
            (s.clone().zip(cone::inverse(&v[s.clone()])))
                .for_each(|(j, own)| slopes[j] -= self.mu * own);
        }
    }

    /// Adds its part to the gradient of the Lagrangian.
    pub(super) fn add_multipliers(&self, gradient: &mut [f64]) {
        self.pairs()
            .for_each(|(face, z)| gradient[face.variable] -= face.inward * z);
        for [s, z] in self.cones() {
            s.zip(&self.z[z]).for_each(|(j, z)| gradient[j] -= z);
        }
    }

    /// Adds its primal–dual curvature, which for a bound is z/distance.
    pub(super) fn add_curvature(&self, v: &[f64], diagonal: &mut Diagonal) {
        self.pairs()
            .for_each(|(face, z)| diagonal.primal[face.variable] += z / face.distance(v));
        for [s, z] in self.cones() {
            let scaling = ConeScaling::new(&v[s.clone()], &self.z[z]);
            (s.enumerate()).for_each(|(i, j)| diagonal.primal[j] += scaling.curvature(i));
            diagonal.cones.push(scaling);
        }
    }

    /// The largest |z·distance − μ|.
    pub(super) fn centrality_error(&self, v: &[f64]) -> f64 {
        let of_faces = self
            .pairs()
            .map(|(face, z)| (z * face.distance(v) - self.mu).abs());
        let of_cones = self.cones().map(|[s, z]| {
            let mut product = cone::product(&v[s], &self.z[z]);
            product[0] -= self.mu;
            max_abs(&product)
        });
        of_faces.chain(of_cones).fold(0.0, f64::max)
    }

    /// The length at which a `step` of v would meet a bound.
    fn primal_room(&self, v: &[f64], step: &[f64]) -> f64 {
        let of_faces =
            (self.faces.iter()).map(|face| -face.inward * step[face.variable] / face.distance(v));
        let of_cones = (self.cones.iter()).map(|s| cone::approach(&v[s.clone()], &step[s.clone()]));
        of_faces.chain(of_cones).fold(0.0, f64::max).abs().recip()
    }

    /// The same for the `changes` of z.
    fn dual_room(&self, changes: &[f64]) -> f64 {
        let of_faces = self
            .pairs()
            .zip(changes)
            .map(|((_, z), change)| -change / z);
        let of_cones = (self.cones()).map(|[_, z]| cone::approach(&self.z[z.clone()], &changes[z]));
        of_faces.chain(of_cones).fold(0.0, f64::max).abs().recip()
    }

    pub(super) fn room(&self, v: &[f64], step: &[f64], changes: &[f64]) -> [f64; 2] {
        [self.primal_room(v, step), self.dual_room(changes)]
    }

    /// The length, up to 1, that a line search may take of this `room`.
    pub(super) fn longest(&self, room: f64) -> f64 {
        (LEAST_SHARE.max(1.0 - self.mu) * room).min(1.0)
    }

    pub(super) fn longest_step(&self, v: &[f64], step: &[f64]) -> f64 {
        self.longest(self.primal_room(v, step))
    }

    /// z's part of the Newton `step` from v with that diagonal, where each z·distance aims at μ. Any `offsets` are added to it.
    pub(super) fn dual_step(
        &self,
        (v, diagonal): (&[f64], &Diagonal),
        step: &[f64],
        offsets: &[f64],
    ) -> Vec<f64> {
        let change = |(face, z): (&Face, f64)| {
            (self.mu - z * face.inward * step[face.variable]) / face.distance(v) - z
        };
        let mut changes: Vec<f64> = self.pairs().map(change).collect();
        for ([own, z], scaling) in self.cones().zip(&diagonal.cones) {
            let (s, z) = (&v[own.clone()], &self.z[z]);
            let (central, bent) = (cone::inverse(s), scaling.apply(-2, &step[own]));
            changes.extend((0..z.len()).map(|i| self.mu * central[i] - z[i] - bent[i]));
        }
        (changes.iter_mut().zip(offsets)).for_each(|(change, offset)| *change += offset);
        changes
    }

    /// The offsets of Δz that cancel this `share` of Δz·Δdistance, which Newton's step leaves out of each
    /// z·distance. It adds their part to the `gradient`.
    pub(super) fn offsets(
        &self,
        (v, diagonal): (&[f64], &Diagonal),
        step: &[f64],
        changes: &[f64],
        share: f64,
        gradient: &mut [f64],
    ) -> Vec<f64> {
        let offset = |(face, change): (&Face, &f64)| {
            let offset = -share * change * face.inward * step[face.variable] / face.distance(v);
            gradient[face.variable] -= face.inward * offset;
            offset
        };
        let mut offsets: Vec<f64> = self.faces.iter().zip(changes).map(offset).collect();
        for ([s, own], scaling) in self.cones().zip(&diagonal.cones) {
            let z = &self.z[own.clone()];
            let terms = scaling.second_order(z, &step[s.clone()], &changes[own]);
            for (j, term) in s.zip(terms) {
                gradient[j] += share * term;
                offsets.push(-share * term);
            }
        }
        offsets
    }

    /// Moves z by this `length` along its `changes`.
    pub(super) fn move_by(&mut self, length: f64, changes: &[f64]) {
        add_scaled(&mut self.z, length, changes);
        places(&self.cones, self.faces.len())
            .for_each(|[_, z]| cone::raise(&mut self.z[z], LEAST_DISTANCE));
    }

    /// The same as far as a line search may. The primal part of the step has led to `next`.
    pub(super) fn advance(&mut self, changes: &[f64], next: &[f64]) {
        self.move_by(self.longest(self.dual_room(changes)), changes);
        for (z, face) in self.z.iter_mut().zip(&self.faces) {
            let central = self.mu / face.distance(next);
            *z = z.max(central / SPREAD).min(central * SPREAD);
        }
    }

    /// The duality gap, Σ z·distance.
    pub(super) fn gap(&self, v: &[f64]) -> f64 {
        let of_cones = self.cones().map(|[s, z]| dot(&v[s], &self.z[z]));
        (self
            .pairs()
            .map(|(face, z)| z * face.distance(v))
            .chain(of_cones))
        .sum()
    }

    /// The same after a `step` of v and the `changes` of z, each at its length.
    pub(super) fn gap_after(
        &self,
        v: &[f64],
        step: &[f64],
        changes: &[f64],
        [primal, dual]: [f64; 2],
    ) -> f64 {
        let of_faces = (self.faces.iter())
            .map(|face| face.distance(v) + primal * face.inward * step[face.variable]);
        let of_cones = (self.cones.iter().cloned().flatten()).map(|j| v[j] + primal * step[j]);
        let multipliers = (self.z.iter().zip(changes)).map(|(z, change)| z + dual * change);
        (of_faces.chain(of_cones).zip(multipliers))
            .map(|(distance, z)| distance * z)
            .sum()
    }

    /// Puts z on the central path.
    pub(super) fn centre(&mut self, v: &[f64]) {
        let of_faces = self.faces.iter().map(|face| face.distance(v).recip());
        let of_cones = (self.cones.iter())
            .flat_map(|s| cone::inverse(&v[s.clone()]).into_iter().take(s.len()));
        self.z = of_faces.chain(of_cones).map(|own| self.mu * own).collect();
    }

    /// Takes the z of the bounds from `multipliers` that are positive at an upper one, but no further from the
    /// central path than a warm start should be.
    pub(super) fn start_from(&mut self, v: &[f64], multipliers: &[f64]) {
        for (z, face) in self.z.iter_mut().zip(&self.faces) {
            *z = (-face.inward * multipliers[face.variable])
                .max(self.mu / face.distance(v).max(self.mu.sqrt()));
        }
    }

    /// Mehrotra's start, from a v that may be outside its bounds and `multipliers` of any sign. It moves both inside
    /// by more than the worst of them is outside.
    pub(super) fn start_well_inside(&mut self, v: &mut [f64], multipliers: &[f64]) {
        let of_faces = (self.faces.iter()).map(|face| -face.inward * multipliers[face.variable]);
        let of_cones = (self.cones.iter().cloned().flatten()).map(|j| -multipliers[j]);
        self.z = of_faces.chain(of_cones).collect();
        let of_faces = self.pairs().map(|(face, z)| [face.distance(v), z]);
        let of_cones =
            (self.cones()).map(|[s, z]| [&v[s], &self.z[z]].map(|x| cone::eigenvalues(x)[0]));
        let [primal, dual] = (of_faces.chain(of_cones))
            .fold([0.0_f64; 2], |least, own| {
                [least[0].min(own[0]), least[1].min(own[1])]
            })
            .map(|least| (-1.5 * least).max(LEAST_START));
        for (z, face) in self.z.iter_mut().zip(&self.faces) {
            face.repel(v, primal.min(0.5 * face.width));
            *z = z.max(0.0) + dual;
        }
        // A far bound gets a small multiplier, or its product would outweigh all others.
        for (z, face) in self.z.iter_mut().zip(&self.faces) {
            *z = z.min(MOST_START_PRODUCT * primal * dual / face.distance(v));
        }
        for [s, z] in places(&self.cones, self.faces.len()) {
            cone::raise(&mut v[s], primal);
            cone::raise(&mut self.z[z], dual);
        }
    }

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.vector("interior.z", &mut self.z);
        store.number("interior.mu", &mut self.mu);
    }
}
