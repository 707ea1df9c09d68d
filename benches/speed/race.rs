//! Finds the target value, and times each solver's way to it.

use std::time::{Duration, Instant};

use sgn::Options;

use crate::Result;
use crate::case::Case;
use crate::peers::{Peer, Setup};

const RELATIVE_GAP: f64 = 1e-9;
/// Past this limit, sgn has failed.
const SGN_LIMIT: Duration = Duration::from_secs(30);
/// The limit on each of the untimed runs that look for an unknown f*.
const REFERENCE_LIMIT: Duration = Duration::from_secs(20);
/// A solver repeats its run until it has had this many, or has used `MOST_SECONDS`.
const REPETITIONS: usize = 7;
const MOST_SECONDS: f64 = 2.0;
/// Very short runs are repeated further, until they add up to this.
const LEAST_SECONDS: f64 = 0.05;
/// One run is too noisy to rank close set-ups by, so those within this factor of the fastest are
/// repeated too. The allowance is for cold caches, which swamp a very short run.
const CONTENDER_FACTOR: f64 = 1.5;
const COLD_SECONDS: f64 = 1e-3;

/// How one solver did.
#[derive(Clone, Debug, Default)]
pub struct Timing {
    /// The time to the target, if it was reached.
    pub seconds: Option<f64>,
    /// For sgn, its iterations or why it failed; for a peer, its fastest set-up.
    pub detail: String,
    /// The minimum that it was timed to, where each solver has its own.
    pub minimum: Option<f64>,
}

impl Timing {
    /// The fastest of those that arrived, or else one that did not.
    pub fn fastest(timings: impl IntoIterator<Item = Self>) -> Self {
        let seconds = |timing: &Self| timing.seconds.unwrap_or(f64::INFINITY);
        let fastest = timings
            .into_iter()
            .min_by(|a, b| seconds(a).total_cmp(&seconds(b)));
        fastest.unwrap_or_default()
    }
}

/// The value of f at the wanted gap. An unknown f* is the lowest value that sgn or `peer` finds.
pub fn target(case: &Case, peer: Option<Peer>) -> Result<f64> {
    let minimum = match case.minimum {
        Some(minimum) => minimum,
        None => {
            let options = options(case).tolerance(0.0).time_limit(REFERENCE_LIMIT);
            let mut lowest = case.value(&case.objective.minimize(&case.start, options)?.x);
            if let Some(peer) = peer {
                let outcome = peer.setups(case)[0].run(case, f64::NEG_INFINITY, REFERENCE_LIMIT)?;
                lowest = lowest.min(outcome.lowest);
            }
            lowest
        }
    };
    Ok(minimum + RELATIVE_GAP * (case.value(&case.start) - minimum))
}

/// The best run of sgn and of each peer to a common `target`. A peer is stopped at `limit`.
pub fn run(
    case: &Case,
    target: f64,
    peers: &[Peer],
    limit: Duration,
) -> Result<(Timing, Vec<Timing>)> {
    let runner = |setup| -> Runner { Box::new(move |limit| time_peer(setup, case, target, limit)) };
    let runners = |peer: &Peer| peer.setups(case).into_iter().map(runner).collect();
    take_turns(
        || time_sgn(case, target),
        peers.iter().map(runners).collect(),
        limit,
    )
}

/// Times one run of one set-up of a peer, which it stops at the given limit.
pub type Runner<'a> = Box<dyn Fn(Duration) -> Result<Timing> + 'a>;

/// The best run of sgn, and of each peer by any of its set-ups. They take turns, so that noise
/// hits all alike.
pub fn take_turns(
    time_sgn: impl Fn() -> Result<Timing>,
    peers: Vec<Vec<Runner>>,
    limit: Duration,
) -> Result<(Timing, Vec<Timing>)> {
    let mut sgn = Tally::new(time_sgn()?);
    let first_runs = peers.into_iter().map(|setups| contenders(setups, limit));
    let mut others = first_runs.collect::<Result<Vec<_>>>()?;
    while sgn.wants_more() || others.iter().flatten().any(|(_, tally)| tally.wants_more()) {
        if sgn.wants_more() {
            sgn.add(time_sgn()?);
        }
        for (runner, tally) in others.iter_mut().flatten() {
            if tally.wants_more() {
                tally.add(runner(limit)?);
            }
        }
    }
    let fastest = |setups: Vec<(Runner, Tally)>| {
        Timing::fastest(setups.into_iter().map(|(_, tally)| tally.best))
    };
    Ok((sgn.best, others.into_iter().map(fastest).collect()))
}

