//! A planar graph to try, for those who have no file.

use std::collections::HashMap;
use std::f64::consts::FRAC_PI_2;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use super::{Edge, Edges, PoseGraph, compose_planar};

/// The steps, of length 1, from one crossing to the next.
const BLOCK: i32 = 5;
/// The blocks along each side of the town.
const TOWN: i32 = 4;
/// The standard deviations of a measurement's x, y and θ.
const NOISE: [f64; 3] = [0.03, 0.03, 0.02];

/// A robot's random drive through a square grid of streets, in at least two `poses`. It measures
/// each step, and also its pose from its last visit to the same place. The start is its odometry.
pub fn drive(poses: usize, seed: u64) -> PoseGraph {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let (mut truth, mut start) = (vec![[0.0; 3]], vec![[0.0; 3]]);
    let (mut edges, mut last_visit) = (Vec::new(), HashMap::from([([0, 0], 0)]));
    while truth.len() < poses {
        let (from, to) = (truth.len() - 1, truth.len());
        let is_at_crossing = place(truth[from]).iter().all(|k| k % BLOCK == 0);
        let turns = if is_at_crossing {
            rng.random_range(-1..=1)
        } else {
            0
        };
        let turn = f64::from(turns) * FRAC_PI_2;
        let next = compose_planar(truth[from], [turn.cos(), turn.sin(), turn]);
        if !place(next).iter().all(|k| (0..=BLOCK * TOWN).contains(k)) {
            continue;
        }
        truth.push(next);
        let odometry = measure(&truth, from, to, rng);
        start.push(compose_planar(start[from], odometry.measurement));
        edges.push(odometry);
        if let Some(earlier) = last_visit.insert(place(next), to) {
            edges.push(measure(&truth, earlier, to, rng));
        }
    }
    PoseGraph::new(start.into_flattened(), Edges::Planar(edges))
}

fn place(pose: [f64; 3]) -> [i32; 2] {
    [pose[0].round() as i32, pose[1].round() as i32]
}

fn measure(truth: &[[f64; 3]], from: usize, to: usize, rng: &mut ChaCha8Rng) -> Edge<3> {
    let (a, b) = (truth[from], truth[to]);
    let exact = compose_planar([0.0, 0.0, -a[2]], [b[0] - a[0], b[1] - a[1], b[2]]);
    let precision = |i: usize, j: usize| if i == j { NOISE[i].powi(-2) } else { 0.0 };
    Edge {
        from,
        to,
        measurement: [0, 1, 2].map(|k| exact[k] + NOISE[k] * rng.sample::<f64, _>(StandardNormal)),
        information: [0, 1, 2].map(|i| [0, 1, 2].map(|j| precision(i, j))),
    }
}
