//! The method of multipliers, for constraints and kinks alike.
//!
//! Each round minimizes a smooth surrogate that is nowhere above f at a feasible point, and then moves the
//! multipliers to its slopes. It ends where a round's minimum is feasible, and the two functions meet.

use std::rc::Rc;

use super::surrogate::{Mismatch, Scales, Surrogate, pinned};
use crate::checkpoint::Store;
use crate::error::{Abort, Error};
use crate::linalg::vector::largest;
use crate::newton::{Run, Subproblem};
use crate::point::Iterate;
use crate::point::noise::FEW_ROUNDINGS;
use crate::problem::{Functions, NUDGE, Probes, excess, is_feasible};
use crate::report::Stop;
use crate::verdict::{Minimum, fallen_into_rounding, stalled_by_rounding};

/// The stiffness ρ has no unit. It starts at the first, or at the second near a solution, and never passes the third.
const STIFFNESS: [f64; 3] = [10.0, 1e4, 1e11];

/// Unless a round shrinks the residual by this factor, ρ grows by it. A random sketch suffers from
/// stiffness, and takes the second.
const GROWTH: [f64; 2] = [10.0, 2.0];

/// A round ends when it gains less than this share, until the residual is below the second.
const SETTLED: f64 = 1e-4;
const NEARLY_THERE: f64 = 1e-7;

/// A residual is all rounding below the first, or below the second if it no longer falls.
const RESIDUAL_FLOOR: f64 = 1e-13;
const STAGNANT_RESIDUAL_FLOOR: f64 = 1e-10;

/// The gap that each leaves, against what a nudge of x does.
const NUDGED: [f64; 2] = [1e1, 1e4];

/// What that rounding may leave of f: some √ε, as at the tip of a cusp, where no multiplier is finite.
const CUSP: f64 = 1e-7;

/// The surrogate is nothing like f while their gap is this share of it.
const BLUNT: f64 = 0.1;

/// A round has run away once the scaled violation has grown by this much, and is repeated this much stiffer.
const RUNAWAY: f64 = 1e2;

/// The rounds in a row that may fail to halve the residual, and the rounds in all.
const MOST_IDLE: usize = 6;
const MOST_ROUNDS: usize = 200;

/// How the rounds ended.
pub(crate) enum Closing {
    Ended(Stop),
    /// The residual no longer falls.
    Stuck(Stop),
}

pub(crate) struct AugmentedLagrangian<'a> {
    surrogate: Surrogate<'a>,
    pub(crate) is_on_kink: bool,
    stiffness: f64,
    /// Where the round began, with the scales of the constraints, their violation and the residual there.
    anchor: Vec<f64>,
    row_scales: Vec<f64>,
    first_violation: f64,
    residual: f64,
    pub(crate) inner: Option<Subproblem<'a>>,
    rounds: usize,
    idle: usize,
}

impl<'a> AugmentedLagrangian<'a> {
    /// From the run's point. With `estimates` of the multipliers, that is close to a solution.
    pub(crate) fn new(
        functions: Rc<dyn Functions + 'a>,
        has_kinks: bool,
        estimates: Option<Vec<f64>>,
    ) -> Self {
        let (zeros, is_close) = (
            vec![0.0; functions.ranges().lower.len()],
            estimates.is_some(),
        );
        Self {
            surrogate: Surrogate::new(functions, has_kinks, estimates.unwrap_or(zeros.clone())),
            is_on_kink: false,
            stiffness: STIFFNESS[usize::from(is_close)],
            anchor: Vec::new(),
            row_scales: zeros,
            first_violation: 0.0,
            residual: if is_close {
                NEARLY_THERE
            } else {
                f64::INFINITY
            },
            inner: None,
            rounds: 0,
            idle: 0,
        }
    }

    /// Those of the constraints.
    pub(crate) fn estimates(&self) -> &[f64] {
        &self.surrogate.penalty.multipliers
    }

