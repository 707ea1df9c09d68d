//! A path from the current point, on which f is sampled: a ray, or the profile of f along a curved valley.
//!
//! On a profile one variable leads, and Newton steps, the *corrections*, minimize f over all the others
//! (`profile.rs`).

use super::analysis::Analysis;
use crate::error::Abort;
use crate::linalg::vector::{add_scaled, largest, scaled};
use crate::oracle::Structure;
use crate::point::Iterate;

/// A variable may lead if its part of the ray's curvature is this share of the largest.
const LEADING: f64 = 0.5;

/// The first shift of a correction's matrix: just enough for the rounding of H.
pub(super) const LEAST_SHIFT: f64 = 1e-14;

/// The rounding error of f is taken to grow with the distance, up to so many scales.
const COARSEST: f64 = 64.0;

/// A point of a path that has been visited.
pub(super) struct Sample {
    pub(super) t: f64,
    /// f there; infinite outside its domain.
    pub(super) value: f64,
    /// Kept only on a profile.
    pub(super) x: Vec<f64>,
}

pub(super) enum PathShape<'a> {
    Ray,
    Profile {
        leader: usize,
        /// The models that corrections may still form.
        budget: &'a mut usize,
    },
}

pub(super) struct Path<'a, 'f> {
    pub(super) point: &'a mut Iterate<'f>,
    pub(super) direction: &'a [f64],
    /// Its [relative size](Iterate::relative_size).
    pub(super) size: f64,
    pub(super) shape: PathShape<'a>,
    /// The least change of f that counts.
    pub(super) significant: f64,
    /// The part of it that comes from cancellation, and so may grow with x.
    cancellation: f64,
    /// The shift from which the next correction looks for a factor.
    pub(super) shift: f64,
    /// What the rounding of x can add to f at t = 1.
    rounding: f64,
    /// Whether the Hessian is cheap enough to form.
    pub(super) has_hessian: bool,
    /// Whether a point of the profile counts only if corrections converge to it fast.
    pub(super) needs_contraction: bool,
    /// A correction stays within this many times the size of x.
    pub(super) reach: f64,
    /// The first is the current point.
    pub(super) samples: Vec<Sample>,
}

impl<'a, 'f> Path<'a, 'f> {
    /// x + t·`direction`, projected on the bounds.
    pub(super) fn ray(point: &'a mut Iterate<'f>, direction: &'a [f64], significant: f64) -> Self {
        Self {
            samples: vec![Sample {
                t: 0.0,
                value: point.value,
                x: Vec::new(),
            }],
            size: point.relative_size(direction),
            point,
            direction,
            shape: PathShape::Ray,
            rounding: 0.0,
            has_hessian: false,
            reach: f64::INFINITY,
            needs_contraction: false,
            cancellation: significant,
            shift: LEAST_SHIFT,
            significant,
        }
    }

    /// Allows for the rounding of x far along the ray, and for this much `cancellation` in f.
    pub(super) fn with_rounding(self, analysis: &Analysis, cancellation: f64) -> Self {
        let rounding = analysis.diagonal_curvature(&scaled(16.0 * f64::EPSILON, self.direction));
        Self {
            rounding,
            cancellation,
            has_hessian: analysis.system.is_some(),
            ..self
        }
    }

    /// The profile that this ray is tangent to. Each correction takes one from `budget`.
    pub(super) fn profile(mut self, analysis: &Analysis, budget: &'a mut usize) -> Self {
        // A convex f that is level along a curve is so along its chord.
        if self.point.oracle.structure() == Structure::Convex {
            return self;
        }
        let metric = analysis.metric();
        let part = |i: &usize| self.direction[*i].abs() * metric[*i].sqrt();
        // Of the variables that the ray moves about as much as any, the one that goes furthest leads.
        let least = LEADING * largest((0..metric.len()).map(|i| part(&i)));
        let share = |i: &usize| self.direction[*i].abs() / self.point.local_scale(*i);
        let candidates = (0..metric.len()).filter(|i| part(i) >= least);
        let leader = candidates.max_by(|i, j| share(i).total_cmp(&share(j)));
        self.shape = leader.map_or(PathShape::Ray, |leader| PathShape::Profile {
            leader,
            budget,
        });
        self.samples.truncate(1);
        self.samples[0].x = self.point.x.clone();
        self
    }

