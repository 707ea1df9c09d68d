//! The problem as: minimize f(x) with c(x) = s, and v = (x, s) within bounds. f, x and c are all scaled.
//!
//! An equality is a slack with equal bounds. The last slacks of a lifted problem lie in cones instead.

use std::ops::Range;
use std::rc::{Rc, Weak};

use super::barrier::Barrier;
use super::cone::eigenvalues;
use super::scaling::Scaling;
use crate::checkpoint::Store;
use crate::error::Abort;
use crate::linalg::vector::{add_leading, all_finite, over, padded, times};
use crate::linalg::{Saddle, Triplets};
use crate::oracle::{Basis, Move};
use crate::point::noise::FEW_ROUNDINGS;
use crate::point::{Bounds, Iterate};
use crate::problem::{ConstraintDerivatives, Functions, Lifted};

/// An f below this share of its terms counts as 0. So does one below the next, where the largest slope is about 1.
const CANCELLED: f64 = 1e-4;
const LEAST_VALUE: f64 = 1e-11;

/// The rounding error of such an f, where x has the size that the problem states.
const MOST_ROUNDING: f64 = 1e-12;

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
        (self.c.iter().zip(&self.v[self.x().len()..])).map(|(c, s)| c - s)
    }
}

/// ∇f, and [W, Jᵀ; J, 0] for the Hessian W of the Lagrangian f + yᵀ(c − s).
#[derive(Clone)]
pub(super) struct Linearization {
    pub(super) gradient: Vec<f64>,
    pub(super) entries: Rc<Triplets>,
    /// Whether no constraint has any curvature here.
    pub(super) has_linear_constraints: bool,
}

impl Linearization {
    /// dᵀWd for a `change` d of x.
    pub(super) fn curvature(&self, change: &[f64]) -> f64 {
        let own = self.entries.direct().filter(|entry| entry.0 < change.len());
        let shared = self.entries.through_sums(change.len(), padded(change));
        own.map(|(i, j, entry)| entry * change[i] * change[j] * if i == j { 1.0 } else { 2.0 })
            .chain(
                shared
                    .iter()
                    .zip(change)
                    .map(|(entry, change)| entry * change),
            )
            .sum()
    }

    /// The rounding error of [`Self::curvature`].
    pub(super) fn curvature_rounding(&self, change: &[f64]) -> f64 {
        let own = self.entries.direct().filter(|entry| entry.0 < change.len());
        let shared =
            (self.entries).magnitudes_through_sums(change.len(), |i| padded(change)(i).abs());
        FEW_ROUNDINGS
            * own
                .map(|(i, j, entry)| 2.0 * (entry * change[i] * change[j]).abs())
                .chain(
                    shared
                        .iter()
                        .zip(change)
                        .map(|(entry, change)| entry * change.abs()),
                )
                .sum::<f64>()
    }

    /// The gap that a quadratic program may have, as this `share` of f. Rounding excuses more, but not the rounding
    /// that comes of running far out along a ray.
    pub(super) fn allowed_gap(&self, at: &PrimalDual, share: f64) -> f64 {
        share * self.size_of_value(at) + self.curvature_rounding(at.x()).min(MOST_ROUNDING)
    }

    /// The size against which the gap of a quadratic program is judged: that of f, or of its terms where they cancel.
    pub(super) fn size_of_value(&self, at: &PrimalDual) -> f64 {
        let terms: f64 = self
            .gradient
            .iter()
            .zip(at.x())
            .map(|(slope, x)| (slope * x).abs())
            .sum();
        at.f.abs().max(CANCELLED * terms).max(LEAST_VALUE)
    }

    /// The entries of J that go through no shared sum, as (row, variable, slope).
    fn direct_slopes(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let size = self.gradient.len();
        (self.entries.direct())
            .filter_map(move |(i, j, slope)| Some((i.checked_sub(size)?, j, slope)))
    }

    /// Adds J·`change` to the `rows`.
    pub(super) fn add_changes(&self, change: &[f64], rows: &mut [f64]) {
        for (i, j, slope) in self.direct_slopes() {
            rows[i] += slope * change[j];
        }
        let shared = self
            .entries
            .through_sums(change.len() + rows.len(), padded(change));
        add_leading(rows, shared.get(change.len()..).unwrap_or_default());
    }

    /// The gradient of the Lagrangian by v, without the bounds' part.
    pub(super) fn lagrangian_gradient(&self, y: &[f64]) -> Vec<f64> {
        let mut gradient: Vec<f64> = (self.gradient.iter().copied())
            .chain(y.iter().map(|y| -y))
            .collect();
        for (i, j, slope) in self.direct_slopes() {
            gradient[j] += slope * y[i];
        }
        let size = self.gradient.len();
        add_leading(
            &mut gradient,
            &self
                .entries
                .through_sums(size, |i| i.checked_sub(size).map_or(0.0, |i| y[i])),
        );
        gradient
    }

