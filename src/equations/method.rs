//! One iteration towards a root.
//!
//! Newton steps are taken for as long as they contract. Where they fail, a *round* of SGN lowers the sum of squares, with each
//! equation over its scale, and Newton steps are tried again from its end. Once a round gains little, there is no root nearby.

use std::rc::Rc;

use super::allowance::{ResidualAllowance, unresolved};
use super::newton::{Correction, Corrector, along, sizes};
use crate::error::{Abort, Error};
use crate::linalg::vector::{all_finite, dot, max_abs, norm, over};
use crate::newton::{Run, Subproblem};
use crate::options::DEFAULT_TOLERANCE;
use crate::point::Iterate;
use crate::problem::{Functions, Penalty, Probes};
use crate::report::{Solution, StepKind, Stop};
use crate::verdict;

/// A Newton step is slow if it is damped, or has this share of the length of the one before. So many end an attempt.
const SLOW_RATIO: f64 = 0.9;
const MOST_SLOW: usize = 20;

/// A variable that a step changes by this share of itself has not settled.
const UNSETTLED: f64 = 1e-3;

/// One that is below this share of its scale may belong at 0, which steps approach without end.
const VANISHED: f64 = 1e-10;

/// A point may lie on an asymptote if the residuals are still 0 so many steps further on.
const STEPS_AHEAD: f64 = 4.0;

/// So many whole steps in a row that do not shrink may be following one.
const RECEDING_STEPS: usize = 2;

/// A variable that has grown to this multiple of its start may have run away.
const GROWN: f64 = 1e3;

/// The most rounds, and the most iterations of one.
const MOST_ROUNDS: usize = 12;
const ROUND_ITERATIONS: usize = 200;

/// A round has gained if it leaves no more than this share of the scaled residuals' norm.
const GAIN: f64 = 0.5;

struct Round<'a> {
    inner: Subproblem<'a>,
    scales: Vec<f64>,
    first_norm: f64,
    last_iteration: usize,
}

/// What the Newton steps since the last round have shown.
#[derive(Default)]
struct NewtonAttempt {
    /// The last whole step, whether it was taken or not. At first it is the last move of that round.
    change: Vec<f64>,
    length: Option<f64>,
    slow: usize,
    /// The whole steps in a row that have not shrunk.
    long: usize,
}

pub(crate) struct Equations<'a> {
    pub(crate) functions: Rc<dyn Functions + 'a>,
    corrector: Corrector<'a>,
    /// The residuals at the run's point.
    values: Vec<f64>,
    attempt: NewtonAttempt,
    round: Option<Box<Round<'a>>>,
    rounds_left: usize,
    /// Where the last round ended, or else the start, and how it ended.
    anchor: Vec<f64>,
    ending: Option<Stop>,
    /// The last step of a series that did not shrink, as those along an asymptote do not.
    receding: Option<Vec<f64>>,
}

/// The variables that have grown, and 0 for the others.
fn growth(point: &Iterate<'_>) -> Vec<f64> {
    let own = |(j, x): (usize, &f64)| x * f64::from(x.abs() > GROWN * point.start_scale(j));
    point.x.iter().enumerate().map(own).collect()
}

/// Whether the next Newton step is within the user's tolerance. It has about this `ratio` to the last `correction`. Residuals
/// alone would not show that: a fine grid magnifies small errors of single unknowns past any source term.
fn is_within_tolerance(run: &Run<'_>, correction: &Correction, ratio: f64) -> bool {
    let is_small =
        |(change, size): (&f64, f64)| ratio * change.abs() <= run.settings.tolerance * size;
    correction.is_complete
        && correction
            .change
            .iter()
            .zip(sizes(&run.point))
            .all(is_small)
}

impl<'a> Equations<'a> {
    /// Takes over a `run` that has just started.
    pub(crate) fn new(functions: Rc<dyn Functions + 'a>, run: &mut Run<'_>) -> Result<Self, Error> {
        let x = run.point.x.clone();
        let values = functions.constraints(&x)?;
        if values.is_empty() {
            return Err(Error::option(
                "number of equations",
                0,
                "at least 1; return one residual for each",
            ));
        } else if let Some(i) = values.iter().position(|value| !value.is_finite()) {
            let expected =
                "finite; start inside the domain of every equation, and check its data for NaN";
            return Err(Error::option(
                format!("residual of equation {i} at x0"),
                values[i],
                expected,
            ));
        }
        let mut equations = Self {
            corrector: Corrector::new(functions.clone(), x.len()),
            functions,
            values: Vec::new(),
            attempt: NewtonAttempt::default(),
            round: None,
            rounds_left: MOST_ROUNDS,
            anchor: x.clone(),
            ending: None,
            receding: None,
        };
        equations.show(run, x, values);
        Ok(equations)
    }

    /// The run's f is the sum of the squared residuals.
    fn show(&mut self, run: &mut Run<'_>, x: Vec<f64>, values: Vec<f64>) {
        (run.point.magnitudes.iter_mut().zip(&x)).for_each(|(most, x)| *most = most.max(x.abs()));
        run.point.set(x, dot(&values, &values));
        self.values = values;
    }

