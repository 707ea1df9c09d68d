//! The damped Newton step for equations.
//!
//! It is the Gauss–Newton step on their squares, but never forms JᵀJ, which squares the condition number. A square J has an LU factor.
//! Any other, or a singular one, gets the constraints' factor. That gives the shortest step where there are many, and the best fit where there is none.
//! Its length follows Deuflhard's natural monotonicity test, which measures a residual r by ‖J⁻¹r‖ and so has no units.

use std::rc::Rc;

use crate::error::Abort;
use crate::linalg::vector::{all_finite, norm, scaled, times};
use crate::linalg::{Inertia, Saddle, SquareFactor, Triplets};
use crate::point::Iterate;
use crate::problem::{ConstraintDerivatives, Functions};

/// The relative residual of the linear system for a step, and for the test of a trial.
const STEP_ACCURACY: f64 = 1e-12;
const TEST_ACCURACY: f64 = 1e-6;

/// An equilibrated J that magnifies the residuals by this much is singular.
const MOST_LENGTH: f64 = 0.1 / f64::EPSILON;

/// The step is halved at most so often.
const MOST_HALVINGS: i32 = 10;

/// A step of the share λ must shorten the next one by this multiple of λ.
const REQUIRED_CONTRACTION: f64 = 0.25;

/// A step below this share of every variable fails only by rounding, which damping does not help.
const ROUNDING_STEP: f64 = 1e-8;

/// The variables that a step would push out of their bounds are held, in up to so many rounds.
const HOLDING_ROUNDS: usize = 3;

/// The whole step, and its length in the units that equilibrate J.
pub(super) struct Correction {
    pub(super) change: Vec<f64>,
    pub(super) length: f64,
    /// Whether it does all that the shape of the system allows. A singular J or a bound can keep it from that.
    pub(super) is_complete: bool,
}

/// A trial that has passed the test.
pub(super) struct Contraction {
    pub(super) x: Vec<f64>,
    pub(super) values: Vec<f64>,
    pub(super) is_damped: bool,
    /// The length of the next step with the same J, against that of this one.
    pub(super) ratio: f64,
}

pub(super) struct Corrector<'a> {
    functions: Rc<dyn Functions + 'a>,
    derivatives: ConstraintDerivatives<'a>,
    saddle: Saddle,
    /// It serves in place of that one.
    square: Option<SquareFactor>,
    /// The units of the variables, and then the factors of the equations.
    factors: Vec<f64>,
}

/// Factors that give each row of J, and then each column, a largest entry of 1. The variables begin with these `sizes`.
/// They keep them where there are fewer equations, since their units then choose among the steps.
fn equilibrating_factors(entries: &Triplets, sizes: &[f64], count: usize) -> Vec<f64> {
    let mut factors = [sizes, &vec![1.0; count]].concat();
    for is_row in [true, false]
        .into_iter()
        .take(1 + usize::from(count >= sizes.len()))
    {
        let mut largest = vec![0.0_f64; factors.len()];
        for (i, j, entry) in entries
            .outline(sizes.len())
            .filter(|entry| entry.0 >= sizes.len())
        {
            let own = &mut largest[if is_row { i } else { j }];
            *own = own.max((entry * factors[j] * factors[i]).abs());
        }
        for (factor, largest) in factors.iter_mut().zip(largest) {
            *factor = Some(*factor / largest)
                .filter(|own| own.is_normal())
                .unwrap_or(*factor);
        }
    }
    factors
}

impl<'a> Corrector<'a> {
    pub(super) fn new(functions: Rc<dyn Functions + 'a>, size: usize) -> Self {
        let mut derivatives = ConstraintDerivatives::new(functions.clone());
        derivatives.oracle.forgo_structure();
        let saddle = Saddle::new(size, size + functions.ranges().lower.len());
        Self {
            functions,
            derivatives,
            saddle,
            square: None,
            factors: Vec::new(),
        }
    }

