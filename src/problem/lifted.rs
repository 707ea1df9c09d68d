//! The user's problem with a variable for each kink, as `engine/kinks/lifting.rs` makes it.

use std::ops::Range;
use std::rc::Rc;

use num_dual::DualNum;

use super::constraint::Constraint;
use super::functions::{Functions, Problem};
use crate::engine::interface::Objective;
use crate::engine::kinks::LiftedTape;
use crate::engine::{Traced, Tracer};
use crate::error::Error;
use crate::point::Bounds;
use crate::runtime::workers::Workers;

/// Where a solution lies in its cone.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Place {
    Tip,
    Surface,
    Inside,
}

pub(crate) struct Lifted {
    pub(crate) tape: LiftedTape,
    /// Those of the user's constraints.
    ranges: Bounds,
    workers: Workers,
}

impl Lifted {
    pub(crate) fn new(tape: LiftedTape, functions: &dyn Functions) -> Rc<Self> {
        Rc::new(Self {
            tape,
            ranges: functions.ranges().clone(),
            workers: functions.workers(),
        })
    }

    /// The constraints that lie in each cone. They come last, and have no limits of their own.
    pub(crate) fn cones(&self) -> impl Iterator<Item = Range<usize>> {
        let first = self.ranges.lower.len();
        (self.tape.cones.iter()).map(move |rows| first + rows.start..first + rows.end)
    }

    /// The problem as the interior method takes it. Given `places` for the cones, it has instead the smooth
    /// constraints that hold a solution to those.
    pub(crate) fn problem(
        self: &Rc<Self>,
        places: Vec<Place>,
    ) -> Result<Rc<Problem<'static, Traced>>, Error> {
        let [for_f, for_limits] = [self.clone(), self.clone()];
        let problem = Problem::new(
            Objective::Local(Box::new(move |x| for_f.tape.objective(x))),
            Box::new(move |x| for_limits.constraints(x, &places)),
            Traced,
            self.workers.clone(),
        );
        // The first call finds the ranges.
        problem.constraints(&self.tape.start)?;
        Ok(problem)
    }

    fn constraints(&self, x: &[Tracer], places: &[Place]) -> Vec<Constraint<Tracer>> {
        let free = |value: Tracer| Constraint::at_least(value, f64::NEG_INFINITY);
        let first_in_cone = self.cones().next().map_or(usize::MAX, |rows| rows.start);
        let limited = |(i, value): (usize, Tracer)| match self.ranges.lower.get(i) {
            Some(&lower) => Constraint::between(value, lower, self.ranges.upper[i]),
            None if i < first_in_cone => Constraint::at_least(value, 0.0),
            None => free(value),
        };
        let mut all: Vec<_> = self
            .tape
            .constraints(x)
            .into_iter()
            .enumerate()
            .map(limited)
            .collect();
        for (rows, place) in self.cones().zip(places) {
            let rows = &mut all[rows];
            match place {
                Place::Tip => {
                    rows[0].lower = 0.0;
                    (rows[1..].iter_mut()).for_each(|row| *row = Constraint::equal(row.value, 0.0));
                }
                Place::Surface => {
                    let squares: Tracer = rows[1..].iter().map(|row| row.value.powi(2)).sum();
                    rows[0] = Constraint::at_least(rows[0].value - squares.sqrt(), 0.0);
                    rows[1..].fill(free(0.0.into()));
                }
                Place::Inside => rows.fill(free(0.0.into())),
            }
        }
        all
    }
}