    fn go_to(&mut self, run: &mut Run<'_>, x: Vec<f64>) -> Result<(), Error> {
        let values = self.functions.constraints(&x)?;
        self.show(run, x, values);
        Ok(())
    }

    pub(crate) fn inner(&mut self) -> Option<&mut Subproblem<'a>> {
        self.round.as_mut().map(|round| &mut round.inner)
    }

    /// Makes one iteration. Returns its kind, and the ending if it is the last.
    pub(crate) fn iterate(&mut self, run: &mut Run<'_>) -> Result<(StepKind, Option<Stop>), Abort> {
        match self.round.take() {
            Some(round) => self
                .lower_squares(run, round)
                .map(|()| (StepKind::Restoration, None)),
            None => self
                .newton_iteration(run)
                .map(|stop| (StepKind::FullSpace, stop)),
        }
    }

    fn newton_iteration(&mut self, run: &mut Run<'_>) -> Result<Option<Stop>, Abort> {
        let (mut ratio, mut allowed_error) = (None, DEFAULT_TOLERANCE);
        if max_abs(&self.values) > 0.0
            && let Some(correction) = self.corrector.correction(&mut run.point, &self.values)?
        {
            let (attempt, before) = (&mut self.attempt, correction.length);
            if let Some(next) = self.corrector.search(&mut run.point, &correction)? {
                let is_long = attempt
                    .length
                    .replace(before)
                    .is_some_and(|last| before > SLOW_RATIO * last);
                attempt.slow += usize::from(next.is_damped || is_long);
                attempt.long = (attempt.long + 1) * usize::from(is_long && !next.is_damped);
                if attempt.long >= RECEDING_STEPS {
                    self.receding = Some(correction.change.clone());
                }
                ratio = Some(next.ratio).filter(|_| attempt.slow < MOST_SLOW);
                self.show(run, next.x, next.values);
            }
            if is_within_tolerance(run, &correction, ratio.unwrap_or(1.0)) {
                allowed_error = run.settings.tolerance;
            }
            self.attempt.change = correction.change;
        }
        let (point, tolerance) = (&run.point, run.settings.tolerance);
        let is_done = |ratio: f64| {
            (self.attempt.change.iter().zip(&point.x).enumerate()).all(|(j, (change, x))| {
                ratio * change.abs() <= tolerance * x.abs()
                    || x.abs() <= VANISHED * point.scale(j).max(point.start_scale(j))
            })
        };
        if ratio.is_none_or(is_done)
            && let Some(stop) = self.confirm_root(run, allowed_error)?
        {
            return Ok(Some(stop));
        } else if ratio.is_some() {
            return Ok(None);
        }
        self.attempt = NewtonAttempt::default();
        if run.point.x != self.anchor {
            self.go_to(run, self.anchor.clone())?;
            if self.ending.is_some()
                && let Some(stop) = self.confirm_root(run, DEFAULT_TOLERANCE)?
            {
                return Ok(Some(stop));
            }
        }
        if self.rounds_left == 0 {
            return Ok(Some(self.no_root(run)?));
        }
        self.round = Some(Box::new(self.begin_round(run)?));
        Ok(None)
    }

    fn allowance(
        &self,
        run: &Run<'_>,
        at: (&[f64], &[f64]),
        tolerance: f64,
    ) -> Result<ResidualAllowance, Error> {
        ResidualAllowance::at(&*self.functions, at, run.point.bounds.as_ref(), tolerance)
    }

    /// Whether variables have grown until rounding has swallowed an equation that did not hold at the start.
    fn has_lost_an_equation(&self, run: &Run<'_>) -> Result<bool, Error> {
        let (point, functions) = (&run.point, &*self.functions);
        if max_abs(&growth(point)) == 0.0 {
            return Ok(false);
        }
        let lost = unresolved(
            functions,
            (&point.x, &self.values),
            &sizes(point),
            point.bounds.as_ref(),
        )?;
        if lost.is_empty() {
            return Ok(false);
        }
        let first = functions.constraints(&point.origin)?;
        let allowance = self.allowance(run, (&point.origin, &first), DEFAULT_TOLERANCE)?;
        Ok(allowance
            .misses(&first)
            .any(|i| lost.binary_search(&i).is_ok()))
    }

    /// The ending, if the run's point is a root. So may be the point with its vanishing variables at 0, and the run then moves there.
    fn confirm_root(&mut self, run: &mut Run<'_>, tolerance: f64) -> Result<Option<Stop>, Error> {
        let (point, x) = (&run.point, run.point.x.clone());
        let change = if self.attempt.change.is_empty() {
            &x
        } else {
            &self.attempt.change
        }
        .clone();
        let is_moving = |j: usize| change[j].abs() > UNSETTLED * x[j].abs();
        let vanishes = |j: usize| {
            is_moving(j) && x[j].abs() <= UNSETTLED * point.scale(j).max(point.start_scale(j))
        };
        let to_zero = Vec::from_iter((0..x.len()).map(|j| x[j] * f64::from(vanishes(j))));
        let rounded = along(point, &x, -1.0, &to_zero);
        for candidate in [(rounded != x).then_some(rounded), Some(x.clone())]
            .into_iter()
            .flatten()
        {
            let values = self.functions.constraints(&candidate)?;
            let allowance = self.allowance(run, (&candidate, &values), tolerance)?;
            if allowance.covers(&values)
                && !self.may_be_asymptote(run, (&candidate, &allowance), &change)?
                && !self.has_lost_an_equation(run)?
            {
                self.show(run, candidate, values);
                return Ok(Some(verdict::root(max_abs(&self.values))));
            }
        }
        Ok(None)
    }

    /// Whether the residuals at `x`, which are within this `allowance`, stay so far along a way that the run has been going.
    /// Those of e⁻ˣ do once they have underflowed, and so do those of tanh x − 1.
    fn may_be_asymptote(
        &self,
        run: &Run<'_>,
        (x, allowance): (&[f64], &ResidualAllowance),
        last_change: &[f64],
    ) -> Result<bool, Error> {
        // The line scans of a round can tell a stretch of roots, as max(0, 1 − x) has, from an underflow.
        let is_scanned = x == self.anchor && self.ending.as_ref().is_some_and(Stop::converged);
        for way in [
            self.receding.as_deref(),
            (!is_scanned).then_some(last_change),
        ]
        .into_iter()
        .flatten()
        {
            let ahead = along(&run.point, x, STEPS_AHEAD, way);
            let is_far =
                (ahead.iter().zip(x)).any(|(ahead, x)| (ahead - x).abs() > UNSETTLED * x.abs());
            if is_far
                && all_finite(&ahead)
                && allowance.covers(&self.functions.constraints(&ahead)?)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn begin_round(&mut self, run: &Run<'_>) -> Result<Round<'a>, Error> {
        let scales =
            Probes::around(&run.point, &run.point.x).row_scales(&*self.functions, &self.values)?;
        let oracle = self
            .functions
            .clone()
            .penalised(Penalty::squares_over(&scales), None);
        self.rounds_left -= 1;
        Ok(Round {
            inner: Subproblem::with_outer_bounds(oracle, &run.point.x, run, self.rounds_left)?,
            first_norm: norm(&over(&self.values, &scales)),
            scales,
            last_iteration: run.iterations + ROUND_ITERATIONS,
        })
    }

    fn lower_squares(&mut self, run: &mut Run<'_>, mut round: Box<Round<'a>>) -> Result<(), Abort> {
        // The outer f is in other units, and must not loosen the round's tolerance.
        let value = run.point.value;
        run.point.value = run.point.start_value();
        let outcome = round.inner.iterate(&mut run.point);
        run.point.value = value;
        let stop = outcome?;
        if round.inner.x() != run.point.x {
            self.attempt.change = Vec::from_iter(
                round
                    .inner
                    .x()
                    .iter()
                    .zip(&run.point.x)
                    .map(|(new, old)| new - old),
            );
            self.go_to(run, round.inner.x().to_vec())?;
        }
        if stop.is_none() && run.iterations < round.last_iteration {
            self.round = Some(round);
            return Ok(());
        }
        let has_gained = norm(&over(&self.values, &round.scales)) < GAIN * round.first_norm;
        if !has_gained || matches!(stop, Some(Stop::Plateau { .. })) {
            self.rounds_left = 0;
        }
        (self.anchor, self.ending) = (run.point.x.clone(), Some(stop.unwrap_or(Stop::Cancelled)));
        Ok(())
    }

    /// The variables that have grown and that no bound holds, if the residuals get no larger that way. The other entries are 0.
    fn runaway_direction(&self, run: &Run<'_>) -> Result<Vec<f64>, Error> {
        let (point, way) = (&run.point, growth(&run.point));
        if max_abs(&way) == 0.0 {
            return Ok(way);
        }
        let further = self
            .functions
            .constraints(&along(point, &point.x, 1.0, &way))?;
        let is_level =
            (further.iter().zip(&self.values)).all(|(far, near)| far.abs() <= near.abs());
        let recedes = is_level || self.has_lost_an_equation(run)?;
        let entry = |j: usize| way[j] * f64::from(recedes && point.inward(j) == 0.0);
        Ok((0..way.len()).map(entry).collect())
    }

    fn no_root(&self, run: &Run<'_>) -> Result<Stop, Error> {
        let (x, values) = (&run.point.x, &self.values);
        let shares = over(
            values,
            &Probes::around(&run.point, x).row_scales(&*self.functions, values)?,
        );
        let (mut misses, allowance) = (
            vec![0.0; values.len()],
            self.allowance(run, (x, values), DEFAULT_TOLERANCE)?,
        );
        allowance
            .misses(values)
            .for_each(|i| misses[i] = shares[i].abs());
        let way = self.runaway_direction(run)?;
        Ok(verdict::no_root(
            max_abs(values),
            &misses,
            self.ending.as_ref(),
            &way,
        ))
    }

    /// Adds what the `solution` says of the equations.
    pub(crate) fn describe(&self, solution: &mut Solution) {
        solution.violation = max_abs(&self.values);
    }
}
