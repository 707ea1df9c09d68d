//! What the full Hessian says about a point that may be a minimum.
//!
//! Curvature is measured after scaling H to a unit diagonal, so that it does not change when a
//! variable is rescaled. With a small diagonal shift S, the matrix (H + S)⁻¹S keeps the part of a
//! vector along which H is flat, and takes out the rest.

use std::borrow::Cow;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use crate::error::Abort;
use crate::linalg::shift::rising;
use crate::linalg::vector::{add_scaled, dot, largest, make_finite, norm, scaled, times};
use crate::linalg::{Factor, Symmetric};
use crate::point::Iterate;
use crate::step::NewtonSystem;

/// Below this scaled curvature, only values of f can tell whether it rises.
pub(super) const FLAT: f64 = 1e-11;

/// Below this, a few rounds of inverse iteration can miss a direction that is flat.
const BARELY_RESOLVED: f64 = 1e-9;

/// Below this, curvature may be only what is left of a decay, as on an asymptote.
pub(super) const NEARLY_FLAT: f64 = 1e-6;

/// Above this scaled curvature the variables are too loosely coupled to form a valley.
pub(super) const VALLEY: f64 = 1e-2;

/// A point that misses a curved line of minima by √ε has about this much negative curvature.
const SURELY_NEGATIVE: f64 = 1e-5;

/// The least part in a direction, against the largest, for which a variable is named.
pub(super) const LEAST_REPORTED_SHARE: f64 = 1e-2;

/// A shift of this many times its curvature holds a variable still.
const PINNED: f64 = 1e30;

/// How the shift grows after each failure to factor.
pub(super) const SHIFT_GROWTH: f64 = 8.0;

/// Rounds of inverse iteration: where the shift is far below all curvature but the least, and
/// where it has had to grow.
const FEW_ROUNDS: usize = 3;
const MANY_ROUNDS: usize = 24;

/// The most products spent on negative curvature that leads into the box, and the relative gain at
/// which that search ends.
const INWARD_PRODUCTS: usize = 200;
const CONVERGED: f64 = 1e-3;

/// It also ends once its steps have shrunk to this.
const LEAST_STEPSIZE: f64 = 1e-6;

#[derive(Default)]
pub(super) struct Analysis<'a> {
    /// The model, unless H is too costly to form.
    pub(super) system: Option<&'a NewtonSystem>,
    /// The gradient, without the variables that bounds block.
    pub(super) gradient: Vec<f64>,
    /// |Hᵢᵢ|.
    pub(super) curvatures: Vec<f64>,
    /// Whether each variable lies on a bound, and has no slope that leads off it.
    pub(super) held: Vec<bool>,
    /// The Newton step, without its part where H is flat.
    pub(super) newton: Vec<f64>,
    /// The estimate of f − f*.
    pub(super) gap: f64,
    /// A random direction among those of least curvature, scaled to Σ |Hᵢᵢ|·vᵢ² = 1, and vᵀHv.
    /// It is empty where H is known to be definite, and none was sought.
    pub(super) lowest_eigenvector: Vec<f64>,
    pub(super) least_curvature: f64,
    /// The part of the Newton step where H is flat, and else empty.
    pub(super) unresolved: Vec<f64>,
}

/// (H + S)⁻¹S, where S is about `shift` times the diagonal of H.
struct FlatFilter {
    shift: f64,
    shifts: Vec<f64>,
    factor: Factor,
}

impl FlatFilter {
    fn apply(&self, v: &[f64], rounds: usize) -> Vec<f64> {
        (0..rounds).fold(v.to_vec(), |v, _| {
            self.factor.solve(&times(&v, &self.shifts))
        })
    }
}

/// The shift that holds a variable with this curvature still.
pub(super) fn pin(curvature: f64) -> f64 {
    (PINNED * curvature).min(f64::MAX)
}

/// The shifts to try. Past 1, a shift has only to outweigh entries beside a diagonal of zeros, and grows fast.
pub(super) fn shifts_from(least: f64) -> impl Iterator<Item = f64> {
    rising(least, |shift| shift.clamp(SHIFT_GROWTH, PINNED))
}

