//! The current point, and the trials that lead to the next one.
//!
//! Each `try_` method evaluates f at a *trial* point and leaves x as it is. The engine keeps only the last trial,
//! and [`Iterate::accept`] moves there. So a search that ends on a worse trial must try its best one again.

use super::best::LowestPoint;
use super::bounds::Bounds;
use super::noise::Noise;
use crate::checkpoint::Store;
use crate::error::{Abort, Error};
use crate::linalg::vector::{all_finite, largest, max_abs, vectorized};
use crate::oracle::{Basis, Matrix, Model, Move, Oracle};
use crate::runtime::deadline::Deadline;

pub(crate) struct Iterate<'a> {
    pub(crate) oracle: Box<dyn Oracle + 'a>,
    pub(crate) bounds: Option<Bounds>,
    pub(crate) x: Vec<f64>,
    pub(crate) value: f64,
    /// f at the start, once it has been evaluated there.
    start_value: Option<f64>,
    /// In a subproblem: how far the outer run had come before it began.
    pub(crate) earlier_decrease: f64,
    pub(crate) noise: Noise,
    /// The start, within the bounds.
    pub(crate) origin: Vec<f64>,
    /// The largest |xᵢ| so far, for each i.
    pub(crate) magnitudes: Vec<f64>,
    /// The largest of those, now and at the start.
    pub(crate) farthest: f64,
    pub(crate) start_size: f64,
    pub(crate) lowest: LowestPoint,
    pub(crate) evaluations: Evaluations,
    pub(crate) deadline: Deadline,
    /// The last trial: the coordinates that it set unless it set all, their values, and f there.
    trial_indices: Option<Vec<usize>>,
    trial_x: Vec<f64>,
    tried_value: f64,
    /// Whether that trial was outside the domain of f.
    is_near_edge: bool,
    /// Whether the oracle has been taken to another point than x.
    is_away: bool,
}

/// The work of a run. After a resume it counts from the checkpoint.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Evaluations {
    /// All calls of f itself. Under [`Traced`](crate::Traced) they are the recordings, and a few plain
    /// calls that confirm a value.
    pub calls: usize,
    /// Values of f at trial points.
    pub values: usize,
    /// Pairs of Sᵀg and SᵀHS.
    pub models: usize,
    /// The bytes that this rank contributed to sums, in a distributed run.
    pub bytes_summed: u64,
}

/// What came of trying a step.
pub(crate) enum Trial {
    /// The step is too short to change x.
    Unmoved,
    /// f there; not finite outside its domain. If bounds cut the step short,
    /// `clipped` is the decrease that the gradient alone gives for what is left.
    Moved { value: f64, clipped: Option<f64> },
}

impl Trial {
    pub(crate) fn value(self) -> Option<f64> {
        match self {
            Self::Unmoved => None,
            Self::Moved { value, .. } => Some(value),
        }
    }
}