    /// The gradient of the Lagrangian at the end. The last surrogate has it, with the right slope on each kink.
    pub(crate) fn slopes(&mut self, point: &mut Iterate<'_>) -> Result<Vec<f64>, Abort> {
        self.inner
            .as_mut()
            .map_or_else(|| point.oracle.gradient(), Subproblem::gradient)
    }

    /// Makes one iteration, and shows its point in `run`, with the `values` of the constraints.
    pub(crate) fn iterate(
        &mut self,
        run: &mut Run<'_>,
        values: &mut Vec<f64>,
    ) -> Result<Option<Closing>, Abort> {
        if self.inner.is_none() {
            self.begin_at(run, run.point.x.clone())?;
        }
        let Some(inner) = &mut self.inner else {
            return Ok(None);
        };
        let stop = match inner.iterate(&mut run.point) {
            // A recording cannot change, so two values of it differ only by rounding.
            Err(Abort::Failed(Error::ObjectiveChanged { .. })) if self.surrogate.is_recorded() => {
                Some(stalled_by_rounding(0.0))
            }
            stop => stop?,
        };
        // Newton steps on a stiff surrogate are short wherever they cross a seam, and that is no sign of the end.
        let may_cut = self.residual > NEARLY_THERE
            && (self.stiffness < STIFFNESS[1] || !inner.is_short_and_full());
        let ends = stop.is_some() || (may_cut && inner.has_settled(SETTLED));
        if !(ends || inner.is_worth_showing()) {
            return Ok(None);
        }
        let (x, functions) = (inner.x().to_vec(), self.surrogate.functions.clone());
        let (inner_value, there) = (inner.value(), functions.constraints(&x)?);
        let has_fallen = matches!(stop, Some(Stop::Unbounded { .. } | Stop::Diverged { .. }));
        let is_far = has_fallen || self.violation(&there) > RUNAWAY * self.first_violation.max(1.0);
        // A surrogate that is too soft can fall without end where the problem does not.
        let is_astray = is_far && !is_feasible(&run.point, &*functions, (&x, &there), None)?;
        if (is_astray || (has_fallen && self.surrogate.has_kinks))
            && RUNAWAY * RUNAWAY * self.stiffness < STIFFNESS[2]
        {
            self.stiffness *= RUNAWAY;
            return Ok(self.begin_at(run, self.anchor.clone()).map(|()| None)?);
        }
        // Without constraints, the run shows its lowest point.
        let value = run.point.evaluate(&x)?;
        if value <= run.point.value || (!there.is_empty() && value.is_finite()) {
            *values = there;
            run.point.set(x.clone(), value);
        }
        match stop {
            // Far out, a smoothed kink may have cancelled to any value.
            Some(_)
                if has_fallen && (is_astray || value > inner_value + 0.5 * inner_value.abs()) =>
            {
                Ok(Some(Closing::Stuck(self.stalled(f64::INFINITY, 0.0))))
            }
            Some(stop) if has_fallen => Ok(Some(Closing::Ended(stop))),
            _ if ends => self.end_round(run, values, (x, value), stop),
            _ => Ok(None),
        }
    }

    /// The largest scaled violation among these `values` of the constraints.
    fn violation(&self, values: &[f64]) -> f64 {
        let excess = excess(self.surrogate.functions.ranges(), values);
        largest(
            excess
                .zip(&self.row_scales)
                .map(|(excess, scale)| excess / scale),
        )
    }

    fn stalled(&self, gap: f64, allowed: f64) -> Stop {
        Stop::Stalled {
            gap,
            allowed,
            smooth: !self.surrogate.has_kinks,
            at_edge: false,
        }
    }