    /// The step from the `point`, where the residuals have these `values`, unless J has no factor.
    pub(super) fn correction(
        &mut self,
        point: &mut Iterate<'_>,
        values: &[f64],
    ) -> Result<Option<Correction>, Abort> {
        let size = point.x.len();
        point.evaluations.models += 1;
        self.derivatives.oracle.stop_at(point.deadline.clone());
        let mut entries = self.derivatives.at(&point.x, &vec![0.0; values.len()])?;
        self.factors = equilibrating_factors(&entries, &sizes(point), values.len());
        entries.scale_symmetrically(&self.factors);
        // Its limit of size holds for an LU factor too, which has about as much fill.
        if !self.saddle.set(&entries) {
            return Ok(None);
        }
        let last = self.square.take();
        let mut is_held = Vec::from_iter((0..size).map(|j| point.is_fixed(j)));
        if size == values.len() && !is_held.contains(&true) {
            self.square = SquareFactor::new(&entries, size, last);
        }
        let (mut step, mut left) = (Vec::new(), 0.0);
        for _ in 0..HOLDING_ROUNDS {
            if self.square.is_none() {
                self.factor_saddle(&is_held);
            }
            (step, left) = self.solve(values, STEP_ACCURACY);
            let outward = Vec::from_iter((0..size).filter(|&j| point.inward(j) * step[j] < 0.0));
            if outward.is_empty()
                && (self.square.is_none() || norm(&step) < MOST_LENGTH * self.residual_norm(values))
            {
                break;
            }
            outward.into_iter().for_each(|j| is_held[j] = true);
            self.square = None;
        }
        let (length, change) = (norm(&step), times(&step, &self.factors[..size]));
        let free = is_held.iter().filter(|&&is_held| !is_held).count();
        let is_complete = left <= TEST_ACCURACY && free >= values.len().min(size);
        Ok((length > 0.0 && all_finite(&change)).then_some(Correction {
            change,
            length,
            is_complete,
        }))
    }

    fn residual_norm(&self, values: &[f64]) -> f64 {
        norm(&times(
            values,
            &self.factors[self.factors.len() - values.len()..],
        ))
    }

    /// Factors [I, Jᵀ; J, 0] where there are more free variables than equations, and else [0, Jᵀ; J, −I].
    fn factor_saddle(&mut self, is_held: &[bool]) {
        let (count, free) = (
            self.factors.len() - is_held.len(),
            is_held.iter().filter(|&&is_held| !is_held).count(),
        );
        let own = is_held.iter().map(|&is_held| {
            if is_held {
                f64::INFINITY
            } else {
                f64::from(free > count)
            }
        });
        let diagonal =
            Vec::from_iter(own.chain(std::iter::repeat_n(-f64::from(free < count), count)));
        // Only the solution matters here, and refinement makes it good whatever the inertia.
        self.saddle.factor(&diagonal, Inertia::Quick);
    }

    /// −J⁻¹r by the last factor, in its units, and the share of its linear system that this leaves.
    fn solve(&mut self, values: &[f64], accuracy: f64) -> (Vec<f64>, f64) {
        let size = self.factors.len() - values.len();
        let mut right = scaled(-1.0, &times(values, &self.factors[size..]));
        if let Some(square) = &mut self.square {
            square.solve(&mut right);
            return (right, 0.0);
        }
        let (mut step, left) = self
            .saddle
            .solve([vec![0.0; size], right].concat(), accuracy);
        step.truncate(size);
        (step, left)
    }

    /// The longest part of the last `correction` that passes the test.
    pub(super) fn search(
        &mut self,
        point: &mut Iterate<'_>,
        correction: &Correction,
    ) -> Result<Option<Contraction>, Abort> {
        let is_rounding = (correction.change.iter().zip(&point.x))
            .all(|(change, x)| change.abs() <= ROUNDING_STEP * x.abs());
        for share in (0..=if is_rounding { 0 } else { MOST_HALVINGS }).map(|k| 0.5_f64.powi(k)) {
            let x = along(point, &point.x, share, &correction.change);
            if x == point.x || !all_finite(&x) {
                break;
            }
            point.deadline.check()?;
            point.evaluations.values += 1;
            let values = self.functions.constraints(&x)?;
            if !all_finite(&values) {
                continue;
            }
            let ratio = norm(&self.solve(&values, TEST_ACCURACY).0) / correction.length;
            if ratio <= 1.0 - REQUIRED_CONTRACTION * share {
                return Ok(Some(Contraction {
                    x,
                    values,
                    is_damped: share < 1.0,
                    ratio,
                }));
            }
        }
        Ok(None)
    }
}

/// The size of each variable, and at least that of its start.
pub(super) fn sizes(point: &Iterate<'_>) -> Vec<f64> {
    let size = |(j, x): (usize, &f64)| x.abs().max(point.start_scale(j));
    point.x.iter().enumerate().map(size).collect()
}

/// `x` + `share`·`change`, within the bounds of the `point`.
pub(super) fn along(point: &Iterate<'_>, x: &[f64], share: f64, change: &[f64]) -> Vec<f64> {
    let entry = |(j, (x, change)): (usize, (&f64, &f64))| {
        let moved = x + share * change;
        point
            .bounds
            .as_ref()
            .map_or(moved, |bounds| bounds.clamp(j, moved))
    };
    x.iter().zip(change).enumerate().map(entry).collect()
}
