//! A cluster of Lennard-Jones atoms: Σ 4(r⁻¹² − r⁻⁶) over all pairs. It has very many minima.

use std::f64::consts::PI;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::UnitBall;
use sgn::Real;

use crate::case::{Case, Objective};

/// The atoms in a unit of volume at the start: a liquid's.
const DENSITY: f64 = 0.7;
/// No two atoms start closer. A pair that overlaps is shot out of the cluster's reach, and where
/// a run then ends says more about its stopping rule than about its speed.
const LEAST_DISTANCE: f64 = 0.8;

struct Cluster;

/// Atoms at random in a ball, in three variables each.
pub fn lennard_jones(atoms: usize, seed: u64) -> Case {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let radius = (atoms as f64 / DENSITY * 0.75 / PI).cbrt();
    let mut placed: Vec<[f64; 3]> = Vec::new();
    while placed.len() < atoms {
        let atom = rng.sample::<[f64; 3], _>(UnitBall).map(|x| x * radius);
        if placed
            .iter()
            .all(|other| squared_distance(&atom, other).sqrt() >= LEAST_DISTANCE)
        {
            placed.push(atom);
        }
    }
    Case::new(placed.into_flattened(), Cluster)
}

fn squared_distance<D: Real>(a: &[D; 3], b: &[D; 3]) -> D {
    (a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2) + (a[2] - b[2]).powi(2)
}

impl Objective for Cluster {
    fn value<D: Real>(&self, x: &[D]) -> D {
        let atoms = x.as_chunks().0;
        let mut energy = D::from(0.0);
        for (i, a) in atoms.iter().enumerate() {
            for b in &atoms[..i] {
                let inverse_sixth = squared_distance(a, b).powi(-3);
                energy += (inverse_sixth * inverse_sixth - inverse_sixth) * 4.0;
            }
        }
        energy
    }

    fn value_and_gradient(&self, x: &[f64], g: &mut [f64]) -> f64 {
        super::pairs::sum::<3>(x, g, |_, squared, terms| {
            for (squared, term) in squared.iter_mut().zip(terms) {
                let inverse = 1.0 / *squared;
                let sixth = inverse * inverse * inverse;
                *term = 4.0 * sixth * (sixth - 1.0);
                *squared = 24.0 * sixth * (1.0 - 2.0 * sixth) * inverse;
            }
        })
    }
}