/// A change of x.
#[derive(Clone, Copy)]
pub(crate) struct Displacement<'a> {
    /// The coordinates that it changes, unless it changes all.
    pub(crate) indices: Option<&'a [usize]>,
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
            value: f64::INFINITY,
            start_value: None,
            earlier_decrease: 0.0,
            noise: Noise::default(),
            tried_value: f64::INFINITY,
            magnitudes: x.iter().map(|x| x.abs()).collect(),
            farthest: max_abs(&x),
            start_size: max_abs(&x),
            origin: x.clone(),
            is_near_edge: false,
            is_away: false,
            x,
            lowest: LowestPoint::here(f64::INFINITY),
            evaluations: Evaluations::default(),
            deadline: Deadline::default(),
            trial_indices: None,
            trial_x: Vec::new(),
        }
    }

    /// Evaluates f at x, which is the start unless a checkpoint has said otherwise.
    pub(crate) fn start(&mut self) -> Result<(), Error> {
        self.value = self.oracle.start(&self.x)?;
        if !self.value.is_finite() {
            return Err(Error::ValueNotFinite { value: self.value });
        }
        if self.start_value.is_none() {
            (self.start_value, self.lowest) = (Some(self.value), LowestPoint::here(self.value));
        }
        Ok(())
    }

    /// Starts again from `x`, unless f is not finite there. Returns whether it did.
    pub(crate) fn restart(&mut self, x: &[f64]) -> Result<bool, Abort> {
        match self.try_point(x)? {
            Some(value) if !value.is_finite() => return Ok(false),
            Some(_) => std::mem::swap(&mut self.x, &mut self.trial_x),
            None => (),
        }
        self.magnitudes = self.x.iter().map(|x| x.abs()).collect();
        (self.farthest, self.value) = (max_abs(&self.x), self.oracle.start(&self.x)?);
        (self.lowest, self.noise) = (LowestPoint::here(self.value), Noise::default());
        Ok(true)
    }

    /// Brings x back into the domain of the user's own f, if a replay has rounded its way out.
    pub(crate) fn enter_domain(&mut self) -> Result<(), Error> {
        // The share of the way from the start that is kept: all but a few last digits, and then ever less.
        let (mut x, mut kept) = (self.x.clone(), 1.0 - f64::EPSILON);
        while x != self.origin && !self.oracle.is_defined(&x)? {
            let back = |(x, origin): (&f64, &f64)| origin + kept * (x - origin);
            x = self.x.iter().zip(&self.origin).map(back).collect();
            kept *= kept;
        }
        if x != self.x {
            let value = self.oracle.start(&x)?;
            self.set(x, value);
        }
        Ok(())
    }

    /// f at `x`, where the oracle then stays. This serves a method that keeps its own point.
    pub(crate) fn evaluate(&mut self, x: &[f64]) -> Result<f64, Error> {
        self.evaluations.values += 1;
        self.farthest = self.farthest.max(max_abs(x));
        let value = self.oracle.trial(Move::Point { x, along: None })?;
        if value.is_finite() {
            self.oracle.accept()
        } else {
            Ok(value)
        }
    }

    /// Sets x and f from such a method, wherever the oracle is.
    pub(crate) fn set(&mut self, x: Vec<f64>, value: f64) {
        self.farthest = self.farthest.max(max_abs(&x));
        (self.x, self.value, self.lowest) = (x, value, LowestPoint::here(value));
    }

    pub(crate) fn evaluate_and_set(&mut self, x: &[f64]) -> Result<(), Error> {
        let value = self.evaluate(x)?;
        self.set(x.to_vec(), value);
        Ok(())
    }

    pub(crate) fn stop_at(&mut self, deadline: Deadline) {
        self.deadline = deadline.clone();
        self.oracle.stop_at(deadline);
    }

    /// Brings the oracle back to x, wherever an abandoned iteration has left it.
    pub(crate) fn recover(&mut self) -> Result<(), Error> {
        self.stop_at(Deadline::default());
        self.is_away = true;
        self.come_back()
    }

    /// Brings the oracle back to x after [`Self::model_at`].
    pub(crate) fn come_back(&mut self) -> Result<(), Error> {
        if std::mem::take(&mut self.is_away) {
            self.oracle.trial(Move::Point {
                x: &self.x,
                along: None,
            })?;
            self.oracle.accept()?;
        }
        Ok(())
    }

    pub(crate) fn refresh(&mut self) -> Result<(), Error> {
        self.value = self.oracle.refresh()?;
        Ok(())
    }

    /// The model in a basis, within the bounds.
    pub(crate) fn model(&mut self, basis: &Basis) -> Result<Model, Abort> {
        self.deadline.check()?;
        let model = self.oracle.model(basis)?;
        Ok(self.restricted(basis, model))
    }

    /// The same with the semidefinite matrix, if f has one.
    pub(crate) fn semidefinite_model(&mut self, basis: &Basis) -> Result<Option<Model>, Abort> {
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

    pub(crate) fn start_value(&self) -> f64 {
        self.start_value.unwrap_or(self.value)
    }

    /// The size of f at the start of the whole run. Terms of that size may still round within it.
    pub(crate) fn start_magnitude(&self) -> f64 {
        self.start_value().abs() + self.earlier_decrease
    }

    /// How far f has fallen, which the tolerance is measured against.
    pub(crate) fn decrease(&self) -> f64 {
        (self.start_value() + self.earlier_decrease - self.value).max(0.0)
    }

    /// The rounding error to allow in f at x.
    pub(crate) fn noise(&self) -> f64 {
        self.noise.at(self.value)
    }

    /// 1 if variable `i` lies on its lower bound, −1 on its upper, and else 0.
    pub(crate) fn inward(&self, i: usize) -> f64 {
        match &self.bounds {
            Some(bounds) if self.x[i] == bounds.lower[i] => 1.0,
            Some(bounds) if self.x[i] == bounds.upper[i] => -1.0,
            _ => 0.0,
        }
    }

    pub(crate) fn is_fixed(&self, i: usize) -> bool {
        (self.bounds.as_ref()).is_some_and(|bounds| bounds.lower[i] == bounds.upper[i])
    }

    /// Evaluates f at the displaced point, projected on the bounds.
    pub(crate) fn try_displacement(&mut self, change: Displacement<'_>) -> Result<Trial, Abort> {
        let Self {
            x,
            trial_indices: indices,
            trial_x: values,
            ..
        } = self;
        values.clear();
        let moved = |(x, entry): (&f64, &f64)| x + change.scale * entry;
        if let Some(changed) = change.indices {
            changed.clone_into(indices.get_or_insert_default());
            values.extend(
                changed
                    .iter()
                    .map(|&i| &x[i])
                    .zip(change.direction)
                    .map(moved),
            );
        } else {
            *indices = None;
            values.extend(x.iter().zip(change.direction).map(moved));
        }
        self.try_values(change.along, change.gradient)
    }

    /// Evaluates the trial whose entries have been set. The arguments are those of a [`Displacement`].
    fn try_values(&mut self, along: Option<&[f64]>, gradient: &[f64]) -> Result<Trial, Abort> {
        let Self {
            x,
            trial_indices: indices,
            trial_x: values,
            ..
        } = self;
        let indices = indices.as_deref();
        let variable = |k: usize| indices.map_or(k, |indices| indices[k]);
        let mut clipped = None;
        if let Some(bounds) = &self.bounds {
            let (mut slope, mut cut) = (0.0, false);
            for (k, value) in values.iter_mut().enumerate() {
                let inside = bounds.clamp(variable(k), *value);
                cut |= inside != std::mem::replace(value, inside);
                if inside != x[variable(k)] {
                    slope -= gradient.get(k).unwrap_or(&0.0) * (inside - x[variable(k)]);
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
        let mut value = self.oracle.trial(match indices {
            Some(indices) => Move::Entries { indices, values },
            None => Move::Point {
                x: values,
                along: along.filter(|_| clipped.is_none()),
            },
        })?;
        // Only on a bound, or beside a point outside, can rounding decide whether f is defined.
        if std::mem::replace(&mut self.is_near_edge, !value.is_finite())
            || self.is_near_edge
            || clipped.is_some()
        {
            value = self.oracle.trial_at_edge(value)?;
        }
        self.tried_value = value;
        Ok(Trial::Moved { value, clipped })
    }

    /// f at x + t·direction, or `None` if that is x.
    pub(crate) fn try_along(&mut self, t: f64, direction: &[f64]) -> Result<Option<f64>, Abort> {
        let change = Displacement {
            indices: None,
            scale: t,
            direction,
            along: None,
            gradient: &[],
        };
        Ok(self.try_displacement(change)?.value())
    }

    /// f at `x`, projected on the bounds, or `None` if that is the current point.
    pub(crate) fn try_point(&mut self, x: &[f64]) -> Result<Option<f64>, Abort> {
        self.trial_indices = None;
        x.clone_into(&mut self.trial_x);
        Ok(self.try_values(None, &[])?.value())
    }

    /// Takes the oracle to another point until [`Self::come_back`], unless f is not finite there. x stays.
    pub(crate) fn visit(&mut self, x: &[f64]) -> Result<bool, Abort> {
        let is_inside = self.try_point(x)?.is_some_and(f64::is_finite);
        if is_inside {
            self.is_away = true;
            self.oracle.accept()?;
        }
        Ok(is_inside)
    }

    /// The gradient at another point.
    pub(crate) fn gradient_at(&mut self, x: &[f64]) -> Result<Option<Vec<f64>>, Abort> {
        let gradient = self.visit(x)?.then(|| self.oracle.gradient()).transpose()?;
        self.come_back()?;
        Ok(gradient)
    }

    /// The model in the full space at another point. The oracle stays there until [`Self::come_back`].
    pub(crate) fn model_at(&mut self, x: &[f64], matrix: Matrix) -> Result<Option<Model>, Abort> {
        if !self.visit(x)? {
            return Ok(None);
        }
        std::mem::swap(&mut self.x, &mut self.trial_x);
        let model = match matrix {
            Matrix::Semidefinite => self.semidefinite_model(&Basis::Full),
            _ => self.model(&Basis::Full).map(Some),
        };
        std::mem::swap(&mut self.x, &mut self.trial_x);
        model
    }

    /// The last trial point, after a trial that set every coordinate.
    pub(crate) fn tried_point(&self) -> &[f64] {
        &self.trial_x
    }

    pub(crate) fn tried_value(&self) -> f64 {
        self.tried_value
    }

    /// The last trial point minus x, after a trial that set every coordinate.
    pub(crate) fn tried_change(&self) -> Vec<f64> {
        self.trial_x
            .iter()
            .zip(&self.x)
            .map(|(new, old)| new - old)
            .collect()
    }

    /// Moves to the last trial point. A rise within `noise` leaves it the best.
    pub(crate) fn accept(&mut self, noise: f64) -> Result<(), Error> {
        let value = self.oracle.accept()?;
        let allowance = if value <= self.start_value() {
            noise
        } else {
            0.0
        };
        self.lowest
            .note(&self.x, self.trial_indices.as_deref(), value, allowance);
        self.value = value;
        if let Some(indices) = &self.trial_indices {
            for (&i, &value) in indices.iter().zip(&self.trial_x) {
                self.x[i] = value;
                self.magnitudes[i] = self.magnitudes[i].max(value.abs());
                self.farthest = self.farthest.max(value.abs());
            }
        } else {
            std::mem::swap(&mut self.x, &mut self.trial_x);
            let (magnitudes, x) = (&mut self.magnitudes, &self.x);
            let extend = |(most, x): (&mut f64, &f64)| {
                *most = if x.abs() > *most { x.abs() } else { *most };
                *most
            };
            self.farthest = vectorized(
                #[inline(always)]
                || largest(magnitudes.iter_mut().zip(x).map(extend)),
            );
        }
        Ok(())
    }

    pub(crate) fn persist(&mut self, store: &mut Store) {
        store.vector("x", &mut self.x);
        store.number("value", &mut self.value);
        store.optional("start_value", &mut self.start_value, f64::NAN);
        store.added_later("earlier_decrease", |store| {
            store.number("earlier_decrease", &mut self.earlier_decrease)
        });
        store.vector("reach", &mut self.magnitudes);
        store.number("farthest", &mut self.farthest);
        store.number("start_size", &mut self.start_size);
        store.added_later("origin", |store| store.vector("origin", &mut self.origin));
        self.lowest.persist(&self.x, store);
        self.noise.persist(store);
    }
}