    /// The same with f left out, and the constraints taken as linear.
    pub(super) fn without_objective(&self) -> Self {
        let (size, mut entries) = (self.gradient.len(), Triplets::clone(&self.entries));
        entries.scale_rows(|i| f64::from(i >= size));
        Self {
            gradient: vec![0.0; size],
            entries: entries.into(),
            has_linear_constraints: true,
        }
    }
}

pub(super) struct Scaled<'a> {
    pub(super) functions: Rc<dyn Functions + 'a>,
    pub(super) derivatives: ConstraintDerivatives<'a>,
    pub(super) saddle: Saddle,
    /// The entries that it has, if they are those of a linearization as they stand.
    pub(super) entries_in_saddle: Weak<Triplets>,
    /// d.
    pub(super) size: usize,
    pub(super) scaling: Scaling,
    /// Those of v.
    pub(super) bounds: Bounds,
    /// The problem that these functions are, if it has been lifted, and the entries of v in each of its cones.
    pub(super) lifted: Option<Rc<Lifted>>,
    pub(super) cones: Rc<[Range<usize>]>,
    /// The matrix of a quadratic program, which is the same at every point.
    pub(super) constant_entries: Option<Rc<Triplets>>,
}

impl<'a> Scaled<'a> {
    pub(super) fn new(
        functions: Rc<dyn Functions + 'a>,
        lifted: Option<Rc<Lifted>>,
        point: &Iterate<'_>,
    ) -> Self {
        let (size, count) = (point.x.len(), functions.ranges().lower.len());
        let mut scaled = Self {
            derivatives: ConstraintDerivatives::new(functions.clone()),
            functions,
            saddle: Saddle::new(size, size + count),
            entries_in_saddle: Weak::new(),
            size,
            scaling: Scaling::none(size, count),
            bounds: Bounds::open(0),
            cones: (lifted.iter().flat_map(|own| own.cones()))
                .map(|rows| size + rows.start..size + rows.end)
                .collect(),
            lifted,
            constant_entries: None,
        };
        scaled.scale_bounds(point);
        scaled
    }

    /// The same problem in the same units, with the constraints of other `functions`.
    pub(super) fn with_constraints(
        &self,
        functions: Rc<dyn Functions + 'a>,
        point: &Iterate<'_>,
    ) -> Self {
        let mut other = Self::new(functions, None, point);
        other.scaling = self.scaling.clone();
        other.scale_bounds(point);
        other.derivatives.oracle.stop_at(point.deadline.clone());
        other
    }

    pub(super) fn barrier(&self, mu: f64) -> Barrier {
        Barrier::new(&self.bounds, self.cones.clone(), mu)
    }

    /// The entries of v before those in cones.
    pub(super) fn before_cones(&self) -> usize {
        self.cones
            .first()
            .map_or(self.bounds.lower.len(), |first| first.start)
    }

    pub(super) fn scale_bounds(&mut self, point: &Iterate<'_>) {
        let own = point
            .bounds
            .clone()
            .unwrap_or_else(|| Bounds::open(self.size));
        let (Scaling { units, rows, .. }, ranges) = (&self.scaling, self.functions.ranges());
        self.bounds = Bounds {
            lower: [over(&own.lower, units), times(&ranges.lower, rows)].concat(),
            upper: [over(&own.upper, units), times(&ranges.upper, rows)].concat(),
        };
    }

    /// Whether the problem is taken for a convex quadratic program.
    pub(super) fn is_convex(&self) -> bool {
        self.constant_entries.is_some()
    }

    pub(super) fn is_fixed(&self, j: usize) -> bool {
        self.bounds.lower[j] == self.bounds.upper[j]
    }

    /// The user's x, for this part of v. The units are powers of two, so a variable stays exactly on its bound.
    pub(super) fn unscaled(&self, x: &[f64]) -> Vec<f64> {
        times(x, &self.scaling.units)
    }

    /// The typical size of each entry of x. A variable with a unit of its own has at least that.
    pub(super) fn scales(&self, point: &Iterate<'_>, x: &[f64]) -> Vec<f64> {
        let mut scales = point.scales_at(&self.unscaled(x));
        for ((scale, x), &unit) in scales.iter_mut().zip(x).zip(&self.scaling.units) {
            if unit != 1.0 || self.is_convex() {
                *scale = x.abs().max(1.0);
            }
        }
        scales
    }

    /// Takes on a `scaling`, and applies it to a point and its linearization, which have none yet.
    pub(super) fn rescale(
        &mut self,
        scaling: Scaling,
        point: &Iterate<'_>,
        at: &mut PrimalDual,
        linear: &mut Linearization,
    ) {
        let Scaling {
            objective,
            units,
            rows,
        } = &scaling;
        at.v = [over(at.x(), units), times(&at.v[self.size..], rows)].concat();
        (at.f, at.c) = (objective * at.f, times(&at.c, rows));
        (linear.gradient.iter_mut().zip(units))
            .for_each(|(slope, unit)| *slope *= objective * unit);
        let entries = Rc::make_mut(&mut linear.entries);
        entries.scale_rows(|i| if i < self.size { *objective } else { 1.0 });
        entries.scale_symmetrically(&[&units[..], rows].concat());
        self.scaling = scaling;
        self.scale_bounds(point);
    }