impl<'a> Analysis<'a> {
    /// An analysis that shows nothing. A fall of f by less than `negligible` frees no variable.
    pub(super) fn blank(
        point: &Iterate<'_>,
        mut gradient: Vec<f64>,
        diagonal: &[f64],
        negligible: f64,
    ) -> Self {
        make_finite(&mut gradient);
        let curvatures: Vec<f64> = diagonal.iter().map(|entry| entry.abs()).collect();
        let is_held = |i: usize| {
            point.inward(i) != 0.0 && gradient[i].abs() <= negligible.sqrt() * curvatures[i].sqrt()
        };
        let held: Vec<bool> = (0..gradient.len()).map(is_held).collect();
        (0..held.len())
            .filter(|&i| held[i])
            .for_each(|i| gradient[i] = 0.0);
        Self {
            newton: vec![0.0; gradient.len()],
            gap: f64::INFINITY,
            // That of the unit diagonal, until a lower one is found.
            least_curvature: 1.0,
            gradient,
            curvatures,
            held,
            ..Self::default()
        }
    }

    /// Whether f has no curvature along variable `i`.
    pub(super) fn has_no_curvature(&self, i: usize) -> bool {
        !self.curvatures[i].is_normal()
    }

    pub(super) fn is_singular(&self) -> bool {
        self.least_curvature < FLAT
    }

    /// Σ |Hᵢᵢ|·vᵢ²: the curvature that f would have along v if the variables were not coupled.
    pub(super) fn diagonal_curvature(&self, v: &[f64]) -> f64 {
        dot(v, &times(v, &self.curvatures))
    }

    /// |Hᵢᵢ|, with 1 in place of 0.
    pub(super) fn metric(&self) -> Vec<f64> {
        let weight = |&entry: &f64| if entry.is_normal() { entry } else { 1.0 };
        self.curvatures.iter().map(weight).collect()
    }

    /// A direction in which each variable adds about as much curvature as any other.
    pub(super) fn random_direction(&self, rng: &mut ChaCha8Rng) -> Vec<f64> {
        let entry = |curvature: &f64| {
            let weight: f64 = rng.random_range(-0.5..0.5);
            (weight + 0.5f64.copysign(weight)) / curvature.sqrt()
        };
        self.metric().iter().map(entry).collect()
    }

    /// vᵀHv. With bounds, the model's matrix lacks the variables that they hold.
    pub(super) fn curvature(&self, point: &mut Iterate<'_>, v: &[f64]) -> Result<f64, Abort> {
        Ok(match self.system.filter(|_| point.bounds.is_none()) {
            Some(system) => dot(v, &system.hessian().multiply(v)),
            None => dot(v, &point.oracle.product(v)?),
        })
    }