    /// The rounding error of the Lagrangian, if the `mismatch` is all that rounding leaves at `x`, where f has this `value`.
    fn rounding_behind(
        &self,
        run: &Run<'_>,
        mismatch: &Mismatch,
        (x, value): (&[f64], f64),
    ) -> Result<Option<f64>, Error> {
        let has_stagnated = mismatch.residual > 0.5 * self.residual && self.idle >= MOST_IDLE / 2;
        let floor = if has_stagnated {
            STAGNANT_RESIDUAL_FLOOR
        } else {
            RESIDUAL_FLOOR
        };
        if mismatch.residual > floor {
            return Ok(None);
        }
        // The scales may be far too large, as on a small circle far from 0. What a nudge of x does is not.
        let (functions, probes) = (&self.surrogate.functions, Probes::beside(&run.point, x));
        let own = probes.changes(&[value], |x| Ok(vec![functions.value(x)]))?[0];
        // But a nudge is not small in a variable whose slope is huge. Then the size that f began with is the limit.
        let own = own.min(STAGNANT_RESIDUAL_FLOOR * run.point.start_magnitude().max(1.0));
        let rows = probes.changes(&functions.constraints(x)?, |x| functions.constraints(x))?;
        let noise = own
            + rows
                .iter()
                .zip(self.estimates())
                .map(|(row, y)| (row * y).abs())
                .sum::<f64>();
        let allowed = (CUSP * value.abs()).max(noise * NUDGED[usize::from(has_stagnated)]);
        Ok((mismatch.gap <= allowed).then_some(noise * (FEW_ROUNDINGS / NUDGE)))
    }

    /// The round has ended at `x`, where f has this `value`.
    fn end_round(
        &mut self,
        run: &mut Run<'_>,
        values: &mut Vec<f64>,
        (x, value): (Vec<f64>, f64),
        mut stop: Option<Stop>,
    ) -> Result<Option<Closing>, Abort> {
        if let (
            Some(Stop::Stalled {
                gap: f64::INFINITY, ..
            }),
            Some(inner),
            true,
        ) = (&stop, &mut self.inner, self.surrogate.has_kinks)
        {
            stop = inner.flat_minimum(&run.point.scales_at(&x))?.or(stop);
        }
        let scales = self.surrogate.measure(&run.point, &x)?;
        let mismatch = self.surrogate.update(&run.point, &x, &scales)?;
        let (
            Mismatch {
                residual,
                gap,
                is_feasible,
                ..
            },
            tolerance,
        ) = (&mismatch, run.settings.tolerance);
        let gain = (run.point.start_value() - value).abs();
        let size = value.abs().min(gain);
        // Far along a level direction, rounding can pass off a higher point as a minimum.
        let noise = CUSP * value.abs().max(gain) + RESIDUAL_FLOOR * scales.objective;
        let is_lowest = !values.is_empty() || value <= run.point.value + noise;
        let rounding = if !(*is_feasible && is_lowest) {
            None
        } else if *gap <= tolerance * size {
            Some(FEW_ROUNDINGS * value.abs())
        } else {
            self.rounding_behind(run, &mismatch, (&x, value))?
        };
        let meets = rounding.is_some();
        let is_irregular = stop
            .as_ref()
            .is_some_and(|stop| !stop.converged() || !stop.undetermined().is_empty());
        self.is_on_kink = mismatch.is_on_kink;
        match (stop.clone(), fallen_into_rounding(&run.point)) {
            (_, Some(unbounded)) if *is_feasible && is_irregular => {
                return Ok(Some(Closing::Ended(unbounded)));
            }
            (Some(stop), _) if meets && stop.converged() => {
                let ceiling =
                    value + tolerance.max(RESIDUAL_FLOOR) * scales.objective.max(value.abs());
                let x = pinned(
                    &*self.surrogate.functions,
                    &run.point,
                    x,
                    &mismatch.pins,
                    ceiling,
                    Some(&scales.rows),
                )?;
                *values = self.surrogate.functions.constraints(&x)?;
                run.point.evaluate_and_set(&x)?;
                let difference = Minimum {
                    gap: *gap,
                    relative_error: gap / size,
                    noise: rounding.unwrap_or_default(),
                    undetermined: Vec::new(),
                };
                return Ok(Some(Closing::Ended(difference.added_to(stop))));
            }
            (Some(stop @ (Stop::Plateau { .. } | Stop::Inconsistent { .. })), _) if meets => {
                return Ok(Some(Closing::Ended(stop)));
            }
            _ => (),
        }
        self.idle = if meets || *residual > 0.5 * self.residual {
            self.idle + 1
        } else {
            0
        };
        let growth = GROWTH[usize::from(run.settings.sketch.rank(x.len()).is_some())];
        if self.idle as f64 * growth.ln() > MOST_IDLE as f64 * GROWTH[0].ln()
            || self.rounds >= MOST_ROUNDS
        {
            let own = stop.filter(|stop| !stop.converged() && *is_feasible);
            return Ok(Some(Closing::Stuck(
                own.unwrap_or(self.stalled(*gap, tolerance * size)),
            )));
        } else if meets && stop.is_some() {
            // Only the verdict is missing, and a narrow valley may be what is in its way.
            self.stiffness = (self.stiffness / growth).max(STIFFNESS[0]);
        } else if !meets && residual * growth > self.residual {
            // While every kink lies deep within its rounding, a little more stiffness changes nothing.
            let is_blunt =
                self.surrogate.has_kinks && *residual > 0.5 * self.residual && *gap > BLUNT * size;
            let least = f64::from(is_blunt) / residual.max(STIFFNESS[2].recip());
            self.stiffness = (self.stiffness * growth).max(least).min(STIFFNESS[2]);
        }
        self.residual = if meets {
            residual.min(NEARLY_THERE)
        } else {
            *residual
        };
        match stop {
            // From far out on a plateau, the next round could no longer see it.
            Some(Stop::Plateau { .. }) => self.begin_at(run, self.anchor.clone())?,
            _ => self.begin_round(run, x, scales)?,
        }
        Ok(None)
    }

