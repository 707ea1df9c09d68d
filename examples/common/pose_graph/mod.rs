//! Pose graphs in the plane and in space: the poses that best agree with measurements of one pose
//! from another.
//!
//! A planar pose is (x, y, θ). A spatial one is a position and a rotation vector.

pub mod g2o;
pub mod generate;
mod rotation;

use std::borrow::Cow;

use sgn::Real;

use rotation::Quaternion;

/// The weight that holds a pose at its start. The edges alone fix no origin.
const ANCHOR_WEIGHT: f64 = 5e5;

/// Poses, and the measurements between them.
#[derive(Clone, Debug)]
pub struct PoseGraph {
    /// The first guess, one pose after another.
    pub start: Vec<f64>,
    /// The measurements.
    pub edges: Edges,
    /// The poses that are known. If there are none, the first is held.
    pub fixed: Vec<usize>,
    /// What Ω weighs in space is this times the vector part of a quaternion: 1 for g2o, and 2 for
    /// GTSAM, whose error is an angle.
    pub quaternion_scale: f64,
}

/// The edges of a graph, which are all of one kind.
#[derive(Clone, Debug)]
pub enum Edges {
    /// In SE(2).
    Planar(Vec<Edge<3>>),
    /// In SE(3).
    Spatial(Vec<Edge<6>>),
}

/// A measurement between two poses of `N` numbers each.
#[derive(Clone, Debug)]
pub struct Edge<const N: usize> {
    /// The index of the pose that measured.
    pub from: usize,
    /// The index of the pose that was measured.
    pub to: usize,
    /// The pose `to`, in the frame of `from`.
    pub measurement: [f64; N],
    /// Ω, the inverse of the measurement's covariance.
    pub information: [[f64; N]; N],
}

impl PoseGraph {
    /// A graph with no fixed poses, weighed as by g2o.
    pub fn new(start: Vec<f64>, edges: Edges) -> Self {
        Self {
            start,
            edges,
            fixed: Vec::new(),
            quaternion_scale: 1.0,
        }
    }

    /// ½ Σ eᵀΩe over the edges, which is half of g2o's χ², plus the anchors of the held poses.
    pub fn value<D: Real>(&self, x: &[D]) -> D {
        let numbers = |&pose: &usize| pose * self.pose_size()..(pose + 1) * self.pose_size();
        // Edges could pull two anchors apart, so they read the fixed poses as constants.
        let mut poses = Cow::Borrowed(x);
        for k in self.fixed.iter().flat_map(numbers) {
            poses.to_mut()[k] = D::from(self.start[k]);
        }
        let misfit: D = match &self.edges {
            Edges::Planar(edges) => edges
                .iter()
                .map(|edge| edge.weigh(edge.error(&poses)))
                .sum(),
            Edges::Spatial(edges) => {
                let error = |edge: &Edge<6>| edge.error(&poses, self.quaternion_scale);
                edges.iter().map(|edge| edge.weigh(error(edge))).sum()
            }
        };
        let held = if self.fixed.is_empty() {
            &[0]
        } else {
            &self.fixed[..]
        };
        let drift: D = (held.iter().flat_map(numbers))
            .map(|k| (x[k] - self.start[k]).powi(2))
            .sum();
        misfit * 0.5 + drift * ANCHOR_WEIGHT
    }

    /// The numbers in one pose.
    pub fn pose_size(&self) -> usize {
        match self.edges {
            Edges::Planar(_) => 3,
            Edges::Spatial(_) => 6,
        }
    }

    /// The two poses of each edge.
    pub fn links(&self) -> Vec<(usize, usize)> {
        match &self.edges {
            Edges::Planar(edges) => edges.iter().map(|edge| (edge.from, edge.to)).collect(),
            Edges::Spatial(edges) => edges.iter().map(|edge| (edge.from, edge.to)).collect(),
        }
    }
}

impl<const N: usize> Edge<N> {
    fn poses<'a, D>(&self, x: &'a [D]) -> (&'a [D], &'a [D]) {
        (&x[N * self.from..][..N], &x[N * self.to..][..N])
    }

    /// eᵀΩe.
    fn weigh<D: Real>(&self, e: [D; N]) -> D {
        let times_e = |row: &[f64; N]| e.iter().zip(row).map(|(&e, &w)| e * w).sum::<D>();
        e.iter()
            .zip(&self.information)
            .map(|(&e, row)| e * times_e(row))
            .sum()
    }
}

impl Edge<3> {
    /// The relative pose in the frame of the measurement, with its angle in (−π, π].
    fn error<D: Real>(&self, x: &[D]) -> [D; 3] {
        let ((a, b), z) = (self.poses(x), self.measurement);
        let (sin, cos) = a[2].sin_cos();
        let (dx, dy) = (b[0] - a[0], b[1] - a[1]);
        let (ahead, left) = (cos * dx + sin * dy - z[0], cos * dy - sin * dx - z[1]);
        let (sin, cos) = z[2].sin_cos();
        let turn = b[2] - a[2] - z[2];
        [
            ahead * cos + left * sin,
            left * cos - ahead * sin,
            turn.sin().atan2(turn.cos()),
        ]
    }
}

impl Edge<6> {
    /// The relative pose in the frame of the measurement: its translation, and `scale` times the
    /// vector part of its quaternion.
    fn error<D: Real>(&self, x: &[D], scale: f64) -> [D; 6] {
        let (t, q) = self.discrepancy(x);
        [
            t[0],
            t[1],
            t[2],
            q.v[0] * scale,
            q.v[1] * scale,
            q.v[2] * scale,
        ]
    }

    fn discrepancy<D: Real>(&self, x: &[D]) -> ([D; 3], Quaternion<D>) {
        let ((a, b), z) = (self.poses(x), self.measurement);
        let into_a = Quaternion::from_rotation_vector(&a[3..]).conjugate();
        let into_z = Quaternion::from_rotation_vector(&z[3..]).conjugate().cast();
        let seen = into_a.rotate([0, 1, 2].map(|k| b[k] - a[k]));
        (
            into_z.rotate([0, 1, 2].map(|k| seen[k] - z[k])),
            into_z * (into_a * Quaternion::from_rotation_vector(&b[3..])),
        )
    }

    /// q and −q are one rotation, and Ω is meant for the one with w ≥ 0. If the error at `start`
    /// is the other, this changes the sign of the entries that couple it to the translation, which
    /// spares f a branch.
    fn match_quaternion_sign(&mut self, start: &[f64]) {
        let sign = self.discrepancy(start).1.w.signum();
        for i in 0..3 {
            for j in 3..6 {
                self.information[i][j] *= sign;
                self.information[j][i] *= sign;
            }
        }
    }
}

/// The planar pose that is at `step` in the frame of `pose`.
pub fn compose_planar(pose: [f64; 3], step: [f64; 3]) -> [f64; 3] {
    let (sin, cos) = pose[2].sin_cos();
    [
        pose[0] + cos * step[0] - sin * step[1],
        pose[1] + sin * step[0] + cos * step[1],
        pose[2] + step[2],
    ]
}

/// The spatial pose that is at `step` in the frame of `pose`.
pub fn compose_spatial(pose: [f64; 6], step: [f64; 6]) -> [f64; 6] {
    let rotation = Quaternion::from_rotation_vector(&pose[3..]);
    let t = rotation.rotate([step[0], step[1], step[2]]);
    let r = (rotation * Quaternion::from_rotation_vector(&step[3..])).rotation_vector();
    [
        pose[0] + t[0],
        pose[1] + t[1],
        pose[2] + t[2],
        r[0],
        r[1],
        r[2],
    ]
}
