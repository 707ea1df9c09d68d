//! Takes in the runs in the order of their starts, so that threads change nothing.
//!
//! A point that would be the best gets the full check at once, since the stopping rule rests on it. The others that are
//! listed get it at the end.

use super::basins::{Basin, Basins};
use super::plan::SearchPlan;
use super::report::{BEST_HITS, LEAST_STARTS, LocalMinimum, Minima, SearchStop};
use crate::error::Error;
#[cfg(feature = "progress")]
use crate::report::progress::Progress;
use crate::report::{Solution, Stop};
use crate::solver::RepeatedRuns;

/// The most minima that are listed, and the most checks that may be spent on that.
const MOST_LISTED: usize = 100;
const MOST_CHECKS: usize = 2 * MOST_LISTED;

/// How one start has ended.
pub(super) type StartOutcome = Result<Basin, Error>;

#[derive(Default)]
pub(super) struct Tally {
    basins: Basins,
    /// The starts that have been taken in, and those of them that the deadline has cut short.
    pub(super) taken: usize,
    cut_short: usize,
    failed: usize,
    first_error: Option<Error>,
    /// The lowest run that has not converged.
    unconverged: Option<Solution>,
    pub(super) stop: Option<SearchStop>,
    #[cfg(feature = "progress")]
    progress: Option<Progress>,
}

impl Tally {
    #[allow(
        unused_variables,
        clippy::needless_update,
        reason = "only the progress line needs the plan"
    )]
    pub(super) fn new(plan: &SearchPlan) -> Self {
        Self {
            #[cfg(feature = "progress")]
            progress: plan
                .settings
                .progress
                .then(|| Progress::start("start", true))
                .flatten(),
            ..Self::default()
        }
    }

    /// Takes in the next start.
    pub(super) fn take(
        &mut self,
        outcome: StartOutcome,
        plan: &SearchPlan,
        runs: &mut RepeatedRuns<'_>,
    ) {
        self.taken += 1;
        match outcome {
            Ok(basin) if basin.hits == 0 => {
                self.cut_short += 1;
                self.basins.add(basin, &plan.bounds, runs.oracle());
            }
            Ok(basin) => {
                self.basins.add(basin, &plan.bounds, runs.oracle());
                while self.has_new_best() && self.check(0, plan, runs) {}
            }
            Err(error) => self.fail(1, error),
        }
        self.stop = self.stop.take().or_else(|| self.rule(plan));
        #[cfg(feature = "progress")]
        if let Some(progress) = &mut self.progress {
            progress.update(plan.clock.elapsed().as_secs_f64(), self.taken, || {
                let describe = |(best, hits): (&Basin, usize)| {
                    format!(
                        "least f {:.11e}  reached {hits} of {BEST_HITS} times",
                        best.value
                    )
                };
                self.basins.best().map_or("no minimum yet".into(), describe)
            });
        }
    }

    fn has_new_best(&self) -> bool {
        let is_new = |lowest: &Basin| {
            self.basins
                .best()
                .is_none_or(|(best, _)| !best.is_level_with(lowest))
        };
        self.basins.0.first().is_some_and(is_new)
    }

    fn fail(&mut self, starts: usize, error: Error) {
        self.failed += starts;
        self.first_error.get_or_insert(error);
    }

    fn rule(&self, plan: &SearchPlan) -> Option<SearchStop> {
        let starts = self.taken - self.cut_short;
        match self.basins.best() {
            Some((best, _)) if best.value <= plan.settings.target => {
                Some(SearchStop::TargetReached)
            }
            Some((_, hits)) if hits >= BEST_HITS && starts >= LEAST_STARTS => {
                Some(SearchStop::BestRepeated)
            }
            None if self.failed >= LEAST_STARTS => Some(SearchStop::AllFailed),
            _ => (starts >= plan.settings.max_starts).then_some(SearchStop::StartLimit),
        }
    }

    /// Gives basin `k` the full check, which may move it or remove it. Returns whether there was time for that.
    fn check(&mut self, k: usize, plan: &SearchPlan, runs: &mut RepeatedRuns<'_>) -> bool {
        let basin = self.basins.0.remove(k);
        let mut solution = match runs.solve(&basin.x, plan.for_check()) {
            Ok(solution) => solution,
            Err(error) => {
                self.fail(basin.hits, error);
                return true;
            }
        };
        // Error bars keep to what the whole search was allowed.
        solution.resources = plan.settings.resources();
        if solution.converged() {
            self.basins
                .add(basin.confirmed_by(solution), &plan.bounds, runs.oracle());
            return true;
        }
        let is_late = matches!(solution.stop, Stop::TimeLimit { .. } | Stop::Cancelled);
        if let (Stop::TimeLimit { limit, .. }, Some(whole)) =
            (&mut solution.stop, plan.settings.time_limit)
        {
            *limit = whole;
        }
        if is_late {
            self.basins.0.insert(k, basin);
        } else {
            self.failed += basin.hits;
        }
        if (self.unconverged.as_ref()).is_none_or(|lowest| solution.value < lowest.value) {
            self.unconverged = Some(solution);
        }
        !is_late
    }

    /// Checks the minima that are to be listed.
    pub(super) fn finish(
        mut self,
        plan: &SearchPlan,
        runs: &mut RepeatedRuns<'_>,
    ) -> Result<Minima, Error> {
        let stop = self.stop.take().unwrap_or_else(|| plan.interruption());
        for _ in 0..MOST_CHECKS {
            let next = self
                .basins
                .0
                .iter()
                .take(MOST_LISTED)
                .position(|basin| basin.solution.is_none());
            if !next.is_some_and(|k| self.check(k, plan, runs)) {
                break;
            }
        }
        let best_hits = self.basins.best().map_or(0, |best| best.1);
        let is_lower = |run: &Solution| {
            self.basins
                .best()
                .is_none_or(|(best, _)| best.is_above(run.value))
        };
        let lower_unconverged = self.unconverged.take().filter(is_lower);
        let mut minima = Vec::<LocalMinimum>::new();
        let mut confirmed: Vec<Basin> = self
            .basins
            .0
            .into_iter()
            .filter(|basin| basin.solution.is_some())
            .collect();
        confirmed.truncate(MOST_LISTED);
        let repeats: Vec<bool> = (0..confirmed.len())
            .map(|k| k > 0 && confirmed[k].is_level_with(&confirmed[k - 1]))
            .collect();
        for (basin, repeats_level) in confirmed.into_iter().zip(repeats) {
            minima.extend(basin.solution.map(|solution| LocalMinimum {
                solution: *solution,
                hits: basin.hits,
                is_plateau: basin.descents == 0,
                repeats_level,
            }));
        }
        let Some(best) = minima
            .first()
            .map(|first| &first.solution)
            .or(lower_unconverged.as_ref())
            .cloned()
        else {
            return Err(self
                .first_error
                .unwrap_or(Error::ValueNotFinite { value: f64::NAN }));
        };
        Ok(Minima {
            best,
            minima,
            lower_unconverged,
            starts: self.taken - self.cut_short,
            failed: self.failed,
            stop,
            best_hits,
        })
    }
}