    fn begin_at(&mut self, run: &Run<'_>, x: Vec<f64>) -> Result<(), Error> {
        let scales = self.surrogate.measure(&run.point, &x)?;
        self.begin_round(run, x, scales)
    }

    fn begin_round(&mut self, run: &Run<'_>, x: Vec<f64>, scales: Scales) -> Result<(), Error> {
        self.surrogate.stiffen(self.stiffness, &scales);
        (self.anchor, self.row_scales, self.rounds) = (x, scales.rows, self.rounds + 1);
        self.first_violation = self.violation(&self.surrogate.functions.constraints(&self.anchor)?);
        self.build(run)?.scale = scales.objective;
        Ok(())
    }

    fn build(&mut self, run: &Run<'_>) -> Result<&mut Subproblem<'a>, Error> {
        // Its memory is free for the next.
        self.inner = None;
        Ok(self.inner.insert(Subproblem::with_outer_bounds(
            self.surrogate.oracle(),
            &self.anchor,
            run,
            self.rounds,
        )?))
    }

    pub(crate) fn persist(&mut self, run: &Run<'_>, store: &mut Store) {
        self.surrogate.persist(store);
        store.number("multipliers.stiffness", &mut self.stiffness);
        store.numbers("multipliers.anchor", &mut self.anchor);
        store.vector("multipliers.row_scales", &mut self.row_scales);
        store.number("multipliers.first_violation", &mut self.first_violation);
        store.number("multipliers.residual", &mut self.residual);
        store.count("multipliers.rounds", &mut self.rounds);
        store.count("multipliers.idle", &mut self.idle);
        if store.is_loading() && self.rounds > 0 {
            let is_built = self.anchor.len() == run.point.x.len()
                && self.surrogate.find_kinks(&self.anchor).is_ok()
                && self.build(run).is_ok();
            store.require("multipliers.anchor", is_built);
        }
        self.inner.iter_mut().for_each(|inner| inner.persist(store));
    }
}
