//! The user's functions, and the objectives that are made from them.

use std::cell::OnceCell;
use std::rc::Rc;

use num_dual::DualStruct;

use super::penalty::Penalty;
use crate::bounds::Bounds;
use crate::constraint::Constraint;
use crate::engine::expansion::cast;
use crate::engine::interface::{Engine, Objective, Sealed};
use crate::engine::{Traced, Tracer};
use crate::error::Error;
use crate::oracle::Oracle;
use crate::workers::Workers;

type Expansion = Box<dyn Fn(&[Tracer]) -> Vec<Tracer>>;
pub(crate) type Limits<'a, N> = Box<dyn Fn(&[N]) -> Vec<Constraint<N>> + 'a>;

/// f and the constraints c, whatever their engine.
pub(crate) trait Functions {
    /// The limits of c, as the first call of [`Self::constraints`] found them.
    fn ranges(&self) -> &Bounds;

    /// f at `x`, by a plain call.
    fn value(&self, x: &[f64]) -> f64;

    /// c at `x`, by a plain call.
    fn constraints(&self, x: &[f64]) -> Result<Vec<f64>, Error>;

    /// Fails if any call so far gave other constraints than the first. An oracle gets NaN there.
    fn check(&self) -> Result<(), Error>;

    /// f for the recording number. Only an engine that reports kinks has it.
    fn traced<'s>(self: Rc<Self>) -> Objective<'s, Tracer>
    where
        Self: 's;

    /// The oracle of that f in other variables, which `expand` turns into x.
    fn restricted<'s>(self: Rc<Self>, expand: Expansion) -> Box<dyn Oracle + 's>
    where
        Self: 's;

    /// The oracle of yᵀc(x), in the variables x and then y.
    fn weighted<'s>(self: Rc<Self>) -> Box<dyn Oracle + 's>
    where
        Self: 's;

    /// The oracle of f with the `penalty`. A `substitute` stands in for f.
    fn penalised<'s>(
        self: Rc<Self>,
        penalty: Penalty,
        substitute: Option<Objective<'s, Tracer>>,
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

/// Calls a function of `B` with numbers of type `A`, which is the same type.
fn call_as<A: From<f64> + Clone + 'static, B: Clone + 'static>(f: &Objective<'_, B>, x: &[A]) -> A {
    let x: Option<Vec<B>> = x.iter().map(cast).collect();
    x.and_then(|x| cast(&f.call(&x))).unwrap_or(f64::NAN.into())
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

    /// The constraints at `x`, unless they are others than at the first call.
    fn call(&self, x: &[E::Number]) -> Result<Vec<Constraint<E::Number>>, Error> {
        let found = (self.limits)(x);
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
            .call(&x)?
            .iter()
            .map(|constraint| constraint.value.re())
            .collect())
    }

    fn check(&self) -> Result<(), Error> {
        self.fault.get().cloned().map_or(Ok(()), Err)
    }

    fn traced<'s>(self: Rc<Self>) -> Objective<'s, Tracer>
    where
        Self: 's,
    {
        Objective::Local(Box::new(move |x| call_as(&self.f, x)))
    }

    fn restricted<'s>(self: Rc<Self>, expand: Expansion) -> Box<dyn Oracle + 's>
    where
        Self: 's,
    {
        let (workers, f) = (self.workers.clone(), self.traced());
        Traced.oracle(
            Objective::Local(Box::new(move |u| f.call(&expand(u)))),
            workers,
        )
    }

    fn weighted<'s>(self: Rc<Self>) -> Box<dyn Oracle + 's>
    where
        Self: 's,
    {
        self.oracle(|problem, both| {
            let (x, y) = both.split_at(both.len() - problem.ranges().lower.len());
            problem.call(x).map_or(f64::NAN.into(), |found| {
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
        substitute: Option<Objective<'s, Tracer>>,
    ) -> Box<dyn Oracle + 's>
    where
        Self: 's,
    {
        self.oracle(move |problem, x| {
            let f = substitute
                .as_ref()
                .map_or_else(|| problem.f.call(x), |f| call_as(f, x));
            problem
                .call(x)
                .map_or(f64::NAN.into(), |found| penalty.added_to(x, f, &found))
        })
    }
}
