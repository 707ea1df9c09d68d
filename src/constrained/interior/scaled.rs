//! The problem as: minimize f(x) with c(x) = s, and v = (x, s) within bounds. f and each cᵢ are scaled.
//!
//! An equality is a slack with equal bounds.

use std::rc::Rc;

use crate::checkpoint::Store;
use crate::error::Abort;
use crate::linalg::vector::{all_finite, times};
use crate::linalg::{Saddle, Triplets};
use crate::oracle::{Basis, Move};
use crate::point::{Bounds, Iterate};
use crate::problem::{ConstraintDerivatives, Functions, Probes};

/// A function is scaled to bring its largest slope at the start into this range.
const SLOPES: (f64, f64) = (1e-2, 1e2);

/// The relative residual of a system that is solved as well as it can be.
pub(super) const ACCURATE: f64 = 1e-10;

/// A system that leaves this relative residual is singular.
pub(super) const SINGULAR: f64 = 1e-6;

/// A point with its multipliers, in the user's units.
pub(crate) struct Estimate {
    pub(crate) x: Vec<f64>,
    pub(crate) value: f64,
    pub(crate) constraints: Vec<f64>,
    pub(crate) multipliers: Vec<f64>,
}

/// v and y, with f and c there.
#[derive(Clone)]
pub(super) struct PrimalDual {
    pub(super) v: Vec<f64>,
    pub(super) y: Vec<f64>,
    pub(super) f: f64,
    pub(super) c: Vec<f64>,
}

impl PrimalDual {
    pub(super) fn x(&self) -> &[f64] {
        &self.v[..self.v.len() - self.y.len()]
    }

    /// c − s.
    pub(super) fn residuals(&self) -> impl Iterator<Item = f64> {
        self.c
            .iter()
            .zip(&self.v[self.x().len()..])
            .map(|(c, s)| c - s)
    }
}

/// ∇f, and [W, Jᵀ; J, 0] for the Hessian W of the Lagrangian f + yᵀ(c − s).
pub(super) struct Linearization {
    pub(super) gradient: Vec<f64>,
    pub(super) entries: Triplets,
}

impl Linearization {
    /// dᵀWd for a `change` d of x.
    pub(super) fn bend(&self, change: &[f64]) -> f64 {
        let own = self.entries.iter().filter(|entry| entry.0 < change.len());
        own.map(|(i, j, entry)| entry * change[i] * change[j] * if i == j { 1.0 } else { 2.0 })
            .sum()
    }

    /// The gradient of the Lagrangian by v.
    pub(super) fn forces(&self, y: &[f64]) -> Vec<f64> {
        let size = self.gradient.len();
        let mut forces: Vec<f64> = self
            .gradient
            .iter()
            .copied()
            .chain(y.iter().map(|y| -y))
            .collect();
        for (i, j, slope) in self.entries.iter().filter(|entry| entry.0 >= size) {
            forces[j] += slope * y[i - size];
        }
        forces
    }
}

/// A change of v and y, and the relative residual of the system that gave it.
pub(super) struct Direction {
    pub(super) v: Vec<f64>,
    pub(super) y: Vec<f64>,
    pub(super) error: f64,
}

pub(super) struct Scaled<'a> {
    pub(super) functions: Rc<dyn Functions + 'a>,
    pub(super) derivatives: ConstraintDerivatives<'a>,
    pub(super) saddle: Saddle,
    /// d.
    pub(super) size: usize,
    /// The factors on f and on c.
    pub(super) weight: f64,
    pub(super) row_weights: Vec<f64>,
    /// Those of v.
    pub(super) bounds: Bounds,
    /// That of the last factor.
    give: f64,
}

impl<'a> Scaled<'a> {
    pub(super) fn new(functions: Rc<dyn Functions + 'a>, point: &Iterate<'_>) -> Self {
        let (size, count) = (point.x.len(), functions.ranges().lower.len());
        let mut scaled = Self {
            derivatives: ConstraintDerivatives::new(functions.clone()),
            functions,
            saddle: Saddle::new(size, size + count),
            size,
            weight: 1.0,
            give: 0.0,
            row_weights: vec![1.0; count],
            bounds: point.bounds.clone().unwrap_or_else(|| Bounds::open(size)),
        };
        scaled.bound_slacks();
        scaled
    }

