//! For an f whose only kinks are the magnitudes of single variables, as in the lasso.
//!
//! Within one orthant f is smooth, and its kinks are bounds. So each round minimizes over a working set
//! of variables with fixed signs, and holds the others at 0. Then the slopes on both sides of 0 show
//! which should join the set.

use std::rc::Rc;

use crate::checkpoint::Store;
use crate::engine::Tracer;
use crate::error::{Abort, Error};
use crate::newton::{Run, Subproblem};
use crate::oracle::Move;
use crate::point::{Bounds, Iterate};
use crate::problem::Functions;
use crate::report::Stop;
use crate::step::Safeguards;

/// A step off 0 that shows the slope on one side, and changes nothing else. Its square is still normal.
const BESIDE_ZERO: f64 = 1e-100;

/// A slope is level within this share of its jump at the kink.
const LEVEL: f64 = 1e-9;

/// A round takes in as many variables as are not 0, and at least so many.
const LEAST_INTAKE: usize = 128;

/// The slopes are looked at whenever the round gains less than this share.
const SETTLED: f64 = 1e-2;

pub(crate) struct Orthants<'a> {
    functions: Rc<dyn Functions + 'a>,
    /// Whether each variable has a kink, as 1 or 0.
    kinked: Vec<f64>,
    /// The sign of each variable in the working set, and 0 for the others.
    signs: Vec<f64>,
    /// The variables of the working set, and the run on their magnitudes.
    members: Vec<usize>,
    pub(crate) inner: Option<Subproblem<'a>>,
    rounds: usize,
    /// Whether the round has settled before, with no variable to take in.
    is_last: bool,
}

impl<'a> Orthants<'a> {
    pub(crate) fn new(functions: Rc<dyn Functions + 'a>, size: usize, variables: &[usize]) -> Self {
        let mut kinked = vec![0.0; size];
        variables.iter().for_each(|&i| kinked[i] = 1.0);
        Self {
            functions,
            kinked,
            signs: vec![0.0; size],
            members: Vec::new(),
            inner: None,
            rounds: 0,
            is_last: false,
        }
    }

    pub(crate) fn is_on_kink(&self, x: &[f64]) -> bool {
        (0..x.len()).any(|i| self.is_at_zero(x, i))
    }

    fn is_at_zero(&self, x: &[f64], i: usize) -> bool {
        self.kinked[i] != 0.0 && x[i] == 0.0
    }

    /// Makes one iteration. Returns the ending, if it is the last.
    pub(crate) fn iterate(&mut self, run: &mut Run<'_>) -> Result<Option<Stop>, Abort> {
        if self.inner.is_none() {
            let entrants = self.entrants(&mut run.point)?;
            self.begin_round(run, entrants)?;
        }
        let Some(inner) = &mut self.inner else {
            return Ok(None);
        };
        let mut stop = inner.iterate(&mut run.point)?;
        let mut x = vec![0.0; self.signs.len()];
        self.members
            .iter()
            .zip(inner.x())
            .for_each(|(&i, magnitude)| x[i] = self.signs[i] * magnitude + 0.0);
        run.point.set(x, inner.value());
        if stop
            .as_ref()
            .is_some_and(|stop| !matches!(stop, Stop::Unbounded { .. }))
            || (!self.is_last && inner.has_settled(SETTLED))
        {
            let entrants = self.entrants(&mut run.point)?;
            self.is_last = entrants.is_empty();
            if !self.is_last {
                return Ok(self.begin_round(run, entrants).map(|()| None)?);
            }
        }
        stop.iter_mut()
            .for_each(|stop| stop.renumber(&self.members, &self.signs));
        Ok(stop)
    }

