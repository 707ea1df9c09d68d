//! The user's functions, and the objectives that are made from them.

use std::cell::OnceCell;
use std::rc::Rc;

use num_dual::DualStruct;

use super::constraint::Constraint;
use super::penalty::Penalty;
use crate::engine::expansion::cast;
use crate::engine::interface::{Engine, Objective, call_unwatched};
use crate::engine::kinks::{Outputs, Smoothed};
use crate::engine::{Traced, Tracer};
use crate::error::Error;
use crate::oracle::Oracle;
use crate::point::Bounds;
use crate::runtime::workers::Workers;

type Expansion = Box<dyn Fn(&[Tracer]) -> Vec<Tracer>>;
pub(crate) type Limits<'a, N> = Box<dyn Fn(&[N]) -> Vec<Constraint<N>> + 'a>;

/// f and the constraints c, whatever their engine.
///
/// Only an engine that [finds kinks](Self::finds_kinks) has them as [`Outputs`].
pub(crate) trait Functions: Outputs {
    /// The limits of c, as the first call of [`Self::constraints`] found them.
    fn ranges(&self) -> &Bounds;

    /// f at `x`, by a plain call.
    fn value(&self, x: &[f64]) -> f64;

    /// c at `x`, by a plain call.
    fn constraints(&self, x: &[f64]) -> Result<Vec<f64>, Error>;

    /// Fails if any call so far gave other constraints than the first. An oracle gets NaN there.
    fn check(&self) -> Result<(), Error>;

    fn finds_kinks(&self) -> bool;

    fn workers(&self) -> Workers;

    /// With such an engine, the oracle of f in other variables, which `expand` turns into x.
    fn restricted<'s>(self: Rc<Self>, expand: Expansion) -> Box<dyn Oracle + 's>
    where
        Self: 's;

    /// The oracle of yᵀc(x), in the variables x and then y.
    fn weighted<'s>(self: Rc<Self>) -> Box<dyn Oracle + 's>
    where
        Self: 's;

    /// The oracle of f with the `penalty`. A `substitute` stands in for f and c.
    fn penalised<'s>(
        self: Rc<Self>,
        penalty: Penalty,
        substitute: Option<Smoothed<'s>>,
    ) -> Box<dyn Oracle + 's>
    where
        Self: 's;
}

pub(crate) struct Problem<'a, E: Engine> {
    f: Objective<'a, E::Number>,
    limits: Limits<'a, E::Number>,
    engine: E,
    workers: Workers,
    ranges: OnceCell<Bounds>,
    fault: OnceCell<Error>,
}

/// The `numbers` as of type `B`, if that is their type.
fn cast_all<A: 'static, B: Clone + 'static>(numbers: &[A]) -> Option<Vec<B>> {
    numbers.iter().map(cast).collect()
}

impl<'a, E: Engine> Problem<'a, E> {
    /// Whether the engine can find the kinks of f.
    pub(crate) fn finds_kinks(engine: E) -> bool {
        cast::<E, Traced>(&engine).is_some()
    }

    pub(crate) fn new(
        f: Objective<'a, E::Number>,
        limits: Limits<'a, E::Number>,
        engine: E,
        workers: Workers,
    ) -> Rc<Self> {
        Rc::new(Self {
            f,
            limits,
            engine,
            workers,
            ranges: OnceCell::new(),
            fault: OnceCell::new(),
        })
    }