/// Runs each of a peer's set-ups once, and keeps those that may be the fastest. Until one has
/// arrived, each gets the whole of `limit`: that one failed says too little about the next.
fn contenders(setups: Vec<Runner>, limit: Duration) -> Result<Vec<(Runner, Tally)>> {
    let (mut tried, mut cutoff) = (Vec::new(), limit.as_secs_f64());
    for runner in setups {
        let tally = Tally::new(runner(Duration::from_secs_f64(cutoff))?);
        cutoff = cutoff.min(CONTENDER_FACTOR * tally.spent + COLD_SECONDS);
        tried.push((runner, tally));
    }
    tried.retain(|(_, tally)| tally.spent <= cutoff);
    Ok(tried)
}

fn options(case: &Case) -> Options {
    let options = Options::default().threads(1);
    match &case.bounds {
        Some((lower, upper)) => options.bounds(lower, upper),
        None => options,
    }
}

fn time_sgn(case: &Case, target: f64) -> Result<Timing> {
    let options = options(case).target(target).time_limit(SGN_LIMIT);
    let begun = Instant::now();
    let solution = case.objective.minimize(&case.start, options)?;
    let seconds = begun.elapsed().as_secs_f64();

    // The hand-written f is the judge, give or take a hundredth of the gap for rounding.
    let value = case.value(&solution.x);
    let has_arrived = value <= target + 0.01 * RELATIVE_GAP * (case.value(&case.start) - target);
    let mut detail = solution.iterations.to_string();
    if !has_arrived {
        detail += &format!(
            ", {:.1e} above the target: {:?}",
            value - target,
            solution.stop
        );
    }
    Ok(Timing {
        seconds: has_arrived.then_some(seconds),
        detail,
        minimum: None,
    })
}

fn time_peer(setup: Setup, case: &Case, target: f64, limit: Duration) -> Result<Timing> {
    let outcome = setup.run(case, target, limit)?;
    Ok(Timing {
        seconds: outcome.arrival.map(|time| time.as_secs_f64()),
        detail: format!("{}, {}", setup.name(), outcome.evaluations),
        minimum: None,
    })
}

/// One solver's runs so far.
struct Tally {
    best: Timing,
    runs: usize,
    spent: f64,
}

impl Tally {
    fn new(first: Timing) -> Self {
        Self {
            spent: first.seconds.unwrap_or(f64::INFINITY),
            best: first,
            runs: 1,
        }
    }

    fn add(&mut self, timing: Timing) {
        self.runs += 1;
        self.spent += timing.seconds.unwrap_or(f64::INFINITY);
        if timing.seconds.is_some() && timing.seconds < self.best.seconds {
            self.best = timing;
        }
    }

    fn wants_more(&self) -> bool {
        self.spent < LEAST_SECONDS || (self.runs < REPETITIONS && self.spent < MOST_SECONDS)
    }
}

/// The best time of up to seven runs, for as long as they take under three seconds, with the last result.
pub fn best_time<T, E>(
    mut run: impl FnMut() -> std::result::Result<T, E>,
) -> std::result::Result<(f64, T), E> {
    let (mut best, mut runs, begun) = (f64::INFINITY, 0, Instant::now());
    loop {
        let clock = Instant::now();
        let result = run()?;
        (best, runs) = (best.min(clock.elapsed().as_secs_f64()), runs + 1);
        if runs == 7 || begun.elapsed() > Duration::from_secs(3) {
            return Ok((best, result));
        }
    }
}