    pub(super) fn forget_scaling(&mut self, point: &Iterate<'_>) {
        self.scaling = Scaling::none(self.size, self.scaling.rows.len());
        self.scale_bounds(point);
    }

    /// Computes f and c at `at`, and returns whether they are finite.
    pub(super) fn evaluate(
        &self,
        point: &mut Iterate<'_>,
        at: &mut PrimalDual,
    ) -> Result<bool, Abort> {
        point.deadline.check()?;
        let x = &self.unscaled(at.x());
        if !(all_finite(x) && all_finite(&at.v) && all_finite(&at.y)) {
            return Ok(false);
        }
        point.evaluations.values += 1;
        at.f = self.scaling.objective * point.oracle.trial(Move::Point { x, along: None })?;
        at.c = times(&self.functions.constraints(x)?, &self.scaling.rows);
        Ok(at.f.is_finite() && all_finite(&at.c))
    }

    /// The derivatives at the point that was evaluated last.
    pub(super) fn linearize(
        &mut self,
        point: &mut Iterate<'_>,
        at: &mut PrimalDual,
    ) -> Result<Linearization, Abort> {
        self.linearize_with(point, at, 1.0)
    }

    /// The same with this `weight` on f.
    pub(super) fn linearize_with(
        &mut self,
        point: &mut Iterate<'_>,
        at: &mut PrimalDual,
        weight: f64,
    ) -> Result<Linearization, Abort> {
        let Scaling {
            objective,
            units,
            rows,
        } = &self.scaling;
        // Where f has branched, the trial was a plain call, which rounds otherwise.
        at.f = objective * point.oracle.accept()?;
        let mut has_linear_constraints = true;
        let (mut gradient, entries) = if let Some(entries) = &self.constant_entries {
            (point.oracle.gradient()?, entries.clone())
        } else {
            point.evaluations.models += 1;
            let model = point.oracle.model(&Basis::Full)?;
            let mut y = times(&at.y, rows);
            // In the restoration y is a residual. Where that points to no limit, its curvature only misleads.
            for (j, y) in (self.size..).zip(&mut y).filter(|_| weight == 0.0) {
                let ends = if *y > 0.0 {
                    &self.bounds.upper
                } else {
                    &self.bounds.lower
                };
                *y *= f64::from(ends[j].is_finite());
            }
            let mut entries = (self.derivatives).at(&times(at.x(), units), &y)?;
            has_linear_constraints = !entries.has_any_within(self.size);
            entries.add(&model.hessian, weight * objective);
            entries.scale_symmetrically(&[&units[..], rows].concat());
            (model.gradient.to_vec(), entries.into())
        };
        for (j, slope) in gradient.iter_mut().enumerate() {
            *slope = if self.is_fixed(j) {
                0.0
            } else {
                weight * objective * units[j] * *slope
            };
        }
        Ok(Linearization {
            gradient,
            entries,
            has_linear_constraints,
        })
    }

    /// How far each constraint is outside its range.
    pub(super) fn misses(&self, at: &PrimalDual) -> Vec<f64> {
        let miss = |(i, &c): (usize, &f64)| (c - self.bounds.clamp(self.size + i, c)).abs();
        let mut misses: Vec<f64> = at.c.iter().enumerate().map(miss).collect();
        for slacks in self.cones.iter() {
            let rows = slacks.start - self.size..slacks.end - self.size;
            misses[slacks.start - self.size] = (-eigenvalues(&at.c[rows])[0]).max(0.0);
        }
        misses
    }

    pub(super) fn estimate(&self, at: &PrimalDual) -> Estimate {
        let Scaling {
            objective, rows, ..
        } = &self.scaling;
        Estimate {
            x: self.unscaled(at.x()),
            value: at.f / objective,
            constraints: over(&at.c, rows),
            multipliers: at
                .y
                .iter()
                .zip(rows)
                .map(|(y, row)| y * row / objective)
                .collect(),
        }
    }

    /// y, for the user's `multipliers`.
    pub(super) fn scaled_multipliers(&self, multipliers: &[f64]) -> Vec<f64> {
        let Scaling {
            objective, rows, ..
        } = &self.scaling;
        multipliers
            .iter()
            .zip(rows)
            .map(|(y, row)| objective * y / row)
            .collect()
    }

    pub(super) fn persist(&mut self, point: &Iterate<'_>, store: &mut Store) {
        self.scaling.persist(store);
        self.saddle.persist(store);
        self.scale_bounds(point);
    }
}