    fn bound_slacks(&mut self) {
        let (Bounds { lower, upper }, ranges) = (&mut self.bounds, self.functions.ranges());
        for (ends, limits) in [(lower, &ranges.lower), (upper, &ranges.upper)] {
            ends.truncate(self.size);
            ends.extend(times(limits, &self.row_weights));
        }
    }

    pub(super) fn is_fixed(&self, j: usize) -> bool {
        self.bounds.lower[j] == self.bounds.upper[j]
    }

    /// A stiffness that holds the fixed variables, and is `otherwise` for the others.
    pub(super) fn held_or(&self, otherwise: f64) -> Vec<f64> {
        (0..self.bounds.lower.len())
            .map(|j| {
                if self.is_fixed(j) {
                    f64::INFINITY
                } else {
                    otherwise
                }
            })
            .collect()
    }

    /// Sets the factors from the slopes at `at`, and applies them to it and to its linearization.
    pub(super) fn choose_weights(
        &mut self,
        point: &Iterate<'_>,
        at: &mut PrimalDual,
        linear: &mut Linearization,
    ) -> Result<(), Abort> {
        let (size, mut slopes) = (self.size, vec![0.0; at.y.len() + 1]);
        let rows = linear
            .entries
            .iter()
            .filter(|entry| entry.0 >= size)
            .map(|(i, j, slope)| (i - size + 1, j, slope));
        for (k, j, slope) in rows.chain((0..size).map(|j| (0, j, linear.gradient[j]))) {
            slopes[k] = if self.is_fixed(j) {
                slopes[k]
            } else {
                slope.abs().max(slopes[k])
            };
        }
        // A small slope may be chance, as at the centre of a circle. Then values nearby show a larger one.
        if slopes.iter().any(|&slope| slope < SLOPES.0) {
            let both = |x: &[f64]| {
                Ok([
                    vec![self.functions.value(x)],
                    self.functions.constraints(x)?,
                ]
                .concat())
            };
            let scales = Probes::around(point, at.x()).scales(&both(at.x())?, both)?;
            let length =
                crate::linalg::vector::norm(&point.scales_at(at.x())) / (size as f64).sqrt();
            for (slope, scale) in slopes.iter_mut().zip(scales) {
                *slope = slope.max((scale / length).min(SLOPES.0));
            }
        }
        let weight = |&slope: &f64| {
            Some(slope.clamp(SLOPES.0, SLOPES.1) / slope)
                .filter(|weight| weight.is_normal())
                .unwrap_or(1.0)
        };
        (self.weight, self.row_weights) =
            (weight(&slopes[0]), slopes[1..].iter().map(weight).collect());
        self.bound_slacks();
        (at.f, at.c) = (self.weight * at.f, times(&at.c, &self.row_weights));
        linear
            .gradient
            .iter_mut()
            .for_each(|slope| *slope *= self.weight);
        linear.entries.scale_rows(|i| {
            if i < size {
                self.weight
            } else {
                self.row_weights[i - size]
            }
        });
        Ok(())
    }

    /// Computes f and c at `at`, and returns whether they are finite.
    pub(super) fn evaluate(
        &self,
        point: &mut Iterate<'_>,
        at: &mut PrimalDual,
    ) -> Result<bool, Abort> {
        point.deadline.check()?;
        if !all_finite(&at.v) || !all_finite(&at.y) {
            return Ok(false);
        }
        point.evaluations.values += 1;
        at.f = self.weight
            * point.oracle.trial(Move::Point {
                x: at.x(),
                along: None,
            })?;
        at.c = self.functions.constraints(at.x())?;
        at.c.iter_mut()
            .zip(&self.row_weights)
            .for_each(|(c, weight)| *c *= weight);
        Ok(at.f.is_finite() && all_finite(&at.c))
    }

