//! Newton's system for the optimality conditions, with the slacks and the bounds' multipliers eliminated.

use std::borrow::Cow;
use std::rc::Rc;

use super::barrier::Diagonal;
use super::cone::{ConeFrame, ConeScaling, Short};
use super::scaled::{Linearization, Scaled};
use crate::linalg::Inertia;
use crate::linalg::vector::{add_scaled, all_finite, max_abs, over, scaled};

/// The relative residual of a system that is solved as well as it can be.
pub(super) const ACCURATE: f64 = 1e-10;

/// A system that leaves this relative residual is singular.
pub(super) const SINGULAR: f64 = 1e-6;

/// The rounds of inverse iteration that leave only the part of a direction with the least curvature.
const INVERSE_ITERATIONS: usize = 2;

/// A change of v and y, and the relative residual of the system that gave it.
pub(super) struct Direction {
    pub(super) v: Vec<f64>,
    pub(super) y: Vec<f64>,
    pub(super) error: f64,
}

fn frame(scalings: &[ConeScaling], k: usize) -> &ConeFrame {
    scalings
        .get(k)
        .map_or(&ConeFrame::UPRIGHT, |own| &own.frame)
}

impl Scaled<'_> {
    /// It holds the fixed variables, and has a `shift` for the others.
    pub(super) fn diagonal(&self, shift: f64, dual: f64) -> Diagonal {
        let entry = |j: usize| {
            if self.is_fixed(j) {
                f64::INFINITY
            } else {
                shift
            }
        };
        Diagonal {
            primal: (0..self.bounds.lower.len()).map(entry).collect(),
            dual,
            cones: Vec::new(),
        }
    }

    /// Sets the matrix, with the rows of the cones in the frames of their `scalings`. Returns whether its factor is within the limit of size.
    pub(super) fn set(&mut self, linear: &Linearization, scalings: &[ConeScaling]) -> bool {
        if self.cones.is_empty() {
            let (own, last) = (
                Rc::downgrade(&linear.entries),
                std::mem::take(&mut self.entries_in_saddle),
            );
            let fits = own.ptr_eq(&last) || self.saddle.set(&linear.entries);
            if fits {
                self.entries_in_saddle = own;
            }
            return fits;
        }
        let first = self.before_cones();
        let owners = self
            .cones
            .iter()
            .enumerate()
            .flat_map(|(k, rows)| rows.clone().map(move |_| k));
        let owners: Vec<usize> = owners.collect();
        let turned = linear.entries.with_rows_mixed(|i, entry, push| {
            let Some(&k) = i.checked_sub(first).map(|i| &owners[i]) else {
                return push(i, entry);
            };
            let (rows, mut column) = (self.cones[k].clone(), Short::default());
            column[i - rows.start] = entry;
            frame(scalings, k).enter(&mut column[..rows.len()]);
            // Zeros are kept, so that the pattern stays as the frames turn. The first row has a part in only two.
            let count = if i == rows.start { 2 } else { rows.len() };
            (rows.zip(column).take(count)).for_each(|(i, entry)| push(i, entry));
        });
        self.saddle.set(&turned)
    }

    /// Takes the cones' entries of `x` into those frames, or out. They are its last.
    fn turn<'x>(
        &self,
        scalings: &[ConeScaling],
        way: fn(&ConeFrame, &mut [f64]),
        x: impl Into<Cow<'x, [f64]>>,
    ) -> Cow<'x, [f64]> {
        let mut x = x.into();
        let missing = self.bounds.lower.len() - x.len();
        for (k, own) in self.cones.iter().enumerate() {
            way(
                frame(scalings, k),
                &mut x.to_mut()[own.start - missing..own.end - missing],
            );
        }
        x
    }

    /// Factors the system. Returns whether it has the `inertia` of a minimum.
    pub(super) fn factor(&mut self, diagonal: &Diagonal, inertia: Inertia) -> bool {
        let (own, slacks) = diagonal.primal.split_at(self.size);
        let rows = slacks.iter().map(|slack| -slack.recip() - diagonal.dual);
        let whole: Vec<f64> = own.iter().copied().chain(rows).collect();
        let is_convex = self.is_convex() && inertia != Inertia::Strict;
        (self.saddle).factor(&whole, if is_convex { Inertia::Convex } else { inertia })
    }

    /// The step that takes the Lagrangian's `gradient` and the `residuals` to 0, with the last factor.
    pub(super) fn solve(
        &mut self,
        linear: &Linearization,
        diagonal: &Diagonal,
        [gradient, residuals]: [&[f64]; 2],
        accuracy: f64,
    ) -> Direction {
        let (size, cones) = (self.size, &diagonal.cones[..]);
        let [gradient, turned] =
            [gradient, residuals].map(|x| self.turn(cones, ConeFrame::enter, x));
        let slacks = || diagonal.primal[size..].iter().zip(&gradient[size..]);
        let rows = (slacks().zip(&*turned))
            .map(|((curvature, slope), residual)| -residual - slope / curvature);
        let right = gradient[..size].iter().map(|slope| -slope).chain(rows);
        let (mut v, error) = self.saddle.solve(right.collect(), accuracy);
        let mut y = v.split_off(size);
        v.extend(residuals);
        let (change, rows) = v.split_at_mut(size);
        linear.add_changes(change, rows);
        let mut v = self.turn(cones, ConeFrame::enter, v).into_owned();
        add_scaled(&mut v[size..], -diagonal.dual, &y);
        // A loose slack follows its constraint, and a tight one its multiplier: the other way would cancel.
        for ((slack, y), (&curvature, &slope)) in v[size..].iter_mut().zip(&mut y).zip(slacks()) {
            if curvature > 1.0 {
                *slack = (*y - slope) / curvature;
            } else if curvature == 0.0 {
                *y = slope;
            }
        }
        let [v, y] = [v, y].map(|x| self.turn(cones, ConeFrame::leave, x).into_owned());
        Direction { v, y, error }
    }

    /// The part of a `direction` of x along which the last factor has the least curvature, measured in these `scales`.
    /// Its largest change is one scale.
    pub(super) fn lowest_part(
        &mut self,
        mut direction: Vec<f64>,
        scales: &[f64],
    ) -> Option<Vec<f64>> {
        for _ in 0..INVERSE_ITERATIONS {
            let mut push = over(&over(&direction, scales), scales);
            push.resize(self.bounds.lower.len(), 0.0);
            let solved = &self.saddle.solve_regularised(&push)[..self.size];
            let length =
                Some(max_abs(&over(solved, scales))).filter(|length| length.is_normal())?;
            direction = scaled(length.recip(), solved);
        }
        Some(direction)
    }

    /// The change of y that best cancels the Lagrangian's `gradient` in the variables that the `diagonal` leaves free.
    pub(super) fn least_squares(
        &mut self,
        linear: &Linearization,
        diagonal: &Diagonal,
        gradient: &[f64],
    ) -> Option<Vec<f64>> {
        let (linear, zeros) = (
            linear.without_objective(),
            vec![0.0; gradient.len() - self.size],
        );
        (self.set(&linear, &[]) && self.factor(diagonal, Inertia::Quick))
            .then(|| {
                self.solve(&linear, diagonal, [gradient, &zeros], ACCURATE)
                    .y
            })
            .filter(|y| all_finite(y))
    }
}
