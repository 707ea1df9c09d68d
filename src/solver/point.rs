//! The current point, and the trials that lead to the next one.

use super::best::Best;
use crate::bounds::Bounds;
use crate::linalg::vector::{all_finite, largest, max_abs, vectorized};
use crate::oracle::Oracle;
use crate::step::Trial;
use crate::subspace::Move;
use crate::{Error, Evaluations, Stop};

pub(super) struct Point<'a> {
    pub(super) oracle: Box<dyn Oracle + 'a>,
    pub(super) bounds: Option<Bounds>,
    pub(super) x: Vec<f64>,
    pub(super) value: f64,
    pub(super) start_value: f64,
    /// The largest |xᵢ| so far, for each i: a length that scales with the variable.
    pub(super) reach: Vec<f64>,
    /// The largest reach, now and at the start.
    pub(super) farthest: f64,
    pub(super) start_size: f64,
    pub(super) best: Best,
    pub(super) evaluations: Evaluations,
    /// The last trial: the coordinates that it set, or none for all, and their values.
    indices: Vec<usize>,
    values: Vec<f64>,
}

/// A change of x.
#[derive(Clone, Copy)]
pub(super) struct Shift<'a> {
    /// The coordinates that it changes; empty for all.
    pub(super) indices: &'a [usize],
    pub(super) scale: f64,
    pub(super) direction: &'a [f64],
    /// h, if the change is S·h in the last basis.
    pub(super) along: Option<&'a [f64]>,
    /// The gradient in those coordinates; needed only to judge a clipped step.
    pub(super) gradient: &'a [f64],
}

impl<'a> Point<'a> {
    /// The oracle is not started yet.
    pub(super) fn new(oracle: Box<dyn Oracle + 'a>, x0: &[f64], bounds: Option<Bounds>) -> Self {
        let inside =
            |(i, &x): (usize, &f64)| bounds.as_ref().map_or(x, |bounds| bounds.clamp(i, x));
        let x: Vec<f64> = x0.iter().enumerate().map(inside).collect();
        Self {
            oracle,
            bounds,
            value: f64::NAN,
            start_value: f64::NAN,
            reach: x.iter().map(|x| x.abs()).collect(),
            farthest: max_abs(&x),
            start_size: max_abs(&x),
            x,
            best: Best::default(),
            evaluations: Evaluations::default(),
            indices: Vec::new(),
            values: Vec::new(),
        }
    }

    /// Evaluates f at x, which is the start unless a checkpoint has said otherwise.
    pub(super) fn start(&mut self) -> Result<(), Error> {
        self.value = self.oracle.start(&self.x)?;
        if !self.value.is_finite() {
            return Err(Error::ValueNotFinite { value: self.value });
        }
        if self.start_value.is_nan() {
            (self.start_value, self.best) = (self.value, Best::at(self.value));
        }
        Ok(())
    }

    pub(super) fn refresh(&mut self) -> Result<(), Error> {
        self.value = self.oracle.refresh()?;
        Ok(())
    }

    /// How far f has fallen.
    pub(super) fn decrease(&self) -> f64 {
        (self.start_value - self.value).max(0.0)
    }

    /// The reach of variable `i`, or 1 if it has always been 0.
    pub(super) fn length(&self, i: usize) -> f64 {
        if self.reach[i] > 0.0 {
            self.reach[i]
        } else {
            1.0
        }
    }

    /// The ending for a run whose largest variable has run off.
    pub(super) fn run_off(&self) -> Stop {
        let index = (0..self.x.len()).fold(0, |most, i| {
            if self.x[i].abs() > self.x[most].abs() {
                i
            } else {
                most
            }
        });
        Stop::Plateau {
            index,
            at: self.x[index],
        }
    }

    /// Evaluates f at the shifted point, projected on the bounds.
    pub(super) fn try_shift(&mut self, shift: Shift<'_>) -> Result<Trial, Error> {
        let Self {
            x, indices, values, ..
        } = self;
        shift.indices.clone_into(indices);
        values.clear();
        if indices.is_empty() {
            values.extend(
                x.iter()
                    .zip(shift.direction)
                    .map(|(x, change)| x + shift.scale * change),
            );
        } else {
            values.extend(
                indices
                    .iter()
                    .zip(shift.direction)
                    .map(|(&i, change)| x[i] + shift.scale * change),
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
                    slope -= shift.gradient.get(k).unwrap_or(&0.0) * (inside - x[variable(k)]);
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
        self.evaluations.values += 1;
        let value = self.oracle.trial(if indices.is_empty() {
            Move::Point {
                x: values,
                along: shift.along.filter(|_| clipped.is_none()),
            }
        } else {
            Move::Entries { indices, values }
        })?;
        Ok(Trial::Moved { value, clipped })
    }

    /// f at x + t·direction, or `None` if that is x.
    pub(super) fn try_along(&mut self, t: f64, direction: &[f64]) -> Result<Option<f64>, Error> {
        let shift = Shift {
            indices: &[],
            scale: t,
            direction,
            along: None,
            gradient: &[],
        };
        Ok(match self.try_shift(shift)? {
            Trial::Unmoved => None,
            Trial::Moved { value, .. } => Some(value),
        })
    }

    /// The gradient at x + `change`, less what bounds block there. x stays.
    pub(super) fn gradient_at(&mut self, change: &[f64]) -> Result<Option<Vec<f64>>, Error> {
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
    pub(super) fn tried_change(&self) -> Vec<f64> {
        self.values
            .iter()
            .zip(&self.x)
            .map(|(new, old)| new - old)
            .collect()
    }

    /// Moves to the last trial point. A rise within `noise` leaves it the best.
    pub(super) fn accept(&mut self, noise: f64) -> Result<(), Error> {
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
            let (reach, x) = (&mut self.reach, &self.x);
            let extend = |(reach, x): (&mut f64, &f64)| {
                *reach = if x.abs() > *reach { x.abs() } else { *reach };
                *reach
            };
            self.farthest = vectorized(
                #[inline(always)]
                || largest(reach.iter_mut().zip(x).map(extend)),
            );
        } else {
            for (&i, &value) in self.indices.iter().zip(&self.values) {
                self.x[i] = value;
                self.reach[i] = self.reach[i].max(value.abs());
                self.farthest = self.farthest.max(value.abs());
            }
        }
        Ok(())
    }

    #[cfg(feature = "checkpoint")]
    pub(super) fn persist(&mut self, store: &mut crate::checkpoint::Store) {
        store.vector("x", &mut self.x);
        store.number("value", &mut self.value);
        store.number("start_value", &mut self.start_value);
        store.vector("reach", &mut self.reach);
        store.number("farthest", &mut self.farthest);
        store.number("start_size", &mut self.start_size);
        self.best.persist(&self.x, store);
    }
}