    /// The variables at 0 that f does not rise with on a side which the round lacks: each with that
    /// side, the steepest first.
    fn entrants(&self, point: &mut Iterate<'_>) -> Result<Vec<(usize, f64)>, Abort> {
        let size = point.x.len();
        let inside = |point: &Iterate<'_>, i: usize, x: f64| {
            point.bounds.as_ref().map_or(x, |bounds| bounds.clamp(i, x))
        };
        if !self.is_on_kink(&point.x) {
            return Ok(Vec::new());
        }
        let mut slopes = Vec::new();
        for side in [1.0, -1.0] {
            let beside = |i: usize| {
                if self.is_at_zero(&point.x, i) {
                    inside(point, i, side * BESIDE_ZERO)
                } else {
                    point.x[i]
                }
            };
            let x: Vec<f64> = (0..size).map(beside).collect();
            point.oracle.trial(Move::Point { x: &x, along: None })?;
            point.oracle.accept()?;
            slopes.push(point.oracle.gradient()?);
        }
        let mut found = Vec::new();
        for i in (0..size).filter(|&i| self.is_at_zero(&point.x, i)) {
            let level = LEVEL * (slopes[0][i] - slopes[1][i]).abs();
            // A level one joins too, since curvature decides there. But it does not change sides.
            let least = if self.signs[i] == 0.0 { level } else { -level };
            let sides = [(slopes[0][i], 1.0), (-slopes[1][i], -1.0)].into_iter();
            let open = sides.filter(|&(rise, side)| {
                side != self.signs[i]
                    && inside(point, i, side) != 0.0
                    && !(least..).contains(&rise.next_down())
            });
            found.extend(
                open.min_by(|a, b| a.0.total_cmp(&b.0))
                    .map(|(rise, side)| (rise, i, side)),
            );
        }
        found.sort_by(|a, b| a.0.total_cmp(&b.0));
        Ok(found.into_iter().map(|(_, i, side)| (i, side)).collect())
    }

    fn begin_round(&mut self, run: &Run<'_>, mut entrants: Vec<(usize, f64)>) -> Result<(), Error> {
        let x = &run.point.x;
        // Once few enter, none leaves, so that the rounds cannot cycle.
        let intake = LEAST_INTAKE.max(x.iter().filter(|&&x| x != 0.0).count());
        let prunes = entrants.len() > LEAST_INTAKE / 4 && self.rounds < LEAST_INTAKE;
        for i in 0..x.len() {
            self.signs[i] = match self.is_at_zero(x, i) {
                true if prunes => 0.0,
                true => self.signs[i],
                false if self.kinked[i] == 0.0 => 1.0,
                false => x[i].signum(),
            };
        }
        entrants.truncate(intake);
        entrants
            .into_iter()
            .for_each(|(i, side)| self.signs[i] = side);
        if self.signs.iter().all(|&sign| sign == 0.0) {
            // Even where all stay at 0, a run gives the verdict.
            self.signs[0] = if run
                .point
                .bounds
                .as_ref()
                .is_some_and(|bounds| bounds.upper[0] == 0.0)
            {
                -1.0
            } else {
                1.0
            };
        }
        (self.rounds, self.is_last) = (self.rounds + 1, false);
        self.build(run)
    }

    fn build(&mut self, run: &Run<'_>) -> Result<(), Error> {
        let (size, mut bounds, mut start) = (self.signs.len(), Bounds::open(0), Vec::new());
        self.members = (0..size).filter(|&i| self.signs[i] != 0.0).collect();
        for &i in &self.members {
            let ends = run
                .point
                .bounds
                .as_ref()
                .map_or([f64::NEG_INFINITY, f64::INFINITY], |bounds| {
                    [bounds.lower[i], bounds.upper[i]]
                });
            let [a, b] = ends.map(|end| self.signs[i] * end + 0.0);
            bounds.lower.push(if self.kinked[i] == 0.0 {
                a
            } else {
                a.min(b).max(0.0)
            });
            bounds.upper.push(a.max(b));
            start.push(self.signs[i] * run.point.x[i] + 0.0);
        }
        let signed: Vec<(usize, bool)> = self
            .members
            .iter()
            .map(|&i| (i, self.signs[i] < 0.0))
            .collect();
        let expand = move |magnitudes: &[Tracer]| {
            let mut x = vec![Tracer::from(0.0); size];
            signed
                .iter()
                .zip(magnitudes)
                .for_each(|(&(i, is_negative), &u)| x[i] = if is_negative { -u } else { u });
            x
        };
        self.inner = None;
        let oracle = self.functions.clone().restricted(Box::new(expand));
        let inner = self.inner.insert(Subproblem::new(
            oracle,
            &start,
            Some(bounds),
            run,
            self.rounds,
        )?);
        inner.is_proximal = run.settings.step.safeguards() == Safeguards::All;
        Ok(())
    }

    pub(crate) fn persist(&mut self, run: &Run<'_>, store: &mut Store) {
        store.vector("orthants.kinked", &mut self.kinked);
        store.vector("orthants.signs", &mut self.signs);
        store.count("orthants.rounds", &mut self.rounds);
        store.flag("orthants.is_last", &mut self.is_last);
        if store.is_loading() && self.rounds > 0 {
            let is_built = self.build(run).is_ok();
            store.require("orthants.signs", is_built);
        }
        self.inner.iter_mut().for_each(|inner| inner.persist(store));
    }
}