    /// The least change of f that counts where f has fallen to `value`. It is relative.
    pub(super) fn significant_at(&self, value: f64) -> f64 {
        let size = |value: f64| value.abs() + self.significant;
        self.significant * (size(value) / size(self.point.value)).min(1.0)
    }

    pub(super) fn is_ray(&self) -> bool {
        matches!(self.shape, PathShape::Ray)
    }

    /// The least change of f that counts at t. Terms that cancel grow with the square of the distance, and
    /// their rounding with them.
    pub(super) fn margin(&self, t: f64) -> f64 {
        let scales = (t * self.size).abs().min(COARSEST);
        self.significant + self.cancellation * 4.0 * scales * scales + self.rounding_at(t)
    }

    /// What the rounding of x can add to f at t. The curvature at x need not hold that far, so this
    /// is never taken for more than half the digits of f.
    pub(super) fn rounding_at(&self, t: f64) -> f64 {
        let size = self.point.value.abs().max(self.point.start_magnitude());
        (t * (t * self.rounding)).min(f64::EPSILON.sqrt() * size)
    }

    /// The t at which the variable that leads, or moves most, would be 0.
    pub(super) fn zero(&self) -> f64 {
        let i = match self.shape {
            PathShape::Profile { leader, .. } => leader,
            PathShape::Ray => self.point.fastest(self.direction),
        };
        -self.point.x[i] / self.direction[i]
    }

    pub(super) fn lowest(&self) -> f64 {
        self.samples
            .iter()
            .fold(f64::INFINITY, |least, sample| least.min(sample.value))
    }

    pub(super) fn sample(&self, t: f64) -> Option<&Sample> {
        self.samples.iter().find(|sample| sample.t == t)
    }

    /// The samples on the side of `t`, outwards from the current point.
    pub(super) fn side(&self, t: f64) -> Vec<&Sample> {
        let mut side: Vec<&Sample> = self
            .samples
            .iter()
            .filter(|s| s.t * t.signum() >= 0.0)
            .collect();
        side.sort_by(|a, b| a.t.abs().total_cmp(&b.t.abs()));
        side
    }

    /// From x to a sample.
    pub(super) fn displacement_to(&self, sample: &Sample) -> Vec<f64> {
        let mut displacement = self.place(sample);
        add_scaled(&mut displacement, -1.0, &self.point.x);
        displacement
    }

    /// Whether f at t is what it is at x.
    pub(super) fn is_level(&mut self, t: f64) -> Result<bool, Abort> {
        let there = self.value(t)?;
        Ok(there.is_some_and(|there| (there - self.point.value).abs() <= self.margin(t)))
    }

    /// The point of a sample.
    pub(super) fn place(&self, sample: &Sample) -> Vec<f64> {
        if !self.is_ray() {
            return sample.x.clone();
        }
        let mut x = self.point.x.clone();
        add_scaled(&mut x, sample.t, self.direction);
        x
    }

    /// f at t, or `None` if the profile was not found there.
    pub(super) fn value(&mut self, t: f64) -> Result<Option<f64>, Abort> {
        if let Some(known) = self.sample(t) {
            return Ok(Some(known.value));
        }
        let found = if let PathShape::Profile { leader, .. } = self.shape {
            let found = self.profile_at(t, leader)?;
            self.point.come_back()?;
            found
        } else {
            let value = self.point.try_along(t, self.direction)?;
            let value = value.unwrap_or(self.point.value);
            Some(Sample {
                t,
                value: if value.is_finite() {
                    value
                } else {
                    f64::INFINITY
                },
                x: Vec::new(),
            })
        };
        let value = found.as_ref().map(|found| found.value);
        self.samples.extend(found);
        Ok(value)
    }
}
