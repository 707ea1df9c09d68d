//! What a search from many starts returns.

use std::fmt;
use std::ops::Deref;

use crate::report::{Solution, short_point};

/// The stopping rule needs so many starts. They miss a minimum that draws one start in twenty with a chance of 0.6%.
pub(super) const LEAST_STARTS: usize = 100;

/// So many of them must fall to the least f. A lower minimum that draws as many as all with that f together is then missed with a chance of 2⁻¹⁰.
pub(super) const BEST_HITS: usize = 10;

/// The most lines of the table.
const MOST_ROWS: usize = 10;

/// The result of [`multistart`](crate::multistart). It prints as a table.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Minima {
    /// The lowest minimum that was found, which need not be the global one. If there is none, it is the lowest
    /// run, and has not [converged](Solution::converged).
    pub best: Solution,
    /// The distinct minima, best first, and at most 100. Each has passed the full check of a minimum.
    pub minima: Vec<LocalMinimum>,
    /// The lowest run that did not converge, if it is below all those. It may have met a pole or a jump of f, or the time limit.
    pub lower_unconverged: Option<Solution>,
    /// The starts that were made.
    pub starts: usize,
    /// Those of them that were outside the domain of f, or are known to have ended at no minimum.
    pub failed: usize,
    /// Why the search ended.
    pub stop: SearchStop,
    /// The starts that fell to the least f, whether their minimum is listed or not.
    pub(super) best_hits: usize,
}

/// One of the [`Minima`]. It dereferences to its solution, so it has an `x` and a `value`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LocalMinimum {
    /// The run that confirmed it. That began where a start had come to rest, so it has few iterations.
    pub solution: Solution,
    /// The starts that ended here.
    pub hits: usize,
    /// Whether they all began at its f.
    pub(super) is_plateau: bool,
    /// Whether it has the f of the one before it.
    pub(super) repeats_level: bool,
}

impl Deref for LocalMinimum {
    type Target = Solution;

    fn deref(&self) -> &Solution {
        &self.solution
    }
}

/// Why a search from many starts ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SearchStop {
    /// The statistical rule: there were at least 100 starts, and at least 10 fell to the least f.
    BestRepeated,
    /// [`Options::max_starts`](crate::Options::max_starts) ran out before that.
    StartLimit,
    /// [`Options::time_limit`](crate::Options::time_limit) did.
    TimeLimit,
    /// [`Options::stop_flag`](crate::Options::stop_flag) was set.
    Cancelled,
    /// A minimum reached [`Options::target`](crate::Options::target).
    TargetReached,
    /// 100 starts failed, and none found a minimum.
    AllFailed,
}

impl fmt::Display for SearchStop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BestRepeated => write!(
                f,
                "the rule is met, with at least {BEST_HITS} of at least {LEAST_STARTS} starts at the least f"
            ),
            Self::StartLimit => write!(
                f,
                "the budget of starts ran out; raise `max_starts`, or narrow the box"
            ),
            Self::TimeLimit => write!(
                f,
                "the time limit ran out; raise `time_limit`, or narrow the box"
            ),
            Self::Cancelled => write!(f, "cancelled by the caller"),
            Self::TargetReached => write!(f, "a minimum reached the target"),
            Self::AllFailed => write!(f, "no start found a minimum"),
        }
    }
}

/// The line for some minima with the same f, which shows the first.
fn row(level: &[LocalMinimum]) -> [String; 3] {
    let (first, mut remarks) = (&level[0], Vec::new());
    let is_on_edge = |i: usize| {
        (first.bounds.as_ref()).is_some_and(|own| {
            own.lower[i] < own.upper[i] && [own.lower[i], own.upper[i]].contains(&first.x[i])
        })
    };
    if level.iter().all(|minimum| minimum.is_plateau) {
        remarks.push("a plateau that no start fell to".into());
    } else {
        remarks.extend(
            (0..first.x.len())
                .any(is_on_edge)
                .then(|| "on the edge of the box".into()),
        );
        remarks.extend((!first.stop.undetermined().is_empty()).then(|| "singular".into()));
    }
    remarks.extend((level.len() > 1).then(|| format!("and {} more with this f", level.len() - 1)));
    // A narrow box far from 0 fixes the leading digits, and the minima differ only in later ones.
    let shared_digits = |i: usize| {
        let width = (first.bounds.as_ref()).map(|own| own.upper[i] - own.lower[i]);
        let digits = width
            .filter(|&width| width > 0.0)
            .map(|width| (first.x[i].abs() / width).log10());
        digits.map_or(0, |digits| digits.clamp(0.0, 10.0) as usize)
    };
    let hits: usize = level.iter().map(|minimum| minimum.hits).sum();
    let place = [short_point(&first.x, shared_digits)]
        .into_iter()
        .chain(remarks)
        .collect::<Vec<String>>()
        .join(", ");
    [format!("{:.9e}", first.value), hits.to_string(), place]
}

impl fmt::Display for Minima {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let levels: Vec<_> = self
            .minima
            .chunk_by(|_, next| next.repeats_level)
            .take(MOST_ROWS)
            .collect();
        let heading = ["f", "hits", "x"].map(String::from);
        for [value, hits, place] in (!levels.is_empty())
            .then_some(heading)
            .into_iter()
            .chain(levels.iter().map(|level| row(level)))
        {
            writeln!(f, "{value:>17}  {hits:>5}  {place}")?;
        }
        let hidden = self.minima.len() - levels.iter().map(|level| level.len()).sum::<usize>();
        if hidden > 0 {
            writeln!(f, "{:>17}  {:>5}  and {hidden} more in `minima`", "…", "")?;
        }
        let unlisted = self.starts
            - self.failed
            - self
                .minima
                .iter()
                .map(|minimum| minimum.hits)
                .sum::<usize>();
        write!(
            f,
            "starts  {}: {} at the least f, {} failed",
            self.starts, self.best_hits, self.failed
        )?;
        if unlisted > 0 {
            write!(f, ", {unlisted} at points that were not checked")?;
        }
        write!(f, "\nstop    {}", self.stop)?;
        match &self.lower_unconverged {
            Some(run) => write!(
                f,
                "\nlowest  a run that did not converge has f = {:.9e}; {}",
                run.value, run.stop
            ),
            None => write!(f, "\nA lower minimum may exist that no start has reached."),
        }
    }
}