    /// The gradient, with the slopes that bounds block.
    pub(super) fn whole_gradient(&self, point: &mut Iterate<'_>) -> Result<Cow<'_, [f64]>, Abort> {
        Ok(match point.bounds {
            Some(_) => point.oracle.gradient()?.into(),
            None => Cow::Borrowed(&self.gradient),
        })
    }

    /// A slope without curvature has no Newton step, so the gap is unknown.
    pub(super) fn finish(mut self) -> Self {
        let slides = |i: usize| self.has_no_curvature(i) && self.gradient[i].is_normal();
        if self.gap.is_nan() || (0..self.held.len()).any(slides) {
            self.gap = f64::INFINITY;
        }
        self.gap = self.gap.abs();
        self
    }

    pub(super) fn of_model(
        system: &'a NewtonSystem,
        point: &Iterate<'_>,
        negligible: f64,
        rng: &mut ChaCha8Rng,
    ) -> Self {
        let (gradient, hessian) = (system.gradient().to_vec(), system.hessian());
        let mut analysis = Self::blank(point, gradient, &hessian.diagonal(), negligible);
        analysis.system = Some(system);
        let (metric, size) = (analysis.metric(), point.x.len());
        let mut random = analysis.random_direction(rng);
        (0..size)
            .filter(|&i| analysis.held[i])
            .for_each(|i| random[i] = 0.0);
        // The iteration's own factor serves, unless it is singular or couples a held variable.
        if let Some(newton) = system.newton()
            && let Some(factor) = &newton.factor
            && (0..size).all(|i| {
                !analysis.has_no_curvature(i) && !analysis.is_coupled(i, &newton.direction)
            })
        {
            analysis.find_lowest_eigenvector(hessian, random.clone(), 2, |v| {
                factor.solve(&times(v, &metric))
            });
            if !analysis.is_singular() {
                analysis.set_newton(scaled(-1.0, &newton.direction));
                return analysis.finish();
            }
        }
        // Negative curvature that cannot change f within a variable's scale may be rounding.
        let filter = analysis
            .flat_filter(hessian, point, FLAT, 0.0)
            .filter(|filter| filter.shift < SURELY_NEGATIVE);
        let Some(filter) =
            filter.or_else(|| analysis.flat_filter(hessian, point, FLAT, negligible))
        else {
            return analysis;
        };
        let rounds = if filter.shift > FLAT {
            MANY_ROUNDS
        } else {
            FEW_ROUNDS
        };
        analysis.find_lowest_eigenvector(hessian, random, rounds, |v| filter.apply(v, 1));
        // The filter hardly tells a flat direction from one that is nearly so.
        if (FLAT..BARELY_RESOLVED).contains(&analysis.least_curvature) {
            let lowest_eigenvector = analysis.lowest_eigenvector.clone();
            analysis.find_lowest_eigenvector(hessian, lowest_eigenvector, MANY_ROUNDS, |v| {
                filter.apply(v, 1)
            });
        }
        let mut newton = scaled(-1.0, &filter.factor.solve(&analysis.gradient));
        if filter.shift < SURELY_NEGATIVE {
            analysis.unresolved = filter.apply(&newton, FEW_ROUNDS);
            add_scaled(&mut newton, -1.0, &analysis.unresolved);
        }
        analysis.set_newton(newton);
        if filter.shift >= SURELY_NEGATIVE {
            analysis.gap = f64::INFINITY;
        }
        analysis.finish()
    }

    /// The filter for scaled curvature below `flat`, or too small to change f by `negligible` within
    /// a variable's scale.
    fn flat_filter(
        &self,
        hessian: &Symmetric,
        point: &Iterate<'_>,
        flat: f64,
        negligible: f64,
    ) -> Option<FlatFilter> {
        let (metric, size) = (self.metric(), point.x.len());
        let fixed = |i: usize| match self.held[i] {
            true => pin(metric[i]),
            false => negligible / point.local_scale(i).max(1.0).powi(2),
        };
        let mut shifts: Vec<f64> = (0..size).map(fixed).collect();
        let (shift, factor) = hessian.factor_shifted(shifts_from(flat), &metric, Some(&shifts))?;
        add_scaled(&mut shifts, shift, &metric);
        (0..size)
            .filter(|&i| self.held[i])
            .for_each(|i| shifts[i] = 0.0);
        Some(FlatFilter {
            shift,
            shifts,
            factor,
        })
    }

    /// The part of the displacement from the start along which f is nearly flat. If variables run away
    /// together, this is their direction.
    pub(super) fn flat_displacement(
        &self,
        point: &Iterate<'_>,
        negligible: f64,
    ) -> Option<Vec<f64>> {
        let hessian = self.system?.hessian();
        let filter = (self.least_curvature < NEARLY_FLAT)
            .then(|| self.flat_filter(hessian, point, NEARLY_FLAT, negligible))??;
        let mut displacement = point.x.clone();
        add_scaled(&mut displacement, -1.0, &point.origin);
        Some(filter.apply(&displacement, 2 * FEW_ROUNDS))
    }

    /// Marks the variables that f leaves undetermined: those with no curvature, and where the minimum `is_flat`,
    /// those that the lowest eigenvector moves.
    pub(super) fn mark_undetermined(&self, is_flat: bool, undetermined: &mut [bool]) {
        let metric = self.metric();
        let part = |i: usize| {
            self.lowest_eigenvector
                .get(i)
                .map_or(0.0, |v| v.abs() * metric[i].sqrt())
        };
        // A singular H may have several null vectors. This is a random mix of them, in which a variable's part can
        // be small by chance. It is also exact, so a smaller share is safe.
        let named = LEAST_REPORTED_SHARE.powi(1 + i32::from(self.is_singular()))
            * largest((0..metric.len()).map(part));
        for (i, is_marked) in undetermined.iter_mut().enumerate() {
            *is_marked |=
                (self.has_no_curvature(i) && !self.held[i]) || (is_flat && part(i) > named);
        }
    }

    /// Those variables, at a minimum that is one of many.
    pub(super) fn undetermined(&self) -> Vec<usize> {
        let mut is_marked = vec![false; self.held.len()];
        self.mark_undetermined(true, &mut is_marked);
        (0..is_marked.len()).filter(|&i| is_marked[i]).collect()
    }

    fn is_coupled(&self, i: usize, step: &[f64]) -> bool {
        self.held[i] && step[i] != 0.0
    }

    fn set_newton(&mut self, mut newton: Vec<f64>) {
        (0..newton.len())
            .filter(|&i| self.held[i])
            .for_each(|i| newton[i] = 0.0);
        self.gap = -0.5 * dot(&self.gradient, &newton);
        self.newton = newton;
    }

    /// Inverse iteration from `v`.
    fn find_lowest_eigenvector(
        &mut self,
        hessian: &Symmetric,
        mut v: Vec<f64>,
        rounds: usize,
        invert: impl Fn(&[f64]) -> Vec<f64>,
    ) {
        let roots: Vec<f64> = self.metric().iter().map(|entry| entry.sqrt()).collect();
        for _ in 0..rounds {
            v = invert(&v);
            (0..v.len())
                .filter(|&i| self.held[i])
                .for_each(|i| v[i] = 0.0);
            v = scaled(norm(&times(&v, &roots)).recip(), &v);
        }
        let curvature = dot(&v, &hessian.multiply(&v));
        if curvature.is_finite() {
            (self.lowest_eigenvector, self.least_curvature) = (v, curvature);
        }
    }

    /// Negative curvature that leads into the box, through variables whose bounds hold them with
    /// a slope that would change f by less than `weak`. It is projected descent on vᵀHv/vᵀDv.
    pub(super) fn inward_negative_curvature(
        &self,
        point: &mut Iterate<'_>,
        weak: f64,
        rng: &mut ChaCha8Rng,
    ) -> Result<Option<Vec<f64>>, Abort> {
        let size = point.x.len();
        let inward: Vec<f64> = (0..size).map(|i| point.inward(i)).collect();
        if inward.iter().all(|&side| side == 0.0) {
            return Ok(None);
        }
        let (gradient, metric) = (point.oracle.gradient()?, self.metric());
        let is_free = |i: usize| {
            let is_weak = gradient[i].abs() <= weak.sqrt() * metric[i].sqrt();
            inward[i] == 0.0 || (is_weak && !point.is_fixed(i))
        };
        let free: Vec<bool> = (0..size).map(is_free).collect();
        if (0..size).all(|i| inward[i] == 0.0 || !free[i]) {
            return Ok(None);
        }
        let feasible = |i: usize, v: f64| {
            if free[i] && v * inward[i] >= 0.0 {
                v
            } else {
                0.0
            }
        };
        let turned = |(i, v): (usize, f64)| feasible(i, v) + feasible(i, -v * inward[i].abs());
        let mut next: Vec<f64> = self
            .random_direction(rng)
            .into_iter()
            .enumerate()
            .map(turned)
            .collect();
        let (mut v, mut image) = (next.clone(), next.clone());
        let (mut lowest, mut stepsize) = (f64::INFINITY, 0.25);
        for _ in 0..INWARD_PRODUCTS.min(8 * size) {
            let unit = scaled(dot(&next, &times(&next, &metric)).sqrt().recip(), &next);
            let product = point.oracle.product(&unit)?;
            let curvature = dot(&unit, &product);
            if (0.0..CONVERGED * lowest).contains(&(lowest - curvature))
                || stepsize < LEAST_STEPSIZE
            {
                break;
            } else if curvature < lowest {
                (v, image, lowest, stepsize) = (unit, product, curvature, 2.0 * stepsize);
            } else {
                stepsize /= 4.0;
            }
            let descend = |i: usize| v[i] - stepsize * (image[i] / metric[i] - lowest * v[i]);
            next = (0..size).map(|i| feasible(i, descend(i))).collect();
        }
        Ok((lowest < -FLAT).then_some(v))
    }
}
