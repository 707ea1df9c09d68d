//! The current point, and the trials that lead to the next one.

mod best;

use crate::bounds::Bounds;
use crate::deadline::Deadline;
use crate::error::Error;
use crate::linalg::vector::{all_finite, largest, max_abs, vectorized};
use crate::oracle::Oracle;
use crate::report::Evaluations;
use crate::state::Store;
use crate::step::Trial;
use crate::subspace::{Basis, Model, Move};
use best::Best;

pub(crate) struct Iterate<'a> {
    pub(crate) oracle: Box<dyn Oracle + 'a>,
    pub(crate) bounds: Option<Bounds>,
    pub(crate) x: Vec<f64>,
    pub(crate) value: f64,
    pub(crate) start_value: f64,
    /// The largest |xᵢ| so far, for each i: a length that scales with the variable.
    pub(crate) magnitudes: Vec<f64>,
    /// The largest of those, now and at the start.
    pub(crate) farthest: f64,
    pub(crate) start_size: f64,
    pub(crate) best: Best,
    pub(crate) evaluations: Evaluations,
    pub(crate) deadline: Deadline,
    /// The last trial: the coordinates that it set, or none for all, and their values.
    indices: Vec<usize>,
    values: Vec<f64>,
}

/// A change of x.
#[derive(Clone, Copy)]
pub(crate) struct Displacement<'a> {
    /// The coordinates that it changes; empty for all.
    pub(crate) indices: &'a [usize],
    pub(crate) scale: f64,
    pub(crate) direction: &'a [f64],
    /// h, if the change is S·h in the last basis.
    pub(crate) along: Option<&'a [f64]>,
    /// The gradient in those coordinates; needed only to judge a clipped step.
    pub(crate) gradient: &'a [f64],
}

impl<'a> Iterate<'a> {
    /// The oracle is not started yet.
    pub(crate) fn new(oracle: Box<dyn Oracle + 'a>, x0: &[f64], bounds: Option<Bounds>) -> Self {
        let inside =
            |(i, &x): (usize, &f64)| bounds.as_ref().map_or(x, |bounds| bounds.clamp(i, x));
        let x: Vec<f64> = x0.iter().enumerate().map(inside).collect();
        Self {
            oracle,
            bounds,
            value: f64::NAN,
            start_value: f64::NAN,
            magnitudes: x.iter().map(|x| x.abs()).collect(),
            farthest: max_abs(&x),
            start_size: max_abs(&x),
            x,
            best: Best::default(),
            evaluations: Evaluations::default(),
            deadline: Deadline::default(),
            indices: Vec::new(),
            values: Vec::new(),
        }
    }

    /// Evaluates f at x, which is the start unless a checkpoint has said otherwise.
    pub(crate) fn start(&mut self) -> Result<(), Error> {
        self.value = self.oracle.start(&self.x)?;
        if !self.value.is_finite() {
            return Err(Error::ValueNotFinite { value: self.value });
        }
        if self.start_value.is_nan() {
            (self.start_value, self.best) = (self.value, Best::at(self.value));
        }
        Ok(())
    }

    pub(crate) fn stop_at(&mut self, deadline: Deadline) {
        self.deadline = deadline;
        self.oracle.stop_at(deadline);
    }

    /// Brings the oracle back to x, wherever an abandoned iteration has left it.
    pub(crate) fn recover(&mut self) -> Result<(), Error> {
        self.stop_at(Deadline::default());
        self.oracle.trial(Move::Point {
            x: &self.x,
            along: None,
        })?;
        self.oracle.accept().map(drop)
    }

    pub(crate) fn refresh(&mut self) -> Result<(), Error> {
        self.value = self.oracle.refresh()?;
        Ok(())
    }

    /// The model in a basis, within the bounds.
    pub(crate) fn model(&mut self, basis: &Basis) -> Result<Model, Error> {
        self.deadline.check()?;
        let model = self.oracle.model(basis)?;
        Ok(self.restricted(basis, model))
    }

    /// The same with the semidefinite matrix, if f has one.
    pub(crate) fn semidefinite_model(&mut self, basis: &Basis) -> Result<Option<Model>, Error> {
        self.deadline.check()?;
        let model = self.oracle.semidefinite_model(basis)?;
        Ok(model.map(|model| self.restricted(basis, model)))
    }

    fn restricted(&mut self, basis: &Basis, mut model: Model) -> Model {
        self.evaluations.models += 1;
        if let Some(bounds) = &self.bounds {
            bounds.restrict_model(&self.x, basis, &mut model);
        }
        model
    }

    /// How far f has fallen.
    pub(crate) fn decrease(&self) -> f64 {
        (self.start_value - self.value).max(0.0)
    }

    /// The largest magnitude of variable `i`, or 1 if it has always been 0.
    pub(crate) fn length(&self, i: usize) -> f64 {
        if self.magnitudes[i] > 0.0 {
            self.magnitudes[i]
        } else {
            1.0
        }
    }