    /// The derivatives at the point that was evaluated last.
    pub(super) fn linearize(
        &mut self,
        point: &mut Iterate<'_>,
        at: &mut PrimalDual,
    ) -> Result<Linearization, Abort> {
        // Where f has branched, the trial was a plain call, which rounds otherwise.
        at.f = self.weight * point.oracle.accept()?;
        point.evaluations.models += 1;
        let (model, size) = (point.oracle.model(&Basis::Full)?, self.size);
        let mut entries = self
            .derivatives
            .at(at.x(), &times(&at.y, &self.row_weights))?;
        entries.scale_rows(|i| i.checked_sub(size).map_or(1.0, |row| self.row_weights[row]));
        entries.add(&model.hessian, self.weight);
        let slope = |(j, slope): (usize, &f64)| {
            if self.is_fixed(j) {
                0.0
            } else {
                self.weight * slope
            }
        };
        Ok(Linearization {
            gradient: model.gradient.iter().enumerate().map(slope).collect(),
            entries,
        })
    }

    /// Factors Newton's system with the `stiffness` Σ added to the Hessian in v, and the slacks eliminated.
    /// An infinite one holds its variable. `give` is how far a constraint yields to a change of its multiplier.
    pub(super) fn factor(&mut self, stiffness: &[f64], give: f64, strictly: bool) -> bool {
        self.give = give;
        let (own, slacks) = stiffness.split_at(self.size);
        let diagonal: Vec<f64> = own
            .iter()
            .copied()
            .chain(slacks.iter().map(|slack| -slack.recip() - give))
            .collect();
        self.saddle.factor(&diagonal, strictly)
    }

    /// The step that takes the `forces` and the `residuals` to 0, with the last factor.
    pub(super) fn solve(
        &mut self,
        linear: &Linearization,
        stiffness: &[f64],
        [forces, residuals]: [&[f64]; 2],
        accuracy: f64,
    ) -> Direction {
        let size = self.size;
        let slacks = || stiffness[size..].iter().zip(&forces[size..]);
        let rows = slacks()
            .zip(residuals)
            .map(|((stiffness, force), residual)| -residual - force / stiffness);
        let (mut v, error) = self.saddle.solve(
            forces[..size]
                .iter()
                .map(|force| -force)
                .chain(rows)
                .collect::<Vec<_>>(),
            accuracy,
        );
        let mut y = v[size..].to_vec();
        v.truncate(size);
        v.extend(
            residuals
                .iter()
                .zip(&y)
                .map(|(residual, y)| residual - self.give * y),
        );
        for (i, j, slope) in linear.entries.iter().filter(|entry| entry.0 >= size) {
            v[i] += slope * v[j];
        }
        // A loose slack follows its constraint, and a stiff one its multiplier: the other way would cancel.
        for ((slack, y), (&stiffness, &force)) in v[size..].iter_mut().zip(&mut y).zip(slacks()) {
            if stiffness > 1.0 {
                *slack = (*y - force) / stiffness;
            } else if stiffness == 0.0 {
                *y = force;
            }
        }
        Direction { v, y, error }
    }

    /// The change of y that best cancels the `forces` on the variables that have a finite `stiffness`.
    /// It clears W.
    pub(super) fn least_squares(
        &mut self,
        linear: &mut Linearization,
        stiffness: &[f64],
        forces: &[f64],
    ) -> Option<Vec<f64>> {
        linear.entries.scale_rows(|i| f64::from(i >= self.size));
        let zeros = vec![0.0; self.row_weights.len()];
        (self.saddle.set(&linear.entries) && self.factor(stiffness, 0.0, false))
            .then(|| self.solve(linear, stiffness, [forces, &zeros], ACCURATE).y)
            .filter(|y| all_finite(y))
    }

    pub(super) fn estimate(&self, at: &PrimalDual) -> Estimate {
        let multiplier = |(y, weight): (&f64, &f64)| y * weight / self.weight;
        Estimate {
            x: at.x().to_vec(),
            value: at.f / self.weight,
            constraints: crate::linalg::vector::over(&at.c, &self.row_weights),
            multipliers: at.y.iter().zip(&self.row_weights).map(multiplier).collect(),
        }
    }

    pub(super) fn persist(&mut self, store: &mut Store) {
        store.number("interior.weight", &mut self.weight);
        store.vector("interior.row_weights", &mut self.row_weights);
        store.require(
            "interior.row_weights",
            self.row_weights
                .iter()
                .all(|&weight| weight > 0.0 && weight.is_finite()),
        );
        self.saddle.persist(store);
        self.bound_slacks();
    }
}