    /// The oracle of f alone.
    pub(crate) fn objective(self: Rc<Self>) -> Box<dyn Oracle + 'a> {
        self.oracle(|problem, x| problem.f.call(x))
    }

    fn oracle<'s>(
        self: Rc<Self>,
        f: impl Fn(&Self, &[E::Number]) -> E::Number + 's,
    ) -> Box<dyn Oracle + 's>
    where
        Self: 's,
    {
        let (engine, workers) = (self.engine, self.workers.clone());
        engine.oracle(Objective::Local(Box::new(move |x| f(&self, x))), workers)
    }

    /// f and then c, unless the constraints have changed.
    fn outputs(&self, x: &[E::Number]) -> Option<Vec<E::Number>> {
        let (f, found) = (self.f.call(x), self.limits_at(x).ok()?);
        Some(
            [f].into_iter()
                .chain(found.iter().map(|constraint| constraint.value))
                .collect(),
        )
    }

    /// The constraints at `x`, unless they are others than at the first call.
    fn limits_at(&self, x: &[E::Number]) -> Result<Vec<Constraint<E::Number>>, Error> {
        let found = call_unwatched(&self.limits, x);
        let ends = || {
            found
                .iter()
                .map(|constraint| (constraint.lower, constraint.upper))
        };
        if self.ranges.get().is_none() {
            let (lower, upper) = ends().unzip();
            let ranges = self.ranges.get_or_init(|| Bounds { lower, upper });
            if let Some((index, lower, upper)) = ranges.first_empty() {
                return Err(Error::EmptyConstraint {
                    index,
                    lower,
                    upper,
                });
            }
        }
        let Bounds { lower, upper } = self.ranges();
        let fault = if found.len() != lower.len() {
            Error::ConstraintCount {
                first: lower.len(),
                later: found.len(),
            }
        } else if let Some(index) = ends()
            .zip(lower.iter().zip(upper))
            .position(|(ends, (&lower, &upper))| ends != (lower, upper))
        {
            Error::LimitsChanged { index }
        } else {
            return Ok(found);
        };
        Err(self.fault.get_or_init(|| fault).clone())
    }
}

impl<E: Engine> Functions for Problem<'_, E> {
    fn ranges(&self) -> &Bounds {
        static NONE: Bounds = Bounds {
            lower: Vec::new(),
            upper: Vec::new(),
        };
        self.ranges.get().unwrap_or(&NONE)
    }

    fn value(&self, x: &[f64]) -> f64 {
        self.f.on_constants(x)
    }

    fn constraints(&self, x: &[f64]) -> Result<Vec<f64>, Error> {
        let x: Vec<E::Number> = x.iter().map(|&x| x.into()).collect();
        Ok(self
            .limits_at(&x)?
            .iter()
            .map(|constraint| constraint.value.re())
            .collect())
    }

    fn check(&self) -> Result<(), Error> {
        self.fault.get().cloned().map_or(Ok(()), Err)
    }

    fn finds_kinks(&self) -> bool {
        Self::finds_kinks(self.engine)
    }

    fn workers(&self) -> Workers {
        self.workers.clone()
    }

    fn restricted<'s>(self: Rc<Self>, expand: Expansion) -> Box<dyn Oracle + 's>
    where
        Self: 's,
    {
        self.oracle(move |problem, u| {
            let x = cast_all(u).and_then(|u| cast_all(&expand(&u)));
            x.map_or(f64::NAN.into(), |x| problem.f.call(&x))
        })
    }

    fn weighted<'s>(self: Rc<Self>) -> Box<dyn Oracle + 's>
    where
        Self: 's,
    {
        self.oracle(|problem, both| {
            let (x, y) = both.split_at(both.len() - problem.ranges().lower.len());
            problem.limits_at(x).map_or(f64::NAN.into(), |found| {
                found
                    .iter()
                    .zip(y)
                    .map(|(constraint, &y)| y * constraint.value)
                    .sum()
            })
        })
    }

    fn penalised<'s>(
        self: Rc<Self>,
        penalty: Penalty,
        substitute: Option<Smoothed<'s>>,
    ) -> Box<dyn Oracle + 's>
    where
        Self: 's,
    {
        self.oracle(move |problem, x| {
            let outputs = match &substitute {
                Some(smoothed) => cast_all(x).and_then(|x| cast_all(&smoothed.call(&x)?)),
                None => problem.outputs(x),
            };
            outputs.map_or(f64::NAN.into(), |outputs| {
                penalty.added_to(&outputs, problem.ranges())
            })
        })
    }
}

impl<E: Engine> Outputs for Problem<'_, E> {
    fn call(&self, x: &[Tracer]) -> Vec<Tracer> {
        cast_all(x)
            .and_then(|x| cast_all(&self.outputs(&x)?))
            .unwrap_or_else(|| vec![f64::NAN.into(); 1 + self.ranges().lower.len()])
    }

    fn sign(&self, k: usize) -> f64 {
        let Bounds { lower, upper } = self.ranges();
        match k.checked_sub(1) {
            Some(i) if upper[i] == f64::INFINITY => -1.0,
            Some(i) if lower[i].is_finite() => f64::NAN,
            _ => 1.0,
        }
    }
}