    /// Evaluates f at the displaced point, projected on the bounds.
    pub(crate) fn try_displacement(&mut self, change: Displacement<'_>) -> Result<Trial, Error> {
        let Self {
            x, indices, values, ..
        } = self;
        change.indices.clone_into(indices);
        values.clear();
        if indices.is_empty() {
            values.extend(
                x.iter()
                    .zip(change.direction)
                    .map(|(x, entry)| x + change.scale * entry),
            );
        } else {
            values.extend(
                indices
                    .iter()
                    .zip(change.direction)
                    .map(|(&i, entry)| x[i] + change.scale * entry),
            );
        }
        let variable = |k: usize| indices.get(k).copied().unwrap_or(k);
        let mut clipped = None;
        if let Some(bounds) = &self.bounds {
            let (mut slope, mut cut) = (0.0, false);
            for (k, value) in values.iter_mut().enumerate() {
                let inside = bounds.clamp(variable(k), *value);
                cut |= inside != std::mem::replace(value, inside);
                if inside != x[variable(k)] {
                    slope -= change.gradient.get(k).unwrap_or(&0.0) * (inside - x[variable(k)]);
                }
            }
            clipped = cut.then_some(slope);
        }
        if values
            .iter()
            .enumerate()
            .all(|(k, &value)| value == x[variable(k)])
        {
            return Ok(Trial::Unmoved);
        }
        if !all_finite(values) {
            return Ok(Trial::Moved {
                value: f64::NAN,
                clipped: None,
            });
        }
        self.deadline.check()?;
        self.evaluations.values += 1;
        let value = self.oracle.trial(if indices.is_empty() {
            Move::Point {
                x: values,
                along: change.along.filter(|_| clipped.is_none()),
            }
        } else {
            Move::Entries { indices, values }
        })?;
        Ok(Trial::Moved { value, clipped })
    }

    /// f at x + t·direction, or `None` if that is x.
    pub(crate) fn try_along(&mut self, t: f64, direction: &[f64]) -> Result<Option<f64>, Error> {
        let change = Displacement {
            indices: &[],
            scale: t,
            direction,
            along: None,
            gradient: &[],
        };
        Ok(match self.try_displacement(change)? {
            Trial::Unmoved => None,
            Trial::Moved { value, .. } => Some(value),
        })
    }

    /// The gradient at x + `change`, less what bounds block there. x stays.
    pub(crate) fn gradient_at(&mut self, change: &[f64]) -> Result<Option<Vec<f64>>, Error> {
        if !self.try_along(1.0, change)?.is_some_and(f64::is_finite) {
            return Ok(None);
        }
        self.oracle.accept()?;
        let mut gradient = self.oracle.gradient()?;
        if let Some(bounds) = &self.bounds {
            bounds.drop_blocked(&self.values, &mut gradient);
        }
        self.oracle.trial(Move::Point {
            x: &self.x,
            along: None,
        })?;
        self.oracle.accept()?;
        Ok(Some(gradient))
    }

    /// The last trial point minus x, after a trial that set every coordinate.
    pub(crate) fn tried_change(&self) -> Vec<f64> {
        self.values
            .iter()
            .zip(&self.x)
            .map(|(new, old)| new - old)
            .collect()
    }

    /// Moves to the last trial point. A rise within `noise` leaves it the best.
    pub(crate) fn accept(&mut self, noise: f64) -> Result<(), Error> {
        let value = self.oracle.accept()?;
        let allowance = if value <= self.start_value {
            noise
        } else {
            0.0
        };
        self.best.note(&self.x, &self.indices, value, allowance);
        self.value = value;
        if self.indices.is_empty() {
            std::mem::swap(&mut self.x, &mut self.values);
            let (magnitudes, x) = (&mut self.magnitudes, &self.x);
            let extend = |(most, x): (&mut f64, &f64)| {
                *most = if x.abs() > *most { x.abs() } else { *most };
                *most
            };
            self.farthest = vectorized(
                #[inline(always)]
                || largest(magnitudes.iter_mut().zip(x).map(extend)),
            );
        } else {
            for (&i, &value) in self.indices.iter().zip(&self.values) {
                self.x[i] = value;
                self.magnitudes[i] = self.magnitudes[i].max(value.abs());
                self.farthest = self.farthest.max(value.abs());
            }
        }
        Ok(())
    }

    pub(crate) fn persist(&mut self, store: &mut Store) {
        store.vector("x", &mut self.x);
        store.number("value", &mut self.value);
        store.number("start_value", &mut self.start_value);
        store.vector("reach", &mut self.magnitudes);
        store.number("farthest", &mut self.farthest);
        store.number("start_size", &mut self.start_size);
        self.best.persist(&self.x, store);
    }
}
